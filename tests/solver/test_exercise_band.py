"""Negative rates, under which exercise stops again deep in the money."""

import pytest
from support import price


@pytest.mark.parametrize(
    "payoff, rate, dividend, is_band",
    [
        ("put", -0.01, -0.08, True),
        ("call", -0.08, -0.01, True),
        ("put", 0.02, -0.08, False),
        ("put", -0.08, -0.01, False),
    ],
)
def test_a_band_of_exercise_is_noted(payoff, rate, dividend, is_band):
    result = price(payoff=payoff, rate=rate, dividend=dividend, exercise="american", grid=(61, 21), steps=20)
    assert any("band" in note for note in result.notes) == is_band
