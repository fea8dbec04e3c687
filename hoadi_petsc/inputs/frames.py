"""Rows in Python as a table: a DataFrame, a list of dicts, or a dict of columns that broadcast."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.values import cell_of
from hoadi_petsc.problem.vocabulary import TERMS
from hoadi_petsc.text.checks import shown
from hoadi_petsc.text.tables import MAX_CELLS, Record, Table


def table_of(rows: Any) -> Table:
    """Each record's `line` is its place among the rows, from 0."""
    columns = _columns(rows)
    cells = [[cell_of(header, value) for value in values] for header, values in columns]
    records = [Record(place, list(row)) for place, row in enumerate(zip(*cells))]
    if not records:
        raise InputError("rows is empty. Give at least one option, like [{'payoff': 'put', 'strike': 100}].")
    return Table("", [], Record(0, [header for header, _ in columns]), records, is_file=False)


def is_data_frame(rows: Any) -> bool:
    """Without importing pandas, which is optional."""
    return hasattr(rows, "columns") and hasattr(rows, "iloc")


def _columns(rows: Any) -> list[tuple[str, Iterable[Any]]]:
    if is_data_frame(rows):
        levels = [name for name in rows.index.names if name is not None and name not in rows.columns]
        named = [(_header(name), rows.index.get_level_values(name)) for name in levels]
        return named + [(_header(name), column) for name, column in rows.items()]
    if getattr(getattr(rows, "dtype", None), "names", None):
        rows = {name: rows[name] for name in rows.dtype.names}
    elif hasattr(rows, "to_dict"):
        rows = rows.to_dict()
    if isinstance(rows, Mapping):
        return _broadcast({_header(name): column for name, column in rows.items()})
    records: list[Any] = (
        [row._asdict() if hasattr(row, "_asdict") else row for row in rows] if isinstance(rows, Iterable) else [0]
    )
    if not all(isinstance(record, Mapping) for record in records):
        raise InputError(
            f"rows must be a path, a DataFrame, a list of dicts or a dict of columns, but is {shown(rows)}."
        )
    keys = dict.fromkeys(key for record in records for key in record)
    return [(_header(key), [record.get(key) for record in records]) for key in keys]


def _header(name: Any) -> str:
    """Two levels, such as ('Calls', 'Bid'), become one."""
    return " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)


def _broadcast(columns: dict[str, Any]) -> list[tuple[str, Iterable[Any]]]:
    """As NumPy does it. The rows are the result's entries in C order."""
    arrays = {header: _array(header, column) for header, column in columns.items()}
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{header} {array.shape}" for header, array in arrays.items() if array.shape)
        raise InputError(
            f"the columns do not broadcast together: {shapes}. Give them one length or, for every "
            "combination, shapes like (20, 1) and (5,)."
        ) from None
    if np.prod(shape, dtype=float) * len(arrays) > MAX_CELLS:
        raise InputError(f"the columns broadcast to {shape}, past the limit of {MAX_CELLS:,} cells. Split them.")
    return [(header, np.broadcast_to(array, shape).flat) for header, array in arrays.items()]


def _array(header: str, column: Any) -> np.ndarray:
    """An entry for each row, though one row's value may be a list itself."""
    if hasattr(column, "dtype") and not isinstance(column, np.ndarray | np.generic):
        column = list(column)  # a Series, whose own scalars keep their time zone
    term = names.term_of(header)
    kind = TERMS[term].kind if term else None
    depth = _depth(column)
    is_pieces = kind == "piecewise" and (depth > 2 or (depth == 2 and not isinstance(column, np.ndarray)))
    own = 2 if is_pieces and (depth > 2 or all(_depth(pair) == 1 and len(pair) == 2 for pair in column)) else 0
    own = 1 if kind in ("times", "range", "shape") else own
    own = 2 if kind == "payments" else own
    if isinstance(column, np.ndarray) and not own:
        return column
    if depth <= own:
        return object_array([column]).reshape(())
    return object_array(column) if own or depth == 1 else np.array(column, dtype=object)


def object_array(values: Sequence[Any]) -> np.ndarray:
    """One entry for each value, even if the values are lists."""
    array = np.empty(len(values), dtype=object)
    for place, value in enumerate(values):
        array[place] = value
    return array


def _depth(value: Any) -> int:
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.ndim
    is_list = isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim)
    return 1 + max(map(_depth, value), default=0) if is_list else 0
