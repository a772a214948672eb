"""The cosine transforms of data minus sky, thinned to what the noise fit needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import fft, linalg

from undrift import Scan, workspace
from undrift_steps.mapping.gls.own_noise import taken_by_drift_fits
from undrift_steps.mapping.gls.samples import USUAL_CODE, WEIGHT_OF_CODE, Batch, Samples, ScanSamples
from undrift_steps.numerics import gls_kernels as kernels
from undrift_steps.numerics.compiled import frozen
from undrift_steps.numerics.gap_filling import fill_gaps
from undrift_steps.numerics.residual_rows import part_means, residual_rows, subtract_fit
from undrift_steps.numerics.robust import SIGMA_PER_MAD, nan_median
from undrift_steps.numerics.spectra import SIGNIFICANT, best_waveform
from undrift_steps.numerics.steady_lines import PIECES, Line, piece_edges, piece_products, sharpened
from undrift_steps.toolkit import stretches

_COSINES_PER_OCTAVE = 128  # enough for a detector's white level to 3%
_LEAST_CODE = USUAL_CODE - 48  # a sample with under a 64th of the usual weight says little of the usual noise
_MOST_DISTRUST = 24  # codes; on rougher sky the misfit is as large as the noise
_MOST_SHARE = 0.9  # of its pixel's weight; a sample with more has next to no residual
_FEWEST_SAMPLES = 16
_LEG_PARTS = 8
_LEG_STEP_RATIO = 4  # in variance; smaller steps pass for slow noise, while false ones would free the map's gradient
_QUICKEST_DECAY = 10  # sample intervals
# Beside strong shared noise, a decay too faint to be sure of still tilts the map, while a false one costs little.
_HINT_OF_DECAY = 1.0  # in log-likelihood
_SLOWEST_DECAY = 0.2  # of the scan; a slower one is a cubic

SharedModel = list[tuple[np.ndarray, np.ndarray]]
"""Each scan's couplings, (detectors, n), and series, (n, times)."""


@dataclass
class Spectra:
    """One scan's residuals."""

    numbers: np.ndarray
    """Which cosines of the clock were kept."""
    cosines: np.ndarray
    """Their coefficients, (detectors, numbers)."""
    counts: np.ndarray
    """How many samples of each detector went in."""
    power: np.ndarray
    """At every cosine, summed over the detectors, each relative to its own fast noise."""
    leg_parts: np.ndarray
    """The mean of each eighth of each leg, (detectors, legs, 8); NaN where it has too few samples."""
    line_products: dict[float, np.ndarray] = field(default_factory=dict)
    """For the frequency of each line that was known before: the detectors' mean `piece_products`, over white^2."""


