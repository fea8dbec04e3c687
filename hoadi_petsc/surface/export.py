"""Samples of a surface in files for other programs: CSV, NumPy's and MATLAB's. See docs/file-formats.md."""

import io
import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from hoadi_petsc.discrete.mesh import Array
from hoadi_petsc.errors import InputError
from hoadi_petsc.problem.problem import Problem
from hoadi_petsc.text.output import whole_file, write_text
from hoadi_petsc.version import __version__

AXES = ("spot", "variance", "time")
_ENDINGS = (".csv", ".npz", ".mat")
_ROWS_AT_ONCE = 20_000


def files_of(path: str) -> list[str]:
    """Those that an export writes. Many readers of CSV know no comments, so its problem gets a file of its own."""
    ending = Path(path).suffix.lower()
    if ending not in _ENDINGS:
        raise InputError(f"cannot export to '{path}'. Give a name that ends in {', '.join(_ENDINGS)}.")
    return [path, f"{path}.json"] if ending == ".csv" else [path]


def write_export(path: str, columns: Mapping[str, Array], problem: Problem) -> None:
    """The `columns` broadcast together. Those of AXES vary in one direction each, and are stored as vectors."""
    _, *beside = files_of(path)
    arrays = {name: values.ravel() if name in AXES else values for name, values in columns.items()}
    record = {"problem": json.dumps(problem.to_dict()), "version": __version__}
    with whole_file(path) as draft:
        if beside:
            for text in csv_parts(columns):
                draft.write(text.encode())
        elif path.lower().endswith(".npz"):
            np.savez(draft, **arrays, **record)  # type: ignore[arg-type]
        else:
            from scipy.io import savemat  # slow to import

            packed = io.BytesIO()
            savemat(packed, arrays | record, oned_as="column")
            draft.write(packed.getbuffer())
    for other in beside:
        write_text(other, json.dumps(record | {"problem": problem.to_dict()}, indent=2) + "\n")


def csv_parts(columns: Mapping[str, Array]) -> Iterator[str]:
    """Each number has the fewest digits that read back as the same double."""
    yield ",".join(columns) + "\n"
    arrays = np.broadcast_arrays(*columns.values())
    for start in range(0, arrays[0].size, _ROWS_AT_ONCE):
        cells = (map(repr, values.flat[start : start + _ROWS_AT_ONCE].tolist()) for values in arrays)
        # R and MATLAB write these two so, and C, Julia and Python read them in any case.
        yield "\n".join(map(",".join, zip(*cells))).replace("nan", "NaN").replace("inf", "Inf") + "\n"
