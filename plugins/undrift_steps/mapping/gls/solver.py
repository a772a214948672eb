"""Solve the GLS equations by conjugate gradients, for the data and for draws of the noise in the same passes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from undrift import Scan, workspace
from undrift_steps.mapping.gls.preconditioner import Preconditioner
from undrift_steps.mapping.gls.reference_sky import CODES_PER_DOUBLING
from undrift_steps.mapping.gls.samples import Samples
from undrift_steps.mapping.gls.smooth_response import ScanGeometry
from undrift_steps.mapping.gls.system import GlsSystem, Operands, Problem
from undrift_steps.numerics.compiled import lean_kernel
from undrift_steps.numerics.conjugate_gradients import Iterate, Solve, conjugate_gradients, run_together

_WATCHED = 3  # iterations, whose summed change of the map stands for the error that is left
_USUAL_STEP = 0.4  # a shorter step shows a poor preconditioner, not a small error, so its change counts for more
_SOURCE_EIGENVALUE = 0.8
_ROUNDING = 1e-14  # of the reference sky; a residual below that is noise of the arithmetic


@dataclass(frozen=True)
class StoppingRule:
    """When to stop: at a relative `residual`, if one is given; else when the map moves less than `change`.

    `change` is an rms over the pixels, in units of their white noise. A `share` of the largest step is added to it.
    It must hold in each of `parts` by `parts` pieces of the map.
    """

    change: float
    most_iterations: int
    residual: float | None = None
    share: float = 0.0
    parts: int = 1


@dataclass
class Solver:
    system: GlsSystem
    preconditioner: Preconditioner
    white_weight: np.ndarray
    """The inverse variance of each pixel of the padded map, from the noise between neighbouring samples alone."""

    def rms(self, change: np.ndarray, parts: int = 1) -> float:
        """The rms of a change of the map, less its mean, in units of each pixel's white noise, in its worst piece."""
        padded, weight = self.system.map, self.white_weight
        sums = np.zeros((parts, parts, 2))
        edges = (
            np.append(np.arange(parts) * own // parts, whole)
            for own, whole in zip(padded.grid_shape, padded.shape, strict=True)
        )
        image, mean = change[: padded.size], weight @ change[: padded.size] / weight.sum()
        _add_squares(sums, image.reshape(padded.shape), mean, weight.reshape(padded.shape), *edges)
        return float(np.sqrt(np.max(sums[..., 0] / np.maximum(sums[..., 1], 1))))

    def solve(self, problem: Problem, rule: StoppingRule) -> None:
        """Improve the problem's solution until it meets the rule."""
        self.run([self.solving(problem, rule)])

    def solving(self, problem: Problem, rule: StoppingRule) -> Solve:
        """The same, for `run`. It first asks for the problem's misfit, and then for the matrix times vectors."""
        system = self.system
        residual = yield problem.misfit(system)
        system.add_prior(residual, problem.x if problem.true_series is None else problem.x + problem.true_series, -1.0)
        problem.gradients = [vector @ residual for vector in self.preconditioner.plane_vectors]
        yield from conjugate_gradients(
            Iterate(problem.x, residual), self._stopping_test(problem, rule), self.preconditioner
        )
        if system.free_level:
            image = problem.x[: system.map.size]
            image -= np.average(image, weights=system.map.pad(system.samples.sky.weight))

    def run(self, solves: Iterable[Solve], at_once: int | None = None) -> None:
        """Let them share their passes. The first pass also has the preconditioner's planes, unless it knows them."""
        planes = [] if self.preconditioner.plane_vectors else self.preconditioner.trial_planes()

        def apply(asked: list[np.ndarray | Operands]) -> list[np.ndarray]:
            advance(1)
            products = self.system.apply([*asked, *planes])
            if planes:
                self.preconditioner.set_planes(planes, products[len(asked) :])
                planes.clear()
            return products[: len(asked)]

        with workspace().progress("iterating", None) as advance:
            run_together(apply, solves, at_once)

    def _stopping_test(self, problem: Problem, rule: StoppingRule) -> Callable[[Iterate], bool]:
        changes: list[float] = []
        reference = self.system.map.pad(self.system.samples.sky.image) * (problem.true_series is None)
        floor = _ROUNDING * float(np.linalg.norm(self.white_weight * reference))

        def done(state: Iterate) -> bool:
            if problem.residuals:
                changes.append(self.rms(state.direction, rule.parts) * max(state.alphas[-1], _USUAL_STEP))
            problem.x = state.x
            problem.residuals.append(norm := state.norm)
            if rule.residual is None:
                limit = rule.change + rule.share * max(changes, default=0)
                settled = len(changes) >= _WATCHED and sum(changes[-_WATCHED:]) < limit
                problem.converged = settled or norm <= max(floor, 1e-10 * problem.residuals[0])
            else:
                problem.converged = norm <= max(floor, rule.residual * problem.residuals[0])
            return problem.converged or len(changes) >= rule.most_iterations

        return done


@lean_kernel
def _add_squares(
    sums: np.ndarray, image: np.ndarray, mean: float, weight: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> None:
    """For each piece between those `rows` and `columns`: the weighted squares about the mean, and their count."""
    for i in range(len(rows) - 1):
        for y in range(rows[i], rows[i + 1]):
            for j in range(len(columns) - 1):
                squares, count = 0.0, 0
                for x in range(np.uint64(columns[j]), np.uint64(columns[j + 1])):
                    squares += weight[y, x] * (image[y, x] - mean) ** 2
                    count += weight[y, x] > 0
                sums[i, j, 0] += squares
                sums[i, j, 1] += count


def make_solver(samples: Samples, scans: Sequence[Scan], geometry: dict[int, ScanGeometry]) -> Solver:
    """The solver for these samples, under the noise that `scans` describe. This is one light pass."""
    system = GlsSystem(samples, scans)
    system.keep_factors()
    weights = samples.pixel_weights([own.weights for own in system.own])
    downweight = samples.map.pad(samples.sky.downweight)
    white_weight = weights * 2 ** (downweight / CODES_PER_DOUBLING)
    # Pixels on sources weigh too little to steer the iterations, and diverge unless their eigenvalues are usual.
    stiffness = max(own.white_weights.sum() / own.weights.sum() for own in system.own if own.weights.any())
    rough = downweight > 0
    weights[rough] *= 1 + (stiffness / _SOURCE_EIGENVALUE - 1) * (
        1 - weights[rough] / np.maximum(white_weight[rough], 1e-300)
    )
    return Solver(system, Preconditioner(system, weights, geometry), white_weight)
