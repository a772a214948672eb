"""`vectors` in the processor's registers. LLVM splits the operations where those are narrower."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

from undrift_steps.numerics.compiled import lean_kernel

# Eight need AVX-512, or they run out of registers. numba keeps a cache for each set of processor features.
WIDTH = 8 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 4
"""How many samples a kernel takes at a time."""
LANES = 8
"""How many timelines a recursive filter takes at a time. Each step waits for the last, so more than a register pays."""

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_PAIR = ir.VectorType(_DOUBLE, 2)
_FUSE = ("contract",)


class Vector(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(f"vector{count}")
        self.count, self.llvm = count, ir.VectorType(_DOUBLE, count)

    def __reduce__(self) -> Any:
        return Vector, (self.count,)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


_WIDE, _QUAD, _LANES = Vector(WIDTH), Vector(4), Vector(LANES)


def _at(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    """A pointer to `kind`, in the array that is the first argument, at the index that is the second."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer())


def _pick(builder: Any, one: Any, other: Any, *places: int) -> Any:
    return builder.shuffle_vector(one, other, ir.Constant(ir.VectorType(_INDEX, len(places)), places))


def _vector_of(builder: Any, values: Any) -> Any:
    result = ir.Constant(ir.VectorType(_DOUBLE, len(values)), ir.Undefined)
    for place, value in enumerate(values):
        result = builder.insert_element(result, value, _INDEX(place))
    return result


