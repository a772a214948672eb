"""One pass over data minus sky, which gathers all that the checks of the timelines need."""

from dataclasses import dataclass, fields

import numpy as np

from undrift import Block, Flag, Timelines, workspace
from undrift.sdk import BAD
from undrift_steps.checks.sources import Sources
from undrift_steps.numerics.binning import scan_map
from undrift_steps.toolkit import Motion, Placer, grid_of

CLEANING = int(Flag.GLITCH | Flag.JUMP | Flag.UNFITTED)
_UNUSABLE = BAD & ~CLEANING
_MOST_SAMPLES = 150_000  # on the brightest sources; their signal, not their number, limits the checks
_MOST_SHARE = 0.05  # of all samples, to keep the checks cheap; but never fewer than a fifth of the above
_REACH_IN_BEAMS = 1.5  # from a sample to the two that tell the slow noise under it
_CONTROL_REACHES = 5  # from a sample to its control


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

    def chosen(self, which: np.ndarray) -> "SourceSamples":
        return SourceSamples(*(getattr(self, field.name)[which] for field in fields(self)))


@dataclass(frozen=True)
class Residuals:
    """`weighted` and `weights` are, for each scan and time, the sums over its detectors of w r and of w."""

    weighted: list[np.ndarray]
    weights: list[np.ndarray]
    usable: int
    """The samples that were good before the cleaning."""
    discarded: int
    on_sources: SourceSamples | None


def above_neighbours(triples: np.ndarray) -> np.ndarray:
    """The middle one of each three, less the mean of the other two."""
    return triples[:, 1] - (triples[:, 0] + triples[:, 2]) / 2


def gather_residuals(
    data: Timelines, image: np.ndarray, coverage: np.ndarray, sources: Sources, beam: float
) -> Residuals:
    """Subtract `image`, which is in the data's unit, from the timelines. `beam` is in pixels."""
    sky, placer = image.ravel().astype(float), Placer(grid_of(data)) if grid_of(data).wcs is not None else None
    brightest = np.append(_brightest_pixels(sources, coverage).ravel(), False)  # the last is for no pixel
    starts = np.cumsum([0, *(scan.shape[1] for scan in data.scans)])
    speeds = Motion(data).speeds if brightest.any() else []
    reaches = [max(1, round(_REACH_IN_BEAMS * max(beam, 2) / speed)) if speed > 0 else 1 for speed in speeds]

    def add(totals: tuple[np.ndarray, np.ndarray, list], block: Block) -> None:
        sums, counts, found = totals
        residual = scan_map(sky, block.pixel, np.nan)
        np.subtract(block.signal, residual, out=residual)
        usable = (block.flags & _UNUSABLE == 0) & (block.pixel >= 0)
        good = usable & (block.flags & CLEANING == 0)
        counts += np.count_nonzero(usable), np.count_nonzero(usable) - np.count_nonzero(good)
        good &= np.isfinite(residual)
        weights = np.where(good, block.weights, 0.0)
        if reaches and len(chosen := np.flatnonzero(brightest[block.pixel] & usable)):
            samples = _samples_at(block, chosen, reaches[block.index], residual, good, placer, image.shape[1])
            found.append((block.index, block.rows.start, samples))
        residual[~good] = 0
        times = slice(starts[block.index], starts[block.index + 1])
        sums[:, times] += np.einsum("ij,ij->j", weights, residual), weights.sum(axis=0)

    parts = data.fold(lambda: (np.zeros((2, starts[-1])), np.zeros(2, np.int64), []), add, "checking")
    comm = workspace().comm
    sums, counts = (comm.allreduce(np.sum([part[item] for part in parts], axis=0)) for item in (0, 1))
    found = [item for rank in comm.allgather([item for part in parts for item in part[2]]) for item in rank]
    samples = [item[2] for item in sorted(found, key=lambda item: item[:2])]
    weighted, weights = (np.split(row, starts[1:-1]) for row in sums)
    return Residuals(weighted, weights, int(counts[0]), int(counts[1]), _joined(samples) if samples else None)


def _joined(parts: list[SourceSamples]) -> SourceSamples:
    return SourceSamples(*(np.concatenate([getattr(part, x.name) for part in parts]) for x in fields(SourceSamples)))


def _brightest_pixels(sources: Sources, coverage: np.ndarray) -> np.ndarray:
    """The strongest pixels of the sources, as many as hold the samples that can be afforded."""
    pixels = np.flatnonzero(sources.mask)
    pixels = pixels[np.argsort(-sources.strength.flat[pixels], kind="stable")]
    most = np.clip(_MOST_SHARE * coverage.sum(), _MOST_SAMPLES / 5, _MOST_SAMPLES)
    chosen = np.zeros(coverage.shape, bool)
    chosen.flat[pixels[np.cumsum(coverage.flat[pixels]) <= most]] = True
    return chosen


def _samples_at(
    block: Block,
    chosen: np.ndarray,
    reach: int,
    residual: np.ndarray,
    good: np.ndarray,
    placer: Placer | None,
    width: int,
) -> SourceSamples:
    """The samples at those flat indices of the block."""
    scan, length = block.scan, block.shape[1]
    row, time = np.divmod(chosen, length)

    def triples(middle: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times of each three samples, their flat indices, and whether they are whole."""
        times = (middle[:, np.newaxis] + [-reach, 0, reach]) % length
        flat = row[:, np.newaxis] * length + times
        in_one_leg = (scan.leg[times[:, 0]] == scan.leg[times[:, 2]]) & (times[:, 2] - times[:, 0] == 2 * reach)
        return times, flat, in_one_leg & good.take(flat).all(axis=1)

    times, flat, whole = triples(time)
    control = np.zeros(len(chosen))
    for sense in (-1, 1):
        _, elsewhere, fit = triples(time + sense * _CONTROL_REACHES * reach)
        control[fit] = above_neighbours(residual.take(elsewhere[fit]))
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
        residual=residual.take(flat),
        pixel=pixel,
        position=(x + 1j * y).astype(np.complex64),
    )
