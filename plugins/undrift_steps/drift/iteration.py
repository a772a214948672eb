"""The equations that conjugate gradients see, and when they have converged."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from undrift_steps.drift.problem import ROUNDING, Fit
from undrift_steps.drift.settling import LAST_STEP
from undrift_steps.drift.weak_modes import NULL, Modes, Probe
from undrift_steps.numerics.conjugate_gradients import Iterate, Operator

DEFAULT_TOLERANCE = 1e-6
_DEFAULT_ACCURACY, _WORST_ACCURACY = 7e-4, 0.1  # of the map's noise; the first is safely below the promised 0.1%
_SWAMPED = 1.5  # X'Wd is larger than X'WZd by more than this where the sky outweighs the drifts


@dataclass(frozen=True)
class Stopping:
    """When to stop iterating. `tick` is called in each iteration.

    A `repeat` of an earlier fit starts from a small residual, and need not shrink that by the whole tolerance.
    """

    tolerance: float
    max_iterations: int
    tick: Callable[[], object] = lambda: None
    repeat: bool = False

    @property
    def accuracy(self) -> float:
        """The tolerance as a distance from the exact map, in units of the map's noise."""
        return min(_DEFAULT_ACCURACY * self.tolerance / DEFAULT_TOLERANCE, _WORST_ACCURACY)

    def counting(self, multiply: Operator) -> Operator:
        """The same product, which ticks."""

        def counted(vectors: Any) -> Any:
            self.tick()
            return multiply(vectors)

        return counted


class Deflated:
    """(A + penalty) step = what a fit still lacks, outside its modes.

    Weak modes that are too many to be listed stay in the equations, and are damped if they are to be settled.
    """

    def __init__(self, fit: Fit, penalty: np.ndarray | float) -> None:
        self.fit, self._penalty, crowded = fit, penalty, fit.modes.crowded
        self._modes = Modes.only(fit.modes.constants) if crowded else fit.modes
        self._shift = penalty + (fit.problem.threshold if crowded and fit.settled else 0.0)
        self._start = fit.a, fit.residual
        self.right = self._modes.remove(fit.residual - penalty * fit.a)
        self.step = Iterate(np.zeros_like(fit.a), self.right.copy())
        self.is_plain = not crowded and not np.any(penalty)
        self.precondition = self._precondition if np.any(penalty) else None

    def product(self, direction: np.ndarray, A_direction: np.ndarray) -> np.ndarray:
        return self._modes.remove(A_direction + self._shift * direction)

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        return self._modes.remove(residual / (1 + self._penalty))

    def first_guess(self) -> np.ndarray | None:
        """Where drifts swamp the sky, the baseline is several iterations nearer the answer than zero is."""
        if self.fit.data.baseline is None:
            return None
        guess = self._modes.remove(self.fit.data.baseline)
        return guess if np.linalg.norm(guess) < _SWAMPED * np.linalg.norm(self.fit.b) else None

    def update_fit(self) -> None:
        """Take the step as it stands. A times the step follows from its residual and the modes' products."""
        modes, step = self._modes, self.step
        outside = self.right - step.residual - modes.remove(self._shift * step.x)
        self.fit.a, self.fit.residual = self._start
        self.fit.move(step.x, outside + (modes.products.conj() @ step.x) @ modes.vectors)


class Convergence:
    """Called before each iteration, it says whether to stop. A small residual does not prove a converged map."""

    def __init__(self, equations: Deflated, stop: Stopping, probe: Probe | None) -> None:
        self._equations, self._fit, self._stop, self._probe = equations, equations.fit, stop, probe
        self._scale = float(np.linalg.norm(self._fit.b))

    def __call__(self, step: Iterate) -> bool:
        fit, probe = self._fit, self._probe
        if step.x.any():
            fit.residuals.append(step.norm / self._scale)
        # While the probe runs, a smaller eigenvalue may yet show, and an iteration costs no pass of its own.
        probing = probe is not None and not probe.vanished
        only_rounding = step.norm <= ROUNDING * np.sqrt(fit.data.dtWd)
        fit.converged = bool(only_rounding or (not probing and self._is_accurate(step)))
        found_weak = probe is not None and probe.weak
        return fit.converged or found_weak or len(fit.residuals) >= self._stop.max_iterations

    def _is_accurate(self, step: Iterate) -> bool:
        """Whether the residual is within the tolerance, and the map near enough to the exact one."""
        stop, problem = self._stop, self._fit.problem
        is_small = step.norm <= stop.tolerance * self._scale
        if not is_small and not stop.repeat:
            return False
        self._equations.update_fit()
        # The map's error is at most that of a, and its noise is sigma sqrt(pixels), in the same norm.
        noise = np.sqrt(self._fit.variance() * problem.pixels)
        if not is_small and step.norm > stop.accuracy * noise:
            return False
        least = self._weakest() if step.alphas else problem.threshold
        after_last_step = max(1 - LAST_STEP * least, LAST_STEP - 1) if self._equations.is_plain else 1.0
        return bool(after_last_step * step.norm <= max(stop.accuracy, _DEFAULT_ACCURACY) * noise * least)

    def _weakest(self) -> float:
        of_probe = self._probe.state.smallest_eigenvalue() if self._probe else 1.0
        return min(self._equations.step.smallest_eigenvalue(), of_probe)

    def record(self) -> None:
        """Put the outcome in the fit, once the iteration has stopped."""
        fit, weakest = self._fit, self._weakest()
        self._equations.update_fit()
        fit.converged &= self._probe is None or bool(self._probe.vanished)
        fit.weakest, fit.error = min(fit.weakest, weakest), self._equations.step.norm / max(weakest, NULL)
