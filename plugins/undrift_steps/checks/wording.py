"""For messages: sizes in a map's own units, and the steps that led to it."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from undrift import SkyMap
from undrift.sdk import name_of, unit_text
from undrift_steps.toolkit import pixel_area

_LONGEST_IN_ARCSEC = 180


@dataclass(frozen=True)
class Wording:
    """`pixel_size` is in arcsec, or None for a map that has no place on the sky."""

    unit: str
    pixel_size: float | None
    history: Sequence[Mapping[str, Any]] = ()

    @classmethod
    def of(cls, sky: SkyMap) -> Wording:
        area = pixel_area(sky.grid)
        return cls(unit_text(sky.unit) or "map units", None if area is None else float(np.sqrt(area)), sky.history)

    def last(self, *steps: str) -> Mapping[str, Any] | None:
        """The history entry of the last of these steps, so that no remedy advises what has been done."""
        return next((entry for entry in reversed(self.history) if entry["step"] in steps), None)

    def setting(self, step: str, parameter: str, value: object) -> str:
        """How to give the last step of that kind a parameter, or to add such a step."""
        if entry := self.last(step):
            return f"--set {name_of(entry)}.{parameter}={shlex.quote(str(value))}"
        return f"add the step `{step}`, with `{parameter}: {value}`"

    def brightness(self, value: float) -> str:
        return f"{_rounded(value)} {self.unit}"

    def length(self, pixels: float) -> str:
        if self.pixel_size is None:
            return "1 pixel" if pixels == 1 else f"{_rounded(pixels)} pixels"
        arcsec = pixels * self.pixel_size
        return f"{_rounded(arcsec)} arcsec" if arcsec < _LONGEST_IN_ARCSEC else f"{_rounded(arcsec / 60)} arcmin"


def percent(share: float) -> str:
    """To two digits, so that a few samples do not read as none."""
    if 0 < share < 1e-4:
        return "under 0.01%"
    return f"{np.format_float_positional(100 * share, 2, fractional=False, trim='-')}%"


def _rounded(value: float) -> str:
    """To two digits, without an exponent for hundreds and thousands."""
    return f"{float(f'{value:.2g}'):g}"
