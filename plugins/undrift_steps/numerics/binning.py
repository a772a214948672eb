"""The pointing matrix P and its transpose, on blocks of timelines."""

import numpy as np

from undrift_steps.numerics.compiled import compact, frozen, kernel

WEIGHT, SUM, SQUARES, COUNT = range(4)


def add_moments(
    moments: np.ndarray,
    signal: np.ndarray,
    pixel: np.ndarray,
    flags: np.ndarray,
    weights: np.ndarray,
    exclude: int,
    reference: np.ndarray | None = None,
) -> None:
    """Add to `moments`, (pixels, 4): the sums of w, w r, w r^2 and 1, with r the signal minus `reference[pixel]`.

    Samples with a flag bit in `exclude`, no pixel or no weight are left out.
    """
    reference = np.empty(0) if reference is None else reference
    _add_moments(moments, frozen(signal), frozen(pixel), compact(flags), compact(weights), exclude, frozen(reference))


@kernel
def _add_moments(
    moments: np.ndarray,
    signal: np.ndarray,
    pixel: np.ndarray,
    flags: np.ndarray,
    weights: np.ndarray,
    exclude: int,
    reference: np.ndarray,
) -> None:
    flag_stride, weight_stride = np.uint64(flags.shape[1] > 1), np.uint64(weights.shape[1] > 1)
    for row in range(signal.shape[0]):
        for i in range(np.uint64(signal.shape[1])):
            p, weight = np.uint32(pixel[row, i]), weights[row, i * weight_stride]
            if p < len(moments) and not flags[row, i * flag_stride] & exclude and weight > 0:
                value = signal[row, i] - (reference[p] if len(reference) else 0.0)
                moments[p, WEIGHT] += weight
                moments[p, SUM] += weight * value
                moments[p, SQUARES] += weight * value * value
                moments[p, COUNT] += 1.0
