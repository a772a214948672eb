"""Drifts that the scan can hardly tell from sky: the eigenvectors of X'WZX with small eigenvalues.

All vectors are rows of whitened coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from undrift_steps.numerics.conjugate_gradients import Iterate, Operator, Solve, conjugate_gradients, dot, run_together

NULL = 1e-10
"""An eigenvalue below this is zero."""
MOST_MODES = 64
_VANISHED = 0.03  # a random vector keeps less than this of a given mode one time in forty
_PROBES = 8


@dataclass
class Constants:
    """The drifts that are constant on one patch of sky: `level` on the coordinates whose `patch` is that one."""

    level: np.ndarray
    patch: np.ndarray

    def __post_init__(self) -> None:
        self._squares = np.bincount(self.patch, self.level**2)
        self.count = int(np.count_nonzero(self._squares))

    def remove(self, vector: np.ndarray) -> np.ndarray:
        if not self.count:
            return vector
        sums = np.bincount(self.patch, self.level * vector)
        return vector - self.level * np.divide(sums, self._squares, out=sums, where=self._squares > 0)[self.patch]

    def contrasts(self, most: int) -> np.ndarray:
        """Unit vectors that each raise one patch against the rest, for the largest patches but the first."""
        found = np.zeros((min(most, max(self.count - 1, 0)), len(self.level)))
        for vector, patch in zip(found, np.argsort(-self._squares)[1:], strict=False):
            vector += self.level * ((self.patch == patch) - self._squares[patch] / self._squares.sum())
        return found / np.linalg.norm(found, axis=1, keepdims=True)


@dataclass
class Modes:
    """What the data leave open: the constants, and orthonormal `vectors` with their `values` and `products` A v.

    If `crowded`, there are more weak modes than could be listed, and `vectors` are only examples.
    """

    constants: Constants
    values: np.ndarray
    vectors: np.ndarray
    products: np.ndarray
    crowded: bool = False

    @classmethod
    def only(cls, constants: Constants) -> Modes:
        empty = np.empty((0, len(constants.level)))
        return cls(constants, np.empty(0), empty, empty)

    def remove(self, vector: np.ndarray) -> np.ndarray:
        """The part of a vector that is in none of them."""
        vector = self.constants.remove(vector)
        return vector - (self.vectors.conj() @ vector) @ self.vectors if len(self.values) else vector

    def deflate(self, direction: np.ndarray, product: np.ndarray) -> np.ndarray:
        return self.remove(product)


def split_modes(
    A: np.ndarray, constants_of: Callable[[bool], Constants], threshold: float
) -> tuple[np.ndarray, np.ndarray, Modes]:
    """The eigenvalues of A from `threshold` up, their vectors, and the modes below it."""
    constants = constants_of(False)
    values, vectors = _eigenvectors_beside(A, constants)
    if (values < NULL).any() and constants.count:  # finding the patches takes a pass, so only now
        constants = constants_of(True)
        values, vectors = _eigenvectors_beside(A, constants)
    weak = values < threshold
    modes = Modes(constants, values[weak], vectors[weak], values[weak, None] * vectors[weak])
    return values[~weak], vectors[~weak], modes


def _eigenvectors_beside(A: np.ndarray, constants: Constants) -> tuple[np.ndarray, np.ndarray]:
    # The constants are moved to the eigenvalue 2, above all others, and left off.
    identity = np.eye(len(A))
    onto_constants = identity - np.reshape([constants.remove(row) for row in identity], identity.shape)
    values, vectors = linalg.eigh(A + 2 * onto_constants, overwrite_a=True, driver="evd")
    return values[values < 1.5], vectors.T[values < 1.5]


class Probe:
    """Finds out whether a weak mode is left, by solving A y = 0 from a random y.

    Conjugate gradients shrink the well-determined parts of y first. So y either vanishes, or comes to be weak.
    """

    def __init__(self, modes: Modes, threshold: float, y: np.ndarray, limit: int) -> None:
        self.modes, self.threshold, self.limit = modes, threshold, limit
        start = modes.remove(y)
        self.state, self.weak, self.vanished = Iterate(start, start), False, False

    def solve(self) -> Solve:
        self.state.residual = -self.modes.remove((yield self.state.x))
        yield from conjugate_gradients(self.state, self._done, extra=self.modes.deflate)

    def _done(self, state: Iterate) -> bool:
        size, energy = dot(state.x, state.x), -dot(state.x, state.residual)
        # A short step along the residual needs no pass over the data, and leaves a weak mode almost whole.
        ahead = state.x + min(energy / max(state.norm**2, NULL**2), 2) * state.residual
        self.vanished = dot(ahead, ahead) < _VANISHED**2
        self.weak = not self.vanished and energy < self.threshold * size
        return self.vanished or self.weak or len(state.alphas) >= self.limit


def find_modes(
    apply: Operator,
    constants: Constants,
    threshold: float,
    tolerance: float,
    random: Callable[[], np.ndarray],
    limit: int,
) -> Modes:
    """The modes below `threshold`, from products with A and `random` vectors, in solves of `limit` iterations."""
    modes, count = Modes.only(constants), _PROBES // 2
    while True:
        probes = [Probe(modes, threshold, random(), limit) for _ in range(count)]
        run_together(apply, [probe.solve() for probe in probes])
        if not (found := [probe.state.x for probe in probes if probe.weak]):
            return _refine(apply, modes, tolerance, limit)
        known = len(modes.values)
        modes = _ritz(apply, modes, np.array(found))
        keep = max(known + 1, int(np.count_nonzero(modes.values < threshold)))
        modes = Modes(constants, modes.values[:keep], modes.vectors[:keep], modes.products[:keep])
        # What is left of a random vector has a squared norm of about the number of weak modes.
        if keep >= MOST_MODES or np.mean([dot(y, y) for y in found]) > 2 * MOST_MODES:
            modes.crowded = True
            return modes
        count = _PROBES if keep - known == count else 2


def _ritz(apply: Operator, known: Modes, more: np.ndarray) -> Modes:
    """The best estimates of eigenvectors within the span of the known modes and `more`."""
    more = linalg.orth(np.array([known.remove(vector / np.linalg.norm(vector)) for vector in more]).T, rcond=1e-6).T
    vectors, products = np.vstack([known.vectors, more]), np.vstack([known.products, apply(more)])
    values, rotation = linalg.eigh(vectors.conj() @ products.T)
    return Modes(known.constants, values, rotation.T @ vectors, rotation.T @ products)


def _refine(apply: Operator, modes: Modes, tolerance: float, limit: int) -> Modes:
    """Take the well-determined part out of each mode, by solving for it, for as long as that helps."""
    worst = np.inf
    while len(modes.values):
        states = [Iterate(v.copy(), -modes.remove(Av)) for v, Av in zip(modes.vectors, modes.products, strict=True)]
        # An error e in a vector puts e^2 into its eigenvalue, which must not hide whether that is zero.
        goals = np.clip(0.003 * np.sqrt(np.maximum(modes.values, NULL / 10)), 1e-13, max(100 * tolerance, 1e-13))
        previous, worst = worst, max(state.norm / goal for state, goal in zip(states, goals, strict=True))
        if worst <= 1 or worst > previous / 3:
            break

        def solve(state: Iterate, goal: float, modes: Modes = modes) -> Solve:
            goal = max(goal / 3, 1e-3 * state.norm)
            return conjugate_gradients(state, lambda s: s.norm <= goal or len(s.alphas) >= limit, extra=modes.deflate)

        run_together(apply, [solve(state, goal) for state, goal in zip(states, goals, strict=True)])
        modes = _ritz(apply, Modes.only(modes.constants), np.array([state.x for state in states]))
    return modes
