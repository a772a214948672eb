"""Write maps as FITS."""

import re
from datetime import UTC, datetime
from math import isfinite
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from undrift import OutputPath, SkyMap, step, writing
from undrift.sdk import unit_text, versions_of

_LONGEST = 1000  # characters of one value; the product file keeps all of it
_KEYWORDS = {
    "telescope": ("TELESCOP", ""),
    "instrument": ("INSTRUME", ""),
    "object": ("OBJECT", ""),
    "band": ("BAND", ""),
    "wavelength": ("WAVELNTH", "[um]"),
    "beam_area": ("BEAMAREA", "[arcsec2]"),
}


@step
def write_fits(
    sky: SkyMap,
    *,
    path: Annotated[OutputPath, Field(description="In a run, relative to the output folder.")] = Path("map.fits"),
) -> None:
    """Write the map as FITS, with the HDUs image, error and coverage, as in the Herschel archive.

    The headers hold the WCS, the unit, the metadata, the history, and CONVERGE, which is F if any solver stopped short.
    """
    from astropy.io import fits

    primary = fits.PrimaryHDU()
    facts = _facts(sky)
    primary.header.extend(facts + _other_metadata(sky.meta))
    for line in _history(sky):
        primary.header.add_history(line)
    hdus = [primary]
    for name in ("image", "error", "coverage"):
        values = getattr(sky, name)
        hdu = fits.ImageHDU(values.astype(np.int32) if values.dtype.kind in "iub" else values, sky.grid.header())
        hdu.header["EXTNAME"] = name
        if name != "coverage" and sky.unit is not None:
            hdu.header["BUNIT"] = _ascii(unit_text(sky.unit))
        hdu.header.extend(facts)
        hdus.append(hdu)
    with writing(path) as partial, _opened(partial, path.suffix == ".gz") as file:
        fits.HDUList(hdus).writeto(file, output_verify="exception")


def _opened(path: Path, compressed: bool) -> Any:
    import gzip

    return gzip.open(path, "wb") if compressed else path.open("wb")


def _facts(sky: SkyMap) -> list[tuple[str, Any, str]]:
    meta = sky.meta
    cards = [("CREATOR", f"undrift {versions_of('undrift').get('undrift', '')}", "")]
    cards += [("LONGSTRN", "OGIP 1.0", "long values go on in CONTINUE cards")]
    cards += [(keyword, _value(meta[key]), comment) for key, (keyword, comment) in _KEYWORDS.items() if key in meta]
    if isinstance(fwhm := meta.get("beam_fwhm"), int | float) and isfinite(fwhm):
        cards += [(keyword, _value(fwhm / 3600), "[deg] beam FWHM") for keyword in ("BMAJ", "BMIN")]
        cards += [("BPA", _value(0.0), "[deg]")]
    ids = list(meta.get("obs_ids") or [])[:999]
    cards += [("OBS_ID", _value(first), "first observation") for first in ids[:1]]
    cards += [(f"OBSID{number:03d}", _value(obs_id), "") for number, obs_id in enumerate(ids, 1)]
    if states := [entry["status"]["converged"] for entry in sky.history if "converged" in entry["status"]]:
        cards.append(("CONVERGE", _value(all(states)), "all solvers converged" if all(states) else "not converged"))
    return cards


def _other_metadata(meta: dict[str, Any]) -> list[tuple[str, Any, str]]:
    cards = [("DATE", datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), "")]
    for key, value in meta.items():
        if key not in (*_KEYWORDS, "beam_fwhm", "obs_ids", "pixel_size"):
            keyword, value = "HIERARCH META " + re.sub(r"[^A-Z0-9_-]", "_", str(key).upper())[:24], _value(value)
            # A HIERARCH card cannot go on in a second one.
            too_long = isinstance(value, str) and len(keyword) + len(value) + value.count("'") > 72
            cards.append(("COMMENT", f"{_ascii(key)}: {value}", "") if too_long else (keyword, value, ""))
    return cards


def _history(sky: SkyMap) -> list[str]:
    lines = []
    for entry in sky.history:
        values = ", ".join(f"{name}={value}" for name, value in entry["parameters"].items() if value is not None)
        lines.append(f"{entry['step']}({values})")
        status = [f"not {name}" if value is False else f"{name}={value}" for name, value in entry["status"].items()]
        lines += [f"  {', '.join(status)}"] if status else []
        lines += [f"  warning: {warning}" for warning in entry["warnings"]]
    return [_ascii(line) for line in lines]


def _value(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and isfinite(value):
        return float(f"{value:.13g}")
    return value if isinstance(value, int) and abs(value) < 2**63 else _ascii(value)


def _ascii(value: Any) -> str:
    text = re.sub(r"[^ -~]", lambda match: match[0].encode("unicode_escape").decode(), str(value))
    return text if len(text) <= _LONGEST else text[:_LONGEST] + "..."
