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
CAUCHY_WIDTH = 2.0  # sigma: a sample so far off has half the weight
_ROUGH = 9.0  # times the usual variance: a pixel that scatters more holds a glitch or a source
_MAJORITY = 3  # the fewest samples that can outvote a glitch
_THIN = 0.4  # of the typical pixel's samples
_PIXEL_SCATTER = 0.22  # of the steepest step: a plane's scatter in a pixel, when that step is along the diagonal
_CURVE_SCATTER = 0.06  # of it: what a beam's curvature leaves, once the slopes are removed
_FARTHEST_MISS = 3  # pixels: the most that pointing errors are taken to reach beyond the next pixel
_CALM_SHARE = 0.6  # of the pixels count as calm, however steep the sky
ROUNDING = 1e-6  # of the brightest pixel: the noise of data that have none
_ENOUGH_PIXELS = 10_000  # to fit three numbers to
_FULL_PIXEL = 30  # samples; more do not make a pixel fit the model better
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
    table: np.ndarray  # level and leeway, side by side

    def residuals(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Data minus sky, and each sample's leeway. Both are NaN for samples that are bad or off the grid."""
        return minus_sky(block, self.table)


def measure_sky(data: Timelines, moments: np.ndarray | None = None, slopes_removed: bool = False) -> RobustSky:
    """Make a map that outliers do not pull, by reweighted sums: unlike a median, those add up over blocks and ranks.

    Two rounds are enough, since each shrinks a glitch's pull about a hundred times. `moments` saves a pass.
    """
    grid = grid_of(data)
    ROBUST_MAPS.require(grid)
    moments = bin_moments(data) if moments is None else moments
    count, weight = (moments[:, column].reshape(grid.shape).copy() for column in (COUNT, WEIGHT))
    level, variance = _first_guess(moments, grid.shape)
    del moments
    level += _reweigh(data, level, variance)[0]
    # One or two samples cannot outvote a glitch, so their neighbours are asked instead.
    many = count >= _MAJORITY
    few = (count > 0) & ~many
    level[few] = _or_else(neighbours_median(level, few), level[few])
    change, sizes = _reweigh(data, level, variance)
    np.add(level, change, out=level, where=many)
    step = steepest_step(level, np.divide(np.nan_to_num(variance), weight, out=np.zeros(grid.shape), where=many))

    # From the mean size of the residuals, which a glitch raises far less than their squares.
    seen = count > 0
    told = _off_the_rim(count)
    scatter = np.sqrt(np.pi / 2) * sizes[told] / weight[told]
    del change, sizes, weight
    rounding = ROUNDING * float(abs(level[seen]).max())
    contrast = np.where(seen, abs(level - np.median(_some(level[seen]))), 0.0)
    noise, step_share, gain_error = _fit_scatter(scatter, step[told], contrast[told], count[told], rounding)
    # A step to the next pixel tells too little where the pointing misses by more than that.
    least_share = _CURVE_SCATTER if slopes_removed else _PIXEL_SCATTER
    pointing_error = np.sqrt(max(step_share**2 - least_share**2, 0))
    if reach := min(round(2 * pointing_error), _FARTHEST_MISS):
        step = ndimage.maximum_filter(step, 2 * reach + 1)
    leeway = np.sqrt((max(step_share, least_share) * step) ** 2 + (gain_error * contrast) ** 2)
    calm = max(noise / 2, float(np.quantile(_some(leeway[seen]), _CALM_SHARE)))
    return RobustSky(level, leeway, count, noise, step_share, calm, rounding, side_by_side(level, leeway))


def _off_the_rim(count: np.ndarray) -> np.ndarray:
    """The observed pixels with no thinly covered neighbour. In those a glitch passes for steep sky, badly pointed."""
    seen = count > 0
    thin = seen & (count < _THIN * np.median(_some(count[seen])))
    inner = seen & ~ndimage.maximum_filter(thin, 3)
    return inner if inner.any() else seen


def _or_else(values: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), fallback, values)


def _some(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // _ENOUGH_PIXELS + 1]


def side_by_side(sky: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Two maps as one table for `minus_sky`, so that one read from memory fetches both."""
    return frozen(np.column_stack([sky.ravel(), other.ravel()]))


def _arrays(block: Block) -> tuple[np.ndarray, ...]:
    return frozen(block.signal), frozen(block.pixel), compact(block.flags), compact(block.weights)


def minus_sky(block: Block, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signal minus the table's sky, and its other map at each sample. Both are NaN for unusable samples."""
    residual, other = np.empty(block.shape, np.float32), np.empty(block.shape, np.float32)
    subtract_sky(residual, other, *_arrays(block), BAD, table)
    return residual, other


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


def _reweigh(data: Timelines, level: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """The step toward Cauchy's estimate of each pixel, and the weighted sum of the sizes of its residuals."""
    flat = frozen(level.ravel())
    scale = CAUCHY_WIDTH**2 * variance if variance > 0 else np.inf

    def add(sums: np.ndarray, block: Block) -> None:
        add_robust(sums, *_arrays(block), BAD, flat, scale)

    sums = data.accumulate(lambda: np.zeros((level.size, 3)), add, "robust map", sample_bytes=kernel_bytes(data))
    shares, pulls, sizes = sums.T.reshape(3, *level.shape)
    return np.divide(pulls, shares, out=np.zeros(level.shape), where=shares > 0), sizes


def _fit_scatter(
    scatter: np.ndarray, step: np.ndarray, contrast: np.ndarray, count: np.ndarray, rounding: float
) -> tuple[float, float, float]:
    """Fit scatter^2 = noise^2 + (a step)^2 + (b contrast)^2 over the pixels, and return the noise, a and b."""
    usual = max(float(np.median(_some(scatter))), rounding)
    if not usual > 0:
        return 0.0, 0.0, 0.0
    # The few steepest pixels tell the most, so as many of those are taken as of all the rest.
    steep = step > np.quantile(_some(step), max(1 - _ENOUGH_PIXELS / len(step), 0.5))
    used = np.concatenate([_some(np.flatnonzero(steep)), _some(np.flatnonzero(~steep))])
    terms = np.column_stack([np.ones(len(used)), step[used] / usual, contrast[used] / usual]) ** 2
    variance = (scatter[used] / usual) ** 2
    trust = np.sqrt(np.minimum(count[used], _FULL_PIXEL))
    factors = np.array([1.0, _PIXEL_SCATTER**2, 0.0])
    for _ in range(_FIT_ROUNDS):
        expected = terms @ factors + (rounding / usual) ** 2
        weight = trust / expected  # a variance's error is in proportion to itself
        factors = optimize.nnls(terms * weight[:, None], np.minimum(variance, _OUTLYING_VARIANCE * expected) * weight)[
            0
        ]
    noise, step_share, gain_error = np.sqrt(factors)
    return max(usual * noise, rounding), step_share, gain_error
