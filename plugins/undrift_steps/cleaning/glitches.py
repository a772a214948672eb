"""Flag glitches and interference."""

import threading
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import ndimage

from undrift import Block, Flag, Timelines, note, step, workspace
from undrift_steps.cleaning.interference import mark_interference
from undrift_steps.cleaning.losses import warn_of_losses
from undrift_steps.cleaning.robust_sky import ROBUST_MAPS, RobustSky
from undrift_steps.cleaning.timeline_levels import level_of, unbroken_runs
from undrift_steps.cleaning.working_copy import working_copy
from undrift_steps.numerics.outliers import find_outliers, mark_glitches
from undrift_steps.numerics.robust import median_scatter, nan_median
from undrift_steps.toolkit import grid_of

_HALF_WINDOW = 8  # samples; what lasts longer, and does not decay like a glitch, counts as interference
_STRETCH = 256  # samples whose noise is measured together, to 7%
_NOISIER = 1.3  # times the timeline's noise: a stretch above this is truly noisier, and has a limit of its own
_NOISIEST = 3.0  # times it: a stretch above this is itself interference
_SIGNAL_SHARE = 0.6  # of an outlier's height must be in the signal itself
_ROUGH_SIGNAL = 0.7  # of that height: a signal that scatters more cannot tell
_SHARP = 0.3  # of that height; a glitch's first sample has half at least, even with a long tail
_REACH = 4  # samples from steep sky, within which an outlier may be a source that is out of place
_PIXELS_AROUND = 6  # about two beams: the sky that a badly pointed pass may have seen
_OUTLIERS_AT_ONCE = 2000  # which bounds the memory for their surroundings
_FEWEST_VISITS = 4  # that must stand out in one pixel for it to be sky
_VISITS_SHARE = 0.2  # of the pixel's samples, likewise


@step(memory=ROBUST_MAPS)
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
    comes and goes within about 50 samples; slower wander is left for the drift fit and the map. Samples that stand
    out on many separate visits to one pixel are taken for sky. It warns if it flags over 3% of the data, or a tenth
    of a source's core.
    """
    grid = grid_of(data)
    working, sky = working_copy(data)
    most_misplaced = _most_misplaced(sky)
    votes, lock = np.zeros((2, grid.size), np.int64), threading.Lock()

    def flag(block: Block) -> dict[str, np.ndarray]:
        working_block = block if working is data else Block(working.scans[block.index], block.index, block.rows)
        at = np.flatnonzero(_outliers(working_block, block.signal, sky, most_misplaced, threshold, interference))
        pixel = block.pixel.flat[at]
        same_visit = (np.diff(at, prepend=-2) == 1) & (np.diff(pixel, prepend=-1) == 0)
        with lock:
            np.add.at(votes[0], pixel, 1)
            np.add.at(votes[1], pixel[~same_visit], 1)
        return _with_glitches(block, at)

    flagged = data.rewrite(flag, "glitches")
    lost, visits = workspace().comm.allreduce(votes).reshape(2, *grid.shape)
    often = (visits >= _FEWEST_VISITS) & (visits >= _VISITS_SHARE * sky.count)
    always = (lost == sky.count) & (visits > 1) & (lost > 2)
    is_sky = often | always

    def flag_off_sky(block: Block) -> dict[str, np.ndarray]:
        at = np.flatnonzero(Block(flagged.scans[block.index], block.index, block.rows).flags != block.flags)
        return _with_glitches(block, at[~is_sky.flat[block.pixel.flat[at]]])

    lost[is_sky] = 0
    note(glitch_samples=int(lost.sum()))
    remedy = "raise deglitch's threshold" + ("" if interference is None else ", or set its interference to null")
    warn_of_losses("glitches" if interference is None else "glitches or interference", remedy, lost, sky, grid)
    return data.rewrite(flag_off_sky, "glitches") if is_sky.any() else flagged


def _with_glitches(block: Block, at: np.ndarray) -> dict[str, np.ndarray]:
    if not len(at):
        return {}
    flags = block.flags.copy()
    flags.flat[at] |= np.uint16(Flag.GLITCH)
    return {"flags": flags}


def _most_misplaced(sky: RobustSky) -> np.ndarray:
    """For each pixel, the most that bad pointing can add: twice the range of the sky around, as the map is blurred."""
    level = np.nan_to_num(sky.level.astype(np.float32), nan=np.nanmedian(sky.level))
    return 2 * ndimage.morphological_gradient(level, 2 * _PIXELS_AROUND + 1).ravel()


def _outliers(
    block: Block,
    recorded: np.ndarray,
    sky: RobustSky,
    most_misplaced: np.ndarray,
    threshold: float,
    interference: float | None,
) -> np.ndarray:
    """True for the working block's good samples that are glitches or interference. `recorded` is the true signal."""
    residual, leeway = sky.residuals(block)
    calm = np.where(leeway <= sky.calm, residual, np.nan)
    level = level_of(calm, _HALF_WINDOW, unbroken_runs(block.scan))
    calm -= level
    usual, noise = _fast_noise(calm, sky)
    marks = np.empty(block.shape, bool)
    find_outliers(marks, residual, level, leeway, noise, threshold)
    at = np.flatnonzero(marks)
    height = residual.flat[at] - level.flat[at]
    near_source = (_around(leeway, at, _REACH) > noise.flat[at][:, None]).any(axis=1)
    may_be_sky = near_source & (abs(height) < most_misplaced[block.pixel.flat[at]]) & ~_is_sharp(recorded, at, height)
    at = at[_in_signal(block.signal, residual, at, height) & ~may_be_sky]

    marks[:] = False
    rows, starts = np.divmod(at, block.shape[1])
    base = level[rows, np.maximum(starts - 2, 0)]  # from before the glitch, since a long tail lifts the level
    mark_glitches(marks, rows, starts, residual, base, np.hypot(noise.flat[at], leeway.flat[at]), threshold)
    if interference is not None:
        mark_interference(marks, block.signal, level, leeway, usual, interference)
    return marks & ~np.isnan(residual)


