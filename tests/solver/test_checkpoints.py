import json
import shlex
import signal

import psutil
import pytest
from support import DATA, HOADI, PAPER, file_size_limit, messages, parts, price, problem, run, started, wait_until

import hoadi_petsc as hp
from hoadi_petsc.solver import checkpoint
from hoadi_petsc.solver.checkpoint import read_checkpoint
from hoadi_petsc.solver.single import solve

SAME = 1e-10 * 100
LONG = ("price", PAPER, "--grid", "300x150", "--steps", 3000)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture(scope="module")
def long_price():
    return price(grid=(300, 150), steps=3000).price


def resumed_price(path, ranks):
    done = run(*HOADI, "resume", path, "--json", ranks=ranks)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["price"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"tol": 1e-5},
        {"exercise": "american", "tol": 0.02},
        {"exercise": "bermudan", "exercise_times": [0.1, 0.3], "kappa": [[0.2, 1], [1, 3]], "grid": (40, 20)},
        {"knock": "in", "lower_barrier": 80, "rebate": 1, "tol": 0.02},
        {"mesh": "uniform", "tol": 0.02, "solver": "mumps", "max_nodes": 625},
    ],
    ids=str,
)
def test_a_run_stopped_again_and_again_ends_where_an_unbroken_one_does(changes, path, monkeypatch):
    monkeypatch.setattr(solve, "steps_between_looks", lambda *_: 13)
    case, stops = problem(**changes), 0
    attempt = lambda: hp.price(*parts(case), **vars(case.settings), checkpoint=path, wall_limit=0)  # noqa: E731
    while True:
        try:
            result = attempt()
            break
        except hp.Stopped:
            attempt, stops = lambda: hp.resume(path, wall_limit=0), stops + 1
    unbroken = price(**changes)
    assert stops > 3
    assert result.grid == unbroken.grid
    found, expected = ((r.price, r.error or 0, r.at(95)) for r in (result, unbroken))
    assert found == pytest.approx(expected, abs=1e-12)


@pytest.mark.parallel
@pytest.mark.slow
def test_a_refinement_resumes_on_other_ranks(path):
    flags = ("--exercise", "american", "--tol", 4e-4, "--checkpoint", path, "--wall-limit", 0)
    done = run(*HOADI, "price", PAPER, *flags, "--layout", "2x1", ranks=2)
    assert (done.returncode, done.stdout) == (75, "")
    assert messages(done.stderr) == [f"hoadi: stopped at the wall limit. Go on with: hoadi resume {path}"]
    for _ in range(3):
        with pytest.raises(hp.Stopped):
            hp.resume(path, wall_limit=0)
    assert len(read_checkpoint(path).kept) == 3
    assert resumed_price(path, ranks=3) == pytest.approx(price(exercise="american", tol=4e-4).price, abs=SAME)


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("number, ranks", [(signal.SIGTERM, None), (signal.SIGUSR1, 2)])
def test_a_schedulers_signal_leaves_a_checkpoint(number, ranks, path, long_price):
    with started(*HOADI, *LONG, "--checkpoint", path, ranks=ranks) as job:
        wait_until(path.exists)
        job.send_signal(number)
        assert job.wait(60) == 75
    assert read_checkpoint(path).running.step > 0
    assert hp.resume(path).price == pytest.approx(long_price, abs=SAME)


@pytest.mark.parallel
@pytest.mark.slow
def test_a_run_killed_while_it_writes_resumes_on_other_ranks(path, long_price):
    draft = path.with_name(f".{path.name}.partial")
    with started(*HOADI, *LONG, "--checkpoint", path, "--checkpoint-every", 0) as job:
        wait_until(lambda: path.exists() and path.stat().st_size > 100_000)

        def frozen_in_a_write():
            if not draft.exists():
                return False
            job.send_signal(signal.SIGSTOP)
            wait_until(lambda: psutil.Process(job.pid).status() == psutil.STATUS_STOPPED)
            return draft.exists() or job.send_signal(signal.SIGCONT)

        wait_until(frozen_in_a_write)
        job.kill()
    assert draft.exists()
    assert resumed_price(path, ranks=2) == pytest.approx(long_price, abs=SAME)


def test_a_full_disk_leaves_the_last_good_checkpoint_and_the_price(hoadi, path):
    with file_size_limit(50_000):
        done = hoadi("price", PAPER, "--grid", "200x100", "--checkpoint", path, "--checkpoint-every", 0, "--json")
    assert done.returncode == 0 and "a checkpoint was skipped" in done.stderr
    assert hp.resume(path).price == json.loads(done.stdout)["price"]


def test_another_runs_checkpoint_is_not_overwritten(hoadi, path):
    path.write_text("mine")
    done = hoadi("price", PAPER, "--checkpoint", path)
    assert (done.returncode, path.read_text()) == (2, "mine")
    assert "same file" in hoadi("price", PAPER, "--checkpoint", path, "--out", path, "--force").stderr


def test_a_checkpoint_of_a_later_revision_starts_afresh_too(path, monkeypatch):
    with pytest.raises(hp.Stopped):
        hp.price(*parts(problem()), checkpoint=path, wall_limit=0)
    monkeypatch.setattr(checkpoint, "REVISION", checkpoint.REVISION + 1)
    result = hp.resume(path)
    assert "afresh" in result.notes[0] and result.price == price().price


@pytest.mark.parallel
@pytest.mark.slow
def test_a_damaged_checkpoint_is_refused_on_all_ranks(path):
    path.write_bytes((DATA / "checkpoint-v1.h5").read_bytes()[:9000])
    done = run(*HOADI, "resume", path, ranks=2)
    (message,) = messages(done.stderr)
    assert done.returncode == 2 and "truncated" in message


def test_a_stop_suggests_the_command_that_finishes_the_job(hoadi, path):
    out = path.with_name("a surface.h5")
    stopped = hoadi("price", PAPER, "--checkpoint", path, "--wall-limit", 0, "--out", out)
    assert hoadi(*shlex.split(stopped.stderr.partition("Go on with: hoadi")[2])).returncode == 0
    assert hp.load(out).at() == pytest.approx(7.6031, abs=1e-3)


def test_a_refused_run_leaves_no_checkpoint(hoadi, path):
    flags = ("--exercise", "bermudan", "--exercise-times", "0.1,0.2,0.3", "--grid", "20x10", "--steps", 2)
    assert hoadi("price", PAPER, *flags, "--checkpoint", path).returncode == 2
    assert not path.exists()
