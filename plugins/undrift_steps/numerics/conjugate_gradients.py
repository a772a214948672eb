"""Preconditioned conjugate gradients, written so that several solves can share each pass over the data."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np
from scipy.linalg import blas, eigvalsh_tridiagonal

Operator = Callable[[Any], Any]
Solve = Generator[Any, Any]
"""Yields each vector that it needs multiplied by the matrix, and is sent the product."""


def dot(one: Any, other: Any) -> float:
    """The inner product of arrays, or of vectors of another type that adds, scales and has `inner`."""
    return float(np.vdot(one, other).real if isinstance(one, np.ndarray) else one.inner(other))


def add_times(total: Any, factor: float, other: Any) -> Any:
    """total + factor * other, in the place of `total` where BLAS can do that. On maps that halves the time."""
    arrays = total, other
    if all(isinstance(x, np.ndarray) and x.dtype == float and x.flags.carray for x in arrays) and total.size:
        return blas.daxpy(other.reshape(-1), total.reshape(-1), a=factor).reshape(total.shape)
    return total + factor * other


def add_mixture(total: np.ndarray, factors: np.ndarray, rows: np.ndarray) -> None:
    """Add factors @ rows to a contiguous vector, with no array between."""
    if rows.size and blas.dgemv(1.0, rows.T, factors, beta=1.0, y=total, overwrite_y=True) is not total:
        raise ValueError("The vector is not of contiguous float64, so BLAS added to a copy.")


@dataclass
class Iterate:
    """A solve's state: `x`, and `residual`, which is b - A x. The solve overwrites both."""

    x: Any
    residual: Any
    direction: Any = None
    """That of the last step, whose length was the last of the `alphas`."""
    alphas: list[float] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)
    """Before each step: the square of the residual, in the preconditioner's norm."""

    @property
    def norm(self) -> float:
        return dot(self.residual, self.residual) ** 0.5

    def smallest_eigenvalue(self) -> float:
        """The smallest eigenvalue of the preconditioned matrix that the iterations have seen, by Lanczos' relation."""
        if not self.alphas:
            return 1.0
        alphas, sizes = np.array(self.alphas), np.array(self.sizes[: len(self.alphas)])
        betas = sizes[1:] / sizes[:-1]
        diagonal = 1 / alphas + np.append(0, betas / alphas[:-1])
        return float(eigvalsh_tridiagonal(diagonal, np.sqrt(betas) / alphas[:-1], "i", (0, 0))[0])


def conjugate_gradients(
    state: Iterate,
    done: Callable[[Iterate], bool],
    precondition: Operator | None = None,
    extra: Any = None,
    first_direction: Any = None,
) -> Solve:
    """Improve `state` until `done(state)`, after a first step along `first_direction` if there is one.

    `precondition` must give a new vector. `extra(direction, product)` may turn the product into another matrix's.
    """

    def step_along(direction: Any, size: float) -> Generator[Any, Any, float]:
        product = yield direction
        product = product if extra is None else extra(direction, product)
        if not (curvature := dot(direction, product)) > 0:
            return 0.0
        state.x = add_times(state.x, size / curvature, direction)
        state.residual = add_times(state.residual, -size / curvature, product)
        return size / curvature

    if first_direction is not None and not done(state):
        yield from step_along(first_direction, dot(first_direction, state.residual))
    while not done(state):
        guess = 1.0 * state.residual if precondition is None else precondition(state.residual)
        state.sizes.append(size := dot(state.residual, guess))
        if not size > 0:
            return
        state.direction = add_times(guess, size / state.sizes[-2], state.direction) if state.alphas else guess
        if not (alpha := (yield from step_along(state.direction, size))):
            return
        state.alphas.append(alpha)


def run_together(apply: Operator, solves: Iterable[Solve], at_once: int | None = None) -> None:
    """Run the solves to their ends. `apply` multiplies each of a list of vectors by the matrix.

    If only so many may run `at_once`, the next one starts as soon as another ends.
    """
    waiting = ((solve, None) for solve in solves)
    answered: list[tuple[Solve, Any]] = []
    while asking := list(islice(_asking(chain(answered, waiting)), at_once)):
        answered.clear()  # the products are as large as maps
        answered += zip([solve for solve, _ in asking], apply([vector for _, vector in asking]), strict=True)
        asking.clear()


def _asking(answered: Iterable[tuple[Solve, Any]]) -> Iterator[tuple[Solve, Any]]:
    """Send each solve its product. Those that go on are given with their next vector."""
    for solve, product in answered:
        with suppress(StopIteration):
            yield solve, solve.send(product)
