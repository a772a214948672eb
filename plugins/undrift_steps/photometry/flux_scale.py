"""What turns a sum over a map's pixels into a flux."""

from dataclasses import dataclass

import numpy as np

from undrift import SkyMap, note
from undrift.sdk import parse_unit, unit_text
from undrift_steps.toolkit.brightness import (
    factor_between,
    frequency_of,
    is_antenna_temperature,
    is_per,
    is_temperature,
    relative_areas,
    split_unit,
    tell_of_bare_flux,
    unit_in_full,
)


@dataclass(frozen=True)
class FluxScale:
    """A pixel's flux, in that `unit`, is its value over `relative`, times its `area`. Both are images."""

    unit: str
    relative: np.ndarray
    """What an even sky looks like in the map's unit."""
    area: np.ndarray

    @classmethod
    def of(cls, sky: SkyMap) -> FluxScale:
        unit, ones = unit_in_full(sky), np.broadcast_to(1.0, sky.grid.shape)
        areas = ones * relative_areas(parse_unit("Jy/pixel"), sky.grid)
        relative = areas if is_per(unit, "pix") else ones
        brightness, further = split_unit(unit)
        advice = ""
        if is_antenna_temperature(sky):
            brightness, advice = None, " For Jy, use scale_map with the telescope's Jy/K."
        elif is_temperature(unit) and frequency_of(sky.meta) is None:
            brightness, advice = None, " For Jy, give convert_map the frequency."
        if brightness is None:
            note(f"The map is in {unit_text(unit) or 'no known unit'}, so fluxes are sums over its pixels.{advice}")
            text = str(unit * parse_unit("pix")) if is_per(unit, "pix") else "" if unit is None else f"{unit} pix"
            return cls(text, relative, relative)
        tell_of_bare_flux(sky)
        factor = factor_between(brightness, parse_unit("Jy/pixel"), sky)
        if is_temperature(unit):
            note("The map's kelvins were taken as Rayleigh-Jeans brightness temperature.")
        elif is_per(unit, "beam"):
            note(f"The fluxes rest on the area of the beam: {sky.beam}.")
        return cls(str(parse_unit("Jy") * further), relative, factor * areas)
