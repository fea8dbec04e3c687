"""Files: what people type, what the package stores, and writing either whole."""
