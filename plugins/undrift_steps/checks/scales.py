"""Compare the power of null maps with the model's, scale by scale, and give noise maps the power that is found."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, special

from undrift_steps.checks.null_maps import NullMap, in_sigma
from undrift_steps.numerics.compiled import lean_kernel
from undrift_steps.numerics.robust import FEWEST_FOR_VARIANCE

_SMOOTHING = 15  # pixels, for the local variance of the model's noise
_LEAST_FREEDOM = 0.3  # of the model's, for the data: a few strong stripes must not pass for a poor measurement
_NOTICEABLE = 1.5  # sigma: a smaller change of the ratio from one band to the next is put down to chance


class Bands:
    """The cosine transform of a map, in octaves. Band j holds structure from 2^j to 2^(j+1) pixels wide."""

    def __init__(self, observed: np.ndarray) -> None:
        self.shape = observed.shape
        self.padded = tuple(fft.next_fast_len(length, real=True) for length in self.shape)
        along_y, along_x = (np.arange(length, dtype=np.float32) / length for length in self.padded)
        inverse_width = np.hypot(along_y[:, np.newaxis], along_x[np.newaxis, :])
        inverse_width[0, 0] = 1 / max(self.padded)
        octave = np.maximum(-np.log2(inverse_width), 0).astype(np.intp).ravel()
        modes_from = np.cumsum(np.bincount(octave)[::-1])[::-1] * observed.sum() / len(octave)
        self.count = max(1, int(np.count_nonzero(modes_from >= FEWEST_FOR_VARIANCE)))
        self.index = np.minimum(octave, self.count - 1)
        self.modes = np.bincount(self.index)
        self.scales = 2 ** np.arange(self.count)

    def _transform(self, image: np.ndarray) -> np.ndarray:
        return fft.dctn(image.astype(np.float32), s=self.padded, norm="ortho")

    def power(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sum of squares in each band, and how many modes share it: few, if it is in stripes."""
        total, fourth = np.zeros((2, self.count))
        _add_powers(total, fourth, self._transform(image).ravel(), self.index)
        return total, _effective_count(total, fourth).clip(max=self.modes)

    def amplify(self, image: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The image with the amplitude in each band multiplied by its factor."""
        amplified = self._transform(image) * factors.astype(np.float32)[self.index].reshape(self.padded)
        return fft.idctn(amplified, norm="ortho")[: self.shape[0], : self.shape[1]]


@lean_kernel
def _add_powers(squares: np.ndarray, fourth_powers: np.ndarray, values: np.ndarray, band: np.ndarray) -> None:
    """Add to each band's sums. Neighbours are mostly of one band, and are added up first."""
    start = 0
    while start < len(values):
        stop, second, fourth = start, 0.0, 0.0
        while stop < len(values) and band[stop] == band[start]:
            square = np.float64(values[stop]) ** 2
            stop, second, fourth = stop + 1, second + square, fourth + square * square
        squares[band[start]] += second
        fourth_powers[band[start]] += fourth
        start = stop


def _effective_count(squares: np.ndarray, fourth_powers: np.ndarray) -> np.ndarray:
    """The degrees of freedom of a sum of squares of Gaussian numbers that have unequal variances."""
    return 3 * squares**2 / np.maximum(fourth_powers, np.finfo(float).tiny)


@dataclass(frozen=True)
class Comparison:
    """One null map against the model. Each array has a value for each band."""

    ratio: np.ndarray
    """Of the powers."""
    data_freedom: np.ndarray
    model_freedom: np.ndarray
    excess: np.ndarray
    """The variance of a pixel beyond the model's, over the white-noise variance."""

    def chance(self) -> np.ndarray:
        """The probability of so large a ratio if the model is right."""
        return special.fdtrc(self.data_freedom, self.model_freedom, self.ratio)

    def likely_ratio(self) -> np.ndarray:
        """The ratio without its chance scatter: each band keeps that of the one before, unless the data object.

        Few modes tell of the largest scales, and their raw ratio would make the errors scatter widely.
        """
        errors = np.sqrt(special.polygamma(1, self.data_freedom / 2) + special.polygamma(1, self.model_freedom / 2))
        level, levels = 0.0, []
        for measured, error in zip(np.log(self.ratio), errors, strict=True):
            change = measured - level
            if abs(change) > _NOTICEABLE * error:
                level += change - (_NOTICEABLE * error) ** 2 / change
            levels.append(level)
        return np.exp(levels)


def compare(
    null: NullMap, white: np.ndarray, use: np.ndarray, bands: Bands, whole: np.ndarray | None = None
) -> Comparison | None:
    """Compare on the pixels `use`, each in units of its white-noise error. None if they hold no noise.

    `whole` is a map of all the noise, if the null maps hold only a part of it. The rest is then taken to be right.
    """
    use = use & np.isfinite(null.data) & np.isfinite(null.model)
    if not use.any():
        return None
    data, model = (in_sigma(image, white, use) for image in (null.data, null.model))
    (data_power, data_modes), (model_power, model_modes) = bands.power(data), bands.power(model)
    if not (data_power.all() and model_power.all()):
        return None
    # Modes count only as far as the noise fills the map, and there cannot be more than the pixels that dominate it.
    squares = model**2
    smooth = ndimage.uniform_filter(squares, _SMOOTHING)
    filled = min(smooth.sum() ** 2 / np.vdot(smooth, smooth), use.sum()) / len(bands.index)
    pixels = _effective_count(squares.sum(), np.vdot(squares, squares))
    model_freedom = np.minimum(model_modes * filled, pixels).clip(min=1)
    data_freedom = np.clip(data_modes * filled, _LEAST_FREEDOM * model_freedom, model_freedom).clip(min=1)
    rest = 0.0 if whole is None else np.maximum(bands.power(in_sigma(whole, white, use))[0] - model_power, 0)
    ratio = (data_power + rest) / (model_power + rest)
    return Comparison(ratio, data_freedom, model_freedom, (data_power - model_power) / use.sum())


def noise_factors(comparisons: dict[str, Comparison], bands: Bands) -> np.ndarray:
    """By how much the real noise exceeds the model's, in amplitude, in each band.

    A fault may show in one split alone, but the worst split also errs high by chance, so the estimate lies between it
    and the mean. A drift fit makes halves agree on large scales without making them right, so only the smallest scale
    can lower the noise.
    """
    if not comparisons:
        return np.ones(bands.count)
    ratios = np.array([comparison.likely_ratio() for comparison in comparisons.values()])
    ratios = np.maximum(ratios, np.minimum(ratios[:, :1], 1))
    return np.sqrt((ratios.max(axis=0) + ratios.mean(axis=0)) / 2)
