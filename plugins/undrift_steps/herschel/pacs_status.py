"""Time, legs and flags from the Status table of PACS frames."""

from collections.abc import Mapping

import numpy as np
from scipy.ndimage import median_filter

from undrift import Flag
from undrift_steps.toolkit import number_runs

_LEG, _TURNAROUND, _CALIBRATION = 0xCD2, 0x4000, 0x4004  # the upper half of BBID
_CLOCK_WINDOW = 9  # frames; up to four wrong stamps in a row are mended as outliers
_CHOPPED = 0.5  # degrees from the usual angle; the calibration sources are at about 8


def frame_times(finetime: np.ndarray) -> tuple[np.ndarray, int]:
    """Seconds since 1958 that only go forward, and the number of places where the clock stepped back."""
    ticks = finetime.astype(np.int64)
    steps = np.diff(ticks)
    back = int(np.count_nonzero(steps <= 0))
    if back and (steps > 0).any():
        regular = int(np.median(steps[steps > 0]))
        clock = ticks[0] + np.arange(len(ticks)) * regular
        # A few wrong stamps are outliers, which the median mends; a lasting step back is closed up.
        ticks = clock + median_filter(ticks - clock, _CLOCK_WINDOW, mode="mirror")
        steps = np.diff(ticks)
        ticks = ticks[0] + np.append(0, np.cumsum(np.where(steps > 0, steps, regular)))
    return ticks / 1e6, back


def legs_and_flags(status: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, float]:
    """Each frame's leg and flags, and the chopper's angle on the sky.

    Turnarounds are good sky data between legs. Slews and calibration blocks are flagged.
    """
    count = len(status["finetime"])
    bbid = status.get("bbid", np.zeros(count)).astype(np.int64)
    line = status.get("scanlinenumber", np.zeros(count)).astype(np.int64)
    block = bbid >> 16
    on_leg, turning = block == _LEG, block == _TURNAROUND
    if on_leg.any():
        on_sky = on_leg | turning
    else:
        on_sky = (block != _CALIBRATION) & _truth(status, "ontarget", default=True)
        on_leg = on_sky & ~turning & ((line > 0) if (line > 0).any() else True)
    on_sky &= turning | ~_truth(status, "isslew", default=False)
    chop = status.get("chopfpuangle", np.zeros(count)).astype(float)
    usual = float(np.nanmedian(chop[on_sky & on_leg])) if (on_sky & on_leg).any() else 0.0
    on_sky &= ~(abs(chop - usual) > _CHOPPED)
    flags = ~on_sky * np.uint16(Flag.OFF_SCAN)
    if "raarray" in status and "decarray" in status:
        flags |= ((status["raarray"] == 0) & (status["decarray"] == 0)) * np.uint16(Flag.POINTING)
    changes = (np.diff(np.where(block == _LEG, bbid, 0), prepend=0) != 0) | (np.diff(line, prepend=0) != 0)
    return number_runs(np.cumsum(changes), on_leg & on_sky), flags, usual


def _truth(status: Mapping[str, np.ndarray], name: str, default: bool) -> np.ndarray:
    """A column of truth values. One that is absent or the same throughout says nothing, and gives `default`."""
    values = status.get(name, np.zeros(len(status["finetime"])))
    truth = (values != 0) & (values != ord("F"))
    return truth if truth.any() and not truth.all() else np.full(len(truth), default)
