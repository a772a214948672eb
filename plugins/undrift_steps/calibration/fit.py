"""Fit the sky, the pointing and the gains together, in rounds of one Gauss-Newton step each."""

from collections.abc import Sequence

import numpy as np

from undrift_steps.calibration.array_model import FOCAL_PLANE
from undrift_steps.calibration.interference import find_tones
from undrift_steps.calibration.pieces import Fit, Piece
from undrift_steps.calibration.significance import SIGNIFICANCE, judge
from undrift_steps.calibration.system import gradient, information, solve
from undrift_steps.calibration.weighting import excess_without_sky, remove_interference, weigh

_SKY_ROUNDS = (2, 6)  # the least and the most that fit the sky alone, before any effect is tested
_STILL_FALLING = 0.7  # the sky is not yet fitted while a round cuts the residuals' variance to less than this share
_MOST_ROUNDS = 25
_STEADY_ROUNDS = 3  # after which the steady effects leave too little to pass for jitter
_LAST_ROUNDS = 2  # after jitter, for the gains that only bright sources show
_SETTLED = 0.04  # a round that changes the calibrated signal by this share of the noise in the sky is the last
_SETTLED_IN_MAP = 0.5  # if that is also less than this share of the noise in a map of all the samples
_INTERFERED = 2.0  # residuals with more than this times the white noise's variance are searched for interference
_BRIGHT = 10.0  # a first sky that takes all but a tenth of the variance on the scale of the beam is bright
_BEYOND_REACH = 0.3  # knots of pointing error, at which some passes over a source lie a whole beam apart
_FIRST_STEP = 1.5  # the jitter, over as much as the first round finds of it
_WIDER = 0.5  # of the baseline's corner, once jitter is found: wider structure is then worth its shared noise
_CREEPING = 0.08  # of _SETTLED, under jitter: a round takes only a quarter of the warp that is left
_NEGLIGIBLE = 1e-3  # in knots, or of a gain: too little to take back


def detect(fit: Fit, pieces: Sequence[Piece], share: float) -> None:
    """Fit the sky and the steady effects, and then look for jitter. The pieces hold this `share` of the data.

    Jitter comes last, because its many unknowns would take up part of any other fault.
    """
    if not _fit_sky(fit, pieces):
        return
    _advance(fit, pieces, whole=True)
    if fit.pointing_error > _BEYOND_REACH and any(prior.variance for prior in fit.pointing.priors.values()):
        weigh(fit, pieces)  # to see what that round has left
        if fit.pointing_error > _BEYOND_REACH:
            _align_roughly(fit, pieces)
    _settle(fit, pieces, share, _STEADY_ROUNDS)
    if "jitter" in fit.pointing.effects:
        if fit.found:
            weigh(fit, pieces)
        _linearise(fit, pieces, np.zeros(fit.size), whole=True, with_jitter=True)
    if "jitter" in fit.found:
        weigh(fit, pieces)
        _advance(fit, pieces, whole=True)
        # Once the jitter has made up for a false scale or angle, the solver would not find its way back.
        fit.array.from_jitter = _FIRST_STEP * fit.pointing.chance_gradient() * fit.array.radius
        limit = SIGNIFICANCE * fit.array.from_jitter
        fit.drop([name for name in FOCAL_PLANE if abs(fit.array.values[fit.array.places[name]]) < limit])
    elif not fit.converged:
        _settle(fit, pieces, share, _MOST_ROUNDS)


def take_in(fit: Fit, pieces: Sequence[Piece]) -> None:
    """Fit the sky on other samples, and on wider scales."""
    fit.frequency, fit.prior.corner = _WIDER * fit.frequency, _WIDER * fit.prior.corner
    weigh(fit, pieces)
    if _is_interfered(fit):
        remove_interference(fit, pieces)
        weigh(fit, pieces)
    _advance(fit, pieces, whole=False)


