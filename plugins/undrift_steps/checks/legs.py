"""Which way the legs run."""

import numpy as np

from undrift import Block, Timelines
from undrift_steps.toolkit import grid_of

_TIMELINES = 8  # of each scan, from which the directions are taken


def leg_senses(data: Timelines) -> list[np.ndarray]:
    """For each scan, by leg number: 1 if the leg runs forth along the scan's axis, -1 if back, 0 if unknown."""
    width = grid_of(data).shape[1]

    def displacements(block: Block) -> np.ndarray:
        leg, every = block.scan.leg, -(-block.scan.shape[0] // _TIMELINES)
        total = np.zeros(leg.max() + 1, complex)
        for row in range(block.rows.start + -block.rows.start % every, block.rows.stop, every):
            pixel = Block(block.scan, block.index, slice(row, row + 1)).pixel[0]
            moves = (pixel[1:] >= 0) & (pixel[:-1] >= 0) & (leg[1:] == leg[:-1])
            along_y, along_x = (
                np.bincount(leg[1:][moves], np.diff(coordinate)[moves], len(total))
                for coordinate in np.divmod(pixel, width)
            )
            total += along_x + 1j * along_y
        return total

    senses = []
    for parts in data.collect(displacements):
        displacement = np.sum(parts, axis=0)
        displacement[0] = 0  # between legs
        axis = np.sqrt(np.sum(displacement**2))  # squared, so that back and forth are alike
        senses.append(np.sign(np.real(displacement * np.conj(axis))))
    return senses
