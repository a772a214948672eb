"""The step `check_map`."""

from typing import Annotated

import numpy as np
from pydantic import Field

from undrift import Check, SkyMap, Timelines, UndriftError, UsageError, give_verdict, note, step
from undrift.sdk import name_of, warnings_of
from undrift_steps.checks.along_legs import check_along_legs
from undrift_steps.checks.cleaning import check_discarded, check_source_cleaning
from undrift_steps.checks.errors import pixel_errors, real_noise, smearing_errors, source_errors
from undrift_steps.checks.halves import check_halves, worst_split
from undrift_steps.checks.legs import leg_senses
from undrift_steps.checks.null_maps import SPLITS, noise_model
from undrift_steps.checks.residuals import gather_residuals
from undrift_steps.checks.scales import Bands, compare, noise_factors
from undrift_steps.checks.sky_leaks import check_gains, check_pointing, measure_leaks
from undrift_steps.checks.sources import Sources, find_sources
from undrift_steps.checks.wording import Wording
from undrift_steps.toolkit import Maps, beam_in_pixels, grid_of

_MAPS = Maps(per_thread=4, shared=26)
_NOISE_MAPS = 2
_FEWEST_PIXELS = 30


@step(memory=_MAPS)
def check_map(
    sky: SkyMap,
    data: Timelines,
    *,
    limit: Annotated[
        float, Field(gt=1, description="Halves of the data may differ by this many times what the noise model says.")
    ] = 1.5,
    noise_maps: Annotated[
        int | None, Field(ge=1, le=1000, description="How many to make, for a map that brings none. Default: 2.")
    ] = None,
    seed: Annotated[int, Field(ge=0, description="Of those noise maps.")] = 0,
) -> SkyMap:
    """Measure the map's true errors, check it against its timelines, and give a verdict. The image does not change.

    Put it straight after the step that makes the map. Halves of the data, in which the sky cancels, are compared with
    the noise model scale by scale, and the errors are raised by what the model lacks. `error` becomes the whole error
    of a pixel, but for the zero level and the calibration.

    The map gains the layers white_error, noise (maps of the real noise, with its correlations, which photometry uses),
    source_error (the part of the error that only bright sources have) and half_difference.

    The other checks are of what the cleaning discarded, and of whether data minus sky follows the sky, its slope, or
    the place along the leg. Each one that fails is a warning, and fails a run with --strict.
    """
    _require_a_pair(sky, data, noise_maps)
    white = np.where(np.isfinite(sky.image), sky.layers.get("white_error", sky.error), np.nan)
    if np.count_nonzero(white > 0) < _FEWEST_PIXELS:
        finding = "The map has too few pixels with a known noise to be checked, so its errors are those of white noise."
        give_verdict("", [Check("halves", False, finding, "If each pixel has one sample, use larger pixels.")])
        return sky.replace(layers=sky.layers | {"white_error": white})
    words, beam, senses = Wording.of(sky), beam_in_pixels(data.meta, sky.grid), leg_senses(data)
    model = noise_model(sky, data, white, senses, noise_maps or _NOISE_MAPS, np.random.default_rng(seed))
    sources = find_sources(
        model.image, white, [model.noise[0], *[null.data for null in model.null_maps.values()][:1]], beam
    )

    bands, blank = Bands(white > 0), (white > 0) & ~sources.mask
    found = {split: compare(null, white, blank, bands) for split, null in model.null_maps.items()}
    comparisons = {split: comparison for split, comparison in found.items() if comparison is not None}
    factors = noise_factors(comparisons, bands)
    noise = real_noise(model.noise, white, factors, bands)
    error = pixel_errors(noise, white, min(factors[0], 1))
    usual_error, usual_white = (float(np.median(values[white > 0])) for values in (error, white))

    on_sources = source_errors(model.null_maps.values(), noise, error, sources)
    checks, pointing_error = _check_timelines(sky, data, model.image, sources, senses, usual_error, beam)
    on_sources = np.where(np.isfinite(white), np.hypot(on_sources, smearing_errors(sources, pointing_error)), np.nan)
    layers = {name: values for name, values in sky.layers.items() if name.removeprefix("difference_") not in SPLITS}
    layers |= {"white_error": white, "noise": noise, "source_error": on_sources.astype(np.float32)}
    sentences = [
        f"A typical pixel's error is {words.brightness(usual_error)}, {usual_error / usual_white:.2f} times the "
        "white-noise figure."
    ]
    meta = dict(sky.meta)
    if comparisons:
        halves, trust = check_halves(comparisons, bands, usual_white, limit, model.is_white, words)
        layers["half_difference"] = model.null_maps[worst_split(comparisons)].data
        meta["noise_by_scale"] = {"scale": bands.scales.tolist()} | {
            split: np.sqrt(comparison.ratio).round(3).tolist() for split, comparison in comparisons.items()
        }
        sentences.append(trust)
    else:
        finding = "No two halves of the data cover the same sky, so nothing tests the errors."
        halves = Check("halves", False, finding, "Add a second scan of the field, or use larger pixels.")
    note(error=usual_error, over_white=usual_error / usual_white)
    give_verdict(" ".join(sentences + _caveats(sky, data, checks)), [halves, *checks, *_check_solvers(sky, data)])
    return sky.replace(error=np.hypot(error, on_sources), layers=layers, meta=meta)


