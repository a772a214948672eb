"""Flag glitches and interference."""

import threading
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import ndimage

from undrift import Block, Flag, Timelines, note, step, workspace
from undrift_steps.cleaning.common_mode import fit_for_cleaning
from undrift_steps.cleaning.glitch_tails import mark_glitches
from undrift_steps.cleaning.interference import HALF_WINDOW, mark_interference
from undrift_steps.cleaning.losses import warn_of_losses
from undrift_steps.cleaning.running_median import level_of
from undrift_steps.model.geometry import Geometry, run_edges
from undrift_steps.model.residual import MAPS, SkyFit
from undrift_steps.model.sources import beam_side
from undrift_steps.model.strips import by_strips
from undrift_steps.numerics.compiled import kernel
from undrift_steps.numerics.robust import median_scatter, nan_median
from undrift_steps.toolkit import grid_of

_STRETCH = 256  # samples whose noise is measured together
_NOISIER = 1 + 4 * 1.17 / _STRETCH**0.5  # times the timeline's noise: four sigma of that measure
_NOISIEST = 3.0  # times it: a stretch above this is itself interference
_SHARP = 0.3  # of an outlier's height, above its neighbours; a glitch's first sample has half, even with a long tail
_OUTLIERS_AT_ONCE = 2000  # which bounds the memory for their surroundings
_FEWEST_VISITS = 4  # that must stand out in one pixel for it to be sky
_VISITS_SHARE = 0.2  # of the pixel's samples, likewise


@step(memory=MAPS)
def deglitch(
    data: Timelines,
    *,
    threshold: Annotated[float, Field(ge=2, description="For brief glitches, in sigma of the fast noise.")] = 4.0,
    interference: Annotated[
        float | None, Field(ge=2, description="For lasting ones, in sigma of the slow noise; none to keep them.")
    ] = 6.0,
) -> Timelines:
    """Flag the samples that disagree with the others on the same sky, so that the cores of sources survive.

    Run it after a first dedrifting, and after fix_jumps. The limit grows where the sky is steep or bright, by as much
    as the data show their pointing and gains to be in error. A glitch is flagged with its tail. Interference is what
    comes and goes within about 5 seconds; slower wander is left for the drift fit and the map. Samples that stand
    out on many separate visits to one pixel are taken for sky. It warns if it flags over 3% of the data, or a tenth
    of a source's core.
    """
    grid = grid_of(data)
    fit, geometry = fit_for_cleaning(data), Geometry.of(data)
    search = _Search(fit, geometry, _most_misplaced(fit, geometry), threshold, interference)
    votes, lock = np.zeros((2, grid.size), np.int64), threading.Lock()

    def flag(block: Block) -> dict[str, np.ndarray]:
        at = _outliers(search, block)
        pixel = block.pixel.flat[at]
        same_visit = (np.diff(at, prepend=-2) == 1) & (np.diff(pixel, prepend=-1) == 0)
        with lock:
            np.add.at(votes[0], pixel, 1)
            np.add.at(votes[1], pixel[~same_visit], 1)
        return _with_glitches(block, at)

    flagged = data.rewrite(flag, "glitches")
    lost, visits = workspace().comm.allreduce(votes).reshape(2, *grid.shape)
    often = (visits >= _FEWEST_VISITS) & (visits >= _VISITS_SHARE * fit.count)
    always = (lost == fit.count) & (visits > 1) & (lost > 2)
    is_sky = often | always

    def flag_off_sky(block: Block) -> dict[str, np.ndarray]:
        at = np.flatnonzero(Block(flagged.scans[block.index], block.index, block.rows).flags != block.flags)
        return _with_glitches(block, at[~is_sky.flat[block.pixel.flat[at]]])

    lost[is_sky] = 0
    note(glitch_samples=int(lost.sum()))
    remedy = "raise deglitch's threshold" + ("" if interference is None else ", or set its interference to null")
    warn_of_losses("glitches" if interference is None else "glitches or interference", remedy, lost, fit)
    return data.rewrite(flag_off_sky, "glitches") if is_sky.any() else flagged


def _with_glitches(block: Block, at: np.ndarray) -> dict[str, np.ndarray]:
    if not len(at):
        return {}
    flags = block.flags.copy()
    flags.flat[at] |= np.uint16(Flag.GLITCH)
    return {"flags": flags}


def _most_misplaced(fit: SkyFit, geometry: Geometry) -> np.ndarray:
    """For each pixel, the most that bad pointing can add: twice the sky's range within two beams, as it is smeared."""
    usual, reach = nan_median(fit.level.ravel()), 2 * beam_side(geometry.beam)

    def twice_the_range(level: np.ndarray) -> np.ndarray:
        filled = np.where(np.isnan(level), usual, level).astype(np.float32)
        return 2 * ndimage.morphological_gradient(filled, 2 * reach + 1)

    return by_strips(twice_the_range, fit.level, reach=reach).ravel()


