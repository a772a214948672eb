"""Prepare data minus sky, timeline by timeline, for a measurement of its spectrum."""

from itertools import pairwise

import numpy as np

from undrift_steps.numerics.compiled import frozen, kernel, lean_kernel
from undrift_steps.numerics.vectors import LANES, prefetch

_AHEAD = 16  # samples; a large map is not in the processor's cache
_RIDGE = 1e-6  # samples; keeps the fit to a piece with too few of them finite


@lean_kernel
def residual_rows(
    lines: np.ndarray,
    scale: np.ndarray,
    shares: np.ndarray,
    residual: np.ndarray,
    pixel: np.ndarray,
    codes: np.ndarray,
    pixels: np.ndarray,
    weight_of_code: np.ndarray,
    limits: tuple[int, float, int],
) -> None:
    """From tiles, fill `lines` with the residual less the sky, and `scale` with the root of each sample's weight.

    `pixels` has three columns: the sky, the share in the pixel of a sample of unit weight, and the codes that its
    samples lost. `limits` are the least code, and the most share and lost codes: beyond them the scale is 0.
    `shares` gets each timeline's sum over the other samples.
    """
    least_code, most_share, most_lost = limits
    for tile in range(len(codes)):
        for t in range(np.uint64(codes.shape[1])):
            later = np.uint64(min(t + _AHEAD, codes.shape[1] - 1))
            for lane in range(min(LANES, len(lines) - tile * LANES)):
                row, p, code = np.uint64(tile * LANES + lane), pixel[tile, t, lane], codes[tile, t, lane]
                prefetch(pixels, 3 * np.int64(pixel[tile, later, lane]))
                share, lost = pixels[p, 1] * weight_of_code[code], pixels[p, 2]
                lines[row, t], scale[row, t] = residual[tile, t, lane] - pixels[p, 0], 0.0
                if code >= least_code and share < most_share and lost <= most_lost:
                    scale[row, t] = np.sqrt(np.float32(weight_of_code[code + np.uint8(lost)]))
                    shares[row] += share


def subtract_fit(lines: np.ndarray, good: np.ndarray, waves: np.ndarray, breaks: np.ndarray) -> None:
    """Fit the waves, (n, times), to the good samples of each line, and subtract them in place.

    A line is then fitted anew between its `breaks`, which are rows of (line, sample).
    """
    times = lines.shape[1]
    pieces = [(row, 0, times) for row in range(len(lines))]
    for row in np.unique(breaks[:, 0]):
        pieces += [(row, *ends) for ends in pairwise(sorted({0, times, *breaks[breaks[:, 0] == row, 1]}))]
    _subtract_fits(lines, frozen(good), frozen(waves), np.array(pieces))


@kernel
def _subtract_fits(lines: np.ndarray, good: np.ndarray, waves: np.ndarray, pieces: np.ndarray) -> None:
    count = len(waves)
    gram, sums = np.empty((count, count)), np.empty(count)
    for piece in range(len(pieces)):
        row, start, stop = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        line, use = lines[row, start:stop], good[row, start:stop]
        for i in range(count):
            sums[i] = _sum_of_products(waves[i, start:stop], line, use)
            for j in range(i + 1):
                gram[i, j] = gram[j, i] = _sum_of_products(waves[i, start:stop], waves[j, start:stop], use)
            gram[i, i] += _RIDGE
        for i, amplitude in enumerate(np.linalg.solve(gram, sums)):
            wave = waves[i, start:stop]
            for t in range(len(line)):
                line[t] -= amplitude * wave[t]


@lean_kernel
def _sum_of_products(one: np.ndarray, other: np.ndarray, use: np.ndarray) -> float:
    total = 0.0
    for t in range(len(use)):
        total += one[t] * other[t] if use[t] else 0.0
    return total


def part_means(lines: np.ndarray, good: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each line's means between the `edges`, (legs, parts + 1); NaN where half of the samples are not good."""
    means = np.empty((len(lines), len(edges), edges.shape[1] - 1))
    _part_means(means, frozen(lines), frozen(good), frozen(edges))
    return means


@lean_kernel
def _part_means(means: np.ndarray, lines: np.ndarray, good: np.ndarray, edges: np.ndarray) -> None:
    for row in range(len(lines)):
        for leg in range(len(edges)):
            for part in range(edges.shape[1] - 1):
                start, stop, total, count = edges[leg, part], edges[leg, part + 1], 0.0, 0
                for t in range(np.uint64(start), np.uint64(stop)):
                    total += lines[row, t] * good[row, t]
                    count += good[row, t]
                means[row, leg, part] = total / count if 2 * count > stop - start else np.nan
