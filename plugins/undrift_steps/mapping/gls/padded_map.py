"""The map as GLS solves for it: padded to sizes that transform quickly, and with its overall slope in every pixel.

With flat pixels, a gradient across the map would put a sawtooth in the timelines. A real sky has none, so GLS would
conclude that there is no gradient, and give that of the sky to the shared noise. The slope prevents that.
"""

import numpy as np
from scipy import fft, linalg

from undrift_steps.mapping.gls.kernels import OFFSET_STEPS
from undrift_steps.mapping.gls.reference_sky import ReferenceSky
from undrift_steps.numerics.conjugate_gradients import add_mixture


class PaddedMap:
    """Flat arrays of `size` stand for maps of `shape`, whose corner is the grid."""

    def __init__(self, shape: tuple[int, int], sky: ReferenceSky) -> None:
        self.grid_shape = shape
        height, width = (fft.next_fast_len(max(length, 2), real=True) for length in self.grid_shape)
        self.shape, self.size = (height, width), height * width
        self._stencil = None
        if sky.smooth and (trusted := self.pad(sky.weight * (sky.downweight == 0))).any():
            places = self.centred_places(trusted)
            weighted = places * (trusted / trusted.sum())
            self._stencil = linalg.pinvh(weighted @ places.T) @ weighted / OFFSET_STEPS

    def centred_places(self, weight: np.ndarray) -> np.ndarray:
        """Each pixel's x and y, (2, size), less their weighted means."""
        places = np.indices(self.shape, float)[::-1].reshape(2, -1)
        return places - (places @ weight / weight.sum())[:, None]

    def pad(self, image: np.ndarray) -> np.ndarray:
        """A flat map on the grid as a flat padded one."""
        padded = np.zeros(self.shape, image.dtype)
        padded[: self.grid_shape[0], : self.grid_shape[1]] = image.reshape(self.grid_shape)
        return padded.ravel()

    def crop(self, image: np.ndarray) -> np.ndarray:
        """The grid's part, (ny, nx), of the map that a vector starts with."""
        return image[: self.size].reshape(self.shape)[: self.grid_shape[0], : self.grid_shape[1]].copy()

    def slope(self, image: np.ndarray) -> np.ndarray:
        """That of the plane that fits the image, as the kernels take it; none if pixels are flat."""
        return np.zeros(2) if self._stencil is None else self._stencil @ image

    def add_slope(self, image: np.ndarray, slope: np.ndarray) -> None:
        """The transpose of `slope`: adds to `image`."""
        if self._stencil is not None:
            add_mixture(image, slope, self._stencil)
