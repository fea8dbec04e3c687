"""The manual's examples. `console` and `python` blocks run; `sh` blocks install things or take minutes."""

import os
import re
import runpy
import shlex
from decimal import Decimal

import pytest
from support import HOADI, ROOT, run

from hoadi_petsc.cli.flags import parse_arguments

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


def examples(page):
    """A block that only starts a script of `examples` counts as that script."""
    found = re.findall(r"^```(console|python|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    scripts = [re.fullmatch(r"\S*python (examples/\S+)( +#.*)?\n", block) for _, block in found]
    found = [("python", (ROOT / script[1]).read_text()) if script else each for script, each in zip(scripts, found)]
    return [(language, block) for language, block in found if language != "sh"]


def check_output(found, shown):
    """The same words, and the same numbers to a unit of the last digit shown. Seconds may differ.

    A first line of three dots stands for all that comes before.
    """
    if shown.startswith("...\n"):
        shown = shown.removeprefix("...\n")
        found = "\n".join(found.splitlines()[-len(shown.splitlines()) :])
    found, shown = (re.sub(r"[\d.]+ s$", "", text.strip()) for text in (found, shown))
    assert NUMBER.sub("#", found).split() == NUMBER.sub("#", shown).split(), found
    for ours, theirs in zip(*(map(Decimal, NUMBER.findall(text)) for text in (found, shown))):
        exponent = theirs.as_tuple().exponent
        assert abs(ours - theirs) <= (Decimal(10) ** exponent if exponent else 0), found


def run_job(command, folder):
    """Stand-ins for Slurm's commands end the job at once, as its time limit would. `check-slurm` has the real ones."""
    stand_ins = {"srun": f'shift; exec {shlex.join(HOADI)} "$@" --wall-limit 0', "scontrol": 'echo "$@"'}
    for name, body in stand_ins.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    done = run("bash", *command, cwd=folder, env={"PATH": f"{folder}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"})
    assert (done.returncode, done.stdout) == (75, "requeue 7\n") and (folder / "run-7.h5").exists(), done.stderr


def run_console(block, folder, hoadi):
    for example in block.split("$ ")[1:]:
        line, _, shown = example.partition("\n")
        if line.startswith("sbatch "):
            run_job(shlex.split(line)[1:], folder)
            continue
        launch, arguments = re.fullmatch(r"(.*?)\S*hoadi (.*)", line).groups()
        ranks = re.search(r"-n (\d+)", launch)
        words = shlex.split(arguments, comments=True)
        is_apart = ranks or "--petsc" in words  # PETSc reads its options once in a process
        done = run(*HOADI, *words, ranks=ranks and ranks[1], cwd=folder) if is_apart else hoadi(*words)
        assert done.returncode == int(line.partition("# exit code ")[2] or 0), done.stderr
        if shown:
            check_output(done.stdout, shown)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, hoadi, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for language, block in examples(page):
        if language == "console":
            run_console(block, tmp_path, hoadi)
        else:
            (script := tmp_path / "example.py").write_text(block)
            runpy.run_path(str(script), run_name="__main__")
            capsys.readouterr()


def test_the_example_job_gives_the_users_output_flags_on_every_start(tmp_path):
    (tmp_path / "srun").write_text('#!/bin/sh\nshift; printf "%s\\n" "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    words = ("case.toml", "--tol", "1e-7", "--out", "my surface.h5", "--plot=put.png", "--json")
    for command in ("price", "resume"):
        done = run("bash", ROOT / "examples" / "slurm.sh", *words, cwd=tmp_path, env=environment)
        found = parse_arguments(done.stdout.splitlines())
        assert (found.command, found.out, found.plot, found.json) == (command, "my surface.h5", "put.png", True)
        assert found.force == (command == "resume")
        (tmp_path / "run-7.h5").touch()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]
