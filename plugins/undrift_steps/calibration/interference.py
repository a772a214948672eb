"""Take tones and the array's common mode out of the samples that are fitted on.

They would not mislead the fit, which measures its noise, but they can hide the faint sky from it. Both are estimated
from the residuals anew in each round, so whatever of the sky they took at first is given back.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from undrift import workspace
from undrift_steps.calibration.pieces import Piece
from undrift_steps.model.geometry import ARRAY

_COMMON = 3.0  # times the variance that independent detectors would leave in their mean
_SPECTRUM_RUNS = 300  # about so many give the spectrum
_SPECTRUM_SAMPLES = 64  # the shortest run that resolves a tone
_SPECTRUM_LENGTH = 4096  # with padding, which puts a tone's phase right over a whole run
_LINE = 3.0  # times the spectrum around it
_MOST_TONES = 4


def remove_common_mode(pieces: Sequence[Piece], times: int) -> None:
    """Subtract the detectors' mean residual at each of the `times`, if they share one."""
    totals = np.zeros((3, times))
    for piece in pieces:
        time, weight = piece.times(), piece.linear.weight
        for total, values in zip(totals, (weight * piece.linear.residual, weight, weight > 0), strict=True):
            total += np.bincount(time, values, times)
    score, weight, count = workspace().comm.allreduce(totals)
    enough = count >= ARRAY
    if not enough.any() or np.mean(score[enough] ** 2 / weight[enough]) < _COMMON:
        return
    common = np.divide(score, weight, out=np.zeros(times), where=enough).astype(np.float32)
    for piece in pieces:
        piece.subtract(common[piece.times()])


def find_tones(pieces: Sequence[Piece]) -> list[float]:
    """The frequencies of the lines in the residuals' spectrum, in radians a sample."""
    totals = np.zeros(_SPECTRUM_LENGTH // 2 + 3)
    power = totals[2:]
    runs = sum(workspace().comm.allgather(sum(np.count_nonzero(piece.part.runs.length) for piece in pieces)))
    for piece in pieces:
        for run in np.flatnonzero(piece.part.lot < _SPECTRUM_RUNS / runs).tolist():
            at = piece.at(run, np.arange(piece.part.runs.length[run]))
            values = piece.linear.residual[at] * np.sqrt(piece.linear.weight[at])
            if len(values) >= _SPECTRUM_SAMPLES and (energy := values @ values) > 0:
                power += abs(fft.rfft(values * np.hanning(len(values)), _SPECTRUM_LENGTH)) ** 2 / energy
                totals[:2] += 1, len(values)
    count, samples = workspace().comm.allreduce(totals)[:2]
    if count < ARRAY:
        return []
    resolution = int(_SPECTRUM_LENGTH * count / samples) + 1
    peaks = np.flatnonzero(power == ndimage.maximum_filter1d(power, 4 * resolution, mode="mirror"))
    lines = []
    for peak in peaks[np.argsort(-power[peaks])]:
        # Each side counts by itself: where the baseline cuts off steep noise there is a peak, but only one low side.
        sides = (power[max(peak - 4 * resolution, 0) : max(peak - 2 * resolution, 0)], power[peak + 2 * resolution :])
        if all(len(side) and power[peak] > _LINE * np.median(side[: 2 * resolution]) for side in sides):
            lines.append(2 * np.pi * peak / _SPECTRUM_LENGTH)
    return lines[:_MOST_TONES]


def remove_tone(piece: Piece, frequency: float) -> None:
    """Subtract a sine wave from each run, of its own amplitude and phase."""
    weight, place = piece.linear.weight, piece.places()
    phase = frequency * np.arange(piece.part.runs.length.max())
    for wave in (np.cos(phase), np.sin(phase)):
        wave = wave.astype(np.float32)[place]
        score, norm = (piece.run_sums(weight * wave * values) for values in (piece.linear.residual, wave))
        amplitude = np.divide(score, norm, out=np.zeros_like(score), where=norm > 0)
        piece.subtract(piece.spread(amplitude) * wave)
