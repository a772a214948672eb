"""One pass over data minus sky, which gathers all that the checks of the timelines need.

The sky here is the map that is being checked, not the model's robust one, and the discarded samples are looked at too.
"""

from dataclasses import dataclass, fields
from itertools import chain

import numpy as np
from scipy import ndimage

from undrift import Block, Timelines, workspace
from undrift.sdk import BAD
from undrift_steps.checks.sources import Sources
from undrift_steps.model.geometry import Geometry
from undrift_steps.model.record import CLEANING
from undrift_steps.model.robust_map import kernel_arrays
from undrift_steps.numerics.compiled import lean_kernel
from undrift_steps.numerics.robust import FEWEST_FOR_VARIANCE
from undrift_steps.numerics.stretches import STRETCH, fetch_stretch
from undrift_steps.numerics.vectors import load_quad, quad, store
from undrift_steps.toolkit import Placer, grid_of

_UNUSABLE = BAD & ~CLEANING
_MOST_SAMPLES = 150_000  # on the brightest sources; their signal, not their number, limits the checks
_MOST_SHARE = 0.05  # of all samples, to keep the checks cheap; but never fewer than a fifth of the above
_LEAST_DEPTH = 0.7  # of the median: on the rim, a glitch or a jump that few passes saw would pass for a source
_REACH_IN_BEAMS = 1.5  # from a sample to the two that tell the slow noise under it
_NOISY_LEG = 2.0  # times the rms of the usual leg
_CONTROL_REACHES = 5  # from a sample to its control
_OFF_SOURCES, _ON_SOURCES, _BRIGHTEST = range(3)  # the kinds of pixels


@dataclass(frozen=True)
class SourceSamples:
    """The samples on the brightest sources. Arrays of shape (n, 3) also have the samples a little before and after."""

    scan: np.ndarray
    detector: np.ndarray
    leg: np.ndarray
    weight: np.ndarray
    discarded: np.ndarray
    """By the cleaning."""
    whole: np.ndarray
    """True if all three samples are good and in one leg."""
    seconds: np.ndarray
    """From the first of the three to the last."""
    control: np.ndarray
    """The residual above its two neighbours at another time, which has the same noise but not this source."""
    residual: np.ndarray
    pixel: np.ndarray
    position: np.ndarray
    """x + iy, in pixels."""

    def chosen(self, which: np.ndarray) -> SourceSamples:
        return SourceSamples(*(getattr(self, field.name)[which] for field in fields(self)))


@dataclass(frozen=True)
class Residuals:
    """The first four are sums over the detectors, off the sources, for each scan and time: of w r, w, w r^2 and 1."""

    weighted: list[np.ndarray]
    weights: list[np.ndarray]
    squares: list[np.ndarray]
    counts: list[np.ndarray]
    usable: int
    """The samples that were good before the cleaning."""
    discarded: int
    on_sources: SourceSamples | None


def above_neighbours(triples: np.ndarray) -> np.ndarray:
    """The middle one of each three, less the mean of the other two."""
    return triples[:, 1] - (triples[:, 0] + triples[:, 2]) / 2


def gather_residuals(
    data: Timelines, image: np.ndarray, coverage: np.ndarray, sources: Sources, geometry: Geometry
) -> Residuals:
    """Subtract `image` from the timelines."""
    grid = grid_of(data)
    sky, placer = image.ravel().astype(float), None if grid.wcs is None else Placer(grid)
    kinds = np.where(sources.mask, _ON_SOURCES, _OFF_SOURCES).astype(np.uint8).ravel()
    kinds[_brightest_pixels(sources, coverage).ravel()] = _BRIGHTEST
    starts = np.cumsum([0, *(scan.shape[1] for scan in data.scans)])

    def start() -> tuple[np.ndarray, np.ndarray, list]:
        return np.zeros((starts[-1], 4)), np.zeros(2, np.int64), []

    def add(totals: tuple[np.ndarray, np.ndarray, list], block: Block) -> None:
        sums, counts, found = totals
        is_chosen, own = np.zeros(block.shape, bool), sums[starts[block.index] : starts[block.index + 1]]
        counts += _add_residuals(own, is_chosen, *kernel_arrays(block), sky, kinds)
        if len(chosen := np.flatnonzero(is_chosen)):
            reach = geometry.samples_across(_REACH_IN_BEAMS, block.index)
            found.append((block.index, block.rows.start, _samples_at(block, chosen, reach, sky, placer, grid.shape[1])))

    sums, counts, found = zip(*data.fold(start, add, "checking"), strict=True)
    comm = workspace().comm
    by_scan = [np.split(row, starts[1:-1]) for row in comm.allreduce(np.sum(sums, axis=0)).T]
    usable, discarded = comm.allreduce(np.sum(counts, axis=0))
    blocks = chain.from_iterable(comm.allgather(list(chain.from_iterable(found))))
    samples = [samples for *_, samples in sorted(blocks, key=lambda item: item[:2])]
    weighted, weights, squares, numbers = by_scan
    return Residuals(weighted, weights, squares, numbers, usable, discarded, _joined(samples) if samples else None)


