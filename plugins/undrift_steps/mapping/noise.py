"""Measure the noise spectra."""

from functools import partial
from typing import Any

import numpy as np

from undrift import Block, Scan, Timelines, note, step
from undrift_steps.mapping.subpixel import SLOPE_MAPS, flatten_pixels
from undrift_steps.numerics.spectra import band_edges, band_sums, fit_spectra, model_spectrum
from undrift_steps.toolkit import Residuals

COLUMNS = ("noise_white", "noise_knee", "noise_slope")
_FEWEST_FOR_COMMON = 8  # detectors
_FEWEST_COSINES = 16
_ROUNDS = 4


def sample_interval(scan: Scan) -> float:
    """The usual time between samples."""
    steps = np.diff(scan.time)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0


@step(memory=SLOPE_MAPS)
def estimate_noise(data: Timelines) -> Timelines:
    """Fit each detector's noise spectrum, white^2 (1 + (knee / f)^slope), on data minus sky.

    The results are the detector columns noise_white (the rms of a sample), noise_knee (Hz; 0 if the noise is white)
    and noise_slope. Slow noise common to the array is measured apart, and kept in each scan's metadata.
    """
    return data.replace(scans=scans_with_noise(data, flatten_pixels(data)))


def scans_with_noise(original: Timelines, data: Timelines) -> list[Scan]:
    """The original scans, with the noise that is measured on `data`."""
    residuals_of = Residuals(data)
    commons, counts = _array_means(data, residuals_of)
    # Common noise leaves its stripes in the map, and through the map in each detector's residuals.
    for _ in range(_ROUNDS if any(common.any() for common in commons) else 0):
        residuals_of = Residuals(data, partial(lambda commons, block: block.signal - commons[block.index], commons))
        commons = _array_means(data, residuals_of)[0]

    def measure(block: Block) -> np.ndarray:
        residuals, use, share = residuals_of(block)
        residuals = (residuals - commons[block.index]) / np.sqrt(1 - 1 / counts[block.index])
        edges, bands = band_edges(block.shape[1]), []
        for line, own, shares in zip(residuals, use, share, strict=True):
            number, power, frequency = band_sums(line[own], edges)
            if own.any():
                # The map holds a share h of this timeline's noise, and of the others', half of which looks white.
                h = min(shares[own].mean(), 0.5)
                power = np.maximum(power - number * h * line[own].var() / (1 - h) / 2, power / 3) / (1 - 1.5 * h)
            bands.append([number, power, frequency])
        return np.array(bands)

    scans, spectra = [], data.collect(measure, "spectra")
    for scan, parts, common, count in zip(original.scans, spectra, commons, counts, strict=True):
        scans.append(_with_noise(scan, np.concatenate(parts), common[np.isfinite(count)], float(np.mean(1 / count))))
    medians = [np.median(np.concatenate([scan.detectors[name] for scan in scans])) for name in COLUMNS]
    note(white=medians[0], knee=medians[1], slope=medians[2])
    return scans


def _array_means(data: Timelines, residuals_of: Residuals) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each scan, the mean residual at each time, and over how many detectors: infinity where too few."""
    starts = np.cumsum([0, *(scan.shape[1] for scan in data.scans)])

    def add(sums: np.ndarray, block: Block) -> None:
        residuals, use, _ = residuals_of(block)
        sums[:, starts[block.index] : starts[block.index + 1]] += residuals.sum(axis=0), use.sum(axis=0)

    sums, counts = data.accumulate(lambda: np.zeros((2, starts[-1])), add, "common noise")
    counts[counts < _FEWEST_FOR_COMMON] = np.inf
    return np.split(sums / counts, starts[1:-1]), np.split(counts, starts[1:-1])


def _fit(bands: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parameters, the mean power and the frequency in each band, for (timelines, 3, bands)."""
    counts = bands[:, 0]
    power, frequency = bands[:, 1] / np.maximum(counts, 1), np.exp(bands[:, 2] / np.maximum(counts, 1))
    fits = [fit_spectra(*(x[row : row + 64] for x in (counts, power, frequency))) for row in range(0, len(bands), 64)]
    return np.vstack(fits), power, frequency


def _with_noise(scan: Scan, bands: np.ndarray, common: np.ndarray, share: float) -> Scan:
    rate, fits = 1 / sample_interval(scan), _fit(bands)[0]
    measured = (bands[:, 0].sum(axis=1) >= _FEWEST_COSINES) & (fits[:, 0] > 0)
    usual = np.median(fits[measured], axis=0) if measured.any() else np.array([1.0, 0.0, 1.0])
    fits[~measured] = usual
    fits[:, 0] = np.maximum(fits[:, 0], usual[0] / 100)  # no detector takes all the weight
    total = bands.sum(axis=0, keepdims=True)
    power, frequency = (values[total[:, 0] > 0] for values in _fit(total)[1:])
    meta: dict[str, Any] = {"noise_spectrum": {"frequency": frequency * rate, "power": power}, "common_noise": None}
    if len(common) > 4 * _FEWEST_COSINES:
        bands = band_sums(common, band_edges(len(common)))
        (white, knee, slope), power, frequency = (values[0] for values in _fit(bands[None]))
        # The detectors' mean has their own noise in it, and the map's; only what stands well above those is common.
        excess = (power / (share * model_spectrum(frequency, *usual)))[bands[0] > 0]
        if knee and (np.median(excess[: len(excess) // 2]) > 5 or np.median(excess[: len(excess) // 5]) > 20):
            meta["common_noise"] = {"white": float(white), "knee": float(knee * rate), "slope": float(slope)}
    columns = dict(zip(COLUMNS, (fits * [1, rate, 1]).T, strict=True))
    return scan.replace(detectors=scan.detectors | columns, meta=scan.meta | meta)
