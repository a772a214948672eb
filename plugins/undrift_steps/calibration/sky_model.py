"""The sky of a self-calibration: a spline that is as smooth at each place as the data allow.

The prior is on the Laplacian of the knots. Its variance is measured from place to place, so that a bright source stays
sharp, while blank sky goes flat and offers no noise to lock on.
"""

import numpy as np
from scipy import ndimage, sparse

from undrift_steps.numerics.compiled import kernel

_REACH = 5  # knots over which the sky's roughness and the data's weight are averaged
_OWN_SHARE = 0.12  # of the weight near a knot, what a change of that knot alone meets
_DOUBT = 1.5  # times the roughness that noise would give: less than that is smoothed away
_LEVELS = 3  # of coarser splines in the preconditioner
_STIFFEST = 100.0  # the prior over the data's weight; more would only slow the solver


class SkyModel:
    """The `knots`, and the `stiffness` of the prior at each of them."""

    def __init__(self, knots: np.ndarray, corner: float) -> None:
        self.knots = knots
        self.stiffness = np.zeros(knots.shape)
        self.freedom = 0.0
        """About how many of the sky's unknowns the data fix."""
        self.corner = corner
        self.finest_level = 0
        self._variances: list[np.ndarray] = []
        self._refinements = [
            [_refinement(-(-length // 2**level)) for length in knots.shape] for level in range(_LEVELS)
        ]

    def choose_prior(self, weight: np.ndarray) -> None:
        """One step toward the most probable stiffness, given the `weight` of the samples nearest to each knot."""
        curvature = np.zeros(self.knots.shape)
        _laplacian(curvature, ndimage.gaussian_filter(self.knots, 1.0, mode="nearest", radius=2))
        roughness = 5 * _local_mean(curvature**2, _REACH)
        density = _local_mean(weight, _REACH)
        observed = density > 1e-9 * density.max()
        usual = float(np.median(density[observed][::7]))
        density = np.where(observed, density, usual)
        # The share of the knots that the data fix: the waves whose number is below (density / stiffness)^(1/4).
        fixed = 1 / (2 + 8 * np.sqrt(self.stiffness / density))
        self.stiffness = 1 / (roughness / (_DOUBT * fixed) + 1 / (_STIFFEST * np.maximum(density, usual)))
        self.freedom = float(fixed[observed].sum())
        self._variances = [
            1 / (0.2 * _local_mean(weight, 3) + 16 * self.stiffness + 4 * _local_mean(self.stiffness, 3))
        ]
        density, stiffness = weight, self.stiffness
        for level in range(len(self._refinements)):
            density, stiffness = self._coarsened(density, level) / 4, self._coarsened(stiffness, level) / 4
            area = 4.0 ** (level + 1)
            from_data = density / (1 / (0.3 * area) + (self.corner / 2**self.finest_level) ** 4 * area / 3.3)
            self._variances.append(1 / (from_data + 8.6 * stiffness / area))

    def _coarsened(self, image: np.ndarray, level: int) -> np.ndarray:
        down, across = self._refinements[level]
        return down.T @ image @ across

    def _refined(self, image: np.ndarray, level: int) -> np.ndarray:
        down, across = self._refinements[level]
        return down @ (image @ across.T)

    def penalty(self, knots: np.ndarray) -> np.ndarray:
        """Apply the prior's inverse covariance to flattened knots."""
        curvature, result = np.zeros(self.knots.shape), np.zeros(self.knots.shape)
        _laplacian(curvature, knots.reshape(self.knots.shape))
        curvature *= self.stiffness
        _laplacian(result, curvature)
        return result.ravel()

    def solve(self, pull: np.ndarray) -> np.ndarray:
        """Apply a rough inverse of information plus prior."""
        pulls = [pull.reshape(self.knots.shape)]
        for level in range(len(self._refinements)):
            pulls.append(self._coarsened(pulls[-1], level))
        change = self._variances[-1] * pulls[-1]
        for level in reversed(range(len(self._refinements))):
            change = self._refined(change, level)
            if level >= self.finest_level:
                change += self._variances[level] * pulls[level]
        return change.ravel()


def _refinement(length: int) -> sparse.csr_array:
    """The matrix that takes a quadratic spline to knots of half the spacing."""
    fine = np.arange(length)
    nearest = fine // 2
    other = np.clip(nearest + 2 * (fine % 2) - 1, 0, nearest[-1])
    shares = np.repeat([0.75, 0.25], length)
    return sparse.csr_array((shares, (np.tile(fine, 2), np.append(nearest, other))))


def _local_mean(image: np.ndarray, reach: int) -> np.ndarray:
    """Summed anew for each pixel: a running sum would carry the rounding of a bright source across the map."""
    for axis in range(2):
        image = ndimage.correlate1d(image, np.full(reach, 1 / reach), axis, mode="nearest")
    return image


@kernel
def _laplacian(out: np.ndarray, image: np.ndarray) -> None:
    """With mirrored edges, which keep it symmetric."""
    height, width = image.shape
    for row in range(height):
        below, line, above, result = image[max(row - 1, 0)], image[row], image[min(row + 1, height - 1)], out[row]
        for i in range(width):
            result[i] = below[i] + above[i] - 4 * line[i]
        for i in range(width - 1):
            result[i] += line[i + 1]
        for i in range(width - 1):
            result[i + 1] += line[i]
        result[0] += line[0]
        result[width - 1] += line[width - 1]
