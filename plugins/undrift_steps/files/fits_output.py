"""Write maps as FITS."""

import gzip
import re
import warnings
from datetime import UTC, datetime
from math import isfinite, log, pi, sqrt
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from undrift import OutputPath, SkyMap, UndriftError, step, writing
from undrift.sdk import unit_text, versions_of

Card = tuple[str, Any, str]

_LONGEST_VALUE = 1000  # characters; the product file keeps all of a longer one
_LONGEST_HIERARCH = 72  # characters of keyword and value: such a card cannot go on in a second one
_MOST_OBS_IDS = 999  # OBSIDnnn has three digits
_SPEED_OF_LIGHT = 299_792_458.0e6  # um/s
_AREA_PER_FWHM_SQUARED = pi / (4 * log(2))  # of a Gaussian beam
_KEYWORDS = {
    "telescope": ("TELESCOP", ""),
    "instrument": ("INSTRUME", ""),
    "object": ("OBJECT", ""),
    "band": ("BAND", ""),
    "wavelength": ("WAVELNTH", "[um]"),
    "beam_area": ("BEAMAREA", "[arcsec2]"),
    "beam_fwhm": ("BEAMFWHM", "[arcsec] width of the main lobe"),
}
_DATES = {"date_obs": ("OBS", "start of the first observation"), "date_end": ("END", "end of the last observation")}


@step
def write_fits(
    sky: SkyMap,
    *,
    path: Annotated[OutputPath, Field(description="In a run, relative to the output folder.")] = Path("map.fits"),
) -> None:
    """Write the map as FITS, with the HDUs image, error and coverage, as in the Herschel archive.

    Each further layer of the map gets an HDU of its own. The headers hold the sky coordinates, unit, target, dates,
    frequency, history and checksums. CONVERGE is F if any solve behind the map stopped short.

    BMAJ and BMIN are those of the Gaussian that has the beam's area, so that CASA, CARTA and spectral-cube measure the
    right flux. For SPIRE that is wider than the main lobe, whose width is in BEAMFWHM.
    """
    hdus = to_hdus(sky)
    opener: Any = gzip.open if path.suffix == ".gz" else open
    with writing(path) as partial, opener(partial, "wb") as file:
        hdus.writeto(file, output_verify="exception", checksum=True)


def to_hdus(sky: SkyMap) -> Any:
    """The map as an astropy HDUList."""
    from astropy.io import fits

    shared = _shared_cards(sky)
    primary = fits.PrimaryHDU()
    primary.header.extend(shared + _other_metadata(sky.meta))
    for line in _history(sky):
        primary.header.add_history(line)
    hdus = fits.HDUList([primary])
    for name, values in _images(sky).items():
        hdu = fits.ImageHDU(values.astype(np.int32) if values.dtype.kind in "iub" else values, sky.grid.header())
        hdu.header["EXTNAME"] = name
        if name != "coverage" and sky.unit is not None:
            hdu.header["BUNIT"] = _ascii(unit_text(sky.unit))
        hdu.header.extend(shared, update=True)
        hdus.append(hdu)
    return hdus


def _images(sky: SkyMap) -> dict[str, np.ndarray]:
    images = {"image": sky.image, "error": sky.error, "coverage": sky.coverage}
    for name, values in sky.layers.items():
        if name.lower() in ("primary", *map(str.lower, images)):
            raise UndriftError(f"The map's layer '{name}' has the name of another HDU. Give it another name.")
        images[_ascii(name)] = np.asarray(values)
    return images


def _shared_cards(sky: SkyMap) -> list[Card]:
    """The cards that every HDU has, since most programs look only at the header of the image that they open."""
    meta = sky.meta
    cards: list[Card] = [
        ("CREATOR", f"undrift {versions_of('undrift').get('undrift', '')}", ""),
        ("LONGSTRN", "OGIP 1.0", "long values go on in CONTINUE cards"),
    ]
    cards += [(keyword, _value(meta[key]), comment) for key, (keyword, comment) in _KEYWORDS.items() if key in meta]
    cards += _beam_cards(meta) + _frequency_cards(meta) + _date_cards(meta) + _observation_cards(meta)
    solves = [entry["status"]["converged"] for entry in sky.history if "converged" in entry["status"]]
    if solves:
        cards.append(("CONVERGE", all(solves), "all solvers converged" if all(solves) else "not converged"))
    return cards


