"""The forecast of a whole run. benchmarks/dry_runs.py holds its times and memory to the runs themselves."""

import json
import re

import numpy as np
import pytest
from support import HOADI, LEWIS, PAPER, price, problem, run

from hoadi_petsc.studies import dry_run as module
from hoadi_petsc.studies.dry_run import dry_run
from hoadi_petsc.studies.scaling import Speed, forecast


@pytest.fixture
def thrifty(monkeypatch):
    """So that small runs too are forecast, and not just solved."""
    monkeypatch.setattr(module, "_CHEAP_WORK", 0)
    monkeypatch.setattr(module, "_LARGEST_TRIAL", 20_000)


@pytest.mark.parametrize(
    "changes", [LEWIS | {"tol": 1e-9}, {"exercise": "american", "tol": 2e-5}], ids=["put", "american"]
)
def test_it_foresees_the_finest_grid_within_a_level_and_does_not_solve_it(thrifty, changes):
    found, real = dry_run(problem(**changes), 1), price(**changes).grid
    assert 4 <= found.solved < len(found.levels) and not found.notes
    assert 1 / 1.6 < found.levels[-1].nx / real.nx < 1.6


@pytest.mark.parametrize("grid", [{"tol": 1e-2}, {"grid": (60, 30), "steps": 60}], ids=["tol", "grid"])
def test_it_times_steps_that_dates_and_kept_times_interrupt(grid):
    dates = {"cash_dividends": [[0.1, 1.0], [0.4, 1.0]], "surface_times": np.linspace(0.02, 0.48, 20)}
    assert dry_run(problem(exercise="american", **dates, **grid), 4).seconds > 0


def test_a_short_run_is_solved_whole_and_writes_nothing(hoadi, tmp_path):
    files = ("--out", tmp_path / "surface.h5", "--checkpoint", tmp_path / "run.h5")
    told, real = (json.loads(hoadi("price", PAPER, "--json", *flags).stdout) for flags in (("--dry-run", *files), ()))
    assert list(told)[:4] == ["levels", "ranks", "memory_bytes", "seconds"] and not any(tmp_path.iterdir())
    assert (told["levels"][-1], told["ranks"]) == (real["grid"], 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"grid": (3000, 1500), "steps": 5000, "jump_intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15},
        {"grid": (3000, 1500), "steps": 5000, "knock": "in", "lower_barrier": 80, "cash_dividends": [[0.2, 1.0]]},
        {"exercise": "american", "tol": 1e-9, "max_nodes": 10**8, "sensitivities": True},
        {"exercise": "american", "tol": 1e-6, "max_nodes": 10**8, "region_spots": (90, 110), "surface_times": [0.25]},
        {"exercise": "american", "tol": 1e-9, "max_nodes": 10**8, "x_range": (-3, 3)},
    ],
    ids=["jumps", "knock-in", "sensitivities", "region", "range"],
)
def test_more_ranks_shorten_a_large_run(thrifty, monkeypatch, changes):
    monkeypatch.setattr(module, "_MOST_WORK", 0)
    # The clock is left out, so that a busy machine changes nothing.
    monkeypatch.setattr(module.timing, "trial", lambda *_: (Speed(1e-7, 1e-5, 1e-6, (100, 30)), 4e-7))
    monkeypatch.setattr(module.timing, "peak_bytes", lambda: 0)
    one, many = (dry_run(problem(**changes), ranks) for ranks in (1, 64))
    assert one.levels == many.levels and many.ranks == 64
    assert one.seconds / 200 < many.seconds < one.seconds / 4
    assert many.memory_bytes < one.memory_bytes


def test_it_says_when_max_nodes_will_stop_the_run(thrifty, hoadi):
    done = hoadi("price", PAPER, "--exercise", "american", "--tol", 1e-11, "--max-nodes", 40_000, "--dry-run")
    assert done.returncode == 0 and "not be reached" in done.stderr and "forecast for 1 rank" in done.stdout


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--ranks 4", "is for --dry-run"),
        ("--dry-run --ranks 0", "ranks must"),
        ("--dry-run --ranks 64 --grid 20x10", "too many ranks"),
        ("--dry-run --ranks 64 --layout 2x2", "is for 4 ranks"),
    ],
)
def test_it_refuses_what_the_run_would(hoadi, flags, cause):
    done = hoadi("price", PAPER, *flags.split())
    assert (done.returncode, done.stdout) == (2, "") and cause in done.stderr


def test_a_knocked_out_option_needs_no_grid():
    assert dry_run(problem(lower_barrier=120), 8).levels == []


@pytest.mark.parallel
@pytest.mark.slow
def test_under_a_launcher_it_forecasts_for_those_ranks():
    done = run(*HOADI, "price", PAPER, "--dry-run", "--json", "--layout", "2x1", ranks=2, timeout=60)
    assert (done.returncode, json.loads(done.stdout)["ranks"]) == (0, 2)


def test_the_forecast_of_a_step_holds_the_calls_which_more_ranks_do_not_divide():
    grid = {"nx": 1023, "nv": 511}
    old = {"base_grid": [1023, 511], "grid": grid, "layout": [1, 1], "seconds": {"step": 2e-3}, "spike_nodes": [5, 5]}
    new = old | {"call_seconds": {"step": 1e-5, "message": 1e-6}}
    before, after = (
        {row["ranks"]: row for row in forecast(each, 0, 1e30) if row["mode"] == "strong"} for each in (old, new)
    )
    assert before[1]["seconds"]["step"] == pytest.approx(2e-3) == after[1]["seconds"]["step"]
    assert (
        before[1024]["efficiency"] > 0.7
        and after[1024]["seconds"]["step"] > 1e-5 + 1e-6 * after[1024]["messages_per_step"]
    )


def test_it_says_when_most_ranks_would_be_idle():
    (note,) = dry_run(problem(tol=1e-7), 128).notes
    assert re.fullmatch(r"the finest grid has work for only \d of the ranks. Ask for fewer.", note)
