"""Kernels that find glitches and jumps in the residuals of one timeline, and a map that they do not disturb."""

import numpy as np

from undrift_steps.numerics.compiled import kernel


@kernel
def add_robust(
    sums: np.ndarray, signal: np.ndarray, pixel: np.ndarray, flags: np.ndarray, weights: np.ndarray, exclude: int,
    sky: np.ndarray, scale: float,
) -> None:  # fmt: skip
    """One reweighting toward Cauchy's estimate of each pixel: add u and u r to `sums`, u = w / (w r^2 + scale)."""
    flag_stride, weight_stride = np.uint64(flags.shape[1] > 1), np.uint64(weights.shape[1] > 1)
    for row in range(signal.shape[0]):
        for i in range(np.uint64(signal.shape[1])):
            p, weight = np.uint32(pixel[row, i]), weights[row, i * weight_stride]
            if p < len(sky) and not flags[row, i * flag_stride] & exclude and weight > 0:
                residual = signal[row, i] - sky[p]
                share = weight / (weight * residual * residual + scale)
                sums[p, 0] += share
                sums[p, 1] += share * residual


@kernel
def running_median(values: np.ndarray, half: int) -> np.ndarray:
    """The median of the 2 half + 1 values around each; near the ends, that of the first or last so many."""
    size = min(2 * half + 1, len(values))
    window, medians = np.empty(size), np.empty(len(values))
    for i in range(len(values)):
        # The window is kept sorted: the new value takes the place of the old one, and slides to where it belongs.
        at = min(i, size - 1)
        if i >= size:
            at = 0
            for j in range(size):
                at += window[j] < values[i - size]
        while at > 0 and window[at - 1] > values[i]:
            window[at] = window[at - 1]
            at -= 1
        while i >= size and at < size - 1 and window[at + 1] < values[i]:
            window[at] = window[at + 1]
            at += 1
        window[at] = values[i]
        if i >= size - 1:
            first, last = 0 if i == size - 1 else i - half, len(values) if i == len(values) - 1 else i - half + 1
            for j in range(first, last):
                medians[j] = window[size // 2]
    return medians
