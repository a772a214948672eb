"""Data minus sky, and the rms that the sky is expected to add to each residual."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from undrift import Block, Timelines
from undrift.sdk import BAD
from undrift_steps.model.robust_map import RobustMap, kernel_arrays
from undrift_steps.model.scatter import IN_PIXEL, ROUNDING, Scatter
from undrift_steps.model.sky import has_places, steepness
from undrift_steps.model.smooth_sky import SmoothSky
from undrift_steps.model.strips import by_strips
from undrift_steps.numerics.binning import COUNT, WEIGHT, mean_of, scatter_of
from undrift_steps.numerics.compiled import frozen, kernel
from undrift_steps.numerics.robust import thinned
from undrift_steps.numerics.smoothing import FWHM_PER_SIGMA
from undrift_steps.numerics.stretches import STRETCH, enter_stretch, fetch_stretch, new_stretch, visit_pixel
from undrift_steps.toolkit import Maps, beam_in_pixels, bin_moments, grid_of

MAPS = Maps(per_thread=8, shared=20)
FLAT_SHARE = 0.6
"""Of the pixels count as flat, however steep the sky, since the noise must be measured somewhere."""
MASKABLE = 0.1
"""Of the pixels may be left out of a fit as too steep. If more are, the fit needs a smooth sky."""
_MISFIT_REACH = 2  # pixels, that the filters of `_local_misfit` span together


@dataclass(frozen=True)
class SkyFit:
    """The sky as most of each pixel's samples see it, and how the samples of `data` scatter about it.

    The maps are the sky's `level`, NaN where unobserved, the size of its `slope`, the `count` of samples, and
    `sky_rms`: what the sky adds to their scatter. Where that is at most `flat`, the residuals tell of the instrument.
    Below `rounding` they mean nothing.
    """

    data: Timelines
    robust: RobustMap
    slope: np.ndarray
    scatter: Scatter
    sky_rms: np.ndarray
    flat: float
    rounding: float

    @property
    def level(self) -> np.ndarray:
        return self.robust.level

    @property
    def count(self) -> np.ndarray:
        return self.robust.count

    @classmethod
    def of(cls, data: Timelines, moments: np.ndarray | None = None) -> SkyFit:
        """For a sky that is flat in each pixel, in three passes; `moments` saves one."""
        MAPS.require(grid_of(data))
        return cls.of_map(data, RobustMap.of(data, moments), IN_PIXEL)

    @classmethod
    def of_map(cls, data: Timelines, robust: RobustMap, least_error: float = 0.0) -> SkyFit:
        """The same for a map that has been made. It allows for a pointing error of `least_error` pixels at least."""
        level, count, seen = robust.level, robust.count, robust.count > 0
        slope = steepness(level, robust.variance)
        observed = level[seen]
        rounding, usual = ROUNDING * float(max(observed.max(), -observed.min())), np.median(thinned(observed))
        contrast = by_strips(lambda level, seen: np.where(seen, abs(level - usual), 0.0), level, seen)
        scatter = Scatter.fit(robust.scatter, slope, contrast, count, rounding)
        # A sample that misses its pixel meets the slope of another: up to twice its rms error away, within a beam.
        # On a point source the miss may have passed for an error of gain: one sigma of the beam is like all of it.
        beam = max(beam_in_pixels(data.meta, grid_of(data)), 1)
        in_pixels = np.hypot(scatter.pointing_error, scatter.gain_error * beam / FWHM_PER_SIGMA)
        reach = round(min(2 * np.sqrt(max(in_pixels**2 - least_error**2, 0)), beam))
        allowed = replace(scatter, pointing_error=max(scatter.pointing_error, least_error))

        def from_sky(slope: np.ndarray, contrast: np.ndarray, rms: np.ndarray, count: np.ndarray) -> np.ndarray:
            slope_met = ndimage.maximum_filter(slope, 2 * reach + 1) if reach else slope
            expected = allowed.from_sky(slope_met, contrast)
            if least_error:
                return expected
            return np.maximum(expected, np.minimum(_local_misfit(rms, count, scatter.noise), IN_PIXEL * slope_met))

        sky_rms = by_strips(from_sky, slope, contrast, robust.scatter, count, reach=max(reach, _MISFIT_REACH))
        flat = max(scatter.noise / 2, float(np.quantile(thinned(sky_rms[seen]), FLAT_SHARE)))
        return cls(data, robust, slope, scatter, sky_rms, flat, rounding)

    def smooth(self) -> SkyFit:
        """The fit to the `flattened` data, if there are such."""
        found = self.flattened()
        return SkyFit.of_map(*found) if found else self

    def flattened(self) -> tuple[Timelines, RobustMap] | None:
        """A copy of the data without the sky's structure within pixels, and its map, if that is worth the passes.

        It is where that structure exceeds the noise for more of the samples than can be masked.
        """
        steep = self.count[IN_PIXEL * self.slope > self.scatter.noise].sum() / self.count.sum()
        if steep <= MASKABLE or not has_places(self.data) or not (fitted := SmoothSky.fit(self.data, self.robust)):
            return None
        smooth, robust = fitted
        return self.data.rewrite(lambda block: {"signal": smooth.flatten(block)}, "sky within pixels"), robust

    def block(self, other: Block) -> Block:
        """The same samples of `data` as this block of the timelines that they were made from."""
        scan = self.data.scans[other.index]
        return other if scan is other.scan else Block(scan, other.index, other.rows)

    def residuals(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Data minus sky, and each sample's `sky_rms`. Both are NaN for samples that are bad or off the grid."""
        residual, sky_rms = np.empty(block.shape, np.float32), np.empty(block.shape, np.float32)
        _subtract_sky(residual, sky_rms, *kernel_arrays(block), BAD, self._table)
        return residual, sky_rms

    @cached_property
    def _table(self) -> np.ndarray:
        """The two maps side by side, so that one read from memory fetches both."""
        return frozen(np.column_stack([self.level.ravel(), self.sky_rms.ravel()]))


