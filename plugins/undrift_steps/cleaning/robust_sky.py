"""The sky as most of each pixel's samples see it."""

import numpy as np

from undrift import Block, Timelines
from undrift.sdk import BAD
from undrift_steps.numerics.binning import COUNT, WEIGHT, mean_of, scan_map, scatter_of
from undrift_steps.numerics.compiled import compact, frozen
from undrift_steps.numerics.neighbours import neighbours_median, steepest_step
from undrift_steps.numerics.outliers import add_robust
from undrift_steps.toolkit import Maps, bin_moments, grid_of

ROBUST_MAPS = Maps(per_thread=4, shared=16)
_ROUNDS = 4
_ROUGH = 9  # times the usual variance
_MAJORITY = 3  # samples


class RobustSky:
    """A map that outliers do not pull, by reweighted sums: unlike a median, those add up over blocks and ranks."""

    def __init__(self, data: Timelines) -> None:
        grid = grid_of(data)
        ROBUST_MAPS.require(grid)
        moments = bin_moments(data)
        self.count, weight = moments[:, COUNT].copy(), np.where(moments[:, WEIGHT] > 0, moments[:, WEIGHT], np.nan)
        sky, variance = _first_guess(moments, grid.shape)
        del moments
        for _ in range(_ROUNDS if variance > 0 else 0):
            sky = self._reweighted(data, frozen(sky), 4 * variance)
        image = np.where(self.count > 0, sky, np.nan).reshape(grid.shape)
        # One or two samples cannot outvote a glitch, so their neighbours are asked instead.
        few = (self.count > 0).reshape(grid.shape) & (self.count < _MAJORITY).reshape(grid.shape)
        guess = neighbours_median(image, few)
        image[few] = np.where(np.isnan(guess), image[few], guess)
        self._sky = np.nan_to_num(image).ravel()
        self._slope = steepest_step(image, (np.nan_to_num(variance) / weight).reshape(grid.shape)).ravel()

    @staticmethod
    def _reweighted(data: Timelines, sky: np.ndarray, scale: float) -> np.ndarray:
        def add(sums: np.ndarray, block: Block) -> None:
            arrays = frozen(block.signal), frozen(block.pixel), compact(block.flags), compact(block.weights)
            add_robust(sums, *arrays, BAD, sky, scale)

        sums = data.accumulate(lambda: np.zeros((len(sky), 2)), add, "robust map")
        return sky + np.divide(sums[:, 1], sums[:, 0], out=np.zeros(len(sky)), where=sums[:, 0] > 0)

    def residuals(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Data minus sky; how much the sky changes to the next pixel there; and which samples are good and mapped."""
        use = block.good & (block.pixel >= 0) & (block.weights > 0)
        return block.signal - scan_map(self._sky, block.pixel), scan_map(self._slope, block.pixel), use


def _first_guess(moments: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, float]:
    """A map to start from, and the variance of a sample of unit weight.

    A glitch with a tail can hold most of a pixel's samples. That pixel then scatters far more than its neighbours do,
    as one on a source does not, and it starts from their level.
    """
    squares, freedom, variance = scatter_of(moments)
    mean, scatter = mean_of(moments).reshape(shape), (squares / np.where(freedom > 0, freedom, np.nan)).reshape(shape)
    rough = scatter > _ROUGH * variance
    rough[rough] = scatter[rough] > _ROUGH * np.nan_to_num(neighbours_median(scatter, rough))
    level = neighbours_median(mean, rough)
    mean[rough] = np.where(np.isnan(level), mean[rough], level)
    return np.nan_to_num(mean).ravel(), variance
