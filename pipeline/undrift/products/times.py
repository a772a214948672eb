"""Mend time stamps that do not simply go forward."""

from typing import NamedTuple

import numpy as np

from undrift.errors import counted
from undrift.history import warn

_DAY = 86400.0
_NEAR = 10  # samples: a longer run of wrong stamps is taken for a clock that was set
_FAR = 100.0  # a stamp this many steps, or lengths of the scan, from where it belongs is no time at all
_CROWDED = 0.6  # of the usual step: rows that are only out of order never lie closer than this once sorted
_SHUFFLED = 0.25  # if this share of the steps go back, the fault is in the order of the rows and not in the clock
_PAUSE = 1.5  # ticks of a coarse clock; a longer step is a pause in the data


class MendedTimes(NamedTuple):
    """What `mend_times` found."""

    time: np.ndarray | None
    order: np.ndarray | None
    faults: list[str]


def mend_times(time: np.ndarray) -> MendedTimes:
    """Mend stamps that are zero or wild, wrap at midnight, step back, restart, or have lost their precision.

    Parameters
    ----------
    time : numpy.ndarray
        Seconds, in the order of the samples. Stamps that are not finite are left as they are.

    Returns
    -------
    time : numpy.ndarray or None
        The mended times, in the same order. None if all the stamps are the same.
    order : numpy.ndarray or None
        If the stamps are right and the samples out of order, the indices that sort them.
    faults : list of str
        A phrase for each kind of fault that was mended, for a warning.
    """
    known = np.flatnonzero(np.isfinite(time))
    stamps = time[known]
    if len(stamps) < 2 or _are_sound(stamps):
        return MendedTimes(time, None, [])
    if stamps.min() == stamps.max():
        return MendedTimes(None, None, ["all the stamps are the same, so the samples are taken as evenly spaced"])

    faults: list[str] = []
    stamps = _fill_dropped(stamps, faults)
    stamps = _pass_midnight(stamps, faults)
    ranks = np.argsort(stamps, kind="stable") if _only_out_of_order(stamps) else np.arange(len(stamps))
    stamps = _close_steps_back(stamps[ranks], faults)
    stamps = _spread_repeats(stamps, faults)

    mended, order = time.copy(), np.arange(len(time))
    mended[known[ranks]] = stamps
    order[known] = known[ranks]
    return MendedTimes(mended, None if _go_forward(ranks) else order, faults)


def times_for_scan(time: np.ndarray) -> np.ndarray | None:
    """The times of a new scan, mended with a warning. Its samples keep their order, as the caller's arrays do."""
    mended, order, faults = mend_times(time)
    if mended is not None and order is not None:
        if abs(order - np.arange(len(order))).max() <= _NEAR:
            mended = mended[order]
            faults.append("neighbouring stamps were out of order, and were exchanged")
        else:
            warn(
                "The samples of a scan are not in order of time, so its noise and glitches will be misjudged. "
                "Sort all its arrays by numpy.argsort(time)."
            )
    if faults:
        warn(f"The times of a scan were mended: {'; '.join(faults)}.")
    return mended


def _are_sound(stamps: np.ndarray) -> bool:
    """A quick test that most times pass. Among stamps that go forward, only the first and last can be wrong."""
    starts_at_zero = stamps[0] == 0 and _dropped(stamps[:_NEAR]).any()
    return _go_forward(stamps) and not starts_at_zero and stamps[-1] - stamps[0] < _FAR * _DAY


def _go_forward(stamps: np.ndarray) -> bool:
    return bool((stamps[1:] > stamps[:-1]).all())


def _usual_step(stamps: np.ndarray) -> float:
    steps = abs(np.diff(stamps))
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else 1.0


def _dropped(stamps: np.ndarray) -> np.ndarray:
    """Which stamps are zero in place of a time. A clock that truly starts at zero goes on from there."""
    zeros, others = np.flatnonzero(stamps == 0), np.flatnonzero(stamps != 0)
    dropped = np.zeros(len(stamps), bool)
    if len(zeros) and len(others) > 1:
        following = others[np.minimum(np.searchsorted(others, zeros), len(others) - 1)]
        dropped[zeros] = abs(stamps[following]) > _FAR * _usual_step(stamps[others])
    return dropped


def _fill_dropped(stamps: np.ndarray, faults: list[str]) -> np.ndarray:
    wrong = _dropped(stamps)
    low, high = np.quantile(stamps[~wrong], [0.1, 0.9], method="nearest")
    reach = _FAR * max(high - low, _DAY)
    wrong |= (stamps < low - reach) | (stamps > high + reach)
    if wrong.any():
        faults.append(f"{counted(wrong.sum(), 'stamp')} of zero or far off, now interpolated")
    return _interpolated(stamps, wrong)


