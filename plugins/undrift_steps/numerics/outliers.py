"""Kernels that find glitches and jumps in the residuals of timelines, and a map that they do not disturb."""

import numpy as np

from undrift_steps.numerics.compiled import kernel

_ONE = np.uint64(1)  # an unsigned index needs no test for counting from the end
_STRETCH = 512  # samples of every timeline at a time, so that the sky under the array stays in cache
_LONGEST_GLITCH = 100  # samples; what stays up for longer is a jump or interference
_MEASURED_TO = 0.1  # of a glitch's peak; below that, slow noise would spoil the measure of its decay
_SLOWEST_DECAY = 0.97  # from one sample to the next
_FAINTEST_TAIL = 0.5  # sigma; below that a tail adds less to the map's error than flagging it would


@kernel
def add_robust(
    sums: np.ndarray, signal: np.ndarray, pixel: np.ndarray, flags: np.ndarray, weights: np.ndarray, exclude: int,
    sky: np.ndarray, scale: float,
) -> None:  # fmt: skip
    """One reweighting toward Cauchy's estimate of each pixel: add u and u r to `sums`, u = w / (w r^2 + scale).

    A third column, if there is one, gets w |r|.
    """
    flag_stride, weight_stride = np.uint64(flags.shape[1] > 1), np.uint64(weights.shape[1] > 1)
    for start in range(0, signal.shape[1], _STRETCH):
        for row in range(signal.shape[0]):
            for i in range(np.uint64(start), np.uint64(min(start + _STRETCH, signal.shape[1]))):
                p, weight = np.uint32(pixel[row, i]), weights[row, i * weight_stride]
                if p < len(sky) and not flags[row, i * flag_stride] & exclude and weight > 0:
                    residual = signal[row, i] - sky[p]
                    share = weight / (weight * residual * residual + scale)
                    sums[p, 0] += share
                    sums[p, 1] += share * residual
                    if sums.shape[1] > 2:
                        sums[p, 2] += weight * abs(residual)


@kernel
def subtract_sky(
    residual: np.ndarray, other: np.ndarray, signal: np.ndarray, pixel: np.ndarray, flags: np.ndarray,
    weights: np.ndarray, exclude: int, sky: np.ndarray,
) -> None:  # fmt: skip
    """Fill in the signal minus `sky[:, 0]`, and `other` with `sky[:, 1]`. Both are NaN for a sample left out."""
    flag_stride, weight_stride = np.uint64(flags.shape[1] > 1), np.uint64(weights.shape[1] > 1)
    for start in range(0, signal.shape[1], _STRETCH):
        for row in range(signal.shape[0]):
            for i in range(np.uint64(start), np.uint64(min(start + _STRETCH, signal.shape[1]))):
                p, weight = np.uint32(pixel[row, i]), weights[row, i * weight_stride]
                if p < len(sky) and not flags[row, i * flag_stride] & exclude and weight > 0:
                    residual[row, i] = signal[row, i] - sky[p, 0]
                    other[row, i] = sky[p, 1]
                else:
                    residual[row, i] = other[row, i] = np.nan


