"""Products of X and P with REALISATIONS vectors at once, for a sky that has a value and two slopes in each pixel.

Coefficients are shaped (size, REALISATIONS), and maps (pixels + 1, 3, REALISATIONS): sums weighted by 1, x and y,
where x and y are a sample's place within its pixel. With many waveforms and vectors this is several times as fast as
the kernels of SLS.
"""

from typing import Any

import numpy as np

from undrift_steps.drift.kernels.layout import Design, Samples, fill_index, fill_weight, span
from undrift_steps.numerics.compiled import lean_kernel
from undrift_steps.numerics.vectors import load_quad, prefetch, quad, store

REALISATIONS = 8
"""The data and seven simulations of them. The kernels hold them as two vectors of four."""


@lean_kernel
def _times(values: Any, factor: float) -> Any:
    return values * quad(factor, factor, factor, factor)


@lean_kernel
def _add(array: np.ndarray, at: int, low: Any, high: Any, factor: float) -> None:
    """Add factor times the realisations, given as their two halves, to row `at` of the array."""
    store(array, REALISATIONS * at, load_quad(array, REALISATIONS * at) + _times(low, factor))
    store(array, REALISATIONS * at + 4, load_quad(array, REALISATIONS * at + 4) + _times(high, factor))


@lean_kernel
def _enter(design: Design, piece: int, track: int, samples: Samples, spare: int) -> tuple[int, int, int]:
    row, start, stop = span(design, piece, track)
    if start < stop:
        fill_index(samples, row, start, stop, spare)
        fill_weight(samples, row, start, stop, spare)
    return row, start, stop


@lean_kernel
def scatter(
    maps: np.ndarray,
    coefficients: np.ndarray,
    wanted: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    design: Design,
    samples: Samples,
) -> None:
    """maps += P'W X a, in the pixels that are `wanted`. The spare pixel must not be, and the maps may lack it.

    Four samples go together, so that their sums need not wait for one another.
    """
    waves = design.waves
    for piece in range(len(design.offset)):
        for track in range(len(design.tracks)):
            row, start, stop = _enter(design, piece, track, samples, len(wanted) - 1)
            for i in range(start, stop, 4):
                if not _any_wanted(wanted, samples, i - start):
                    continue
                low0 = low1 = low2 = low3 = high0 = high1 = high2 = high3 = quad(0.0, 0.0, 0.0, 0.0)
                for k in range(len(waves)):
                    at = REALISATIONS * (design.base[track, k] + design.offset[piece, k])
                    low, high = load_quad(coefficients, at), load_quad(coefficients, at + 4)
                    w0, w1, w2, w3 = _four_at(waves, k, i)
                    low0, low1, low2, low3 = low0 + low * w0, low1 + low * w1, low2 + low * w2, low3 + low * w3
                    high0, high1, high2, high3 = (
                        high0 + high * w0,
                        high1 + high * w1,
                        high2 + high * w2,
                        high3 + high * w3,
                    )
                _bin(maps, wanted, samples, i - start, x, y, row, i, low0, high0)
                _bin(maps, wanted, samples, i + 1 - start, x, y, row, i + 1, low1, high1)
                _bin(maps, wanted, samples, i + 2 - start, x, y, row, i + 2, low2, high2)
                _bin(maps, wanted, samples, i + 3 - start, x, y, row, i + 3, low3, high3)


