"""The knots of the smooth sky, and how they lie on the map's grid."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.interpolate import BSpline

from undrift import Grid, Timelines
from undrift_steps.calibration.sky_model import LEVELS
from undrift_steps.numerics.splines import fill_holes, knots_through
from undrift_steps.toolkit import grid_of

KNOTS_PER_BEAM = 3.0  # with so many to its FWHM, a spline follows a Gaussian to 0.3% of the peak
_MARGIN = 6  # knots around the grid, for samples that a correction moves outward
_FINEST = 3.0  # knots to a pixel: a first sky from coarser pixels shows nothing of the beam


@dataclass(frozen=True)
class Lattice:
    """Knots that lie `spacing` pixels apart, over the whole of a `grid`."""

    grid: Grid
    spacing: float

    @property
    def shape(self) -> tuple[int, int]:
        height, width = (
            math.ceil((side / self.spacing + 2 * _MARGIN) / 2**LEVELS) * 2**LEVELS for side in self.grid.shape
        )
        return height, width

    @property
    def arcsec(self) -> float:
        """The spacing on the sky; in pixels, if the grid has no place there."""
        return self.spacing * pixel_size(self.grid)

    def from_pixels(self, coordinate: np.ndarray) -> np.ndarray:
        """x or y on the lattice, from that on the grid."""
        return coordinate / self.spacing + _MARGIN

    def knots_of(self, image: np.ndarray) -> np.ndarray:
        """The spline through a map, whose holes are filled smoothly."""
        values = knots_through(fill_holes(image))
        for axis, length in enumerate(self.shape):
            values = _resampled(values, (np.arange(length) - _MARGIN) * self.spacing, axis)
        return knots_through(values)


def _resampled(knots: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    """A spline's values at `places` along one axis. Two such passes are far quicker than one over both axes."""
    count = knots.shape[axis]
    matrix = BSpline.design_matrix(np.clip(places, 0, count - 1), np.arange(-3.0, count + 4), 3)
    padded = np.moveaxis(knots, axis, 0)[np.clip(np.arange(-1, count + 2), 0, count - 1)]
    return np.ascontiguousarray(np.moveaxis(matrix @ padded, 0, axis))


def pixel_size(grid: Grid) -> float:
    """The side of a pixel in arcsec; 1 on a grid that has no place on the sky."""
    return 1.0 if grid.wcs is None else float(np.sqrt(grid.wcs.proj_plane_pixel_area().to_value("arcsec2")))


def lattice_for(data: Timelines, beam: float | None) -> Lattice:
    """Knots that resolve the `beam`, or else the one in the metadata. With neither, a knot for each pixel."""
    grid = grid_of(data)
    beam = beam or data.meta.get("beam_fwhm")
    if not beam or grid.wcs is None:
        return Lattice(grid, 1.0)
    return Lattice(grid, max(beam / KNOTS_PER_BEAM / pixel_size(grid), 1 / _FINEST))


def steepness_of(knots: np.ndarray) -> np.ndarray:
    """The mean square of the slope around each knot, which is not zero even on the top of a source."""
    slope_y, slope_x = np.gradient(knots)
    return ndimage.uniform_filter(slope_x**2 + slope_y**2, 3, mode="nearest").clip(min=0)
