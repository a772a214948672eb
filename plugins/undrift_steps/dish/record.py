"""What has been done to calibrate the flux scale, what is missing, and how uncertain the scale is."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from undrift import Timelines, note

ASSUMED_ERROR = 0.1
"""Of a diode's temperature or a telescope's gain that comes without one."""
_KEY = "flux_calibration"


@dataclass(frozen=True)
class Record:
    """It is kept in the metadata, so it goes with the timelines into maps, files and the report."""

    done: list[str] = field(default_factory=list)
    missing: dict[str, str] = field(default_factory=dict)
    """Sentences with the remedy, by topic."""
    errors: dict[str, float] = field(default_factory=dict)
    """Relative and independent, by cause."""
    kelvin: dict[str, Any] | None = None
    """The parameters of to_kelvin, and below them what correct_elevation applied. A calibrator gets the same."""
    opacities: list[list[float]] | None = None
    """Times, each with the opacity at the zenith."""
    opacity_error: float = 0.0
    airmass: float | None = None
    gain_curve: list[float] | None = None
    """A polynomial in degrees of elevation, from the constant up."""

    @classmethod
    def of(cls, meta: Mapping[str, Any]) -> Record:
        if _KEY in meta:
            return cls(**{name: value for name, value in meta[_KEY].items() if name in cls.__annotations__})
        return cls(errors={"the input": meta["calibration_error"]} if meta.get("calibration_error") else {})

    def having(self, topic: str, sentence: str, errors: Mapping[str, float], **facts: Any) -> Record:
        """The record after something was done, of which the user is told."""
        note(sentence)
        missing = {key: value for key, value in self.missing.items() if key != topic}
        return replace(self, done=[*self.done, sentence], missing=missing, errors={**self.errors, **errors}, **facts)

    def lacking(self, topic: str, sentence: str) -> Record:
        return replace(self, missing=self.missing | {topic: sentence})

    @property
    def error(self) -> float:
        return math.hypot(*self.errors.values())

    def on(self, data: Timelines, **more: Any) -> Timelines:
        """The timelines with this record and `more` metadata, of which None takes one away."""
        errors = {cause: float(error) for cause, error in self.errors.items() if error}
        stored = {name: value for name, value in asdict(replace(self, errors=errors)).items() if value is not None}
        changes = {_KEY: stored, "calibration_error": self.error or None, **more}
        kept = {key: value for key, value in data.meta.items() if key not in changes}
        return data.replace(meta=kept | {key: value for key, value in changes.items() if value is not None})


def good_to(error: float | None, default: float = ASSUMED_ERROR) -> str:
    """The end of a sentence that says how well something is known, and whether the user said so."""
    return f"assumed to be good to {default:.0%}" if error is None else f"good to {100 * error:.3g}%"
