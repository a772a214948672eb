"""The two solvers of X'WZX a = X'WZ d, where Z = I - P (P'WP)^-1 P'W takes out all that could be sky.

They work in the coordinates of `whitening`, on any `System`: the steps' timelines, or plain matrices.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np
from scipy import linalg

from undrift_steps.numerics.conjugate_gradients import Iterate, conjugate_gradients, dot, run_together
from undrift_steps.numerics.weak_modes import NULL, Constants, Modes, Probe, find_modes, most_plausible

Prior = Literal["auto"] | Sequence[float] | None
_ROUNDING = 1e-15
_DAMPED_ROUNDS = 3  # after the first
_SETTLING_ROUNDS = 20  # at most, of solving for the other modes and settling the weak ones by turns
_LEAST_PRIOR = 0.01  # of the noise variance: an automatic prior is no tighter
_BEST_ACCURACY, _WORST_ACCURACY = 7e-4, 0.1  # of the map's noise; the first is safely below the 0.1% that is promised
_ACCURACY_PER_TOLERANCE = _BEST_ACCURACY / 1e-6  # so the default tolerance asks for the best accuracy
_LAST_STEP = 4 / 3  # times the residual: it leaves a third, at most, of the error in eigenvalues from 0.5 to 1
_SWAMPED = 1.5  # X'Wd is larger than X'WZd by more than this where the sky outweighs the drifts


class System(Protocol):
    """X'WZX, and what is known of its coordinates."""

    size: int
    threshold: float
    """Eigenvalues below this are weak."""
    pixels: int
    """The rank of P."""
    kinds: np.ndarray
    """For each coordinate, its waveform's number; -1 in any term but the first."""
    pivots: np.ndarray
    """Each coordinate over its waveform's coefficient."""

    def apply(self, vectors: np.ndarray) -> np.ndarray: ...
    def matrix(self) -> np.ndarray: ...
    def constants(self, by_patch: bool) -> Constants: ...


@dataclass
class Data:
    """The data as the solvers need them: `rhs` = X'WZd, `energy` = d'WZd, `total` = d'Wd, and the sample `count`."""

    rhs: np.ndarray
    energy: float
    total: float
    count: int
    baseline: np.ndarray | None = None
    """X'Wd: the drift that a fit with no regard for the sky would give."""


@dataclass
class Solution:
    """The drift's coordinates `x`, the relative residual after each iteration, and a unit-weight sample's noise."""

    x: np.ndarray
    modes: Modes
    settled: bool
    converged: bool = True
    residuals: list[float] = field(default_factory=list)
    noise: float = 0.0
    weakest: float = 1.0
    """The smallest eigenvalue that was seen outside the modes."""
    error: float = 0.0
    """How far an iterative solve may be from the exact `x`."""


def map_accuracy(tolerance: float) -> float:
    """How near the exact map a solve to this tolerance must come, as a fraction of the map's noise."""
    return float(np.clip(_ACCURACY_PER_TOLERANCE * tolerance, _BEST_ACCURACY, _WORST_ACCURACY))


def uncertainty(solution: Solution, kinds: np.ndarray) -> float:
    """The norm of the error that the weak modes are likely to leave in `x`."""
    vectors, x = solution.modes.vectors, solution.x
    if not len(vectors):
        return 0.0
    if not solution.settled:
        by_noise = solution.noise**2 * np.sum(1 / solution.modes.values[solution.modes.values > NULL])
        return float(np.sqrt(max(by_noise, np.sum(abs(vectors @ x) ** 2))))
    # The true drift has as much along each mode as a random one would, whose kinds scatter as these do.
    kind = np.unique(kinds, return_inverse=True)[1]
    scatter = (np.bincount(kind, abs(x) ** 2) / np.bincount(kind))[kind] + solution.noise**2 + np.finfo(float).tiny
    return float(np.sqrt(np.trace(linalg.pinvh((vectors * (scatter.min() / scatter)) @ vectors.T)) * scatter.min()))


