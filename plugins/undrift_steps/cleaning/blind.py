"""Find the detectors of an array that have noise like the others, but do not show the sky."""

import numpy as np

from undrift_steps.model.geometry import ARRAY
from undrift_steps.numerics.compiled import frozen, lean_kernel

_CLEAR = 4.0  # sigma, that a change of the sky must reach, and by which a blind detector must fall short of seeing
_FEWEST_CHANGES = 12
_BLIND, _SEEING = 0.3, 0.7  # of the usual response
_MOST_BLIND = 0.2  # of the detectors; more are a fault of the pointing or of the map


def response_sums(signal: np.ndarray, sky: np.ndarray, sky_error: np.ndarray, lag: int) -> np.ndarray:
    """For each timeline, over the clear changes of the sky m and those of the signal s: the sums of 1, mm, ms and ss.

    `sky` is NaN for a sample that is left out. Changes are over `lag` samples.
    """
    sums = np.zeros((len(signal), 4))
    _add_changes(sums, frozen(signal), frozen(sky), frozen(sky_error), lag)
    return sums


@lean_kernel
def _add_changes(sums: np.ndarray, signal: np.ndarray, sky: np.ndarray, sky_error: np.ndarray, lag: int) -> None:
    for row in range(len(signal)):
        count = of_sky = product = of_signal = 0.0
        for i in range(np.uint64(max(signal.shape[1] - lag, 0))):
            later = i + np.uint64(lag)
            change = np.float64(sky[row, later] - sky[row, i])
            variance = np.float64(sky_error[row, i]) ** 2 + np.float64(sky_error[row, later]) ** 2
            is_clear = change * change > _CLEAR**2 * variance
            shown = change if is_clear else 0.0
            seen = np.float64(signal[row, later] - signal[row, i]) if is_clear else 0.0
            count += is_clear
            of_sky += shown * shown
            product += shown * seen
            of_signal += seen * seen
        sums[row, 0], sums[row, 1], sums[row, 2], sums[row, 3] = count, of_sky, product, of_signal


def are_blind(sums: np.ndarray, lag: int) -> np.ndarray:
    """Which of one scan's detectors do not follow the sky, from their `response_sums`."""
    blind, told = np.zeros(len(sums), bool), sums[:, 0] >= _FEWEST_CHANGES
    if np.count_nonzero(told) < ARRAY:
        return blind
    count, sky, product, seen = sums[told].T
    response = product / sky
    error = np.sqrt(np.maximum(seen / sky - response**2, 0) * lag / count)  # changes that overlap are alike
    usual = np.median(response)
    blind[told] = (response < _BLIND * usual) & (response + _CLEAR * error < _SEEING * usual)
    return blind & (usual > _SEEING) & (blind.mean() <= _MOST_BLIND)