def follow_jitter(fit: Fit, pieces: Sequence[Piece], share: float) -> None:
    """Go on until the calibration has settled."""
    # A source and the jitter of its passes can move together, and only fainter sky tells where they belong. The solver
    # finds that slowly if the source has its whole weight, so it gets that only once the jitter has settled.
    _settle(fit, pieces, share, _MOST_ROUNDS)
    for _ in range(_LAST_ROUNDS):
        weigh(fit, pieces)
        _advance(fit, pieces, whole=True)
        if not any(prior.variance for prior in (fit.gains.priors | fit.array.priors).values()):
            break


def keep_significant(fit: Fit, pieces: Sequence[Piece], share: float) -> dict[str, float]:
    """Drop the effects that the sky or the others could have feigned, and return the errors of the rest.

    Beside jitter the lag and the shifts stay in the fit. If they have no error here, they are part of the jitter.
    """
    while True:
        if fit.found:
            weigh(fit, pieces)
        judged = {name: judge(fit, pieces, name) for name in fit.found if name != "jitter"}
        part_of_jitter = ("lag", "shifts") if "jitter" in fit.found else ()
        feigned = {name for name, own in judged.items() if not own.is_real and name not in part_of_jitter}
        if feigned <= {"time_constant"}:  # which moves the others too little for a new fit
            bias = np.zeros(fit.size) + sum(own.bias for own in judged.values() if own.is_real)
            for model, part in zip(fit.models, fit.split(bias)[1:], strict=True):
                model.values -= part
            fit.drop(feigned)
            return {name: own.error for name, own in judged.items() if own.is_real}
        fit.drop(feigned)
        _settle(fit, pieces, share, _MOST_ROUNDS)


def _settle(fit: Fit, pieces: Sequence[Piece], share: float, most_rounds: int) -> None:
    with_jitter = "jitter" in fit.found
    settled = min(_SETTLED * (_CREEPING if with_jitter else 1), _SETTLED_IN_MAP * share)
    fit.converged = not fit.found
    for _ in range(most_rounds if fit.found else 0):
        earlier_excess = fit.excess
        weigh(fit, pieces, evenly=with_jitter)
        _advance(fit, pieces, whole=True)
        # While the residuals fall, the weights that measure the change are too low.
        if fit.change < settled * fit.prior.freedom and fit.excess > _STILL_FALLING * earlier_excess:
            fit.converged = True
            break
    fit.last_step = None


def _fit_sky(fit: Fit, pieces: Sequence[Piece]) -> bool:
    """Fit the sky alone, until the residuals fall no further. False if there is nothing to fit."""
    fit.first_knots = fit.sky.knots.astype(np.float32)
    in_signal = excess_without_sky(fit, pieces)
    if not weigh(fit, pieces):
        return False
    # On bright sky neither interference nor stripes matter, and what is left of the sky would pass for the first.
    fit.is_bright = in_signal > _BRIGHT * fit.excess
    if _is_interfered(fit):
        fit.tones = find_tones(pieces)
    if fit.tones:
        remove_interference(fit, pieces)
        weigh(fit, pieces)
    for done in range(1, _SKY_ROUNDS[1] + 1):
        earlier_excess = fit.excess
        _advance(fit, pieces, whole=False, from_nothing=done == 1 and not fit.is_bright)
        if not weigh(fit, pieces):
            return False
        if done >= _SKY_ROUNDS[0] and fit.excess > _STILL_FALLING * earlier_excess:
            break
    return True


def _is_interfered(fit: Fit) -> bool:
    return bool(fit.tones) or (fit.excess > _INTERFERED and not fit.is_bright)


def _align_roughly(fit: Fit, pieces: Sequence[Piece]) -> None:
    """Passes that lie a beam apart look like two sources. On a coarser sky they are one, and are drawn together."""
    fit.gains.values[:] = 0
    gain_effects, fit.gains.effects = fit.gains.effects, ()
    for coarse, joint_rounds in ((True, 2), (False, 0)):
        fit.prior.coarse = coarse
        fit.pointing.centre()
        for done in range(1 + joint_rounds):
            weigh(fit, pieces)
            _advance(fit, pieces, whole=done > 0, from_nothing=done == 0)
    fit.gains.effects = gain_effects


