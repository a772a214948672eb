"""The samples that a self-calibration is fitted on.

An unknown that is fitted on a tenth of the data leaves ten times the variance that it must. Beside the noise of a map,
which has far more pixels than there are unknowns, that is still nothing. So the fit takes the runs that cross the
sharpest emission, and an even share of all the others.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from undrift import Block, Scan, Timelines
from undrift.sdk import BAD
from undrift_steps.calibration.sky_prior import KNOTS_PER_BEAM
from undrift_steps.model.geometry import detector_ranks, run_edges, scan_ranks
from undrift_steps.model.sky import Sky, steepness
from undrift_steps.numerics.compiled import compact, frozen, lean_kernel
from undrift_steps.toolkit import Placer, grid_of

BYTES_PER_SAMPLE = 80  # of Runs and Linear, and of the Chosen that they are made from
_SHARE = 0.04  # of a large observation
_FEWEST = 300_000  # samples: fewer would save no time worth having
_PER_KNOT = 4  # samples, which a smaller observation gets for each knot of its sky
_ENOUGH = 700_000  # samples, beyond which only the share counts
_SHARE_FOR_JITTER, _PER_KNOT_FOR_JITTER, _ENOUGH_FOR_JITTER = 0.2, 32, 3e6  # likewise, once jitter has been found
_RUN_BEAMS = 20  # the length of a run, which is far more than its baseline remembers
_RUN_SAMPLES = (96, 2048)  # the least and the most
_FEWEST_GOOD = 12  # samples in a run, to tell its noise from
_JUMP = 8.0  # times the mean step from sample to sample
_EDGE_BEAMS = 1.5  # the margin of the field that is left out
_FLATTEST = np.finfo(np.float32).eps  # of the map's range: a run on flat sky may still be taken
_SHARP = 5.0  # times the usual slope: a run that crosses this tells as much as many others
_SHARP_SHARE = 0.35  # the most of the samples that go to such runs


class Chosen(NamedTuple):
    """Runs of one scan, laid end to end."""

    row: np.ndarray
    """Of each run's detector."""
    lot: np.ndarray
    """For each run, a number from 0 to 1 by which a share of these runs can be taken."""
    first_time: np.ndarray
    length: np.ndarray
    samples: np.ndarray
    """(4, samples), in float32: x, y, the signal and the given weight."""


def samples_wanted(data: Timelines, knots: int) -> int:
    """How many samples to fit on, for a sky of so many observed knots."""
    wanted = max(_SHARE * data.size, _FEWEST, min(_PER_KNOT * knots, _ENOUGH))
    return int(min(wanted, data.size))


def samples_for_jitter(data: Timelines, knots: int) -> int:
    """How many to go on with if there is jitter.

    The part of it that follows the place on the sky only warps the map. It shows in how the two ends of the array
    disagree on faint structure, which must therefore stand above the noise of the fitted sky.
    """
    wanted = min(_PER_KNOT_FOR_JITTER * knots, max(_ENOUGH_FOR_JITTER, _SHARE_FOR_JITTER * data.size))
    return int(min(max(wanted, samples_wanted(data, knots)), data.size))


class FirstMap(NamedTuple):
    """What the choice needs of a plain map. Both are flattened."""

    slope: np.ndarray
    inner: np.ndarray
    """True well inside the field. It has one more element, for samples off the grid."""

    @classmethod
    def of(cls, filled: np.ndarray, observed: np.ndarray, beam: float) -> FirstMap:
        """From the map with its holes `filled`. `beam` is in pixels."""
        # A glitch lights one pixel, and must not draw its own run into the fit.
        slope = steepness(ndimage.grey_opening(filled, 2)) + _FLATTEST
        return cls(frozen(slope.astype(np.float32).ravel()), np.append(_away_from_edges(observed, beam), False))