def _require_a_pair(sky: SkyMap, data: Timelines, noise_maps: int | None) -> None:
    if sky.grid != grid_of(data) or sky.unit != data.unit:
        raise UndriftError(
            "check_map needs the map on the grid and in the unit of its timelines. Put it straight after the step "
            "that makes the map, before convert_map."
        )
    if "source_error" in sky.layers:
        raise UndriftError("This map has been checked already. Give check_map the map as it was made.")
    if noise_maps is not None and "noise" in sky.layers:
        raise UsageError(
            f"This map brings its own noise maps. Ask its maker for them: gls_map.noise_maps={noise_maps}."
        )


def _check_timelines(
    sky: SkyMap,
    data: Timelines,
    image: np.ndarray,
    sources: Sources,
    senses: list[np.ndarray],
    error: float,
    beam: float,
) -> tuple[list[Check], float]:
    """The checks of data minus sky that these data allow, and the rms error of the pointing in pixels."""
    words = Wording.of(sky)
    residuals = gather_residuals(data, image, sky.coverage, sources, beam)
    checks = [check_discarded(residuals, error, words), check_source_cleaning(residuals, sources, words)]
    if leaks := measure_leaks(residuals.on_sources, sources):
        checks += [check_gains(leaks, sources, sky.grid, words), check_pointing(leaks, sources, beam, words)]
    checks.append(check_along_legs(data, residuals, senses, error, words))
    return [check for check in checks if check is not None], leaks.pointing_error if leaks else 0.0


def _check_solvers(sky: SkyMap, data: Timelines) -> list[Check]:
    """Whether the last drift fit and the map converged. Later fits make up for earlier ones that stopped short."""
    last = [
        entry
        for history in (data.history, sky.history)
        for entry in [entry for entry in history if "converged" in entry["status"]][-1:]
    ]
    if short := list(dict.fromkeys(name_of(entry) for entry in last if not entry["status"]["converged"])):
        finding = f"{' and '.join(short)} stopped before converging, and the errors do not include what was left."
        return [Check("solvers", False, finding, f"Try --set {short[0]}.max_iterations=5000.")]
    return [Check("solvers", True, "The solvers converged.")] if last else []


def _caveats(sky: SkyMap, data: Timelines, checks: list[Check]) -> list[str]:
    sentences = ["The zero level is not measured."]
    if not any(check.name == "pointing" for check in checks):
        sentences.append("No source is bright enough to check the pointing and the gains.")
    if steps := list(dict.fromkeys(name for names in warnings_of(sky.history).values() for name in names)):
        sentences.append(f"Read also the warnings from {', '.join(steps)}.")
    return sentences