@lean_kernel
def _add_residuals(
    sums: np.ndarray, is_chosen: np.ndarray, signal: np.ndarray, pixel: np.ndarray, flags: np.ndarray,
    weights: np.ndarray, sky: np.ndarray, kinds: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Add to the `sums` of each time, and mark the usable samples on the brightest pixels.

    Returns how many samples are usable, and how many of those were discarded.
    """
    flag_stride, weight_stride = np.uint64(flags.shape[1] > 1), np.uint64(weights.shape[1] > 1)
    usable = discarded = 0
    for start in range(0, signal.shape[1], STRETCH):
        stop = min(start + STRETCH, signal.shape[1])
        for row in range(signal.shape[0]):
            fetch_stretch(signal, row, start)
            fetch_stretch(pixel, row, start)
            fetch_stretch(flags, row, start)
            for i in range(np.uint64(start), np.uint64(stop)):
                p, flag = np.uint32(pixel[row, i]), flags[row, i * flag_stride]
                if p >= len(sky) or flag & _UNUSABLE:
                    continue
                usable += 1
                discarded += flag & CLEANING != 0
                residual, weight, at = signal[row, i] - sky[p], weights[row, i * weight_stride], 4 * np.int64(i)
                if kinds[p] == _BRIGHTEST:
                    is_chosen[row, i] = True
                elif kinds[p] == _OFF_SOURCES and not flag & CLEANING and abs(residual) < np.inf:
                    store(sums, at, load_quad(sums, at) + quad(weight * residual, weight, weight * residual**2, 1.0))
    return usable, discarded


def noisiest_legs(data: Timelines, residuals: Residuals) -> tuple[int, list[int]] | None:
    """A scan, and those of its legs whose weighted residuals are far larger than the other legs'; if there are any."""
    variances = []
    for scan, squares, counts in zip(data.scans, residuals.squares, residuals.counts, strict=True):
        total, count = np.bincount(scan.leg, squares), np.bincount(scan.leg, counts)
        variances.append(np.where(count >= FEWEST_FOR_VARIANCE, total / np.maximum(count, 1), 0.0)[1:])
    measured = np.concatenate(variances)
    if not measured.any():
        return None
    worst = int(np.argmax([own.max(initial=0) for own in variances]))
    limit = max(_NOISY_LEG**2 * np.median(measured[measured > 0]), measured.max() / _NOISY_LEG**2)
    legs = np.flatnonzero(variances[worst] > limit) + 1
    return (worst, legs.tolist()) if len(legs) else None


def _joined(parts: list[SourceSamples]) -> SourceSamples:
    return SourceSamples(*(np.concatenate([getattr(part, x.name) for part in parts]) for x in fields(SourceSamples)))


def _brightest_pixels(sources: Sources, coverage: np.ndarray) -> np.ndarray:
    """The strongest pixels of the sources off the rim, as many as hold the samples that can be afforded."""
    depth = ndimage.uniform_filter(coverage.astype(np.float32), 4 * sources.contrast.side + 1, mode="nearest")
    pixels = np.flatnonzero(sources.mask & (depth >= _LEAST_DEPTH * np.median(depth[coverage > 0])))
    pixels = pixels[np.argsort(-sources.contrast.strength.flat[pixels], kind="stable")]
    most = np.clip(_MOST_SHARE * coverage.sum(), _MOST_SAMPLES / 5, _MOST_SAMPLES)
    chosen = np.zeros(coverage.shape, bool)
    chosen.flat[pixels[np.cumsum(coverage.flat[pixels]) <= most]] = True
    return chosen


def _samples_at(
    block: Block, chosen: np.ndarray, reach: int, sky: np.ndarray, placer: Placer | None, width: int
) -> SourceSamples:
    """The samples at those flat indices of the block."""
    scan, length = block.scan, block.shape[1]
    row, time = np.divmod(chosen, length)

    def triples(middle: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times of each three samples, their residuals, and whether they are whole."""
        times = (middle[:, np.newaxis] + [-reach, 0, reach]) % length
        at = row[:, np.newaxis], times
        residual = block.signal[at] - np.where(block.pixel[at] >= 0, sky[block.pixel[at]], np.nan)
        good = (block.flags[at] & BAD == 0) & np.isfinite(residual)
        in_one_leg = (scan.leg[times[:, 0]] == scan.leg[times[:, 2]]) & (times[:, 2] - times[:, 0] == 2 * reach)
        return times, residual, in_one_leg & good.all(axis=1)

    times, residual, whole = triples(time)
    control = np.zeros(len(chosen))
    for sense in (-1, 1):
        _, elsewhere, fit = triples(time + sense * _CONTROL_REACHES * reach)
        control[fit] = above_neighbours(elsewhere[fit])
    flat = row[:, np.newaxis] * length + times
    pixel = block.pixel.take(flat)
    if placer is not None and scan.has_positions:
        x, y = (coordinate.take(flat) for coordinate in placer(block))
    else:
        y, x = np.divmod(pixel, width)
    return SourceSamples(
        scan=np.full(len(chosen), block.index, np.int32),
        detector=(row + block.rows.start).astype(np.int32),
        leg=scan.leg[time],
        weight=np.nan_to_num(block.weights[row, time]),
        discarded=block.flags[row, time] & CLEANING != 0,
        whole=whole,
        seconds=scan.time[times[:, 2]] - scan.time[times[:, 0]],
        control=control,
        residual=residual,
        pixel=pixel,
        position=(x + 1j * y).astype(np.complex64),
    )
