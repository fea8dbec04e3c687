import csv
import io
import shlex
import signal

import pytest
from support import DATA, HOADI, ROOT, parts, price, problem, run, started, wait_until

from hoadi_petsc.exact.heston import fourier_greeks, fourier_price
from hoadi_petsc.solver import run as runs

MODEL = shlex.split("--v0 .1 --kappa 2 --theta .1 --xi .1 --rho -.5 --spot 100 --rate .05 --maturity .5 --payoff put")


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.fixture
def book(tmp_path):
    def write(*lines):
        (tmp_path / "book.csv").write_text("\n".join(lines) + "\n")
        return tmp_path / "book.csv"

    return write


def test_a_chain_shares_its_solves_and_each_row_meets_its_tolerance(hoadi, book, monkeypatch):
    work, solve = [], runs.solve_level
    monkeypatch.setattr(runs, "solve_level", lambda *given: work.append(given[1]) or solve(*given))
    lines = [f"{75 + k},{'CP'[k % 2]},{0.08 if k % 5 else 0.1}" for k in range(50)]
    done = hoadi("batch", book("K,type,v0", *lines), *MODEL)
    assert done.returncode == 0 and len(work) < 30
    for row in rows_of(done.stdout):
        case = problem(strike=float(row["K"]), payoff={"C": "call", "P": "put"}[row["type"]], v0=float(row["v0"]))
        assert abs(float(row["price"]) - fourier_price(*parts(case))) <= float(row["error"]) <= case.tolerance
        for name, exact in fourier_greeks(*parts(case)).items():
            assert float(row["time_decay" if name == "theta" else name]) == pytest.approx(exact, rel=1e-3, abs=2e-3)


@pytest.mark.parametrize(
    "contract",
    [{"payoff": "digital-call"}, {"exercise": "american"}, {"upper_barrier": 130, "rebate": 2, "payoff": "call"}],
    ids=str,
)
def test_other_contracts_get_the_price_they_have_alone(hoadi, book, contract):
    flags = [f"--{name}={value}" for name, value in contract.items()]
    for row in rows_of(hoadi("batch", book("strike,spot", "90,100", "110,100", "110,95"), *MODEL, *flags).stdout):
        alone = price(**contract, strike=float(row["strike"]), spot=float(row["spot"]))
        assert abs(float(row["price"]) - alone.price) <= float(row["error"]) + alone.error
        assert (float(row["delta"]), float(row["gamma"])) == pytest.approx(alone.greeks[:2], rel=2e-2)


def test_a_bad_row_gets_its_reason_and_the_others_are_priced(hoadi, book):
    done = hoadi("batch", book("id,strike,rho", "=1+1,100,-0.5", "b,100,2", "c,abc,0", "d,,0", "e,105,"), *MODEL)
    rows = rows_of(done.stdout)
    assert done.returncode == 2
    assert [(row["id"], bool(row["price"])) for row in rows] == list(zip(["'=1+1", *"bcde"], [1, 0, 0, 0, 1]))
    assert [row["status"] for row in (rows[0], rows[4])] == ["ok", "ok"]
    assert all(cause in row["status"] for cause, row in zip(("rho must lie", "abc", "missing"), rows[1:]))
    assert "not used in pricing: id" in done.stderr and "line 3: error" in done.stderr


def test_a_row_that_misses_its_tolerance_says_so(hoadi, book):
    done = hoadi("batch", book("strike,tol", "100,1e-3", "100,1e-11"), *MODEL, "--max-nodes", 3000)
    easy, hard = rows_of(done.stdout)
    assert (done.returncode, easy["status"]) == (3, "ok")
    assert hard["status"].startswith("not converged") and float(hard["error"]) > 1e-11


def test_groups_of_ranks_give_the_same_book(hoadi):
    example = ROOT / "examples" / "book.csv"
    done = run(*HOADI, "batch", example, "--ranks-per-solve", 2, ranks=4)
    assert done.returncode == 0, done.stderr
    for shared, alone in zip(rows_of(done.stdout), rows_of(hoadi("batch", example).stdout), strict=True):
        assert (shared["id"], float(shared["price"])) == (alone["id"], pytest.approx(float(alone["price"]), abs=1e-8))


def test_the_published_prices_are_a_book():
    done = run(*HOADI, "batch", DATA / "references.csv", ranks=2)
    rows = rows_of(done.stdout)
    assert (done.returncode, len(rows)) == (0, 79)
    for row in rows:
        scale = max(float(row["spot"]), float(row["strike"])) if row["payoff"] in ("put", "call") else 1
        rough = row["exercise"] != "european" or row["knock"]
        tolerance = scale * (1e-5 if rough else 1e-6) + float(row["reference_tol"])
        assert abs(float(row["price"]) - float(row["reference"])) <= tolerance, row["id"]


