"""Closed forms, used as independent checks and for the implied volatility."""
