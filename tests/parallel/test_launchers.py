"""What launchers tell a process. scripts/check-slurm tries the same under a real Slurm."""

import json
import os
import shlex
import shutil
import sys

import pytest
from support import DATA, HOADI, PAPER, RANK, messages, run, started

from hoadi_petsc.parallel import launcher
from hoadi_petsc.parallel.launcher import Launch

SMALL = ("price", PAPER, "--grid", "20x10", "--steps", 3, "--json")
STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "2"}
PMIX_STEP = STEP | {"PMIX_RANK": "2", "PMIX_NAMESPACE": "slurm.pmix.1.0"}


@pytest.fixture
def given(monkeypatch):
    def set_all(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    return set_all


@pytest.fixture
def shell():
    """The process id of a stand-in for an interactive shell, which is in another process group than its commands."""
    with started("sleep", 300, start_new_session=True) as process:
        yield process.pid


@pytest.mark.parametrize(
    "variables, expected",
    [
        (STEP, None),
        (STEP | {"SLURM_TASK_PID": os.getpid()}, Launch(2, 4, 1)),
        (PMIX_STEP | {"SLURM_STEP_TASKS_PER_NODE": "1(x2),2", "SLURM_NODEID": 2}, Launch(2, 4, 2)),
        (PMIX_STEP | {"SLURM_PTY_PORT": 1, "SLURM_TASK_PID": os.getpid()}, Launch(2, 4, 1)),
        (PMIX_STEP | {"HOADI_ALONE": 1}, None),
        (STEP | {"PMI_RANK": 5, "PMI_SIZE": 8, "MPI_LOCALNRANKS": 4}, Launch(5, 8, 4)),
        ({"PALS_RANKID": 3, "PALS_LOCAL_SIZE": 2}, Launch(3, None, 2)),
    ],
)
def test_the_launch_is_read_from_the_environment(given, variables, expected):
    given(variables)
    assert launcher.this_launch() == expected


def test_a_command_typed_into_a_slurm_shell_is_one_rank(shell):
    variables = {"SLURM_JOBID": "1", "SLURM_STEP_ID": "0", "SLURM_NODELIST": "localhost", "SLURM_PTY_PORT": "1"}
    done = run(*HOADI, *SMALL, env=PMIX_STEP | variables | {"SLURM_TASK_PID": str(shell)}, timeout=60)
    assert (done.returncode, json.loads(done.stdout)["ranks"]) == (0, 1)


def test_a_pals_launch_from_another_mpi_is_refused():
    done = run(*HOADI, *SMALL, env={"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "4"})
    assert (done.returncode, done.stdout) == (2, "") and "another MPI" in done.stderr


def test_scale_launches_nothing_under_a_launcher_that_tells_no_size(hoadi, given):
    given({"PALS_RANKID": 0, "PALS_LOCAL_SIZE": 1})
    done = hoadi("scale", "--mode", "strong", "--grid", "20x10", "--steps", 2, "--launcher", "false")
    assert (done.returncode, json.loads(done.stdout)["ranks"]) == (0, 1)


@pytest.mark.parametrize("own_launch", [{}, {"OMPI_COMM_WORLD_RANK": 0, "OMPI_COMM_WORLD_SIZE": 1, "PMIX_RANK": 0}])
def test_scale_hands_the_users_settings_to_the_launcher_but_not_its_own_rank(hoadi, given, tmp_path, own_launch):
    settings = {"HYDRA_IFACE": "lo", "PMIX_MCA_gds": "hash", "OMPI_MCA_btl": "self,tcp", "OPAL_PREFIX": "/usr"}
    given(settings | own_launch)
    hoadi("scale", "--ranks", 1, "--launcher", f"sh -c 'env -0 >{tmp_path}/seen'")
    seen = dict(entry.split("=", 1) for entry in (tmp_path / "seen").read_text().split("\0") if entry)
    assert settings.items() <= seen.items() and not own_launch.keys() & seen.keys()


@pytest.mark.parallel
@pytest.mark.slow
def test_every_task_of_a_farm_draws_its_picture(tmp_path):
    """Ranks 1 and 2 have the same work, as under srun without a farm."""
    for name in "01":
        shutil.copy(DATA / "surface-v1.h5", tmp_path / f"{name}.h5")
    task = f"exec {shlex.join(HOADI)} plot $(({RANK} > 0)).h5"
    done = run("sh", "-c", task, ranks=3, cwd=tmp_path)
    assert (done.returncode, messages(done.stderr)) == (0, [])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0.h5", "0.png", "1.h5", "1.png"]


@pytest.mark.slow
def test_a_task_of_a_farm_overwrites_no_other_picture(hoadi, given, tmp_path):
    given(PMIX_STEP)
    command = ("plot", DATA / "surface-v1.h5", "--out", tmp_path / "picture.svg")
    assert (hoadi(*command).returncode, hoadi(*command).returncode) == (0, 0)
    before, done = command[-1].read_text(), hoadi(*command, "--quantity", "delta")
    assert (done.returncode, command[-1].read_text()) == (2, before) and "exists" in done.stderr


def test_a_task_that_leaves_its_work_to_the_first_says_so():
    done = run(*HOADI, "scale", "--gather", "records.jsonl", env=PMIX_STEP)
    assert done.returncode == 0 and "HOADI_ALONE=1" in done.stderr


@pytest.mark.parallel
@pytest.mark.slow
def test_a_farm_whose_tasks_mpi_has_joined_is_refused_unless_they_are_told_to_work_apart():
    task = f"exec {shlex.join(map(str, (*HOADI, *SMALL)))} --strike 10{RANK}"
    joined = run("sh", "-c", task, ranks=2)
    (message,) = messages(joined.stderr)
    assert (joined.returncode, joined.stdout) == (2, "") and "HOADI_ALONE=1" in message
    apart = run("sh", "-c", task, ranks=2, env={"HOADI_ALONE": "1"})
    assert apart.returncode == 0 and all(f'"strike": {strike}' in apart.stdout for strike in (100, 101))


@pytest.mark.parallel
def test_a_bad_flag_on_one_rank_only_ends_the_job():
    program = "import sys; from hoadi_petsc.cli import main; main._PATIENCE_SECONDS = 0.1; sys.exit(main.start())"
    command = (sys.executable, "-c", program, *SMALL)
    done = run(*command, ":", "-n", 1, *command, "--strik3", 1, ranks=1, timeout=60)
    assert done.returncode == 2 and "rank 1: error" in done.stderr


def test_the_tasks_of_a_farm_share_their_host_and_a_shell_does_not(given, shell):
    given(PMIX_STEP | {"SLURM_STEP_TASKS_PER_NODE": 4, "HOADI_ALONE": 1})
    assert launcher.tasks_on_host() == 4
    given({"SLURM_PTY_PORT": 1, "SLURM_TASK_PID": shell})
    assert launcher.tasks_on_host() == 1
