"""The parts of a finished map's error, and how neighbouring pixels share its white noise.

Gridding, smoothing and regridding correlate the white noise. The correlation is taken for a Gaussian, whose
covariance matrix, in square pixels along x and y, is kept in the map's metadata.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, optimize

from undrift import SkyMap
from undrift_steps.model.geometry import pixel_size
from undrift_steps.numerics.smoothing import FWHM_PER_SIGMA

_KEY = "noise_correlation"
_REACH = 4.5  # sigma, beyond which a Gaussian has 4e-5 of its sum
_NARROW = 1e-3  # square pixels: a Gaussian with this variance reaches no other pixel


@dataclass(frozen=True)
class Correlation:
    """That of the white noise in two pixels, by their distance."""

    spread: np.ndarray

    @classmethod
    def of(cls, sky: SkyMap) -> Correlation:
        if np.shape(sky.meta.get(_KEY, ())) == (2, 2):
            return cls(np.array(sky.meta[_KEY], float))
        sigma = sky.meta.get("kernel_fwhm", 0.0) / pixel_size(sky.grid) / FWHM_PER_SIGMA  # of an older gridded map
        return cls(2 * sigma**2 * np.eye(2))

    @classmethod
    def matching(cls, shape: np.ndarray, pixels: float) -> Correlation:
        """That of this shape whose sum is `pixels`. The sum alone sets the error of a wide aperture."""
        if pixels <= 1 + 1e-6:
            return cls(np.zeros((2, 2)))
        shape = shape + _NARROW * np.eye(2)
        most = 1.0
        while cls(most * shape).pixels < pixels:
            most *= 2
        return cls(shape * optimize.brentq(lambda size: cls(size * shape).pixels - pixels, 0, most, xtol=1e-6))

    @property
    def image(self) -> np.ndarray:
        """The correlation with the pixel in the middle."""
        spread = self.spread + _NARROW * np.eye(2)
        reach_x, reach_y = (_REACH * np.sqrt(spread.diagonal())).astype(int)
        steps = np.array(np.meshgrid(np.arange(-reach_x, reach_x + 1), np.arange(-reach_y, reach_y + 1)))
        return np.exp(-0.5 * np.einsum("ayx,ab,byx->yx", steps, np.linalg.inv(spread), steps))

    @property
    def pixels(self) -> float:
        """How many pixels count as one."""
        return float(self.image.sum())

    def variance(self, weights: np.ndarray) -> float:
        """That of the weighted sum of pixels whose noise is 1."""
        from scipy.signal import fftconvolve

        shared = fftconvolve(weights, self.image, "same") if self.spread.any() else weights
        return max(float(np.sum(weights * shared)), 0.0)

    def as_meta(self) -> dict[str, Any]:
        return {_KEY: self.spread.tolist()}


@dataclass(frozen=True)
class MapErrors:
    """Each pixel's error in parts, as check_map leaves them. All are zero where nothing was observed.

    The whole error is the quadrature sum of `noise`, `on_sources` and the `warps`.
    """

    noise: np.ndarray
    """What the noise maps are draws of."""
    on_sources: np.ndarray
    warps: np.ndarray
    """Changes that the whole map may suffer at once, (n, ny, nx)."""
    white: np.ndarray
    known: bool
    """False if the map has no errors at all."""
    blank: np.ndarray
    """The observed pixels without an error. They have been given that of the nearest pixel that has one."""

    @classmethod
    def of(cls, sky: SkyMap) -> MapErrors:
        observed = np.isfinite(sky.image)
        white = sky.layers.get("white_error", sky.error)
        stated = observed & (sky.error > 0) & np.isfinite(sky.error) & np.isfinite(white)
        blank = observed & ~stated & stated.any()
        nearest: Any = ...
        if blank.any():
            nearest = tuple(ndimage.distance_transform_edt(~stated, return_distances=False, return_indices=True))

        def filled(error: np.ndarray) -> np.ndarray:
            return np.where(stated | blank, np.nan_to_num(error[nearest].astype(float)), 0.0)

        def less(error: np.ndarray, variance: np.ndarray) -> np.ndarray:
            return np.sqrt(np.maximum(error**2 - variance, 0))

        local = filled(sky.layers.get("source_error", np.zeros(sky.grid.shape)))
        warps = np.nan_to_num(sky.layers.get("warp_error", np.zeros((0, *sky.grid.shape)))) * observed
        noise, on_sources = less(filled(sky.error), local**2), less(local, np.sum(warps**2, axis=0))
        return cls(noise, on_sources, warps, filled(white), bool(stated.any()), blank)


def noise_maps(sky: SkyMap) -> np.ndarray:
    """(n, ny, nx), with n zero if the map has none."""
    return sky.layers.get("noise", np.zeros((0, *sky.grid.shape))).reshape(-1, *sky.grid.shape)
