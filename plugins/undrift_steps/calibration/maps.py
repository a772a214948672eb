"""A map's unit and its zero level."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field

from undrift import Angle, Grid, InputPath, InUnit, SkyMap, UndriftError, UsageError, note, step
from undrift.sdk import parse_unit, unit_text
from undrift_steps.numerics.smoothing import FWHM_PER_SIGMA
from undrift_steps.toolkit import (
    Circle,
    Image,
    Maps,
    conversion_factor,
    inside,
    map_positions,
    pixel_area,
    pixel_areas,
    read_image,
)

_AREA_PER_FWHM_SQUARED = np.pi / (4 * np.log(2))  # of a Gaussian beam
_LEAST_BEAM_SHARE = 0.97  # of the reference's beam that must lie on the map, relative to the best place
_EQUAL_AREAS = 1e-4  # pixels that agree this well, far within any calibration, share the one factor in the history
_KERNEL_SIGMAS = 4  # where the smoothing kernel is cut off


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
    """Convert a map among flux per beam, flux per pixel and surface brightness.

    The error and every further layer are converted with it. Flux per pixel uses each pixel's own area on the sky.
    """
    meta = sky.meta | ({"beam_area": beam_area} if beam_area else {})
    factor = conversion_factor(sky.unit, parse_unit(unit), meta.get("beam_area"), pixel_area(sky.grid))
    note(factor=factor)
    factors = factor * _relative_areas(parse_unit(unit), sky.grid) / _relative_areas(sky.unit, sky.grid)
    return sky.scale(factors, unit=unit).replace(meta=meta)


def _is_per(unit: Any, name: str) -> bool:
    return name in map(str, getattr(unit, "bases", ()))


def _relative_areas(unit: Any, grid: Grid) -> np.ndarray | float:
    """How a sky of even brightness varies over a map in this unit: as the pixels' areas do, or not at all."""
    nominal = pixel_area(grid)
    if nominal is None or not _is_per(unit, "pix"):
        return 1.0
    areas = pixel_areas(grid) / nominal
    return areas if abs(areas - 1).max() > _EQUAL_AREAS else 1.0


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
    reference's beam, and the median difference between the two becomes zero. Errors and noise maps stay as they are.
    """
    areas = _relative_areas(sky.unit, sky.grid)
    brightness = sky.image / areas
    if background is not None and reference is None:
        differences = level - brightness[inside(background, sky.grid)]
    elif reference is not None and background is None:
        differences = _differences(sky.replace(image=brightness), read_image(reference), reference_beam)
    else:
        raise UsageError("set_zero_level needs either 'background' or 'reference'.")
    differences = differences[np.isfinite(differences)]
    if not len(differences):
        raise UndriftError(f"The {reference or 'background'} has no pixel in common with the observed map.")
    offset = float(np.median(differences))
    note(f"Added {offset:.6g} {unit_text(sky.unit) or 'units'}, from {len(differences):,} pixels.", offset=offset)
    return sky.replace(image=sky.image + offset * areas)


def _differences(sky: SkyMap, reference: Image, fwhm: float | None) -> np.ndarray:
    """The reference minus the smoothed map, where the reference's beam lies best within the map."""
    Maps(per_thread=0, shared=30).require(sky.grid)
    fwhm = fwhm or 3600 * reference.header.get("BMAJ", 0) or None
    values = map_positions(sky.grid, _in_unit_of(sky, reference, fwhm).at, "A reference map")
    coarse = fwhm**2 if fwhm else pixel_area(reference.grid) or 0.0
    missing = max(coarse - sky.meta.get("beam_fwhm", 0) ** 2, 1e-9)
    sigma = np.sqrt(missing / (pixel_area(sky.grid) or 1.0)) / FWHM_PER_SIGMA
    observed = np.isfinite(sky.image)
    total = _smoothed(np.where(observed, sky.image, 0.0), sigma)
    share = _smoothed(observed.astype(float), sigma)
    usable = observed & np.isfinite(values)
    usable &= share >= _LEAST_BEAM_SHARE * share[usable].max(initial=0)
    return values[usable] - total[usable] / share[usable]


def _in_unit_of(sky: SkyMap, reference: Image, fwhm: float | None) -> Image:
    unit = parse_unit(reference.header.get("BUNIT") or reference.header.get("QTTY____"))
    if unit is None or sky.unit is None:
        note("One of the two maps has no unit; they are taken to have the same.")
        return reference
    # Each map has its own beam and pixel, so go by way of surface brightness.
    via = parse_unit("MJy/sr") if _is_per(unit, "beam") or _is_per(unit, "pix") else unit
    beam_area = _AREA_PER_FWHM_SQUARED * fwhm**2 if fwhm else None
    factor = conversion_factor(unit, via, beam_area, pixel_area(reference.grid))
    factor *= conversion_factor(via, sky.unit, sky.meta.get("beam_area"), pixel_area(sky.grid))
    return replace(reference, values=reference.values * factor / _relative_areas(unit, reference.grid))


def _smoothed(image: np.ndarray, sigma: float) -> np.ndarray:
    """The image convolved with a Gaussian of peak 1, by transforms, since that may be hundreds of pixels wide."""
    from scipy.signal import fftconvolve

    reach = min(int(_KERNEL_SIGMAS * sigma) + 1, max(image.shape))
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return fftconvolve(fftconvolve(image, profile[None], "same"), profile[:, None], "same")
