"""The step `check_map`."""

from typing import Annotated

import numpy as np
from pydantic import Field

from undrift import Check, SkyMap, Timelines, UndriftError, UsageError, give_verdict, note, step, warn
from undrift.sdk import name_of, warnings_of
from undrift_steps.checks.along_legs import check_along_legs
from undrift_steps.checks.cleaning import check_discarded, check_source_cleaning, gentler_cleaning
from undrift_steps.checks.distortion import check_distortion
from undrift_steps.checks.errors import (
    pixel_errors,
    real_noise,
    sampling_errors,
    smearing_errors,
    smooth_error,
    source_errors,
    unconfirmed_errors,
    warp_errors,
)
from undrift_steps.checks.fits import check_solvers, limits_of_fits
from undrift_steps.checks.halves import check_halves, compare_halves, trusted_scales
from undrift_steps.checks.null_maps import noise_model
from undrift_steps.checks.residuals import gather_residuals, noisiest_legs
from undrift_steps.checks.scales import noise_factors
from undrift_steps.checks.sky_leaks import check_gains, check_pointing, measure_leaks
from undrift_steps.checks.sources import Sources
from undrift_steps.checks.wording import Wording
from undrift_steps.model.geometry import Geometry, interval_of, pixel_size
from undrift_steps.model.noise import one_signed_patterns
from undrift_steps.model.record import Calibration
from undrift_steps.model.splits import SPLITS, splits_of
from undrift_steps.numerics.robust import FEWEST_FOR_VARIANCE
from undrift_steps.toolkit import Maps, grid_of
from undrift_steps.toolkit.beams import last_step

_MAPS = Maps(per_thread=8, shared=22)


