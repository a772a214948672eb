"""Conversions among flux per beam, flux per pixel and surface brightness."""

from typing import Any

from undrift import Grid, UndriftError
from undrift.sdk import unit_text


def pixel_area(grid: Grid) -> float | None:
    """In square arcsec, at the grid's reference point."""
    return None if grid.wcs is None else float(grid.wcs.proj_plane_pixel_area().to_value("arcsec2"))


def conversion_factor(old: Any, new: Any, beam_area: float | None, pixel: float | None) -> float:
    """What to multiply values in the unit `old` by to have them in `new`. Areas are in square arcsec."""
    from astropy import units

    if old is None:
        raise UndriftError(f"The data have no unit, so they cannot be converted to {unit_text(new)}.")
    if old == new or old.is_equivalent(new):
        return 1.0 if old == new else float(old.to(new))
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

    if not (source := per_solid_angle(old)).is_equivalent(target := per_solid_angle(new)):
        raise UndriftError(f"{task} is not defined.")
    return float(source.to(target))
