"""Four float64 in one register, for kernels that scatter and gather: the compiler cannot vectorise those itself.

LLVM splits the operations where a processor has narrower registers. Indices count elements of a C-ordered array,
whatever its shape, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_QUAD, _PAIR = ir.VectorType(_DOUBLE, 4), ir.VectorType(_DOUBLE, 2)
_FUSE = ("contract",)


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__("quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _QUAD)


Quad = _QuadType()


def _at(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    """A pointer to `kind`, in the array that is the first argument, at the index that is the second."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer())


def _pick(builder: Any, one: Any, other: Any, *places: int) -> Any:
    return builder.shuffle_vector(one, other, ir.Constant(ir.VectorType(_INDEX, len(places)), places))


@intrinsic
def quad(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = ir.Constant(_QUAD, ir.Undefined)
        for place, value in enumerate(arguments):
            result = builder.insert_element(result, value, _INDEX(place))
        return result

    return Quad(*[types.float64] * 4), build


@intrinsic
def total(_: Any, values: Any) -> Any:
    """The sum of the four."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = builder.fadd(*(_pick(builder, arguments[0], arguments[0], at, at + 1) for at in (0, 2)))
        return builder.fadd(*(builder.extract_element(halves, _INDEX(at)) for at in (0, 1)))

    return types.float64(Quad), build


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index : index + 4]."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_at(context, builder, signature, arguments, _QUAD), align=8)

    return Quad(array, types.int64), build


@intrinsic
def store(_: Any, array: Any, index: Any, values: Any) -> Any:
    """array[index : index + 4] = values."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _at(context, builder, signature, arguments, _QUAD), align=8)

    return types.void(array, types.int64, Quad), build


@intrinsic
def gather_pairs(_: Any, pairs: Any, indices: Any, first: Any) -> Any:
    """The elements at indices[first : first + 4], which are uint32, and the elements that follow each."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = [builder.load(row, align=8) for row in _rows(context, builder, signature, arguments)]
        even, odd = (_pick(builder, rows[at], rows[at + 2], 0, 1, 2, 3) for at in (0, 1))
        columns = [_pick(builder, even, odd, at, at + 4, at + 2, at + 6) for at in (0, 1)]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(Quad, 2)(pairs, indices, types.int64), build


@intrinsic
def scatter_pairs(_: Any, pairs: Any, indices: Any, first: Any, left: Any, right: Any) -> Any:
    """The transpose of `gather_pairs`: adds to those elements. An index may repeat."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for at, row in enumerate(_rows(context, builder, signature, arguments)):
            mixed = _pick(builder, arguments[3], arguments[4], *(at % 2 + step for step in (0, 4, 2, 6)))
            pair = _pick(builder, mixed, mixed, at // 2 * 2, at // 2 * 2 + 1)
            builder.store(builder.fadd(builder.load(row, align=8), pair), row, align=8)

    return types.void(pairs, indices, types.int64, Quad, Quad), build


def _rows(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    pairs, indices = (context.make_array(signature.args[n])(context, builder, arguments[n]).data for n in (0, 1))
    wide = arguments[2].type
    numbers = [builder.load(builder.gep(indices, [builder.add(arguments[2], wide(at))])) for at in range(4)]
    return [builder.bitcast(builder.gep(pairs, [builder.zext(number, wide)]), _PAIR.as_pointer()) for number in numbers]


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch an element into the cache. An index outside the array does no harm."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _at(context, builder, signature, arguments, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, *[_INDEX] * 3])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind), [pointer, *map(_INDEX, (0, 3, 1))]
        )

    return types.void(array, types.int64), build


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, one: Any, other: Any) -> Any:
        return Quad(Quad, Quad), lambda context, builder, signature, both: getattr(builder, instruction)(
            *both, flags=_FUSE
        )

    overload(operation)(lambda one, other: (lambda one, other: apply(one, other)) if one == other == Quad else None)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
