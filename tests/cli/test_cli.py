import json
import os
import pty
import re
import select
import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from support import HOADI, PAPER, messages, price, run

from hoadi_petsc.cli.flags import parse_arguments
from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel import capacity, environment, implicit
from hoadi_petsc.printing import with_error
from hoadi_petsc.solver import progress

SMALL = ("price", PAPER, "--grid", "20x10", "--steps", 3)


def test_json_has_the_documented_keys(hoadi):
    done = hoadi("price", PAPER, "--json")
    report = json.loads(done.stdout)
    assert (done.returncode, done.stderr) == (0, "")
    assert " ".join(report) == (
        "price error converged greeks implied_vol grid ranks seconds problem versions "
        "greek_errors implied_vol_error implied_vol_note notes region_error"
    )
    vega = 100 * (0.5 / 2 / np.pi) ** 0.5 * np.exp(-(0.2236**2) / 2)  # Black's, with d1 = 0.2236
    assert list(report["greek_errors"]) == list(report["greeks"])
    assert report["implied_vol_error"] == pytest.approx(report["error"] / vega, rel=0.01)
    assert " ".join(report["greeks"]) == "delta gamma theta vega vanna volga"
    assert list(report["grid"]) == ["nx", "nv", "steps"]
    assert report["price"] == price(**report["problem"]).price
    assert json.loads(hoadi(*SMALL, "--json").stdout)["error"] is None


@pytest.mark.parametrize(
    "flags, reason",
    [
        ("--strike 1", "no-arbitrage bound"),
        ("--exercise american", "early exercise"),
        ("--lower-barrier 80", "barriers"),
    ],
)
def test_a_missing_implied_volatility_says_why(hoadi, flags, reason):
    done = hoadi("price", PAPER, "--tol", 0.01, *flags.split(), "--json")
    report = json.loads(done.stdout)
    assert report["implied_vol"] is report["implied_vol_error"] is None
    assert reason in report["implied_vol_note"] and done.stderr == f"hoadi: note: {report['implied_vol_note']}\n"


def test_a_result_prints_as_the_command_does(hoadi):
    result = price(grid=(20, 10), steps=3)
    assert repr(result).splitlines()[:-1] == hoadi(*SMALL).stdout.splitlines()[:-1]
    assert f"<td>price</td><td>{result.price:.9g}</td>" in result._repr_html_()


def test_dates_days_and_forwards_as_flags(hoadi):
    flags = "--valuation-date 2026-12-20 --day-count act/360 --days 90 --forward 102"
    flags += " --exercise bermudan --exercise-times 2027-01-19 2m"
    found = json.loads(hoadi(*SMALL, *flags.split(), "--json").stdout)["problem"]
    assert (found["maturity"], found["exercise_times"]) == (0.25, [30 / 360, 2 / 12])
    assert 100 * np.exp((0.05 - found["dividend"]) * 0.25) == pytest.approx(102, rel=1e-14)


def test_a_grid_without_steps_takes_one_for_each_date(hoadi):
    dates = ",".join(str(k / 100) for k in range(1, 51))
    done = hoadi("price", PAPER, "--grid", "20x10", "--exercise", "bermudan", "--exercise-times", dates, "--json")
    assert json.loads(done.stdout)["grid"] == {"nx": 20, "nv": 10, "steps": 50}


def test_flags_override_the_file_however_they_are_typed(hoadi):
    flags = "--rho -0.25 --rate -1e-3 --dividend=2% --sigma 0.4 --payoff C --x_range -1 2 --v-range 0,1 --model GARCH"
    flags += " --kappa [[0.2,1],[1,3]] --exercise bermudan --exercise-times 0.1 0.2"
    found = json.loads(hoadi(*SMALL, *flags.split(), "--json").stdout)["problem"]
    expected = {
        "rho": -0.25,
        "rate": -1e-3,
        "dividend": 0.02,
        "xi": 0.4,
        "payoff": "call",
        "x_range": [-1, 2],
        "beta": 1,
    }
    expected |= {"kappa": [[0.2, 1], [1, 3]], "exercise_times": [0.1, 0.2], "v_range": [0, 1], "theta": 0.1}
    assert {name: found[name] for name in expected} == expected


