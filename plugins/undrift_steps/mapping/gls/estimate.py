"""The step `estimate_noise`."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from undrift import OneOrMore, Scan, Timelines, UndriftError, note, step, warn
from undrift.sdk import counted, step_name, suggest, unit_text
from undrift_steps.mapping.gls.own_noise import COLUMNS, taken_by_drift_fits
from undrift_steps.mapping.gls.residual_spectra import (
    SharedModel,
    Spectra,
    leg_offset_variance,
    measure_spectra,
    pixel_shares,
    sharpen_line,
    take_out_decay,
)
from undrift_steps.mapping.gls.samples import Samples, pack_samples
from undrift_steps.mapping.gls.shared_noise import groups_of
from undrift_steps.mapping.gls.smooth_response import measure_geometry
from undrift_steps.mapping.gls.solver import Goal, Solver, make_solver
from undrift_steps.mapping.gls.subpixel import evenly_weighted, first_sky
from undrift_steps.mapping.gls.system import data_problem
from undrift_steps.numerics.gap_filling import filling_excess
from undrift_steps.numerics.noise_factors import NoiseFit, fit_noise
from undrift_steps.numerics.spectra import find_lines, line_spectrum
from undrift_steps.toolkit import Maps, bin_moments, each_in_threads, grid_of, stretches

GLS_MAPS = Maps(per_thread=7, shared=24)
_ROUND = Goal(change=0.5, share=0.1, most_iterations=30)
# A round that changes the map by less than this, in its white noise, is the last. It leaves a few per cent of that
# change, but up to a third while couplings are being found.
_SETTLED, _SETTLED_WITH_PATTERNS = 25.0, 1.5
_UNSETTLED = 3.0  # a last round that changes the map by more is warned of
_GENTLE = 0.2  # of a sample's noise; a change of the map that is less steep is gentle
_SLOPE_SPAN = 3  # pixels
_ONE_SIGNED = 0.5  # a pattern's mean coupling, over its rms, above which the map can absorb it
_FINDINGS = ("shared_noise", "noise_lines", "leg_offsets", "decay_time")
_FEWEST_COSINES = 16
_MOST_SERIES_VALUES = 2e7  # in all scans together, for one grouping; each takes some 100 bytes in the solver
_FEWEST_IN_GROUP = 2


@step(memory=GLS_MAPS)
def estimate_noise(
    data: Timelines,
    *,
    group_by: Annotated[
        Annotated[list[str], OneOrMore()] | None,
        Field(description="Who may share noise: 'array', and detector columns. Default: every column of labels."),
    ] = None,
    patterns: Annotated[bool, Field(description="Whether to look for other patterns of shared noise.")] = True,
    rounds: Annotated[int, Field(ge=0, description="The most GLS maps to make on the way.")] = 8,
) -> Timelines:
    """Measure the noise on data minus sky: each detector's own, and the slow noise that detectors share.

    A detector's own spectrum is white^2 (1 + (knee / f)^slope), in the detector columns noise_white (the rms of a
    sample), noise_knee (Hz; 0 if the noise is white) and noise_slope. Narrow lines, offsets from leg to leg and a decay
    after a calibration block are measured too. Noise may be shared by groups of detectors, such as sub-arrays, and in
    patterns that each detector feels with a coupling of its own, as with a cooler burp. Only what the data show is
    kept, in each scan's metadata.

    Shared noise hides in the map that is subtracted. So if there is any, the step makes a GLS map, measures again, and
    repeats that until the map settles.
    """
    even = evenly_weighted(data)
    moments = bin_moments(even)
    samples = pack_samples(even, first_sky(even, moments))
    groups = [_groupings(data, scan, group_by) for scan in data.scans]
    shares, geometry = pixel_shares(samples), measure_geometry(samples)

    def measured(sky: np.ndarray, shared: SharedModel | None, earlier: Sequence[Scan]) -> list[Scan]:
        spectra = measure_spectra(samples, shares, samples.map.pad(sky), shared, earlier)
        return _measured(data, samples, spectra, groups, earlier, patterns)

    correction, made = np.zeros(grid_of(data).size), 0
    scans = measured(correction, None, [scan.replace(meta=dict.fromkeys(_FINDINGS)) for scan in data.scans])
    while made < rounds and any(map(_hides_in_the_map, scans)):
        change, size, shared = _solve_roughly(make_solver(samples, scans, geometry))
        correction, made = correction + change, made + 1
        # The spectra hardly feel the slopes that a gentle change leaves in the pixels. A further solve would.
        is_gentle = _steepness(change, samples) < _GENTLE * usual_white(scans)
        if is_gentle and _is_settled(size, scans := measured(change, shared, scans)):
            break
        del samples
        samples = pack_samples(even, first_sky(even, moments, correction, usual_white(scans)))
        if not is_gentle and _is_settled(size, scans := measured(np.zeros_like(change), shared, scans)):
            break
        if made == rounds > 1 and size > _UNSETTLED:
            amount = f"{np.std(change[samples.sky.weight > 0]):.2g} {unit_text(data.unit) or 'units'}"
            warn(
                f"The shared noise has not settled: the last of {rounds} rounds moved the map by {amount} rms. Doubt "
                f"structure on wide scales that is as faint, or try --set {step_name()}.rounds={2 * rounds}."
            )
    _tell(scans, made)
    meta = {key: value for key, value in data.meta.items() if key != "gls_correction"}
    if made:
        meta["gls_correction"] = (correction.reshape(grid_of(data).shape) / usual_white(scans)).astype(np.float32)
    return data.replace(scans=scans, meta=meta)


def earlier_correction(data: Timelines) -> np.ndarray | float:
    """What the last GLS map of estimate_noise added to the naive map, as a start for the next."""
    correction = data.meta.get("gls_correction", ())
    if np.shape(correction) != grid_of(data).shape or np.isinf(white := usual_white(data.scans)):
        return 0.0
    return np.ravel(correction).astype(float) * white


def usual_white(scans: Sequence[Scan]) -> float:
    """The median rms of a sample's white noise; infinite if it has not been measured."""
    columns = [scan.detectors[COLUMNS[0]] for scan in scans if COLUMNS[0] in scan.detectors]
    return float(np.median(np.concatenate(columns))) if columns else np.inf


