"""Vectors of four doubles for kernels, with +, - and *. LLVM maps them onto whatever the processor has.

The compiler's own vectoriser cannot transpose, and on short rows it leaves most of the work to scalar code.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 4
Vector = Any  # for annotations; the type exists inside kernels only

_DOUBLES, _INTEGER = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)
_LANES = ir.VectorType(_INTEGER, WIDTH)


class _VectorType(types.Type):
    pass


_VECTOR = _VectorType("hoadi_vector")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    empty = _DOUBLES(ir.Undefined)
    return builder.shuffle_vector(builder.insert_element(empty, value, _INTEGER(0)), empty, _LANES([0] * WIDTH))


def _address(context: Any, builder: Any, kind: Any, row: Any, start: Any, count: Any) -> Any:
    array = context.make_array(kind)(context, builder, row)
    if context.enable_boundscheck:
        for index in (start, builder.add(start, count)):
            cgutils.do_boundscheck(context, builder, index, builder.add(array.nitems, index.type(1)), 0)
    return builder.gep(array.data, [start])


def _access(builder: Any, address: Any, count: Any, whole: Callable, single: Callable) -> None:
    """To a whole vector, or lane by lane at the end of a row. A constant count leaves no branch in the code."""
    with builder.if_else(builder.icmp_signed("==", count, count.type(WIDTH))) as (is_whole, is_part):
        with is_whole:
            whole(builder.bitcast(address, _DOUBLES.as_pointer()))
        with is_part:
            for lane in range(WIDTH - 1):
                with builder.if_then(builder.icmp_signed(">", count, count.type(lane))):
                    single(builder.gep(address, [_INTEGER(lane)]), _INTEGER(lane))


def _is_row(kind: Any) -> bool:
    return isinstance(kind, types.Array) and (kind.dtype, kind.ndim, kind.layout) == (types.float64, 1, "C")


@intrinsic
def load(typing: Any, row: Any, start: Any, count: Any) -> Any:
    """row[start : start + count], filled up with zeros."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = cgutils.alloca_once_value(builder, _DOUBLES(None))
        _access(
            builder,
            _address(context, builder, signature.args[0], *arguments),
            arguments[2],
            lambda at: builder.store(builder.load(at, align=8), result),
            lambda at, lane: builder.store(
                builder.insert_element(builder.load(result), builder.load(at), lane), result
            ),
        )
        return builder.load(result)

    return (_VECTOR(row, types.intp, types.intp), build) if _is_row(row) else None


@intrinsic
def store(typing: Any, row: Any, start: Any, count: Any, vector: Any) -> Any:
    """row[start : start + count] = vector[:count]."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _access(
            builder,
            _address(context, builder, signature.args[0], *arguments[:3]),
            arguments[2],
            lambda at: builder.store(arguments[3], at, align=8),
            lambda at, lane: builder.store(builder.extract_element(arguments[3], lane), at),
        )

    return (types.none(row, types.intp, types.intp, _VECTOR), build) if _is_row(row) and row.mutable else None


@intrinsic
def transposed(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The columns of the matrix with these four rows."""

    def build(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
        even, odd = (
            [builder.shuffle_vector(*pair, _LANES([k, k + 4, k + 2, k + 6])) for pair in (rows[:2], rows[2:])]
            for k in (0, 1)
        )
        halves = ([0, 1, 4, 5], [2, 3, 6, 7])
        columns = [builder.shuffle_vector(*pair, _LANES(half)) for half in halves for pair in (even, odd)]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_VECTOR, WIDTH)(*[_VECTOR] * WIDTH), build


@intrinsic
def neighbours(typing: Any, before: Any, here: Any, after: Any) -> Any:
    """Of three vectors in a row: the values 2 and 1 places before each of the middle one's, and 1 and 2 after."""

    def build(context: Any, builder: Any, signature: Any, row: Any) -> Any:
        far = [builder.shuffle_vector(*pair, _LANES([2, 3, 4, 5])) for pair in (row[:2], row[1:])]
        near = [builder.shuffle_vector(*pair, _LANES([1, 4, 3, 6])) for pair in ((far[0], row[1]), (row[1], far[1]))]
        return context.make_tuple(builder, signature.return_type, [far[0], *near, far[1]])

    return types.UniTuple(_VECTOR, 4)(*[_VECTOR] * 3), build


@intrinsic
def at_least(typing: Any, values: Any, floor: Any) -> Any:
    """The larger of the two in each lane. NaN among the values stays."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, floor = (_as_vector(builder, value) for value in arguments)
        return builder.select(builder.fcmp_ordered(">", floor, values), floor, values)

    return _VECTOR(_VECTOR, floor if floor == _VECTOR else types.float64), build


@intrinsic
def positive_lanes(typing: Any, vector: Any) -> Any:
    """A number whose bits tell which lanes are above zero."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", arguments[0], _DOUBLES(None)), ir.IntType(WIDTH))
        return builder.zext(bits, _INTEGER)

    return types.int32(_VECTOR), build


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """On two vectors, or on a vector and a number."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = (_as_vector(builder, value) for value in arguments)
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return _VECTOR(left, right), build

    def applied(left: Any, right: Any) -> Any:
        return apply(left, right)

    @overload(operation)
    def _(left: Any, right: Any) -> Any:
        return applied if _VECTOR in (left, right) and {left, right} <= {_VECTOR, types.float64} else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
