"""The cosine transforms of data minus sky, thinned to what the noise fit needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import fft, linalg

from undrift import Scan, workspace
from undrift_steps.mapping.gls.own_noise import taken_by_drift_fits
from undrift_steps.mapping.gls.samples import USUAL_CODE, WEIGHT_OF_CODE, Batch, Samples, ScanSamples
from undrift_steps.mapping.noise.gap_filling import fill_gaps
from undrift_steps.mapping.noise.lines import PIECES, piece_edges, piece_products, without_tone
from undrift_steps.mapping.noise.residual_rows import part_means, residual_rows, subtract_fit
from undrift_steps.numerics.compiled import frozen
from undrift_steps.numerics.robust import SIGMA_PER_MAD, nan_median
from undrift_steps.toolkit import stretches

_COSINES_PER_OCTAVE = 128  # enough for a detector's white level to 3%
_LEAST_CODE = USUAL_CODE - 48  # a sample with under a 64th of the usual weight says little of the usual noise
_MOST_DOWNWEIGHT = 24  # codes; on rougher sky the misfit is as large as the noise
_MOST_SHARE = 0.9  # of its pixel's weight; a sample with more has next to no residual
_FEWEST_SAMPLES = 16
LEG_PARTS = 8

SharedModel = list[tuple[np.ndarray, np.ndarray]]
"""Each scan's couplings, (detectors, n), and series, (n, times)."""


@dataclass
class Spectra:
    """One scan's residuals."""

    numbers: np.ndarray
    """Which cosines of the clock were kept."""
    cosines: np.ndarray
    """Their coefficients, (detectors, numbers), without the lines that were known before."""
    counts: np.ndarray
    """How many samples of each detector went in."""
    power: np.ndarray
    """At every cosine, summed over the detectors, each relative to its own fast noise."""
    leg_parts: np.ndarray
    """The mean of each eighth of each leg, (detectors, legs, 8); NaN where it has too few samples."""
    line_products: dict[float, np.ndarray] = field(default_factory=dict)
    """For the frequency of each line that was known before: the detectors' mean `piece_products`, over white^2."""


