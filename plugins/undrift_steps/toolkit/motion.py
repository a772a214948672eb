"""How the scans move over the grid."""

import numpy as np

from undrift import Block, Timelines
from undrift_steps.toolkit.passes import grid_of

_ONE_DIRECTION = 0.9  # the alignment of two equal scans that are 26 degrees apart
_LAG = 8  # changes of pixel over which a velocity is measured


class Motion:
    """`velocities` along the legs of a few timelines of each scan: rows of (y, x), in pixels for each sample."""

    def __init__(self, data: Timelines) -> None:
        width = grid_of(data).shape[1]

        def measure(block: Block) -> np.ndarray:
            found, every = [np.empty((0, 2))], -(-block.scan.shape[0] // 3)
            for row in range(block.rows.start + -block.rows.start % every, block.rows.stop, every):
                pixel = Block(block.scan, block.index, slice(row, row + 1)).pixel[0]
                at = np.flatnonzero((np.diff(pixel, prepend=-1) != 0) & (pixel >= 0) & (block.scan.leg > 0))[::_LAG]
                strides = np.diff(np.divmod(pixel[at], width)) / np.diff(at)
                found.append(strides.T[np.diff(block.scan.leg[at]) == 0][:: len(at) // 500 + 1])
            return np.vstack(found)

        self.velocities = [np.vstack(parts) for parts in data.collect(measure)]
        self.speeds = [float(np.median(np.hypot(*own.T))) if len(own) else 0.0 for own in self.velocities]
        turns = np.exp(2j * np.arctan2(*np.vstack(self.velocities).T))  # doubled, so that back and forth are alike
        self.alignment = float(abs(turns.mean())) if len(turns) else 0.0
        """1 if all legs are parallel, and 0 if as many cross them at right angles."""
        self.one_direction = self.alignment > _ONE_DIRECTION
