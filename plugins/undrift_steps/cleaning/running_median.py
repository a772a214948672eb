"""The slow part of timelines, by running medians."""

import numpy as np

from undrift_steps.numerics.compiled import frozen, kernel, lean_kernel

_LANES = 64  # windows that slide side by side, each along a part of its own, so that the work on them vectorises
_WINDOWS_IN_A_PART = 16  # its length: the first only fills the window


def level_of(values: np.ndarray, half: int, edges: np.ndarray) -> np.ndarray:
    """Each row's running median over 2 half + 1 values that are not NaN, begun anew at the `edges`."""
    level = np.empty(values.shape, np.float32)
    _running_level(level, frozen(values.astype(np.float32, copy=False)), edges.astype(np.int64), half)
    return level


@kernel
def running_median(values: np.ndarray, half: int) -> np.ndarray:
    """The median of the 2 half + 1 values around each; near the ends, that of the first or last so many."""
    medians, size = np.empty(len(values), values.dtype), 2 * half + 1
    if len(values) < size:
        medians[:] = _upper_median(values)
        return medians
    count = len(values) - size + 1
    steps = min(_WINDOWS_IN_A_PART * size, -(-count // _LANES))
    parts, found = np.empty((steps + size - 1, _LANES), values.dtype), np.empty((steps, _LANES), values.dtype)
    windows = np.empty((2, size + 2, _LANES), values.dtype)
    for first in range(0, count, steps * _LANES):
        for lane in range(_LANES):
            part = values[first + lane * steps :]
            for i in range(len(parts)):
                parts[i, lane] = part[i] if i < len(part) else 0.0
        _slide(found, parts, windows[0], windows[1])
        for lane in range(_LANES):
            part = medians[half + first + lane * steps : half + count]
            for i in range(min(steps, len(part))):
                part[i] = found[i, lane]
    medians[:half], medians[half + count :] = medians[half], medians[half + count - 1]
    return medians


@lean_kernel
def _upper_median(values: np.ndarray) -> float:
    """The largest value that no more than half lie below."""
    median, too_large = -np.inf, np.inf
    for value in values:
        if median < value < too_large:
            below = 0
            for i in range(len(values)):
                below += values[i] < value
            median, too_large = (value, too_large) if below <= len(values) // 2 else (median, value)
    return median


@lean_kernel
def _slide(medians: np.ndarray, parts: np.ndarray, window: np.ndarray, updated: np.ndarray) -> None:
    """The median of each whole window down the columns of `parts`."""
    size = len(window) - 2
    # A window is kept sorted, between two infinities. It starts full of infinities, which leave first.
    for j in range(size + 2):
        for lane in range(_LANES):
            window[j, lane] = updated[j, lane] = np.inf if j else -np.inf
    for i in range(len(parts)):
        leaving, entering = parts[i - size] if i >= size else window[size + 1], parts[i]
        for j in range(min(i + 1, size)):
            lefts, middles, rights, new = window[j], window[j + 1], window[j + 2], updated[j + 1]
            for lane in range(_LANES):
                left, middle, right = lefts[lane], middles[lane], rights[lane]
                below = left if left < leaving[lane] else middle
                above = middle if middle < leaving[lane] else right
                at_least = entering[lane] if entering[lane] > below else below
                new[lane] = at_least if at_least < above else above
        window, updated = updated, window
        if i >= size - 1:
            for lane in range(_LANES):
                medians[i - size + 1, lane] = window[size // 2 + 1, lane]


@kernel
def _running_level(level: np.ndarray, values: np.ndarray, edges: np.ndarray, half: int) -> None:
    """Fill `level` with the running median of each row, begun anew at each of the `edges`.

    Where a value is NaN the level is interpolated. It is zero where there is no value between two edges.
    """
    kept, starts = np.empty(values.size + 1, values.dtype), np.zeros(len(values) * (len(edges) - 1) + 1, np.int64)
    count, run = np.uint64(0), 0
    for row in range(len(values)):
        for part in range(len(edges) - 1):
            for value in values[row, edges[part] : edges[part + 1]]:
                kept[count] = value
                count += np.uint64(abs(value) < np.inf)
            run += 1
            starts[run] = count
    # All runs slide as one. The windows that span two of them are then replaced.
    of_all = running_median(kept[: starts[-1]], half)
    for run in range(len(starts) - 1):
        medians = of_all[starts[run] : starts[run + 1]]
        if len(medians) > 2 * half:
            medians[:half], medians[len(medians) - half :] = medians[half], medians[-half - 1]
        else:
            medians[:] = _upper_median(kept[starts[run] : starts[run + 1]])
        row, part = divmod(run, len(edges) - 1)
        span = slice(edges[part], edges[part + 1])
        _join_over_holes(level[row, span], values[row, span], medians)


@lean_kernel
def _join_over_holes(level: np.ndarray, values: np.ndarray, medians: np.ndarray) -> None:
    """Put the medians where the values are not NaN, and straight lines between."""
    k, done = np.uint64(0), 0
    for place in range(len(values)):
        if abs(values[place]) < np.inf:
            for i in range(done, place):
                share = (place - i) / (place - done + 1) if k else 0.0
                level[i] = medians[k] + share * (medians[np.int64(k) - (k > 0)] - medians[k])
            level[place], done = medians[k], place + 1
            k += np.uint64(1)
    for i in range(done, len(values)):
        level[i] = medians[-1] if k else 0.0
