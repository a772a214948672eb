"""The most probable drift under a Gaussian prior, for the data and for simulations of them.

It minimises |d - P m - X E u|^2 / variance + sum(u^2 / prior) over the sky m and the unknowns u, which E takes to the
model's coefficients.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from undrift_steps.drift.destriping.preconditioner import Preconditioner, SmoothSkies
from undrift_steps.drift.destriping.simulations import Sums
from undrift_steps.drift.destriping.sloped_sky import SlopedSky
from undrift_steps.drift.destriping.sparse_products import times
from undrift_steps.drift.iteration import Stopping
from undrift_steps.numerics.conjugate_gradients import Iterate, conjugate_gradients, run_together

_LEAST_EIGENVALUE = 1e-5  # a weaker mode is set by the prior, and its accuracy is not waited for
_ROUNDING = 1e-13  # of the data's size
_FEWEST_ITERATIONS = 3  # before which the smallest eigenvalue cannot be judged


@dataclass
class Posterior:
    """The `unknowns`, a column for each realisation. A simulation's are its error: its fit less its true drift."""

    unknowns: np.ndarray
    residuals: list[float]
    converged: bool
    error: float = 0.0
    """The rms by which the map may still be from the exact one."""


class Equations:
    """All of the equations but the sky, for unknowns that are scaled to a unit `prior`."""

    def __init__(self, sums: Sums, smooth: SmoothSkies, expansion: Any, prior: np.ndarray, variance: float) -> None:
        self.sums, self.smooth, self.prior, self.variance = sums, smooth, prior, variance
        self.scaled = sparse.csr_array(expansion @ sparse.diags_array(np.sqrt(prior / variance)))
        """Takes them to the model's coefficients, in units of the noise."""
        for_empty_sky = self.scaled.T @ sums.gram @ self.scaled + sparse.eye_array(len(prior))
        self.preconditioner = Preconditioner(for_empty_sky, self.scaled.T @ smooth.projected)


def most_probable(
    equations: Equations, sky: SlopedSky, draws: np.ndarray, start: np.ndarray, stop: Stopping
) -> Posterior:
    """Conjugate gradients from `start`. `draws` are the simulations' true drifts, over the roots of the prior.

    All realisations are solved as one vector, so that an unfinished solve treats the data and the simulations alike.
    """
    sums, sloped, scaled, transposed = equations.sums, equations.sums.sloped, equations.scaled, equations.scaled.T
    root, noise = np.sqrt(equations.prior), np.sqrt(equations.variance)
    inverse = equations.preconditioner.inverse(equations.smooth.share_in(sky))

    def misfit(vectors: np.ndarray, binned: np.ndarray | float = 0.0) -> np.ndarray:
        """The matrix times the vectors. With `binned`, the sky is fitted to their drift less those data."""
        stop.tick()
        coefficients = scaled @ vectors
        through_sky = sloped.gather(sky.fit(sloped.scatter(coefficients, sky.free) - binned), sky.free)
        return vectors + transposed @ (times(sums.gram, coefficients) - through_sky)

    scales = sums.scales(equations.variance) / noise
    first = np.divide(start, root[:, None], out=-draws, where=root[:, None] > 0)
    state = Iterate(first, transposed @ (sums.projected * scales) - draws - misfit(first, sums.binned * scales))
    sizes = state.sizes
    allowed = stop.accuracy**2 * np.count_nonzero(sums.weight)
    rounding = _ROUNDING**2 * sums.totals[0] / equations.variance

    def weakest() -> float:
        return max(state.smallest_eigenvalue(), _LEAST_EIGENVALUE)

    def converged() -> bool:
        if sizes and sizes[-1] <= rounding:
            return True
        # The error, in units of the fit's own uncertainty, is at most the residual over the root of the eigenvalue.
        return len(sizes) >= _FEWEST_ITERATIONS and bool(sizes[-1] <= allowed * weakest())

    def done(_: Iterate) -> bool:
        return converged() or len(sizes) >= stop.max_iterations

    run_together(lambda stacks: [misfit(stacks[0])], [conjugate_gradients(state, done, inverse)])
    residuals = np.sqrt(np.maximum(sizes, 0) / (sizes[0] or 1.0))
    error = noise * np.sqrt(max(sizes[-1], 0) / weakest() / sums.weight.sum())
    return Posterior(state.x * root[:, None], list(residuals), converged(), float(error))