class Solver:
    """What both solvers share: the well-determined part is solved for, and the weak modes are then settled."""

    modes: Modes

    def __init__(self, system: System) -> None:
        self.system = system

    def _improve(self, state: Iterate, penalty: np.ndarray | float, data: Data, result: Solution) -> None:
        """Solve (A + penalty) x = b outside the modes, from `state`."""
        raise NotImplementedError

    def solve(self, data: Data, settle: bool = True, prior: Prior = None) -> Solution:
        """With `settle`, weak modes get the most plausible drift. Without, they are fitted, as in the paper."""
        result = Solution(np.zeros_like(data.rhs), self.modes, settle)
        state = Iterate(result.x, data.rhs.copy())
        self._solve_with(state, 0.0, data, result)
        # Too many modes to settle one by one are damped instead. Each further round undoes more of what the damping
        # does to the other modes, and a prior draws the damped ones to the plausible drift.
        rounds = 0 if prior is None else 1
        if settle and self.modes.crowded:
            rounds = _DAMPED_ROUNDS
        for _ in range(rounds):
            penalty = self._penalty(state.x, self._variance(state, data), prior or "auto")
            self._solve_with(state, penalty, data, result)
        result.x, result.modes = state.x, self.modes
        result.noise = float(np.sqrt(self._variance(state, data)))
        if prior is None and not self.modes.crowded:
            # No eigenvalue is above 1, so this step cannot do harm, and needs no pass over the data to size it.
            result.x = state.x + _LAST_STEP * self.modes.remove(state.residual)
        return result

    def _solve_with(self, state: Iterate, penalty: np.ndarray | float, data: Data, result: Solution) -> None:
        """Update `state`, whose residual is always b - A x, without the penalty."""
        for _ in range(_SETTLING_ROUNDS):
            before = len(result.residuals)
            self._improve(state, penalty, data, result)
            modes = self.modes
            if modes.crowded or not len(modes.values):
                return
            if result.settled:
                # What is left along the weak modes is not noise.
                along = abs(modes.vectors.conj() @ state.residual) ** 2 @ (1 / np.maximum(modes.values, NULL))
                variance = self._variance(state, data, explained=along)
                amplitudes = most_plausible(state.x, modes.vectors, self.system.kinds, variance)
            else:
                small = modes.vectors.conj() @ (modes.products + penalty * modes.vectors).T
                pull = modes.vectors.conj() @ (state.residual - penalty * state.x)
                amplitudes = linalg.pinvh(small, atol=NULL, rtol=0) @ pull
            state.x = state.x + amplitudes @ modes.vectors
            state.residual = state.residual - amplitudes @ modes.products
            if len(result.residuals) == before and np.linalg.norm(amplitudes) <= 1e-9 * np.linalg.norm(state.x):
                return

    def _variance(self, state: Iterate, data: Data, explained: float = 0.0) -> float:
        """The noise that is left: |Z (d - X a)|^2 over its degrees of freedom, and no less than rounding can hide."""
        left = data.energy - explained - dot(state.x, data.rhs + state.residual)
        return max(left, 10 * _ROUNDING * data.total) / max(data.count - self.system.pixels - self.system.size, 1)

    def _penalty(self, x: np.ndarray, variance: float, prior: Prior) -> np.ndarray:
        """The noise variance over each coordinate's prior variance."""
        kinds, pivots, penalty = self.system.kinds, self.system.pivots, np.zeros(len(x))
        if not variance:
            return penalty
        for kind in np.unique(kinds[kinds >= 0]):
            alike = kinds == kind
            if prior is None or isinstance(prior, str):
                excess = max(np.mean(abs(x[alike]) ** 2) - variance, _LEAST_PRIOR * variance)
                squared = excess / np.mean(pivots[alike] ** 2)
            else:
                squared = prior[min(kind, len(prior) - 1)] ** 2
            penalty[alike] = variance / (squared * pivots[alike] ** 2)
        return penalty


