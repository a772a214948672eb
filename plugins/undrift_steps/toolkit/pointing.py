"""Where samples fall on a grid."""

from functools import lru_cache
from typing import Any

import numpy as np

from undrift import Block, Boresight, Grid
from undrift_steps.numerics.gnomonic import NO_CONE, Directions, to_pixels, to_plane

_axes = lru_cache(maxsize=2)(Boresight.axes)


def _gnomonic_matrix(wcs: Any, shape: tuple[int, int]) -> np.ndarray | None:
    """The matrix from ICRS unit vectors to pixels, or None if the WCS is not a plain gnomonic one.

    It is measured from astropy's own answers, so it holds for any frame, rotation or skew, and then checked.
    """
    if wcs.has_distortion or not wcs.wcs.ctype[0].endswith("-TAN"):
        return None
    x0, y0 = wcs.wcs.crpix - 1
    reach = 0.2 / wcs.proj_plane_pixel_scales()[0].to_value("rad")
    x = np.array([x0, x0 + reach, x0, 0, shape[1], 0, shape[1]])
    y = np.array([y0, y0, y0 + reach, 0, 0, shape[0], shape[0]])
    vectors = wcs.pixel_to_world(x, y).icrs.cartesian.xyz.value
    centre, right, up = (vectors[:, :3] / (vectors[:, 0] @ vectors[:, :3])).T
    in_pixels = np.array([[reach, 0, x0], [0, reach, y0], [0, 0, 1]])
    matrix = in_pixels @ np.linalg.inv(np.column_stack([right - centre, up - centre, centre]))
    found = matrix @ vectors
    return matrix if np.allclose(found[:2] / found[2], [x, y], rtol=0, atol=3e-7) else None


def boresight_directions(boresight: Boresight, rows: slice) -> Directions:
    return Directions.of_boresight(_axes(boresight), np.radians(boresight.offsets[rows] / 3600))


class Placer:
    """Places samples on a grid. `placer(block)` gives their x and y in pixels, each shaped like the block.

    Parameters
    ----------
    grid : Grid
        With sky coordinates, in any projection. A gnomonic one is some thirty times faster.

    Attributes
    ----------
    matrix : ndarray or None
        For a gnomonic grid, the 3 x 3 matrix that takes an ICRS unit vector to a multiple of (x, y, 1).
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.matrix = _gnomonic_matrix(grid.wcs, grid.shape)

    @staticmethod
    def directions(block: Block) -> Directions:
        """The block's pointing, in the form that the built-in kernels take."""
        boresight = block.scan.boresight
        if block.scan.ra is not None or boresight is None:
            return Directions.of_angles(*block.coordinates())
        return boresight_directions(boresight, block.rows)

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        if self.matrix is not None:
            return to_plane(self.directions(block), self.matrix)
        from astropy.coordinates import SkyCoord

        ra, dec = block.coordinates()
        x, y, wcs = np.full(block.shape, np.nan), np.full(block.shape, np.nan), self.grid.wcs.deepcopy()
        valid = np.flatnonzero(np.isfinite(ra) & (abs(dec) <= 90))
        for part in np.array_split(valid, len(valid) // 100_000 + 1):  # astropy's temporaries are large
            x.flat[part], y.flat[part] = wcs.world_to_pixel(SkyCoord(ra.flat[part], dec.flat[part], unit="deg"))
        return x, y

    def pixels(self, block: Block) -> np.ndarray:
        """The flat index of each sample's pixel, and -1 off the grid."""
        if self.matrix is not None:
            return to_pixels(self.directions(block), self.matrix, NO_CONE, self.grid.shape)
        height, width = self.grid.shape
        x, y = np.floor(np.add(self(block), 0.5))
        return np.where((x >= 0) & (x < width) & (y >= 0) & (y < height), y * width + x, -1).astype(np.int32)


def tangent_wcs(longitude: float, latitude: float, pixel_size: float, frame: str = "icrs") -> Any:
    """A gnomonic WCS, north up and east to the left, whose pixel (0, 0) is centred on the point given.

    Parameters
    ----------
    longitude, latitude : float
        In degrees.
    pixel_size : float
        In arcsec.
    frame : {'icrs', 'galactic'}, default 'icrs'

    Returns
    -------
    astropy.wcs.WCS
    """
    from astropy.wcs import WCS

    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"] if frame == "icrs" else ["GLON-TAN", "GLAT-TAN"]
    wcs.wcs.cunit = ["deg", "deg"]
    wcs.wcs.crval, wcs.wcs.crpix = [longitude, latitude], [1, 1]
    wcs.wcs.cdelt = [-pixel_size / 3600, pixel_size / 3600]
    wcs.wcs.lonpole = 180  # the default changes at the pole
    wcs.wcs.radesys = "ICRS" if frame == "icrs" else ""
    wcs.wcs.set()
    return wcs
