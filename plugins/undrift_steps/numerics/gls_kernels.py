"""Move between the unknowns of GLS and timelines in tiles, (tiles, times, WIDTH).

The map is padded to whole cells of CELL x CELL pixels. A sample sees its pixel, plus the slope of that pixel's cell
times its own offset from the pixel's centre. The slopes are kept for each strip, the CELL pixels of one cell's row.
"""

from typing import NamedTuple

import numpy as np

from undrift_steps.numerics.compiled import lean_kernel
from undrift_steps.numerics.vectors import WIDTH, load, repeated, store, total

CELL = 8
OFFSET_STEPS = 250
"""An offset within a pixel is kept in one byte, in this many steps to a pixel."""


class Pointing(NamedTuple):
    """Each sample's pixel in the padded map, and its offset along x and y."""

    pixel: np.ndarray
    x: np.ndarray
    y: np.ndarray


class Couplings(NamedTuple):
    """For each tile: the shared series that its detectors feel (-1 for none), and how strongly each lane does."""

    series: np.ndarray  # (tiles, n)
    strength: np.ndarray  # (tiles, n, WIDTH)


@lean_kernel
def tile_pointing(
    out: Pointing, pixel: np.ndarray, x: np.ndarray, y: np.ndarray, width: int, padded_width: int
) -> None:
    """Fill `out` from arrays of (detectors, times). A sample that has no pixel takes the last one before it."""
    for row in range(len(pixel)):
        tile, lane, held = row // WIDTH, row % WIDTH, -1
        for t in range(pixel.shape[1]):
            if pixel[row, t] >= 0:
                held = pixel[row, t]
                break
        for t in range(pixel.shape[1] if held >= 0 else 0):
            if pixel[row, t] >= 0:
                held = pixel[row, t]
            out.pixel[tile, t, lane] = held + np.uint32(held) // np.uint32(width) * (padded_width - width)
            if len(x):
                out.x[tile, t, lane] = np.rint(OFFSET_STEPS * x[row, t])
                out.y[tile, t, lane] = np.rint(OFFSET_STEPS * y[row, t])


@lean_kernel
def scan_sky(lines: np.ndarray, pointing: Pointing, image: np.ndarray, slopes: np.ndarray) -> None:
    """lines = P m. All arrays are flat but `slopes`, which is (strips, 2) and for one step of offset."""
    for i in range(np.uint64(len(lines))):
        p = pointing.pixel[i]
        strip = p // np.uint32(CELL)
        lines[i] = image[p] + slopes[strip, 0] * pointing.x[i] + slopes[strip, 1] * pointing.y[i]


@lean_kernel
def bin_sky(lines: np.ndarray, pointing: Pointing, image: np.ndarray, slopes: np.ndarray) -> None:
    """The transpose of `scan_sky`: adds to `image` and `slopes`."""
    for i in range(np.uint64(len(lines))):
        p, value = pointing.pixel[i], lines[i]
        strip = p // np.uint32(CELL)
        image[p] += value
        slopes[strip, 0] += value * pointing.x[i]
        slopes[strip, 1] += value * pointing.y[i]


@lean_kernel
def fit_cells(slopes: np.ndarray, image: np.ndarray, stencil: np.ndarray) -> None:
    """Set `slopes`, (ny, cells, 2), to each cell's sum of the image times `stencil`, (2, ny, nx)."""
    for top in range(0, image.shape[0], CELL):
        for cell in range(slopes.shape[1]):
            for axis in range(2):
                slope = 0.0
                for y in range(top, top + CELL):
                    for x in range(cell * CELL, (cell + 1) * CELL):
                        slope += image[y, x] * stencil[axis, y, x]
                for y in range(top, top + CELL):
                    slopes[y, cell, axis] = slope


@lean_kernel
def unfit_cells(slopes: np.ndarray, image: np.ndarray, stencil: np.ndarray) -> None:
    """The transpose of `fit_cells`: adds to `image`."""
    for top in range(0, image.shape[0], CELL):
        for cell in range(slopes.shape[1]):
            for axis in range(2):
                slope = 0.0
                for y in range(top, top + CELL):
                    slope += slopes[y, cell, axis]
                for y in range(top, top + CELL):
                    for x in range(cell * CELL, (cell + 1) * CELL):
                        image[y, x] += slope * stencil[axis, y, x]


@lean_kernel
def add_shared(lines: np.ndarray, couplings: Couplings, series: np.ndarray) -> None:
    """lines += U c, for the shared `series` c, (series, times)."""
    tiles, times, _ = lines.shape
    for tile in range(tiles):
        for n in range(couplings.series.shape[1]):
            number = couplings.series[tile, n]
            strength = load(couplings.strength, (tile * couplings.series.shape[1] + n) * WIDTH)
            for t in range(times if number >= 0 else 0):
                at = (tile * times + t) * WIDTH
                store(lines, at, load(lines, at) + strength * repeated(series[number, t]))


@lean_kernel
def sum_shared(lines: np.ndarray, couplings: Couplings, series: np.ndarray) -> None:
    """The transpose of `add_shared`: adds to `series`."""
    tiles, times, _ = lines.shape
    for tile in range(tiles):
        for n in range(couplings.series.shape[1]):
            number = couplings.series[tile, n]
            strength = load(couplings.strength, (tile * couplings.series.shape[1] + n) * WIDTH)
            for t in range(times if number >= 0 else 0):
                series[number, t] += total(strength * load(lines, (tile * times + t) * WIDTH))
