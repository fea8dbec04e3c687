"""Real ranks and real PETSc."""

import json
import re
import sys

import numpy as np
import pytest
from support import HOADI, PAPER, ROOT, messages, price, run, run_script

from hoadi_petsc.parallel import layout

# Each is a file of tests/helpers/ranks, which says what it checks. They share a launch, since starting the ranks takes
# as long as most of them. Those that change the package's constants come last. `test_kernels_stay_in_bounds` runs
# same_field on three ranks.
SCRIPTS = {
    4: "dense_solve same_forward same_formulas same_field head_start side_by_side",
    3: "bad_input library same_refinement same_region",
    6: "far_along_x same_field",
    2: "memory_growth far_along_x same_events whole_book same_field",
    1: "memory_growth dense_solve same_field",
}


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("ranks", SCRIPTS)
def test_ranks_layouts_and_solvers_change_nothing(ranks, tmp_path):
    run_script("in_turn.py", tmp_path, *SCRIPTS[ranks].split(), ranks=ranks)


@pytest.mark.parallel
@pytest.mark.slow
def test_kernels_stay_in_bounds():
    environment = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "1"}  # the quickest level that Numba can cache
    # One process compiles for all, into the cache that these settings have to themselves, and tries the check.
    overrun = (
        "import numpy as np, hoadi_petsc.solver.pricing; from hoadi_petsc.kernels.pointwise import add_to_rows; "
        "add_to_rows(np.zeros(9)[:1], np.zeros((1, 2)))"
    )
    assert "IndexError" in run(sys.executable, "-c", overrun, env=environment).stderr
    run_script("same_field.py", ranks=3, env=environment)


@pytest.mark.parallel
@pytest.mark.slow
def test_ranks_that_compile_at_once_leave_a_good_cache(tmp_path):
    environment = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert int(run_script("cold_cache.py", ranks=3, env=environment)) < 3
    assert int(run_script("cold_cache.py", ranks=1, env=environment)) == 1


@pytest.mark.parallel
@pytest.mark.slow
def test_the_command_prints_the_same_price_once():
    done = run(*HOADI, "price", PAPER, "--json", ranks=4)
    report = json.loads(done.stdout)
    assert (done.returncode, report["ranks"]) == (0, 4)
    assert report["price"] == pytest.approx(price().price, abs=1e-8)


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("flags, cause", [("--rho 1.5", "rho must lie between"), ("--grid 10x10", "too many ranks")])
def test_the_launcher_passes_on_the_message_and_the_code(flags, cause):
    """One fault is found before MPI starts, and one after."""
    done = run(*HOADI, "price", PAPER, *flags.split(), ranks=3, timeout=60)
    (message,) = messages(done.stderr)
    assert cause in message
    assert (done.returncode, done.stdout) == (2, "")
    assert "Traceback" not in done.stderr


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("command", ["plot missing.h5", "scale --gather missing.jsonl"])
def test_commands_that_need_no_mpi_refuse_bad_input_under_it_too(command):
    done = run(*HOADI, *command.split(), ranks=2, timeout=60)
    (message,) = messages(done.stderr)
    assert done.returncode == 2 and "missing" in message


@pytest.mark.parallel
@pytest.mark.slow
def test_a_failure_on_one_rank_ends_them_all():
    script = ROOT / "tests" / "helpers" / "ranks" / "one_rank_fails.py"
    done = run(sys.executable, script, "price", PAPER, "--grid", "60x30", ranks=3, timeout=60)
    assert (done.returncode, done.stdout) == (1, "")
    assert "rank 2 failed" in done.stderr


def collective_messages(steps, folder):
    """[sender, receiver] on 2x2 ranks, as Open MPI counts them.

    Its counts by communicator will not do: they are kept by address, so a freed one's may be overwritten.
    """
    settings = {"enable": "2", "enable_output": "3", "filename": str(folder / str(steps))}
    environment = {f"OMPI_MCA_pml_monitoring_{name}": value for name, value in settings.items()}
    flags = ("--grid", "40x40", "--layout", "2x2", "--steps", steps)
    done = run(*HOADI, "price", PAPER, *flags, ranks=4, env=environment)
    assert done.returncode == 0, done.stderr
    counts = np.zeros((4, 4), dtype=int)
    for profile in folder.glob(f"{steps}.*.prof"):
        for sender, receiver, count in re.findall(r"^C\t(\d)\t(\d)\t\d+ bytes\t(\d+) msgs", profile.read_text(), re.M):
            counts[int(sender), int(receiver)] = int(count)
    assert counts.any()
    return counts


@pytest.mark.slow
def test_no_step_holds_a_collective(tmp_path):
    per_step = (collective_messages(120, tmp_path) - collective_messages(20, tmp_path)) / 100
    assert not per_step.any()


def test_the_default_layout_fits_whenever_one_does():
    assert layout.fastest_layout((2049, 1025), 2) == (1, 2)
    assert layout.fastest_layout((100, 11), 4) == (4, 1)
    assert layout.fastest_layout((17, 17), 5) is None
    assert min(layout.fastest_layout((8193, 4097), 1024)) >= 16
    assert layout.useful_layout((65, 33), 1024, None) == (1, 1)
