"""The samples that a self-calibration is fitted on.

An unknown that is fitted on a tenth of the data leaves ten times the variance that it must. Beside the noise of a map,
which has far more pixels than there are unknowns, that is still nothing. So the fit takes the runs that cross the
sharpest emission, and an even share of all the others.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from undrift import Block, Scan, Timelines
from undrift_steps.calibration.lattice import KNOTS_PER_BEAM, Lattice, steepness_of
from undrift_steps.calibration.tracks import unbroken_edges
from undrift_steps.numerics.binning import scan_map
from undrift_steps.numerics.calibration_kernels import Runs
from undrift_steps.numerics.splines import fill_holes
from undrift_steps.toolkit import Placer

BYTES_PER_SAMPLE = 68  # of Runs and Linear, with their copy while they are gathered
_SHARE = 0.04  # of a large observation
_FEWEST = 300_000  # samples: fewer would save no time worth having
_PER_KNOT = 4  # samples, which a smaller observation gets for each knot of its sky
_ENOUGH = 700_000  # samples, beyond which only the share counts
_SHARE_FOR_JITTER, _PER_KNOT_FOR_JITTER, _ENOUGH_FOR_JITTER = 0.2, 32, 3e6  # likewise, once jitter has been found
_RUN_BEAMS = 20  # the length of a run, which is far more than its baseline remembers
_RUN_SAMPLES = (96, 2048)  # the least and the most
_FEWEST_GOOD = 12  # samples in a run, to tell its noise from
_EDGE_BEAMS = 1.5  # the margin of the field that is left out
_SHARP = 25.0  # times the usual steepness: a run that crosses this tells as much as many others
_SHARP_SHARE = 0.35  # the most of the samples that go to such runs


@dataclass(frozen=True)
class Part:
    """Some `runs` of one `scan`, with the `row` of each one's detector."""

    scan: int
    row: np.ndarray
    runs: Runs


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


def choose_runs(
    data: Timelines, lattice: Lattice, image: np.ndarray, speeds: list[float], samples: int, unit: float
) -> list[Part]:
    """This rank's runs, of about `samples` in all. `speeds` are in knots a sample; the signal is divided by `unit`."""
    edges = [_run_edges(scan, speed) for scan, speed in zip(data.scans, speeds, strict=True)]
    chosen = _choose(data, image, edges, samples)
    inner = np.append(
        _away_from_edges(np.isfinite(image), KNOTS_PER_BEAM * lattice.spacing), False
    )  # last: off the grid
    placer = Placer(lattice.grid) if any(scan.has_positions for scan in data.scans) else None
    first_times = np.cumsum([0, *(scan.shape[1] for scan in data.scans)])

    def gather(parts: list[Part], block: Block) -> None:
        long_enough = np.diff(edges[block.index]) >= _FEWEST_GOOD
        piece, row = np.nonzero((chosen[block.index][block.rows] & long_enough).T)  # neighbours on the sky, together
        if not len(row):
            return
        first, length = edges[block.index][piece], np.diff(edges[block.index])[piece]
        run_edges = np.concatenate([[0], np.cumsum(length)])
        at = (row.repeat(length), np.arange(run_edges[-1]) + (first - run_edges[:-1]).repeat(length))
        if placer is not None and block.scan.has_positions:
            x, y = (axis[at] for axis in placer(block))
        else:
            y, x = np.divmod(block.pixel[at], lattice.grid.shape[1])
        weight = block.weights[at]
        good = block.good[at] & inner[block.pixel[at]] & (weight > 0)
        signal, weight = (np.where(good, values, 0.0) for values in (block.signal[at], weight))
        count = np.add.reduceat(good, run_edges[:-1], dtype=np.int64)

        def run_mean(values: np.ndarray) -> np.ndarray:
            return (np.add.reduceat(values, run_edges[:-1], dtype=np.float64) / np.maximum(count, 1)).repeat(length)

        good &= (count >= _FEWEST_GOOD).repeat(length)
        columns = (
            lattice.from_pixels(x),
            lattice.from_pixels(y),
            (signal - run_mean(signal)) / unit,
            weight / np.where(good, run_mean(weight), 1.0),
        )
        arrays = (np.where(good, values, 0).astype(np.float32) for values in columns)
        runs = Runs(run_edges, first + first_times[block.index], *arrays)
        parts.append(Part(block.index, row + block.rows.start, runs))

    return [part for parts in data.fold(list, gather, "choosing samples") for part in parts]


