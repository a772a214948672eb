"""Move a block between the unknowns of GLS and timelines on a regular clock.

`places` gives each sample's place on that clock. A place with no usable sample is a gap, with an unknown of its own.
"""

import numpy as np

from undrift_steps.numerics.compiled import kernel, lean_kernel


@kernel
def lay_out(
    index: np.ndarray, pixel: np.ndarray, flags: np.ndarray, weights: np.ndarray, places: np.ndarray, size: int
) -> None:
    """Fill `index`, (timelines, places), with each place's pixel, and number the gaps from `size` on.

    A timeline with no usable sample gets -1 throughout.
    """
    flag_stride, weight_stride, gap = np.uint64(flags.shape[1] > 1), np.uint64(weights.shape[1] > 1), size
    for row in range(len(index)):
        line, usable = index[row], 0
        line[:] = -1
        for i in range(np.uint64(len(places))):
            p = pixel[row, i]
            if np.uint32(p) < size and flags[row, i * flag_stride] == 0 and weights[row, i * weight_stride] > 0:
                line[np.uint64(places[i])] = p
                usable += 1
        if 0 < usable < len(line):
            for j in range(len(line)):
                if line[j] < 0:
                    line[j] = gap
                    gap += 1


@kernel
def spread(lines: np.ndarray, index: np.ndarray, image: np.ndarray, gaps: np.ndarray, common: np.ndarray) -> None:
    """lines = P m + common at the samples, and the gaps' own values elsewhere."""
    size = np.uint32(len(image))
    for row in range(len(index)):
        line, own = lines[row], index[row]
        if own[0] < 0:
            line[:] = 0
            continue
        for j in range(len(own)):
            p = np.uint32(own[j])
            line[j] = (image[p] if p < size else gaps[p - size]) + common[j]


@kernel
def collect(lines: np.ndarray, index: np.ndarray, image: np.ndarray, gaps: np.ndarray, common: np.ndarray) -> None:
    """The transpose of `spread`: adds to `image` and `common`, and sets `gaps`."""
    size = np.uint32(len(image))
    for row in range(len(index)):
        line, own = lines[row], index[row]
        if own[0] < 0:
            continue
        for j in range(len(own)):
            p = np.uint32(own[j])
            if p < size:
                image[p] += line[j]
            else:
                gaps[p - size] = line[j]
        for j in range(len(own)):
            common[j] += line[j]


@lean_kernel
def _gap_ends(own: np.ndarray, start: int, size: int) -> tuple[int, int, int]:
    """Where the gap from `start` stops, and the pixels on its two sides. At a timeline's end, one is both."""
    stop = start
    while stop < len(own) and own[stop] >= size:
        stop += 1
    left = own[start - 1] if start else own[stop]
    return stop, left, own[stop] if stop < len(own) else left


@kernel
def trace(total: np.ndarray, gaps: np.ndarray, index: np.ndarray, image: np.ndarray) -> None:
    """Draw P m straight across each timeline's gaps. Sets `gaps` to those values, and adds the timelines to `total`."""
    size = np.uint32(len(image))
    for row in range(len(index)):
        own, stop = index[row], 0
        for j in range(len(own) if own[0] >= 0 else 0):
            p = np.uint32(own[j])
            if p < size:
                total[j] += image[p]
            elif j >= stop:
                stop, left, right = _gap_ends(own, j, size)
                rise = (image[right] - image[left]) / (stop - j + 1)
                for i in range(stop - j):
                    gaps[p - size + i] = value = image[left] + rise * (i + 1)
                    total[j + i] += value


@kernel
def untrace(image: np.ndarray, total: np.ndarray, gaps: np.ndarray, index: np.ndarray) -> None:
    """The transpose of `trace`: adds to `image`."""
    size = np.uint32(len(image))
    for row in range(len(index)):
        own, stop = index[row], 0
        for j in range(len(own) if own[0] >= 0 else 0):
            p = np.uint32(own[j])
            if p < size:
                image[p] += total[j]
            elif j >= stop:
                stop, left, right = _gap_ends(own, j, size)
                level = rise = 0.0
                for i in range(stop - j):
                    value = total[j + i] + gaps[p - size + i]
                    level, rise = level + value, rise + value * (i + 1)
                image[left] += level - rise / (stop - j + 1)
                image[right] += rise / (stop - j + 1)
