"""Writing a file whole or not at all."""

import io
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hoadi_petsc.errors import InputError, WriteError
from hoadi_petsc.text.checks import shown

PathLike = str | os.PathLike[str]


def check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a file's name must be a string or a path, but is {shown(path)}.")


def check_writable(path: PathLike, force: bool, advice: str = "") -> None:
    """Refuse a path now that would fail, or destroy something, after the solve. `advice` is for one that exists."""
    check_path(path)
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write '{path}': it is a folder or a device. Give the name of a file.")
        if target.exists() and not force:
            remedy = "Choose another name, or overwrite it with --force (in Python, force=True)."
            raise InputError(f"'{path}' exists. {remedy} {advice}".strip())
        if not target.parent.is_dir():
            raise InputError(f"cannot write '{path}': there is no folder '{Path(path).parent}'. Create it first.")
        _draft_of(target).exists()  # raises if the name is too long
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as failure:
        raise InputError(f"cannot write '{path}': {failure.strerror}. Choose another place.") from None


def _draft_of(target: Path) -> Path:
    # A fixed name, so that what a killed run left behind is reused and does not pile up.
    return target.with_name(f".{target.name}.partial")


class Draft(io.FileIO):
    """A file that notes a failed write instead of raising: HDF5 does not recover from one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        pending = memoryview(data).cast("B")
        size = len(pending)
        try:
            while pending and self.failure is None:
                pending = pending[super().write(pending) :]
        except OSError as failure:
            self.failure = failure
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as failure:
            self.failure = self.failure or failure
            return 0


@contextmanager
def whole_file(path: PathLike) -> Iterator[Draft]:
    """A draft that replaces `path` once it is complete and on the disk."""
    target = Path(os.path.realpath(path))
    partial = _draft_of(target)
    try:
        partial.unlink(missing_ok=True)
        with Draft(partial, "x+") as draft:
            try:
                yield draft
            finally:
                if draft.failure:
                    raise draft.failure
            os.fsync(draft.fileno())
        os.replace(partial, target)
    except OSError as failure:
        raise WriteError(f"cannot write '{path}': {failure.strerror or failure}.") from None
    finally:
        with suppress(OSError):
            partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with whole_file(path) as draft:
        draft.write(text.encode())
