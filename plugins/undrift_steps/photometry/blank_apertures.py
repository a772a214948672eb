"""The error of an aperture flux, from the same aperture laid all over maps of the noise."""

from dataclasses import dataclass

import numpy as np

from undrift import SkyMap
from undrift_steps.numerics.robust import SIGMA_PER_MAD
from undrift_steps.photometry.apertures import Aperture, Footprint

_LEAST_OBSERVED = 0.9  # of a trial aperture, relative to the most complete one
_DEPTH_RANGE = 0.4  # trial apertures count if their coverage is the source's to about this, in its logarithm
_MOST_TRIALS = 40_000  # neighbouring trials are nearly the same, so more would add nothing
_FEWEST_BLANKS = 5  # apertures that fit side by side, for their scatter to mean anything


@dataclass(frozen=True)
class BlankApertures:
    """Trials of one aperture. Each flux is divided by the error that it would have with independent pixels."""

    log_coverage: np.ndarray
    noise_squared: np.ndarray | None
    """The mean square over the noise maps, if the map has any."""
    sky: np.ndarray
    """The fluxes on the map itself."""
    side_by_side: float
    """How many apertures would fit in the area of the trials."""

    def noise_factor(self, coverage: float) -> float:
        """How many times correlated noise raises the error, where the map has that mean coverage."""
        if self.noise_squared is None or not len(self.noise_squared):
            return np.nan
        distance = (self.log_coverage - np.log(coverage)) / _DEPTH_RANGE
        weights = np.exp(((distance**2).min() - distance**2) / 2)
        return float(np.sqrt(np.average(self.noise_squared, weights=weights)))

    def sky_factor(self) -> float:
        """Likewise for the scatter on the map itself, which includes faint sources and cirrus."""
        if self.side_by_side < _FEWEST_BLANKS:
            return np.nan
        return float(SIGMA_PER_MAD * np.median(abs(self.sky - np.median(self.sky))))


def noise_variance(sky: SkyMap) -> np.ndarray:
    """Each pixel's variance, without the part that bright sources add. A map without errors gives its scatter."""
    if not (sky.error > 0).any():
        steps = np.diff(sky.image)
        scatter = SIGMA_PER_MAD * np.median(abs(steps[np.isfinite(steps)])) / np.sqrt(2)
        return np.where(np.isfinite(sky.image), scatter**2, 0.0)
    return np.maximum(np.nan_to_num(sky.error**2 - sky.layers.get("source_error", 0.0) ** 2), 0)


def mean_coverage(sky: SkyMap, footprint: Footprint) -> float:
    return max(footprint.total(sky.coverage, footprint.circle) / footprint.circle.sum(), 1e-9)


def try_everywhere(sky: SkyMap, aperture: Aperture, scales: np.ndarray) -> BlankApertures:
    """Centre the aperture on every pixel, by convolution."""
    from scipy.signal import fftconvolve

    reach = np.minimum(np.ceil(aperture.reach / scales), sky.grid.shape[::-1])
    x, y = (np.arange(-half, half + 1) for half in reach)
    circle, ring = aperture.shares(x, y, scales)
    observed = np.isfinite(sky.image)

    def summed(image: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return fftconvolve(np.where(observed, np.nan_to_num(image), 0.0), shares, "same").ravel()

    circle_area, ring_area = summed(observed, circle), summed(observed, ring)
    usable = circle_area >= _LEAST_OBSERVED * circle_area.max()
    if aperture.ring:
        usable &= ring_area > _LEAST_OBSERVED**4 * ring_area[usable].max() + 1e-6  # rings may reach further out
    trials = np.flatnonzero(usable)
    side_by_side = len(trials) / circle.sum()
    trials = trials[:: len(trials) // _MOST_TRIALS + 1]
    ratio = circle_area[trials] / ring_area[trials] if aperture.ring else np.zeros(len(trials))
    variance = noise_variance(sky)
    independent = summed(variance, circle**2)[trials] + ratio**2 * summed(variance, ring**2)[trials]
    independent = np.sqrt(np.where(independent > 0, independent, np.inf))

    def fluxes(image: np.ndarray) -> np.ndarray:
        return (summed(image, circle)[trials] - ratio * summed(image, ring)[trials]) / independent

    noise_squared = None
    if "noise" in sky.layers:
        noise_maps = sky.layers["noise"].reshape(-1, *sky.grid.shape)
        noise_squared = np.mean([fluxes(image) ** 2 for image in noise_maps], axis=0)
    coverage = np.maximum(summed(sky.coverage, circle)[trials] / circle_area[trials], 1e-9)
    return BlankApertures(np.log(coverage), noise_squared, fluxes(sky.image - np.nanmedian(sky.image)), side_by_side)
