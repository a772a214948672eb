"""How the drift matrix X, the pointing P and the weights W lie on a block of timelines.

X is never formed. Time is cut into pieces, in each of which the same few waveforms are active, and a timeline into
tracks, each with one drift. On piece j of track t, waveform k has the coefficient base[t, k] + offset[j, k].

Maps have one more pixel than the grid. Samples that are out of the fit go there, so that no inner loop branches.
Kernels go piece by piece over all tracks: the waveforms and the patch of sky under the array then stay in cache.
"""

from typing import NamedTuple

import numpy as np

from undrift_steps.numerics.compiled import aligned_zeros, compact, frozen, lean_kernel
from undrift_steps.numerics.vectors import WIDTH, fetch_ahead

LONGEST_PIECE = 400
PADDING = WIDTH - 1
"""Kernels take samples several at a time, so waveforms and buffers go on for so many past their end."""


class Design(NamedTuple):
    """X on a block."""

    waves: np.ndarray  # (width, samples), `padded`
    edges: np.ndarray  # (pieces + 1,)
    offset: np.ndarray  # (pieces, width)
    tracks: np.ndarray  # (tracks, 3): row in the block, first sample, last sample + 1
    base: np.ndarray  # (tracks, width)


def padded(waves: np.ndarray) -> np.ndarray:
    """The waveforms with PADDING zeros or more after each, so that each starts on a cache line."""
    rows = aligned_zeros((len(waves), -(-(waves.shape[1] + PADDING) // 8) * 8))
    rows[:, : waves.shape[1]] = waves
    return rows


class Samples(NamedTuple):
    """P and W on a block. A sample with any flag is out of the fit. Flags and weights are in `compact` form.

    `index`, `weight` and `values` are buffers for one piece of one track.
    """

    pixel: np.ndarray
    flags: np.ndarray
    weights: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    weight: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, pixel: np.ndarray, flags: np.ndarray, weights: np.ndarray) -> Samples:
        buffers = (np.zeros(LONGEST_PIECE + PADDING, kind) for kind in (np.uint32, float, float))
        return cls(frozen(pixel), compact(flags), compact(weights), *buffers)


@lean_kernel
def span(design: Design, piece: int, track: int) -> tuple[int, int, int]:
    """The row, the first sample and the last + 1 of a piece of a track."""
    start = max(design.edges[piece], design.tracks[track, 1])
    return design.tracks[track, 0], start, min(design.edges[piece + 1], design.tracks[track, 2])


@lean_kernel
def fill_index(samples: Samples, row: int, start: int, stop: int, spare: int) -> None:
    """Put in `samples.index` each sample's place in a pair of maps: twice its pixel, or twice `spare` if it is out."""
    index, pixel, most, last = samples.index, samples.pixel[row, start:stop], np.uint32(spare), np.uint32(2 * spare)
    if samples.flags.shape[1] > 1:
        flags = samples.flags[row, start:stop]
        for i in range(len(pixel)):
            index[i] = 2 * min(np.uint32(pixel[i]), most) if flags[i] == 0 else last
        for i in range(start, stop, 32):
            fetch_ahead(samples.flags, row, i)
    else:
        for i in range(len(pixel)):
            index[i] = 2 * min(np.uint32(pixel[i]), most)
        if samples.flags[row, 0]:
            index[:] = last
    if samples.weights.shape[1] > 1:
        weights = samples.weights[row, start:stop]
        for i in range(len(pixel)):
            index[i] = index[i] if weights[i] > 0 else last
    elif not samples.weights[row, 0] > 0:
        index[:] = last
    index[len(pixel) : len(pixel) + PADDING] = last


@lean_kernel
def fill_weight(samples: Samples, row: int, start: int, stop: int, spare: int) -> int:
    """After `fill_index`: put in `samples.weight` each sample's weight in the fit. Returns how many are in it."""
    index, out, count, last = samples.index, samples.weight, 0, np.uint32(2 * spare)
    if samples.weights.shape[1] > 1:
        weights = samples.weights[row, start:stop]
        for i in range(len(weights)):
            out[i] = weights[i] if index[i] != last else 0.0
    else:
        weight = samples.weights[row, 0]
        for i in range(stop - start):
            out[i] = weight if index[i] != last else 0.0
    for i in range(stop - start):
        count += index[i] != last
    out[stop - start : stop - start + PADDING] = 0.0
    return count
