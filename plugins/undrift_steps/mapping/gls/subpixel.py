"""A first map, with the part of a smooth sky that its pixels cannot hold. GLS solves for what is left."""

from dataclasses import dataclass

import numpy as np

from undrift import Block, Flag, Grid, Timelines
from undrift_steps.numerics.binning import WEIGHT, mean_of, scatter_of
from undrift_steps.numerics.compiled import compact, frozen
from undrift_steps.numerics.slopes import SUMS, add_offset_sums, fit_slopes
from undrift_steps.toolkit import Placer, grid_of

MASKED_DISTRUST = 160
"""The codes of weight that the samples of a masked pixel lose: a factor of a million."""


@dataclass(frozen=True)
class FirstSky:
    """Flat maps. Without a `placer`, the sky is flat in each pixel."""

    grid: Grid
    image: np.ndarray
    weight: np.ndarray
    distrust: np.ndarray
    """How many codes of weight each pixel's samples lose, because the sky in it is too rough for the model."""
    planes: np.ndarray
    """For each pixel: the sky at its centre, and the slopes along x and y. Its samples' mean of that is `image`."""
    placer: Placer | None


def first_sky(data: Timelines, moments: np.ndarray, correction: np.ndarray | float = 0.0) -> FirstSky:
    """The naive map of these `moments`, plus a `correction` that an earlier GLS solve found.

    Along a leg the sky's slope within pixels changes slowly, so it would pass for 1/f noise. Its shape comes from the
    neighbouring pixels, and its strength from a fit, which gives none for a sky that has no such part.
    """
    grid, weight = grid_of(data), moments[:, WEIGHT].copy()
    image, variance = mean_of(moments, 0.0) + correction, np.nan_to_num(scatter_of(moments)[2])
    placed = grid.wcs is not None and all(scan.has_positions for scan in data.scans)
    fitted = any("inverse_noise" not in scan.detectors for scan in data.scans)
    placer = Placer(grid) if placed and fitted else None

    def add(totals: tuple[np.ndarray, np.ndarray], block: Block) -> None:
        sums, masked = totals
        if block.scan.has_flags:
            pixels = block.pixel[block.flags == Flag.MASKED]
            masked[pixels[pixels >= 0]] = 1
        if placer:
            arrays = frozen(block.signal), frozen(block.pixel), compact(block.flags), compact(block.weights)
            add_offset_sums(sums, *placer(block), frozen(image), *arrays)

    def start() -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((grid.size if placer else 0, SUMS)), np.zeros(grid.size, np.int32)

    sums, masked = data.accumulate(start, add, "slopes")
    distrust = np.where(masked > 0, MASKED_DISTRUST, 0).astype(np.uint8)
    planes = np.zeros((grid.size, 3))
    if placer:
        trusted = (weight * (masked == 0)).reshape(grid.shape)
        planes[:, 1], planes[:, 2], planes[:, 0] = fit_slopes(image.reshape(grid.shape), trusted, sums, variance)
    sloped = planes.any()
    planes[:, 0] += image
    return FirstSky(grid, image, weight, frozen(distrust), frozen(planes), placer if sloped else None)
