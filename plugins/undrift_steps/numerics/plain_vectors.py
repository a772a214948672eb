"""`vectors` as named tuples, on numba's documented interface alone."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload, register_jitable

WIDTH = LANES = 4


class Quad(NamedTuple):
    a: float
    b: float
    c: float
    d: float


@register_jitable
def quad(a: float, b: float, c: float, d: float) -> Quad:
    return Quad(np.float64(a), np.float64(b), np.float64(c), np.float64(d))


@register_jitable
def repeated(value: float) -> Quad:
    return quad(value, value, value, value)


@register_jitable
def total(values: Quad) -> float:
    return (values.a + values.c) + (values.b + values.d)


@register_jitable
def load(array: np.ndarray, index: int) -> Quad:
    flat, at = array.flat, np.int64(index)
    return quad(flat[at], flat[at + 1], flat[at + 2], flat[at + 3])


load_quad = load_lanes = load
in_lanes = repeated


@register_jitable
def gather_lanes(values: np.ndarray, indices: np.ndarray, first: int) -> Quad:
    flat, at = indices.flat, np.int64(first)
    return quad(values[flat[at]], values[flat[at + 1]], values[flat[at + 2]], values[flat[at + 3]])


@register_jitable
def scatter_lanes(sums: np.ndarray, indices: np.ndarray, first: int, values: Quad) -> None:
    for lane in range(LANES):
        sums[indices.flat[np.int64(first) + lane]] += values[lane]


@register_jitable
def store(array: np.ndarray, index: int, values: Quad) -> None:
    for place in range(WIDTH):
        array.flat[np.int64(index) + place] = values[place]


@register_jitable
def gather_pairs(pairs: np.ndarray, indices: np.ndarray, first: int) -> tuple[Quad, Quad]:
    flat = pairs.flat
    a, b, c, d = indices[first], indices[first + 1], indices[first + 2], indices[first + 3]
    return quad(flat[a], flat[b], flat[c], flat[d]), quad(flat[a + 1], flat[b + 1], flat[c + 1], flat[d + 1])


@register_jitable
def scatter_pairs(pairs: np.ndarray, indices: np.ndarray, first: int, left: Quad, right: Quad) -> None:
    for place in range(WIDTH):
        at = np.int64(indices[first + place])
        pairs.flat[at] += left[place]
        pairs.flat[at + 1] += right[place]


@register_jitable
def prefetch(array: np.ndarray, index: int) -> None:
    """Only a hint, so nothing is lost without it."""


def _define(operation: Callable[[float, float], float]) -> None:
    @overload(operation, jit_options={"error_model": "numpy"})
    def choose(one: Any, other: Any) -> Any:
        def implementation(one: Any, other: Any) -> Any:
            a, b = operation(one.a, other.a), operation(one.b, other.b)
            return Quad(a, b, operation(one.c, other.c), operation(one.d, other.d))

        return implementation if getattr(one, "instance_class", None) is Quad and one == other else None


for _operation in (operator.add, operator.sub, operator.mul, operator.truediv):
    _define(_operation)