@kernel
def running_median(values: np.ndarray, half: int) -> np.ndarray:
    """The median of the 2 half + 1 values around each; near the ends, that of the first or last so many."""
    size = min(2 * half + 1, len(values))
    medians = np.empty(len(values), values.dtype)
    # The window is kept sorted, between two infinities. It starts full of infinities, which leave first.
    window, updated = np.empty(size + 2, values.dtype), np.empty(size + 2, values.dtype)
    for j in range(size + 2):
        window[j] = updated[j] = np.inf if j else -np.inf
    for i in range(len(values)):
        leaving, entering = values[i - size] if i >= size else window[size + 1], values[i]
        # With no branch on the values, which a processor could not predict.
        for j in range(np.uint64(size)):
            left, middle, right = window[j], window[j + _ONE], window[j + _ONE + _ONE]
            below = left if left < leaving else middle
            above = middle if middle < leaving else right
            at_least = entering if entering > below else below
            updated[j + _ONE] = at_least if at_least < above else above
        window, updated = updated, window
        if i >= size - 1:
            first = 0 if i == size - 1 else i - half
            last = len(values) if i == len(values) - 1 else i - half + 1
            for k in range(first, last):
                medians[k] = window[size // 2 + 1]
    return medians


@kernel
def running_level(level: np.ndarray, values: np.ndarray, edges: np.ndarray, half: int) -> None:
    """Fill `level` with the running median of each row, begun anew at each of the `edges`.

    Where a value is NaN the level is interpolated. It is zero where there is no value between two edges.
    """
    kept, places = np.empty(values.shape[1], values.dtype), np.empty(values.shape[1], np.int64)
    for row in range(values.shape[0]):
        for part in range(len(edges) - 1):
            count = 0
            for i in range(edges[part], edges[part + 1]):
                kept[count], places[count] = values[row, i], i
                count += abs(values[row, i]) < np.inf
            medians = running_median(kept[:count], half)
            done = edges[part]
            for k in range(count):
                for i in range(done, places[k]):
                    share = (places[k] - i) / (places[k] - done + 1) if k else 0.0
                    level[row, i] = medians[k] + share * (medians[max(k - 1, 0)] - medians[k])
                level[row, places[k]] = medians[k]
                done = places[k] + 1
            for i in range(done, edges[part + 1]):
                level[row, i] = medians[count - 1] if count else 0.0


@kernel
def find_outliers(
    marks: np.ndarray, residual: np.ndarray, level: np.ndarray, leeway: np.ndarray, noise: np.ndarray, threshold: float
) -> None:
    """Mark the samples that stand `threshold` sigma from the level. Sigma is `noise` and `leeway` in quadrature."""
    for row in range(residual.shape[0]):
        for i in range(np.uint64(residual.shape[1])):
            height = np.float64(residual[row, i] - level[row, i])
            variance = np.float64(noise[row, i]) ** 2 + np.float64(leeway[row, i]) ** 2
            marks[row, i] = height * height > threshold * threshold * variance


@kernel
def tail_length(values: np.ndarray, base: float, sigma: float, threshold: float) -> int:
    """For how many samples a glitch matters, given the `values` from its start on and the level before it.

    The decay is measured while the glitch is strong, and followed from there into the noise. What does not decay
    within the samples given is a jump or interference, and only its first sample counts.
    """
    excess = np.empty(len(values))
    for i in range(len(values)):
        excess[i] = values[i] - base if values[0] > base else base - values[i]
    peak, area, length = 0.0, 0.0, 0
    while length < len(excess) and excess[length] > max(threshold * sigma, _MEASURED_TO * peak):
        if excess[length] > peak:
            peak, area = excess[length], 0.0
        area += excess[length]
        length += 1
    if length == 0 or length == len(excess):
        return 1
    # The share that is kept from one sample to the next. Less one sigma, lest noise pass for a tail.
    following = excess[length] if excess[length] > 0 else 0.0
    kept = (area - peak + following - sigma) / area
    if kept > _SLOWEST_DECAY:
        return 1
    expected = kept * excess[length - 1]
    while expected > _FAINTEST_TAIL * sigma:
        expected *= kept
        length += 1
    return length


@kernel
def mark_glitches(
    marks: np.ndarray, rows: np.ndarray, starts: np.ndarray, residual: np.ndarray, base: np.ndarray,
    sigma: np.ndarray, threshold: float,
) -> None:  # fmt: skip
    """Mark these samples, which are in order, and the tail of each."""
    for k in range(len(rows)):
        row, start = rows[k], starts[k]
        if not marks[row, start]:
            length = tail_length(residual[row, start : start + _LONGEST_GLITCH], base[k], sigma[k], threshold)
            for i in range(start, min(start + length, marks.shape[1])):
                marks[row, i] = True
