"""The step `report`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from undrift import OutputPath, SkyMap, Timelines, step, workspace, writing
from undrift.sdk import dump, name_of, outcomes, unit_text, versions_of, warnings_of
from undrift_steps.toolkit import WORKING_BYTES, Drift, Maps

_MAPS = Maps(per_thread=0, shared=12)
_REASONS = {
    "input": "Flagged in the input",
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


@step(memory=_MAPS)
def report(
    sky: SkyMap,
    data: Timelines | None = None,
    *,
    path: Annotated[OutputPath, Field(description="In a run, relative to the output folder.")] = Path("report.html"),
    title: Annotated[str | None, Field(description="Default: the target's name, if it is known.")] = None,
) -> None:
    """Write one self-contained HTML page on the map, the fits, the flags, the warnings and the recipe.

    Without timelines, the page has the map and its history alone.
    """
    _MAPS.require(sky.grid, extra=WORKING_BYTES)
    flags = data.count_flags() if data else {}

    def write() -> None:
        with writing(path) as partial:
            partial.write_text(_page(sky, data, flags, title), encoding="utf-8", errors="replace")

    workspace().comm.on_root(write)


def _page(sky: SkyMap, data: Timelines | None, flags: dict[str, int], title: str | None) -> str:
    import jinja2

    from undrift_steps.reporting import figures

    history = [*(past for past in (data.history if data else ()) if not _among(past, sky.history)), *sky.history]
    fits = _named_fits(data) if data else {}
    weak = [(name, drift) for name, drift in fits.items() if drift.weak_maps is not None][-1:]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(Path(__file__).with_name("report.html").read_text(encoding="utf-8")).render(
        title=title or sky.meta.get("object") or "Map report",
        facts=_facts(sky, data, flags),
        warnings=warnings_of(history),
        before=figures.before(sky, list(fits.values())),
        layers={layer: figures.layer(sky, layer) for layer in ("image", "error", "coverage")},
        timelines=figures.timelines(fits, unit_text(data.unit) if data else None),
        convergence=figures.convergence(fits),
        fits=fits,
        weak=[(name, drift, figures.weak_modes(drift)) for name, drift in weak],
        spectra=figures.spectra(data) if data else None,
        flags=[(_REASONS[key], flags[key], flags[key] / data.size) for key in _REASONS if data and key in flags],
        steps=[
            (name_of(x), x.get("seconds"), text, x["notes"]) for x, text in zip(history, outcomes(history), strict=True)
        ],
        recipe=next((entry["recipe"] for entry in reversed(history) if "recipe" in entry), None)
        or dump({"steps": [{"step": entry["step"]} | entry["parameters"] for entry in history]}),
        versions=", ".join(f"{name} {version}" for name, version in versions_of("undrift").items()),
    )


def _among(entry: dict[str, Any], history: Sequence[dict[str, Any]]) -> bool:
    return any(entry == other or entry.get("key", 0) == other.get("key") for other in history)


def _named_fits(data: Timelines) -> dict[str, Drift]:
    """The drift fits, numbered, under the names of their steps where the history has them."""
    drifts = [drift for drift in data.drifts if isinstance(drift, Drift)]
    names = [name_of(entry) for entry in data.history if "coefficients" in entry["status"]]
    names = names if len(names) == len(drifts) else [drift.method for drift in drifts]
    return {f"{number}. {name}": drift for number, (name, drift) in enumerate(zip(names, drifts, strict=True), 1)}


def _facts(sky: SkyMap, data: Timelines | None, flags: dict[str, int]) -> dict[str, str]:
    errors = sky.error[np.isfinite(sky.error)]
    states = [entry["status"]["converged"] for entry in sky.history if "converged" in entry["status"]]
    facts = {
        "Instrument": " ".join(str(sky.meta[key]) for key in ("instrument", "band") if key in sky.meta),
        "Observations": ", ".join(map(str, sky.meta.get("obs_ids") or ())),
        "Grid": sky.summary()["grid"],
        "Data": f"{data.size:,} samples in {len(data.scans)} scans" if data else "",
        "Left out": f"{flags['bad'] / data.size:.2%}" if data else "",
        "Median error": f"{np.median(errors):.3g} {unit_text(sky.unit) or ''}" if len(errors) else "",
        "Solvers": "" if not states else "converged" if all(states) else "not converged",
    }
    return {name: text for name, text in facts.items() if text}
