"""A user's own inverse noise filters, applied exactly as given."""

import numpy as np
from scipy import fft, linalg

from undrift import Scan, UndriftError, workspace
from undrift_steps.mapping.gls.kernels import NOTHING, Couplings, Pointing, Unknowns, carry
from undrift_steps.mapping.gls.own_noise import Weigh
from undrift_steps.mapping.gls.samples import USUAL_CODE, WEIGHT_OF_CODE, Batch, tiled, untiled

_RIDGE = 1e-14  # of the filter at lag zero, so that a filter that ignores a constant still factorises
_LEAST_GAIN = 1e-6  # of the largest; a frequency that the filter weighs less is left out of a noise draw


class GivenFilter:
    """The detector column `inverse_noise`: a symmetric kernel K from lag 0 on, with zeros beyond a timeline's ends.

    Gaps g are solved for, which is exactly GLS on the other samples: N^-1 = K - K[:, g] K[g, g]^-1 K[g, :].
    """

    def __init__(self, scan: Scan, live: np.ndarray) -> None:
        taps = scan.detectors["inverse_noise"]
        if taps.ndim > 2 or taps.dtype.kind not in "fiu" or not taps.size or not np.isfinite(taps).all():
            raise UndriftError("The detector column 'inverse_noise' must hold finite numbers, (detectors, taps).")
        self._times = scan.shape[1]
        self._taps = taps.reshape(len(taps), -1)[:, : self._times].astype(float)
        if (self._taps[:, 0] < abs(self._taps).max(axis=1)).any():
            raise UndriftError("Each filter in 'inverse_noise' must start at lag 0, where a valid one is largest.")
        self._padded = fft.next_fast_len(self._times + self._taps.shape[1] - 1, real=True)
        self.free, self.weights = np.empty((self._times, 0)), self._taps[:, 0] * live
        self.white_weights, self.factor_bytes = self.weights, np.inf

    def _gain(self, taps: np.ndarray) -> np.ndarray:
        return 2 * fft.rfft(taps, self._padded).real - taps[..., :1]

    def response(self, frequency: np.ndarray) -> np.ndarray:
        gain = self._gain(self._taps[self.weights > 0].sum(axis=0))
        gain = np.maximum(gain, _LEAST_GAIN * gain.max()) / self.weights.sum()
        return np.interp(frequency, fft.rfftfreq(self._padded), gain)

    def inverse(self, batch: Batch, codes: np.ndarray, work: dict[str, np.ndarray]) -> Weigh:
        taps, codes = self._taps[batch.rows], untiled(codes, batch)
        live = codes.any(axis=1) & (taps[:, 0] > 0)
        gain = self._gain(taps) * live[:, None]
        gaps = {row: np.flatnonzero(codes[row] < USUAL_CODE) for row in np.flatnonzero(live)}
        factors = {
            row: _factor_of_gaps(taps[row], at, WEIGHT_OF_CODE[codes[row, at]]) for row, at in gaps.items() if len(at)
        }

        def filtered(lines: np.ndarray) -> np.ndarray:
            return fft.irfft(fft.rfft(lines, self._padded) * gain, self._padded)[:, : self._times]

        def weigh(
            tiles: np.ndarray,
            are_zero: bool,
            pointing: Pointing,
            couplings: Couplings,
            source: Unknowns,
            sink: Unknowns,
        ) -> None:
            if are_zero:
                tiles[:] = 0
            carry(tiles, pointing, couplings, source, NOTHING)
            lines = filtered(untiled(tiles, batch))
            if factors:
                filling = np.zeros(lines.shape)
                for row, factor in factors.items():
                    filling[row, gaps[row]] = linalg.cho_solve_banded((factor, True), lines[row, gaps[row]])
                lines -= filtered(filling)
            tiles[:] = tiled(lines * (codes > 0))
            carry(tiles, pointing, couplings, NOTHING, sink)

        return weigh

    def draw(self, batch: Batch, seeds: np.ndarray, white_level: np.ndarray) -> np.ndarray:
        gain = self._gain(self._taps[batch.rows])
        spectrum = fft.rfft([np.random.default_rng(seed).standard_normal(self._padded) for seed in seeds[batch.rows]])
        spectrum /= np.sqrt(np.where(gain > _LEAST_GAIN * gain.max(axis=1, keepdims=True), gain, np.inf))
        return tiled(fft.irfft(spectrum, self._padded)[:, : self._times])


def _factor_of_gaps(taps: np.ndarray, gaps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The banded Cholesky factor of K[g, g]. A masked sample, whose `weights` are small, is nearly a gap."""
    bands = int((np.searchsorted(gaps, gaps + len(taps)) - np.arange(len(gaps))).max())
    workspace().check_fits(24 * bands * len(gaps), "Solving for the gaps under 'inverse_noise'", "Use fewer taps.")
    later = np.append(gaps, np.full(bands, gaps[-1] + len(taps)))
    lags = np.lib.stride_tricks.sliding_window_view(later, len(gaps))[:bands] - gaps
    matrix = np.append(taps, 0).take(lags, mode="clip")
    matrix[0] += taps[0] * (weights + _RIDGE)
    try:
        return linalg.cholesky_banded(matrix, lower=True, check_finite=False)
    except linalg.LinAlgError:
        raise UndriftError("A filter in 'inverse_noise' is not positive at all frequencies, as it must be.") from None
