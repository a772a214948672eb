"""The map as GLS solves for it: padded to sizes that transform quickly, and with a slope in each cell of pixels.

With flat pixels, a gradient across the map would put a sawtooth in the timelines. A real sky has none, so GLS would
conclude that there is no gradient, and give the largest scales of the sky to the slow noise. The slopes prevent that.
"""

import numpy as np
from scipy import fft

from undrift_steps.mapping.gls.subpixel import FirstSky
from undrift_steps.numerics.compiled import frozen
from undrift_steps.numerics.gls_kernels import CELL, OFFSET_STEPS, fit_cells, unfit_cells

_RIDGE = 1e-6  # pixels squared; keeps the slope of a cell with one row of pixels finite


class PaddedMap:
    """Flat arrays of `size` stand for maps of `shape`, whose corner is the grid."""

    def __init__(self, sky: FirstSky) -> None:
        self.grid_shape = sky.grid.shape
        height, width = (CELL * fft.next_fast_len(-(-length // CELL), real=True) for length in self.grid_shape)
        self.shape, self.size = (height, width), height * width
        self.sloped = sky.sloped
        trusted = self.pad(sky.weight * (sky.distrust == 0) * sky.sloped).reshape(self.shape)
        self._stencil = frozen(_slope_stencil(trusted))

    def pad(self, image: np.ndarray) -> np.ndarray:
        """A flat map on the grid as a flat padded one."""
        padded = np.zeros(self.shape, image.dtype)
        padded[: self.grid_shape[0], : self.grid_shape[1]] = image.reshape(self.grid_shape)
        return padded.ravel()

    def crop(self, image: np.ndarray) -> np.ndarray:
        """The grid's part, (ny, nx), of the map that a vector starts with."""
        return image[: self.size].reshape(self.shape)[: self.grid_shape[0], : self.grid_shape[1]].copy()

    def no_slopes(self) -> np.ndarray:
        return np.zeros((self.size // CELL, 2))

    def slopes(self, image: np.ndarray) -> np.ndarray:
        """The slopes of the cells, as the kernels take them."""
        slopes = self.no_slopes()
        if self.sloped:
            fit_cells(slopes.reshape(self.shape[0], -1, 2), frozen(image).reshape(self.shape), self._stencil)
        return frozen(slopes)

    def add_slopes(self, image: np.ndarray, slopes: np.ndarray) -> None:
        """The transpose of `slopes`: adds to `image`."""
        if self.sloped:
            unfit_cells(slopes.reshape(self.shape[0], -1, 2), image.reshape(self.shape), self._stencil)


def _slope_stencil(weight: np.ndarray) -> np.ndarray:
    """What each pixel adds to its cell's slope along x and y, by a weighted fit of a plane."""
    height, width = weight.shape
    cells = weight.reshape(height // CELL, CELL, width // CELL, CELL)

    def cell_sum(values: np.ndarray) -> np.ndarray:
        return values.sum(axis=1, keepdims=True).sum(axis=3, keepdims=True)

    share = cells / np.maximum(cell_sum(cells), np.finfo(float).tiny)
    x, y = np.arange(CELL), np.arange(CELL)[:, None, None]
    x, y = x - cell_sum(share * x), y - cell_sum(share * y)
    xx, xy, yy = cell_sum(share * x * x) + _RIDGE, cell_sum(share * x * y), cell_sum(share * y * y) + _RIDGE
    scale = share / ((xx * yy - xy**2) * OFFSET_STEPS)
    return np.array([scale * (yy * x - xy * y), scale * (xx * y - xy * x)], np.float32).reshape(2, height, width)
