"""Preconditioned conjugate gradients, written so that several solves can share each pass over the data."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

Operator = Callable[[Any], Any]
Solve = Generator[Any, Any]
"""Yields each vector that it needs multiplied by the matrix, and is sent the product."""


def dot(one: Any, other: Any) -> float:
    """The inner product of arrays, or of vectors of another type that adds, scales and has `inner`."""
    return float(np.vdot(one, other).real if isinstance(one, np.ndarray) else one.inner(other))


@dataclass
class Iterate:
    """A solve's state: `x`, and `residual`, which is b - A x."""

    x: Any
    residual: Any
    alphas: list[float] = field(default_factory=list)
    betas: list[float] = field(default_factory=list)

    @property
    def norm(self) -> float:
        return dot(self.residual, self.residual) ** 0.5

    def smallest_eigenvalue(self) -> float:
        """The smallest eigenvalue of the preconditioned matrix that the iterations have seen, by Lanczos' relation."""
        if not self.alphas:
            return 1.0
        alphas, betas = np.array(self.alphas), np.array(self.betas[: len(self.alphas) - 1])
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

    `extra(direction, product)` may turn the product into another matrix's.
    """

    def step_along(direction: Any, size: float) -> Generator[Any, Any, float]:
        product = yield direction
        product = product if extra is None else extra(direction, product)
        if not (curvature := dot(direction, product)) > 0:
            return 0.0
        state.x, state.residual = state.x + size / curvature * direction, state.residual - size / curvature * product
        return size / curvature

    if first_direction is not None and not done(state):
        yield from step_along(first_direction, dot(first_direction, state.residual))
    direction, previous = None, 0.0
    while not done(state):
        guess = state.residual if precondition is None else precondition(state.residual)
        if not (size := dot(state.residual, guess)) > 0:
            return
        if direction is not None:
            state.betas.append(size / previous)
        direction, previous = guess if direction is None else guess + size / previous * direction, size
        if not (alpha := (yield from step_along(direction, size))):
            return
        state.alphas.append(alpha)


def run_together(apply: Operator, solves: Sequence[Solve]) -> None:
    """Run the solves to their ends. `apply` multiplies each of a list of vectors by the matrix."""
    products: Any = [None] * len(solves)
    while solves:
        running, vectors = [], []
        for solve, product in zip(solves, products, strict=True):
            try:
                vectors.append(solve.send(product))
                running.append(solve)
            except StopIteration:
                pass
        solves, products = running, apply(vectors) if running else []
