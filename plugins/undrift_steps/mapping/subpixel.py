"""The part of a smooth sky that a map's pixels cannot hold."""

import numpy as np
from scipy import ndimage

from undrift import Block, Timelines
from undrift_steps.common.passes import bin_moments, grid_of
from undrift_steps.common.pointing import Placer
from undrift_steps.numerics.binning import WEIGHT, add_moments, mean_of, scan_map, scatter_of
from undrift_steps.numerics.compiled import aligned_zeros

_SMOOTHING = 0.7  # pixels
_ANY_FLAG = 0xFFFF


def flatten_pixels(data: Timelines) -> Timelines:
    """The timelines less the sky's slope within each pixel. Their naive map is the same.

    Along a leg that part changes slowly, so it would pass for 1/f noise. Its shape comes from the neighbouring
    pixels, and its strength from a fit, which gives none for a sky that has no such part.
    """
    grid = grid_of(data)
    if grid.wcs is None or any(scan.ra is None and scan.boresight is None for scan in data.scans):
        return data
    moments, placer = bin_moments(data), Placer(grid)
    image, weight = mean_of(moments, 0.0), moments[:, WEIGHT].copy()
    del moments
    slopes = [_slope(image.reshape(grid.shape), weight.reshape(grid.shape), axis) for axis in (1, 0)]

    def ramp(block: Block) -> np.ndarray:
        x, y = (np.nan_to_num(at - np.floor(at + 0.5)) for at in placer(block))
        return scan_map(slopes[0], block.pixel) * x + scan_map(slopes[1], block.pixel) * y

    def add(totals: tuple[np.ndarray, np.ndarray], block: Block) -> None:
        values, use = ramp(block), (block.flags == 0) & (block.pixel >= 0)
        add_moments(totals[0], values, block.pixel, block.flags, block.weights, _ANY_FLAG)
        totals[1][0] += np.sum(block.weights * values * (block.signal - scan_map(image, block.pixel)), where=use)

    with np.errstate(invalid="ignore"):
        moments, pull = data.accumulate(lambda: (aligned_zeros((grid.size, 4)), np.zeros(1)), add, "slopes")
    level, energy = mean_of(moments, 0.0), scatter_of(moments)[0].sum()
    strength = float(np.clip(pull[0] / energy, 0, 2)) if energy > 0 else 0.0

    def flatten(block: Block) -> dict[str, np.ndarray]:
        return {"signal": block.signal - strength * (ramp(block) - scan_map(level, block.pixel)) * (block.flags == 0)}

    return data.rewrite(flatten, "slopes")


def _slope(image: np.ndarray, weight: np.ndarray, axis: int) -> np.ndarray:
    """Smoothing the differences, not the image, keeps a plane exact up to the edges."""
    image, weight = np.moveaxis(image, axis, 0), np.moveaxis(weight, axis, 0)
    trust = np.minimum(weight[1:], weight[:-1])
    sums = (np.pad(x, [(1, 1), (0, 0)]) for x in (np.diff(image, axis=0) * trust, trust))
    total, share = (ndimage.gaussian_filter(x[1:] + x[:-1], _SMOOTHING, mode="constant") for x in sums)
    return np.moveaxis(total / np.where(share > 0, share, np.inf), 0, axis).ravel()
