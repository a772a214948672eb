"""The slow part of timelines, and where it may change at once."""

import numpy as np

from undrift import Scan
from undrift_steps.numerics.compiled import frozen
from undrift_steps.numerics.outliers import running_level

_GAP = 3.0  # sampling intervals; a longer wait between two samples is a gap


def unbroken_runs(scan: Scan) -> np.ndarray:
    """The edges of the runs of samples that have one leg number and no gap in time, from 0 to the scan's length."""
    waits = np.diff(scan.time)
    usual = np.nanmedian(waits) if np.isfinite(waits).any() else np.nan
    starts = np.flatnonzero((np.diff(scan.leg) != 0) | (waits > _GAP * usual)) + 1
    return np.concatenate([[0], starts, [scan.shape[1]]])


def level_of(values: np.ndarray, half: int, edges: np.ndarray) -> np.ndarray:
    """Each row's running median over 2 half + 1 values that are not NaN, begun anew at the `edges`."""
    level = np.empty(values.shape, np.float32)
    running_level(level, frozen(values.astype(np.float32, copy=False)), edges.astype(np.int64), half)
    return level
