"""When a mode counts as weak."""

import numpy as np

from undrift_steps.drift.model import Model
from undrift_steps.toolkit import Motion

_WEAKEST_KEPT = 0.01


def weak_threshold(model: Model, motion: Motion, pixels: int) -> float:
    """The eigenvalue below which a fit would harm the map, by either of two routes.

    Noise in a mode adds 1 / (eigenvalue x pixels) to the map's variance, and 1% is allowed. And a sky that is smooth
    within pixels fits a drift better than it fits the pixels, so a mode that differs from sky only by the rounding
    to pixels would take that part of the sky. Rounding gives the eigenvalue (slope per pixel)^2 / 12.
    """
    rounding = 0.0
    for design, speed in zip(model.designs, motion.speeds, strict=True):
        waves = design.waves[:, : design.edges[-1]]
        slopes = np.diff(waves, axis=1)
        slopes[:, design.edges[1:-1] - 1] = 0
        if speed and slopes.size:
            # A mean of sizes, since a gap in time makes one large step.
            steepness = abs(slopes).mean(axis=1) ** 2 / np.maximum((waves**2).mean(axis=1), 1e-300)
            rounding = max(rounding, steepness.max() / speed**2 / 12)
    return min(_WEAKEST_KEPT, max(100 / pixels, 12 * rounding))
