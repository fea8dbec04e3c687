"""Formulas in flags, case files, books and tables, and older files that must keep their meaning."""

import json

import pandas
import pytest
from book_reading import column, understood
from formula_cases import BASE, EXPRESS, PUT, SABR, case
from support import ROOT

import hoadi_petsc as hp
from hoadi_petsc.inputs.case import read_case
from hoadi_petsc.inputs.values import parse_value
from hoadi_petsc.solver.api import price_problem

RULES = [[0.25, "max(value - 5, 0)"], [0.5, "(value + 1) * 2"]]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RULES),
        str([tuple(rule) for rule in RULES]),
        "[[3m, max(value - 5, 0)], [0.5, (value + 1) * 2]]",
        """[["3m"; 'max(value - 5, 0)']; [6 months; (value + 1) * 2],]""",
    ],
)
def test_date_rules_however_they_are_typed(text):
    assert parse_value("date_rules", text) == RULES


@pytest.mark.parametrize("text", ["nu=0.9, b=-1", "nu = 90% b=-1;", '{"nu": 0.9, "b": -1}'])
def test_parameters_however_they_are_typed(text):
    assert parse_value("parameters", text) == {"nu": 0.9, "b": -1}


@pytest.mark.parametrize(
    "name, text", [("parameters", "nu"), ("parameters", "nu=1, nu=2"), ("parameters", "nu=x"), ("parameters", "T=1")]
    + [("date_rules", "value"), ("date_rules", "[[0.5]]"), ("date_rules", "[[0,5, value]]"), ("date_rules", "[0.5, 1")]
)  # fmt: skip
def test_what_is_unclear_is_refused(name, text):
    with pytest.raises(hp.InputError):
        parse_value(name, text)


def test_a_case_file_takes_bare_and_long_formulas_and_a_table_for_each_holder(tmp_path):
    (path := tmp_path / "case.toml").write_text(
        'payoff = """where(\n  spot >= cap, cap,\n  spot)"""\nvariance_vol = 2 * nu * variance  # SABR\n'
        'valuation_date = 2027-01-01\ndate_rules = [[2027-07-02, "value + 1"]]\n'
        "[option.parameters]\ncap = 120\n[model.parameters]\nnu = 0.9\n"
    )
    problem = case(**read_case(path))
    assert problem.option.payoff == "where( spot >= cap, cap, spot)" and problem.option.parameters == {"cap": 120}
    assert problem.model.parameters == {"nu": 0.9} and problem.option.date_rules == ((182 / 365, "value + 1"),)
    path.write_text('type = "max(spot, 1)"')
    with pytest.raises(hp.InputError, match="unknown payoff"):
        read_case(path)


def test_flags_override_parameters_one_by_one_and_withdraw_those_of_the_formulas_they_replace(hoadi):
    def problem(example, *flags):
        code, out, err = hoadi("price", ROOT / "examples" / example, "--grid", "20x10", "--json", *flags)
        assert code == 0, err
        return json.loads(out)["problem"]

    assert problem("sabr.toml", "--parameter", "nu=0.2")["parameters"] == {"b": 0.5, "nu": 0.2}
    more = ("--parameter", "b=1", "--parameter", "c=2", "--payoff", "-c * log(spot)")
    assert problem("sabr.toml", *more)["parameters"] == {"b": 1, "c": 2, "nu": 0.4}
    assert "parameters" not in problem("autocallable.toml", "--payoff", "put", "--strike", "9", "--date-rules", "[]")
    heston = ("--model", "heston", "--kappa", "1", "--theta", "0.2", "--xi", "0.3")
    assert problem("sabr.toml", *heston)["parameters"] == {"b": 0.5}


def test_a_column_sets_a_parameter_for_its_row_and_rows_without_formulas_go_without(tmp_path):
    content = (
        'payoff,strike,cap,F\n"min(spot, cap) * F",,120,2\n"min(spot, cap)",,,\nput,90,130,\n"min(spot, cap)",,x,\n'
    )
    rows = understood(tmp_path / "book.csv", content, maturity=1, parameters="cap=110")
    assert column(rows[:3], "parameters") == [{"F": 2, "cap": 120}, {"cap": 110}, None]
    assert "cap must be a number" in rows[3]["error"]
    with pytest.raises(hp.InputError, match="no formula uses the parameter 'cp1'"):
        understood(tmp_path / "book.csv", maturity=1, parameters="cp1=110")
    content = "payoff;Limit\nmin(spot, cap);120,5\n"
    rows = understood(tmp_path / "book.csv", content, maturity=1, columns={"cap": "Limit"}, decimal_mark="comma")
    assert column(rows, "parameters") == [{"cap": 120.5}]


