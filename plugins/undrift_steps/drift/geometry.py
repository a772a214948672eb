"""How the scans move over the grid, and what that means for weak modes."""

from dataclasses import dataclass

import numpy as np

from undrift import Block, Timelines
from undrift_steps.drift.model import Model

_LAG = 8  # changes of pixel over which a direction is measured
_WEAKEST_KEPT = 0.01


@dataclass
class Motion:
    """Each scan's `speed`, in pixels for each sample, and whether all of them run along one line."""

    speed: list[float]
    one_direction: bool


def motion_of(data: Timelines) -> Motion:
    """Measured on a few timelines of each scan."""
    assert data.grid is not None
    width = data.grid.shape[1]

    def strides(block: Block) -> np.ndarray:
        found, every = [np.empty((0, 3))], -(-block.scan.shape[0] // 3)
        for row in range(block.rows.start + -block.rows.start % every, block.rows.stop, every):
            pixel = Block(block.scan, block.index, slice(row, row + 1)).pixel[0]
            at = np.flatnonzero((np.diff(pixel, prepend=-1) != 0) & (pixel >= 0) & (block.scan.leg > 0))[::_LAG]
            along = np.diff(block.scan.leg[at]) == 0
            found.append(np.diff([*np.divmod(pixel[at], width), at]).T[along][:: len(at) // 500 + 1])
        return np.vstack(found)

    speeds, turns = [], []
    for parts in data.collect(strides):
        y, x, samples = np.vstack(parts).T
        speeds.append(float(np.median(np.hypot(x, y) / samples)) if len(x) else 0.0)
        turns.append(np.exp(2j * np.arctan2(y, x)))  # doubled, so that back and forth are alike
    angles = np.concatenate(turns)
    return Motion(speeds, len(angles) > 0 and abs(angles.mean()) > 0.9)


def weak_threshold(model: Model, motion: Motion, pixels: int) -> float:
    """The eigenvalue below which a fit would harm the map, by either of two routes.

    Noise in a mode adds 1 / (eigenvalue x pixels) to the map's variance, and 1% is allowed. And a sky that is smooth
    within pixels fits a drift better than it fits the pixels, so a mode that differs from sky only by the rounding
    to pixels would take that part of the sky. Rounding gives the eigenvalue (slope per pixel)^2 / 12.
    """
    rounding = 0.0
    for design, speed in zip(model.designs, motion.speed, strict=True):
        slopes = np.diff(design.waves, axis=1)
        slopes[:, design.edges[1:-1] - 1] = 0
        if speed and slopes.size:
            # A mean of sizes, since a gap in time makes one large step.
            steepness = abs(slopes).mean(axis=1) ** 2 / np.maximum((design.waves**2).mean(axis=1), 1e-300)
            rounding = max(rounding, steepness.max() / speed**2 / 12)
    return min(_WEAKEST_KEPT, max(100 / pixels, 12 * rounding))
