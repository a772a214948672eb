"""Keep bright sources out of the drift fit."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import ndimage

from undrift import Block, Flag, Grid, InputPath, Timelines, UsageError, note, step, warn
from undrift_steps.cleaning.running_median import level_of
from undrift_steps.model.geometry import Geometry, run_edges
from undrift_steps.model.residual import MAPS, MASKABLE, SkyFit
from undrift_steps.model.scatter import IN_PIXEL
from undrift_steps.model.sources import find_sources
from undrift_steps.numerics.binning import mean_of
from undrift_steps.numerics.robust import median_scatter, nan_median
from undrift_steps.numerics.smoothing import grown
from undrift_steps.toolkit import (
    Circle,
    bin_moments,
    grid_of,
    inside,
    map_positions,
    read_image,
    with_flag,
)

_STRUCTURE = 2.0
_TOO_MUCH_MASKED = 0.5  # of them, in the end
_HIGH_PASS_BEAMS = 6  # on each side, so that a source and its wings do not lift the median
_HIGH_PASS_SAMPLES = (8, 150)  # the least, for a steady median, and the most, for its cost
_CORE = 6.0  # sigma of one sample, which neither noise nor weather reaches
_WING = 1.5  # sigma of one sample: a source is followed down to this


@step(memory=MAPS)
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
    ] = _STRUCTURE,
    grow: Annotated[
        int | None, Field(ge=0, description="Pixels to add all round. Default: 1 if found, else 0.")
    ] = None,
) -> Timelines:
    """Mask the pixels whose inner structure would leak into the drift. Their samples stay in the map.

    With no parameters it finds them itself. Before any drift fit, as after remove_offsets, it finds the compact ones
    in timelines that are high-pass filtered for the purpose, and masks them out to their faint wings, so that the
    first fit cannot spread them. After a fit it finds all steep sky; run deglitch first then. An SLS step after it
    refines the fit, and gls_map leaves no crosses around them. Masks add to those set before.
    """
    grid = grid_of(data)
    automatic = threshold is None and mask is None and circles is None
    if not automatic and structure != _STRUCTURE:
        raise UsageError("structure is for a search, and threshold, mask or circles stand in for that. Use two steps.")
    masked = _compact_sources(data, structure) if automatic and not data.drifts else np.zeros(grid.shape, bool)
    moments = bin_moments(data)
    image = mean_of(moments).reshape(grid.shape)
    if automatic and data.drifts:
        masked = _steep_sky(SkyFit.of(data, moments), structure)
    if threshold is not None:
        masked |= image - np.nanmedian(image) > threshold
    if mask is not None:
        masked |= _from_file(mask, grid)
    if circles:
        masked |= inside(circles, grid)
    grow = int(automatic) if grow is None else grow
    masked = grown(masked, grow)
    observed = np.isfinite(image)
    note(masked_pixels=int(np.count_nonzero(masked & observed)))
    if masked[observed].mean() > _TOO_MUCH_MASKED:
        warn(f"{masked[observed].mean():.0%} of the map is masked, which leaves little to fit the drift to.")
    if not masked.any():
        return data
    by_pixel = np.append(masked, False)  # the last is for the samples without a pixel, which have -1
    return data.rewrite(lambda block: with_flag(block, by_pixel.take(block.pixel), Flag.MASKED), "masking")


def _steep_sky(fit: SkyFit, limit: float) -> np.ndarray:
    """The pixels within which the sky varies by `limit` times the noise."""
    return find_sources(IN_PIXEL * fit.slope, fit.count > 0, limit * fit.scatter.noise, most=MASKABLE)


def _compact_sources(data: Timelines, limit: float) -> np.ndarray:
    """The sources that stand out from each timeline's running median, which no drift or glitch makes or hides."""
    geometry = Geometry.of(data)

    def high_pass(block: Block) -> dict[str, np.ndarray]:
        half = geometry.samples_across(_HIGH_PASS_BEAMS, block.index)
        signal = np.where(block.good, block.signal, np.nan)
        edges = run_edges(block.scan)
        # A running median cannot follow a slope to the very end of a leg.
        for start, stop in pairwise(edges):
            signal[:, start:stop] -= _robust_line(signal[:, start:stop])
        level = level_of(signal, int(np.clip(half, *_HIGH_PASS_SAMPLES)), edges)
        fast = signal - level
        # In each timeline's own sigma, so that the weather of a bad scan is not taken for sources.
        scatter = median_scatter(fast)[:, None]
        return {"signal": np.nan_to_num(fast / scatter)}

    fit = SkyFit.of(data.rewrite(high_pass, "high-pass"))
    observed, height = fit.count > 0, abs(fit.level)
    steep = find_sources(fit.sky_rms, observed, limit, most=MASKABLE)
    cores = steep & (height > _CORE)
    return ndimage.binary_fill_holes(find_sources(height, observed, np.inf, edge=_WING, most=MASKABLE, known=cores))


def _robust_line(values: np.ndarray) -> np.ndarray:
    """For each row, the line through the medians of its two halves; level if one of them is all NaN."""
    half = (values.shape[1] + 1) // 2
    first, second = nan_median(values[:, :half])[:, None], nan_median(values[:, -half:])[:, None]
    rise = np.nan_to_num(second - first)
    along = (np.arange(values.shape[1]) - (half - 1) / 2) / half
    return np.nan_to_num(np.where(np.isnan(first), second, first)) + rise * along


def _from_file(path: Path, grid: Grid) -> np.ndarray:
    image = read_image(path, plain_shape=grid.shape)
    if image.grid.shape == grid.shape and None in (image.grid.wcs, grid.wcs):
        return np.nan_to_num(image.values) != 0
    return np.nan_to_num(map_positions(grid, lambda at: image.at(at, nearest=True), "A mask on another grid")) != 0