def _hides_in_the_map(scan: Scan) -> bool:
    return any(scan.meta[key] for key in _FINDINGS)


def _is_settled(change: float, scans: Sequence[Scan]) -> bool:
    return change < (_SETTLED_WITH_PATTERNS if any(_one_signed_patterns(scan).size for scan in scans) else _SETTLED)


def _one_signed_patterns(scan: Scan) -> np.ndarray:
    """The couplings, (detectors, n), of the patterns that the map can absorb, and whose fit its errors so bias."""
    is_pattern = [component["group_by"] == "pattern" for component in scan.meta["shared_noise"] or ()]
    if not any(is_pattern):
        return np.empty((scan.shape[0], 0))
    couplings = scan.detectors["noise_coupling"][:, is_pattern]
    return couplings[:, abs(couplings.mean(axis=0)) > _ONE_SIGNED] * scan.detectors[COLUMNS[0]][:, None]


def _steepness(change: np.ndarray, samples: Samples) -> float:
    """The rms slope, for each pixel, of a change of the map. Steps from one pixel to the next are mostly noise."""
    image = np.where(samples.sky.weight > 0, change, np.nan).reshape(samples.sky.grid.shape)
    coarse = image[::_SLOPE_SPAN, ::_SLOPE_SPAN]
    steps = np.concatenate([np.diff(coarse, axis=axis).ravel() for axis in (0, 1)])
    steps = steps[np.isfinite(steps)]
    return float(np.sqrt(np.mean(steps**2))) / _SLOPE_SPAN if len(steps) else np.inf


