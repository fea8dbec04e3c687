"""Any mix of dividends, dates, jumps, leverage and exercise at a constant variance, by a plain Markov chain.

It shares no code with the product. It is good to about a cent, so it checks what a contract means, not the last digits.
"""

import math

import numpy as np
from scipy.linalg import expm
from scipy.stats import norm

from hoadi_petsc.problem.leverage import Leverage
from hoadi_petsc.problem.problem import Problem

STEP, NODES, TICKS = 0.008, 501, 400  # in log-spot; and the dates are whole ticks of the maturity


def mixed_case(seed):
    """Continuous barriers lie on the chain's nodes, and those with dates halfway between two."""
    rng = np.random.default_rng([seed, 6])
    maturity = rng.uniform(0.2, 0.8)

    def dates(count):
        return (np.sort(rng.choice(np.arange(1, 9), count, replace=False)) * maturity / 8).tolist()

    def maybe(chance=0.5):
        return rng.random() < chance

    exercise = rng.choice(["european", "american", "bermudan"])
    values = {"v0": 0.06, "theta": 0.06, "kappa": 1, "xi": 0, "rho": 0, "spot": 100, "maturity": maturity}
    values |= {"rate": rng.uniform(0, 0.08), "dividend": 0.04 * maybe(0.3), "exercise": exercise}
    values |= {"payoff": rng.choice(["put", "call"]), "strike": rng.uniform(90, 110)}
    values["exercise_times"] = dates(3) if exercise == "bermudan" else None
    values["exercise_from"] = dates(1)[0] if exercise == "american" and maybe(0.3) else None
    values["cash_dividends"] = [[time, rng.uniform(1, 6)] for time in dates(2)] if maybe() else None
    values["proportional_dividends"] = [[dates(1)[0], 0.04]] if maybe(0.3) else None
    values["leverage"] = Leverage([60, 100, 170], [1.3, 1, 0.9]) if maybe(0.3) else None
    if maybe():
        values |= {"jump_intensity": 0.7, "jump_mean": rng.uniform(-0.2, 0.1), "jump_std": rng.uniform(0.05, 0.2)}
    if maybe(0.7):
        values["barrier_times"] = dates(4) if maybe() else None
        for name, sign in [[("lower", -1)], [("upper", 1)], [("lower", -1), ("upper", 1)]][rng.integers(3)]:
            cells = rng.integers(12, 35) + 0.5 * bool(values["barrier_times"])
            values[f"{name}_barrier"] = 100 * math.exp(sign * STEP * cells)
        values |= {"rebate": 2.0 * maybe(), "knock": "in" if exercise == "european" and maybe() else "out"}
    return Problem.from_dict(values)


def _generator(case, x):
    model, market = case.model, case.market
    variance = model.v0 * (model.leverage(100 * np.exp(x)) if model.leverage else np.ones_like(x)) ** 2
    drift, rates = market.rate - market.dividend - variance / 2, np.zeros((NODES, NODES))
    if model.jump_intensity:
        edges = np.r_[-np.inf, x[1:] - STEP / 2, np.inf]
        rates += model.jump_intensity * np.diff(norm.cdf(edges - x[:, None], model.jump_mean, model.jump_std))
        drift -= model.jump_intensity * math.expm1(model.jump_mean + model.jump_std**2 / 2)
    rates += np.diag((variance / STEP + drift)[:-1] / STEP / 2, 1) + np.diag(
        (variance / STEP - drift)[1:] / STEP / 2, -1
    )
    return rates - np.diag(rates.sum(axis=1) + market.rate)


def chain_price(case):
    option, x = case.option, STEP * (np.arange(NODES) - NODES // 2)
    lower, upper = (option.lower_barrier or 0) * (1 + 1e-9), (option.upper_barrier or np.inf) * (1 - 1e-9)
    generator = _generator(case, x)
    if option.knock == "out":
        return _knock_out(case, generator, x, lower, upper, option.rebate, 0.0)
    vanilla = _knock_out(case, generator, x, 0, np.inf, 0.0, 0.0)
    return vanilla - _knock_out(case, generator, x, lower, upper, 0.0, option.rebate)


def _knock_out(case, generator, x, lower, upper, rebate, deduction):
    option, market, spot = case.option, case.market, 100 * np.exp(x)

    def tick_of(time):
        return round(time / option.maturity * TICKS)

    cash, shares = (
        {tick_of(t): a for t, a in pairs or ()} for pairs in (market.cash_dividends, market.proportional_dividends)
    )
    watched, chances = (set(map(tick_of, times or ())) for times in (option.barrier_times, option.exercise_times))
    first = tick_of(option.exercise_from or 0) if option.exercise == "american" else np.inf
    is_absorbing = ((spot <= lower) | (spot >= upper)) & (not watched)
    # Diffusion reaches only the barrier itself, where an American holder exercises in time. Jumps land past it.
    is_edge = is_absorbing & (np.roll(~is_absorbing, 1) | np.roll(~is_absorbing, -1))
    step, pays = expm(generator * ~is_absorbing[:, None] * option.maturity / TICKS), option.pays(spot)
    u = pays - deduction
    for tick in range(TICKS, 0, -1):
        if tick in chances or tick >= first:
            u = np.maximum(u, pays)
        u = np.where(is_absorbing, np.maximum(rebate, pays * (is_edge & (tick > first))), u)
        if tick in watched or tick in cash or tick in shares:
            # The mean over each cell, since a barrier may now cut it.
            near = spot[:, None] * np.exp(STEP * np.linspace(-0.49, 0.49, 50))
            dropped = near * (1 - shares.get(tick, 0)) - cash.get(tick, 0)
            is_hit = ((dropped <= lower) | (dropped >= upper)) & (tick in watched or not watched)
            held = np.where(is_hit, rebate, np.interp(dropped, spot, u))
            u = (np.maximum(held, option.pays(near)) if tick > first else held).mean(axis=1)
            u = np.where(is_absorbing, np.maximum(rebate, pays * (is_edge & (tick > first))), u)
        u = step @ u
    return u[NODES // 2]