def _local_misfit(rms: np.ndarray, count: np.ndarray, noise: float) -> np.ndarray:
    """The scatter beyond the noise that a few pixels have together: on a source's core, or among holes in the map.

    A glitch or a jump is in one pixel or one row, and does not count.
    """
    excess = rms**2 - noise**2 * (1 + 2 / np.sqrt(np.maximum(count, 1)))
    shared = ndimage.minimum_filter(np.fmin(excess, np.inf), 2)
    return np.sqrt(ndimage.maximum_filter(np.where(shared < np.inf, shared, 0.0).clip(min=0), 4, origin=-1))


def flattened(data: Timelines) -> Timelines:
    """Timelines that a fit with flat pixels can be made on: these, or on bright sky `SkyFit.flattened`."""
    moments, shape = bin_moments(data), grid_of(data).shape
    # Glitches steepen the plain map, so if even that is gentle the robust one need not be made.
    count, noise = (
        moments[:, COUNT],
        np.sqrt(scatter_of(moments)[2] * moments[:, COUNT].sum() / moments[:, WEIGHT].sum()),
    )
    slope = steepness(mean_of(moments).reshape(shape), (noise**2 / np.maximum(count, 1)).reshape(shape))
    # The scatter in pixels holds the structure itself, so it is only a bound on the noise.
    if count[IN_PIXEL * slope.ravel() > noise / 2].sum() <= MASKABLE * count.sum():
        return data
    fit = SkyFit.of(data, moments)
    del moments, count, slope
    found = fit.flattened()
    return found[0] if found else data


@kernel
def _subtract_sky(
    residual: np.ndarray, sky_rms: np.ndarray, signal: np.ndarray, pixel: np.ndarray, flags: np.ndarray,
    weights: np.ndarray, exclude: int, table: np.ndarray,
) -> None:  # fmt: skip
    stretch = new_stretch()
    for start in range(0, signal.shape[1], STRETCH):
        for row in range(len(signal)):
            fetch_stretch(residual, row, start)
            fetch_stretch(sky_rms, row, start)
            own, rms = residual[row, start:], sky_rms[row, start:]
            for i in range(enter_stretch(stretch, signal, pixel, flags, weights, exclude, row, start)):
                p = visit_pixel(table, stretch, i)
                if p < len(table):
                    own[i], rms[i] = stretch.value[i] - table[p, 0], table[p, 1]
                else:
                    own[i] = rms[i] = np.nan
