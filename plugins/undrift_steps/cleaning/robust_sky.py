"""The sky as most of each pixel's samples see it, and how far an honest sample may differ from that."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from undrift import Block, Timelines
from undrift.sdk import BAD
from undrift_steps.numerics.binning import COUNT, WEIGHT, mean_of, scatter_of
from undrift_steps.numerics.compiled import compact, frozen
from undrift_steps.numerics.neighbours import neighbours_median, steepest_step
from undrift_steps.numerics.outliers import add_robust, subtract_sky
from undrift_steps.toolkit import Maps, bin_moments, grid_of, kernel_bytes

ROBUST_MAPS = Maps(per_thread=4, shared=16)
_ROUNDS = 3  # each shrinks a glitch's pull on its pixel about a hundred times
CAUCHY_WIDTH = 2.0  # sigma: a sample so far off has half the weight
_ROUGH = 9.0  # times the usual variance: a pixel that scatters more holds a glitch or a source
_MAJORITY = 3  # the fewest samples that can outvote a glitch
_PIXEL_SCATTER = 0.22  # of the steepest step: a plane's scatter in a pixel, when that step is along the diagonal
_CURVE_SCATTER = 0.06  # of it: what a beam's curvature leaves, once the slopes are removed
_FARTHEST_MISS = 3  # pixels: the most that pointing errors are taken to reach beyond the next pixel
_CALM_SHARE = 0.6  # of the pixels count as calm, however steep the sky
ROUNDING = 1e-6  # of the brightest pixel: the noise of data that have none
_ENOUGH_PIXELS = 20_000  # to fit three numbers to
_FIT_ROUNDS = 12
_OUTLYING_VARIANCE = 5.0  # times the fitted one: a pixel counts as no more, so that glitches do not pull the fit


@dataclass(frozen=True)
class RobustSky:
    """Maps of the sky's `level`, NaN where unobserved, of its `leeway`, and of the `count` of samples.

    The leeway is the rms by which the sky itself makes a sample differ from its pixel: by its structure within the
    pixel, and through the errors of pointing and gain that the data show. `noise` is a sample's scatter elsewhere.
    Where the leeway is at most `calm`, the residuals tell of the instrument. Below `rounding` they mean nothing.
    """

    level: np.ndarray
    leeway: np.ndarray
    count: np.ndarray
    noise: float
    step_share: float  # the measured scatter, over the steepest step to a neighbouring pixel
    calm: float
    rounding: float
    table: np.ndarray  # level and leeway side by side, so that one read from memory fetches both

    def residuals(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Data minus sky, and each sample's leeway. Both are NaN for samples that are bad or off the grid."""
        return _minus_sky(block, self.table)


def measure_sky(data: Timelines, slopes_removed: bool = False) -> RobustSky:
    """Make a map that outliers do not pull, by reweighted sums: unlike a median, those add up over blocks and ranks."""
    grid = grid_of(data)
    ROBUST_MAPS.require(grid)
    moments = bin_moments(data)
    count, weight = (moments[:, column].reshape(grid.shape).copy() for column in (COUNT, WEIGHT))
    level, variance = _first_guess(moments, grid.shape)
    del moments
    for _ in range(_ROUNDS if variance > 0 else 0):
        level += _robust_change(data, level, CAUCHY_WIDTH**2 * variance)

    # One or two samples cannot outvote a glitch, so their neighbours are asked instead.
    few = (count > 0) & (count < _MAJORITY)
    level[few] = _or_else(neighbours_median(level, few), level[few])
    level_variance = np.divide(np.nan_to_num(variance), weight, out=np.zeros(grid.shape), where=count >= _MAJORITY)
    step = steepest_step(level, level_variance)
    del weight, level_variance

    rounding = ROUNDING * float(np.nanmax(abs(level)))
    contrast = np.nan_to_num(abs(level - np.nanmedian(level)))
    noise, step_share, gain_error = _fit_scatter(_scatter_about(data, level), step, contrast, count, rounding)
    # A step to the next pixel tells too little where the pointing misses by more than that.
    least_share = _CURVE_SCATTER if slopes_removed else _PIXEL_SCATTER
    pointing_error = np.sqrt(max(step_share**2 - least_share**2, 0))
    if reach := min(int(2 * pointing_error), _FARTHEST_MISS):
        step = ndimage.maximum_filter(step, 2 * reach + 1)
    leeway = np.hypot(max(step_share, least_share) * step, gain_error * contrast)
    calm = max(noise / 2, float(np.quantile(leeway[count > 0], _CALM_SHARE)))
    return RobustSky(level, leeway, count, noise, step_share, calm, rounding, _table(level, leeway))


