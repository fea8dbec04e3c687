"""What an option pays and what its dates do to it, as curves in the spot: their breaks, their growth and their size.

The named payoffs are formulas too. Only their breaks are listed, which spares a large book the search.
"""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.curve import BESIDE, Array, Break, Curve, curve
from hoadi_petsc.problem.option import SAME_TIME, Option
from hoadi_petsc.problem.vocabulary import PAYOFFS
from hoadi_petsc.text.formula import Formula, parse

# Formulas are looked at this far from the spot, in its logarithm. Farther up, a spread's two terms leave no digits.
REACH = 25.0
# Name -> the jump and the bend at the strike, and the slope far above it.
_NAMED = {"put": (0, 1, 0), "call": (0, 1, 1), "digital-put": (-1, 0, 0), "digital-call": (1, 0, 0), "cash": (0, 0, 0)}
_MOST_BREAKS = 200
# As shares of the spot. They have nothing in common, with each other or with a formula.
_ANY_VALUES = (0.1234, 0.9876)
_SHARES = np.concatenate([np.linspace(0, 1, 9), np.geomspace(1e-14, 0.1, 14)])


class DateRule(NamedTuple):
    """All that acts on the value at one time, as one formula in `spot` and `value`."""

    time: float
    formula: Formula
    knots: Array  # where it breaks or is sharp, whatever the value
    breaks: tuple[float, ...]
    values: tuple[float, float] = (-math.inf, math.inf)  # the least and the most that `value` can be

    @property
    def is_linear(self) -> bool:
        """In the value. If it is not, it may break where the value passes some level."""
        return max(self.formula.degrees("value")) < 2

    @property
    def is_smooth(self) -> bool:
        return self.is_linear and not self.knots.size

    def __call__(self, spot: Any, value: Any) -> Any:
        """A ripple may take the value out of its range, and so out of the formula's."""
        found = self.formula({"spot": spot, "value": value}) + np.zeros(np.broadcast(spot, value).shape)
        if np.isfinite(found).all():
            return found
        return np.where(np.isfinite(found), found, self.formula({"spot": spot, "value": np.clip(value, *self.values)}))