class DirectSolver(Solver):
    """Forms the matrix, and factorises it into its eigenvectors."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._matrix = system.matrix()
        constants = system.constants(by_patch=False)
        values, vectors = self._factorise(constants)
        if (values < NULL).any() and constants.count:
            constants = system.constants(by_patch=True)
            values, vectors = self._factorise(constants)
        weak = values < system.threshold
        self.modes = Modes(constants, values[weak], vectors[weak], values[weak, None] * vectors[weak])
        self.values, self.vectors = values[~weak], vectors[~weak]
        """The well-determined eigenvalues, and their vectors."""

    def _factorise(self, constants: Constants) -> tuple[np.ndarray, np.ndarray]:
        # The constants are moved to the eigenvalue 2, above all others, and left off.
        identity = np.eye(self.system.size)
        lifted = self._matrix + 2 * (
            identity - np.array([constants.remove(row) for row in identity]).reshape(identity.shape)
        )
        values, vectors = linalg.eigh(lifted, overwrite_a=True, driver="evd")
        return values[values < 1.5], vectors.T[values < 1.5]

    def _improve(self, state: Iterate, penalty: np.ndarray | float, data: Data, result: Solution) -> None:
        result.weakest = self.values.min(initial=1.0)
        pull = self.vectors.conj() @ (state.residual - penalty * state.x)
        if np.any(penalty):
            matrix = np.diag(self.values) + (self.vectors.conj() * penalty) @ self.vectors.T
            change = linalg.cho_solve(linalg.cho_factor(matrix), pull) @ self.vectors
        else:
            change = (pull / self.values) @ self.vectors
        state.x, state.residual = state.x + change, state.residual - self._matrix @ change


class IterativeSolver(Solver):
    """Conjugate gradients. The search for weak modes shares the passes of the first iterations.

    A `repeat` of an earlier fit starts from a small residual, and need not shrink that by the whole tolerance.
    """

    def __init__(
        self,
        system: System,
        tolerance: float,
        max_iterations: int,
        tick: Callable[[], object] = lambda: None,
        repeat: bool = False,
    ) -> None:
        super().__init__(system)
        self._repeat = repeat
        self.tolerance, self.limit, self._tick = tolerance, max_iterations, tick
        self.modes = Modes.only(system.constants(by_patch=False))
        self._random = np.random.default_rng(0)
        self._probe: Probe | None = Probe(self.modes, system.threshold, self._random, max_iterations)

    def _apply(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        self._tick()
        return self.system.apply(np.asarray(vectors))

    def _improve(self, state: Iterate, penalty: np.ndarray | float, data: Data, result: Solution) -> None:
        if probe := self._probe:
            self._probe, trial = None, Iterate(state.x, state.residual)
            self._iterate(trial, penalty, data, result, probe)
            if not probe.weak:
                result.converged &= probe.vanished
                state.x, state.residual = trial.x, trial.residual
                return
            result.residuals.clear()
            constants = self.system.constants(by_patch=True)
            self.modes = find_modes(
                self._apply, constants, self.system.threshold, self.tolerance, self._random, self.limit
            )
        self._iterate(state, penalty, data, result, None)

    def _iterate(
        self, state: Iterate, penalty: np.ndarray | float, data: Data, result: Solution, probe: Probe | None
    ) -> None:
        crowded = self.modes.crowded
        modes = Modes.only(self.modes.constants) if crowded else self.modes
        shift = penalty + (self.system.threshold if crowded and result.settled else 0.0)
        start = Iterate(state.x, state.residual)
        inner = Iterate(np.zeros_like(state.x), modes.remove(state.residual - penalty * state.x))
        first, scale = inner.residual, float(np.linalg.norm(data.rhs))

        def update() -> None:
            """A x is known outside the modes from the inner residual, and within them from their products."""
            product = (
                first
                - inner.residual
                - modes.remove(shift * inner.x)
                + (modes.products.conj() @ inner.x) @ modes.vectors
            )
            state.x, state.residual = start.x + inner.x, start.residual - product

        def weakest() -> float:
            return min(inner.smallest_eigenvalue(), probe.state.smallest_eigenvalue() if probe else 1.0)

        def accurate() -> bool:
            """Whether the residual is within the tolerance, and the map near enough to the exact one."""
            small = inner.norm <= self.tolerance * scale
            if not small and not self._repeat:
                return False
            update()
            # The map's error is at most that of x, and its noise is sigma sqrt(pixels), in the same norm.
            noise = np.sqrt(self._variance(state, data) * self.system.pixels)
            if not small and inner.norm > _ACCURACY_PER_TOLERANCE * self.tolerance * noise:
                return False
            least = weakest() if inner.alphas else self.system.threshold
            takes_last_step = not crowded and not np.any(penalty)
            left = max(1 - _LAST_STEP * least, _LAST_STEP - 1) if takes_last_step else 1.0
            return left * inner.norm <= map_accuracy(self.tolerance) * noise * least

        def done(_: Iterate) -> bool:
            if inner.residual is not first:
                result.residuals.append(inner.norm / scale)
            # While the probe runs, a smaller eigenvalue may yet show, and an iteration costs no pass of its own.
            probing = probe is not None and not probe.vanished
            only_rounding = inner.norm <= 10 * _ROUNDING * np.sqrt(data.total)
            result.converged = only_rounding or (not probing and accurate())
            found_weak = probe is not None and probe.weak
            return result.converged or found_weak or len(result.residuals) >= self.limit

        # Where drifts swamp the sky, the baseline is several iterations nearer the answer than zero is.
        guess = modes.remove(data.baseline) if probe and data.baseline is not None else None
        main = conjugate_gradients(
            inner,
            done,
            (lambda residual: modes.remove(residual / (1 + penalty))) if np.any(penalty) else None,
            lambda direction, product: modes.remove(product + shift * direction),
            guess if guess is not None and np.linalg.norm(guess) < _SWAMPED * scale else None,
        )
        run_together(self._apply, [probe.solve(), main] if probe else [main])
        result.converged = bool(result.converged)
        result.weakest = min(result.weakest, weakest())
        result.error = inner.norm / max(weakest(), NULL)
        update()
