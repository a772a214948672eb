"""A first map, with the part of a smooth sky that its pixels cannot hold. GLS solves for what is left."""

from dataclasses import dataclass

import numpy as np

from undrift import Block, Flag, Grid, Timelines
from undrift_steps.numerics.binning import WEIGHT, mean_of, scan_map, scatter_of
from undrift_steps.numerics.compiled import compact, frozen
from undrift_steps.numerics.slopes import SUMS, add_offset_sums, fit_slopes
from undrift_steps.toolkit import Placer, grid_of

MASKED_DISTRUST = 160
"""The codes of weight that the samples of a masked pixel lose: a factor of a million."""
_NO_OFFSETS = np.empty((0, 0))


@dataclass(frozen=True)
class FirstSky:
    """Flat maps. With a `placer` and `slopes` (a, b, c), the sky within a pixel is image + a x + b y + c."""

    grid: Grid
    image: np.ndarray
    weight: np.ndarray
    distrust: np.ndarray
    """How many codes of weight each pixel's samples lose, because the sky in it is too rough for the model."""
    placer: Placer | None = None
    slopes: tuple[np.ndarray, ...] = ()

    @property
    def sloped(self) -> bool:
        return self.placer is not None

    def residual_and_offsets(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Data minus this sky, and the samples' offsets in their pixels, which are empty if pixels are flat."""
        residual = block.signal - scan_map(self.image, block.pixel)
        if self.placer is None:
            return residual, _NO_OFFSETS, _NO_OFFSETS
        x, y = _offsets(self.placer, block)
        a, b, c = (scan_map(values, block.pixel) for values in self.slopes)
        return residual - (a * x + b * y + c), x, y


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
            residual = block.signal - scan_map(image, block.pixel)
            arrays = frozen(block.pixel), compact(block.flags), compact(block.weights)
            add_offset_sums(sums, *_offsets(placer, block), residual, *arrays)

    with np.errstate(invalid="ignore"):
        start = lambda: (np.zeros((grid.size if placer else 0, SUMS)), np.zeros(grid.size, np.int32))  # noqa: E731
        sums, masked = data.accumulate(start, add, "slopes")
    distrust = np.where(masked > 0, MASKED_DISTRUST, 0).astype(np.uint8)
    if placer:
        slopes = fit_slopes(image.reshape(grid.shape), (weight * (masked == 0)).reshape(grid.shape), sums, variance)
        if slopes[0].any():
            return FirstSky(grid, image, weight, distrust, placer, slopes)
    return FirstSky(grid, image, weight, distrust)


def _offsets(placer: Placer, block: Block) -> list[np.ndarray]:
    with np.errstate(invalid="ignore"):
        return [np.nan_to_num(at - np.floor(at + 0.5), copy=False) for at in placer(block)]
