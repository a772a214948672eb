"""Move between the unknowns of GLS and timelines in tiles, (tiles, times, LANES).

A sample sees its pixel, plus the whole map's slope times its own offset from that pixel's centre.
"""

from typing import Any, NamedTuple

import numpy as np

from undrift_steps.numerics.compiled import kernel, lean_kernel
from undrift_steps.numerics.stretches import STRETCH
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
AHEAD = 128  # samples of a tile; a large map is not in the processor's cache, and is fetched so far ahead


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


@kernel
def tile_pixels(tiles: np.ndarray, pixel: np.ndarray, width: int, padded_width: int) -> None:
    """Fill the tiles with a block's pixels in the padded map. A sample that has none takes the last one before it."""
    held, padded, per_width = np.zeros(len(pixel), np.int32), np.empty(STRETCH, np.int32), 1 / width
    for row in range(len(pixel)):
        for p in pixel[row]:
            if p >= 0:
                held[row] = p + p // width * (padded_width - width)
                break
    for start in range(0, pixel.shape[1], STRETCH):
        for row in range(len(pixel)):
            own, out, last = pixel[row, start : start + STRETCH], tiles[row // LANES, start:, row % LANES], held[row]
            for i in range(len(own)):  # this vectorises, as a division of integers would not
                padded[i] = own[i] + np.int32((own[i] + 0.5) * per_width) * np.int32(padded_width - width)
            for i in range(len(own)):
                out[i] = last = padded[i] if own[i] >= 0 else last
            held[row] = last


@lean_kernel
def tile_residuals(
    tiles: tuple[np.ndarray, np.ndarray], block: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    level: np.ndarray, downweight: np.ndarray,
) -> None:  # fmt: skip
    """Fill `tiles` of (code, residual) from a `block` of (signal, smooth sky if there is one, pixel, code).

    `level` and `downweight` are flat maps, taken off the signal and the code. A sample without a pixel has no weight.
    """
    (codes, residual), (signal, sky, pixel, code) = tiles, block
    times = pixel.shape[1]
    for start in range(0, times, STRETCH):
        for row in range(len(pixel)):
            tile, lane = row // LANES, row % LANES
            for t in range(np.uint64(start), np.uint64(min(start + STRETCH, times))):
                later = np.int64(pixel[row, min(t + np.uint64(STRETCH // 4), np.uint64(times - 1))])
                prefetch(level, later)
                prefetch(downweight, later)
                if pixel[row, t] >= 0 and code[row, t]:
                    p = np.uint32(pixel[row, t])
                    codes[tile, t, lane] = max(np.int64(code[row, t]) - np.int64(downweight[p]), 1)
                    residual[tile, t, lane] = signal[row, t] - (level[p] + (sky[row, t] if len(sky) else 0.0))


@lean_kernel
def tile_offsets(tiles: np.ndarray, places: np.ndarray) -> None:
    """Fill the tiles with the offset of each of a block's `places`, x or y, from its pixel's centre."""
    for row in range(len(places)):
        for t in range(np.uint64(places.shape[1])):
            offset = places[row, t] - np.floor(places[row, t] + 0.5)
            tiles[row // LANES, t, row % LANES] = np.int32(np.rint(OFFSET_STEPS * offset if abs(offset) < 1 else 0.0))


@lean_kernel
def mark_live(detectors: np.ndarray, times: np.ndarray, codes: np.ndarray) -> None:
    """Set to 1 the detectors and the times that have a sample with weight among these tiles."""
    for row in range(len(detectors)):
        for t in range(np.uint64(len(times))):
            if codes[row // LANES, t, row % LANES] and not detectors[row] & times[t]:
                detectors[row] = times[t] = 1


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
