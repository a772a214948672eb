"""Where the sources are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from undrift import Block, Flag, Timelines
from undrift_steps.numerics.robust import median_scatter, thinned
from undrift_steps.numerics.smoothing import local_averager
from undrift_steps.toolkit import grid_of

NEIGHBOURS = np.ones((3, 3), bool)
_BACKGROUND_BEAMS = 4  # the side of the square whose mean is a compact source's background


def find_sources(
    strength: np.ndarray,
    observed: np.ndarray,
    peak: float,
    *,
    edge: float | None = None,
    most: float = 1.0,
    known: np.ndarray | None = None,
) -> np.ndarray:
    """The pixels whose `strength` exceeds `peak`, and those joined to them, or to `known` ones, that exceed `edge`.

    The strength is any measure of how far the sky stands out from what is expected. The limits are raised so that no
    more than the share `most` of the observed pixels passes. A sparse raster leaves rows of pixels unobserved, and a
    source goes on across those.
    """
    strength = np.nan_to_num(strength)
    least = np.quantile(thinned(strength[observed]), 1 - most) if most < 1 and observed.any() else -np.inf
    found = strength > max(peak, least)
    if known is not None:
        found |= known
    if edge is None:
        return found
    wings = strength > max(edge, least)
    holes = ndimage.binary_dilation(wings, NEIGHBOURS) & ~observed
    return ndimage.binary_propagation(found, NEIGHBOURS, found | wings | holes)


@dataclass(frozen=True)
class Contrast:
    """How a map stands out from its local background, on the scale of the beam. Each array is (ny, nx)."""

    filled: np.ndarray
    """The map, with its holes filled from their neighbours."""
    height: np.ndarray
    """That, less its local background."""
    strength: np.ndarray
    """The rms of that height over a beam's width, in sigma."""
    side: int
    """The odd number of pixels, 3 at least, that is nearest to the beam's width."""

    @classmethod
    def of(cls, image: np.ndarray, error: np.ndarray, noise_maps: Sequence[np.ndarray], beam: float) -> Contrast:
        """Against the noisiest of `noise_maps`. `error` is that of white noise, and `beam` is in pixels."""
        observed = np.isfinite(image) & (error > 0)
        side = beam_side(beam)
        weight = np.where(observed, (np.median(error[observed]) / np.where(observed, error, 1)) ** 2, 0).clip(max=1)
        image = image - np.median(image[observed])
        in_beam, background = local_averager(weight, side), local_averager(weight, _BACKGROUND_BEAMS * side + 1)
        nearby = local_averager(observed, side)
        depth = np.sqrt(nearby(weight).clip(min=0))

        def scatter(noise: np.ndarray) -> float:
            values = np.nan_to_num(noise)
            standing_out = ((in_beam(values) - background(values)) * depth)[np.isfinite(noise) & observed]
            return float(np.nan_to_num(median_scatter(thinned(standing_out)))) if len(standing_out) else 0.0

        level = background(image)
        in_sigma = (in_beam(image) - level) * depth / (max(map(scatter, noise_maps), default=0) or np.inf)
        filled = np.where(observed, image, nearby(image))
        return cls(filled, filled - level, np.sqrt(nearby(in_sigma**2).clip(min=0)), side)


def beam_side(beam: float) -> int:
    """The odd number of pixels, 3 at least, that is nearest to a beam of that many."""
    return max(3, 2 * round((beam - 1) / 2) + 1)


def masked_sky(data: Timelines) -> np.ndarray:
    """The pixels in which every good sample is masked: a mask of the sky, as one of a detector or a leg is not."""
    grid = grid_of(data)

    def add(kinds: np.ndarray, block: Block) -> None:
        kinds[0, block.pixel[block.flags == Flag.MASKED]] = 1
        kinds[1, block.pixel[block.flags == 0]] = 1

    masked, plain = data.accumulate(lambda: np.zeros((2, grid.size + 1), np.int32), add, "masks")[:, :-1] > 0
    return (masked & ~plain).reshape(grid.shape)
