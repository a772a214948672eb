"""Fit each scan's noise to its spectra, and describe it in detector columns and metadata."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from undrift import Scan, Timelines
from undrift_steps.mapping.gls.own_noise import COLUMNS, FINDINGS, taken_by_drift_fits
from undrift_steps.mapping.gls.samples import Samples
from undrift_steps.mapping.noise.factors import NoiseFit, fit_noise
from undrift_steps.mapping.noise.gap_filling import filling_excess
from undrift_steps.mapping.noise.lines import continuum, find_lines, line_spectrum
from undrift_steps.mapping.noise.residual_spectra import Spectra
from undrift_steps.mapping.noise.transients import leg_offset_variance, sharpen_line, take_out_decay
from undrift_steps.model.noise import one_signed_patterns
from undrift_steps.toolkit import each_in_threads, stretches

_FEWEST_COSINES = 16
_WING = 0.1  # of the continuum; where lines add more, the continuum is not fitted


def with_fitted_noise(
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
    taken, clock = taken_by_drift_fits(samples.data, number), packed.clock
    measured, frequency = (spectra.counts > 0) & spectra.cosines.any(axis=1), clock.frequency[spectra.numbers]
    spectra.counts[~measured] = 0
    power = spectra.power / (np.median(spectra.power[len(spectra.power) // 2 :]) or 1.0)
    lines = [sharpen_line(line, spectra, packed) for line in find_lines(power)]
    chosen = (spectra.numbers >= max(taken.polynomials, 1)) & (frequency >= taken.slowest)
    # A line's wings are judged against the power around them, or a wide one would hide all the slow noise.
    chosen &= sum(line_spectrum(frequency, *line) for line in lines) < _WING * continuum(power)[spectra.numbers]
    if not measured.any() or np.count_nonzero(chosen) < _FEWEST_COSINES:
        columns = {name: np.full(scan.shape[0], x) for name, x in zip(COLUMNS, (np.nan, 0.0, 1.0), strict=True)}
        return columns, dict.fromkeys(("noise_spectrum", "common_noise", *FINDINGS))

    decay = 0.0 if taken.slowest else take_out_decay(spectra, samples, number, one_signed_patterns(earlier))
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
        for centre, width, variance in lines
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
