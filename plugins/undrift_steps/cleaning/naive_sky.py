"""Samples against the naive map. Unlike a robust one, it is known how far each sample draws that toward itself."""

from dataclasses import dataclass

import numpy as np

from undrift import Block
from undrift.sdk import BAD
from undrift_steps.model.robust_map import kernel_arrays
from undrift_steps.numerics.binning import WEIGHT, mean_of, scatter_of
from undrift_steps.numerics.compiled import aligned_zeros, frozen, kernel
from undrift_steps.numerics.stretches import STRETCH, enter_stretch, fetch_stretch, new_stretch, visit_pixel
from undrift_steps.toolkit.residuals import ALONE

_MEAN, _ERROR, _INVERSE_WEIGHT, _IS_FLAT = range(4)


@dataclass(frozen=True)
class NaiveSky:
    """The `table` has the maps side by side, so that one read from memory fetches all."""

    table: np.ndarray

    @classmethod
    def of(cls, moments: np.ndarray, is_flat: np.ndarray) -> NaiveSky:
        inverse_weight = 1 / np.where(moments[:, WEIGHT] > 0, moments[:, WEIGHT], np.nan)
        error = np.sqrt(scatter_of(moments)[2] * inverse_weight)
        maps = mean_of(moments), error, inverse_weight, is_flat.ravel()
        return cls(frozen(np.stack(maps, axis=1, out=aligned_zeros(moments.shape))))

    def compare(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each sample: its residual, whether its pixel is flat, and the map's value and error there.

        The residual is scaled to the noise of unit weight. It is NaN for a sample that has its pixel to itself, and
        all are for one that is not in the map.
        """
        scaled, sky, error = (np.empty(block.shape, block.signal.dtype) for _ in range(3))
        flat = np.empty(block.shape, bool)
        _compare(scaled, flat, sky, error, *kernel_arrays(block), self.table)
        return scaled, flat, sky, error


@kernel
def _compare(
    scaled: np.ndarray, flat: np.ndarray, sky: np.ndarray, error: np.ndarray, signal: np.ndarray, pixel: np.ndarray,
    flags: np.ndarray, weights: np.ndarray, table: np.ndarray,
) -> None:  # fmt: skip
    stretch = new_stretch()
    for start in range(0, signal.shape[1], STRETCH):
        for row in range(len(signal)):
            for array in (scaled, sky, error):
                fetch_stretch(array, row, start)
            for i in range(enter_stretch(stretch, signal, pixel, flags, weights, BAD, row, start)):
                at = row, np.uint64(start + i)
                p = visit_pixel(table, stretch, i)
                if p < len(table):
                    weight, residual = stretch.weight[i], stretch.value[i] - table[p, _MEAN]
                    share = weight * table[p, _INVERSE_WEIGHT]
                    scaled[at] = residual * np.sqrt(weight / (1 - share)) if share < ALONE else np.nan
                    flat[at], sky[at], error[at] = table[p, _IS_FLAT] > 0, table[p, _MEAN], table[p, _ERROR]
                else:
                    scaled[at] = sky[at] = error[at] = np.nan
                    flat[at] = False
