"""An option made in Python names its dates as they were given."""

import pytest

import hoadi_petsc as hp


def test_a_date_past_the_maturity_is_shown_as_typed():
    with pytest.raises(hp.InputError, match="2027-09-01, which is past the maturity 2027-06-01"):
        hp.Option(
            payoff="put",
            strike=100,
            maturity="2027-06-01",
            exercise="bermudan",
            exercise_times=["2027-09-01"],
            valuation_date="2027-01-04",
        )
