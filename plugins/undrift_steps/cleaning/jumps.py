"""Find and mend steps in a timeline's level."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from undrift import Block, Flag, Scan, Timelines, note, step, warn
from undrift.sdk import counted
from undrift_steps.cleaning.common_mode import fit_for_cleaning
from undrift_steps.cleaning.losses import MOST_DISCARDED
from undrift_steps.cleaning.steps_in_level import JUMP, StepSearch, find_steps
from undrift_steps.model.geometry import interval_of, run_edges
from undrift_steps.model.residual import MAPS, SkyFit
from undrift_steps.numerics.robust import FEWEST_FOR_MEDIAN, median_scatter
from undrift_steps.toolkit import measure_motion, with_flag

_LINE_SHARE = 0.4  # of a read-out line's detectors: if so many jump together, all did
_FEWEST_IN_LINE = 3
_FEWEST_VISITS = 2.5  # to a pixel, for the others to outvote one that follows a jump
_MOST_LONELY = 0.1  # of the samples; more are no rim, but a sparse map


@step(memory=MAPS)
def fix_jumps(
    data: Timelines,
    *,
    threshold: Annotated[float, Field(ge=3, description="In sigma of the level's usual changes.")] = 7.0,
    window: Annotated[int, Field(ge=8, description="The samples on each side whose medians are compared.")] = 25,
) -> Timelines:
    """Find lasting steps in each timeline minus the sky, take them out, and let the drift start anew there.

    Run it after a first dedrifting, and run sls_iterative again after it: a detector's drift then has coefficients
    of its own on each side of a jump. The few samples at a jump are flagged. A jump is abrupt and stays, so a decay, a
    glitch's tail, a pass over a source and the usual steps from leg to leg are left alone. If much of a read-out
    line (the detector column `line`) jumps at once, the whole line is mended.
    """
    jumps, good = _find_jumps(data, threshold, window)
    note(jumps=sum(map(len, jumps)))
    if not any(map(len, jumps)):
        return data

    share = sum((found["after"] - found["before"] - 1).sum() for found in jumps) / good
    if share > MOST_DISCARDED:
        warn(
            f"{share:.1%} of the good samples were flagged, at {counted(sum(map(len, jumps)), 'jump')}. If the data "
            "are not so bad, raise fix_jumps' threshold."
        )
    mended = data.rewrite(lambda block: _mend(block, jumps[block.index]), "mending")
    return mended.replace(scans=[_with_breaks(scan, found) for scan, found in zip(mended.scans, jumps, strict=True)])


def _find_jumps(data: Timelines, threshold: float, window: int) -> tuple[list[np.ndarray], float]:
    """Each scan's jumps, and the number of good samples. The fit may hold a copy of the signal, and ends here."""
    fit = fit_for_cleaning(data)
    fit = replace(fit, sky_rms=np.where(_seen_once(fit), np.inf, fit.sky_rms))
    searches = [
        StepSearch(
            threshold=threshold,
            window=window,
            ticks=scan.time / interval_of(scan),
            gaps=run_edges(scan)[1:-1],
            rounding=fit.rounding,
        )
        for scan in data.scans
    ]

    def find(block: Block) -> tuple[np.ndarray, np.ndarray]:
        residual, sky_rms = fit.residuals(block)
        # Medians of many samples bear a sky that adds as much as the noise.
        found, at_gaps = find_steps(searches[block.index], residual, sky_rms <= 2 * fit.flat, block.signal)
        found["detector"] += block.rows.start
        return found, at_gaps

    jumps = []
    for scan, parts in zip(data.scans, fit.data.collect(find, "jumps"), strict=True):
        found, at_gaps = (np.concatenate(column) for column in zip(*parts, strict=True))
        unusual = abs(found["size"]) > threshold * np.append(_usual_steps(at_gaps), 0)[found["gap"]]
        jumps.append(_with_whole_lines(found[unusual], scan, window // 2))
    return jumps, float(fit.count.sum())


def _seen_once(fit: SkyFit) -> np.ndarray:
    """The pixels on the rim that one detector has to itself. A jump there is taken for sky, and shows only later."""
    speed = np.median(measure_motion(fit.data).speeds)
    lonely = fit.count * min(speed, 1.0) < _FEWEST_VISITS
    return lonely & (fit.count[lonely].sum() < _MOST_LONELY * fit.count.sum())


def _usual_steps(at_gaps: np.ndarray) -> np.ndarray:
    """For each gap, the size of the steps that are no jumps: as at the other gaps, or as in the other detectors."""
    detectors, gaps = at_gaps.shape
    usual = np.zeros(gaps)
    if gaps >= FEWEST_FOR_MEDIAN:
        usual = np.fmax(usual, median_scatter(at_gaps.ravel()))
    if detectors >= FEWEST_FOR_MEDIAN:
        usual = np.fmax(usual, median_scatter(at_gaps.T))
    return usual


def _with_whole_lines(jumps: np.ndarray, scan: Scan, reach: int) -> np.ndarray:
    """The jumps, and those that the other detectors of a line must have had within `reach` samples of them."""
    if "line" not in scan.detectors:
        return jumps
    lines, complete = scan.detectors["line"], [jumps]
    for line in np.unique(lines[jumps["detector"]]):
        members = np.flatnonzero(lines == line)
        in_line = np.sort(jumps[lines[jumps["detector"]] == line], order="after")
        # Where one detector's jump is hidden by a source, its bounds are wide, and overlap those of the others.
        apart = in_line["before"][1:] > in_line["after"][:-1] + reach
        for together in np.split(in_line, np.flatnonzero(apart) + 1):
            before, after = together["before"].max(), together["after"].min()
            if len(together) >= max(_FEWEST_IN_LINE, _LINE_SHARE * len(members)):
                missed = np.setdiff1d(members, together["detector"])
                added = np.zeros(len(missed), JUMP)
                added["detector"], added["size"] = missed, np.median(together["size"])
                added["before"], added["after"] = min(before, after - 1), max(after, before + 1)
                complete.append(added)
    return np.concatenate(complete)


def _mend(block: Block, jumps: np.ndarray) -> dict[str, np.ndarray]:
    here = jumps[(jumps["detector"] >= block.rows.start) & (jumps["detector"] < block.rows.stop)]
    if not len(here):
        return {}
    signal, unsure = block.signal.copy(), np.zeros(block.shape, bool)
    for jump in here:
        row = jump["detector"] - block.rows.start
        signal[row, jump["after"] :] -= jump["size"]
        unsure[row, jump["before"] + 1 : jump["after"]] = True
    return with_flag(block, unsure, Flag.JUMP) | {"signal": signal}


def _with_breaks(scan: Scan, jumps: np.ndarray) -> Scan:
    if not len(jumps):
        return scan
    breaks = np.column_stack([jumps["detector"], jumps["after"]])
    return scan.replace(breaks=breaks if scan.breaks is None else np.vstack([scan.breaks, breaks]))
