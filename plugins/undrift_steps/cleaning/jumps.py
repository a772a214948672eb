"""Find and mend steps in a timeline's level."""

from typing import Annotated

import numpy as np
from pydantic import Field

from undrift import Block, Flag, Timelines, note, step
from undrift_steps.cleaning.robust_sky import ROBUST_MAPS, RobustSky
from undrift_steps.numerics.outliers import running_median
from undrift_steps.numerics.robust import scatter_where, white_level
from undrift_steps.toolkit import with_flag

Jump = tuple[int, int, int, float]
"""The detector, the last sample before and the first after that can be trusted, and the step."""
_NEAR = 3


@step(memory=ROBUST_MAPS)
def fix_jumps(
    data: Timelines,
    *,
    threshold: Annotated[float, Field(ge=3, description="In sigma of the level's usual changes.")] = 7.0,
    window: Annotated[int, Field(ge=8, description="The samples on each side whose medians are compared.")] = 25,
) -> Timelines:
    """Find lasting steps in each timeline minus the sky, take them out, and let the drift start anew there.

    Run it after a first dedrifting, and run sls_iterative again after it: a detector's drift then has coefficients
    of its own on each side of a jump. The few samples at a jump are flagged.
    """
    sky = RobustSky(data)

    def find(block: Block) -> list[Jump]:
        residuals, slopes, use = sky.residuals(block)
        found: list[Jump] = []
        for row, noise in enumerate(white_level(residuals, use)):
            if noise > 0:
                at = np.flatnonzero(use[row] & (slopes[row] <= max(3 * noise, np.median(slopes[row]))))
                for place, size in _steps(residuals[row, at], block.scan.time[at], noise, threshold, window // 2):
                    found.append((block.rows.start + row, int(at[place - 2]), int(at[place + 1]), size))
        return found

    jumps = [[jump for part in parts for jump in part] for parts in data.collect(find, "jumps")]

    def mend(block: Block) -> dict[str, np.ndarray]:
        own = [jump for jump in jumps[block.index] if block.rows.start <= jump[0] < block.rows.stop]
        if not own:
            return {}
        signal, unsure = block.signal.copy(), np.zeros(block.shape, bool)
        for detector, before, after, size in own:
            signal[detector - block.rows.start, after:] -= size
            unsure[detector - block.rows.start, before + 1 : after] = True
        return with_flag(block, unsure, Flag.JUMP) | {"signal": signal}

    mended = data.rewrite(mend, "mending")
    note(jumps=sum(map(len, jumps)))
    scans = [
        scan.replace(breaks=[*(() if scan.breaks is None else scan.breaks), *((jump[0], jump[2]) for jump in own)])
        if own
        else scan
        for scan, own in zip(mended.scans, jumps, strict=True)
    ]
    return mended.replace(scans=scans)


def _steps(
    residual: np.ndarray, time: np.ndarray, noise: float, threshold: float, half: int
) -> list[tuple[int, float]]:
    """The first sample after each step, and the step's size."""
    if len(residual) < 8 * half:
        return []
    level, index = running_median(residual, half), np.arange(len(residual))
    change = level[np.minimum(index + half, index[-1])] - level[np.maximum(index - half - 1, 0)]
    sigma = max(scatter_where(change[None], change[None] != 0)[0], noise / np.sqrt(half))
    candidates = np.where(abs(change) > threshold * sigma, abs(change), 0)
    steps: list[tuple[int, float]] = []
    while candidates.any():
        peak = int(candidates.argmax())
        size, start, stop = change[peak], max(peak - 2 * half, 0), min(peak + 2 * half, len(residual))
        # Clipped between the two levels, a glitch cannot draw the step to itself.
        phase = np.clip((residual[start:stop] - level[max(peak - half - 1, 0)]) / size, 0, 1) - 0.5
        place = start + int(np.cumsum(phase).argmin()) + 1
        candidates[max(min(place, peak) - half - 1, 0) : max(place, peak) + half + 1] = 0
        if _NEAR < place < len(residual) - _NEAR and all(abs(place - other) > half for other, _ in steps):
            abrupt = np.median(residual[place : place + 2 * _NEAR]) - np.median(
                residual[max(place - 2 * _NEAR, 0) : place]
            )
            # Over a gap in time the level wanders further of its own accord.
            gap = time[place + 1] - time[place - 2] > half * np.median(np.diff(time[start:stop]))
            if abrupt / size > 0.7 and abs(abrupt) > threshold * sigma * (2 if gap else 0.8):
                steps.append((place, float(abrupt)))
    return steps
