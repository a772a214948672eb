"""A first map, with the part of a smooth sky that its pixels cannot hold. GLS solves for what is left."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from undrift import Block, Flag, Grid, Timelines
from undrift_steps.numerics.binning import WEIGHT, mean_of, scatter_of
from undrift_steps.numerics.compiled import aligned_zeros, compact, frozen
from undrift_steps.numerics.slopes import (
    SUMS,
    add_offset_sums,
    curvature_share,
    fit_slopes,
    roughness,
    slope_bands,
    variance_about_planes,
)
from undrift_steps.numerics.splines import fill_holes, knots_through, scan_spline
from undrift_steps.toolkit import Placer, bin_moments, each_in_threads, grid_of

CODES_PER_DOUBLING = 8
MASKED_DISTRUST = 20 * CODES_PER_DOUBLING
"""The most codes of weight that the samples of a masked pixel lose: a factor of a million."""
# An array's masked samples lose only as much weight as the sky's roughness there calls for. A wide mask would else
# leave the slow noise under it unknown. A dish's passes over a source disagree in ways that its map does not show.
_FEWEST_DETECTORS = 16
_MISFIT_OF_PLANES, _MISFIT_OF_SPLINE = 0.3, 0.05  # of the largest step to a neighbouring pixel
_MISFIT_REPEATS = 10  # the misfit is not random, so it counts as much as noise of so many times its variance
_MOST_CURVED = 0.03  # of the noise's variance, which the sky's curvature within pixels may add to it
_ALIKE = 5.0  # a factor in weight
_SPLINE_ROUNDS = 3
_MARGIN = 3  # knots beyond the grid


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
    knots: np.ndarray | None = None
    """On a sky so bright that planes will not do, those of a spline that is added to them."""

    def less_spline(self, signal: np.ndarray, places: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        if self.knots is None:
            return signal
        with np.errstate(invalid="ignore"):
            return (signal - _spline_at(self.knots, places)).astype(signal.dtype)


def evenly_weighted(data: Timelines) -> Timelines:
    """The timelines with one weight for all detectors that have roughly the same.

    GLS weights the noise by its own model. These weights only say where in a pixel the sky is sampled, and on steep sky
    any difference between them adds an error.
    """
    if not all(isinstance(scan.weights, np.ndarray) and scan.weights.ndim == 1 for scan in data.scans):
        return data
    weights = [np.asarray(scan.weights) for scan in data.scans]
    if not len(used := np.concatenate([own[own > 0] for own in weights])):
        return data
    usual = np.median(used)
    evened = [np.where((own > usual / _ALIKE) & (own < usual * _ALIKE), usual, own) for own in weights]
    return data.replace(scans=[scan.replace(weights=own) for scan, own in zip(data.scans, evened, strict=True)])


def first_sky(
    data: Timelines, moments: np.ndarray, correction: np.ndarray | float = 0.0, white: float = np.inf
) -> FirstSky:
    """The naive map of these `moments`, plus a `correction` that an earlier GLS solve found.

    Along a leg the sky's slope within pixels changes slowly, so it would pass for 1/f noise. Its shape comes from the
    neighbouring pixels, and its strength from a fit, which gives none for a sky that has no such part. `white` is the
    rms of a sample's noise, if that is known.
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
        return aligned_zeros((grid.size if placer else 0, SUMS)), np.zeros(grid.size, np.int32)

    sums, masked = data.accumulate(start, add, "slopes")
    distrust = np.where(masked > 0, MASKED_DISTRUST, 0).astype(np.uint8)
    planes = np.zeros((grid.size, 3))
    if placer:
        trusted = (weight * (masked == 0)).reshape(grid.shape)
        bands = each_in_threads(partial(slope_bands, image.reshape(grid.shape), trusted), (1, 0))
        planes = fit_slopes(bands[0], bands[1], trusted, sums, variance)
        del bands
    if not planes.any():
        planes[:, 0] = image
        return FirstSky(grid, image, weight, frozen(distrust), frozen(planes), None)
    assert placer is not None
    usable = np.where(masked == 0, weight, 0)
    noise = min(white**2, variance_about_planes(moments, sums, planes, image, usable))
    planes[:, 0] += image
    centres = np.where(weight > 0, planes[:, 0], np.nan).reshape(grid.shape)
    knots = None
    if curvature_share(centres, weight.reshape(grid.shape), noise) > _MOST_CURVED:
        knots, binned = _fit_spline(data, placer, np.where(weight > 0, image, np.nan), planes[:, 0])
        planes[:, 0], planes[:, 1:] = image - binned, 0
    if distrust.any() and 0 < noise < np.inf and all(scan.shape[0] >= _FEWEST_DETECTORS for scan in data.scans):
        misfit = roughness(centres).ravel() * (_MISFIT_OF_PLANES if knots is None else _MISFIT_OF_SPLINE)
        codes = np.round(CODES_PER_DOUBLING * np.log2(1 + _MISFIT_REPEATS * misfit**2 / noise))
        distrust = np.minimum(distrust, codes).astype(np.uint8)
    return FirstSky(grid, image, weight, frozen(distrust), frozen(planes), placer, knots)


def _fit_spline(data: Timelines, placer: Placer, image: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, ...]:
    """The knots of a spline whose samples nearly average to `image` in each pixel, and that average."""
    shape = grid_of(data).shape
    for _ in range(_SPLINE_ROUNDS):
        filled = fill_holes(np.where(np.isnan(image), np.nan, centres).reshape(shape))
        knots = knots_through(np.pad(filled, _MARGIN, mode="reflect", reflect_type="odd"))
        binned = mean_of(bin_moments(data, lambda block, knots=knots: _spline_at(knots, placer(block))), 0.0)  # type: ignore[misc]
        centres = centres + image - binned
    return knots, binned


def _spline_at(knots: np.ndarray, places: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return np.nan_to_num(scan_spline(knots, places[0] + _MARGIN, places[1] + _MARGIN)[0], copy=False)
