"""Vectors of doubles for kernels, with +, - and *. LLVM maps them onto whatever the processor has.

The compiler's own vectoriser cannot transpose, and on short rows it leaves most of the work to scalar code.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

# Eight with AVX-512. Numba's own list of features follows NUMBA_CPU_NAME and NUMBA_CPU_FEATURES, as the cache does.
WIDTH = 8 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 4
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


def _access(builder: Any, address: Any, count: Any, whole: Callable, part: Callable) -> None:
    """To a whole vector, or through a mask at the end of a row. A constant count leaves no branch in the code."""
    address = builder.bitcast(address, _DOUBLES.as_pointer())
    with builder.if_else(builder.icmp_signed("==", count, count.type(WIDTH))) as (is_whole, is_part):
        with is_whole:
            whole(address)
        with is_part:
            counts = builder.insert_element(_LANES(None), builder.trunc(count, _INTEGER), _INTEGER(0))
            counts = builder.shuffle_vector(counts, counts, _LANES([0] * WIDTH))
            part(address, builder.icmp_signed("<", _LANES(list(range(WIDTH))), counts))


def _masked(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.{name}.v{WIDTH}f64.p0v{WIDTH}f64")
    return builder.call(function, arguments)


def _load(builder: Any, address: Any, count: Any) -> Any:
    result, zeros = cgutils.alloca_once(builder, _DOUBLES), _DOUBLES(None)
    _access(
        builder,
        address,
        count,
        lambda at: builder.store(builder.load(at, align=8), result),
        lambda at, mask: builder.store(_masked(builder, "load", _DOUBLES, at, _INTEGER(8), mask, zeros), result),
    )
    return builder.load(result)


def _store(builder: Any, address: Any, count: Any, vector: Any) -> None:
    _access(
        builder,
        address,
        count,
        lambda at: builder.store(vector, at, align=8),
        lambda at, mask: _masked(builder, "store", ir.VoidType(), vector, at, _INTEGER(8), mask),
    )


def _is_row(kind: Any) -> bool:
    return isinstance(kind, types.Array) and (kind.dtype, kind.ndim, kind.layout) == (types.float64, 1, "C")


@intrinsic
def load(typing: Any, row: Any, start: Any, count: Any) -> Any:
    """row[start : start + count], filled up with zeros."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(builder, _address(context, builder, signature.args[0], *arguments), arguments[2])

    return (_VECTOR(row, types.intp, types.intp), build) if _is_row(row) else None


@intrinsic
def store(typing: Any, row: Any, start: Any, count: Any, vector: Any) -> Any:
    """row[start : start + count] = vector[:count]."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _store(builder, _address(context, builder, signature.args[0], *arguments[:3]), *arguments[2:])

    return (types.none(row, types.intp, types.intp, _VECTOR), build) if _is_row(row) and row.mutable else None


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    for size in (1, 2, 4)[: WIDTH.bit_length() - 1]:  # blocks of this size trade places across the diagonal
        upper = [k + (WIDTH - size) * bool(k & size) for k in range(WIDTH)]
        lanes = _LANES(upper), _LANES([k + size for k in upper])
        rows = [builder.shuffle_vector(rows[k & ~size], rows[k | size], lanes[bool(k & size)]) for k in range(WIDTH)]
    return rows


def _define_block(is_load: bool) -> Any:
    @intrinsic
    def move(typing: Any, field: Any, first: Any, start: Any, count: Any, lanes: Any, place: Any, stride: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            field, first, start, count, lanes, place, stride = arguments
            array, whole = context.make_array(signature.args[0])(context, builder, field), count.type(WIDTH)
            height, length = cgutils.unpack_tuple(builder, array.shape)
            if context.enable_boundscheck:
                cgutils.do_boundscheck(
                    context, builder, builder.add(start, count), builder.add(length, whole.type(1)), 1
                )
            in_field, in_lanes, last = [], [], builder.sub(height, whole.type(1))
            for k in map(whole.type, range(WIDTH)):
                row = builder.add(first, k)
                row = builder.select(builder.icmp_signed("<", row, last), row, last)
                in_field.append((builder.gep(array.data, [builder.add(builder.mul(row, length), start)]), count))
                offset = builder.add(place, builder.mul(k, stride))
                in_lanes.append((_address(context, builder, signature.args[4], lanes, offset, whole), whole))
            sources, targets = (in_field, in_lanes) if is_load else (in_lanes, in_field)
            for target, vector in zip(targets, _transposed(builder, [_load(builder, *each) for each in sources])):
                _store(builder, *target, vector)

        return types.none(field, *[types.intp] * 3, lanes, types.intp, types.intp), build

    return move


# Between WIDTH rows of a field from `first`, in `count` columns from `start`, and `lanes`, which holds a vector for
# each column from `place` on, `stride` apart. The field's last row stands in for any beyond it.
rows_to_lanes, lanes_to_rows = _define_block(True), _define_block(False)


@intrinsic
def neighbours(typing: Any, before: Any, here: Any, after: Any) -> Any:
    """Of three vectors in a row: the values 2 and 1 places before each of the middle one's, and 1 and 2 after."""

    def build(context: Any, builder: Any, signature: Any, row: Any) -> Any:
        def shifted(pair: Any, start: int) -> Any:
            return builder.shuffle_vector(*pair, _LANES(list(range(start, start + WIDTH))))

        far = [shifted(row[:2], WIDTH - 2), shifted(row[1:], 2)]
        near = [shifted(row[:2], WIDTH - 1), shifted(row[1:], 1)]
        if WIDTH == 4:  # AVX2 has no cheap shift by one lane, but can mix two vectors within their halves
            near = [
                builder.shuffle_vector(*pair, _LANES([1, 4, 3, 6])) for pair in ((far[0], row[1]), (row[1], far[1]))
            ]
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