def _interpolated(stamps: np.ndarray, wrong: np.ndarray) -> np.ndarray:
    """The stamps, with the wrong ones placed between the right ones, or at the usual step beyond them."""
    if not wrong.any():
        return stamps
    samples, right = np.arange(len(stamps)), np.flatnonzero(~wrong)
    beyond = samples - np.clip(samples, right[0], right[-1])
    return np.interp(samples, right, stamps[right]) + beyond * _usual_step(stamps[right])


def _pass_midnight(stamps: np.ndarray, faults: list[str]) -> np.ndarray:
    steps = np.diff(stamps)
    wraps = steps < -_DAY / 2
    of_the_day = stamps.min() >= 0 and stamps.max() <= _DAY + 1
    if not (of_the_day and wraps.any()) or (steps > _DAY / 2).any():
        return stamps
    faults.append("they wrap at midnight, and now go on")
    return stamps + _DAY * np.append(0, np.cumsum(wraps))


def _only_out_of_order(stamps: np.ndarray) -> bool:
    """Whether sorting gives a sequence as regular as the rest, which it does not if the clock itself went back."""
    steps, sorted_steps = np.diff(stamps), np.diff(np.sort(stamps))
    back = steps < 0
    if not back.any():
        return False
    if back.sum() > 1 and back.mean() > _SHUFFLED:
        return True
    beside_back = np.convolve(back, np.ones(2 * _NEAR + 1))[_NEAR:-_NEAR] > 0
    forward = steps[~beside_back]
    if not len(forward):
        return bool(sorted_steps.min() > 0)
    close = _CROWDED * _usual_step(stamps)
    # Unevenly spaced rows have some close steps of their own, and each seam that sorting closes may add more.
    allowed = np.count_nonzero(abs(steps) < close) + np.ceil(3 * back.sum() * np.mean(forward < close))
    return bool(np.count_nonzero(sorted_steps < close) <= allowed and sorted_steps.max() <= 3 * forward.max())


def _close_steps_back(stamps: np.ndarray, faults: list[str]) -> np.ndarray:
    """Interpolate over a few stamps that leave the sequence, and close up where the clock stays behind."""
    usual, wrong = _usual_step(stamps), np.zeros(len(stamps), bool)
    for at in np.flatnonzero(np.diff(stamps) < 0).tolist():
        if not wrong[at : at + 2].any():
            wrong[_excursion(stamps, at, usual)] = True
    if wrong.any():
        faults.append(f"{counted(wrong.sum(), 'stamp')} out of sequence, now interpolated")
        stamps = _interpolated(stamps, wrong)
    steps = np.diff(stamps)
    if (back := steps < 0).any():
        faults.append(f"they step back or restart in {counted(int(back.sum()), 'place')}, now closed up")
        stamps = stamps + np.append(0, np.cumsum(np.where(back, usual - steps, 0)))
    return stamps


def _excursion(stamps: np.ndarray, at: int, usual: float) -> slice:
    """The fewest stamps beside the step back at `at` without which the rest go forward; none if there are none."""
    for count in range(1, min(_NEAR, len(stamps) // 4) + 1):
        for first in (at + 1, at + 1 - count):
            before, after = first - 1, first + count
            if before == -1 or after == len(stamps):
                return slice(first, after)
            if before >= 0 and after < len(stamps) and stamps[after] - stamps[before] > (count + 1) * usual / 2:
                return slice(first, after)
    return slice(0)


def _spread_repeats(stamps: np.ndarray, faults: list[str]) -> np.ndarray:
    """Spread the samples that share a stamp evenly over that tick of the clock."""
    ticks, first, counts = np.unique(stamps, return_index=True, return_counts=True)
    if len(ticks) in (1, len(stamps)):
        return stamps
    faults.append(f"{counted(len(stamps) - len(ticks), 'stamp')} the same as the one before, now spread evenly")
    tick = _usual_step(ticks)
    to_next = np.append(np.diff(ticks), np.inf)
    ends = to_next > _PAUSE * tick
    begins = np.append(True, ends[:-1])
    room = np.where(ends, tick, to_next)
    whole = ~begins & ~ends
    step = tick / (counts[whole].mean() if whole.any() else counts.max())
    # Data begin and end part of the way through a tick, so those ticks are not full.
    spacing = np.where(whole, room / counts, np.minimum(step, room / counts))
    start = ticks + np.where(begins & ~ends, room - counts * spacing, 0)
    place = np.arange(len(stamps)) - np.repeat(first, counts)
    return np.repeat(start, counts) + place * np.repeat(spacing, counts)
