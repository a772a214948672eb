"""The part of a smooth sky that a map's pixels cannot hold."""

import numpy as np

from undrift import Block, Flag, Timelines
from undrift.sdk import BAD
from undrift_steps.numerics.binning import WEIGHT, mean_of, scan_map, scatter_of
from undrift_steps.numerics.compiled import compact, frozen
from undrift_steps.numerics.slopes import SUMS, add_offset_sums, fit_slopes
from undrift_steps.toolkit import Maps, Placer, bin_moments, grid_of

SLOPE_MAPS = Maps(per_thread=SUMS, shared=21)


def flatten_pixels(data: Timelines) -> Timelines:
    """The timelines less the sky's slope within each pixel. Their naive map is the same.

    Along a leg that part changes slowly, so it would pass for 1/f noise. Its shape comes from the neighbouring
    pixels, and its strength from a fit, which gives none for a sky that has no such part.
    """
    grid = grid_of(data)
    if grid.wcs is None or any(scan.ra is None and scan.boresight is None for scan in data.scans):
        return data
    SLOPE_MAPS.require(grid)
    moments, placer = bin_moments(data, exclude=int(BAD | Flag.MASKED), need=False), Placer(grid)
    image, weight, variance = mean_of(moments, 0.0), moments[:, WEIGHT].copy(), np.nan_to_num(scatter_of(moments)[2])
    del moments

    def offsets(block: Block) -> list[np.ndarray]:
        return [np.nan_to_num(at - np.floor(at + 0.5), copy=False) for at in placer(block)]

    def add(sums: np.ndarray, block: Block) -> None:
        (x, y), residual = offsets(block), block.signal - scan_map(image, block.pixel)
        add_offset_sums(sums, x, y, residual, frozen(block.pixel), compact(block.flags), compact(block.weights))

    def flatten(block: Block) -> dict[str, np.ndarray]:
        (x, y), (a, b, c) = offsets(block), (scan_map(values, block.pixel) for values in slopes)
        return {"signal": block.signal - (a * x + b * y + c) * (block.flags == 0)}

    with np.errstate(invalid="ignore"):
        sums = data.accumulate(lambda: np.zeros((grid.size, SUMS)), add, "slopes")
        slopes = fit_slopes(image.reshape(grid.shape), weight.reshape(grid.shape), sums, variance)
        return data.rewrite(flatten, "slopes")
