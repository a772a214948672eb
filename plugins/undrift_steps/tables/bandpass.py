"""A detector's usual spectrum: what a bad channel would have held, and what stands out as interference.

Spectra are (rows, channels), with NaN for bad values.
"""

from dataclasses import dataclass, replace

import numpy as np

from undrift_steps.numerics.robust import SIGMA_PER_MAD, median_scatter, nan_median

_SUBBANDS = 32  # a spectrum's smooth shape is the median in so many parts, each of so many channels at least
_RAW = 5.0  # times the noise: total power lies far above it, and a calibrated spectrum's baseline does not
_EDGES = 0.05  # the share of a raw spectrum's channels that may be zero
_NOISY = 2.0  # times the variance of its neighbours, beyond which a channel adds more noise than it takes away


@dataclass(frozen=True)
class Bandpass:
    """If `is_raw`, the spectra are total power, and each channel follows the sky in proportion to its value."""

    values: np.ndarray
    is_raw: bool

    @classmethod
    def of(cls, spectra: np.ndarray) -> Bandpass:
        """The median spectrum, with each row's level taken out: some channels may be known only on a source."""
        values = nan_median(spectra.T)
        known = np.isfinite(values)
        rough = np.diff(np.diff(spectra[:, known] / _positive(values[known]), axis=0), axis=1).ravel()
        noise = np.nan_to_num(median_scatter(rough)) / 2 if len(rough) else 0.0
        is_raw = bool(np.quantile(values[known], _EDGES) > 0 and _RAW * noise < 1)
        response = cls(values[known], is_raw).response
        change = (spectra[:, known] - values[known]) / response
        values[known] += response * nan_median((change - nan_median(change)[:, np.newaxis]).T)
        return cls(values, is_raw)

    @property
    def response(self) -> np.ndarray:
        return _positive(self.values) if self.is_raw else np.ones_like(self.values)

    def take(self, channels: np.ndarray) -> Bandpass:
        return replace(self, values=self.values[channels])

    def fitted(self, spectra: np.ndarray) -> np.ndarray:
        """The bandpass, brought to each spectrum's level and smooth shape."""
        return self.values + self.response * _smooth((spectra - self.values) / self.response)

    def updated(self, spectra: np.ndarray) -> Bandpass:
        """With the fine structure of these rows."""
        return replace(self, values=self.values + np.nan_to_num(nan_median((spectra - self.fitted(spectra)).T)))

    def interference(self, spectra: np.ndarray, threshold: float) -> tuple[np.ndarray, Bandpass]:
        """Which values stand out from the channels around them, and the bandpass without its steady interference.

        A continuum source raises all channels together, and so does not stand out.
        """
        residual = (spectra - self.fitted(spectra)) / self.response
        noise = _local_size(median_scatter(residual.T))
        residual /= noise
        # On a bright source the ripple of the telescope's response shows, in all of the spectrum.
        residual /= np.fmax(median_scatter(residual), 1)[:, np.newaxis]
        bursts = abs(residual) > threshold
        counts = np.maximum(np.isfinite(residual).sum(axis=0), 1)
        variance = np.nansum(np.minimum(residual**2, threshold**2), axis=0) / counts
        noisy = variance > np.maximum(_NOISY, 1 + threshold * np.sqrt(2 / counts))

        smooth = replace(self, values=_smooth(self.values[np.newaxis])[0])
        excess = (self.values - smooth.values) / smooth.response
        steady = excess > threshold * np.fmax(SIGMA_PER_MAD * _local_size(abs(excess)), noise)
        return bursts | noisy | steady, replace(self, values=np.where(steady, smooth.values, self.values))


def _positive(values: np.ndarray) -> np.ndarray:
    """The values, with the least positive one in place of those that are not."""
    above = values[values > 0]
    return np.maximum(values, above.min()) if len(above) else np.ones_like(values)


def _local_size(sizes: np.ndarray) -> np.ndarray:
    """The usual size around each channel, and at least that of the whole band."""
    return np.fmax(_smooth(sizes[np.newaxis])[0], nan_median(sizes))


def _smooth(rows: np.ndarray) -> np.ndarray:
    """Each row's medians in sub-bands, joined by straight lines. NaNs do not count."""
    width = rows.shape[1]
    count = int(np.clip(width // _SUBBANDS, 1, _SUBBANDS))
    edges = np.linspace(0, width, count + 1).astype(int)
    medians = np.column_stack([nan_median(part) for part in np.split(rows, edges[1:-1], axis=1)])
    if count == 1:
        return np.broadcast_to(medians, rows.shape)
    for row in np.flatnonzero(np.isnan(medians).any(axis=1) & np.isfinite(medians).any(axis=1)):
        known = np.flatnonzero(np.isfinite(medians[row]))
        medians[row] = np.interp(np.arange(count), known, medians[row, known])
    place = (np.arange(width) + 0.5) * count / width - 0.5
    left = np.clip(place.astype(int), 0, count - 2)
    return medians[:, left] + np.diff(medians)[:, left] * (place - left).astype(rows.dtype)
