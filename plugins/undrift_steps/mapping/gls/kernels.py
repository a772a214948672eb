"""Move between the unknowns of GLS and timelines in tiles, (tiles, times, LANES).

A sample sees its pixel, plus the whole map's slope times its own offset from that pixel's centre.
"""

from typing import Any, NamedTuple

import numpy as np

from undrift_steps.numerics.compiled import lean_kernel
from undrift_steps.numerics.vectors import (
    LANES,
    gather_lanes,
    in_lanes,
    load_lanes,
    prefetch,
    scatter_lanes,
    store,
    total,
)

OFFSET_STEPS = 250
"""An offset within a pixel is kept in one byte, in this many steps to a pixel."""
# A large map is not in the processor's cache. It is fetched so many samples ahead, in a tile and in one timeline.
AHEAD, _NEAR = 128, np.uint64(24)


class Pointing(NamedTuple):
    """Each sample's pixel in the padded map, and its offset along x and y."""

    pixel: np.ndarray
    x: np.ndarray
    y: np.ndarray


class Couplings(NamedTuple):
    """For each tile: the shared series that its detectors feel, and how strongly each detector does."""

    series: np.ndarray  # (tiles, n)
    strength: np.ndarray  # (tiles, n, LANES)


class Unknowns(NamedTuple):
    """What one scan sees of a vector. The map is left out if `image` is empty, and the shared noise if `series` is."""

    image: np.ndarray = np.empty(0)
    slope: np.ndarray = np.empty(0)  # along x and y, for one step of offset
    series: np.ndarray = np.empty((0, 0))  # (count, times)


NOTHING = Unknowns()