@lean_kernel
def _any_wanted(wanted: np.ndarray, samples: Samples, first: int) -> bool:
    found = False
    for j in range(first, first + 4):
        found |= wanted[samples.index[j] // 2]
    return found


@lean_kernel
def _four_at(waves: np.ndarray, wave: int, first: int) -> tuple[Any, Any, Any, Any]:
    """A waveform at four samples, each repeated to fill a vector."""
    k, i, one = np.uint64(wave), np.uint64(first), np.uint64(1)
    prefetch(waves, wave * waves.shape[1] + first + 64)  # there are more rows than the processor follows
    a, b, c, d = waves[k, i], waves[k, i + one], waves[k, i + one + one], waves[k, i + one + one + one]
    return quad(a, a, a, a), quad(b, b, b, b), quad(c, c, c, c), quad(d, d, d, d)


@lean_kernel
def _bin(
    maps: np.ndarray, wanted: np.ndarray, samples: Samples, j: int, x: np.ndarray, y: np.ndarray, row: int, i: int,
    low: Any, high: Any,
) -> None:  # fmt: skip
    """Add the realisations of sample i, which is number j in the buffers, to its pixel."""
    pixel, weight = np.int64(samples.index[j]) // 2, samples.weight[j]
    if wanted[pixel]:
        _add(maps, 3 * pixel, low, high, weight)
        _add(maps, 3 * pixel + 1, low, high, weight * x[row, i])
        _add(maps, 3 * pixel + 2, low, high, weight * y[row, i])


@lean_kernel
def _scan(
    maps: np.ndarray, wanted: np.ndarray, samples: Samples, j: int, x: np.ndarray, y: np.ndarray, row: int, i: int
) -> tuple[Any, Any]:
    """The transpose of `_bin`."""
    pixel, weight = np.int64(samples.index[j]) // 2, samples.weight[j]
    if not wanted[pixel]:
        return quad(0.0, 0.0, 0.0, 0.0), quad(0.0, 0.0, 0.0, 0.0)
    at, u, v = 3 * REALISATIONS * pixel, x[row, i], y[row, i]
    return _times(_sky_at(maps, at, u, v), weight), _times(_sky_at(maps, at + 4, u, v), weight)


@lean_kernel
def _sky_at(maps: np.ndarray, at: int, x: float, y: float) -> Any:
    return (
        load_quad(maps, at)
        + _times(load_quad(maps, at + REALISATIONS), x)
        + _times(load_quad(maps, at + 2 * REALISATIONS), y)
    )


@lean_kernel
def gather(
    coefficients: np.ndarray,
    maps: np.ndarray,
    wanted: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    design: Design,
    samples: Samples,
) -> None:
    """coefficients += X'W P m: the transpose of `scatter`."""
    for piece in range(len(design.offset)):
        for track in range(len(design.tracks)):
            row, start, stop = _enter(design, piece, track, samples, len(wanted) - 1)
            for i in range(start, stop, 4):
                if not _any_wanted(wanted, samples, i - start):
                    continue
                low0, high0 = _scan(maps, wanted, samples, i - start, x, y, row, i)
                low1, high1 = _scan(maps, wanted, samples, i + 1 - start, x, y, row, i + 1)
                low2, high2 = _scan(maps, wanted, samples, i + 2 - start, x, y, row, i + 2)
                low3, high3 = _scan(maps, wanted, samples, i + 3 - start, x, y, row, i + 3)
                for k in range(len(design.waves)):
                    w0, w1, w2, w3 = _four_at(design.waves, k, i)
                    low = low0 * w0 + low1 * w1 + low2 * w2 + low3 * w3
                    high = high0 * w0 + high1 * w1 + high2 * w2 + high3 * w3
                    _add(coefficients, design.base[track, k] + design.offset[piece, k], low, high, 1.0)


@lean_kernel
def add_values(
    maps: np.ndarray,
    coefficients: np.ndarray,
    totals: np.ndarray,
    moments: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    design: Design,
    samples: Samples,
) -> None:
    """For `values` d, (timelines, samples, REALISATIONS): add P'Wd to maps, X'Wd to coefficients and d'Wd to totals.

    `moments`, (pixels + 1, 2 * 4), gets the weighted sums of 1, x, y, xx, xy and yy.
    """
    spare = len(maps) - 1
    for piece in range(len(design.offset)):
        for track in range(len(design.tracks)):
            row, start, stop = _enter(design, piece, track, samples, spare)
            for i in range(start, stop):
                pixel = np.int64(samples.index[i - start]) // 2
                if pixel == spare:
                    continue
                at = REALISATIONS * (row * values.shape[1] + i)
                low, high = load_quad(values, at), load_quad(values, at + 4)
                weight, u, v = samples.weight[i - start], x[row, i], y[row, i]
                _add(maps, 3 * pixel, low, high, weight)
                _add(maps, 3 * pixel + 1, low, high, weight * u)
                _add(maps, 3 * pixel + 2, low, high, weight * v)
                _add(totals, 0, low * low, high * high, weight)
                _add(moments, pixel, quad(1.0, u, v, u * u), quad(u * v, v * v, 0.0, 0.0), weight)
                for k in range(len(design.waves)):
                    at = design.base[track, k] + design.offset[piece, k]
                    _add(coefficients, at, low, high, weight * design.waves[k, i])
