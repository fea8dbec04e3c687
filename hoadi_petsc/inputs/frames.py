"""Rows in Python as a table: a frame of pandas, polars or pyarrow, records, or a dict of columns that broadcast.

None of those libraries is imported. Each is known by its methods, and gives its cells as Python's values.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hoadi_petsc.errors import InputError
from hoadi_petsc.inputs import names
from hoadi_petsc.inputs.values import cell_of
from hoadi_petsc.problem.vocabulary import TERMS
from hoadi_petsc.text.checks import shown
from hoadi_petsc.text.tables import MAX_CELLS, Record, Table

# How deeply one row's value is nested, by the kind of its term.
_DEPTHS = {"times": 1, "range": 1, "shape": 1, "payments": 2, "rules": 2}
Columns = list[tuple[str, Iterable[Any]]]


class _Series(NamedTuple):
    """A column that has one entry for each row, even where the entries are lists."""

    values: list[Any]
    labels: list[Any] | None = None


def table_of(rows: Any, with_index: bool = False) -> Table:
    """Each record's `line` is its place among the rows, from 0.

    An index with a name is always a column. `with_index` adds one without, which may be the axis of a matrix.
    """
    columns, titles = _columns(rows), []
    if with_index and _is_pandas_frame(rows):
        if rows.index.names == [None] and type(rows.index).__name__ != "RangeIndex":
            columns.append(("", rows.index))
        titles = [Record(0, [f"# {name}"]) for name in rows.columns.names if name is not None]
    cells = [[cell_of(header, value) for value in values] for header, values in columns]
    records = [Record(place, list(row)) for place, row in enumerate(zip(*cells))]
    if not records:
        raise InputError("rows is empty. Give at least one option, like [{'payoff': 'put', 'strike': 100}].")
    return Table("", titles, Record(0, [header for header, _ in columns]), records, is_file=False)


def index_of(rows: Any, count: int) -> Any:
    """The pandas index of these rows, if they have one."""
    holders = rows.values() if isinstance(rows, Mapping) else [rows]
    return next((each.index for each in holders if hasattr(each, "iloc") and len(each) == count), None)


def object_array(values: Sequence[Any]) -> np.ndarray:
    """One entry for each value, even if the values are lists."""
    array = np.empty(len(values), dtype=object)
    for place, value in enumerate(values):
        array[place] = value
    return array


def _is_pandas_frame(rows: Any) -> bool:
    return hasattr(type(rows), "iloc") and hasattr(type(rows), "columns")


def _columns(rows: Any) -> Columns:
    if hasattr(type(rows), "to_dataframe"):  # xarray
        rows = rows.to_dataframe()
    if _is_pandas_frame(rows):
        levels = [name for name in rows.index.names if name is not None and name not in rows.columns]
        named = [(_header(name), rows.index.get_level_values(name)) for name in levels]
        return named + [(_header(name), column) for name, column in rows.items()]
    if hasattr(rows, "get_columns"):  # polars
        return [(column.name, column.to_list()) for column in rows.get_columns()]
    if hasattr(rows, "column_names") and hasattr(rows, "columns"):  # pyarrow
        return [(name, column.to_pylist()) for name, column in zip(rows.column_names, rows.columns)]
    if getattr(getattr(rows, "dtype", None), "names", None):
        return [(name, list(np.ravel(rows)[name])) for name in rows.dtype.names]
    if hasattr(rows, "collect"):
        raise InputError("rows is a lazy table, which holds no cells yet. Give rows.collect().")
    if hasattr(rows, "to_dict"):
        rows = rows.to_dict()
    if isinstance(rows, Mapping):
        if all(isinstance(column, Mapping) for column in rows.values()):  # from DataFrame.to_dict()
            rows = {name: _Series(list(column.values()), list(column)) for name, column in rows.items()}
        return _broadcast(_aligned({_header(name): _as_series(name, column) for name, column in rows.items()}))
    records = [_record(row, rows) for row in (rows if isinstance(rows, Iterable) else [None])]
    keys = dict.fromkeys(key for record in records for key in record)
    return [(_header(key), [record.get(key) for record in records]) for key in keys]


def _record(row: Any, rows: Any) -> Mapping[Any, Any]:
    if isinstance(row, Mapping):
        return row
    if hasattr(row, "_asdict"):
        return row._asdict()
    keys = list(row.keys()) if hasattr(row, "keys") else getattr(getattr(row, "dtype", None), "names", None)
    if not keys or len(set(keys)) < len(keys):
        raise InputError(
            f"rows must be a path, a DataFrame, a list of dicts or a dict of columns, but is {shown(rows)}. "
            "Each value needs a name of its own."
        )
    return {key: row[key] for key in keys}


def _header(name: Any) -> str:
    """Two levels, such as ('Calls', 'Bid'), become one."""
    return " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)


def _as_series(name: Any, column: Any) -> Any:
    """A library's column. Lists, arrays and single values are left to broadcast."""
    if hasattr(column, "dims"):
        raise InputError(f"{name} is an xarray DataArray, whose axes go by name. Give the whole Dataset as the rows.")
    if hasattr(type(column), "iloc") and not _is_pandas_frame(column):
        return _Series(list(column), list(column.index))
    if hasattr(column, "to_pylist"):
        return _Series(column.to_pylist())
    if hasattr(column, "to_list") and hasattr(column, "to_arrow"):
        return _Series(column.to_list())
    is_list = hasattr(column, "dtype") and not isinstance(column, np.ndarray | np.generic)
    return list(column) if is_list else column  # such as a date_range, whose own scalars keep their time zone