def _advance(fit: Fit, pieces: Sequence[Piece], whole: bool, from_nothing: bool = False) -> None:
    """One round: choose the priors and make a step, of the `whole` model or of the sky alone.

    `from_nothing` starts from a flat sky. The sky so far has given the weights, but its stripes must not stay.
    """
    if _is_interfered(fit):
        remove_interference(fit, pieces)
    fit.rounds += 1
    start, found_before = np.zeros(fit.size), fit.found
    if from_nothing:
        fit.split(start)[0][:] = -fit.sky.knots.ravel()
    score, informations = _linearise(fit, pieces, start, whole, with_jitter="jitter" in fit.found)
    if whole:
        if not fit.found:
            for model in fit.models:
                model.values[:] = 0
            fit.change = 0.0
            return
        if fit.found != found_before:
            fit.last_step = None
        # An effect that the data no longer show goes back to zero.
        for model, part in zip(fit.models, fit.split(start)[1:], strict=True):
            part[:] = model.allowed() - model.values
        if abs(start).max() > _NEGLIGIBLE:
            score = gradient(fit, pieces, start, with_residual=True)[0]
        else:
            start[:] = 0
    _take_step(fit, solve(fit, pieces, start, score, whole), *informations)


def _linearise(
    fit: Fit, pieces: Sequence[Piece], start: np.ndarray, whole: bool, with_jitter: bool
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Choose the priors. Returns the likelihood's gradient after the change `start`, and each model's information."""
    weight, on_offsets, on_gains, on_array = information(fit, pieces, whole, with_jitter)
    fit.prior.choose(fit.sky.knots, weight.reshape(fit.sky.knots.shape))
    score, offset_score = gradient(fit, pieces, start, with_residual=True, whole=whole)
    if whole:
        _, _, gain_score, array_score = fit.split(score)
        shrinkage = float(np.clip(gain_score[fit.gains.first_scan :].sum(), 0, 2 * fit.prior.freedom))
        fit.pointing.choose_priors(on_offsets, offset_score, shrinkage, with_jitter)
        fit.gains.choose_priors(on_gains, gain_score, fit.prior.freedom)
        fit.array.choose_priors(on_array, array_score, lags=fit.pointing.priors["lag"].variance > 0)
    return score, [on_offsets, on_gains, on_array]


def _take_step(fit: Fit, step: np.ndarray, on_offsets: np.ndarray, on_gains: np.ndarray, on_array: np.ndarray) -> None:
    def overlap(one: Sequence[np.ndarray], other: Sequence[np.ndarray]) -> float:
        """The inner product of two changes of the offsets, the gains and the array, by what they do to the signal."""
        (x, y), (other_x, other_y) = one[0].T, other[0].T
        products = np.column_stack([x * other_x, x * other_y + y * other_x, y * other_y])
        return float((on_offsets * products).sum() + on_gains @ (one[1] * other[1]) + on_array @ (one[2] * other[2]))

    sky, *parts = fit.split(step)
    parts = [model.within_reach(part) for model, part in zip(fit.models, parts, strict=True)]
    change, share = (fit.pointing.scan(parts[0]), *parts[1:]), 1.0
    if fit.last_step is not None and (back := -overlap(change, fit.last_step)) > 0:
        share /= 1 + min(back / overlap(fit.last_step, fit.last_step), 1.0)  # the last step overshot; so would this
    fit.sky.knots[:] += share * sky.reshape(fit.sky.knots.shape)
    for model, part in zip(fit.models, parts, strict=True):
        model.values += share * part
    fit.last_step = tuple(share * part for part in change)
    fit.change = overlap(fit.last_step, fit.last_step)
