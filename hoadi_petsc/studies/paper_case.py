"""Figures printed in Düring and Miles, "High-order ADI scheme for option pricing in stochastic volatility models"."""

from typing import Any

# Table 1, with the spot at the strike and the variance at its mean.
PAPER_CASE: dict[str, Any] = {
    **{"v0": 0.1, "kappa": 2.0, "theta": 0.1, "xi": 0.1, "rho": -0.5},
    **{"spot": 100.0, "rate": 0.05, "payoff": "put", "strike": 100.0, "maturity": 0.5},
}

# Table 2: the orders in space by the scheme's order and the norm, for each mesh ratio.
TABLE_RATIOS = (0.2, 0.4, 0.6, 0.8, 1.0)
_TABLE = {
    4: {"l2": (3.8871, 3.8870, 3.8868, 3.8866, 3.8864), "max": (3.8960, 3.8961, 3.8961, 3.8962, 3.8964)},
    2: {"l2": (2.4521, 2.4519, 2.4517, 2.4514, 2.4510), "max": (1.9744, 1.9744, 1.9744, 1.9743, 1.9742)},
}
PRINTED_ORDERS = {
    (order, gamma): {norm: row[k] for norm, row in rows.items()}
    for order, rows in _TABLE.items()
    for k, gamma in enumerate(TABLE_RATIOS)
}