def _aligned(columns: dict[str, Any]) -> dict[str, Any]:
    """Columns with an index are paired by it, in the order of the first."""
    indexed = {name: each for name, each in columns.items() if isinstance(each, _Series) and each.labels is not None}
    first = next(iter(indexed), "")
    aligned = dict(columns)
    for name, series in indexed.items():
        order, labels = indexed[first].labels or [], series.labels or []
        if labels == order:
            continue
        by_label = dict(zip(labels, series.values))
        unindexed = [each for key, each in columns.items() if key not in indexed]
        is_positional = any(isinstance(each, _Series) or _depth(each) for each in unindexed)
        if is_positional or by_label.keys() != set(order) or not len(by_label) == len(labels) == len(order):
            raise InputError(
                f"the columns {first} and {name} have different indices, {shown(order)} and {shown(labels)}, so "
                "their rows cannot be paired safely. Put all the columns in one DataFrame, or give lists."
            )
        aligned[name] = _Series([by_label[label] for label in order])
    return aligned


def _broadcast(columns: dict[str, Any]) -> Columns:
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
    if math.prod(shape) * len(arrays) > MAX_CELLS:
        raise InputError(f"the columns broadcast to {shape}, past the limit of {MAX_CELLS:,} cells. Split them.")
    return [(header, np.broadcast_to(array, shape).flat) for header, array in arrays.items()]


def _array(header: str, column: Any) -> np.ndarray:
    """An entry for each row, though one row's value may be a list itself."""
    if isinstance(column, _Series):
        return object_array(column.values)
    term = names.term_of(header)
    kind = TERMS[term].kind if term else ""
    depth, own = _depth(column), _DEPTHS.get(kind, 0)
    if kind == "piecewise" and depth >= 2:
        is_pairs = not isinstance(column, np.ndarray) and all(_depth(each) == 1 and len(each) == 2 for each in column)
        own = 2 if depth > 2 or is_pairs else 0
    if type(column) is np.ndarray and not own:
        return column
    if depth <= own:
        return object_array([column]).reshape(())
    return object_array(column) if own or depth == 1 else np.array(_nested(column), dtype=object)


def _nested(value: Any) -> Any:
    """Arrays as lists of their own scalars. NumPy's conversions would drop a mask, and turn dates into counts."""
    if not _depth(value):
        return value if value is not np.ma.masked else None
    return [_nested(item) for item in (np.asarray(value) if isinstance(value, np.matrix) else value)]


def _depth(value: Any) -> int:
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.ndim
    is_list = isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim)
    return 1 + max(map(_depth, value), default=0) if is_list else 0
