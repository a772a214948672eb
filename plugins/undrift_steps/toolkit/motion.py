"""How the scans move over the grid."""

import math
from dataclasses import dataclass

import numpy as np

from undrift import Block, Timelines
from undrift_steps.toolkit.passes import grid_of

_ONE_DIRECTION = 0.9  # the alignment of two equal scans that are 26 degrees apart
_TIMELINES, _VELOCITIES = 3, 500  # of a scan, and of each of them, that are measured
_LAG = 8  # changes of pixel over which a velocity is measured


@dataclass(frozen=True)
class Motion:
    """How the scans move over the grid, as `measure_motion` finds it.

    Parameters
    ----------
    speeds : list of float
        For each scan, in pixels from one sample to the next; 0 if it does not move.
    alignment : float
        1 if all legs are parallel, and 0 if as many cross them at right angles.
    """

    speeds: list[float]
    alignment: float

    @property
    def one_direction(self) -> bool:
        """Whether the legs are too nearly parallel to cross to much purpose."""
        return self.alignment > _ONE_DIRECTION


def measure_motion(data: Timelines) -> Motion:
    """The speed and the directions of the legs, from a few timelines of each scan.

    Parameters
    ----------
    data : Timelines
        With their pixels.

    Returns
    -------
    Motion
    """
    width = grid_of(data).shape[1]

    def measure(block: Block) -> np.ndarray:
        """Rows of velocities (y, x)."""
        found, leg = [np.empty((0, 2))], block.scan.leg
        every = math.ceil(block.scan.shape[0] / _TIMELINES)
        for row in range(math.ceil(block.rows.start / every) * every, block.rows.stop, every):
            pixel = Block(block.scan, block.index, slice(row, row + 1)).pixel[0]
            enters_pixel = (np.diff(pixel, prepend=-1) != 0) & (pixel >= 0) & (leg > 0)
            at = np.flatnonzero(enters_pixel)[::_LAG]
            velocities = (np.diff(np.divmod(pixel[at], width)) / np.diff(at)).T
            found.append(velocities[np.diff(leg[at]) == 0][:: len(at) // _VELOCITIES + 1])
        return np.vstack(found)

    of_scans = [np.vstack(parts) for parts in data.collect(measure)]
    speeds = [float(np.median(np.hypot(*velocities.T))) if len(velocities) else 0.0 for velocities in of_scans]
    turns = np.exp(2j * np.arctan2(*np.vstack(of_scans).T))  # doubled, so that back and forth are alike
    return Motion(speeds, float(abs(turns.mean())) if len(turns) else 0.0)