def _beam_cards(meta: dict[str, Any]) -> list[Card]:
    area = _positive(meta.get("beam_area"))
    width = sqrt(area / _AREA_PER_FWHM_SQUARED) if area else _positive(meta.get("beam_fwhm"))
    if width is None:
        return []
    comment = "[deg] FWHM of a Gaussian of the beam's area"
    return [("BMAJ", _value(width / 3600), comment), ("BMIN", _value(width / 3600), comment), ("BPA", 0.0, "[deg]")]


def _frequency_cards(meta: dict[str, Any]) -> list[Card]:
    frequency, wavelength = _positive(meta.get("frequency")), _positive(meta.get("wavelength"))
    if frequency is None and wavelength is not None:
        frequency = _SPEED_OF_LIGHT / wavelength
    return [("RESTFRQ", _value(frequency), "[Hz] reference frequency")] if frequency else []


def _date_cards(meta: dict[str, Any]) -> list[Card]:
    cards: list[Card] = []
    for key, (suffix, comment) in _DATES.items():
        if (date := _date(meta.get(key))) is not None:
            cards += [(f"DATE-{suffix}", date.isot, comment), (f"MJD-{suffix}", float(date.mjd), "[d]")]
    return [*cards, ("TIMESYS", "UTC", "")] if cards else []


def _observation_cards(meta: dict[str, Any]) -> list[Card]:
    ids = list(meta.get("obs_ids") or [])[:_MOST_OBS_IDS]
    first = [("OBS_ID", _value(obs_id), "first observation") for obs_id in ids[:1]]
    return first + [(f"OBSID{number:03d}", _value(obs_id), "") for number, obs_id in enumerate(ids, 1)]


def _other_metadata(meta: dict[str, Any]) -> list[Card]:
    written = {*_KEYWORDS, "obs_ids", "pixel_size"} | {key for key in _DATES if _date(meta.get(key)) is not None}
    cards: list[Card] = [("DATE", datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), "")]
    for key in (key for key in meta if key not in written):
        keyword = "HIERARCH META " + re.sub(r"[^A-Z0-9_-]", "_", str(key).upper())[:24]
        value = _value(meta[key])
        if isinstance(value, str) and len(keyword) + len(value) + value.count("'") > _LONGEST_HIERARCH:
            cards.append(("COMMENT", f"{_ascii(key)}: {value}", ""))
        else:
            cards.append((keyword, value, ""))
    return cards


def _history(sky: SkyMap) -> list[str]:
    lines = []
    for entry in sky.history:
        values = ", ".join(f"{name}={value}" for name, value in entry["parameters"].items() if value is not None)
        lines.append(f"{entry['step']}({values})")
        status = [f"not {name}" if value is False else f"{name}={value}" for name, value in entry["status"].items()]
        if status:
            lines.append(f"  {', '.join(status)}")
        lines += [f"  warning: {warning}" for warning in entry["warnings"]]
    return [_ascii(line) for line in lines]


def _positive(value: Any) -> float | None:
    is_number = isinstance(value, int | float | np.integer | np.floating)
    return float(value) if is_number and isfinite(value) and value > 0 else None


def _date(value: Any) -> Any:
    """An astropy Time, or None for anything but an ISO 8601 date."""
    from astropy.time import Time

    if not isinstance(value, str):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of years for which leap seconds are not known
            return Time(value.strip().replace(" ", "T"), format="isot", scale="utc")
    except ValueError:
        return None


def _value(value: Any) -> Any:
    """The value as a header card can hold it."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and isfinite(value):
        return float(f"{value:.13g}")
    return value if isinstance(value, int) and abs(value) < 2**63 else _ascii(value)


def _ascii(value: Any) -> str:
    text = re.sub(r"[^ -~]", lambda match: match[0].encode("unicode_escape").decode(), str(value))
    return text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + "..."