@pytest.mark.parametrize("number, code", [(signal.SIGTERM, 75), (signal.SIGKILL, -9)])
def test_finished_rows_survive_an_interruption(hoadi, book, tmp_path, number, code):
    out, path = tmp_path / "out.csv", book("strike,grid,steps", "90,40x20,10", "95,40x20,10", "100,300x150,2500")
    with started(*HOADI, "batch", path, *MODEL, "--out", out) as job:
        wait_until(lambda: out.exists() and out.read_text().count(",ok") == 2)
        job.send_signal(number)
        assert job.wait(60) == code
    before = rows_of(out.read_text())
    assert [row["status"].partition(":")[0] for row in before] == ["ok", "ok", "pending"]

    refusal = hoadi("batch", path, *MODEL, "--out", out).stderr
    assert "exists" in refusal and "--resume" in refusal
    assert "other flags" in hoadi("batch", path, *MODEL, "--xi", 0.9, "--out", out, "--resume").stderr
    assert hoadi("batch", path, *MODEL, "--out", out, "--resume").returncode == 0
    after = rows_of(out.read_text())
    assert after[:2] == before[:2] and float(after[2]["price"]) == pytest.approx(7.60313, abs=1e-4)
    assert "is finished" in hoadi("batch", path, *MODEL, "--xi", 0.9, "--out", out, "--resume").stderr
    assert "not the output of this book" in hoadi("batch", book("strike", "1"), *MODEL, "--out", out, "--resume").stderr


def test_an_interruption_on_several_ranks_keeps_the_finished_rows(book, tmp_path):
    out, path = tmp_path / "out.csv", book("strike,grid,steps", "90,40x20,10", *["100,300x150,90000"] * 2)
    with started(*HOADI, "batch", path, *MODEL, "--out", out, ranks=2) as job:
        wait_until(lambda: out.exists() and ",ok" in out.read_text())
        job.send_signal(signal.SIGUSR1)
        assert job.wait(60) == 75
    assert [row["status"].partition(":")[0] for row in rows_of(out.read_text())] == ["ok", "pending", "pending"]


def test_rows_of_very_different_variance_each_meet_their_tolerance(hoadi, book):
    shared = {"kappa": 0.87, "theta": 0.077, "xi": 0.61, "rho": -0.53, "maturity": 0.0924, "tol": 1e-3}
    lines = [f"{v0},{strike}" for v0 in (0, 0.0034, 0.0071, 0.047, 0.18) for strike in (99, 100.25, 110, 119)]
    done = hoadi("batch", book("v0,strike", *lines), *MODEL, *(f"--{name}={x}" for name, x in shared.items()))
    for row in rows_of(done.stdout):
        exact = fourier_price(*parts(problem(**shared, v0=float(row["v0"]), strike=float(row["strike"]))))
        assert abs(float(row["price"]) - exact) <= float(row["error"]) <= 1e-3
    assert done.returncode == 0


def test_a_strike_flag_leaves_a_cash_row_alone(hoadi, book):
    (row,) = rows_of(hoadi("batch", book("payoff,lower_barrier", "cash,80"), *MODEL, "--strike", 100).stdout)
    assert row["status"] == "ok"


def test_an_output_that_an_earlier_release_began_is_resumed(hoadi, book, tmp_path):
    out, begun = tmp_path / "out.csv", (DATA / "interrupted-v1.csv").read_text()
    out.write_text(begun)
    path = book("id,strike,grid,steps", "a,90,40x20,10", "b,95,40x20,10", "c,100,40x20,10")
    assert hoadi("batch", path, *MODEL, "--out", out, "--resume").returncode == 0
    rows = rows_of(out.read_text())
    assert [float(row.pop("model_vol")) for row in rows] == pytest.approx([0.1**0.5] * 3, abs=0.01)
    assert rows[:2] == rows_of(begun)[:2] and rows[2]["status"] == "ok"


def test_a_warning_goes_into_the_status_of_its_row(hoadi, book):
    done = hoadi("batch", book("strike,dividend", "100,0.02", "100,2"), *MODEL, "--tol", 0.01)
    sound, doubtful = rows_of(done.stdout)
    assert (done.returncode, sound["status"]) == (0, "ok") and doubtful["price"]
    assert doubtful["status"].startswith("warning: dividend = 2 is unusually large")