def _solve_roughly(solver: Solver) -> tuple[np.ndarray, float, SharedModel]:
    """What GLS adds to the first sky, that change's rms in white noise, and the shared noise that it found."""
    system, problem = solver.system, data_problem(solver.system)
    solver.solve([problem], [_ROUND])
    shared = [(own.couplings, system.series(problem.x, scan).copy()) for scan, own in enumerate(system.shared)]
    return system.map.crop(problem.x).ravel(), solver.rms(problem.x), shared


def _groupings(data: Timelines, scan: Scan, names: list[str] | None) -> dict[str, np.ndarray]:
    """Each detector's group, for each way in which the scan's detectors may share noise."""
    if names is not None:
        if unknown := [name for name in names if name not in ("array", *scan.detectors)]:
            known = suggest(unknown[0], ["array", *scan.detectors])
            raise UndriftError(f"group_by: these timelines have no detector column '{unknown[0]}'. {known}")
        return {name: groups_of(scan, name) for name in names}
    labels = [name for name, column in scan.detectors.items() if column.ndim == 1 and column.dtype.kind in "biuUS"]
    most = min(scan.shape[0] / _FEWEST_IN_GROUP, _MOST_SERIES_VALUES / sum(other.shape[1] for other in data.scans))
    found = {name: groups_of(scan, name) for name in ("array", *labels)}
    return {name: groups for name, groups in found.items() if name == "array" or groups.max() < most}


def _measured(
    data: Timelines,
    samples: Samples,
    spectra: list[Spectra],
    groups: list[dict[str, np.ndarray]],
    earlier: Sequence[Scan],
    patterns: bool,
) -> list[Scan]:
    """The scans, each with the noise that is fitted to its spectra."""

    def fit(number: int) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        return _fit_scan(samples, number, spectra[number], groups[number], earlier[number], patterns)

    described = each_in_threads(fit, range(len(groups)))
    whites = np.concatenate([columns[COLUMNS[0]] for columns, _ in described])
    usual = np.median(whites[np.isfinite(whites)]) if np.isfinite(whites).any() else 1.0
    scans = []
    for scan, (columns, meta) in zip(data.scans, described, strict=True):
        columns[COLUMNS[0]] = np.nan_to_num(columns[COLUMNS[0]], nan=usual)
        others = {name: column for name, column in scan.detectors.items() if name != "noise_coupling"}
        scans.append(scan.replace(detectors=others | columns, meta=scan.meta | meta))
    return scans