def _away_from_edges(observed: np.ndarray, beam: float) -> np.ndarray:
    """The pixels well inside the field; `beam` is in pixels. Where the field is too narrow for that, all of them.

    At the edge no other pass contradicts interference, which then is taken for a source that the others shy away from.
    """
    filled = ndimage.maximum_filter(observed, 2 * round(beam) + 1)
    inner = ndimage.minimum_filter(filled, 2 * round((1 + _EDGE_BEAMS) * beam) + 1, mode="nearest")
    margin = round(_EDGE_BEAMS * beam)
    inner[:margin] = inner[len(inner) - margin :] = inner[:, :margin] = inner[:, inner.shape[1] - margin :] = False
    return inner if inner[observed].mean() > 0.5 else observed


def _run_edges(scan: Scan, speed: float) -> np.ndarray:
    """Cuts at every gap and leg, and evenly between them."""
    length = np.clip(_RUN_BEAMS * KNOTS_PER_BEAM / max(speed, 1e-9), *_RUN_SAMPLES)
    fixed = np.union1d(unbroken_edges(scan), np.flatnonzero(np.diff(scan.leg)) + 1)
    counts = np.maximum(np.round(np.diff(fixed) / length), 1)
    places = np.concatenate([[0], np.cumsum(counts)])
    return np.round(np.interp(np.arange(places[-1] + 1), places, fixed)).astype(np.int64)


def _choose(data: Timelines, image: np.ndarray, edges: list[np.ndarray], samples: int) -> list[np.ndarray]:
    """For each scan, which runs to take: (detectors, runs of a timeline)."""
    if samples >= data.size:
        return [np.ones((scan.shape[0], len(cuts) - 1), bool) for scan, cuts in zip(data.scans, edges, strict=True)]
    # A glitch lights one pixel, and must not draw its own run into the fit.
    steepness = steepness_of(ndimage.grey_opening(fill_holes(image), 2)).ravel()

    def sharpest(block: Block) -> np.ndarray:
        along = scan_map(steepness, block.pixel) * block.good
        return np.maximum.reduceat(along, edges[block.index][:-1], axis=1)

    scores = [np.concatenate(parts) for parts in data.collect(sharpest, "sharp emission")]
    lengths = [np.broadcast_to(np.diff(cuts), score.shape) for cuts, score in zip(edges, scores, strict=True)]
    score, length = (np.concatenate([values.ravel() for values in arrays]) for arrays in (scores, lengths))
    usable = score > 0
    sharp = np.flatnonzero(score > _SHARP * np.median(score[usable])) if usable.any() else np.empty(0, int)
    sharp = sharp[np.argsort(-score[sharp], kind="stable")]
    sharp = sharp[np.cumsum(length[sharp]) <= _SHARP_SHARE * samples]
    limit = score[sharp[-1]] if len(sharp) else np.inf
    taken = length[sharp].sum()
    share = (samples - taken) / max(length[usable].sum() - taken, 1)

    chosen = []
    for number, score in enumerate(scores):
        # Irrational steps spread the runs evenly over the detectors at each time, and over time for each detector.
        row, piece = np.ogrid[: len(score), : score.shape[1]]
        turn = (row * (np.sqrt(5) - 1) / 2 + piece * np.sqrt(2) + number * np.sqrt(3)) % 1
        chosen.append((score > 0) & ((turn < share) | (score > limit)))
    return chosen
