"""Samples against the naive map. Unlike a robust one, it is known how far each sample draws that toward itself."""

from dataclasses import dataclass

import numpy as np

from undrift import Block
from undrift.sdk import BAD
from undrift_steps.model.robust_map import kernel_arrays
from undrift_steps.numerics.binning import STRETCH, WEIGHT, fetch_pixel, fetch_stretch, mean_of, scatter_of
from undrift_steps.numerics.compiled import aligned_zeros, frozen, lean_kernel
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


@lean_kernel
def _compare(
    scaled: np.ndarray, flat: np.ndarray, sky: np.ndarray, error: np.ndarray, signal: np.ndarray, pixel: np.ndarray,
    flags: np.ndarray, weights: np.ndarray, table: np.ndarray,
) -> None:  # fmt: skip
    flag_stride, weight_stride = np.uint64(flags.shape[1] > 1), np.uint64(weights.shape[1] > 1)
    for start in range(0, signal.shape[1], STRETCH):
        stop = min(start + STRETCH, signal.shape[1])
        for row in range(signal.shape[0]):
            fetch_stretch(signal, pixel, flags, row, start, stop)
            fetch_stretch(scaled, sky, error, row, start, stop)
            for i in range(np.uint64(start), np.uint64(stop)):
                fetch_pixel(table, pixel, row, i)
                p, weight = np.uint32(pixel[row, i]), weights[row, i * weight_stride]
                if p < len(table) and not flags[row, i * flag_stride] & BAD and weight > 0:
                    share, residual = weight * table[p, _INVERSE_WEIGHT], signal[row, i] - table[p, _MEAN]
                    scaled[row, i] = residual * np.sqrt(weight / (1 - share)) if share < ALONE else np.nan
                    flat[row, i], sky[row, i], error[row, i] = table[p, _IS_FLAT] > 0, table[p, _MEAN], table[p, _ERROR]
                else:
                    scaled[row, i] = sky[row, i] = error[row, i] = np.nan
                    flat[row, i] = False