def _fit_scan(
    samples: Samples, number: int, spectra: Spectra, groups: dict[str, np.ndarray], earlier: Scan, patterns: bool
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """One scan's detector columns and metadata. The white level is NaN where it cannot be measured."""
    scan, packed = samples.data.scans[number], samples.scans[number]
    taken, clock = taken_by_drift_fits(samples.data, scan), packed.clock
    measured, frequency = (spectra.counts > 0) & spectra.cosines.any(axis=1), clock.frequency[spectra.numbers]
    spectra.counts[~measured] = 0
    white = np.median(spectra.power[len(spectra.power) // 2 :]) or 1.0
    lines = find_lines(spectra.power / white)
    chosen = (spectra.numbers >= max(taken.polynomials, 1)) & (frequency >= taken.slowest)
    chosen &= sum(line_spectrum(frequency, *line) for line in lines) < 0.1
    if not measured.any() or np.count_nonzero(chosen) < _FEWEST_COSINES:
        columns = {name: np.full(scan.shape[0], x) for name, x in zip(COLUMNS, (np.nan, 0.0, 1.0), strict=True)}
        return columns, dict.fromkeys(("noise_spectrum", "common_noise", *_FINDINGS))

    decay = 0.0 if taken.slowest else take_out_decay(spectra, samples, number, _one_signed_patterns(earlier))
    levelled = bool(earlier.meta["leg_offsets"])
    cosines, frequency = spectra.cosines[measured][:, chosen], frequency[chosen]
    fast_level = np.sqrt(np.mean(cosines[:, len(frequency) * 3 // 4 :].astype(float) ** 2, axis=1))
    leg_variance = 0.0 if taken.slowest else leg_offset_variance(spectra, scan, packed, fast_level)
    leg_length = clock.length / max(len(stretches(scan, "leg")), 1)
    floor = 1 + filling_excess(frequency, clock.places[packed.live_times > 0], clock.length)
    unit = np.median(fast_level)  # keeps squares within the range of float32
    groups = {name: group[measured] for name, group in groups.items()}
    patterns &= levelled or not leg_variance  # each leg's offsets would pass for a pattern
    fit = fit_noise(cosines / np.float32(unit), frequency, groups, floor, levelled * 1.5 / leg_length, patterns)
    columns, meta = _described(fit, measured, 1 / clock.interval, unit)
    meta["leg_offsets"] = float(np.sqrt(leg_variance))
    meta["decay_time"] = decay * clock.interval
    meta["noise_lines"] = [
        {"frequency": centre / clock.interval, "width": width / clock.interval, "rms": float(np.sqrt(variance))}
        for centre, width, variance in (sharpen_line(line, spectra, packed) for line in lines)
    ]
    return columns, meta


def _described(
    fit: NoiseFit, measured: np.ndarray, rate: float, unit: float
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """A fit as detector columns and metadata. Shared noise is kept relative to each detector's white noise."""

    def column(values: np.ndarray) -> np.ndarray:
        whole = np.full((len(measured), *values.shape[1:]), np.median(values, axis=0))
        whole[measured] = values
        return whole

    white = float(np.median(fit.white) * unit)
    values = (fit.white * unit, fit.knee * rate, np.full(len(fit.white), fit.slope))
    columns = dict(zip(COLUMNS, map(column, values), strict=True))
    spectrum = {"frequency": fit.bands.frequency * rate, "power": fit.own_power * white**2}
    meta: dict[str, Any] = {"noise_spectrum": spectrum, "common_noise": None, "shared_noise": []}
    couplings = []
    for component in fit.components:
        coupling = component.coupling / fit.white
        size = np.sqrt(np.mean(coupling**2))
        couplings.append(coupling / size)
        power = component.power * size**2
        meta["shared_noise"].append(
            {"group_by": component.group_by, "frequency": component.frequency * rate, "power": power}
        )
        if component.group_by == "array" and (law := component.law):
            knee = law.knee * size ** (2 / law.slope) * rate
            meta["common_noise"] = {"white": white, "knee": float(knee), "slope": law.slope}
    if couplings:
        columns["noise_coupling"] = column(np.transpose(couplings))
    return columns, meta


def _tell(scans: list[Scan], rounds: int) -> None:
    white, knee, slope = (np.median(np.concatenate([scan.detectors[name] for scan in scans])) for name in COLUMNS)
    note(white=float(white), knee=float(knee), slope=float(slope))
    shared = [[component["group_by"] for component in scan.meta["shared_noise"] or ()] for scan in scans]
    sharers = [f"each {name}".replace("each array", "the array") for name in dict.fromkeys(sum(shared, []))]  # noqa: RUF017
    if "each pattern" in sharers:
        sharers.remove("each pattern")
        sharers.append(counted(max(names.count("pattern") for names in shared), "pattern") + " of detectors")
    if sharers:
        note(f"Slow noise is shared by {', '.join(sharers)}.")
    if lines := next((scan.meta["noise_lines"] for scan in scans if scan.meta["noise_lines"]), None):
        found = ", ".join(f"{line['frequency']:.3g} Hz ({line['rms']:.2g} sigma rms)" for line in lines)
        note(f"The noise has {counted(len(lines), 'narrow line')}: {found}.")
    if offsets := max(scan.meta["leg_offsets"] or 0 for scan in scans):
        note(f"The level changes from leg to leg, by {offsets:.2g} sigma rms.")
    if decays := [scan.meta["decay_time"] for scan in scans if scan.meta["decay_time"]]:
        note(f"A decay of {np.median(decays):.3g} s is fitted at the start of {counted(len(decays), 'scan')}.")
    if rounds:
        note(rounds=rounds)
