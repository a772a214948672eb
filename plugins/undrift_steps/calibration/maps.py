"""A map's unit and its zero level."""

from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field

from undrift import Angle, InputPath, InUnit, SkyMap, UndriftError, UsageError, note, step
from undrift.sdk import parse_unit, unit_text
from undrift_steps.toolkit import Circle, Image, Maps, conversion_factor, inside, map_positions, pixel_area, read_image

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def _checked_unit(text: str) -> str:
    from astropy.units import UnrecognizedUnit

    if isinstance(parse_unit(text), UnrecognizedUnit | None):
        raise ValueError("it should be a unit, such as Jy/beam, Jy/pixel or MJy/sr")
    return text


@step
def convert_map(
    sky: SkyMap,
    *,
    unit: Annotated[str, AfterValidator(_checked_unit), Field(description="Such as Jy/beam, Jy/pixel or MJy/sr.")],
    beam_area: Annotated[
        Annotated[float, InUnit("arcsec2")] | None, Field(gt=0, description="Default: that of the map's band.")
    ] = None,
) -> SkyMap:
    """Convert a map among flux per beam, flux per pixel and surface brightness."""
    meta = sky.meta | ({"beam_area": beam_area} if beam_area else {})
    factor = conversion_factor(sky.unit, parse_unit(unit), meta.get("beam_area"), pixel_area(sky.grid))
    note(factor=factor)
    return sky.replace(image=sky.image * factor, error=sky.error * factor, unit=unit, meta=meta)


@step
def set_zero_level(
    sky: SkyMap,
    *,
    background: Annotated[
        list[Circle] | None, Field(min_length=1, description="Circles of empty sky: ICRS degrees, and arcsec.")
    ] = None,
    level: Annotated[float, Field(description="The brightness of that background, in the map's unit.")] = 0.0,
    reference: Annotated[InputPath | None, Field(description="A calibrated FITS map of lower resolution.")] = None,
    reference_beam: Annotated[
        Angle | None, Field(gt=0, description="Its beam's FWHM. Default: its BMAJ, or else its pixel size.")
    ] = None,
) -> SkyMap:
    """Add the constant that SLS cannot know, from a background region or from a calibrated map.

    With `background`, the median in those circles becomes `level`. With `reference`, the map is smoothed to the
    reference's beam, and the median difference between the two becomes zero.
    """
    if background is not None and reference is None:
        differences = level - sky.image[inside(background, sky.grid)]
    elif reference is not None and background is None:
        differences = _differences(sky, read_image(reference), reference_beam)
    else:
        raise UsageError("set_zero_level needs either 'background' or 'reference'.")
    if not len(differences := differences[np.isfinite(differences)]):
        raise UndriftError(f"The {reference or 'background'} has no pixel in common with the observed map.")
    offset = float(np.median(differences))
    note(f"Added {offset:.6g} {unit_text(sky.unit) or 'units'}, from {len(differences):,} pixels.", offset=offset)
    return sky.replace(image=sky.image + offset)


def _differences(sky: SkyMap, reference: Image, fwhm: float | None) -> np.ndarray:
    """The reference minus the smoothed map, where the reference's beam lies best within the map."""
    from scipy.signal import fftconvolve

    Maps(per_thread=0, shared=30).require(sky.grid)
    values = map_positions(sky.grid, reference.at, "A reference map")
    pixel, coarse_pixel = pixel_area(sky.grid) or 0.0, pixel_area(reference.grid) or 0.0
    fwhm = fwhm or 3600 * reference.header.get("BMAJ", 0) or None
    if (unit := parse_unit(reference.header.get("BUNIT") or reference.header.get("QTTY____"))) and sky.unit:
        # Each map has its own beam and pixel, so go by way of surface brightness.
        area = np.pi / (4 * np.log(2)) * fwhm**2 if fwhm else None
        via: Any = unit if not {"beam", "pix"} & set(map(str, getattr(unit, "bases", ()))) else parse_unit("MJy/sr")
        values *= conversion_factor(unit, via, area, coarse_pixel)
        values *= conversion_factor(via, sky.unit, sky.meta.get("beam_area"), pixel)
    else:
        note("One of the two maps has no unit; they are taken to have the same.")
    sigma = np.sqrt(max((fwhm**2 if fwhm else coarse_pixel) - sky.meta.get("beam_fwhm", 0) ** 2, 1e-9) / pixel)
    sigma /= _FWHM_PER_SIGMA
    reach = min(int(4 * sigma) + 1, max(sky.grid.shape))
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    observed = np.isfinite(sky.image)
    total, share = (
        fftconvolve(fftconvolve(layer, profile[None], "same"), profile[:, None], "same")
        for layer in (np.where(observed, sky.image, 0.0), observed * 1.0)
    )
    usable = observed & np.isfinite(values)
    usable &= share >= 0.97 * share[usable].max(initial=0)
    return values[usable] - total[usable] / share[usable]
