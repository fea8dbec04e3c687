"""Signals, launchers that give up, and ranks that die."""

import shlex
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest
from support import HOADI, PAPER, ROOT, is_open_mpi, price, started, wait_until

import hoadi_petsc as hp
from hoadi_petsc.solver.checkpoint import read_checkpoint
from hoadi_petsc.studies.paper_case import PAPER_CASE

ENDLESS = ("price", PAPER, "--grid", "200x100", "--steps", 1_000_000)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@contextmanager
def ranks_of(job):
    ranks = [each for each in psutil.Process(job.pid).children(recursive=True) if "python" in each.name()]
    try:
        yield ranks
    finally:
        for rank in ranks:
            with suppress(psutil.NoSuchProcess):
                rank.kill()


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags, code", [("--checkpoint run.h5 --wall-limit 0", 75), ("--tol 1e-10 --max-nodes 3000", 3)]
)
def test_a_rank_that_is_leaving_keeps_its_exit_code_when_the_launcher_ends_the_job(flags, code, tmp_path):
    script = ROOT / "tests" / "helpers" / "ranks" / "slow_to_leave.py"
    with started(sys.executable, script, "price", PAPER, *flags.split(), cwd=tmp_path, stdin=subprocess.PIPE) as job:
        assert "leaving\n" in iter(job.stdout.readline, "")
        job.terminate()
        job.stdin.close()
        assert job.wait(60) == code


def test_no_number_of_signals_costs_the_checkpoint_or_the_exit_code(path):
    with started(*HOADI, *ENDLESS, "--checkpoint", path) as job:
        wait_until(path.exists)

        def has_left():
            job.send_signal(signal.SIGINT)
            job.send_signal(signal.SIGTERM)
            return job.poll() is not None

        wait_until(has_left)
        assert job.returncode == 75 and "Go on with" in job.stderr.read()
    assert read_checkpoint(path).running.step > 0


@pytest.mark.parallel
@pytest.mark.slow
def test_ranks_save_when_their_launcher_is_gone(path):
    """A second Ctrl-C ends mpirun at once, like this, and its ranks get no signal."""
    if not is_open_mpi():
        pytest.skip("MPICH's proxy kills its ranks as soon as the launcher is gone")
    with started(*HOADI, *ENDLESS, "--checkpoint", path, ranks=2) as job:
        wait_until(path.exists)
        with ranks_of(job) as ranks:
            job.kill()
            wait_until(lambda: not any(map(is_running, ranks)))
    assert read_checkpoint(path).running.step > 0


def test_the_signal_that_launchers_send_first_saves_and_does_not_stop(path):
    with started(*HOADI, *ENDLESS, "--checkpoint", path) as job:
        wait_until(path.exists)
        steps = 0
        for _ in range(2):
            job.send_signal(signal.SIGCONT)
            wait_until(lambda done=steps: (now := read_checkpoint(path).running) and now.step > done, 30)
            steps = read_checkpoint(path).running.step


@pytest.mark.parallel
@pytest.mark.slow
def test_a_killed_rank_ends_the_job_and_the_checkpoint_resumes_to_the_same_price(path):
    flags = ("--grid", "200x100", "--steps", 4000, "--checkpoint", path, "--checkpoint-every", 0)
    with started(*HOADI, "price", PAPER, *flags, ranks=2) as job:
        wait_until(lambda: path.exists() and read_checkpoint(path).running)
        with ranks_of(job) as ranks:
            ranks[-1].kill()
            code = job.wait(60)  # MPICH's launcher mixes those of all ranks
            assert code == 128 + signal.SIGKILL if is_open_mpi() else code not in (0, 75)
            wait_until(lambda: not any(map(is_running, ranks)), 30)
    assert hp.resume(path).price == pytest.approx(price(grid=(200, 100), steps=4000).price, abs=1e-10)


@pytest.mark.parallel
@pytest.mark.slow
def test_an_interrupted_book_ends_with_75_on_every_rank_and_without_an_abort(tmp_path):
    (tmp_path / "book.csv").write_text("steps\n10\n10000000\n10000000\n")
    flags = [f"--{name}={value}" for name, value in PAPER_CASE.items()]
    command = shlex.join([*HOADI, "batch", "book.csv", *flags, "--grid=200x100", "--out=out.csv"])
    out = tmp_path / "out.csv"
    with started("sh", "-c", f"trap : USR1; {command}; echo $?", ranks=2, cwd=tmp_path) as job:
        wait_until(lambda: out.exists() and ",ok" in out.read_text())
        job.send_signal(signal.SIGUSR1)
        codes, complaints = job.communicate(timeout=60)
    assert codes.split() == ["75", "75"] and "--resume" in complaints
