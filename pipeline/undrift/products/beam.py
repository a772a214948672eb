"""The beam of a map or of timelines."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from pydantic_core import core_schema

from undrift.errors import UndriftError
from undrift.products.units import number_in

_GAUSSIAN_AREA = math.pi / (4 * math.log(2))  # over the product of the two widths
_META_KEYS = ("beam_fwhm", "beam_area", "beam_axis_ratio", "beam_angle", "beam_measured")


@dataclass(frozen=True, init=False)
class Beam:
    """The response to a point source: an elliptical Gaussian main lobe, and the area of the whole beam.

    As a step's parameter it is a width, ``[major, minor, angle]``, a mapping of these names, or a `radio_beam.Beam`.

    Parameters
    ----------
    major, minor : float or Quantity
        The main lobe's full widths at half maximum, in arcsec. By default it is round.
    angle : float or Quantity
        Of the major axis, in degrees from north through east. North is that of a map's own coordinates, as in FITS,
        and ICRS north for timelines.
    area : float or Quantity, optional
        In square arcsec, side lobes included. A unit per beam refers to it. By default it is the main lobe's.
    measured : bool
        True if it was fitted to a source, and False if it is nominal.
    """

    major: float
    minor: float
    angle: float
    area: float
    measured: bool

    def __init__(self, major: Any, minor: Any = None, angle: Any = 0.0, area: Any = None, measured: bool = False):
        major = _number("major", major, "arcsec")
        minor = major if minor is None else _number("minor", minor, "arcsec")
        area = _GAUSSIAN_AREA * major * minor if area is None else _number("area", area, "arcsec2")
        if min(major, minor, area) <= 0:
            raise UndriftError("A beam's widths and area must be above zero.")
        if minor > major:
            raise UndriftError(f"A beam's major axis comes first, but {major:g} arcsec is less than {minor:g}.")
        angle = _number("angle", angle, "deg") % 180 if minor < major else 0.0
        # Rounded, so that a beam comes back equal from the metadata.
        numbers = {"major": major, "minor": minor, "angle": angle, "area": area}
        vars(self).update({name: _rounded(value) for name, value in numbers.items()}, measured=bool(measured))

    @property
    def fwhm(self) -> float:
        """The geometric mean of the two widths, in arcsec."""
        return math.sqrt(self.major * self.minor)

    @property
    def main_lobe_area(self) -> float:
        """The Gaussian's area, in square arcsec."""
        return _GAUSSIAN_AREA * self.major * self.minor

    def __str__(self) -> str:
        shape = f"{self.major:.4g} arcsec"
        if f"{self.major:.4g}" != f"{self.minor:.4g}":
            shape = f"{self.major:.4g} x {self.minor:.4g} arcsec at {self.angle:.0f} deg"
        return f"{shape}, {self.area:.5g} square arcsec, {'measured' if self.measured else 'nominal'}"

    def to_radio_beam(self) -> Any:
        """The `radio_beam.Beam` of this shape and area. With side lobes, it is wider than the main lobe."""
        import radio_beam
        from astropy import units

        wider = math.sqrt(self.area / self.main_lobe_area) * units.arcsec
        return radio_beam.Beam(self.major * wider, self.minor * wider, self.angle * units.deg)

    def as_meta(self) -> dict[str, Any]:
        """The items of `meta` in which a product keeps this beam."""
        meta: dict[str, Any] = {"beam_fwhm": self.fwhm, "beam_area": self.area}
        if self.minor < self.major:
            meta |= {"beam_axis_ratio": self.major / self.minor, "beam_angle": self.angle}
        return meta | ({"beam_measured": True} if self.measured else {})

    @classmethod
    def from_meta(cls, meta: Mapping[str, Any]) -> Beam | None:
        """The beam in a product's `meta`, or None. Of ``beam_fwhm`` and ``beam_area``, one is enough."""
        fwhm, area = _positive(meta.get("beam_fwhm"), "arcsec"), _positive(meta.get("beam_area"), "arcsec2")
        if fwhm is None:
            if area is None:
                return None
            fwhm = math.sqrt(area / _GAUSSIAN_AREA)
        stretch = math.sqrt(meta.get("beam_axis_ratio", 1.0))
        return cls(fwhm * stretch, fwhm / stretch, meta.get("beam_angle", 0.0), area, meta.get("beam_measured", False))

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> Any:
        def convert(value: Any) -> Beam:
            try:
                return as_beam(value)
            except UndriftError as error:
                raise ValueError(str(error)) from None

        return core_schema.no_info_plain_validator_function(convert)

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: Any, handler: Any) -> Any:
        return {"type": ["number", "string", "array", "object"], "unit": "arcsec, or [major, minor, angle]"}


def as_beam(value: Any) -> Beam:
    """A beam in any of the spellings that `Beam` lists."""
    if isinstance(value, Beam):
        return value
    if hasattr(value, "pa"):
        return Beam(value.major, value.minor, value.pa)
    if isinstance(value, Mapping):
        if "major" not in value or not set(value) <= Beam.__annotations__.keys():
            raise UndriftError("A beam has a major axis, and may have minor, angle, area and measured.")
        return Beam(**value)
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        if not 1 <= len(value) <= 3:
            raise UndriftError("Give a beam as its width, or as [major, minor, angle].")
        return Beam(*value)
    return Beam(value)


def with_beam(meta: Mapping[str, Any], beam: Any) -> dict[str, Any]:
    """The metadata with that beam in place of the old one, or with none."""
    others = {key: value for key, value in meta.items() if key not in _META_KEYS}
    return others if beam is None else others | as_beam(beam).as_meta()


def _number(name: str, value: Any, unit: str) -> float:
    try:
        return float(number_in(unit, value))
    except (TypeError, ValueError) as error:
        raise UndriftError(f"A beam's {name} cannot be {value!r}: {error}.") from None


def _positive(value: Any, unit: str) -> float | None:
    if hasattr(value, "to_value"):
        value = value.to_value(unit)
    return float(value) if isinstance(value, Real) and 0 < float(value) < math.inf else None


def _rounded(value: float) -> float:
    return float(f"{value:.12g}")