@pytest.mark.parametrize(
    "command, cause",
    [
        ("", "required"),
        ("prise", "Did you mean 'price'"),
        ("price", "missing: v0, kappa"),
        ("price nothing.toml", "nothing.toml"),
        ("price CASE --v0 nan", "v0"),
        ("price CASE --v0", "expected one argument"),
        ("price CASE --model sabr", "unknown model"),
        ("price CASE --grid 3000000000x10", "index width|memory"),
        ("price CASE --wall-limit 5", "needs a checkpoint"),
        ("price CASE --wall-limit 1:30", "Give seconds, H:MM:SS"),
        ("price CASE --plot x.doc", "ends in .png"),
        ("price CASE --out .", "folder"),
        ("price CASE --petsc ksp_view", "must start with an option"),
        ("resume nothing.h5", "cannot read"),
        ("plot CASE", "not an HDF5 file"),
        ("converge CASE --levels 1", "at least 2"),
        ("stability CASE --ratios a", "must be numbers"),
        ("scale --launcher no-such-launcher", "does not start"),
        ("scale --gather CASE", "no scaling record"),
    ],
)
def test_bad_input_gets_one_message_and_exit_code_2(hoadi, command, cause):
    done = hoadi(*(PAPER if word == "CASE" else word for word in command.split()))
    (message,) = [line for line in done.stderr.splitlines() if "scaling on" not in line]
    assert (done.returncode, done.stdout) == (2, "")
    assert any(part in message for part in cause.split("|"))


def test_a_grid_past_the_memory_is_refused(hoadi, monkeypatch):
    monkeypatch.setattr(capacity, "_free_on_host", lambda: 1e9)
    done = hoadi("price", PAPER, "--grid", "4000x2000")
    assert done.returncode == 2 and "but 1.0 GB are free" in done.stderr


def test_a_schedulers_memory_limit_is_seen(tmp_path):
    (tmp_path / "job" / "step").mkdir(parents=True)
    for name, text in {"listing": "0::/job/step\n", "job/memory.max": "5000\n", "job/step/memory.max": "max\n"}.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "job" / "memory.stat").write_text("anon 1200\nfile 3000\n")
    assert capacity._cgroup_headroom(tmp_path, tmp_path / "listing") == [3800]


def test_a_missed_tolerance_prints_the_price_and_exits_with_3(hoadi):
    done = hoadi("price", PAPER, "--tol", "1e-10", "--max-nodes", 3000)
    assert done.returncode == 3
    assert done.stdout.startswith("price        7.603") and "NOT within tol" in done.stdout
    assert "max_nodes" in done.stderr


def test_a_blow_up_prints_no_price(hoadi):
    done = hoadi("price", PAPER, "--grid", "200x100", "--steps", 60, "--phi", 0.05)
    assert (done.returncode, done.stdout) == (1, "")


def test_a_slip_of_units_is_warned_of(hoadi):
    assert "warning: rate = 5" in hoadi(*SMALL, "--rate", 5).stderr


@pytest.mark.parametrize(
    "value, error, shown",
    [
        (7.60312774, 8.6e-6, ("7.603128", "+/- 9e-06")),
        (-0.123456, 1.23e-3, ("-0.1235", "+/- 1.3e-03")),
        (12345.6, 420, ("12300", "+/- 5e+02")),
        (-1e-9, 5e-4, ("0.0000", "+/- 5e-04")),
    ],
)
def test_only_digits_that_mean_something_are_printed(value, error, shown):
    assert with_error(value, error) == shown


def test_help_imports_nothing_heavy():
    modules = run(sys.executable, "-X", "importtime", "-m", "hoadi_petsc", "price", "--help")
    assert modules.returncode == 0 and "--lower-barrier" in modules.stdout
    assert "argparse" in modules.stderr
    assert not [name for name in ("petsc4py", "mpi4py", "numba", "numpy") if name in modules.stderr]


@pytest.mark.slow
def test_petsc_options_reach_both_solvers_and_the_log_names_our_events():
    output = run(*HOADI, *SMALL, "--petsc", "-ksp_view -log_view -hoadi_v_pc_type lu").stdout
    in_x, in_v = output.split("KSP Object: (hoadi_x_)")[1].split("KSP Object: (hoadi_v_)")
    assert "line: tridiagonal LU in x" in in_x and "type: lu" in in_v
    assert all(name in in_v for name in ("HoadiSetUp", "HoadiStencil", "HoadiLineSolve", "HoadiGhosts", "KSPSolve"))


@pytest.mark.slow
def test_petsc_options_cannot_make_the_price_silently_wrong():
    inexact, unknown, iterative = (
        run(*HOADI, *SMALL, "--json", "--petsc", options)
        for options in ("-pc_type jacobi", "-hoadi_x_pc_type nonsense", "-ksp_type gmres -pc_type jacobi")
    )
    assert (inexact.returncode, inexact.stdout) == (1, "") and "not solved exactly" in inexact.stderr
    assert unknown.returncode == 2 and "nonsense" in messages(unknown.stderr)[0]
    assert json.loads(iterative.stdout)["price"] == pytest.approx(price(grid=(20, 10), steps=3).price, abs=1e-9)


def test_without_mumps_the_line_solver_still_runs(hoadi, monkeypatch):
    monkeypatch.setattr(implicit, "has_mumps", lambda: False)
    assert hoadi(*SMALL).returncode == 0
    done = hoadi(*SMALL, "--solver", "mumps")
    assert done.returncode == 2 and "built without MUMPS" in done.stderr
    assert "warning no MUMPS" in hoadi("doctor").stdout


