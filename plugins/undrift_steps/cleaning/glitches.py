"""Flag glitches and interference."""

from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import ndimage

from undrift import Block, Flag, Timelines, note, step, workspace
from undrift_steps.cleaning.robust_sky import ROBUST_MAPS, RobustSky
from undrift_steps.numerics.binning import scan_map
from undrift_steps.numerics.outliers import running_median
from undrift_steps.numerics.robust import scatter_where, white_level
from undrift_steps.toolkit import grid_of, with_flag

_HALF_WINDOW = 8  # samples; what lasts longer counts as interference
_SUSPECT = 1 << 14  # a flag bit that only this step's first pass sets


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

    Run it after a first dedrifting, and after fix_jumps. The limit grows where the sky is steep. Samples that stand
    out on many separate visits to one pixel are taken for sky.
    """
    sky, size = RobustSky(data), grid_of(data).size

    def suspect(block: Block) -> dict[str, np.ndarray]:
        brief, lasting = np.zeros((2, *block.shape), bool)
        residuals, slopes, use = sky.residuals(block)
        white = white_level(residuals, use)
        for row in np.flatnonzero(np.count_nonzero(use, axis=1) > 2 * _HALF_WINDOW):
            at = np.flatnonzero(use[row])
            noise = max(np.nan_to_num(white[row]), 1e-6 * abs(block.signal[row, at]).max())
            brief[row, at], lasting[row, at] = _outliers(
                residuals[row, at], slopes[row, at], noise, threshold, interference
            )
        return {"flags": block.flags | brief * np.uint16(_SUSPECT) | lasting * np.uint16(_SUSPECT >> 1)}

    suspected = data.rewrite(suspect, "glitches")

    def vote(votes: np.ndarray, block: Block) -> None:
        brief = block.flags & _SUSPECT != 0
        brief[:, 1:] &= ~(brief[:, :-1] & (np.diff(block.pixel, axis=1) == 0))  # a visit counts once
        np.add.at(votes[0], block.pixel[brief], 1)
        np.add.at(votes[1], block.pixel[block.flags & (_SUSPECT | _SUSPECT >> 1) != 0], 1)

    visits, suspects = suspected.accumulate(lambda: np.zeros((2, size)), vote)
    is_sky = 1.0 * (((visits >= 4) & (visits >= 0.2 * sky.count)) | ((suspects == sky.count) & (suspects > 2)))
    counts = [0]

    def decide(block: Block) -> dict[str, np.ndarray]:
        marks = Block(suspected.scans[block.index], block.index, block.rows).flags & (_SUSPECT | _SUSPECT >> 1)
        glitch = (marks != 0) & (scan_map(is_sky, block.pixel) == 0)
        counts.append(int(np.count_nonzero(glitch)))
        return with_flag(block, glitch, Flag.GLITCH)

    flagged = data.rewrite(decide, "glitches")
    note(glitch_samples=sum(workspace().comm.allgather(sum(counts))))
    return flagged


def _outliers(
    residual: np.ndarray, slope: np.ndarray, noise: float, threshold: float, interference: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The brief and the lasting outliers of one timeline's good samples."""
    calm = np.flatnonzero(slope <= max(2 * noise, np.median(slope)))
    slow = running_median(residual[calm], _HALF_WINDOW)
    level = np.interp(np.arange(len(residual)), calm, slow)
    fast = (residual - level)[calm]
    # A median is one of its samples, which makes some differences exactly zero.
    fast_sigma, slow_sigma = np.fmax(scatter_where(np.array([fast, slow]), np.array([fast != 0, slow != 0])), 0)
    fast_sigma, slow_sigma = max(fast_sigma, noise), max(slow_sigma, noise / 2)
    brief = abs(residual - level) > np.hypot(threshold * fast_sigma, 0.8 * slope)
    lasting = np.zeros(len(residual), bool)
    if interference is not None and (core := abs(level) > np.hypot(interference * slow_sigma, slope)).any():
        lasting = ndimage.binary_propagation(core, mask=core | (abs(level) > np.hypot(2 * slow_sigma, slope)))
    return brief & ~lasting, lasting
