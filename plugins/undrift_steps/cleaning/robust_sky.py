"""The sky as most of each pixel's samples see it."""

import numpy as np

from undrift import Block, Timelines
from undrift.products.flags import BAD
from undrift_steps.common.passes import bin_moments, grid_of, require_maps
from undrift_steps.numerics.binning import COUNT, WEIGHT, mean_of, scan_map, scatter_of
from undrift_steps.numerics.compiled import compact, frozen
from undrift_steps.numerics.neighbours import neighbours_median, steepest_step
from undrift_steps.numerics.outliers import add_robust

_ROUNDS = 4
_MAJORITY = 3  # samples


class RobustSky:
    """A map that outliers do not pull, by reweighted sums: unlike a median, those add up over blocks and ranks."""

    def __init__(self, data: Timelines) -> None:
        grid = grid_of(data)
        require_maps(grid, per_thread=4, shared=16)
        moments = bin_moments(data)
        self.count, weight = moments[:, COUNT].copy(), np.where(moments[:, WEIGHT] > 0, moments[:, WEIGHT], np.nan)
        sky, variance = mean_of(moments, 0.0), scatter_of(moments)[2]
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