@pytest.mark.slow
def test_doctor_finds_this_installation_sound(hoadi):
    done = hoadi("doctor")
    assert done.returncode == 0 and "prices Lewis's put at 17.055" in done.stdout


@pytest.mark.parametrize(
    "failure, remedy",
    [
        ("ModuleNotFoundError('gone', name='petsc4py')", "petsc4py is not installed"),
        ("ValueError('numpy.dtype size changed')", "built for another NumPy"),
    ],
)
def test_doctor_names_a_broken_petsc4py(tmp_path, failure, remedy):
    (tmp_path / "petsc4py.py").write_text(f"raise {failure}")
    doctor, pricing = (run(*HOADI, *words, env={"PYTHONPATH": str(tmp_path)}) for words in (["doctor"], SMALL))
    assert (doctor.returncode, pricing.returncode) == (1, 2)
    assert remedy in doctor.stdout and remedy in pricing.stderr


def test_a_launcher_from_another_mpi_is_refused():
    foreign = {"PMI_SIZE": "4", "PMI_RANK": "0"}
    doctor, pricing = (run(*HOADI, *words, env=foreign) for words in (["doctor"], SMALL))
    assert (doctor.returncode, pricing.returncode, pricing.stdout) == (1, 2, "")
    assert "another MPI" in doctor.stdout and "another MPI" in pricing.stderr


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_other_scalars_are_refused(scalar):
    with pytest.raises(InputError, match="real double precision"):
        environment.check_scalars(scalar)


@pytest.mark.slow
def test_doctor_warns_of_threads(hoadi, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    assert "too many threads: 64" in hoadi("doctor").stdout


def test_progress_is_plain_in_a_log_a_bar_on_a_terminal_and_absent_from_the_library(hoadi, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST_LINE_SECONDS", 0)
    monkeypatch.setattr(progress, "_BAR_AFTER_SECONDS", 0)
    price(grid=(20, 10), steps=3)
    assert capsys.readouterr() == ("", "")
    lines = hoadi("price", PAPER, "--grid", "300x150", "--steps", 600).stderr.splitlines()
    assert lines and all(re.fullmatch(r"hoadi: 300x150, 600 steps: \d+%, \d\d:\d\d left", line) for line in lines)

    screen, terminal = pty.openpty()
    with open(terminal, "w") as stderr, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stderr)
        hoadi("price", PAPER, "--grid", "300x150", "--steps", 3000)  # long enough for the bar to be drawn again
        assert select.select([screen], [], [], 10)[0]
        shown = os.read(screen, 10000).decode()
    os.close(screen)
    assert "\r300x150, 3000 steps" in shown and "%|" in shown and "left" in shown


def test_a_switched_off_compiler_gets_a_message():
    done = run(*HOADI, *SMALL, env={"NUMBA_DISABLE_JIT": "1"})
    assert (done.returncode, done.stdout) == (2, "") and "Unset NUMBA_DISABLE_JIT" in done.stderr


@pytest.mark.parametrize("library, effect", [("MPICH Version: 4.3", "crawl"), ("Open MPI v5.0", "timings mean little")])
def test_doctor_warns_of_more_ranks_than_cores(monkeypatch, library, effect):
    from hoadi_petsc.cli import doctor

    host = SimpleNamespace(size=8, allreduce=lambda *_: {0, 1}, Free=lambda: None)
    world = SimpleNamespace(Split_type=lambda _: host, allreduce=lambda own, _: own)
    mpi = SimpleNamespace(COMM_WORLD=world, COMM_TYPE_SHARED=0, Get_library_version=lambda: library)
    ((verdict, text),) = doctor._crowding(mpi)
    assert verdict == "warning" and "8 ranks share 2 cores" in text and effect in text


def test_a_large_grid_with_mumps_says_at_once_that_it_will_be_silent(hoadi, monkeypatch):
    monkeypatch.setattr("hoadi_petsc.cli.price._SILENT_NODES", 100)
    assert "shows no progress" in hoadi(*SMALL, "--solver", "mumps").stderr
    assert "shows no progress" not in hoadi(*SMALL).stderr


@pytest.mark.parametrize("flags", [("--payoff", "max(90 - spot, 0)"), ("--leverage", "(spot / 100) ** -0.2")])
def test_a_surface_with_a_formula_is_marked_as_too_new_for_earlier_releases(hoadi, tmp_path, flags):
    assert hoadi(*SMALL, *flags, "--out", tmp_path / "surface.h5").returncode == 0
    with h5py.File(tmp_path / "surface.h5") as file:
        assert file.attrs["format_version"] == 3


@pytest.mark.parametrize("text, expected", [("90.5", 90.5), ("01:00:30", 3630), ("2-1:02:03", 176_523)])
def test_a_wall_limit_may_be_written_as_for_a_scheduler(text, expected):
    assert parse_arguments(["resume", "run.h5", "--wall-limit", text]).wall_limit == expected