@intrinsic
def quad(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return _QUAD(*[types.float64] * 4), lambda context, builder, signature, values: _vector_of(builder, values)


def _repeater(kind: Vector) -> Any:
    @intrinsic
    def repeat(_: Any, value: Any) -> Any:
        return kind(types.float64), lambda context, builder, signature, one: _vector_of(builder, [*one] * kind.count)

    return repeat


repeated = _repeater(_WIDE)
"""The value WIDTH times."""
in_lanes = _repeater(_LANES)
"""The value LANES times."""


@intrinsic
def total(_: Any, values: Any) -> Any:
    """The sum of the elements."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = arguments[0]
        while half := sums.type.count // 2:
            sums = builder.fadd(*(_pick(builder, sums, sums, *range(at, at + half)) for at in (0, half)))
        return builder.extract_element(sums, _INDEX(0))

    return types.float64(values), build


def _as_stored(context: Any, array: Any, kind: Vector) -> Any:
    """The type of that many of the array's elements, which may be float32, or for a load signed integers."""
    return ir.VectorType(context.get_data_type(array.dtype), kind.count)


def _loader(kind: Vector) -> Any:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            stored = _as_stored(context, array, kind)
            values = builder.load(_at(context, builder, signature, arguments, stored), align=1)
            if isinstance(array.dtype, types.Integer):
                return builder.sitofp(values, kind.llvm)
            return values if stored == kind.llvm else builder.fpext(values, kind.llvm)

        return kind(array, types.int64), build

    return load


load = _loader(_WIDE)
"""array[index : index + WIDTH]."""
load_quad = _loader(_QUAD)
"""array[index : index + 4]."""
load_lanes = _loader(_LANES)
"""array[index : index + LANES]."""


@intrinsic
def store(_: Any, array: Any, index: Any, values: Any) -> Any:
    """Put the values in the array, from the index on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        stored = _as_stored(context, array, values)
        rounded = arguments[2] if stored == values.llvm else builder.fptrunc(arguments[2], stored)
        builder.store(rounded, _at(context, builder, signature, arguments, stored), align=4)

    return types.void(array, types.int64, values), build


@intrinsic
def gather_pairs(_: Any, pairs: Any, indices: Any, first: Any) -> Any:
    """The elements at indices[first : first + WIDTH], which are uint32, and the elements that follow each."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def joined(parts: list[Any]) -> Any:
            if not (half := len(parts) // 2):
                return parts[0]
            return _pick(builder, joined(parts[:half]), joined(parts[half:]), *range(2 * len(parts)))

        rows = [builder.load(row, align=8) for row in _places(context, builder, signature, arguments)]
        even, odd = joined(rows[::2]), joined(rows[1::2])
        return context.make_tuple(builder, signature.return_type, _interleaved(builder, even, odd))

    return types.UniTuple(_WIDE, 2)(pairs, indices, types.int64), build


@intrinsic
def scatter_pairs(_: Any, pairs: Any, indices: Any, first: Any, left: Any, right: Any) -> Any:
    """The transpose of `gather_pairs`: adds to those elements. An index may repeat."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        mixed = _interleaved(builder, arguments[3], arguments[4])
        for at, row in enumerate(_places(context, builder, signature, arguments)):
            pair = _pick(builder, mixed[at % 2], mixed[at % 2], at // 2 * 2, at // 2 * 2 + 1)
            builder.store(builder.fadd(builder.load(row, align=8), pair), row, align=8)

    return types.void(pairs, indices, types.int64, _WIDE, _WIDE), build


def _interleaved(builder: Any, one: Any, other: Any) -> list[Any]:
    """The even elements of the two by turns, and the odd ones: an instruction each."""
    places = [at + side for at in range(0, WIDTH, 2) for side in (0, WIDTH)]
    return [_pick(builder, one, other, *(place + odd for place in places)) for odd in (0, 1)]


@intrinsic
def gather_lanes(_: Any, values: Any, indices: Any, first: Any) -> Any:
    """values[indices[first : first + LANES]]. The indices are unsigned."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = _places(context, builder, signature, arguments, LANES, _DOUBLE)
        return _vector_of(builder, [builder.load(place) for place in places])

    return _LANES(values, indices, types.int64), build


@intrinsic
def scatter_lanes(_: Any, sums: Any, indices: Any, first: Any, values: Any) -> Any:
    """The transpose of `gather_lanes`: adds to those elements. An index may repeat."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for lane, place in enumerate(_places(context, builder, signature, arguments, LANES, _DOUBLE)):
            builder.store(builder.fadd(builder.load(place), builder.extract_element(arguments[3], _INDEX(lane))), place)

    return types.void(sums, indices, types.int64, _LANES), build


def _places(context: Any, builder: Any, signature: Any, arguments: Any, count: int = WIDTH, kind: Any = _PAIR) -> Any:
    """Pointers to `kind` in the first argument, at `count` indices in the second, from the third on."""
    array, indices = (context.make_array(signature.args[n])(context, builder, arguments[n]).data for n in (0, 1))
    wide = arguments[2].type
    numbers = [builder.load(builder.gep(indices, [builder.add(arguments[2], wide(at))])) for at in range(count)]
    return [builder.bitcast(builder.gep(array, [builder.zext(number, wide)]), kind.as_pointer()) for number in numbers]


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
        return one(one, one), lambda context, builder, signature, both: getattr(builder, instruction)(
            *both, flags=_FUSE
        )

    @overload(operation)
    def choose(one: Any, other: Any) -> Any:
        def implementation(one: Any, other: Any) -> Any:
            return apply(one, other)

        return implementation if isinstance(one, Vector) and one == other else None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
_define(operator.sub, "fsub")
_define(operator.truediv, "fdiv")


@lean_kernel
def _use_each(pairs: np.ndarray, indices: np.ndarray, values: np.ndarray) -> float:
    prefetch(values, 0)
    given = load(values, 0)
    scatter_pairs(pairs, indices, 0, given + repeated(1.0), given * given)
    left, right = gather_pairs(pairs, indices, 0)
    store(values, 0, (right - left) / repeated(2.0))
    return total(load_quad(values, 0) * quad(1.0, 2.0, 3.0, 4.0))


def check() -> None:
    """Raise if these operations do not compile, or give a wrong answer. The kernel is cached like any other."""
    values = np.arange(WIDTH, dtype=float)
    expected = (values**2 - values - 1)[:4] / 2 @ [1, 2, 3, 4]
    if _use_each(np.zeros(2 * WIDTH), np.arange(0, 2 * WIDTH, 2, dtype=np.uint32), values) != expected:
        raise ArithmeticError("vectors in registers give wrong sums")
