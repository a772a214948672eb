"""Conversions among flux per beam, flux per pixel and surface brightness."""

from typing import Any

import numpy as np

from undrift import Grid, UndriftError
from undrift.sdk import unit_text

_ARCSEC2_PER_STERADIAN = np.degrees(3600.0) ** 2
_PIXELS_AT_ONCE = 200_000  # astropy's temporaries are large


def pixel_area(grid: Grid) -> float | None:
    """The area of a pixel at the grid's reference point.

    Parameters
    ----------
    grid : Grid

    Returns
    -------
    float or None
        In square arcsec, or None if the grid has no sky coordinates.
    """
    return None if grid.wcs is None else float(grid.wcs.proj_plane_pixel_area().to_value("arcsec2"))


def pixel_areas(grid: Grid) -> np.ndarray:
    """The area of each pixel on the sky, which most projections vary over a map.

    Parameters
    ----------
    grid : Grid
        With sky coordinates.

    Returns
    -------
    ndarray, (ny, nx)
        In square arcsec. A pixel with a corner beyond the projection's edge gets `pixel_area`.
    """
    if (nominal := pixel_area(grid)) is None:
        raise UndriftError("The pixels have no area, because the grid has no sky coordinates.")
    height, width = grid.shape
    areas = np.empty(grid.shape)
    rows_at_once = max(1, _PIXELS_AT_ONCE // width)
    for start in range(0, height, rows_at_once):
        stop = min(start + rows_at_once, height)
        x, y = np.meshgrid(np.arange(width + 1) - 0.5, np.arange(start, stop + 1) - 0.5)
        world = np.radians(grid.wcs.pixel_to_world_values(x, y))
        lon, lat = world[grid.wcs.wcs.lng], world[grid.wcs.wcs.lat]
        corners = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
        diagonals = corners[1:, 1:] - corners[:-1, :-1], corners[1:, :-1] - corners[:-1, 1:]
        areas[start:stop] = np.linalg.norm(np.cross(*diagonals), axis=-1) / 2 * _ARCSEC2_PER_STERADIAN
    return np.where(np.isfinite(areas), areas, nominal)


def conversion_factor(old: Any, new: Any, beam_area: float | None, pixel: float | None) -> float:
    """What to multiply values in one unit by, to have them in another.

    Parameters
    ----------
    old, new : astropy.units.Unit
        Such as Jy/beam, Jy/pixel or MJy/sr.
    beam_area, pixel : float or None
        The areas of the beam and of a pixel in square arcsec, where they are known.

    Returns
    -------
    float
    """
    from astropy import units

    if old is None:
        raise UndriftError(f"The data have no unit, so they cannot be converted to {unit_text(new)}.")
    if old == new:
        return 1.0
    if old.is_equivalent(new):
        return float(old.to(new))
    task = f"Converting {unit_text(old)} to {unit_text(new)}"

    def per_solid_angle(unit: Any) -> Any:
        for per, area, need in (
            (units.beam, beam_area, "the beam's area, which is not known: give beam_area"),
            (units.pix, pixel, "the pixels' area, which is not known here"),
        ):
            if per in getattr(unit, "bases", ()):
                if area is None:
                    raise UndriftError(f"{task} needs {need}.")
                return unit * per / units.Unit(area * units.arcsec**2)
        return unit

    source, target = per_solid_angle(old), per_solid_angle(new)
    if not source.is_equivalent(target):
        raise UndriftError(f"{task} is not defined.")
    return float(source.to(target))
