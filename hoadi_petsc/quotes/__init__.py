"""From a table of quotes to the contracts, prices and markets that a calibration fits."""