def _in_signal(signal: np.ndarray, residual: np.ndarray, at: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Whether these outliers stand out in the signal too. Those that do not are faults of the map."""
    deviations, scatters, length = [], [], signal.shape[1]
    for part in np.array_split(at, len(at) // _OUTLIERS_AT_ONCE + 1):
        near = part[:, None] + np.arange(-_HALF_WINDOW, _HALF_WINDOW + 1)
        usable = (near // length == part[:, None] // length) & ~np.isnan(residual.take(near, mode="clip"))
        around = np.where(usable, signal.take(near, mode="clip"), np.nan)
        around -= nan_median(around)[:, None]
        deviations.append(around[:, _HALF_WINDOW])
        scatters.append(median_scatter(around))
    too_rough_to_tell = np.concatenate(scatters) > _ROUGH_SIGNAL * abs(height)
    return too_rough_to_tell | (np.concatenate(deviations) / height > _SIGNAL_SHARE)


def _is_sharp(signal: np.ndarray, at: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Whether these outliers start abruptly, as a badly pointed pass over a source does not. True beside a NaN."""
    earlier, before, value, after, _ = _around(signal, at, 2).T / height
    return ~((value < 2 * before - earlier) | (value - (before + after) / 2 < _SHARP))


def _around(values: np.ndarray, at: np.ndarray, reach: int) -> np.ndarray:
    """For each of these samples, a row of the values within `reach` of it on its timeline."""
    rows, places = np.divmod(at[:, None], values.shape[1])
    return values[rows, (places + np.arange(-reach, reach + 1)).clip(0, values.shape[1] - 1)]


def _fast_noise(fast: np.ndarray, sky: RobustSky) -> tuple[np.ndarray, np.ndarray]:
    """The scatter of each timeline, and that which holds at each sample. NaN where there are too few to tell."""
    rows, length = fast.shape
    count = max(1, length // _STRETCH)
    stretches = fast[:, : length // count * count].reshape(rows, count, -1)
    enough = np.count_nonzero(~np.isnan(stretches), axis=2) > 2 * _HALF_WINDOW
    local = np.where(enough, np.fmax(median_scatter(stretches), sky.rounding), np.nan)
    usual = nan_median(local)[:, None]
    noise = np.where(local > _NOISIER * usual, np.minimum(local, _NOISIEST * usual), usual).astype(np.float32)
    sizes = np.diff([*range(0, length // count * count, length // count), length])
    return usual[:, 0], np.repeat(noise, sizes, axis=1)