@step(memory=_MAPS)
def check_map(
    sky: SkyMap,
    data: Timelines,
    *,
    limit: Annotated[
        float, Field(gt=1, description="Halves of the data may differ by this many times what the noise model says.")
    ] = 2.0,
    noise_maps: Annotated[
        int | None, Field(ge=1, le=1000, description="How many to make, for a map that brings none. Default: a few.")
    ] = None,
    seed: Annotated[int, Field(ge=0, description="Of those noise maps.")] = 0,
) -> SkyMap:
    """Measure the map's true errors, check it against its timelines, and give a verdict. The image does not change.

    Put it straight after the step that makes the map. Halves of the data, in which the sky cancels, are compared with
    the noise model scale by scale, and the errors are raised by what the model lacks. `error` becomes the whole error
    of a pixel, but for the zero level and the calibration.

    The map gains the layers white_error, noise (maps of the real noise, with its correlations, which photometry uses),
    source_error (the part of the error that only sources and steep sky have, and lone features on the rim)
    and half_difference; and under jitter warp_error, the change from moving the map by the error of its places.
    On steep sky, sampling_error says how far the mean of a pixel's samples may lie from the mean over its area.

    The other checks are of what the cleaning discarded, and of whether data minus sky follows the sky, its slope, or
    the place along the leg. Each one that fails is a warning, and fails a run with --strict.
    """
    _require_a_pair(sky, data, noise_maps, seed)
    white = np.where(np.isfinite(sky.image), sky.layers.get("white_error", sky.error), np.nan)
    if np.count_nonzero(white > 0) < FEWEST_FOR_VARIANCE:
        finding = "The map has too few pixels with a known noise to be checked, so its errors are those of white noise."
        give_verdict("", [Check("halves", False, finding, "If each pixel has one sample, use larger pixels.")])
        return sky.replace(layers=sky.layers | {"white_error": white})
    _MAPS.require(sky.grid, extra=8 * sky.grid.size * (noise_maps or len(sky.layers.get("noise", ()))))
    geometry, splits = Geometry.of(data), splits_of(data)
    beam = geometry.beam
    model = noise_model(sky, data, white, splits, noise_maps, np.random.default_rng(seed))
    if "noise" not in sky.layers and sky.history and (maker := sky.history[-1])["step"] == "gls_map":
        warn(
            "This GLS map has no noise maps, so it gets the errors of a naive map, which may be far too large. "
            f"Ask for them: --set {name_of(maker)}.noise_maps=2"
        )
    first_null = [null.data for null in model.null_maps.values()][:1]
    sources = Sources.of(model.image, white, [model.noise[0], *first_null], beam)
    # Where the sky is too rough for its model, halves differ because they sample it at other places.
    rough = sources.mask | (sky.layers.get("downweighted", 0) > 0)
    calibration = Calibration.of(data.meta)
    model = model.levelled(white, rough).allowing_for_gains(calibration.scan_gain_error, white, rough)
    halves = compare_halves(model, white, rough, limit)
    residuals = gather_residuals(data, model.image, sky.coverage, sources, geometry)
    leaks = measure_leaks(residuals.on_sources, sources, smeared=calibration.response is not None)

    factors = noise_factors(halves.comparisons, halves.bands)
    noise = real_noise(model, white, factors, halves.bands)
    level_error = pixel_errors(noise, white, min(factors[0], 1))
    wide_error = smooth_error(noise, level_error, sources.contrast.side)
    noise += factors[-1] * model.slopes
    slope_error = factors[-1] * np.sqrt(np.mean(np.square(model.slopes, dtype=float), axis=0))
    error = np.hypot(level_error, slope_error)
    sampling = sampling_errors(sources, sky.coverage, level_error)
    in_halves = source_errors(model.null_maps.values(), level_error, sources)
    local_variance = np.maximum(in_halves, sampling * sources.above_confusion(white > 0)) ** 2
    local_variance += unconfirmed_errors(sky.image, sky.coverage, level_error, geometry) ** 2
    if leaks:
        local_variance += smearing_errors(sources, leaks.pointing_error) ** 2
    local_variance += _crossing_share(data, geometry) * sampling**2
    if warp := _warp_layers(data, sources, white > 0):
        local_variance += np.sum(warp["warp_error"] ** 2, axis=0)
    source_error = np.where(np.isfinite(white), np.sqrt(local_variance), np.nan).astype(np.float32)

    words = Wording.of(sky)
    error = np.hypot(error, source_error)
    usual_error, usual_white = (float(np.median(values[white > 0])) for values in (error, white))
    usual_slope = float(np.sqrt(np.mean(slope_error[white > 0] ** 2)))
    checks = [
        check_halves(halves, usual_white, model.is_white, noisiest_legs(data, residuals), words),
        check_discarded(residuals, usual_error, gentler_cleaning(data), words),
        check_source_cleaning(residuals, sources, gentler_cleaning(data), words),
        check_gains(leaks, sources, sky.grid, words) if leaks else None,
        check_pointing(leaks, sources, beam, words) if leaks else None,
        check_distortion(data, beam, words),
        check_along_legs(data, residuals, splits.get("directions"), wide_error, usual_slope, words),
        check_solvers(sky, data),
    ]
    summary = [
        f"A typical pixel's error is {words.brightness(usual_error)}, {usual_error / usual_white:.1f} times the "
        "white-noise figure.",
        *_of_the_slope(usual_slope, float(np.median(np.hypot(level_error, source_error)[white > 0])), words),
        *_of_the_sampling(float(np.median(sampling[white > 0])), usual_error, words),
        trusted_scales(halves, words),
        *_on_sources(error, source_error, sources, words),
        *_caveats(sky, data, has_sources=leaks is not None),
    ]
    note(error=usual_error)
    give_verdict(" ".join(summary), [check for check in checks if check is not None])

    stacks = ["downweighted", *(f"difference_{split}" for split in SPLITS)]
    layers = {name: values for name, values in sky.layers.items() if name not in stacks}
    layers |= {"white_error": white, "noise": noise, "source_error": source_error} | warp
    if np.median(sampling[white > 0]) > usual_error / 2:
        layers["sampling_error"] = np.where(white > 0, sampling, np.nan).astype(np.float32)
    meta = dict(sky.meta)
    if halves.comparisons:
        layers["half_difference"] = model.null_maps[halves.worst_split()].data
        meta["noise_by_scale"] = halves.by_scale()
    return sky.replace(error=error, layers=layers, meta=meta)


