"""A beam as the cards of a FITS header, and back.

BMAJ, BMIN and BPA are those of the Gaussian that has the beam's area, since other programs take fluxes from them.
Those programs do not know BEAMAREA and BEAMFWHM, and copy them unchanged when they smooth a map.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import isclose, sqrt
from typing import Any

from undrift import Beam, note, warn
from undrift_steps.toolkit import BANDS
from undrift_steps.toolkit.beams import beam_in_header, herschel_beam

_SAME = 1e-4  # relative; other programs round the cards that they copy


def beam_cards(beam: Beam | None) -> list[tuple[str, Any, str]]:
    if beam is None:
        return []
    # As `beam.to_radio_beam()` has them, whose package takes a fifth of a second to import.
    degrees, comment = sqrt(beam.area / beam.main_lobe_area) / 3600, "[deg] Gaussian of the beam's area"
    return [
        ("BMAJ", beam.major * degrees, comment),
        ("BMIN", beam.minor * degrees, comment),
        ("BPA", float(beam.angle), "[deg]"),
        ("BEAMAREA", beam.area, "[arcsec2]"),
        ("BEAMFWHM", beam.fwhm, "[arcsec] mean width of the main lobe"),
        ("BEAMTYPE", "measured" if beam.measured else "nominal", ""),
    ]


def beam_meta(header: Mapping[str, Any], stored: dict[str, Any] | None) -> dict[str, Any]:
    """The metadata that are `stored` beside a header, if any, with the header's beam."""
    meta, before = dict(stored or {}), Beam.from_meta(stored or {})
    beam = _beam_from(header, before) if stored is None or "BMAJ" in header else before
    if beam is None or beam == before:
        return meta
    return {key: value for key, value in meta.items() if not before or key not in before.as_meta()} | beam.as_meta()


def _beam_from(header: Mapping[str, Any], stored: Beam | None) -> Beam | None:
    """The beam of a header. One that is `stored` beside it is exact, and shows which cards have been edited."""
    gaussian = beam_in_header(header)
    extras = {"beam_area": header.get("BEAMAREA"), "beam_fwhm": header.get("BEAMFWHM")}
    own = Beam.from_meta(extras)
    if gaussian is None:
        return own or stored or _of_herschel(header)
    area = own.area if own and extras["beam_area"] else gaussian.area
    fwhm = own.fwhm if own and extras["beam_fwhm"] else gaussian.fwhm
    if stored is not None and not _agree(gaussian, stored):
        warn(
            f"BMAJ, BMIN or BPA was edited after undrift wrote this map, so its beam is taken to be {gaussian}. If the "
            "image was smoothed, its errors and noise maps are still the old ones. smooth_map keeps them true."
        )
        return gaussian
    if stored is not None and isclose(area, stored.area, rel_tol=_SAME) and isclose(fwhm, stored.fwhm, rel_tol=_SAME):
        return stored
    # The first release wrote the main lobe as BMAJ, and no BEAMFWHM.
    is_ours = str(header.get("CREATOR")).startswith("undrift")
    is_first_release = is_ours and "BEAMFWHM" not in header and area > gaussian.area
    if stored is None and not is_first_release and not isclose(area, gaussian.area, rel_tol=100 * _SAME):
        warn(
            f"The header's beams disagree: BMAJ and BMIN give {gaussian.area:.5g} square arcsec, and BEAMAREA gives "
            f"{area:.5g}. The first was taken, as other programs do. If that is wrong, use set_beam."
        )
        return gaussian
    size = fwhm / gaussian.fwhm
    return Beam(
        size * gaussian.major, size * gaussian.minor, gaussian.angle, area, header.get("BEAMTYPE") == "measured"
    )


def _agree(gaussian: Beam, stored: Beam) -> bool:
    size = sqrt(stored.area / stored.main_lobe_area)
    turn = (gaussian.angle - stored.angle + 90) % 180 - 90
    widths = ((gaussian.major, size * stored.major), (gaussian.minor, size * stored.minor))
    return all(isclose(*pair, rel_tol=_SAME) for pair in widths) and abs(turn) < 180 * _SAME


def _of_herschel(header: Mapping[str, Any]) -> Beam | None:
    """The nominal beam of one of the archive's maps, which have no cards for it."""
    for band in BANDS.values():
        if (header.get("INSTRUME"), header.get("WAVELNTH")) == (band.instrument, band.wavelength):
            mode = " ".join(str(value) for key, value in header.items() if key in ("CUSMODE", "INSTMODE", "OBS_MODE"))
            beam = herschel_beam(band, _scan_speed(header), parallel="parallel" in mode.lower())
            beam = replace(beam, major=beam.fwhm, minor=beam.fwhm)  # the header does not say where the scans ran
            note(f"The header gives no beam, so that of {band.instrument} at {band.wavelength} um was taken: {beam}.")
            return beam
    return None


def _scan_speed(header: Mapping[str, Any]) -> float:
    """In arcsec/s. HIPE names each META_n in a card of its own."""
    for key, name in header.items():
        if key.lower().startswith("key.") and name in ("mapScanSpeed", "mapScanRate"):
            return {"high": 60.0, "fast": 60.0}.get(str(header.get(key[4:].upper())).lower(), 20.0)
    return 20.0
