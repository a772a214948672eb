"""Take out of a working copy of the timelines what hides faults: a strong common drift, and the slope in each pixel.

Each costs further passes, so it is done only for data that need it. The copy serves to find faults, and no more.
"""

import numpy as np

from undrift import Block, Timelines
from undrift.sdk import BAD
from undrift_steps.cleaning.robust_sky import CAUCHY_WIDTH, RobustSky, measure_sky
from undrift_steps.numerics.compiled import compact, frozen
from undrift_steps.numerics.outliers import add_robust, running_median
from undrift_steps.numerics.robust import median_scatter, nan_median, white_level
from undrift_steps.toolkit import Placer, grid_of

_FEWEST_DETECTORS = 16  # the mean of fewer holds too much of each one's own faults
_SLOW_NOISE = 2.5  # times the white noise: a sample's scatter about its pixel must be more, for stripes to matter
_STRONG_COMMON = 0.2  # of that scatter must be common. The map has taken up much of the rest of the common drift
_EVERY = 8  # detectors: enough for the typical white noise
_SPIKE_SAMPLES = 2  # what hits the whole array for so short a time stays in, to be flagged
_STEEP_SHARE = 0.3  # of the samples must lie on steep sky for the slopes to be worth their cost
_FEWEST_IN_PIXEL = 5  # samples, in the typical pixel; from fewer, the slopes are too rough
_SLOPES_EXPLAIN = (0.1, 0.35)  # of the step to the next pixel: less scatter means flat pixels, and more, bad pointing


def working_copy(data: Timelines) -> tuple[Timelines, RobustSky]:
    """Timelines in which glitches and jumps stand out best, and their sky."""
    sky = measure_sky(data)
    common = _strong_common_drift(data, sky)
    if common is not None:
        del sky
        data = data.rewrite(lambda block: {"signal": block.signal - common[block.index]}, "common drift")
        sky = measure_sky(data)
    if _slopes_matter(data, sky):
        data = _without_slopes(data, sky)
        del sky
        sky = measure_sky(data, slopes_removed=True)
    return data, sky


def _strong_common_drift(data: Timelines, sky: RobustSky) -> list[np.ndarray] | None:
    """For each scan, what its detectors share of data minus sky, if that is most of it. It leaves stripes in a map."""
    if min(scan.shape[0] for scan in data.scans) < _FEWEST_DETECTORS or not sky.noise > 0:
        return None
    if not sky.noise > _SLOW_NOISE * _white_noise(data):
        return None
    common = _closer_to_common(data, sky, [np.zeros(scan.shape[1]) for scan in data.scans])
    if not median_scatter(np.concatenate(common)) > _STRONG_COMMON * sky.noise:
        return None
    common = _closer_to_common(data, sky, common)
    smooth = []
    for scan, drift in zip(data.scans, common, strict=True):
        known = drift != 0
        drift[known] = running_median(drift[known].astype(np.float32), _SPIKE_SAMPLES)
        smooth.append(drift.astype(scan.signal.dtype))
    return smooth


def _white_noise(data: Timelines) -> float:
    def measure(block: Block) -> np.ndarray:
        some = slice(-block.rows.start % _EVERY, None, _EVERY)
        signal = block.signal[some]
        return white_level(signal, block.flags[some] & BAD == 0) if len(signal) else np.empty(0)

    return float(nan_median(np.concatenate([part for parts in data.collect(measure) for part in parts])))


def _closer_to_common(data: Timelines, sky: RobustSky, common: list[np.ndarray]) -> list[np.ndarray]:
    """One step toward Cauchy's mean over the detectors: a robust map whose pixels are the moments in time."""
    scale = (CAUCHY_WIDTH * sky.noise) ** 2

    def add(sums: tuple[np.ndarray, ...], block: Block) -> None:
        residual = sky.residuals(block)[0]
        moment = np.where(np.isnan(residual), np.int32(-1), np.arange(block.shape[1], dtype=np.int32))
        arrays = frozen(residual), frozen(moment), compact(block.flags), frozen(np.ones((len(residual), 1)))
        add_robust(sums[block.index], *arrays, BAD, frozen(common[block.index]), scale)

    totals = data.accumulate(lambda: tuple(np.zeros((len(drift), 2)) for drift in common), add, "common drift")
    changes = (sums[:, 1] / np.where(sums[:, 0] > 0, sums[:, 0], np.inf) for sums in totals)
    return [drift + change for drift, change in zip(common, changes, strict=True)]


def _slopes_matter(data: Timelines, sky: RobustSky) -> bool:
    if grid_of(data).wcs is None or not all(scan.has_positions for scan in data.scans):
        return False
    steep = sky.count[sky.leeway > sky.noise / 2].sum() / sky.count.sum()
    least, most = _SLOPES_EXPLAIN
    well_covered = np.median(sky.count[sky.count > 0]) >= _FEWEST_IN_PIXEL
    return bool(steep > _STEEP_SHARE and well_covered and least < sky.step_share < most)


def _without_slopes(data: Timelines, sky: RobustSky) -> Timelines:
    placer = Placer(grid_of(data))
    # The last entry is for the samples without a pixel, which have -1.
    slopes = [np.append(_slope(sky.level, axis), 0) for axis in (1, 0)]

    def flatten(block: Block) -> dict[str, np.ndarray]:
        signal = block.signal.copy()
        for place, slope in zip(placer(block), slopes, strict=True):
            offset = np.nan_to_num(place - np.floor(place + 0.5), copy=False)
            signal -= offset * slope[block.pixel]
        return {"signal": signal}

    return data.rewrite(flatten, "slopes")


def _slope(image: np.ndarray, axis: int) -> np.ndarray:
    """The change for each pixel along an axis, from four neighbours, or from two or one where the map ends."""
    padded = np.pad(np.moveaxis(image, axis, 0), [(2, 2), (0, 0)], constant_values=np.nan)
    far_back, back, here, ahead, far_ahead = (padded[shift : shift + image.shape[axis]] for shift in range(5))
    slope = (8 * (ahead - back) - (far_ahead - far_back)) / 12
    for rougher in ((ahead - back) / 2, ahead - here, here - back, 0.0):
        slope = np.where(np.isnan(slope), rougher, slope)
    return np.moveaxis(slope, 0, axis)