@lean_kernel
def tile_pixels(tiles: np.ndarray, pixel: np.ndarray, width: int, padded_width: int) -> None:
    """Fill the tiles with a block's pixels in the padded map. A sample that has none takes the last one before it."""
    for row in range(len(pixel)):
        held = -1
        for t in range(pixel.shape[1]):
            if pixel[row, t] >= 0:
                held = pixel[row, t]
                break
        for t in range(np.uint64(pixel.shape[1] if held >= 0 else 0)):
            if pixel[row, t] >= 0:
                held = pixel[row, t]
            p = np.uint32(held)
            tiles[row // LANES, t, row % LANES] = p + p // np.uint32(width) * np.uint32(padded_width - width)


@lean_kernel
def tile_samples(
    tiles: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    block: tuple[np.ndarray, np.ndarray, np.ndarray],
    places: tuple[np.ndarray, np.ndarray],
    level: np.ndarray,
    downweight: np.ndarray,
) -> None:
    """Fill `tiles` of (x, y, code, residual) from a `block` of (signal, pixel, code) and its `places`, if it has any.

    `level` and `downweight` are flat maps, taken off the signal and the code. A sample without a pixel has no weight.
    """
    (offset_x, offset_y, codes, residual), (signal, pixel, code), (xs, ys) = tiles, block, places
    for row in range(len(pixel)):
        tile, lane = row // LANES, row % LANES
        for t in range(np.uint64(pixel.shape[1])):
            prefetch(level, np.int64(pixel[row, min(t + _NEAR, np.uint64(pixel.shape[1] - 1))]))
            if pixel[row, t] < 0:
                continue
            p = np.uint32(pixel[row, t])
            if len(xs) and abs(xs[row, t] + ys[row, t]) < np.inf:
                offset_x[tile, t, lane] = np.rint(OFFSET_STEPS * (xs[row, t] - np.floor(xs[row, t] + 0.5)))
                offset_y[tile, t, lane] = np.rint(OFFSET_STEPS * (ys[row, t] - np.floor(ys[row, t] + 0.5)))
            if code[row, t]:
                codes[tile, t, lane] = max(np.int64(code[row, t]) - np.int64(downweight[p]), 1)
                residual[tile, t, lane] = signal[row, t] - level[p]


@lean_kernel
def fetch_pixels(image: np.ndarray, pixel: np.ndarray, at: int) -> None:
    """Ask for the pixels of the samples from `at` on, which may lie beyond either end."""
    first = np.uint64(max(min(at, len(pixel) - LANES), 0))
    for lane in range(LANES):
        prefetch(image, np.int64(pixel[first + np.uint64(lane)]))


@lean_kernel
def scan_at(source: Unknowns, pointing: Pointing, couplings: Couplings, tile: int, t: int, at: int) -> Any:
    """P m + U c at one time of a tile, whose samples start `at`."""
    value, felt = in_lanes(0.0), couplings.series.shape[1]
    if len(source.image):
        fetch_pixels(source.image, pointing.pixel, at + AHEAD)
        value = gather_lanes(source.image, pointing.pixel, at) + in_lanes(source.slope[0]) * load_lanes(pointing.x, at)
        value = value + in_lanes(source.slope[1]) * load_lanes(pointing.y, at)
    for n in range(felt if len(source.series) else 0):
        shared = source.series[couplings.series[np.uint64(tile), np.uint64(n)], np.uint64(t)]
        value = value + load_lanes(couplings.strength, (tile * felt + n) * LANES) * in_lanes(shared)
    return value


@lean_kernel
def add_at(
    sink: Unknowns, pointing: Pointing, couplings: Couplings, tile: int, t: int, at: int, value: Any, ahead: int
) -> None:
    """The transpose of `scan_at`. The slope's sums are kept for each lane, as (2 LANES,)."""
    felt = couplings.series.shape[1]
    if len(sink.image):
        fetch_pixels(sink.image, pointing.pixel, at + ahead)
        scatter_lanes(sink.image, pointing.pixel, at, value)
        store(sink.slope, 0, load_lanes(sink.slope, 0) + value * load_lanes(pointing.x, at))
        store(sink.slope, LANES, load_lanes(sink.slope, LANES) + value * load_lanes(pointing.y, at))
    for n in range(felt if len(sink.series) else 0):
        shared = total(value * load_lanes(couplings.strength, (tile * felt + n) * LANES))
        sink.series[couplings.series[np.uint64(tile), np.uint64(n)], np.uint64(t)] += shared


@lean_kernel
def carry(lines: np.ndarray, pointing: Pointing, couplings: Couplings, source: Unknowns, sink: Unknowns) -> None:
    """Add M `source` to the lines, and M' times the sum to `sink`. `lines` may be (tiles, times, 0), for zeros."""
    tiles, times, lanes = lines.shape
    for tile in range(tiles):
        for t in range(times):
            at = (tile * times + t) * LANES
            value = scan_at(source, pointing, couplings, tile, t, at)
            if lanes:
                value = value + load_lanes(lines, at)
                store(lines, at, value)
            add_at(sink, pointing, couplings, tile, t, at, value, AHEAD)


@lean_kernel
def bin_weights(
    image: np.ndarray, codes: np.ndarray, pointing: Pointing, weight_of_code: np.ndarray, usual: np.ndarray
) -> None:
    """Add each sample's weight to its pixel. `usual`, (tiles, LANES), are those of the detectors."""
    tiles, times, _ = codes.shape
    for tile in range(tiles):
        for t in range(times):
            fetch_pixels(image, pointing.pixel, (tile * times + t) * LANES + AHEAD)
            for lane in range(LANES):
                i = np.uint64((tile * times + t) * LANES + lane)
                image[pointing.pixel[i]] += usual[tile, lane] * weight_of_code[codes[tile, t, lane]]


@lean_kernel
def look_up_undone(
    values: np.ndarray, codes: np.ndarray, pointing: Pointing, downweight: np.ndarray, table: np.ndarray
) -> None:
    """On flat arrays: the `table`'s value for the code that each sample had before its pixel's `downweight`."""
    for i in range(np.uint64(len(values))):
        undone = np.minimum(np.int64(codes[i]) + np.int64(downweight[pointing.pixel[i]]), 255)
        values[i] = table[undone if codes[i] else 0]
