"""What self-calibration has found, and what the cleaning has discarded. The drift fits are in drift_fits.py."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from undrift import Flag
from undrift_steps.model.response import Response

CLEANING = int(Flag.GLITCH | Flag.JUMP | Flag.UNFITTED)
"""The flags of the samples that were good until a step discarded them."""

_KEY = "self_calibration"


@dataclass(frozen=True)
class Calibration:
    """It is kept in the metadata, so it goes with the timelines into files and maps.

    Angles are in arcsec on each axis, and times in seconds. What was not found is None.
    """

    corrected: tuple[str, ...] = ()
    lag: float | None = None
    lag_error: float | None = None
    shifts: list[list[float]] | None = None
    """East and north, for each scan."""
    shift_error: float | None = None
    jitter_rms: float | None = None
    jitter_time: float | None = None
    warp: float | None = None
    """The error of places in the map, from the jitter that no fit can find."""
    gain_scatter: float | None = None
    gain_error: float | None = None
    scan_gains: list[float] | None = None
    scan_gain_error: float | None = None
    focal_scale: float | None = None
    """The focal plane's true size over the recorded one."""
    focal_scale_error: float | None = None
    focal_angle: float | None = None
    """Its true position angle less the recorded one, in degrees."""
    focal_angle_error: float | None = None
    time_constant: float | None = None
    time_constant_error: float | None = None
    averaging: float | None = None
    """The rms width of the running mean of read-outs that makes a sample."""
    pointing_error: float | None = None
    """What is left of one pass against another."""

    @classmethod
    def of(cls, meta: Mapping[str, Any]) -> Calibration:
        """That in the metadata of timelines or of a map."""
        stored = meta.get(_KEY, {})
        found: dict[str, Any] = {field.name: stored[field.name] for field in fields(cls) if field.name in stored}
        found["corrected"] = tuple(stored.get("corrected", ()))
        return cls(**found)

    @property
    def response(self) -> Response | None:
        """The smear along the scan that fits must allow for."""
        time_constant = self.time_constant if "time_constant" in self.corrected else None
        return Response(time_constant or 0.0, self.averaging or 0.0) if time_constant or self.averaging else None

    def then(self, later: Calibration) -> Calibration:
        """The record after one more calibration."""
        corrected = tuple(dict.fromkeys(self.corrected + later.corrected))
        return replace(replace(self, **later._found()), corrected=corrected)

    @staticmethod
    def for_scans(meta: Mapping[str, Any], kept: Sequence[int]) -> dict[str, Any]:
        """The metadata, with the record of only some of the scans."""
        stored = meta.get(_KEY, {})
        own = {name: [stored[name][n] for n in kept] for name in ("shifts", "scan_gains") if stored.get(name)}
        return {**meta, _KEY: stored | own} if own else dict(meta)

    def as_meta(self) -> dict[str, Any]:
        return {_KEY: self._found() | {"corrected": list(self.corrected)}}

    def _found(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}
