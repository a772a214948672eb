"""Sizes in a map's own units, for messages."""

from dataclasses import dataclass

import numpy as np

from undrift import SkyMap
from undrift.sdk import unit_text
from undrift_steps.toolkit import pixel_area

_LONGEST_IN_ARCSEC = 180


@dataclass(frozen=True)
class Wording:
    """`pixel_size` is in arcsec, or None for a map that has no place on the sky."""

    unit: str
    pixel_size: float | None

    @classmethod
    def of(cls, sky: SkyMap) -> "Wording":
        area = pixel_area(sky.grid)
        return cls(unit_text(sky.unit) or "map units", None if area is None else float(np.sqrt(area)))

    def brightness(self, value: float) -> str:
        return f"{_rounded(value)} {self.unit}"

    def length(self, pixels: float) -> str:
        if self.pixel_size is None:
            return "1 pixel" if pixels == 1 else f"{_rounded(pixels)} pixels"
        arcsec = pixels * self.pixel_size
        return f"{_rounded(arcsec)} arcsec" if arcsec < _LONGEST_IN_ARCSEC else f"{_rounded(arcsec / 60)} arcmin"


def _rounded(value: float) -> str:
    """To two digits, without an exponent for hundreds and thousands."""
    return f"{float(f'{value:.2g}'):g}"