def test_a_book_of_own_dynamics_needs_no_kappa(tmp_path):
    content = "variance_drift,variance_vol,parameters\n0,2 * nu * variance,nu=0.5\n"
    rows = understood(tmp_path / "book.csv", content, maturity=1, **PUT, kappa=None, theta=None, xi=None)
    assert (rows[0]["variance_drift"], rows[0]["parameters"]) == ("0", {"nu": 0.5})


def test_older_books_keep_their_meaning(tmp_path):
    path, flags = tmp_path / "book.csv", {"maturity": 1, "strike": 100}
    content = "payoff,variance_vol,variance_drift,date_rules,parameters\nC,0.3,high variance,modified following,a=1\n"
    assert understood(path, content, **flags) == understood(path, "payoff\ncall\n", **flags)
    for content in ("payoff\n1\nswap\n2026-12-15\nput\n", 'cp_flag\n-1\n"max(spot, 1)"\nspot - 1\nP\n'):
        assert ["unknown payoff" in row.get("error", "") for row in understood(path, content, **flags)] == [1, 1, 1, 0]
    (tmp_path / "spot - 1").write_text("spot,leverage\n50,1.2\n150,0.9\n")
    rows = understood(path, "leverage\nspot - 1\nspot / spot\nspot.csv\n", payoff="put", **flags)
    assert rows[0]["leverage"]["values"] == (1.2, 0.9) and rows[1]["leverage"] == "spot / spot"
    assert "spot.csv" in rows[2]["error"] and "character" not in rows[2]["error"]


def test_a_slip_in_the_header_of_a_parameter_is_not_copied(tmp_path):
    with pytest.raises(hp.InputError, match="Did you mean 'coupon'"):
        understood(tmp_path / "book.csv", "maturity,cupon\n1,5\n", payoff="spot + coupon", parameters="coupon=8")


def test_repeated_date_rules_add_up(hoadi):
    rules = ("--date-rules", '[[3m, "value + 2"]]', "--date-rules", "[[1m, value + 1]]")
    _, out, _ = hoadi("price", ROOT / "examples" / "paper.toml", "--grid", "20x10", "--json", *rules)
    assert [text for _, text in json.loads(out)["problem"]["date_rules"]] == ["value + 1", "value + 2"]


def test_a_slip_in_the_header_of_a_column_of_formulas_is_not_copied(tmp_path):
    with pytest.raises(hp.InputError, match="Did you mean 'date_rules'"):
        understood(tmp_path / "book.csv", 'date_rule\n"[[0.5, value + 1]]"\n', maturity=1, **PUT)


@pytest.mark.slow
def test_a_table_of_formulas_is_priced_as_its_rows_are_alone_and_can_be_priced_again(tmp_path):
    rows = [
        EXPRESS,
        *({"payoff": "spot - strike", "strike": strike} for strike in (90, 130)),
        *({"payoff": "-log(spot / 100)", "spot": spot} for spot in (90, 130)),
        *({"payoff": "max(spot - strike, 5)", "strike": strike} for strike in (90, 130)),
        *(PUT | SABR | {"parameters": {"nu": nu}} for nu in (0.3, 0.6)),
    ]
    book = hp.price_book(pandas.DataFrame(rows), **BASE, tol=1e-3)
    alone = [price_problem(case(**row, tol=1e-3)).price for row in rows]
    assert list(book["price"]) == pytest.approx(alone, abs=1e-3) and min(alone) < -1
    book.save(tmp_path / "out.csv")
    assert list(hp.price_book(tmp_path / "out.csv", **BASE, tol=1e-3)["price"]) == pytest.approx(alone, abs=1e-3)


def test_an_earlier_sensitivity_to_a_parameter_gives_way_to_the_new_one(tmp_path):
    terms = BASE | PUT | SABR | {"grid": "20x10", "sensitivities": True}
    first = hp.price_book([{"nu": 0.3, "spot": 100}], **terms | {"parameters": {"nu": 0.5}})
    first.save(tmp_path / "out.csv")
    again = hp.price_book(tmp_path / "out.csv", **terms | {"parameters": {"nu": 0.5}, "ignore": ["nu"]})
    assert again["input_d_nu"][0] == first["d_nu"][0] != again["d_nu"][0]
