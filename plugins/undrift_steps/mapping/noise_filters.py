"""The inverse noise covariance of a scan, as a filter."""

import numpy as np
from scipy import fft

from undrift import Scan, Timelines, UndriftError
from undrift_steps.mapping.noise import COLUMNS, sample_interval
from undrift_steps.numerics.spectra import model_spectrum
from undrift_steps.toolkit import Drift

_LONGEST_GAP = 64  # samples; a longer gap in time counts as this long


class NoiseFilter:
    """N^-1 on `length` places of a regular clock, of which the scan's samples take `places`."""

    places: np.ndarray
    length: int
    common_weight: np.ndarray | None = None
    """The inverse spectrum of the noise common to the array, at each cosine; None if there is none."""
    free_level = False
    """Whether every timeline's mean is ignored."""

    def response(self, rows: slice) -> np.ndarray:
        """The gain of each detector's filter, at frequencies evenly spaced from 0 to half the sampling rate."""
        raise NotImplementedError

    def apply(self, lines: np.ndarray, response: np.ndarray) -> np.ndarray:
        """The filtered timelines. `lines` may be overwritten."""
        raise NotImplementedError

    def diagonal(self, rows: slice, response: np.ndarray) -> np.ndarray:
        """Each detector's filter at lag 0."""
        return response.mean(axis=1, dtype=float)


class GivenFilter(NoiseFilter):
    """The detector column `inverse_noise`: a symmetric kernel from lag 0 on, with zeros beyond a timeline's ends."""

    def __init__(self, scan: Scan) -> None:
        taps = scan.detectors["inverse_noise"]
        if taps.ndim > 2 or taps.dtype.kind not in "fiu" or not taps.size or not np.isfinite(taps).all():
            raise UndriftError("The detector column 'inverse_noise' must hold finite numbers, (detectors, taps).")
        self.taps = taps.reshape(len(taps), -1)[:, : scan.shape[1]].astype(float)
        if (self.taps[:, 0] < abs(self.taps).max(axis=1)).any():
            raise UndriftError("Each filter in 'inverse_noise' must start at lag 0, where a valid one is largest.")
        self.places, self.length = np.arange(scan.shape[1]), scan.shape[1]
        self._padded = fft.next_fast_len(self.length + self.taps.shape[1] - 1, real=True)

    def response(self, rows: slice) -> np.ndarray:
        return 2 * fft.rfft(self.taps[rows], self._padded).real - self.taps[rows, :1]

    def apply(self, lines: np.ndarray, response: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft(lines, self._padded)
        spectrum *= response
        return fft.irfft(spectrum, self._padded, overwrite_x=True)

    def diagonal(self, rows: slice, response: np.ndarray) -> np.ndarray:
        return self.taps[rows, 0]


class FittedFilter(NoiseFilter):
    """The spectra of `estimate_noise`, applied to cosines: unlike sines and cosines, those do not join the two ends.

    The first `taken` cosines get no weight: they hold the drift fit's error, which was made for white noise.
    """

    def __init__(self, scan: Scan, taken: int) -> None:
        self._taken = taken
        interval = sample_interval(scan)
        ticks = np.clip(np.round(np.nan_to_num(np.diff(scan.time) / interval)), 1, _LONGEST_GAP + 1)
        self.places = np.append(0, np.cumsum(ticks)).astype(np.int64)
        self.length = fft.next_fast_len(int(self.places[-1]) + 1, real=True)
        self._frequency = np.maximum(np.arange(self.length), 1e-30) / (2 * self.length * interval)
        self._noise = np.array([scan.detectors[name] for name in COLUMNS], float)[..., None]
        if not (np.isfinite(self._noise).all() and (self._noise[0] > 0).all() and (self._noise[1:] >= 0).all()):
            raise UndriftError(f"The detector columns {', '.join(COLUMNS)} must be finite, and white above zero.")
        self.free_level = bool((self._noise[1] > 0).all())
        if common := scan.meta.get("common_noise"):
            self.common_weight = (np.maximum(self._frequency, self._frequency[1]) / common["knee"]) ** common["slope"]
            self.common_weight /= common["white"] ** 2

    def response(self, rows: slice) -> np.ndarray:
        response = 1 / model_spectrum(self._frequency, *self._noise[:, rows])
        response[:, : min(self._taken, self.length // 2)] *= self._noise[1, rows] == 0
        return response

    def apply(self, lines: np.ndarray, response: np.ndarray) -> np.ndarray:
        spectrum = fft.dct(lines, overwrite_x=True)
        spectrum *= response
        return fft.idct(spectrum, overwrite_x=True)


def filters_of(data: Timelines) -> list[NoiseFilter]:
    """For each scan: the user's own filters if it has them, or else the fitted ones."""
    terms = [term for drift in data.drifts if isinstance(drift, Drift) for term in drift.terms]
    own = [term for term in terms if (term["group_by"], term["per"]) == ("detector", "scan")]
    taken = max((term["order"] + 1 for term in own), default=0)
    return [
        GivenFilter(scan) if "inverse_noise" in scan.detectors else FittedFilter(scan, taken) for scan in data.scans
    ]
