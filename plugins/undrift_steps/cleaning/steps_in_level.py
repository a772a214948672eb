"""Find abrupt, lasting steps in timelines from which the sky has been taken."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from undrift_steps.cleaning.running_median import running_median
from undrift_steps.numerics.compiled import kernel
from undrift_steps.numerics.robust import FEWEST_FOR_MEDIAN, insert_sorted, median_of_sorted, median_scatter, nan_median

JUMP = np.dtype([("detector", int), ("before", int), ("after", int), ("size", float), ("gap", int)])
"""`before` and `after` are the nearest samples on each side that can be trusted. `gap` is -1 within a leg."""

_NEAR = 6  # samples on each side whose medians give a step's size
_ABRUPT_SHARE = 0.7  # of the change over a window must happen at once; the rest may be the slope on both sides
_GAP_MARGIN = 2.0  # times the threshold: over a gap the level wanders further of its own accord
_PEAK_WIDTH = 7  # half windows: steps closer than about half of this are left for a second round
_PROBES = 128  # places in a timeline at which the usual size of an abrupt change is measured


@dataclass(frozen=True)
class _Usable:
    """The samples `at` of a block, numbered on from row to row. Row r has those from `starts[r]`."""

    values: np.ndarray
    at: np.ndarray
    starts: np.ndarray

    def number(self, rows: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """That of the first usable sample from each of these on."""
        return np.searchsorted(self.at, rows * self.values.shape[1] + samples)

    def sample(self, numbers: np.ndarray) -> np.ndarray:
        return self.at.take(numbers, mode="clip") % self.values.shape[1]

    @cached_property
    def in_a_row(self) -> np.ndarray:
        """Their values, by number."""
        return self.values.take(self.at)

    def around(
        self, rows: np.ndarray, numbers: np.ndarray, first: int, stop: int, values: np.ndarray | None = None
    ) -> np.ndarray:
        """The values from `first` to `stop` samples after each of these, NaN beyond the ends of its row."""
        wanted = numbers[..., None] + np.arange(first, stop)
        inside = (wanted >= self.starts[rows][..., None]) & (wanted < self.starts[rows + 1][..., None])
        values = self.values if values is None else values
        return np.where(inside, values.take(self.at.take(wanted, mode="clip")), np.nan)

    def sides(self, rows: np.ndarray, numbers: np.ndarray, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The medians before and after each place, of the samples from `first` to `stop` away from it."""

        def medians(first: int, stop: int) -> np.ndarray:
            ends = (np.clip(numbers + by, self.starts[rows], self.starts[rows + 1]).ravel() for by in (first, stop))
            return _medians_between(self.in_a_row, *ends, stop - first).reshape(numbers.shape)

        return medians(-stop, -first), medians(first, stop)

    def abrupt(self, rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        before, after = self.sides(rows, numbers, 0, _NEAR)
        return after - before


@kernel
def _medians_between(values: np.ndarray, starts: np.ndarray, stops: np.ndarray, longest: int) -> np.ndarray:
    """The median of values[start:stop] for each start and stop; NaN where they are equal."""
    medians, ordered = np.empty(len(starts), values.dtype), np.empty(longest, values.dtype)
    for k in range(len(starts)):
        some = values[starts[k] : stops[k]]
        for count in range(len(some)):
            insert_sorted(ordered, count, some[count])
        medians[k] = median_of_sorted(ordered, len(some))
    return medians


@dataclass(frozen=True, kw_only=True)
class StepSearch:
    """What to look for in one scan.

    A step must exceed `threshold` times the usual change, either over a `window` or over a few samples. The first is
    the keener test in white noise, and the second in slow noise. `ticks` is the time in sampling intervals, `gaps`
    are the samples that begin a leg or follow a gap in time, and changes below `rounding` mean nothing.
    """

    threshold: float
    window: int
    ticks: np.ndarray
    gaps: np.ndarray
    rounding: float


def find_steps(
    search: StepSearch, residual: np.ndarray, flat: np.ndarray, signal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The steps in the samples of `residual` on `flat` sky, as JUMPs, and each row's change at each gap."""
    at = np.flatnonzero(flat)
    usable = _Usable(residual, at, np.searchsorted(at, np.arange(len(residual) + 1) * residual.shape[1]))
    long_enough = np.diff(usable.starts) >= 4 * search.window
    if not long_enough.any():
        return np.empty(0, JUMP), np.full((len(residual), len(search.gaps)), np.nan)
    every_row = np.arange(len(residual))[:, None]
    at_gaps = usable.abrupt(every_row, usable.number(every_row, search.gaps))
    at_gaps[~long_enough] = np.nan

    probes = np.linspace(usable.starts[:-1] + _NEAR, usable.starts[1:] - _NEAR, _PROBES, axis=1).astype(int)
    usual_abrupt = np.fmax(median_scatter(usable.abrupt(every_row, probes)), search.rounding)
    change = _changes(usable, search.window // 2)
    change[~long_enough] = np.nan
    # Even in white noise, longer medians are only so much steadier than short ones.
    usual_change = np.fmax(median_scatter(change), usual_abrupt * np.sqrt(_NEAR / search.window))
    significance = abs(change) / np.where(usual_change > 0, usual_change, np.nan)[:, None]
    rows, numbers = _candidates(search, usable, np.nan_to_num(significance))

    found = np.empty(len(rows), JUMP)
    found["detector"], found["size"] = rows, usable.abrupt(rows, numbers)
    found["before"], found["after"] = usable.sample(numbers - 2), usable.sample(numbers + 1)
    first_gap = np.searchsorted(search.gaps, found["before"] - search.window // 2)
    at_gap = first_gap < np.searchsorted(search.gaps, found["after"] + search.window // 2)
    found["gap"] = np.where(at_gap, first_gap, -1)

    before, after = usable.sides(rows, numbers, 0, search.window)
    smaller = np.minimum(abs(found["size"]), abs(after - before))
    real = smaller > _least_step(search, found, usual_change[rows], usual_abrupt[rows])
    real &= _has_shape_of_step(search, usable, found, numbers)
    near = usable.around(rows, numbers, -_NEAR, _NEAR, signal)
    in_signal = nan_median(near[:, _NEAR:]) - nan_median(near[:, :_NEAR])
    real &= abs(in_signal) > abs(found["size"]) / 2  # or it is a fault of the map
    real[real] = [_is_sudden(residual[jump["detector"]], jump) for jump in found[real]]
    found, numbers = found[real], numbers[real]
    # Two peaks of the change may lead to one step.
    repeated = (np.diff(found["detector"], prepend=-1) == 0) & (np.diff(numbers, prepend=0) <= search.window // 2)
    return found[~repeated], at_gaps


def _candidates(search: StepSearch, usable: _Usable, significance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and numbers of the first samples after what may be steps, given the `_changes` in sigma."""
    peaks = significance == ndimage.maximum_filter1d(significance, _PEAK_WIDTH, axis=1)
    rows, columns = np.nonzero(peaks & (significance > search.threshold / 2))
    numbers = _place_of_step(usable, rows, usable.starts[rows] + columns * (search.window // 2), search.window)
    inside = (numbers - usable.starts[rows] > _NEAR // 2) & (usable.starts[rows + 1] - numbers > _NEAR // 2)
    return rows[inside], numbers[inside]


def _least_step(
    search: StepSearch, found: np.ndarray, usual_change: np.ndarray, usual_abrupt: np.ndarray
) -> np.ndarray:
    """The size that each must reach. It is more after a long wait, in which slow noise may grow like a random walk."""
    waited = search.ticks[found["after"]] - search.ticks[found["before"]]
    long_wait = waited > search.window / 2
    wander = np.where(long_wait, np.sqrt(abs(waited) / _NEAR), 1.0)
    if len(search.gaps) >= FEWEST_FOR_MEDIAN:  # then the steps at gaps are compared with one another too
        wander = np.where(found["gap"] >= 0, np.minimum(wander, _GAP_MARGIN), wander)
    return search.threshold * np.minimum(usual_change * np.where(long_wait, _GAP_MARGIN, 1.0), usual_abrupt * wander)


def _has_shape_of_step(search: StepSearch, usable: _Usable, found: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Whether each change happens at once, lasts, and is more than the slope on both sides would bring about."""
    rows, step, window = found["detector"], found["size"], search.window
    before, after = usable.sides(rows, numbers, 0, window)
    earlier, later = usable.sides(rows, numbers, window, 2 * window)
    earlier = np.where(np.isnan(earlier), usable.sides(rows, usable.starts[rows], 0, _NEAR // 2)[1], earlier)
    later = np.where(np.isnan(later), usable.sides(rows, usable.starts[rows + 1], 0, _NEAR // 2)[0], later)
    waited = search.ticks[found["after"]] - search.ticks[found["before"]]
    trend = (before - earlier + later - after) / (2 * window) * (waited + _NEAR / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        at_once = step / (after - before) > _ABRUPT_SHARE
        lasts = (later - earlier) / step > 1 - _ABRUPT_SHARE  # a window further on, as a glitch's tail does not
        return at_once & lasts & (trend / step < 1 - _ABRUPT_SHARE)


def _is_sudden(residual: np.ndarray, jump: np.void) -> bool:
    """False if the samples that were passed over, on steep sky, show the change to be gradual."""
    values = residual[max(jump["before"] - _NEAR, 0) : jump["after"] + _NEAR + 1]
    values = np.sign(jump["size"]) * values[~np.isnan(values)]
    if len(values) <= 3 * _NEAR:
        return True
    level = running_median(values.astype(np.float32), 1)
    return bool((level[_NEAR:] - level[:-_NEAR]).max() > _ABRUPT_SHARE * abs(jump["size"]))


def _changes(usable: _Usable, half: int) -> np.ndarray:
    """By how much each row's running median changes across every `half`th usable sample; NaN beyond its last."""
    # All rows slide as one, so each must keep to the windows that lie within it.
    level = running_median(usable.in_a_row, half)
    starts, stops = usable.starts[:-1, None], usable.starts[1:, None]
    places = starts + half * np.arange(usable.values.shape[1] // half + 1)

    def level_at(numbers: np.ndarray) -> np.ndarray:
        return level.take(np.clip(numbers, starts + half, stops - half - 1), mode="clip")

    return np.where(places < stops, level_at(places + half) - level_at(places - half - 1), np.nan)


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
