"""Model, market, contract and settings: frozen values that check themselves."""