def _warp_layers(data: Timelines, sources: Sources, observed: np.ndarray) -> dict[str, np.ndarray]:
    """The layer warp_error, if self_calibrate found jitter."""
    warp = Calibration.of(data.meta).warp
    if not warp or grid_of(data).wcs is None:
        return {}
    return {"warp_error": warp_errors(sources, observed, warp / pixel_size(grid_of(data)))}


def _crossing_share(data: Timelines, geometry: Geometry) -> float:
    """Of the sampling's variance: what is added by the samples that the jitter's error puts in the wrong pixel.

    For an error of d pixels, 1.6 d of the samples cross along each axis, and each is about half a pixel off.
    """
    found = Calibration.of(data.meta)
    if not found.warp:
        return 0.0
    speed = np.median(geometry.motion.speeds) / interval_of(data.scans[0])
    return min(6.4 * np.hypot(found.warp / pixel_size(grid_of(data)), (found.lag_error or 0) * speed / 2), 2.0)


def _require_a_pair(sky: SkyMap, data: Timelines, noise_maps: int | None, seed: int) -> None:
    if sky.grid != grid_of(data) or sky.unit != data.unit or last_step(sky, "smooth_map", "scale_map"):
        raise UndriftError(
            "check_map needs the map on the grid and in the unit of its timelines. Put it straight after the step "
            "that makes the map, before convert_map, scale_map or smooth_map."
        )
    if "source_error" in sky.layers:
        raise UndriftError("This map has been checked already. Give check_map the map as it was made.")
    if noise_maps is not None and "noise" in sky.layers:
        raise UsageError(
            f"This map brings its own noise maps. Ask its maker for them: gls_map.noise_maps={noise_maps}."
        )
    if seed and "noise" in sky.layers:
        raise UsageError(f"This map brings its own noise maps. Give the seed to its maker: gls_map.seed={seed}.")


def _of_the_slope(slope_error: float, other_error: float, words: Wording) -> list[str]:
    if slope_error < other_error / 2:
        return []
    return [
        f"It includes an unknown slope across the whole map, of {words.brightness(slope_error)} rms, which a "
        f"background ring removes; the rest is {words.brightness(other_error)}."
    ]


def _on_sources(error: np.ndarray, source_error: np.ndarray, sources: Sources, words: Wording) -> list[str]:
    """A sentence on the pixels of sources whose error is mostly not noise."""
    if not (raised := sources.mask & (2 * source_error**2 > error**2)).any():
        return []
    return [
        f"On the sources the errors rise to {words.brightness(error[raised].max())}, to allow for their steep sides "
        "and for what the passes over them differ by."
    ]


def _of_the_sampling(sampling: float, error: float, words: Wording) -> list[str]:
    if sampling <= error / 2:
        return []
    return [
        "A pixel holds the sky's mean at the places that were sampled. On this steep sky that is "
        f"{words.brightness(sampling)} from the mean over its whole area, which the errors include only on sources."
    ]


def _caveats(sky: SkyMap, data: Timelines, has_sources: bool) -> list[str]:
    sentences = ["The zero level is not measured.", *limits_of_fits(data)]
    if any(one_signed_patterns(scan).size for scan in data.scans):
        sentences.append(
            "Detectors feel a shared drift unequally, and what the map has kept of it is alike in all halves. On "
            "scales of ten beams or more the errors may be several times too low, most of all where the scans start."
        )
    if not has_sources:
        sentences.append("No source is bright enough to check the pointing and the gains.")
    if steps := list(dict.fromkeys(name for names in warnings_of(sky.history).values() for name in names)):
        sentences.append(f"Read also the warnings from {', '.join(steps)}.")
    return sentences
