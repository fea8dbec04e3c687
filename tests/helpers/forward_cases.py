"""Cases on which the forward march must give a solve's own samples, on one rank or on several."""

import numpy as np
from support import problem

from hoadi_petsc.discrete.discretisation import Discretiser, Level, Points
from hoadi_petsc.solver.single.forward import ALL_ORDERS, Claims, ForwardSolve
from hoadi_petsc.solver.single.solve import Solve, solve_level

JUMPS = {"jump_intensity": 1, "jump_mean": -0.2, "jump_std": 0.3}
SKEW = {
    "spots": [50, 80, 100, 130, 200],
    "values": [[1.5, 1.2, 1, 0.9, 0.8], [1, 1.3, 1.1, 0.7, 0.9]],
    "times": [0.1, 9],
}
PIECES = {"kappa": [[0.15, 1], [9, 3]], "rho": [[0.3, -0.8], [9, 0.3]], "rate": [[0.25, 0.3], [9, -0.02]]}
DIVIDENDS = {"cash_dividends": [[0.2, 3], [0.35, 45]], "proportional_dividends": [[0.2, 0.02], [0.27, 0.1]]}
SPX = {"model": "heston", "v0": 0.025, "kappa": 1.5, "theta": 0.06, "xi": 0.9, "rho": -0.75}
SABR = {"variance_drift": "nu**2 * variance", "variance_vol": "2 * nu * variance", "leverage": "spot ** (b - 1)"}
SABR |= {"parameters": {"nu": 0.4, "b": 0.5}}
CASES = {
    "plain": {},
    "fitted": SPX | {"payoff": "call"},
    "dividends": DIVIDENDS | {"payoff": "call"},
    "dividend at maturity": {"payoff": "call", "cash_dividends": [[0.2, 2], [0.5, 4]], "leverage": SKEW},
    "jumps": JUMPS | {"payoff": "digital-call", "x_range": (-1, 1)},
    "narrow jumps": JUMPS | {"jump_std": 0.1, "grid": (140, 13)},
    "leverage": SPX | PIECES | {"leverage": SKEW, "payoff": "digital-put"},
    "all": SPX | JUMPS | PIECES | DIVIDENDS | {"leverage": SKEW, "payoff": "call", "x_range": (-0.6, 0.7)},
    "cash": JUMPS | DIVIDENDS | {"payoff": "cash", "strike": None},
    "butterfly": DIVIDENDS | {"payoff": "max(10 - abs(spot - 100), 0) - 0.3 * max(spot - 115, 0)", "strike": None},
    "log contract": JUMPS | {"payoff": "-log(spot / 100)", "strike": None, "leverage": "(spot / 100) ** 0.2"},
    "sabr": SABR | {"payoff": "call", "v0": 6, "maturity": 5},
    "uniform": DIVIDENDS | {"mesh": "uniform", "payoff": "call", "grid": (39, 15)},
    "second order": JUMPS | {"order": 2, "leverage": SKEW, "model": "3/2-n", "grid": (41, 12)},
    "still variance": {"xi": 0, "leverage": SKEW, "rate": 0.2, "grid": (38, 14)},
}


def both_ways(name, comm, layout, **settings):
    """The price and the Greeks by the backward march and by the forward one, over their sizes."""
    case = problem(**{"grid": (40, 16), "steps": 12, "maturity": 0.5} | CASES[name] | settings)
    level, points = Level.fixed(case.settings.grid, case.settings.steps), Points.of(case)
    leg = Discretiser(case, points)(level)
    backward = Solve(level, leg, points, comm, layout)
    forward = ForwardSolve(level, leg, [Claims([case], leg.claim)], ALL_ORDERS, np.copy, comm, layout)
    found = np.array([solve_level(each, None, None, lambda *_: None).samples[0] for each in (backward, forward)])
    return found / (case.value_size * np.array([1, 1e-2, 1e-3, 10, 1, 1e-1, 10]))