def choose_runs(
    data: Timelines, sky: Sky, first_map: FirstMap, speeds: list[float], samples: int, unit: float
) -> list[list[Chosen]]:
    """This rank's runs of each scan, of about `samples` in all.

    `speeds` are in knots a sample. The signal is divided by `unit`.
    """
    edges = [_cuts(scan, speed) for scan, speed in zip(data.scans, speeds, strict=True)]
    lots = _lots(data, edges)
    chosen = _choose(data, first_map.slope, edges, lots, samples)
    placer = Placer(grid_of(data)) if any(scan.has_positions for scan in data.scans) else None
    first_times = np.cumsum([0, *(scan.shape[1] for scan in data.scans)])

    def gather(found: list[tuple[int, Chosen]], block: Block) -> None:
        long_enough = np.diff(edges[block.index]) >= _FEWEST_GOOD
        row, piece = np.nonzero(chosen[block.index][block.rows] & long_enough)
        if not len(row):
            return
        first, length = edges[block.index][piece], np.diff(edges[block.index])[piece]
        starts = np.concatenate([[0], np.cumsum(length)])
        time = np.arange(starts[-1]) + (first - starts[:-1]).repeat(length)
        at = (row * block.shape[1]).repeat(length) + time
        signal, pixel, weight = block.signal.take(at), block.pixel.take(at), block.weights[row.repeat(length), time]
        if placer is not None and block.scan.has_positions:
            x, y = (axis.take(at) for axis in placer(block))
        else:
            y, x = np.divmod(pixel, sky.shape[1])
        good = block.good.take(at) & first_map.inner[pixel] & (weight > 0)
        good &= _clear_of_jumps(np.where(good, signal, np.nan), starts)
        signal, weight = (np.where(good, values, 0.0) for values in (signal, weight))
        count = np.add.reduceat(good, starts[:-1], dtype=np.int64)

        def run_mean(values: np.ndarray) -> np.ndarray:
            return (np.add.reduceat(values, starts[:-1], dtype=np.float64) / np.maximum(count, 1)).repeat(length)

        good &= (count >= _FEWEST_GOOD).repeat(length)
        columns = (
            sky.in_knots(x),
            sky.in_knots(y),
            (signal - run_mean(signal)) / unit,
            weight / np.where(good, run_mean(weight), 1.0),
        )
        values = np.where(good, np.array(columns, np.float32), 0)
        row += block.rows.start
        lot = lots[block.index][row, piece] * 1000 % 1
        found.append((block.index, Chosen(row, lot, first + first_times[block.index], length, values)))

    by_scan: list[list[Chosen]] = [[] for _ in data.scans]
    for found in data.fold(list, gather, "choosing samples"):
        for scan, runs in found:
            by_scan[scan].append(runs)
    return by_scan


