"""Find the legs of a scan from its pointing."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

_JUMP = 5.0  # times the usual step, in position or in time; no telescope speeds up so much within a leg
_FEWEST_SAMPLES = 4  # a shorter stretch between two jumps is stray pointing or a fly-back
_WOBBLE_OF_FIELD = 0.02  # a way back that is shorter than this share of the field is wobble and no new leg
_WOBBLE_OF_NOISE = 8.0  # the same, in units of the pointing's noise
_TURNING_SPEED = 0.8  # the share of a leg's usual speed along its line below which the telescope is turning
_SPEED_SAMPLES = 5  # steps over which a velocity is measured


def find_legs(ra: ArrayLike, dec: ArrayLike, time: ArrayLike | None = None, *, keep_turns: bool = True) -> np.ndarray:
    """Number the legs of a scan from its pointing alone.

    Parameters
    ----------
    ra, dec : array_like
        One detector's positions in degrees, in order of time. Positions that are not finite are passed over.
    time : array_like, optional
        The time of each sample, by which pauses are recognised.
    keep_turns : bool
        Whether each half of a turnaround belongs to the leg beside it. If not, turnarounds get the number 0.

    Returns
    -------
    numpy.ndarray
        The leg of each sample, from 1.

    Notes
    -----
    A leg ends where the telescope is farthest from the leg's start and turns back, where it jumps, and where the data
    pause. No direction or straight line is assumed: a leg of a daisy runs from the tip of one petal to the next, and
    a leg of a spiral is half a turn. A scan that never turns back is one leg.
    """
    lon, lat = np.radians(ra), np.radians(dec)
    track = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    clock = np.arange(len(track), dtype=float) if time is None else np.asarray(time, float)
    usable = np.flatnonzero(np.isfinite(track).all(axis=1) & np.isfinite(clock))
    usable = usable[~_stray(track[usable])]
    if len(usable) < 2 * _FEWEST_SAMPLES:
        return np.ones(len(track), np.int32)

    starts = _starts(track[usable], clock[usable])
    legs = 1 + np.searchsorted(usable[starts], np.arange(len(track)), side="right").astype(np.int32)
    if not keep_turns:
        on_leg = np.zeros(len(track), bool)
        for samples in np.split(usable, starts):
            first, last = samples[_at_speed(track[samples])[[0, -1]]]
            on_leg[first : last + 1] = True
        legs *= on_leg
    return legs


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)


def _unusual(steps: np.ndarray) -> np.ndarray:
    """Which steps are far longer than most. Steps of zero, as of a value that is held, do not count."""
    moving = steps[steps > 0]
    return steps > _JUMP * np.quantile(moving, 0.8) if len(moving) else np.zeros(len(steps), bool)


def _stray(track: np.ndarray) -> np.ndarray:
    """Which samples lie in short stretches between jumps."""
    if not len(track):
        return np.zeros(0, bool)
    stretch = np.append(0, np.cumsum(_unusual(_length(np.diff(track, axis=0)))))
    return np.bincount(stretch)[stretch] < _FEWEST_SAMPLES


def _starts(track: np.ndarray, clock: np.ndarray) -> list[int]:
    """The first sample of every leg but the first."""
    field = _length(np.subtract(*np.quantile(track, [0.95, 0.05], axis=0)))
    noise = np.median(_length(np.diff(track, 2, axis=0))) / np.sqrt(6)
    wobble = max(_WOBBLE_OF_FIELD * field, _WOBBLE_OF_NOISE * noise)
    found: list[int] = []
    for start, stop in pairwise([0, *_interruptions(track, clock), len(track)]):
        found += [start, *(start + cut for cut in _cuts(track[start:stop], wobble))]
    starts = [0]
    for start in found:
        if start - starts[-1] >= _FEWEST_SAMPLES and len(track) - start >= _FEWEST_SAMPLES:
            starts.append(start)
    return starts[1:]


def _interruptions(track: np.ndarray, clock: np.ndarray) -> list[int]:
    """The samples that follow a jump or a pause. Where only rows are missing, the telescope is found moving on."""
    steps, intervals = np.diff(track, axis=0), np.diff(clock)
    found = []
    for at in np.flatnonzero(_unusual(_length(steps)) | _unusual(abs(intervals))):
        before = max(int(at) - _SPEED_SAMPLES, 0)
        elapsed = clock[at] - clock[before]
        expected = (track[at] - track[before]) * (intervals[at] / elapsed if elapsed > 0 else 0.0)
        if _length(steps[at] - expected) > _length(expected) / 2:
            found.append(int(at) + 1)
    return found


def _cuts(track: np.ndarray, wobble: float) -> list[int]:
    """The middle of each turnaround of an unbroken track."""
    ends = [0]
    for start, stop in pairwise([0, *_farthest_points(track, wobble), len(track) - 1]):
        # Seen from the start of a long slew, legs across it never come back. Seen from among them, they do.
        middle = (start + stop) // 2
        later = [middle + at for at in _farthest_points(track[middle : stop + 1], wobble)]
        if later:
            ends += [later[0] - at for at in reversed(_farthest_points(track[start : later[0] + 1][::-1], wobble))]
        ends += [*later, stop]
    return [_middle_of_turn(track, *ends[number : number + 3]) for number in range(len(ends) - 2)]


def _farthest_points(track: np.ndarray, wobble: float) -> list[int]:
    """Each point from which the track comes back, by more than `wobble`, towards the previous such point."""
    found, start, window = [], 0, 256
    while True:
        distance = _length(track[start : start + window] - track[start])
        returned = np.maximum.accumulate(distance) - distance > wobble
        if returned.any():
            start += int(distance[: returned.argmax()].argmax())
            found.append(start)
        elif start + window >= len(track):
            return found
        else:
            window *= 2


def _middle_of_turn(track: np.ndarray, before: int, end: int, after: int) -> int:
    """The first sample of the leg that follows `end`. A step across, or a rest, is shared between the two legs."""
    first, last = (before + end) // 2, (end + after + 1) // 2
    arriving = track[(first + end + 1) // 2] - track[first]
    leaving = track[last] - track[(end + last) // 2]
    if not (arriving.any() and leaving.any()):
        return end + 1
    reach = track[first : last + 1] @ (arriving / _length(arriving) - leaving / _length(leaving))
    outermost = np.flatnonzero(reach >= reach.max() - np.median(abs(np.diff(reach))) / 2)
    return first + int(outermost[0] + outermost[-1] + 1) // 2


def _at_speed(track: np.ndarray) -> np.ndarray:
    """The samples of one leg that move along its line at about its usual speed."""
    samples = np.arange(len(track))
    behind = np.maximum(samples - _SPEED_SAMPLES // 2, 0)
    ahead = np.minimum(samples + _SPEED_SAMPLES // 2, len(track) - 1)
    speed = (track[ahead] - track[behind]) @ (track[-1] - track[0]) / (ahead - behind)
    fast = np.flatnonzero(speed >= _TURNING_SPEED * np.median(speed))
    return fast if len(fast) else samples


def number_runs(labels: np.ndarray, on_leg: np.ndarray | bool = True) -> np.ndarray:
    """Leg numbers from 1, a new one wherever the label changes or a leg resumes; 0 off the legs.

    Parameters
    ----------
    labels : ndarray, (samples,)
    on_leg : ndarray of bool, optional
        False between legs.

    Returns
    -------
    ndarray of int, (samples,)
    """
    on_leg = np.broadcast_to(on_leg, labels.shape)
    starts = on_leg & np.append(True, (labels[1:] != labels[:-1]) | ~on_leg[:-1])
    return np.cumsum(starts) * on_leg
