"""How kernels that gather from maps, or add to them, go over a block.

They take a stretch of every timeline at a time, so that the sky under the array stays in cache. Which of its samples
count is settled first, in loops that vectorise, as the one over the pixels cannot.
"""

from typing import NamedTuple

import numpy as np

from undrift_steps.numerics.compiled import kernel, lean_kernel
from undrift_steps.numerics.vectors import fetch_ahead, prefetch

STRETCH = 128  # samples
_LINE = 64  # bytes of the cache


class Stretch(NamedTuple):
    """One timeline's samples. The `pixel` of one that is left out is -1. `next_pixel` is the next timeline's."""

    pixel: np.ndarray
    next_pixel: np.ndarray
    value: np.ndarray
    weight: np.ndarray


@kernel
def new_stretch() -> Stretch:
    return Stretch(np.empty(STRETCH, np.int32), np.empty(STRETCH, np.int32), np.empty(STRETCH), np.empty(STRETCH))


@lean_kernel
def fetch_stretch(array: np.ndarray, row: int, start: int) -> None:
    """Ask for the stretch of a later row."""
    for i in range(start, start + STRETCH + 1, _LINE // array.itemsize):
        fetch_ahead(array, row, i)


@lean_kernel
def enter_stretch(
    stretch: Stretch, signal: np.ndarray, pixel: np.ndarray, flags: np.ndarray, weights: np.ndarray, exclude: int,
    row: int, start: int,
) -> int:  # fmt: skip
    """Fill it, and return its length. Samples with a flag bit in `exclude`, no pixel or no weight are left out."""
    fetch_stretch(signal, row, start)
    fetch_stretch(pixel, row + 1, start)
    fetch_stretch(flags, row, start)
    span = slice(start, start + STRETCH)
    values, pixels, next_pixels = signal[row, span], pixel[row, span], pixel[min(row + 1, len(pixel) - 1), span]
    for i in range(len(values)):
        stretch.value[i], stretch.next_pixel[i] = values[i], next_pixels[i]
    if flags.shape[1] > 1:
        own_flags, bits = flags[row, span], np.uint16(exclude)
        for i in range(len(values)):
            stretch.pixel[i] = pixels[i] | -np.int32(own_flags[i] & bits != 0)
    else:
        for i in range(len(values)):
            stretch.pixel[i] = -1 if flags[row, 0] & exclude else pixels[i]
    if weights.shape[1] > 1 or not weights[row, 0] > 0:
        for i in range(len(values)):
            stretch.weight[i] = weights[row, min(start + i, weights.shape[1] - 1)]
            stretch.pixel[i] = stretch.pixel[i] if stretch.weight[i] > 0 else -1
    else:
        weight = weights[row, 0]
        for i in range(len(values)):
            stretch.weight[i] = weight
    return len(values)


@lean_kernel
def visit_pixel(table: np.ndarray, stretch: Stretch, i: int) -> np.uint32:
    """A sample's row in the `table`, (pixels, columns). That of the next timeline's is asked for meanwhile."""
    prefetch(table, table.shape[1] * np.int64(stretch.next_pixel[i]))
    return np.uint32(stretch.pixel[i])