def measure_spectra(
    samples: Samples, sky: np.ndarray, shared: SharedModel | None, earlier: Sequence[Scan]
) -> list[Spectra]:
    """Transform each timeline less the flat map `sky`, in one pass. Gaps are filled around the `shared` noise.

    Where the `earlier` scans have offsets for each leg, those are taken out. Their narrow lines are timed.
    """
    spectra = [_empty(scan, packed) for scan, packed in zip(samples.data.scans, samples.scans, strict=True)]
    edges = [part_edges(scan) for scan in samples.data.scans]
    drifts = [drift_cosines(samples, number) for number in range(len(spectra))]
    columns = samples.map.pad(sky), samples.pixel_shares, samples.map.pad(samples.sky.downweight)
    pixels = frozen(
        np.stack(columns, axis=1, dtype=np.result_type(*(packed.residual.dtype for packed in samples.scans)))
    )
    pieces = [piece_edges(packed.live_times) for packed in samples.scans]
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
        counts = np.array([np.count_nonzero(row) for row in good])  # ten times as fast as along an axis
        if model := models[batch.scan]:
            lines -= model[0][batch.rows] @ model[1]
        subtract_fit(lines, good, waves[batch.scan], batch.own_breaks(scan.breaks))
        if found.leg_parts.size:
            found.leg_parts[batch.rows] = part_means(lines, good, edges[batch.scan])
        for span in stretches(scan, "leg") if earlier[batch.scan].meta["leg_offsets"] else ():
            in_leg = np.maximum(good[:, span].sum(axis=1, keepdims=True), 1)
            lines[:, span] -= np.sum(lines[:, span], axis=1, where=good[:, span], keepdims=True) / in_leg
        lines *= scale
        # A sample draws its pixel toward itself, which makes its residual smaller.
        kept = 1 - shares / np.maximum(counts, 1)

        def cosines_of(values: np.ndarray) -> np.ndarray:
            cosines = transformed(values, good, packed)
            cosines /= np.sqrt(kept[:, None], dtype=np.float32)
            if model:
                cosines += model[0][batch.rows].astype(np.float32) @ model[2]
            cosines -= cosines @ drifts[batch.scan] @ drifts[batch.scan].T
            return cosines

        # Gaps spread a strong tone over the whole spectrum, where it would pass for the detectors' own noise.
        toneless = lines
        for wave in tones[batch.scan].values():
            toneless = without_tone(toneless, good, wave, pieces[batch.scan])
        cosines = cosines_of(lines)
        chosen = (cosines if toneless is lines else cosines_of(toneless))[:, found.numbers]
        found.cosines[batch.rows], found.counts[batch.rows] = chosen, counts
        np.square(cosines, out=cosines)
        fast = nan_median(chosen[:, len(found.numbers) * 3 // 4 :] ** 2) if len(found.numbers) else 0
        usable = (counts >= _FEWEST_SAMPLES) & (fast > 0)
        inverse = np.divide(1, fast, out=np.zeros(len(lines), np.float32), where=usable)
        totals[batch.scan] += inverse @ cosines
        for total, wave in zip(totals[len(spectra) + batch.scan], tones[batch.scan].values(), strict=True):
            in_sigma = lines * np.sqrt(inverse)[:, None] / SIGMA_PER_MAD
            products = piece_products(in_sigma, good, wave, pieces[batch.scan])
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


def _residual_rows(samples: Samples, batch: Batch, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """See `residual_rows`."""
    codes = samples.codes(batch)
    shape = batch.rows.stop - batch.rows.start, codes.shape[1]
    lines, scale, shares = np.empty(shape), np.empty(shape, np.float32), np.zeros(shape[0])
    tiles = samples.scans[batch.scan].residual[batch.tiles], samples.pointing(batch).pixel.reshape(codes.shape), codes
    residual_rows(lines, scale, shares, *tiles, pixels, WEIGHT_OF_CODE, (_LEAST_CODE, _MOST_SHARE, _MOST_DOWNWEIGHT))
    return lines, scale, shares


def _empty(scan: Scan, packed: ScanSamples) -> Spectra:
    length, detectors = packed.clock.length, scan.shape[0]
    count = int(np.log2(max(length, 2)) * _COSINES_PER_OCTAVE)
    numbers = np.unique(np.round(np.geomspace(1, max(length - 1, 1), count)).astype(int))[: length - 1]
    cosines, parts = np.zeros((detectors, len(numbers)), np.float32), len(part_edges(scan))
    return Spectra(numbers, cosines, np.zeros(detectors), np.empty(0), np.zeros((detectors, parts, LEG_PARTS)))


def transformed(lines: np.ndarray, good: np.ndarray, packed: ScanSamples) -> np.ndarray:
    """The cosines of some timelines on the scan's clock, with their gaps filled."""
    filled = np.zeros((len(lines), packed.clock.length), np.float32)
    fill_gaps(filled, frozen(lines), frozen(good), packed.clock.places)
    return fft.dct(filled, norm="ortho", overwrite_x=True)


def _with_cosines(couplings: np.ndarray, series: np.ndarray, packed: ScanSamples) -> tuple[np.ndarray, ...] | None:
    if not len(series):
        return None
    return couplings, series, transformed(series, np.broadcast_to(packed.live_times > 0, series.shape), packed)


def _drift_waves(samples: Samples, number: int) -> np.ndarray:
    """The polynomials that the drift fit took. What the residuals hold of them is its error, and not noise."""
    taken = taken_by_drift_fits(samples.data, number)
    return samples.scans[number].clock.polynomials(max(taken.polynomials, 1))


def drift_cosines(samples: Samples, number: int) -> np.ndarray:
    """An orthonormal basis of those polynomials' cosines."""
    packed, waves = samples.scans[number], _drift_waves(samples, number).T
    live = np.broadcast_to(packed.live_times > 0, waves.shape)
    return linalg.qr(transformed(waves, live, packed).T, mode="economic")[0]


def part_edges(scan: Scan) -> np.ndarray:
    """The samples at which the parts of each leg start, and the leg ends: (legs, parts + 1). None for a single leg."""
    legs = [span for span in stretches(scan, "leg") if span.stop - span.start >= 2 * LEG_PARTS]
    edges = [np.linspace(span.start, span.stop, LEG_PARTS + 1).astype(int) for span in legs]
    return np.array(edges) if len(legs) > 1 else np.empty((0, LEG_PARTS + 1), int)
