"""The errors of the effects that a fit has found, with the sky and all other effects free.

While it runs, the fit judges each effect as if the sky were known. But the sky can imitate much of an effect, and with
few crossings all of it. One more solve for each effect tells which share of its information is left.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from undrift_steps.calibration.array_model import FOCAL_PLANE
from undrift_steps.calibration.crossings import MISFIT, smear_from_crossings
from undrift_steps.calibration.evidence import SPLINE_MISFIT, with_floor
from undrift_steps.calibration.pieces import Fit, Piece
from undrift_steps.calibration.system import covariance_times, penalty, scatter_along

CHANCE = 0.003
"""That an effect which is not there passes. Of seven, one then does in one observation out of fifty."""
SIGNIFICANCE = float(-special.ndtri(CHANCE / 2))
_CURVATURE_ERROR = 0.07  # how well the spline gives the curvature of a point source, and so a smear
_PRIOR_BIAS = 3.0  # times the step that the fit would take without the sky's prior, which takes only part of the way


class Judgement(NamedTuple):
    """The rms `error` of one of an effect's values, and whether the effect `is_real`."""

    error: float
    is_real: bool
    bias: np.ndarray | float = 0.0
    """That of its value, and what this brings about in all other unknowns."""


def judge(fit: Fit, pieces: Sequence[Piece], name: str) -> Judgement:
    """For any effect but the jitter."""
    if name == "shifts" and "jitter" in fit.found:
        return _judge_mean_offsets(fit, pieces)
    place, information, floor, axes = fit.describe(name)
    if name in FOCAL_PLANE:
        floor = np.hypot(floor, fit.array.from_jitter)
    values, measured = fit.values[place].reshape(-1, axes), information.reshape(-1, axes)
    if len(values) > 1:  # the mean shift and the mean gain are the sky's
        values = values - np.average(values, axis=0, weights=measured + np.finfo(float).tiny)
    estimate, right = np.zeros((2, fit.size))
    estimate[place], right[place] = values.ravel(), (measured * values).ravel()
    if not (alone := estimate @ right) > 0:
        return Judgement(np.inf, False)

    # The amplitude of the effect as it was found has this precision: that of the data, and that of the prior.
    spread = covariance_times(fit, pieces, right)
    precision = alone**2 / (right @ spread)
    from_data = max(precision - estimate @ penalty(fit, estimate), 0.0)
    bias = 0.0
    if name == "time_constant":
        # The sky can imitate most of a smear, and its prior then favours the smear that leaves it smoothest.
        bias = -_PRIOR_BIAS * spread @ penalty(fit, fit.values, whole=False) / right[place].item()
        floor = math.hypot(floor, bias / 2, _CURVATURE_ERROR * values.item())
    # Interference and unfitted jitter make some runs scatter by far more than their noise.
    excess = max(scatter_along(fit, pieces, spread) / (right @ spread), 1)
    trusted = with_floor(information * min(from_data / alone, 1) / excess, floor)[information > 0]
    if not trusted.any():
        return Judgement(np.inf, False)
    unshrunk = estimate[place][information > 0] * precision / from_data - bias
    freedom = max(len(trusted) - axes, 1)
    is_real = special.chdtrc(freedom, trusted @ unshrunk**2) < CHANCE
    error = float(np.median(trusted)) ** -0.5
    if name != "time_constant":
        return Judgement(error, bool(is_real))
    smear, of_lag, direction = unshrunk.item(), max(fit.pointing.values[0], 0) ** 2, spread / spread[place].item()
    if abs(bias) / 2 > MISFIT:
        step, other_error = smear_from_crossings(fit, pieces, direction)
        other_error = math.hypot(other_error, _CURVATURE_ERROR * (values.item() + step))
        if other_error < error:
            smear, bias, error = values.item() + step, -step, other_error
            is_real = abs(smear) > SIGNIFICANCE * error
    is_real &= smear > 0 or fit.array.averaging > 0  # a negative one can only undo an averaging that is not there
    is_real |= abs(smear - of_lag) < 2 * error < min(smear, of_lag)  # the lag foretold it, so less proof will do
    return Judgement(error, bool(is_real), bias * direction)


def _judge_mean_offsets(fit: Fit, pieces: Sequence[Piece]) -> Judgement:
    """Beside jitter, a scan's shift is the mean of its offsets."""
    pointing, right = fit.pointing, np.zeros(fit.size)
    means = pointing.scan_means()
    shares = means / np.linalg.norm(means) / np.bincount(pointing.scan_of_time)[:, np.newaxis]
    fit.split(right)[1][1:] = pointing.transpose(shares[pointing.scan_of_time])[1:]
    variance = right @ covariance_times(fit, pieces, right) + SPLINE_MISFIT**2
    return Judgement(np.sqrt(variance), special.chdtrc(means.size - 2, np.sum(means**2) / variance) < CHANCE)
