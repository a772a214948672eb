"""Warnings for steps that discard much, or that cut into a source."""

import numpy as np
from scipy import ndimage

from undrift import Grid, warn
from undrift_steps.cleaning.robust_sky import RobustSky
from undrift_steps.numerics.neighbours import neighbours_of

MOST_DISCARDED = 0.03  # of the good samples; real glitches and interference seldom take more
_MOST_OF_A_CORE = 0.1  # of its samples
_SOURCE_HEIGHT = 20.0  # sigma of one sample
_SOURCE_REACH = 7  # pixels: the side of the square in which a source's peak and its foot are sought
_FEWEST_IN_A_CORE = 50  # samples; fewer could all be those of one glitch


def warn_of_losses(what: str, remedy: str, lost: np.ndarray, sky: RobustSky, grid: Grid) -> None:
    """Warn if the samples `lost` from each pixel, for the reason `what`, are many, or are much of a source's core."""
    share = lost.sum() / sky.count.sum()
    if share > MOST_DISCARDED:
        warn(f"{share:.1%} of the good samples were flagged as {what}. If the data are not so bad, {remedy}.")
    if not _has_holes(lost, sky):
        return
    cores, number = ndimage.label(_cores(sky))
    had, gone = (np.bincount(cores.ravel(), values.ravel(), number + 1)[1:] for values in (sky.count, lost))
    shares = np.where(had >= _FEWEST_IN_A_CORE, gone / had, 0.0)
    if (shares > _MOST_OF_A_CORE).any():
        y, x = np.mean(np.nonzero(cores == shares.argmax() + 1), axis=1)
        place = f"pixel ({x:.0f}, {y:.0f})"
        if grid.wcs is not None:
            place = f"{grid.wcs.pixel_to_world(x, y).to_string(precision=4)} degrees"
        warn(
            f"{shares.max():.0%} of the samples on the bright spot at {place} were flagged as {what}. If it is a "
            f"source that varies or moves, its flux will be wrong: {remedy}."
        )


def _has_holes(lost: np.ndarray, sky: RobustSky) -> bool:
    """Whether any pixel has lost as much, with its neighbours, as a damaged core would. Few maps need a closer look."""
    hit = (lost > _MOST_OF_A_CORE * sky.count) & (sky.leeway > sky.calm)
    gone, had = (values[hit] + np.nansum(neighbours_of(values, hit), axis=1) for values in (lost, sky.count))
    return bool((gone > _MOST_OF_A_CORE * np.maximum(had, _FEWEST_IN_A_CORE)).any())


def _cores(sky: RobustSky) -> np.ndarray:
    """The pixels above half the height of a bright, compact source."""
    level = np.nan_to_num(sky.level, nan=float(np.nanmedian(sky.level)))
    foot = ndimage.grey_opening(level, 2 * _SOURCE_REACH + 1)
    height = level - foot
    peak = ndimage.maximum_filter(height, _SOURCE_REACH)
    # On the rim of the map one visit may have a pixel to itself, so that any fault looks like a source.
    mapped = ndimage.binary_closing(sky.count > 0, np.ones((3, 3), bool))
    inner = ndimage.minimum_filter(mapped, _SOURCE_REACH, mode="constant")
    return (peak > _SOURCE_HEIGHT * sky.noise) & (height > peak / 2) & (sky.count > 0) & inner
