"""Keep bright sources out of the drift fit."""

from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import ndimage

from undrift import Flag, Grid, InputPath, Timelines, note, step, warn
from undrift_steps.numerics.binning import COUNT, WEIGHT, mean_of, scan_map, scatter_of
from undrift_steps.numerics.neighbours import steepest_step
from undrift_steps.toolkit import (
    Circle,
    Maps,
    bin_moments,
    grid_of,
    inside,
    map_positions,
    read_image,
    with_flag,
)

_MOST_MASKED = 0.1  # of the observed pixels, before growing; the fit needs the rest
_MAPS = Maps(per_thread=4, shared=16)


@step(memory=_MAPS)
def mask_sources(
    data: Timelines,
    *,
    threshold: Annotated[
        float | None, Field(description="Mask pixels brighter than the map's median by this, in the data's unit.")
    ] = None,
    mask: Annotated[InputPath | None, Field(description="A FITS image that is not zero on the sources.")] = None,
    circles: Annotated[list[Circle] | None, Field(description="Circles to mask: ICRS degrees, and arcsec.")] = None,
    structure: Annotated[
        float, Field(gt=0, description="With none of those: mask where the sky varies in a pixel by this, in sigma.")
    ] = 2.0,
    grow: Annotated[
        int | None, Field(ge=0, description="Pixels to add all round. Default: 1 if found, else 0.")
    ] = None,
) -> Timelines:
    """Mask the pixels whose inner structure would leak into the drift. Their samples stay in the map.

    With no parameters it finds them itself, on timelines that have had a first dedrifting. An SLS step after it
    refines the fit, and gls_map leaves no crosses around them. Masks add to those set before.
    """
    grid = grid_of(data)
    _MAPS.require(grid)
    moments, masked = bin_moments(data), np.zeros(grid.shape, bool)
    image = mean_of(moments).reshape(grid.shape)
    if automatic := threshold is None and mask is None and circles is None:
        masked = _structured(moments, image, structure)
    if threshold is not None:
        masked |= image - np.nanmedian(image) > threshold
    if mask is not None:
        masked |= _from_file(mask, grid)
    if circles:
        masked |= inside(circles, grid)
    if grow := int(automatic) if grow is None else grow:
        masked = ndimage.binary_dilation(masked, np.ones((3, 3), bool), grow)
    observed = np.isfinite(image)
    note(masked_pixels=int(np.count_nonzero(masked & observed)))
    if masked[observed].mean() > 0.5:
        warn(f"{masked[observed].mean():.0%} of the map is masked, which leaves little to fit the drift to.")
    flat = masked.ravel() * 1.0
    return data.rewrite(lambda block: with_flag(block, scan_map(flat, block.pixel) > 0, Flag.MASKED), "masking")


def _structured(moments: np.ndarray, image: np.ndarray, limit: float) -> np.ndarray:
    """Pixels whose samples scatter too much, or that a neighbour shows to lie on a steep slope."""
    squares, freedom, typical = scatter_of(moments)
    if not typical >= 0:
        return np.zeros(image.shape, bool)
    typical = max(
        typical, 1e-12 * np.nanmax(abs(image)) ** 2 * moments[:, WEIGHT].sum() / moments[:, COUNT].sum(), 1e-300
    )
    weight = np.where(moments[:, WEIGHT] > 0, moments[:, WEIGHT], np.nan)
    within = (squares / typical - freedom - 6 * np.sqrt(2 * freedom) - 10) / np.maximum(freedom, 1)
    step = steepest_step(image, (typical / weight).reshape(image.shape)).ravel()
    excess = np.fmax(within, step**2 / 12 * weight / np.maximum(moments[:, COUNT], 1) / typical)
    return (excess > max(limit**2, np.quantile(excess[weight > 0], 1 - _MOST_MASKED))).reshape(image.shape)


def _from_file(path: Path, grid: Grid) -> np.ndarray:
    image = read_image(path, plain_shape=grid.shape)
    if image.grid.shape == grid.shape and None in (image.grid.wcs, grid.wcs):
        return np.nan_to_num(image.values) != 0
    return np.nan_to_num(map_positions(grid, lambda at: image.at(at, nearest=True), "A mask on another grid")) != 0