def _clear_of_jumps(signal: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """False on the shorter side of each jump in some runs. Where few passes contradict one, it would pass for sky.

    No sky that is seen through a beam makes one large step between small ones.
    """
    steps = np.nan_to_num(abs(np.diff(signal, prepend=np.nan)))
    steps[starts[:-1]] = 0
    usual = np.add.reduceat(steps, starts[:-1]) / np.add.reduceat(steps > 0, starts[:-1], dtype=float).clip(min=1)
    at = np.flatnonzero(steps > _JUMP * usual.repeat(np.diff(starts)))
    run = np.searchsorted(starts, at, "right") - 1
    near = at[:, np.newaxis] + [-2, -1, 1, 2]
    in_run = (near >= starts[run, np.newaxis]) & (near < starts[run + 1, np.newaxis])
    is_jump = steps[at] > _JUMP / 2 * (steps.take(near, mode="clip") * in_run).max(axis=1)
    clear = np.ones(len(signal), bool)
    for place, first, stop in np.column_stack([at, starts[run], starts[run + 1]])[is_jump]:
        clear[slice(first, place) if place - first < stop - place else slice(place, stop)] = False
    return clear


def _away_from_edges(observed: np.ndarray, beam: float) -> np.ndarray:
    """The pixels well inside the field; `beam` is in pixels. Where the field is too narrow for that, all of them.

    At the edge no other pass contradicts interference, which then is taken for a source that the others shy away from.
    """
    filled = ndimage.maximum_filter(observed, 2 * round(beam) + 1)
    inner = ndimage.minimum_filter(filled, 2 * round((1 + _EDGE_BEAMS) * beam) + 1, mode="nearest")
    margin = round(_EDGE_BEAMS * beam)
    inner[:margin] = inner[len(inner) - margin :] = inner[:, :margin] = inner[:, inner.shape[1] - margin :] = False
    return inner if inner[observed].mean() > 0.5 else observed


def _cuts(scan: Scan, speed: float) -> np.ndarray:
    """Cuts at every gap and leg, and evenly between them."""
    length = np.clip(_RUN_BEAMS * KNOTS_PER_BEAM / max(speed, 1e-9), *_RUN_SAMPLES)
    fixed = run_edges(scan)
    counts = np.maximum(np.round(np.diff(fixed) / length), 1)
    places = np.concatenate([[0], np.cumsum(counts)])
    return np.round(np.interp(np.arange(places[-1] + 1), places, fixed)).astype(np.int64)


def _lots(data: Timelines, edges: list[np.ndarray]) -> list[np.ndarray]:
    """For each scan, a number from 0 to 1 for each run: (detectors, runs of a timeline).

    Irrational steps spread any share of the runs evenly over the detectors at each time, and over each one's times.
    """
    return [
        (rank[:, None] * (np.sqrt(5) - 1) / 2 + np.arange(len(cuts) - 1) * np.sqrt(2) + scan * np.sqrt(3)) % 1
        for rank, cuts, scan in zip(detector_ranks(data), edges, scan_ranks(data), strict=True)
    ]


def _choose(
    data: Timelines, slope: np.ndarray, edges: list[np.ndarray], lots: list[np.ndarray], samples: int
) -> list[np.ndarray]:
    """For each scan, which runs to take."""
    if samples >= data.size:
        return [np.ones(lot.shape, bool) for lot in lots]

    def sharpest(block: Block) -> np.ndarray:
        steepest = np.zeros((block.shape[0], len(edges[block.index]) - 1))
        _steepest_in_runs(steepest, slope, frozen(block.pixel), compact(block.flags), edges[block.index])
        return steepest

    scores = [np.concatenate(parts) for parts in data.collect(sharpest, "sharp emission")]
    lengths = [np.broadcast_to(np.diff(cuts), score.shape) for cuts, score in zip(edges, scores, strict=True)]
    score, length = (np.concatenate([values.ravel() for values in arrays]) for arrays in (scores, lengths))
    usable = score > 0
    sharp = np.flatnonzero(score > _SHARP * np.median(score[usable])) if usable.any() else np.empty(0, int)
    sharp = sharp[np.argsort(-score[sharp])]
    beyond = sharp[np.cumsum(length[sharp]) > _SHARP_SHARE * samples]
    # Many runs cross one steepest pixel, and are taken or left together.
    limit = score[beyond[0]] if len(beyond) else np.nextafter(score[sharp].min(initial=np.inf), 0)
    taken = length[score > limit].sum()
    share = (samples - taken) / max(length[usable].sum() - taken, 1)
    return [(own > 0) & ((lot < share) | (own > limit)) for own, lot in zip(scores, lots, strict=True)]


@lean_kernel
def _steepest_in_runs(
    out: np.ndarray, slope: np.ndarray, pixel: np.ndarray, flags: np.ndarray, edges: np.ndarray
) -> None:
    """The largest slope that the good samples of each run meet, for `out`: (detectors, runs of a timeline)."""
    flag_stride = np.uint64(flags.shape[1] > 1)
    for run in range(len(edges) - 1):  # the sky under the array stays in the cache
        for row in range(len(pixel)):
            most = np.float32(0)
            for i in range(np.uint64(edges[run]), np.uint64(edges[run + 1])):
                p = np.uint32(pixel[row, i])
                if p < len(slope) and not flags[row, i * flag_stride] & BAD:
                    most = max(most, slope[p])
            out[row, run] = most
