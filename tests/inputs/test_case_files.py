"""Values as people type them, and case files as people save them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import case
from hoadi_petsc.inputs.case import read_case
from hoadi_petsc.inputs.values import parse_value
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.vocabulary import TERMS

PAPER = Path(__file__).parents[2] / "examples" / "paper.toml"
PAPER_VALUES = {
    **{"model": "heston", "v0": 0.1, "kappa": 2.0, "theta": 0.1, "xi": 0.1, "rho": -0.5},
    **{"spot": 100.0, "rate": 0.05, "payoff": "put", "strike": 100.0, "maturity": 0.5},
}
PIECES = [[0.5, 2.0], [1.0, 1.5]]


@pytest.fixture
def read(tmp_path):
    def write_and_read(content):
        path = tmp_path / "case.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_case(path)

    return write_and_read


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("rate", "-1e-3", -0.001),
        ("rate", " 1.1 % ", 0.011),
        ("rate", "0,05", 0.05),
        ("rho", "\u22120.5\xa0", -0.5),
        ("rho", "－．５", -0.5),
        ("maturity", "1.125", 1.125),
        ("spot", "$1,234.50", 1234.5),
        ("spot", "1.234,5 €", 1234.5),
        ("spot", "1\u202f234,5", 1234.5),
        ("spot", "1'234", 1234.0),
        ("max_nodes", "1e6", 1_000_000),
        ("max_nodes", "1_000_000", 1_000_000),
        ("max_nodes", "1,000,000", 1_000_000),
        ("kappa", "[[0.5, 2.0], [1.0,1.5]]", PIECES),
        ("kappa", "[[0,5; 2]; [1; 1,5]]", PIECES),
        ("rate", "[[1, 5%]]", [[1.0, 0.05]]),
        *[
            ("exercise_times", text, [0.25, 0.5])
            for text in ("0.25 0.5", "0.25,0.5", "[0.25, .5,]", "0.25;0.5", "0,25 0,5", "0,25; 0,5")
        ],
        ("exercise_times", "1,2,3", [1.0, 2.0, 3.0]),
        *[("x_range", text, [-2.0, 2.0]) for text in ("-2,2", "-2 2", "-2:2", "[-2, 2]", "'-2,2")],
        *[("grid", text, (400, 200)) for text in ("400x200", "400 × 200", "[400, 200]")],
        ("smoothing", "FALSE", False),
        ("damping", "yes", True),
        ("payoff", " C ", "call"),
        ("payoff", "p", "put"),
        ("payoff", "Digital Put", "digital-put"),
        ("exercise", "A", "american"),
        ("knock", "Knock-In", "in"),
        ("model", "3/2 N", "3/2-n"),
    ],
)
def test_value(name, text, expected):
    value = parse_value(name, text)
    assert (value, type(value)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("maturity", "1,125", 1.125),
        ("rate", "0.125", 0.125),
        ("exercise_times", "1,5", [1.5]),
        ("exercise_times", "1,5 2,5", [1.5, 2.5]),
        ("x_range", "-1,5 2", [-1.5, 2.0]),
    ],
)
def test_value_with_decimal_commas(name, text, expected):
    assert parse_value(name, text, decimal_comma=True) == expected


@pytest.mark.parametrize(
    ("name", "text", "decimal_comma", "cause"),
    [
        ("strike", "1,234", False, "ambiguous"),
        ("strike", "1.234", True, "ambiguous"),
        ("exercise_times", "1,5 2,5", False, "ambiguous"),
        ("exercise_times", "0.5 1,5", False, "ambiguous"),
        ("exercise_times", "1,2,3", True, "ambiguous"),
        ("exercise_times", "[1,5]", True, "ambiguous"),
        ("strike", "95%", False, "percentage"),
        ("strike", "90 100", False, "one number"),
        ("strike", "1,23.5", False, "must be a number"),
        ("strike", "10²", False, "must be a number"),
        ("strike", "1e999", False, "too large"),
        ("rate", "nan", False, "must be a number"),
        ("rate", ".", False, "must be a number"),
        ("rate", " ", False, "empty"),
        ("rho", "(0.5)", False, "minus sign"),
        ("maturity", "soon", False, "years from today"),
        ("steps", "2.5", False, "whole"),
        ("kappa", "[0.5, 2.0]", False, "pairs"),
        ("kappa", "[[0.5, 2.0], 3]", False, "pairs"),
        ("x_range", "1 2 3", False, "two numbers"),
        ("grid", "1,000", False, "400x200"),
        ("damping", "maybe", False, "true or false"),
        ("payoff", "cal", False, "Did you mean 'call'"),
        ("model", "3/2", False, "ambiguous"),
        pytest.param("exercise_times", "1 " * 10_001, False, "limit is 10,000", id="many times"),
        pytest.param("kappa", "[" + "[1, 1]," * 10_001 + "]", False, "limit is 10,000", id="many pieces"),
    ],
)
def test_refused_value(name, text, decimal_comma, cause):
    with pytest.raises(InputError, match=cause):
        parse_value(name, text, decimal_comma)


@pytest.mark.parametrize("name", TERMS)
def test_every_term_refuses_nonsense_by_name(name):
    with pytest.raises(InputError, match=name):
        parse_value(name, "[[?")


def test_flags_are_read_without_numpy():
    code = "import sys, hoadi_petsc.inputs.values; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, line_end):
    assert read(PAPER.read_text("utf-8").replace("\n", line_end).encode(encoding)) == PAPER_VALUES


def test_tables_aliases_and_loose_typing(read):
    typed = """
        ; typed in a hurry
        [Model]
        name = “Heston”
        V0 = .1
        kappa\xa0=\xa02
        theta = 10%  # a variance
        Vol of Vol = '0.1'
        rho = \u22120.5
        [market]
        S0: 100
        r = 0,05
        [option]
        type = P
        K = 1e2
        T = 0.5
    """
    assert read(typed) == PAPER_VALUES


def test_lists_and_switches(read):
    values = read(
        PAPER.read_text("utf-8").replace("kappa = 2.0", "kappa = [\n  [0.5, 2.0],  # first\n  [1, 1.5],\n]")
        + 'dividend = [[1, "1,5%"]]\nexercise = "bermudan"\nexercise-times = [0.25, 0.5]\n'
        + "[accuracy]\ngrid = [40, 20]\n[method]\nsmoothing = False\n"
    )
    problem = Problem.from_dict(values)
    assert problem.model.kappa == ((0.5, 2.0), (1.0, 1.5))
    assert problem.market.dividend == ((1.0, 0.015),)
    assert problem.option.exercise_times == (0.25, 0.5)
    assert (problem.settings.grid, problem.settings.smoothing) == ((40, 20), False)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("spot = 1\nrte = 0.05", "line 2: unknown key 'rte'. Did you mean 'rate'"),
        ("barrier = 90", "'lower_barrier' or 'upper_barrier'"),
        ("[markt]\nspot = 1", "line 1: unknown table 'markt'. Did you mean 'market'"),
        ("xi = 1\n[model]\nsigma = 2", "line 3: 'xi' and 'sigma' both give xi"),
        ("spot = 1\nspot = 2", "line 2.*given twice"),
        ("rate = 0,05\nspot = 1.000", "line 2: spot '1.000' is ambiguous"),
        ("spot = 1\nmaturity = 01/02/2026", "line 2.*ambiguous"),
        ("rate =", "line 1: rate is empty"),
        ("rate = true", "must be a number"),
        ('payoff = "put', "line 1: cannot read"),
        ("kappa = [{end = 1}]", "must be a number"),
        ("# nothing", "no values"),
        (b" \n", "empty"),
        (b"PK\x03\x04", "workbook"),
        (b"spot = 1\x00\x01\x02", "binary"),
        ("spot = 1".encode("utf-16")[:-1], "cut short"),
        pytest.param("kappa = " + "[" * 5000, "nested too deeply", id="brackets"),
        pytest.param("[" + "a." * 5000 + "a]", "nested too deeply", id="dots"),
        pytest.param("kappa = [\n0x" + "f" * 5000 + "]", "too large", id="digits"),
        pytest.param("#" * (case.MAX_BYTES + 1), "limit of 2 MB", id="bytes"),
    ],
)
def test_refused_case(read, content, cause):
    with pytest.raises(InputError, match=f"case.toml.*{cause}"):
        read(content)


def test_unreadable_paths(tmp_path):
    with pytest.raises(InputError, match="absent.toml does not exist"):
        read_case(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="is a folder"):
        read_case(tmp_path)


@pytest.mark.skipif(os.geteuid() == 0, reason="root may read any file")
def test_no_permission(tmp_path):
    (tmp_path / "locked.toml").touch(mode=0)
    with pytest.raises(InputError, match="no permission"):
        read_case(tmp_path / "locked.toml")


def test_pipe():
    reading, writing = os.pipe()
    with open(writing, "wb") as pipe:
        pipe.write(PAPER.read_bytes())
    with open(reading, "rb"):
        assert read_case(f"/dev/fd/{reading}") == PAPER_VALUES