def measure_spectra(
    samples: Samples, share_of_weight: np.ndarray, sky: np.ndarray, shared: SharedModel | None, earlier: Sequence[Scan]
) -> list[Spectra]:
    """Transform each timeline less the padded map `sky`, in one pass. Gaps are filled around the `shared` noise.

    The `earlier` scans have what was last found: each leg's mean is taken out if legs have offsets, and lines are timed.
    """
    spectra = [_empty(scan, packed) for scan, packed in zip(samples.data.scans, samples.scans, strict=True)]
    edges = [_part_edges(scan) for scan in samples.data.scans]
    drifts = [_drift_cosines(samples, number) for number in range(len(spectra))]
    pixels = frozen(np.column_stack([sky, share_of_weight, samples.map.pad(samples.sky.distrust)]))
    waves = [frozen(_drift_waves(samples, number).T) for number in range(len(spectra))]
    models = [_with_cosines(*shared[number], packed) if shared else None for number, packed in enumerate(samples.scans)]

    tones = [_tones(scan, packed) for scan, packed in zip(earlier, samples.scans, strict=True)]

    def start() -> list[np.ndarray]:
        powers = [np.zeros(packed.clock.length) for packed in samples.scans]
        return powers + [np.zeros((len(own), 2, PIECES, PIECES)) for own in tones]

    def add(totals: list[np.ndarray], batch: Batch) -> None:
        scan, packed, found = samples.data.scans[batch.scan], samples.scans[batch.scan], spectra[batch.scan]
        lines, scale, shares = _residual_rows(samples, batch, pixels)
        good = scale > 0
        counts = np.count_nonzero(good, axis=1)
        if model := models[batch.scan]:
            lines -= model[0][batch.rows] @ model[1]
        _take_out_drifts(lines, good, waves[batch.scan], scan.breaks, batch.rows)
        if found.leg_parts.size:
            found.leg_parts[batch.rows] = part_means(lines, good, edges[batch.scan])
        for span in stretches(scan, "leg") if earlier[batch.scan].meta["leg_offsets"] else ():
            in_leg = np.maximum(good[:, span].sum(axis=1, keepdims=True), 1)
            lines[:, span] -= np.sum(lines[:, span], axis=1, where=good[:, span], keepdims=True) / in_leg
        lines *= scale
        # A sample draws its pixel toward itself, which makes its residual smaller.
        kept = 1 - shares / np.maximum(counts, 1)
        cosines = _transformed(lines, good, packed) / np.sqrt(kept[:, None], dtype=np.float32)
        if model:
            cosines += model[0][batch.rows].astype(np.float32) @ model[2]
        cosines -= cosines @ drifts[batch.scan] @ drifts[batch.scan].T
        found.cosines[batch.rows], found.counts[batch.rows] = cosines[:, found.numbers], counts
        np.square(cosines, out=cosines)
        fast = nan_median(cosines[:, found.numbers[len(found.numbers) * 3 // 4 :]]) if len(found.numbers) else 0
        usable = (counts >= _FEWEST_SAMPLES) & (fast > 0)
        inverse = np.divide(1, fast, out=np.zeros(len(lines), np.float32), where=usable)
        totals[batch.scan] += inverse @ cosines
        for total, wave in zip(totals[len(spectra) + batch.scan], tones[batch.scan].values(), strict=True):
            in_sigma = lines * np.sqrt(inverse)[:, None] / SIGMA_PER_MAD
            products = piece_products(in_sigma, good, wave, piece_edges(packed.live_times))
            total += products.real, products.imag

    totals = samples.accumulate(start, add)
    for found, own, power, products in zip(spectra, tones, totals, totals[len(spectra) :], strict=False):
        found.power = power
        for array in (found.cosines, found.counts, found.leg_parts):
            workspace().comm.allreduce(array)
        found.counts[found.counts < _FEWEST_SAMPLES] = 0
        means = (products[:, 0] + 1j * products[:, 1]) / max(np.count_nonzero(found.counts), 1)
        found.line_products = dict(zip(own, means, strict=True))
    return spectra


def _tones(scan: Scan, packed: ScanSamples) -> dict[float, np.ndarray]:
    """A complex wave for each of the scan's lines, by its frequency in cycles for each sample."""
    frequencies = [line["frequency"] * packed.clock.interval for line in scan.meta["noise_lines"] or ()]
    return {frequency: np.exp(2j * np.pi * frequency * packed.clock.elapsed) for frequency in frequencies}


def sharpen_line(line: Line, spectra: Spectra, packed: ScanSamples) -> Line:
    """A line of the spectrum with its true frequency and width, if it was timed and is steady."""
    timed = min(spectra.line_products, key=lambda frequency: abs(frequency - line[0]), default=np.inf)
    if abs(timed - line[0]) * packed.clock.length > PIECES / 4:
        return line
    edges, live = piece_edges(packed.live_times), packed.live_times.astype(float)
    times = np.add.reduceat(packed.clock.elapsed * live, edges) / np.add.reduceat(live, edges).clip(min=1)
    return sharpened(line, timed, spectra.line_products[timed], times)


def _residual_rows(samples: Samples, batch: Batch, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """See `residual_rows`."""
    codes = samples.codes(batch)
    shape = batch.rows.stop - batch.rows.start, codes.shape[1]
    lines, scale, shares = np.empty(shape), np.empty(shape, np.float32), np.zeros(shape[0])
    tiles = frozen(samples.residual(batch)), samples.pointing(batch).pixel.reshape(codes.shape), codes
    residual_rows(lines, scale, shares, *tiles, pixels, WEIGHT_OF_CODE, (_LEAST_CODE, _MOST_SHARE, _MOST_DISTRUST))
    return lines, scale, shares


def take_out_decay(spectra: Spectra, samples: Samples, number: int, patterns: np.ndarray) -> float:
    """Find a decay from the scan's start that the detectors share, and fit it to each of them in `spectra`.

    `patterns`, (detectors, n), are the couplings of shared noise that would hide it in the detectors' mean.
    Returns its time constant in sample intervals, or 0 if there is none.
    """
    packed, rows = samples.scans[number], spectra.cosines[spectra.counts > 0]
    clock, drifts = packed.clock, _drift_cosines(samples, number)
    kept = spectra.numbers >= drifts.shape[1]
    if not len(rows) or clock.elapsed[-1] < 2 * _QUICKEST_DECAY / _SLOWEST_DECAY:
        return 0.0

    def cosines_of(waves: np.ndarray) -> np.ndarray:
        cosines = _transformed(waves.T, np.broadcast_to(packed.live_times > 0, waves.T.shape), packed)
        return (cosines - cosines @ drifts @ drifts.T)[:, spectra.numbers].astype(float)

    times = np.geomspace(_QUICKEST_DECAY, _SLOWEST_DECAY * clock.elapsed[-1], 24)
    trials = cosines_of(np.exp(-clock.elapsed[:, None] / times))[:, kept]
    weight = 1 / np.median(abs(rows[:, rows.shape[1] // 2 :]), axis=1).astype(float)
    frequency = clock.frequency[spectra.numbers[kept]]
    best = best_waveform((weight @ rows)[kept] / len(rows), frequency, trials, SIGNIFICANT)
    if best is None and patterns.size:
        felt = np.column_stack([np.ones(len(rows)), patterns[spectra.counts > 0]]) * weight[:, None]
        mean = (linalg.pinv(felt / linalg.norm(felt, axis=0))[0] * weight) @ rows
        best = best_waveform(mean[kept], frequency, trials, _HINT_OF_DECAY)
    if best is None:
        return 0.0
    basis = linalg.qr(cosines_of(clock.decays(times[best])).T, mode="economic")[0].astype(np.float32)
    spectra.cosines -= spectra.cosines @ basis @ basis.T
    return float(times[best])


def leg_offset_variance(spectra: Spectra, scan: Scan, packed: ScanSamples, white: np.ndarray) -> float:
    """Over white^2: by how much more the level changes from leg to leg than it does within a leg in the same time."""
    parts = spectra.leg_parts[spectra.counts > 0] / white[:, None, None]
    if not parts.size:
        return 0.0
    if len(parts) > _LEG_PARTS:
        known = np.isfinite(parts)
        parts = parts - np.sum(parts, axis=0, where=known) / np.maximum(known.sum(axis=0), 1)

    def variance(differences: np.ndarray) -> float:
        differences = differences[np.isfinite(differences)]
        return float(SIGMA_PER_MAD * np.median(abs(differences))) ** 2 if len(differences) else np.inf

    ticks = packed.clock.places[np.minimum(_part_edges(scan), scan.shape[1] - 1)]
    lag = 1 + np.median((ticks[1:, 0] - ticks[:-1, -1]) / np.maximum(ticks[1:, 1] - ticks[1:, 0], 1))
    inside = int(np.clip(np.ceil(lag), 1, _LEG_PARTS - 1))
    within = variance(parts[..., inside:] - parts[..., :-inside]) * max(lag / inside, 1)
    steps = parts[:, 1:, 0] - parts[:, :-1, -1]
    count = np.count_nonzero(np.isfinite(steps))
    # A variance from the median deviation has a relative error of 2.3 / sqrt(count).
    if count and variance(steps) > within * (_LEG_STEP_RATIO + 4 * 2.3 / np.sqrt(count)):
        return (variance(steps) - within) / 2
    return 0.0


def _empty(scan: Scan, packed: ScanSamples) -> Spectra:
    length, detectors = packed.clock.length, scan.shape[0]
    count = int(np.log2(max(length, 2)) * _COSINES_PER_OCTAVE)
    numbers = np.unique(np.round(np.geomspace(1, max(length - 1, 1), count)).astype(int))[: length - 1]
    cosines, parts = np.zeros((detectors, len(numbers)), np.float32), len(_part_edges(scan))
    return Spectra(numbers, cosines, np.zeros(detectors), np.empty(0), np.zeros((detectors, parts, _LEG_PARTS)))


def pixel_shares(samples: Samples) -> np.ndarray:
    """For each pixel, the share in it of a sample of the usual weight, if all detectors counted alike."""

    def add(totals: list[np.ndarray], batch: Batch) -> None:
        kernels.bin_sky(WEIGHT_OF_CODE.take(samples.codes(batch)).reshape(-1), samples.pointing(batch), *totals)

    weight = samples.accumulate(lambda: [np.zeros(samples.map.size), np.zeros(2)], add)[0]
    return np.divide(1, weight, out=np.zeros(len(weight)), where=weight > 0)


def _transformed(lines: np.ndarray, good: np.ndarray, packed: ScanSamples) -> np.ndarray:
    filled = np.zeros((len(lines), packed.clock.length), np.float32)
    fill_gaps(filled, frozen(lines), frozen(good), packed.clock.places)
    return fft.dct(filled, norm="ortho", overwrite_x=True)


def _with_cosines(couplings: np.ndarray, series: np.ndarray, packed: ScanSamples) -> tuple[np.ndarray, ...] | None:
    if not len(series):
        return None
    return couplings, series, _transformed(series, np.broadcast_to(packed.live_times > 0, series.shape), packed)


def _drift_waves(samples: Samples, number: int) -> np.ndarray:
    """The polynomials that the drift fit took. What the residuals hold of them is its error, and not noise."""
    taken = taken_by_drift_fits(samples.data, samples.data.scans[number])
    return samples.scans[number].clock.polynomials(max(taken.polynomials, 1))


def _drift_cosines(samples: Samples, number: int) -> np.ndarray:
    """An orthonormal basis of those polynomials' cosines."""
    packed, waves = samples.scans[number], _drift_waves(samples, number).T
    live = np.broadcast_to(packed.live_times > 0, waves.shape)
    return linalg.qr(_transformed(waves, live, packed).T, mode="economic")[0]


def _take_out_drifts(
    lines: np.ndarray, good: np.ndarray, waves: np.ndarray, breaks: np.ndarray | None, rows: slice
) -> None:
    """Fit the waves, (n, times), to each timeline, anew after each of its breaks, and subtract them in place."""
    subtract_fit(lines, good, waves)
    if breaks is not None:
        own = breaks[(breaks[:, 0] >= rows.start) & (breaks[:, 0] < rows.stop)] - [rows.start, 0]
        for row in np.unique(own[:, 0]):
            for start, stop in pairwise(np.unique([0, *own[own[:, 0] == row, 1], lines.shape[1]])):
                subtract_fit(lines[row : row + 1, start:stop], good[row : row + 1, start:stop], waves[:, start:stop])


def _part_edges(scan: Scan) -> np.ndarray:
    """The samples at which the parts of each leg start, and the leg ends: (legs, parts + 1). None for a single leg."""
    legs = [span for span in stretches(scan, "leg") if span.stop - span.start >= 2 * _LEG_PARTS]
    edges = [np.linspace(span.start, span.stop, _LEG_PARTS + 1).astype(int) for span in legs]
    return np.array(edges) if len(legs) > 1 else np.empty((0, _LEG_PARTS + 1), int)