@dataclass(frozen=True)
class _Search:
    fit: SkyFit
    geometry: Geometry
    most_misplaced: np.ndarray
    threshold: float
    interference: float | None


def _outliers(search: _Search, recorded: Block) -> np.ndarray:
    """The flat indices of the block's good samples that are glitches or interference."""
    fit, threshold, block = search.fit, search.threshold, search.fit.block(recorded)
    residual, sky_rms = fit.residuals(block)
    fast = np.where(sky_rms <= fit.flat, residual, np.nan)
    level = level_of(fast, HALF_WINDOW, run_edges(block.scan))
    fast -= level
    usual, noise = _fast_noise(fast, fit.rounding)
    marks = np.empty(block.shape, bool)
    _find_outliers(marks, residual, level, sky_rms, noise, threshold)
    at = np.flatnonzero(marks)
    height = residual.flat[at] - level.flat[at]
    # One badly pointed pass over a source is no part of the variance that most passes show.
    within_a_beam = _around(sky_rms, at, search.geometry.samples_across(1, block.index))
    may_be_sky = (within_a_beam > noise.flat[at][:, None]).any(axis=1) & ~_is_sharp(recorded.signal, at, height)
    may_be_sky &= abs(height) < search.most_misplaced[block.pixel.flat[at]]
    at = at[_in_signal(block.signal, residual, at, height) & ~may_be_sky]

    marks[:] = False
    rows, starts = np.divmod(at, block.shape[1])
    base = level[rows, np.maximum(starts - 2, 0)]  # from before the glitch, since a long tail lifts the level
    mark_glitches(marks, rows, starts, residual, base, np.hypot(noise.flat[at], sky_rms.flat[at]), threshold)
    if search.interference is not None:
        mark_interference(marks, block, level, sky_rms, usual, search.interference)
    at = np.flatnonzero(marks)
    return at[~np.isnan(residual.take(at))]


@kernel
def _find_outliers(
    marks: np.ndarray, residual: np.ndarray, level: np.ndarray, sky_rms: np.ndarray, noise: np.ndarray, threshold: float
) -> None:
    """Mark the samples that stand `threshold` times their expected rms from the level."""
    for row in range(residual.shape[0]):
        for i in range(np.uint64(residual.shape[1])):
            height = np.float64(residual[row, i] - level[row, i])
            variance = np.float64(noise[row, i]) ** 2 + np.float64(sky_rms[row, i]) ** 2
            marks[row, i] = height * height > threshold * threshold * variance


def _in_signal(signal: np.ndarray, residual: np.ndarray, at: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Whether most of each outlier is in the signal too, or that is too rough to tell. If not, the map is wrong."""
    deviations, scatters, length = [], [], signal.shape[1]
    for part in np.array_split(at, len(at) // _OUTLIERS_AT_ONCE + 1):
        near = part[:, None] + np.arange(-HALF_WINDOW, HALF_WINDOW + 1)
        usable = (near // length == part[:, None] // length) & ~np.isnan(residual.take(near, mode="clip"))
        around = np.where(usable, signal.take(near, mode="clip"), np.nan)
        around -= nan_median(around)[:, None]
        deviations.append(around[:, HALF_WINDOW])
        scatters.append(median_scatter(around))
    too_rough_to_tell = 2 * np.concatenate(scatters) ** 2 > height**2
    return too_rough_to_tell | (np.concatenate(deviations) / height > 1 / 2)


def _is_sharp(signal: np.ndarray, at: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Whether these outliers start abruptly, as a badly pointed pass over a source does not. True beside a NaN."""
    earlier, before, value, after, _ = _around(signal, at, 2).T / height
    return ~((value < 2 * before - earlier) | (value - (before + after) / 2 < _SHARP))


def _around(values: np.ndarray, at: np.ndarray, reach: int) -> np.ndarray:
    """For each of these samples, a row of the values within `reach` of it on its timeline."""
    rows, places = np.divmod(at[:, None], values.shape[1])
    return values[rows, (places + np.arange(-reach, reach + 1)).clip(0, values.shape[1] - 1)]


def _fast_noise(fast: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """The scatter of each timeline, and that which holds at each sample. NaN where there are too few to tell."""
    rows, length = fast.shape
    count = max(1, length // _STRETCH)
    stretches = fast[:, : length // count * count].reshape(rows, count, -1)
    enough = np.count_nonzero(~np.isnan(stretches), axis=2) > 2 * HALF_WINDOW
    local = np.where(enough, np.fmax(median_scatter(stretches), rounding), np.nan)
    usual = nan_median(local)[:, None]
    noise = np.where(local > _NOISIER * usual, np.minimum(local, _NOISIEST * usual), usual).astype(np.float32)
    sizes = np.diff([*range(0, length // count * count, length // count), length])
    return usual[:, 0], np.repeat(noise, sizes, axis=1)
