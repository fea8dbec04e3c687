"""Prices with no formula, known to seven digits or more. Their sources are in the table."""

import csv
from pathlib import Path
from typing import NamedTuple

from hoadi_petsc.inputs.values import parse_value
from hoadi_petsc.problem.leverage import Leverage
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.vocabulary import TERMS


class Reference(NamedTuple):
    problem: Problem
    price: float
    error: float


def power_leverage(power, low=20.0, high=500.0):
    """(spot / 100)^power between the two spots. Its logarithm is a line, which the spline holds exactly."""
    spots = [low, (low * high) ** 0.5, high]
    return Leverage(spots, [(spot / 100) ** power for spot in spots])


def read_references(table):
    with open(Path(__file__).parents[1] / "data" / table) as file:
        for row in csv.DictReader(file):
            values = {name: parse_value(name, text) for name, text in row.items() if name in TERMS and text}
            if row.get("leverage_power"):
                values["leverage"] = power_leverage(float(row["leverage_power"]))
            yield row["id"], Reference(Problem.from_dict(values), float(row["reference"]), float(row["reference_tol"]))


FINE = dict(read_references("fine-references.csv"))
