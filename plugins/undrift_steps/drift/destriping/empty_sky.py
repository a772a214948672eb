"""Decide where the sky is empty, and how strong a prior toward zero the data allow there.

`zero_weight` is the weight of that prior, over the weight of a pixel's samples. It is infinite in a baseline fit, and
zero in SLS.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from undrift import Timelines
from undrift_steps.drift.destriping.destriper import Destriper
from undrift_steps.drift.destriping.emission import (
    faintest_seen,
    find_emission,
    plainly_bright,
    sign_of_sources,
    with_margin,
)
from undrift_steps.drift.destriping.posterior import Posterior
from undrift_steps.drift.destriping.simulations import Sums
from undrift_steps.drift.destriping.sloped_sky import squares
from undrift_steps.drift.iteration import Stopping
from undrift_steps.toolkit import Motion, grid_of, stretches

WEAK_PRIOR, STRONG_PRIOR, HELD_AT_ZERO = 0.003, 0.03, np.inf
"""Values of `zero_weight`. The weak prior settles only what crossed legs leave open."""
_CONTRADICTED = 3.0  # a stronger prior is refused if it moves the map by this times the variance that chance gives
_WINGS_CROSSED, _WINGS_UNCROSSED = 0.4, 0.25  # of a source's width; without crossings, free sky gets stripes
_MOST_GROWTH = 2.0  # of the usual leg's drift variance during the search: more would be sky that was not yet found
_MANY_LEGS = 120  # a prior that is learnt from fewer misses the rare large drifts, so thresholds are raised
_RAISED_BY = 1.5, 2.5  # by at least, and at most, this factor
_LEGS_IN_A_CELL = 3.0  # the legs that must share a cell of sky for their differences to show the drift
_MOST_TRACKS = 4  # of a scan's detectors, so many are taken to go over the same track, as those of one feed do


class _Round(NamedTuple):
    """One fit, and one search for emission in its map."""

    zero_weight: float
    raised: bool = False  # raise the thresholds, the more the fewer legs there are
    of_strongest: float = 0.0  # take only peaks that are this significant beside the strongest
    keep: bool = False  # what was found before; else that is looked for again
    learn: float | None = None  # the zero_weight with which to learn the drift's prior first


# While a bright source is held at zero, false ones show around it. So the first rounds take only the strongest.
_CROSSED = (
    _Round(WEAK_PRIOR, of_strongest=0.5),
    _Round(WEAK_PRIOR, of_strongest=0.3),
    _Round(WEAK_PRIOR, of_strongest=0.1, learn=0.0),
    _Round(WEAK_PRIOR),
    _Round(STRONG_PRIOR, keep=True),
)
# A cloud over a few neighbouring legs looks like a source, unless their drifts are learnt with the sky held empty.
_UNCROSSED = (
    _Round(WEAK_PRIOR, raised=True, of_strongest=0.5),
    _Round(WEAK_PRIOR, raised=True),
    _Round(STRONG_PRIOR, raised=True, learn=HELD_AT_ZERO),
    _Round(STRONG_PRIOR, learn=HELD_AT_ZERO),
    _Round(HELD_AT_ZERO, keep=True, learn=HELD_AT_ZERO),
    _Round(HELD_AT_ZERO, keep=True),
)


@dataclass
class EmptySky:
    """What is assumed of the sky."""

    emission: np.ndarray
    """The pixels where the sky is free. Elsewhere it is drawn toward zero."""
    zero_weight: float
    faintest: float
    """Wide emission that is fainter than this could not have been found."""


def cell_side(data: Timelines, sums: Sums, motion: Motion) -> int:
    """The side of squares of pixels that are just large enough for several legs to pass through each."""
    shape = grid_of(data).shape
    length = sum(
        scan.signal.size * speed / min(scan.shape[0], _MOST_TRACKS)
        for scan, speed in zip(data.scans, motion.speeds, strict=True)
    )
    length *= sums.count / data.size
    for side in range(1, max(min(shape) // 4, 1) + 1):
        cells = len(np.unique(squares(shape, side)[sums.weight > 0]))
        if length / side >= _LEGS_IN_A_CELL * cells:
            break
    return side


def wide_bright_sources(sums: Sums, shape: tuple[int, int], side: int, orders: int) -> np.ndarray:
    """The pixels in which neighbouring legs agree on bright emission, after a baseline of so many waveforms.

    Such a source curves within a cell of sky. That would be learnt as a large drift, which would then hide the source.
    """
    if side == 1:
        return np.zeros(shape, bool)
    rigid = np.flatnonzero((sums.operators.model.columns()["waveform"] < orders) & (sums.gram.diagonal() > 0))
    gram = sums.gram[rigid][:, rigid]
    coefficients = np.zeros_like(sums.projected)
    coefficients[rigid, 0] = spsolve(
        (gram + 1e-12 * sparse.diags_array(gram.diagonal())).tocsc(), sums.projected[rigid, 0]
    )
    image = sums.binned_less(coefficients, 0.0)[:, 0, 0] / np.where(sums.weight > 0, sums.weight, np.inf)
    return plainly_bright(image.reshape(shape), sums.weight.reshape(shape), max(side, 3))


def find_empty_sky(destriper: Destriper, known: np.ndarray, side: int, stop: Stopping) -> EmptySky:
    """Free the sky where the map has emission, fit again, and so on. The pixels `known` have some."""
    weight = destriper.sums.weight.reshape(known.shape)
    found, sign = known, 0.0
    wings = _WINGS_CROSSED if destriper.crossed else _WINGS_UNCROSSED
    free = with_margin(known, np.zeros(known.shape), wings)
    legs = sum(len(stretches(scan, "leg")) for scan in destriper.sums.operators.data.scans)
    factor = float(np.clip(np.sqrt(_MANY_LEGS / max(legs, 1)), *_RAISED_BY))
    widest = _MOST_GROWTH * destriper.prior.variance()
    fits: dict[float, Posterior] = {}  # the latest under each zero_weight
    for turn in _CROSSED if destriper.crossed else _UNCROSSED:
        # With cells of one pixel, the prior that was learnt before owes nothing to the sky.
        if turn.learn is not None and (side > 1 or not destriper.crossed):
            destriper.learn(destriper.sky(free, side, turn.learn), stop)
            destriper.prior.limit(widest)
            fits.clear()
        destriper.solve(destriper.sky(free, side, turn.zero_weight), stop)
        fits[turn.zero_weight] = destriper.fit
        maps = destriper.maps()
        sign = sign or sign_of_sources(maps, weight)
        threshold_factor = factor if turn.raised else 1.0
        found = find_emission(sign * maps, weight, found if turn.keep else known, threshold_factor, turn.of_strongest)
        free = with_margin(found, sign * maps[0], wings)
    return _strongest_prior_allowed(destriper, free, side, stop, fits)


def _strongest_prior_allowed(
    destriper: Destriper, emission: np.ndarray, side: int, stop: Stopping, starts: dict[float, Posterior]
) -> EmptySky:
    """Tighten the prior for as long as the map moves no more than the simulations' maps do, whose sky is empty.

    `starts` has earlier fits by their zero_weight, which are nearer the answer than the fit under another one.
    """

    def maps_under(zero_weight: float) -> np.ndarray:
        destriper.fit = starts.get(zero_weight, destriper.fit)
        destriper.solve(destriper.sky(emission, side, zero_weight), stop)
        return destriper.maps()

    weight, under_weak_prior = destriper.sums.weight.reshape(emission.shape), maps_under(WEAK_PRIOR)
    assumed = EmptySky(emission, WEAK_PRIOR, faintest_seen(under_weak_prior, weight))
    for zero_weight in (STRONG_PRIOR, HELD_AT_ZERO):
        accepted = destriper.fit
        moved = np.sum((maps_under(zero_weight) - under_weak_prior) ** 2 * weight, axis=(1, 2))
        if moved[0] > _CONTRADICTED * moved[1:].mean():
            destriper.fit = accepted
            break
        assumed.zero_weight = zero_weight
    return assumed
