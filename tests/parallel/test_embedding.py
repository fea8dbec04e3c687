"""Inside other people's programs."""

import errno
import io
import shutil
import sys

import h5py
import pytest
from support import DATA, ROOT, run, run_script

import hoadi_petsc as hp
from hoadi_petsc.surface import hdf5


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("habit", ["ends-mpi", "starts-petsc-alone"])
def test_any_ranks_may_price_and_the_program_is_left_as_it_was(habit, tmp_path):
    run_script("host_program.py", habit, tmp_path, ranks=3, timeout=90)


@pytest.mark.parallel
@pytest.mark.slow
def test_groups_of_ranks_divide_their_hosts_memory_and_stop_together():
    run_script("groups.py", ranks=4, timeout=90)


@pytest.mark.slow
def test_a_closed_pipe_is_still_an_exception_after_a_price():
    program = """
import os, hoadi_petsc as hp
model = hp.Model.named("heston", v0=0.1, kappa=2, theta=0.1, xi=0.1, rho=0)
variables = dict(os.environ)
hp.price(model, hp.Option(payoff="put", strike=1, maturity=1), hp.Market(spot=1, rate=0), grid=(20, 10))
assert dict(os.environ) == variables
reader, writer = os.pipe()
os.close(reader)
os.write(writer, b"?")
"""
    done = run(sys.executable, "-c", program, env={"PETSC_OPTIONS": "-log_view"})
    assert done.returncode == 1 and done.stderr.splitlines()[-1].startswith("BrokenPipeError")
    assert "HoadiStencil" in done.stdout


@pytest.mark.parametrize("options", [{"mode": "r"}, {"mode": "r+"}, {"mode": "r", "locking": False}], ids=str)
def test_a_surface_loads_while_the_program_has_it_open_and_the_other_way_round(options, tmp_path):
    path = shutil.copy(DATA / "surface-v1.h5", tmp_path)
    expected = hp.load(path).at()
    with h5py.File(path, **options) as theirs:
        assert hp.load(path).at() == expected
        assert theirs["spot"][0] > 0
    with hdf5.opened(path, "surface") as ours, h5py.File(path, **options) as theirs:
        assert theirs["spot"][0] == ours["spot"][0]


def test_a_surface_loads_with_an_hdf5_that_has_no_setting_for_locks(monkeypatch):
    monkeypatch.setattr(h5py, "File", lambda name, mode, real=h5py.File: real(name, mode))
    assert hp.load(DATA / "surface-v1.h5").at() > 0


def test_a_failing_file_system_is_not_taken_for_a_damaged_file(monkeypatch):
    class Stale(io.FileIO):
        def readinto(self, buffer):
            raise OSError(errno.ESTALE, "Stale file handle")

    monkeypatch.setattr(hdf5, "open", Stale, raising=False)
    with pytest.raises(hp.InputError, match="cannot read .*: Stale file handle"):
        hp.load(DATA / "surface-v1.h5")


@pytest.mark.parallel
@pytest.mark.slow
def test_mpi4pys_runner_still_ends_the_job_when_one_rank_fails():
    program = "from support import price; r = price(); from mpi4py import MPI; assert MPI.COMM_WORLD.rank; r.at(90)"
    done = run(
        sys.executable,
        "-m",
        "mpi4py",
        "-c",
        program,
        ranks=2,
        timeout=60,
        env={"PYTHONPATH": str(ROOT / "tests" / "helpers")},
    )
    assert done.returncode == 1 and "AssertionError" in done.stderr
