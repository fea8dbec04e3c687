"""What surface files and checkpoints share. Plain h5py: rank 0 moves one rank's block at a time."""

import errno
import json
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.parallel.blocks import private
from hoadi_petsc.parallel.collective import first_ranks_outcome, on_first_rank
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.problem.vocabulary import FORMULA_TERMS, PAYOFFS, SURFACE_TERMS
from hoadi_petsc.surface.share import Share
from hoadi_petsc.text.output import PathLike, check_path, whole_file

if TYPE_CHECKING:
    import h5py

FORMAT_VERSION = 3
_KIND = "hoadi-petsc "
_CHUNK = (32, 1024)


def write_file(
    path: PathLike,
    kind: str,
    attributes: Mapping[str, Any],
    shapes: Mapping[str, tuple[int, int]],
    fields: Mapping[str, Share],
    finish: Callable[["h5py.File"], None],
    comm: Any,
) -> None:
    """Write attributes and fields, then let `finish` add the rest. Collective."""
    blocks = _blocks_on_first_rank(fields, comm)
    version = _version_for(json.loads(attributes["problem"]))

    def write() -> None:
        import h5py  # slow to import, and most runs want only a price

        # The 1.8 layout is the oldest that guards its own structure with checksums.
        with whole_file(path) as draft, h5py.File(draft, "w", libver="v108") as file:
            file.attrs.update({"kind": _KIND + kind, "format_version": version, **attributes})
            file.attrs["problem_crc32"] = zlib.crc32(attributes["problem"].encode())
            sets = {
                name: file.create_dataset(name, shape, "f8", chunks=tuple(map(min, shape, _CHUNK)), fletcher32=True)
                for name, shape in shapes.items()
            }
            for name, rows, columns, values in blocks:
                if values.size and not draft.failure:
                    sets[name][rows, columns] = values
            finish(file)

    def take_part() -> None:
        try:
            if comm.rank == 0:
                write()
        finally:
            for _ in blocks:  # the other ranks send here, and rank 0 hears them out even if it failed
                pass

    if comm is None or comm.size == 1:
        write()
    else:
        first_ranks_outcome(comm, take_part)


def _version_for(terms: Mapping[str, Any]) -> int:
    """A file with nothing that is new in version 3 stays open to the releases before it."""
    has_formula = terms["payoff"] not in PAYOFFS or isinstance(terms.get("leverage"), str)
    return FORMAT_VERSION if has_formula or terms.keys() & {*SURFACE_TERMS, *FORMULA_TERMS} else 2


def add_array(file: "h5py.File", name: str, values: Any) -> "h5py.Dataset":
    """With a checksum, unless it is empty, which HDF5 cannot chunk."""
    return file.create_dataset(name, data=values, fletcher32=np.size(values) > 0)


def _blocks_on_first_rank(fields: Mapping[str, Share], comm: Any) -> Iterator[tuple[str, slice, slice, Any]]:
    if comm is None or comm.size == 1:
        yield from ((name, share.rows, share.columns, share.values) for name, share in fields.items())
        return
    post = private(comm)
    for name, share in fields.items():
        places = post.gather((share.rows, share.columns, share.values.shape))
        if post.rank > 0:
            post.Ssend(share.values, 0)
            continue
        yield name, share.rows, share.columns, share.values
        for rank, (rows, columns, shape) in enumerate(places[1:], start=1):
            block = np.empty(shape)
            post.Recv(block, rank)
            yield name, rows, columns, block


def read_field(path: PathLike, kind: str, name: str, share: Share) -> None:
    """Fill each rank's share from a dataset. Collective."""
    comm = share.comm

    def read(rows: slice, columns: slice) -> np.ndarray:
        with opened(path, kind) as file:
            return np.ascontiguousarray(file[name][rows, columns], dtype=float)

    post = private(comm)
    places = post.gather((share.rows, share.columns))
    failure: list[InputError] = []
    if post.rank > 0:
        post.Recv(share.values, 0)
    for rank, place in enumerate(places or ()):
        try:
            block = read(*place)
        except InputError as unreadable:
            failure.append(unreadable)
            block = np.zeros([part.stop - part.start for part in place])
        if rank == 0:
            share.values[:] = block
        else:
            post.Send(block, rank)

    def report() -> None:
        if failure:
            raise failure[0]

    on_first_rank(comm, report)


@contextmanager
def opened(path: PathLike, kind: str) -> Iterator["h5py.File"]:
    """One of our files, for reading. Whatever is wrong with it becomes an InputError."""
    import h5py

    check_path(path)
    try:
        # Given a name, HDF5 would lock the file, which many cluster file systems cannot do; told not to, it
        # refuses a file that the program has open elsewhere. Given a Python file, it does neither.
        with open(path, "rb") as raw:
            start = raw.read(8)
            if start != b"\x89HDF\r\n\x1a\n":
                what = "is empty or truncated" if len(start) < 8 else "is not an HDF5 file"
                raise InputError(f"'{path}' {what}, so it is not a hoadi {kind}.")
            with _blaming_damage(path), h5py.File(raw, "r") as file:
                _check_header(file, path, kind)
                yield file
    except OSError as failure:
        raise InputError(f"cannot read '{path}': {failure.strerror}.") from None


@contextmanager
def _blaming_damage(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, OverflowError, RuntimeError) as failure:
        # EINVAL is a seek to an address that no file has. Any other code is the system's fault, not the file's.
        if isinstance(failure, OSError) and failure.errno not in (None, errno.EINVAL):
            raise
        raise InputError(
            f"'{path}' is truncated or damaged ({failure}). Restore it from a copy, or run the solve again."
        ) from None


def _check_header(file: "h5py.File", path: PathLike, kind: str) -> None:
    found = str(file.attrs.get("kind", ""))
    if not found.startswith(_KIND):
        raise InputError(f"'{path}' is a foreign HDF5 file, not a hoadi {kind}.")
    version = int(file.attrs["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"'{path}' has the newer format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade hoadi-petsc."
        )
    if found != _KIND + kind:
        remedy = "hoadi resume" if kind == "surface" else "hoadi plot or hoadi_petsc.load"
        raise InputError(f"'{path}' is a {found.removeprefix(_KIND)}, not a {kind}. Open it with {remedy}.")


def stored_problem(file: "h5py.File") -> Problem:
    # HDF5 keeps long texts in a heap that no checksum of its own covers.
    text = file.attrs["problem"]
    if zlib.crc32(text.encode()) != file.attrs["problem_crc32"]:
        raise ValueError("its problem does not match its checksum")
    return Problem.from_dict(json.loads(text))
