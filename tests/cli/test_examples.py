"""`hoadi examples`. scripts/check-installs tries it from a wheel."""

import pytest
from support import PAPER, ROOT

from hoadi_petsc.cli.main import main


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


def test_it_lists_every_file_of_the_checkout(capsys):
    assert main(["examples"]) == 0
    assert capsys.readouterr().out.split() == sorted(contents(ROOT / "examples"))


@pytest.mark.parametrize("name", ["paper.toml", "paper", "examples/paper.toml"])
def test_it_prints_one(name, capsys):
    assert main(["examples", name]) == 0
    assert capsys.readouterr().out == PAPER.read_text()


def test_it_writes_all_or_one(tmp_path):
    assert main(["examples", "--out", str(tmp_path / "new" / "all")]) == 0
    assert contents(tmp_path / "new" / "all") == contents(ROOT / "examples")
    assert main(["examples", "paper", "--out", str(tmp_path / "one")]) == 0
    assert contents(tmp_path / "one") == {"paper.toml": PAPER.read_bytes()}


def test_it_writes_nothing_if_a_file_exists_unless_forced(tmp_path, capsys):
    (tmp_path / "paper.toml").write_text("mine")
    assert main(["examples", "--out", str(tmp_path)]) == 2
    assert "--force" in capsys.readouterr().err
    assert contents(tmp_path) == {"paper.toml": b"mine"}
    assert main(["examples", "--out", str(tmp_path), "--force"]) == 0
    assert contents(tmp_path) == contents(ROOT / "examples")


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["papr.toml"], "Did you mean 'paper.toml'"),
        (["../README.md"], "Choose from: american.toml"),
        (["--out", str(PAPER)], "cannot make the folder"),
        (["--out", ""], "--out is empty"),
    ],
)
def test_a_mistake_is_named(arguments, words, capsys):
    assert main(["examples", *arguments]) == 2
    assert words in capsys.readouterr().err
