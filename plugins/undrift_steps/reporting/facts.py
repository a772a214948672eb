"""The report's lists of facts, each {label: text}."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from undrift import SkyMap, Timelines
from undrift.sdk import counted, unit_text

_MOST_LISTED = 8
_REASONS = {
    "input": "Flagged in the input, or by hand",
    "not_finite": "NaN or infinite signal, pointing, time or weight",
    "dead": "A dead, constant or unusable detector",
    "saturated": "Saturated",
    "off_scan": "A turnaround, slew or calibration block",
    "pointing": "A position that cannot be right",
    "glitch": "A glitch or interference",
    "jump": "At a jump in the level",
    "unfitted": "Masked, where the other samples cannot fix the drift",
    "plugin": "Flagged by a plugin",
    "bad": "Left out, for any of these reasons",
    "masked": "On a bright source: out of the drift fit, but in the map",
}


def observation_facts(sky: SkyMap, data: Timelines | None, flags: Mapping[str, int]) -> dict[str, str]:
    """What was observed, and the map that it gave."""
    meta, errors = sky.meta, sky.error[np.isfinite(sky.error)]
    solves = [entry["status"]["converged"] for entry in sky.history if "converged" in entry["status"]]
    facts = {
        "Target": str(meta.get("object") or ""),
        "Centre (ICRS)": _centre(sky),
        "Instrument": " ".join(dict.fromkeys(str(meta[key]) for key in ("telescope", "instrument") if meta.get(key))),
        "Band": _band(meta),
        "Observed": str(meta.get("date_obs") or "")[:10],
        "Observations": _listed(meta.get("obs_ids") or ()),
        "Data": f"{counted(data.size, 'sample')} in {counted(len(data.scans), 'scan')}" if data else "",
        "Left out": f"{flags['bad'] / data.size:.2%}" if data else "",
        "Grid": sky.summary()["grid"].partition(",")[0],
        "Median error": f"{np.median(errors):.3g} {unit_text(sky.unit) or ''}" if len(errors) else "",
        "Solvers": "" if all(solves) else "not converged",
    }
    return {label: text for label, text in facts.items() if text}


def inputs_of(history: Sequence[Mapping[str, Any]]) -> list[tuple[str, list[str]]]:
    """For each step that brought data in: what it was given, and its notes."""
    inputs = []
    for entry in history:
        if paths := entry["parameters"].get("paths"):
            inputs.append((_listed(paths if isinstance(paths, list) else [paths]), entry["notes"]))
        elif entry["step"] == "simulate":
            inputs.append(("Simulated data", entry["notes"]))
    return inputs


def flag_rows(flags: Mapping[str, int], size: int) -> list[tuple[str, int, float]]:
    """Each reason in words, with its count and its share of the samples."""
    return [(words, flags[key], flags[key] / size) for key, words in _REASONS.items() if flags.get(key)]


def calibration_facts(meta: Mapping[str, Any]) -> dict[str, str] | None:
    """What self-calibration found; None if there was none."""
    if (found := meta.get("self_calibration")) is None:
        return None
    facts = {}

    def add(effect: str, label: str, text: str) -> None:
        facts[label] = text if effect in found.get("corrected", ()) else f"{text} (not corrected)"

    if "lag" in found:
        error = f" \N{PLUS-MINUS SIGN} {1000 * found['lag_error']:.2g}" if found.get("lag_error") else ""
        add("lag", "Lag behind the pointing", f"{1000 * found['lag']:.1f}{error} ms")
    if "shifts" in found:
        shifts = _listed(f"({east:+.2f}, {north:+.2f})" for east, north in found["shifts"])
        add("shifts", "Each scan's shift (east, north)", f"{shifts} arcsec")
    if "jitter_rms" in found:
        add("jitter", "Jitter on each axis", f"{found['jitter_rms']:.2f} arcsec")
    if "gain_scatter" in found:
        add("detector_gains", "Scatter of the detectors' gains", f"{found['gain_scatter']:.2%}")
    if "scan_gains" in found:
        add("scan_gains", "Each scan's gain", _listed(f"{gain:.3f}" for gain in found["scan_gains"]))
    if facts and found.get("pointing_error"):
        facts["Pointing error left"] = f"{found['pointing_error']:.2f} arcsec"
    if found.get("warp"):
        facts["Error of places in the map"] = f"{found['warp']:.2f} arcsec"
    return facts


def noise_facts(data: Timelines) -> dict[str, str]:
    """The noise model of a usual detector, and what the detectors share."""
    if not (scans := [scan for scan in data.scans if "noise_white" in scan.detectors]):
        return {}
    white, knee, slope = (
        np.median(np.concatenate([scan.detectors[f"noise_{name}"] for scan in scans]))
        for name in ("white", "knee", "slope")
    )
    groups = [component["group_by"] for scan in scans for component in scan.meta.get("shared_noise") or ()]
    groups += ["array" for scan in scans if scan.meta.get("common_noise")]
    lines = [f"{line['frequency']:.3g} Hz" for scan in scans for line in scan.meta.get("noise_lines") or ()]
    offsets = max(scan.meta.get("leg_offsets") or 0 for scan in scans)
    facts = {
        "White noise of a sample": f"{white:.3g} {unit_text(data.unit) or ''}",
        "Slow noise": f"knee at {knee:.2g} Hz, slope {slope:.2g}" if knee else "none found",
        "Shared by": ", ".join(dict.fromkeys(groups)) or "no group of detectors",
        "Narrow lines": _listed(dict.fromkeys(lines)),
        "Offsets between legs": f"{offsets:.2g} sigma" if offsets else "",
    }
    return {label: text for label, text in facts.items() if text}


def _centre(sky: SkyMap) -> str:
    if sky.grid.wcs is None:
        return ""
    centre = sky.grid.wcs.pixel_to_world((sky.grid.shape[1] - 1) / 2, (sky.grid.shape[0] - 1) / 2)
    if not hasattr(centre, "icrs") or not np.isfinite(centre.icrs.dec):
        return ""
    return str(centre.icrs.to_string("hmsdms", sep=":", precision=0))


def _band(meta: Mapping[str, Any]) -> str:
    name, wavelength, frequency = (meta.get(key) for key in ("band", "wavelength", "frequency"))
    if isinstance(wavelength, int | float):
        figure = f"{wavelength:g} \N{MICRO SIGN}m"
    else:
        figure = f"{frequency / 1e9:.4g} GHz" if isinstance(frequency, int | float) else ""
    if name is None or figure.startswith(str(name)):
        return figure
    return f"{name}, {figure}" if figure else str(name)


def _listed(items: Iterable[object]) -> str:
    texts = [str(item) for item in items]
    more = f" and {len(texts) - _MOST_LISTED:,} more" if len(texts) > _MOST_LISTED else ""
    return ", ".join(texts[:_MOST_LISTED]) + more
