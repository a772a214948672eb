"""The prior that keeps the sky of a self-calibration as smooth at each place as the data allow.

The prior is on the Laplacian of the knots. Its variance is measured from place to place, so that a bright source stays
sharp, while blank sky goes flat and offers no noise to lock on.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from undrift_steps.calibration.multigrid import add_refined, coarsened, laplacian
from undrift_steps.numerics.compiled import lean_kernel
from undrift_steps.numerics.robust import thinned
from undrift_steps.numerics.smoothing import separable_filter
from undrift_steps.toolkit import each_in_threads

KNOTS_PER_BEAM = 3.0  # with so many to its FWHM, a spline follows a Gaussian to 0.3% of the peak
LEVELS = 5
"""How often the preconditioner doubles the knots' spacing. The knots' sides must be halved so many times.

With fewer, wide and bright emission comes in slowly, and the detectors' gains make up for what is missing.
"""

_REACH = 5  # knots over which the sky's roughness and the data's weight are averaged
_GAUSSIAN = np.array([1, 4, 6, 4, 1]) / 16  # of one knot: it leaves a point source 1/5 of its roughness, noise 1/125
_SOURCE_ROUGHNESS = 5.0  # so this restores that of the sky, and hardly any of the noise
_NOISE_MARGIN = 1.5  # times the roughness that noise would give: less than that is smoothed away
_STIFFEST = 100.0  # the prior over the data's weight; more would only slow the solver

# Integrals over one basis function, in units of its spacing: its square, and those of its second derivative and its
# Laplacian. The finest level has cubic splines and a Laplacian of five points; the others have quadratic ones.
_FINEST_SQUARE, _FINEST_LAPLACIAN = 0.2, 20.0
_SQUARE, _CURVATURE, _LAPLACIAN = 0.3, 3.3, 8.6


class SkyPrior:
    """The `stiffness` of the prior at each knot."""

    def __init__(self, shape: tuple[int, ...], corner: float) -> None:
        self.shape = shape
        self.corner = corner
        """The wavenumber, in radians a knot, below which the baselines take the sky."""
        self.coarse = False
        """Whether changes are kept to knots of twice the spacing, with baselines twice as slow."""
        self.stiffness = np.zeros(shape)
        self.freedom = 0.0
        """About how many of the sky's unknowns the data fix."""
        self._weight = np.zeros(shape)
        self._variances: list[np.ndarray] = []
        self._curvature = np.zeros(shape)

    def choose(self, knots: np.ndarray, weight: np.ndarray) -> None:
        """One step toward the most probable stiffness, given the `weight` of the samples nearest to each knot."""
        laplacian(self._curvature, _smoothed(knots, _GAUSSIAN))
        roughness, density = each_in_threads(partial(_local_mean, reach=_REACH), [self._curvature**2, weight])
        observed = density > 1e-9 * density.max()
        usual = float(np.median(thinned(density[observed])))
        self.freedom = _stiffen(*(image.ravel() for image in (self.stiffness, roughness, density, observed)), usual)
        self._weight, self._variances = weight, []

    def _level_variances(self, weight: np.ndarray) -> list[np.ndarray]:
        """For each level, the step of each knot for a unit of score: from its variance were all others known."""
        finest = 1 / (_FINEST_SQUARE * _local_mean(weight, 3) + _FINEST_LAPLACIAN * self.stiffness)
        variances = [0 * finest if self.coarse else finest]
        density, stiffness, corner = weight, self.stiffness, self.corner / 2 if self.coarse else self.corner
        for level in range(1, LEVELS + 1):
            density, stiffness, area = coarsened(density) / 4, coarsened(stiffness) / 4, 4.0**level
            from_data = density / (1 / (_SQUARE * area) + corner**4 * area / _CURVATURE)
            variances.append(1 / (from_data + _LAPLACIAN * stiffness / area))
        # Where the data fix the sky, every level would otherwise take the whole step.
        variances[1:] = [np.maximum(own - coarsened(finer) / 16, 0) for finer, own in pairwise(variances)]
        # Knots overlap, and so together they would overshoot. The solver would then neglect the other unknowns.
        return [_FINEST_SQUARE * own for own in variances]

    def penalty(self, knots: np.ndarray, out: np.ndarray) -> None:
        """Apply the prior's inverse covariance to flattened knots."""
        laplacian(self._curvature, knots.reshape(self.shape), self.stiffness)
        laplacian(out.reshape(self.shape), self._curvature)

    def solve(self, score: np.ndarray, out: np.ndarray) -> None:
        """Apply a rough inverse of information plus prior: the sum of a diagonal one on each level."""
        self._variances = self._variances or self._level_variances(self._weight)  # not every round solves
        scores = [score.reshape(self.shape)]
        for _ in range(LEVELS):
            scores.append(coarsened(scores[-1]))
        changes = [out.reshape(self.shape), *scores[1:]]
        for level in reversed(range(LEVELS + 1)):
            np.multiply(self._variances[level], scores[level], out=changes[level])
            if level < LEVELS:
                add_refined(changes[level], changes[level + 1])


@lean_kernel
def _stiffen(
    stiffness: np.ndarray, roughness: np.ndarray, density: np.ndarray, observed: np.ndarray, usual: float
) -> float:
    """Move the `stiffness` one step, and return the sky's freedom. Unless `observed`, the density is `usual`."""
    freedom = 0.0
    for i in range(len(stiffness)):
        own = density[i] if observed[i] else usual
        # The share of the knots that the data fix: the waves whose number is below (density / stiffness)^(1/4).
        fixed = 1 / (2 + 8 * np.sqrt(stiffness[i] / own))
        variance = _SOURCE_ROUGHNESS * roughness[i] / (_NOISE_MARGIN * fixed)
        stiffness[i] = 1 / (variance + 1 / (_STIFFEST * max(own, usual)))
        freedom += fixed * observed[i]
    return freedom


def _local_mean(image: np.ndarray, reach: int) -> np.ndarray:
    """Summed anew for each pixel: a running sum would carry the rounding of a bright source across the map."""
    return _smoothed(image, np.full(reach, 1 / reach))


def _smoothed(image: np.ndarray, weights: np.ndarray) -> np.ndarray:
    reach = len(weights) // 2
    return separable_filter(np.pad(image, reach, "edge"), weights)[reach:-reach, reach:-reach].copy()
