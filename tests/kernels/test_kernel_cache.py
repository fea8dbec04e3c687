"""The cache of compiled kernels, tried on a tiny kernel of its own."""

import importlib
import sys
from pathlib import Path

import numba
import pytest
from support import file_size_limit, run

from hoadi_petsc.kernels import compile as cache

KERNEL = """
from hoadi_petsc.kernels.compile import kernel
from tiny_piece import piece

@kernel
def answer(x: float) -> float:
    return piece(x) + {}
"""
PIECE = """
from hoadi_petsc.kernels.compile import inline

@inline
def piece(x):
    return {} * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """The kernel `factor * x + term`, as a new process would get it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def load(factor=1, term=0):
        for name, text in {"tiny_piece": PIECE.format(factor), "tiny_kernel": KERNEL.format(term)}.items():
            path = tmp_path / f"{name}.py"
            if not path.exists() or path.read_text() != text:
                path.write_text(text)
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        cache.cache_folder.cache_clear()
        return importlib.import_module("tiny_kernel").answer

    return load


def test_a_change_that_could_not_be_saved_does_not_bring_back_the_old_kernel(load, tmp_path):
    assert load(term=1)(1.0) == 2
    index, code = (next(tmp_path.rglob(pattern)).stat().st_size for pattern in ("*.nbi", "*.nbc"))
    with file_size_limit((index + code) // 2):
        assert load(term=2)(1.0) == 3
    assert load(term=2)(1.0) == 3


def test_a_change_to_a_piece_in_another_file_is_noticed_and_the_old_code_removed(load, tmp_path):
    assert (load(factor=2)(1.0), load(factor=3)(1.0)) == (2, 3)
    assert load(factor=3).stats.cache_hits
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


@pytest.mark.parametrize("pattern, kept", [("*.nbi", 0), ("*.nbc", 1000)])
def test_a_damaged_file_is_replaced(load, tmp_path, pattern, kept):
    load()
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(path.read_bytes()[:kept])
    assert load()(5.0) == 5
    load()
    assert load().stats.cache_hits


def test_another_cpu_and_bounds_checks_get_folders_of_their_own(load, tmp_path, monkeypatch):
    folders = [load().stats.cache_path]
    program = "import tiny_kernel; print(tiny_kernel.answer.stats.cache_path)"
    done = run(sys.executable, "-c", program, cwd=tmp_path, env={"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": ""})
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", not numba.config.BOUNDSCHECK)
    folders += [done.stdout.strip(), load().stats.cache_path]
    assert [len(list(Path(folder).glob("*.nbc"))) for folder in set(folders)] == [1, 1, 1]


def test_the_cache_goes_where_it_can_and_the_programs_setting_stays(load, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").write_text("not a folder")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "__pycache__"))
    nowhere = load()
    assert (nowhere(1.0), nowhere.stats.cache_path) == (1, None)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert load().stats.cache_path.startswith(str(tmp_path / "home"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", chosen := str(tmp_path / "chosen"))
    assert load().stats.cache_path.startswith(chosen)
    assert chosen == numba.config.CACHE_DIR
