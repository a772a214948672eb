"""A circle and its background ring, on the pixels of a map."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from undrift import Grid, UndriftError
from undrift_steps.numerics.overlaps import circle_overlap


@dataclass(frozen=True)
class Aperture:
    """The circle's `radius`, and the inner and outer radii of the `ring`, if it has one; in arcsec."""

    radius: float
    ring: tuple[float, float] | None

    @property
    def reach(self) -> float:
        return self.ring[1] if self.ring else self.radius

    def shares(self, x: np.ndarray, y: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of each pixel in the circle and in the ring. `scales` are a pixel's width and height in arcsec."""
        circle = circle_overlap(x, y, *(self.radius / scales))
        if self.ring is None:
            return circle, np.zeros_like(circle)
        inner, outer = (circle_overlap(x, y, *(radius / scales)) for radius in self.ring)
        ring = outer - inner
        return circle, np.where(ring > 1e-9, ring, 0.0)


@dataclass(frozen=True)
class Footprint:
    """An aperture at one place. `circle` and `ring` are the shares of the observed pixels in the map's `window`."""

    window: tuple[slice, slice]
    circle: np.ndarray
    ring: np.ndarray
    in_ring: np.ndarray
    """True for the observed pixels whose centres are in the ring."""
    missing: float
    """The share of the circle that was not observed."""

    def total(self, image: np.ndarray, shares: np.ndarray) -> float:
        """The sum of an image over the window, times those shares."""
        used = shares > 0
        return float(image[self.window][used] @ shares[used])

    def background(self, image: np.ndarray, statistic: str = "mean") -> float:
        """The mean or the median in the ring; NaN if none of it was observed."""
        if statistic == "median":
            return float(np.median(image[self.window][self.in_ring])) if self.in_ring.any() else np.nan
        return self.total(image, self.ring) / self.ring.sum() if self.ring.any() else np.nan

    def flux(self, image: np.ndarray, background: float) -> float:
        """The sum in the circle, above that background; NaN if none of it was observed."""
        return self.total(image, self.circle) - background * self.circle.sum() if self.circle.any() else np.nan

    def ring_variance(self, variance: np.ndarray) -> float:
        """What the ring's mean adds to the variance of the flux, if the pixels are independent."""
        if not self.ring.any():
            return 0.0
        return self.total(variance, self.ring**2) * (self.circle.sum() / self.ring.sum()) ** 2

    def variance(self, variance: np.ndarray) -> float:
        """The variance of the flux, if the pixels are independent."""
        return self.total(variance, self.circle**2) + self.ring_variance(variance)


def wcs_of(grid: Grid) -> Any:
    if grid.wcs is None:
        raise UndriftError("Apertures need a map with sky coordinates, and this one has no WCS.")
    return grid.wcs


def pixel_scales(grid: Grid, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The width and height on the sky, in arcsec, of the pixels at those places: (places, 2)."""
    wcs = wcs_of(grid)
    width = wcs.pixel_to_world(x - 0.5, y).separation(wcs.pixel_to_world(x + 0.5, y))
    height = wcs.pixel_to_world(x, y - 0.5).separation(wcs.pixel_to_world(x, y + 0.5))
    return np.column_stack([width.arcsec, height.arcsec])


def place(aperture: Aperture, x: float, y: float, scales: np.ndarray, observed: np.ndarray) -> Footprint:
    """Lay an aperture on a map, with its centre at those pixel coordinates."""
    if not np.isfinite([x, y, *scales]).all():  # beyond the edge of the projection
        nothing = np.zeros((0, 0))
        return Footprint((slice(0), slice(0)), nothing, nothing, nothing > 0, 1.0)
    reach_x, reach_y = aperture.reach / scales + 1
    rows = slice(*np.clip([y - reach_y, y + reach_y + 1], 0, observed.shape[0]).astype(int))
    columns = slice(*np.clip([x - reach_x, x + reach_x + 1], 0, observed.shape[1]).astype(int))
    offset_x, offset_y = np.arange(columns.start, columns.stop) - x, np.arange(rows.start, rows.stop) - y
    seen = observed[rows, columns]
    circle, ring = (shares * seen for shares in aperture.shares(offset_x, offset_y, scales))
    distance = np.hypot(offset_x[np.newaxis, :] * scales[0], offset_y[:, np.newaxis] * scales[1])
    inner, outer = aperture.ring or (0, 0)
    whole_area = np.pi * aperture.radius**2 / scales.prod()
    missing = max(round(1 - circle.sum() / whole_area, 9), 0.0)
    return Footprint((rows, columns), circle, ring, seen & (distance >= inner) & (distance < outer), missing)