def _or_else(values: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), fallback, values)


def _table(level: np.ndarray, leeway: np.ndarray) -> np.ndarray:
    return frozen(np.column_stack([level.ravel(), leeway.ravel()]))


def _arrays(block: Block) -> tuple[np.ndarray, ...]:
    return frozen(block.signal), frozen(block.pixel), compact(block.flags), compact(block.weights)


def _minus_sky(block: Block, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    residual, leeway = np.empty(block.shape, np.float32), np.empty(block.shape, np.float32)
    subtract_sky(residual, leeway, *_arrays(block), BAD, table)
    return residual, leeway


def _first_guess(moments: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, float]:
    """A map to start from, and the variance of a sample of unit weight.

    A glitch with a tail can hold most of a pixel's samples. That pixel then scatters far more than its neighbours do,
    as one on a source does not, and it starts from their level.
    """
    squares, freedom, variance = scatter_of(moments)
    mean = mean_of(moments).reshape(shape)
    scatter = (squares / np.where(freedom > 0, freedom, np.nan)).reshape(shape)
    rough = scatter > _ROUGH * variance
    rough[rough] = scatter[rough] > _ROUGH * np.nan_to_num(neighbours_median(scatter, rough))
    mean[rough] = _or_else(neighbours_median(mean, rough), mean[rough])
    return mean, variance


def _robust_change(data: Timelines, level: np.ndarray, scale: float) -> np.ndarray:
    """One step toward Cauchy's estimate of each pixel."""
    flat = frozen(level.ravel())

    def add(sums: np.ndarray, block: Block) -> None:
        add_robust(sums, *_arrays(block), BAD, flat, scale)

    sums = data.accumulate(lambda: np.zeros((level.size, 2)), add, "robust map", sample_bytes=kernel_bytes(data))
    return np.divide(sums[:, 1], sums[:, 0], out=np.zeros(level.size), where=sums[:, 0] > 0).reshape(level.shape)


def _scatter_about(data: Timelines, level: np.ndarray) -> np.ndarray:
    """Each pixel's scatter, from the mean size of its residuals, which a glitch raises far less than their squares."""
    table = _table(level, level)

    def sizes(block: Block) -> np.ndarray:
        return abs(_minus_sky(block, table)[0]).astype(block.signal.dtype, copy=False)

    return np.sqrt(np.pi / 2) * mean_of(bin_moments(data, sizes)).reshape(level.shape)


def _fit_scatter(
    scatter: np.ndarray, step: np.ndarray, contrast: np.ndarray, count: np.ndarray, rounding: float
) -> tuple[float, float, float]:
    """Fit scatter^2 = noise^2 + (a step)^2 + (b contrast)^2 over the pixels, and return the noise, a and b."""
    seen = np.flatnonzero(count > 0)
    usual = max(float(np.median(scatter.flat[seen])), rounding)
    if not usual > 0:
        return 0.0, 0.0, 0.0
    # The few steepest pixels tell the most, so all of those are taken, with a sample of the rest.
    by_step = seen[np.argpartition(-step.flat[seen], min(_ENOUGH_PIXELS, len(seen)) // 2)]
    steepest, others = np.split(by_step, [_ENOUGH_PIXELS // 2])
    used = np.concatenate([steepest, others[:: len(others) // _ENOUGH_PIXELS + 1]])
    terms = np.column_stack([np.ones(len(used)), step.flat[used] / usual, contrast.flat[used] / usual]) ** 2
    variance = (scatter.flat[used] / usual) ** 2
    trust = np.sqrt(np.minimum(count.flat[used], 10 * _MAJORITY))
    factors = np.array([1.0, _PIXEL_SCATTER**2, 0.0])
    for _ in range(_FIT_ROUNDS):
        expected = terms @ factors + (rounding / usual) ** 2
        weight = trust / expected  # a variance's error is in proportion to itself
        factors = optimize.nnls(terms * weight[:, None], np.minimum(variance, _OUTLYING_VARIANCE * expected) * weight)[
            0
        ]
    noise, step_share, gain_error = np.sqrt(factors)
    return max(usual * noise, rounding), step_share, gain_error
