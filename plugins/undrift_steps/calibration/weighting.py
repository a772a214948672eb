"""Measure the noise on a fit's residuals, and weight its samples.

A sample's variance is the model's: its run's noise^2 + (slope x pointing error)^2, as the gains are being fitted. So
passes over a source that disagree keep their say, while a glitch on flat sky loses it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from undrift_steps.calibration import kernels
from undrift_steps.calibration.interference import remove_common_mode, remove_tone
from undrift_steps.calibration.pieces import Fit, Piece, for_each, pairs_from
from undrift_steps.model.sky import steepness

CORNER = 0.8
"""The baseline follows all that is slower than this share of the beam's frequency.

Only structure of about the beam's size is used, then. Noise that detectors share lies on larger scales in a map.
"""

_POINTING_ERROR = (
    0.02,
    1.0,
)  # knots. What the spline misses of a source is like the first; the second is all of the source
_COARSE_ERROR = 0.6  # the least on a sky of twice the spacing
_EVEN_ERROR = 0.35  # the most that is assumed so that bright sources do not outweigh the rest of the sky
_CONTRAST = 10.0  # how many times more a sample may then tell than the usual steepest one of a run
_TELLING_ERROR = 0.1  # a sample tells fully of the pointing error where so much would outweigh its noise
_SAME_ERROR = 0.3  # in the logarithm: no cause to weight again
_LEAST_NOISE = 1e-5  # of the map's range, where single precision ends
_STUCK = 0.1  # times the noise of the quietest twentieth of the runs: no run is trusted to have less
_UNKNOWN_NOISE = 1e3  # times the map's range, for a run that is constant or has too few good samples together
_MEDIAN_SQUARE = 0.455  # of a unit Gaussian


def weigh(fit: Fit, pieces: Sequence[Piece], evenly: bool = False) -> bool:
    """Scan the model and weight the samples, `evenly` over bright and faint sky or for the most information.

    False if no sample has any noise or any slope.
    """
    if not _measure_noise(fit, pieces):
        return False

    def assumed_error() -> float:
        return max(fit.pointing_error, _COARSE_ERROR * fit.prior.coarse, fit.even_error * evenly)

    def reweigh(error: float, piece: Piece) -> np.ndarray:
        steepest = np.zeros((len(piece.white), 2))
        noise = (piece.white, piece.stiffness, error)
        kernels.reweigh(piece.part.runs, piece.linear, *noise, not piece.weighted, piece.work, steepest)
        piece.weighted = True
        return np.column_stack([steepest[:, 0], steepest[:, 1] ** 2]) / piece.white[:, np.newaxis]

    first_error = assumed_error()
    slope_squared, square = pairs_from(pieces, partial(reweigh, first_error)).T
    if not (steep := slope_squared > 0).any():
        return False
    fit.pointing_error = _pointing_error(slope_squared[steep], square[steep])
    fit.even_error = min(_EVEN_ERROR, float(_CONTRAST * np.median(slope_squared[steep])) ** -0.5)
    if abs(np.log(assumed_error() / first_error)) > _SAME_ERROR:
        for_each(pieces, partial(reweigh, assumed_error()))
    return True


def remove_interference(fit: Fit, pieces: Sequence[Piece]) -> None:
    """Subtract the fit's tones, and the common mode if there is one."""
    remove_common_mode(pieces, len(fit.pointing.scan_of_time))
    for tone in fit.tones:
        for_each(pieces, partial(remove_tone, frequency=tone))


def excess_without_sky(fit: Fit, pieces: Sequence[Piece]) -> float:
    """The `excess` that the signal has before any sky is taken from it."""
    blank = replace(fit, sky=replace(fit.sky, knots=np.zeros((4, 4))))  # the fewest that hold a spline
    return blank.excess if _measure_noise(blank, pieces) else np.inf


def _measure_noise(fit: Fit, pieces: Sequence[Piece]) -> bool:
    """Each run's noise is told from neighbouring samples, and raised by the usual excess on the scale of the beam."""
    offsets, slope_squared = np.ascontiguousarray(fit.pointing.offsets()), steepness(fit.sky.knots) ** 2
    frequency = fit.frequency / 2 if fit.prior.coarse else fit.frequency
    array = fit.array.state(fit.sky.knots)
    beam = round(1.6 / frequency)  # second differences of such means are most sensitive where a source's slopes are

    def linearise(piece: Piece) -> np.ndarray:
        part, levels = piece.part, np.zeros((len(piece.gains), 2))
        piece.gains = np.exp(fit.gains.scan(fit.gains.values, part.scan, part.row))
        model = kernels.Unknowns(fit.sky.knots.ravel(), offsets.ravel(), piece.gains, fit.array.values)
        kernels.linearise(part.runs, piece.linear, model, array, slope_squared, beam, piece.work, levels)
        piece.white = levels[:, 0] ** 2
        return levels

    quick, slow = pairs_from(pieces, linearise).T
    if not (measured := quick > 0).any():
        return False
    both = measured & (slow > 0)
    fit.excess = max(1.0, float(np.median(slow[both] / quick[both]))) ** 2 if both.any() else 1.0
    least = max(_LEAST_NOISE, _STUCK * float(np.quantile(quick[measured], 0.05))) ** 2
    for piece in pieces:
        piece.white = np.where(piece.white > 0, np.maximum(piece.white, least) * fit.excess, _UNKNOWN_NOISE**2)
        piece.stiffness = 1 / ((CORNER * frequency) ** 4 * piece.white)
    return True


def _pointing_error(slope_squared: np.ndarray, square: np.ndarray) -> float:
    """The position error that explains the median excess of the squared residuals. Both are over the noise."""
    relevance = (slope_squared / (slope_squared + _TELLING_ERROR**-2)) ** 2
    excess = (square / _MEDIAN_SQUARE - 1) / slope_squared
    order = np.argsort(excess)
    median = excess[order[np.searchsorted(np.cumsum(relevance[order]), relevance.sum() / 2)]]
    return float(np.clip(np.sqrt(max(median, 0)), *_POINTING_ERROR))
