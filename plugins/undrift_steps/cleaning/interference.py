"""Tell bursts of interference from the slow noise that the drift fit and the map are there to deal with."""

import numpy as np
from scipy import ndimage, special

_QUIET_SHARE = 0.85  # of a timeline is taken to be free of interference; its wander there sets the scale
_EDGE = 2.0  # sigma of the slow noise: a burst is followed down to this
_SKY_MARGIN = 4.0  # times the leeway
_RISE_SAMPLES = 50
_RISE_SHARE = 0.4  # of its height, a burst rises within those samples, and falls as quickly
_SIGNAL_SHARE = 0.5  # of its height must be in the signal itself
_FLANK = 16  # samples on each side of a burst
_EVERY = 4  # samples: the level changes too slowly to need them all


def mark_interference(
    marks: np.ndarray, signal: np.ndarray, level: np.ndarray, leeway: np.ndarray, noise: np.ndarray, threshold: float
) -> None:
    """Mark where the `level` of data minus sky leaves zero by `threshold` times its usual wander, and comes back.

    A decay, a cooler burp or a passing cloud may go as far, but does not both come and go quickly. `noise` is each
    timeline's fast noise.
    """
    sizes = abs(level[:, ::_EVERY]) + 0 * leeway[:, ::_EVERY]  # NaN for the bad samples
    ordered = np.sort(sizes, axis=1)
    ranks = (_QUIET_SHARE * np.count_nonzero(~np.isnan(ordered), axis=1)).astype(int)
    wander = ordered[np.arange(len(ordered)), ranks] / special.ndtri((1 + _QUIET_SHARE) / 2)
    wander = np.fmax(wander, noise / 2)
    for row in np.flatnonzero((sizes > threshold * wander[:, None]).any(axis=1)):
        good = ~np.isnan(leeway[row])
        for sign in (1, -1):
            height = sign * level[row]
            allowance = _SKY_MARGIN * np.nan_to_num(leeway[row])
            core = (height > np.hypot(threshold * wander[row], allowance)) & good
            runs = ndimage.label(height > _EDGE * wander[row])[0]
            spans = ndimage.find_objects(runs)
            for number in np.unique(runs[core]):
                (span,) = spans[number - 1]
                if _comes_and_goes(height, span) and _in_signal(sign * signal[row], good, height, span):
                    marks[row, span] |= height[span] > allowance[span]


def _comes_and_goes(height: np.ndarray, span: slice) -> bool:
    """One that the timeline ends in need not go. One that it starts in did not come, as a decay does not."""
    around = height[max(span.start - 1, 0) : span.stop + 1]
    lowest = ndimage.minimum_filter1d(around, _RISE_SAMPLES + 1, mode="nearest", origin=_RISE_SAMPLES // 2)
    lowest_ahead = ndimage.minimum_filter1d(around, _RISE_SAMPLES + 1, mode="nearest", origin=-(_RISE_SAMPLES // 2))
    needed = _RISE_SHARE * around.max()
    comes = (around - lowest).max() > needed
    goes = (around - lowest_ahead).max() > needed
    return bool(comes and (goes or span.stop == len(height)))


def _in_signal(signal: np.ndarray, good: np.ndarray, height: np.ndarray, span: slice) -> bool:
    """Whether the burst's top stands above its flanks in the signal too. If not, it is a fault of the map."""
    at = np.arange(max(span.start - _FLANK, 0), min(span.stop + _FLANK, len(signal)))
    at = at[good[at]]
    inside = (at >= span.start) & (at < span.stop)
    top, flanks = at[inside & (height[at] > height[at[inside]].max() / 2)], at[~inside]
    if not len(flanks):
        return True
    rise = np.median(signal[top]) - np.median(signal[flanks])
    return bool(rise > _SIGNAL_SHARE * np.median(height[top]))
