"""Find abrupt, lasting steps in timelines from which the sky has been taken."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from undrift_steps.numerics.outliers import running_median
from undrift_steps.numerics.robust import median_scatter, nan_median

JUMP = np.dtype([("detector", int), ("before", int), ("after", int), ("size", float), ("at_gap", bool)])
"""`before` and `after` are the nearest samples on each side that can be trusted."""

_NEAR = 6  # samples on each side whose medians give a step's size
_WORTH_A_LOOK = 0.55  # of the threshold
_ABRUPT_SHARE = 0.7  # of the change over a window must happen at once
_LASTING_SHARE = 0.3  # of a step must remain a window further on, which a glitch's tail does not
_SIGNAL_SHARE = 0.3  # of a step must be in the signal itself, or it is a fault of the map
_TREND_MARGIN = 3.0  # times what the slope on both sides would bring about anyway
_GAP_MARGIN = 2.0  # times the threshold: over a gap the level wanders further of its own accord
_FEWEST_EDGES = 5  # between legs; from fewer, their usual step cannot be told from a jump
_PROBES = 128  # places in a timeline at which the usual size of an abrupt change is measured


@dataclass(frozen=True)
class _Usable:
    """The samples of a block that are not NaN, numbered on from row to row. Row r has those from `starts[r]`."""

    values: np.ndarray
    at: np.ndarray
    starts: np.ndarray

    def number(self, rows: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """That of the first usable sample from each of these on."""
        return np.searchsorted(self.at, rows * self.values.shape[1] + samples)

    def sample(self, numbers: np.ndarray) -> np.ndarray:
        return self.at.take(numbers, mode="clip") % self.values.shape[1]

    def around(
        self, rows: np.ndarray, numbers: np.ndarray, first: int, stop: int, values: np.ndarray | None = None
    ) -> np.ndarray:
        """The values from `first` to `stop` samples after each of these, NaN beyond the ends of its row."""
        wanted = numbers[..., None] + np.arange(first, stop)
        inside = (wanted >= self.starts[rows][..., None]) & (wanted < self.starts[rows + 1][..., None])
        values = self.values if values is None else values
        return np.where(inside, values.take(self.at.take(wanted, mode="clip")), np.nan)

    def sides(
        self, rows: np.ndarray, numbers: np.ndarray, first: int, stop: int, values: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The medians before and after each place, of the samples from `first` to `stop` away from it."""
        before = nan_median(self.around(rows, numbers, -stop, -first, values))
        return before, nan_median(self.around(rows, numbers, first, stop, values))

    def abrupt(self, rows: np.ndarray, numbers: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        before, after = self.sides(rows, numbers, 0, _NEAR, values)
        return after - before


def find_steps(
    residual: np.ndarray,
    signal: np.ndarray,
    ticks: np.ndarray,
    edges: np.ndarray,
    threshold: float,
    window: int,
    rounding: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The steps in the rows of `residual`, as JUMPs, and the usual size of each row's steps at the `edges`.

    That is NaN if the edges are few. `ticks` is the time in sampling intervals. A step must exceed
    `threshold` times the usual change, either over a `window` or over a few samples. The first is the keener
    test in white noise, and the second in slow noise.
    """
    at = np.flatnonzero(~np.isnan(residual))
    usable = _Usable(residual, at, np.searchsorted(at, np.arange(len(residual) + 1) * residual.shape[1]))
    long_enough = np.diff(usable.starts) >= 4 * window
    if not long_enough.any():
        return np.empty(0, JUMP), np.full(len(residual), np.nan)
    every_row = np.arange(len(residual))[:, None]
    at_edges = np.full(len(residual), np.nan)
    if len(edges) - 2 >= _FEWEST_EDGES:
        at_edges = median_scatter(usable.abrupt(every_row, usable.number(every_row, edges[1:-1])))

    probes = np.linspace(usable.starts[:-1] + _NEAR, usable.starts[1:] - _NEAR, _PROBES, axis=1).astype(int)
    usual_abrupt = np.fmax(median_scatter(usable.abrupt(every_row, probes)), rounding)
    change = _changes(usable, window // 2)
    # Even in white noise, longer medians are only so much steadier than short ones.
    usual_change = np.fmax(median_scatter(change), usual_abrupt * np.sqrt(_NEAR / window))
    size = np.nan_to_num(abs(change))
    peaks = (size == ndimage.maximum_filter1d(size, 7, axis=1)) & long_enough[:, None]
    rows, columns = np.nonzero(peaks & (size > _WORTH_A_LOOK * threshold * usual_change[:, None]))
    numbers = _place_of_step(usable, rows, usable.starts[rows] + columns * (window // 2), window)
    inside = (numbers - usable.starts[rows] > _NEAR // 2) & (usable.starts[rows + 1] - numbers > _NEAR // 2)
    rows, numbers = rows[inside], numbers[inside]

    found = np.empty(len(rows), JUMP)
    found["detector"], found["size"] = rows, usable.abrupt(rows, numbers)
    found["before"], found["after"] = usable.sample(numbers - 2), usable.sample(numbers + 1)
    waited = ticks[found["after"]] - ticks[found["before"]]
    first_edge = np.searchsorted(edges[1:-1], found["before"] - window // 2)
    found["at_gap"] = first_edge < np.searchsorted(edges[1:-1], found["after"] + window // 2)
    long_wait = waited > window / 2
    # Slow noise grows at most as a random walk does. Steps between legs are also compared with one another.
    wander = np.where(long_wait, np.sqrt(abs(waited) / _NEAR), 1.0)
    if len(edges) - 2 >= _FEWEST_EDGES:
        wander[found["at_gap"]] = np.minimum(wander[found["at_gap"]], _GAP_MARGIN)

    step = found["size"]
    before, after = usable.sides(rows, numbers, 0, window)
    earlier, later = usable.sides(rows, numbers, window, 2 * window)
    earlier, later = np.where(np.isnan(earlier), before, earlier), np.where(np.isnan(later), after, later)
    trend = (before - earlier + later - after) / (2 * window) * (waited + _NEAR / 2)
    smaller = np.minimum(abs(step), abs(after - before))
    significant = smaller > threshold * usual_change[rows] * np.where(long_wait, _GAP_MARGIN, 1.0)
    significant |= smaller > threshold * usual_abrupt[rows] * wander
    with np.errstate(divide="ignore", invalid="ignore"):
        is_step = (step / (after - before) > _ABRUPT_SHARE) & ((later - earlier) / step > _LASTING_SHARE)
        is_step &= trend / step < 1 / _TREND_MARGIN
        is_step &= abs(usable.abrupt(rows, numbers, signal) / step) > _SIGNAL_SHARE
    found, numbers = found[significant & is_step], numbers[significant & is_step]
    # Two peaks of the change may lead to one step.
    repeated = (np.diff(found["detector"], prepend=-1) == 0) & (np.diff(numbers, prepend=0) <= window // 2)
    return found[~repeated], at_edges


def _changes(usable: _Usable, half: int) -> np.ndarray:
    """By how much each row's running median changes across every `half`th usable sample; NaN beyond its last."""
    values = usable.values.take(usable.at)
    changes = np.full((len(usable.values), usable.values.shape[1] // half + 1), np.nan, np.float32)
    for row, (start, stop) in enumerate(pairwise(usable.starts)):
        level, places = running_median(values[start:stop], half), np.arange(0, stop - start, half)
        changes[row, : len(places)] = level.take(places + half, mode="clip") - level.take(
            places - half - 1, mode="clip"
        )
    return changes


def _place_of_step(usable: _Usable, rows: np.ndarray, numbers: np.ndarray, window: int) -> np.ndarray:
    """The first sample after the step that lies within a window of each of these."""
    before, after = usable.sides(rows, numbers, window // 2, window // 2 + window)
    values = usable.around(rows, numbers, -window, window)
    before = np.where(np.isnan(before), nan_median(values[:, :window]), before)
    after = np.where(np.isnan(after), nan_median(values[:, window:]), after)
    # Clipped between the two levels, a glitch cannot draw the step to itself.
    with np.errstate(divide="ignore", invalid="ignore"):
        phase = np.clip((values - before[:, None]) / (after - before)[:, None], 0, 1) - 0.5
    return numbers - window + np.nancumsum(phase, axis=1).argmin(axis=1) + 1