class Contract:
    """`centre` is about the spot. `discounts` are the least and the most that discounting can multiply a value by."""

    def __init__(self, option: Option, centre: float, discounts: tuple[float, float] = (1.0, 1.0)) -> None:
        self.option, self._centre, self._discounts = option, centre, discounts
        is_last_watched = bool(option.barrier_times) and self._is_maturity(max(option.barrier_times or ()))
        ends_all = option.barrier_times is None or (
            is_last_watched and option.exercise == "european" and not option.date_rules
        )
        caps = (option.lower_barrier, option.upper_barrier) if option.knock == "out" and ends_all else (None, None)
        # Whether nothing is ever paid below a barrier, and above one.
        self.is_capped = (caps[0] is not None, caps[1] is not None)
        self._ends = (
            caps[0] * (1 + 2 * BESIDE) if caps[0] else min(centre, caps[1] or centre) * math.exp(-REACH),
            caps[1] * (1 - 2 * BESIDE) if caps[1] else max(centre, caps[0] or centre) * math.exp(REACH),
        )

    def _is_maturity(self, time: float) -> bool:
        return time >= self.option.maturity * (1 - SAME_TIME)

    def _curve(self, label: str, formula: Formula) -> Curve:
        return curve(label, formula, "spot", *self._ends)

    @cached_property
    def payoff(self) -> Curve:
        """What exercise pays."""
        option = self.option
        if option.payoff not in PAYOFFS:
            return self._curve("the payoff", option.payoff_formula)
        known = [Break(option.strike, *_NAMED[option.payoff][:2])] if option.strike else []
        return Curve("the payoff", option.payoff_formula, "spot", *self._ends, known)

    @cached_property
    def _formulas(self) -> dict[float, Formula]:
        """By date, the latest first. Of several rules on one date, the first acts on what the next leaves."""
        option, found = self.option, dict[float, Formula]()
        # Early exercise joins the rules, so that the kinks of both are smoothed at once.
        dates = () if option.is_put_or_call else (option.exercise_times or ())
        acts = [(time, None) for time in dates] + list(option.date_rules or ())
        date, exercise = option.maturity, parse("", "max(value, payoff)").given(payoff=option.payoff_formula)
        for time, text in sorted(acts, key=lambda act: act[0])[::-1]:
            date = time if date - time > SAME_TIME * option.maturity else date
            if text:
                free = option.is_american_at(date) and date < option.maturity
                later = found.get(date, exercise if free else parse("", "value"))
                found[date] = parse("date_rules", text).given(**option.numbers, value=later)
            elif date < option.maturity:
                found.setdefault(date, parse("", "value"))
        chances = np.array([*dates, option.maturity if dates else -1.0])
        for date, formula in found.items():
            is_chance = np.abs(chances - date).min() <= SAME_TIME * option.maturity
            if is_chance or option.is_american_at(date - 3 * SAME_TIME * option.maturity):
                found[date] = exercise.given(value=formula)
        return found

    @cached_property
    def final(self) -> Curve:
        """What is paid at maturity: the payoff, after any rule of that date."""
        if rule := self._formulas.get(self.option.maturity):
            return self._curve("the date rule at maturity", rule.given(value=self.option.payoff_formula))
        return self.payoff

    @cached_property
    def unhit(self) -> Curve:
        """What a knock-in that was never hit pays at maturity."""
        formula = self._formulas.get(self.option.maturity, parse("", "value")).given(value=self.option.rebate)
        if self.option.date_rules:
            return self._curve("the date rule at maturity", formula)
        return Curve("the rebate", formula, "spot", *self._ends, [])

    @cached_property
    def rules(self) -> list[DateRule]:
        """Those before maturity, the latest first."""
        if not (formulas := {time: each for time, each in self._formulas.items() if time < self.option.maturity}):
            return []
        rules = [DateRule(time, formula, *self._fixed_breaks(formula)) for time, formula in formulas.items()]
        ranges = list(self._ranges(rules, math.inf))
        return [rule._replace(values=values) for rule, values in zip(rules, ranges)]

    def _ranges(self, rules: list[DateRule], highest: float) -> Iterator[tuple[float, float]]:
        """The least and the most that the value can be after each rule's date, and then today. Up to this spot."""
        option = self.option
        curves = [self.final, self.payoff, *[self.unhit] * (option.knock == "in")]
        paid = np.concatenate([each(_spots_of(each, highest)) for each in curves])
        always = [option.rebate] * option.has_barrier + [paid.min(), paid.max()] * (option.exercise != "european")
        for rule in (*rules, None):
            ends = np.outer([paid.min(), paid.max(), *always], self._discounts)
            yield (values := (float(ends.min()), float(ends.max())))
            if rule:
                paid = self._outcomes(rule, *values, highest)

    def largest(self, highest: float) -> float:
        """The size that the value can have at any time, as long as the spot stays below this."""
        return float(np.abs(list(self._ranges(self.rules, highest))).max())

    def _fixed_breaks(self, formula: Formula) -> tuple[Array, tuple[float, ...]]:
        """Those that two unrelated values have in common."""
        one, other = (self._curve("", formula.given(value=value * self._centre)) for value in _ANY_VALUES)
        places = np.array([each.place for each in other.breaks])
        return one.knots, tuple(each.place for each in one.breaks if np.isclose(each.place, places, 1e-9, 0).any())

    def _outcomes(self, rule: DateRule, low: float, high: float, highest: float) -> Array:
        """Of a rule over these values, and the spots up to `highest`. Each must be finite."""
        numbers = [step[1] for step in rule.formula.steps if step[0] == "number"]
        values = np.concatenate([low + (high - low) * _SHARES, np.clip([0.0, *numbers], low, high)])[:, None]
        spots = _spots_of(self._curve("", rule.formula.given(value=_ANY_VALUES[0] * self._centre)), highest)
        found = rule.formula({"spot": spots, "value": values}) + np.zeros((values.size, spots.size))
        for row in np.flatnonzero(~np.isfinite(found).all(axis=1))[:1]:
            place = Curve.nearest(spots[~np.isfinite(found[row])], self._centre)
            raise InputError(
                f"the date rule at time {rule.time:g} is not finite at spot {place:.6g} and value "
                f"{values[row, 0]:.6g}. Guard it with max, min or where."
            )
        return found

    def require_priceable(self, reaches_zero: bool) -> None:
        """`reaches_zero` is whether the spot can."""
        curves = [self.payoff, self.final, *([self.unhit] if self.option.knock == "in" else [])]
        for each in dict.fromkeys(each for each in curves if not each.is_known):
            each.require_finite(self._centre)
            if len(each.breaks) > _MOST_BREAKS:
                raise InputError(f"{each.label} has over {_MOST_BREAKS} kinks and jumps, the limit. Simplify it.")
            self._require_slow_growth(each.label, each(self._far_spots), reaches_zero)
        values = self.final(self._far_spots)
        for rule in self.rules:
            label, usual = f"the date rule at time {rule.time:g}", float(np.clip(self._centre / 7, *rule.values))
            self._curve(label, rule.formula.given(value=usual)).require_finite(self._centre, f" and value {usual:.6g}")
            self._require_slow_growth(label, values := rule(self._far_spots, values), reaches_zero)

    @cached_property
    def _far_spots(self) -> Array:
        """[low or high end, 3], outwards."""
        spots = np.array(self._ends)[:, None] * np.exp(np.outer([1, -1], [8.0, 4.0, 0.0]))
        return spots.clip(*self._ends)

    def _require_slow_growth(self, label: str, values: Array, reaches_zero: bool) -> None:
        """Upwards, the value over the spot must settle. Towards zero the value may rise evenly, as a logarithm does."""
        spots, size = self._far_spots, np.abs(self.final(np.array([0.5, 1, 2]) * self._centre)).max()
        falling, rising = np.abs(np.diff([values[0], values[1] / spots[1]]))
        is_steep = rising[1] > 0.99 * rising[0] and rising[1] > 1e-10 * (abs(values[1, 2] / spots[1, 2]) + 1e-3)
        is_infinite = falling[1] > 0.99 * falling[0] and falling[1] > 1e-10 * (abs(values[0, 2]) + size)
        remedy = "so its mean may not exist. Cap it with min and max, or add a knock-out barrier there."
        if is_steep and not self.is_capped[1]:
            raise InputError(f"{label} grows faster than the spot as that rises, {remedy}")
        if is_infinite and not self.is_capped[0] and falling[1] > 1.01 * falling[0]:
            raise InputError(f"{label} grows faster than the logarithm as the spot falls to zero, {remedy}")
        if is_infinite and not self.is_capped[0] and reaches_zero:
            raise InputError(
                f"{label} is infinite at a spot of zero, which the cash dividends or the leverage let the spot reach. "
                "Floor the spot in it, as in max(spot, 0.01)."
            )

    @cached_property
    def far_slope(self) -> float:
        """Of what is paid at maturity, as the spot rises without end, or towards a knock-out."""
        if self.final.is_known:
            return float(_NAMED[self.option.payoff][2])
        if self.is_capped[1]:
            return float(self.final(self._ends[1]) - self.final(self._ends[1] / 2)) / (self._ends[1] / 2)
        earlier, last = self.final.slope(self._far_spots[1, ::2]).tolist()
        return last if abs(earlier - last) < 0.5 * abs(last) else 0.0

    def pays(self, spot: Any) -> Any:
        """On exercise. Far up it goes on in a straight line, and past a knock-out it stays as it is there."""
        curve = self.payoff
        if curve.is_known or self.is_capped[1] or np.max(spot, initial=0.0) <= curve.high:
            return curve(spot)
        return curve(spot) + curve.slope(curve.high) * np.maximum(spot - curve.high, 0.0)

    @cached_property
    def final_knots(self) -> Array:
        """Of all that may be paid at maturity."""
        return np.union1d(self.final.knots, self.unhit.knots) if self.option.date_rules else self.final.knots

    def size_between(self, low: float, high: float) -> float:
        """The largest of the payoff, the rebate, and the rules as they act on those."""
        places = [each.place for each in self.final.breaks + self.payoff.breaks]
        places += {place for rule in self.rules for place in rule.breaks}
        spots = np.append(np.geomspace(low, high, 65), np.outer(places, [1 - BESIDE, 1, 1 + BESIDE]))
        spots = spots[(spots >= low) & (spots <= high)].clip(*self._ends)
        values = self.final(spots)
        size = max(np.abs(values).max(), np.abs(self.payoff(spots)).max(), self.option.rebate)
        for rule in self.rules:
            size = max(size, np.abs(values := rule(spots, values)).max())
        return float(size)

    @cached_property
    def is_never_negative(self) -> bool:
        if not self.option.has_formula:
            return True
        return all(low >= 0 for low, _ in self._ranges(self.rules, math.inf))

    @cached_property
    def corners(self) -> list[Break]:
        """The payoff's jumps and concave kinks. An exercise boundary can stay on one, as a barrier does."""
        return [each for each in self.payoff.breaks if each.jump or each.bend < 0]

    @cached_property
    def peaks(self) -> list[Break]:
        """Those of the `corners` at which it pays as much as anywhere, the rebate too."""
        return [each for each in self.corners if self.is_highest(np.array([each.place]))[0]]

    def is_highest(self, spots: Array) -> Array:
        payoff = self.payoff
        if self.option.is_put_or_call:
            return np.zeros(spots.shape, bool)
        highest = max(payoff(_spots_of(payoff, math.inf)).max(), self.option.rebate)
        return self.obstacle(spots) >= highest * (1 - 1e3 * BESIDE) if highest > 0 else np.zeros(spots.shape, bool)

    @cached_property
    def is_convex(self) -> bool:
        payoff = self.payoff
        return not self.corners and (payoff.is_known or bool((payoff.curvature(payoff.samples) >= 0).all()))

    def _moves(self, sign: int) -> bool:
        payoff = self.payoff
        if payoff.is_known:
            return self.option.payoff.endswith("call" if sign > 0 else "put")
        return any(sign * each.jump > 0 for each in payoff.breaks) or (sign * payoff.slope(payoff.samples) > 0).any()

    @cached_property
    def rises(self) -> bool:
        """Whether the payoff does anywhere, with the spot."""
        return bool(self._moves(1))

    @cached_property
    def falls(self) -> bool:
        return bool(self._moves(-1))

    def obstacle(self, spots: Array) -> Array:
        """What exercise pays at these nodes. On a jump it is the better side's.

        Nobody exercises for nothing, unless the price can be negative. So where the payoff is zero, the obstacle goes
        on downwards. That leaves out a kink, and does not turn the ripples of a price near zero into value.
        """
        values, breaks = self.pays(spots), self.payoff.breaks
        if not breaks:
            return values
        places, jumps, bends = np.array(breaks).T
        nearest = np.abs(np.log(spots[:, None] / places)).argmin(axis=1)
        distance = np.abs(spots - places[nearest])
        if (is_on_jump := (jumps[nearest] != 0) & (distance < 1e-9 * spots)).any():
            sides = self.payoff(np.outer([1 - BESIDE, 1 + BESIDE], places)).max(axis=0)
            values = np.where(is_on_jump, sides[nearest], values)
        below = -np.abs(bends[nearest]) * distance - np.abs(jumps[nearest])
        return np.where(values == 0, below, values) if self.is_never_negative else values

    def knots_above(self, level: float) -> Array:
        """Of the larger of the payoff and this level."""
        return self._curve("", parse("", "max(a, b)").given(a=self.option.payoff_formula, b=level)).knots


def _spots_of(curve: Curve, highest: float) -> Array:
    """Those that show all that it does."""
    spots = np.array([curve.low, curve.high]) if curve.is_known else np.append(curve.samples, curve.knots)
    return np.minimum(spots, highest)


contract_of = lru_cache(maxsize=256)(Contract)
