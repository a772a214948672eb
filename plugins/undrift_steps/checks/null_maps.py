"""Null maps, in which the sky cancels, and maps of the model's noise: the map-maker's own, or else from binning."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from undrift import Flag, SkyMap, Timelines
from undrift_steps.checks.planes import Planes
from undrift_steps.model.drift_fits import standing_fits
from undrift_steps.model.geometry import pixel_size
from undrift_steps.model.scatter import IN_PIXEL
from undrift_steps.model.splits import SPLITS, Split
from undrift_steps.numerics.binning import WEIGHT, error_of, mean_of
from undrift_steps.numerics.robust import FEWEST_FOR_VARIANCE
from undrift_steps.numerics.smoothing import FWHM_PER_SIGMA
from undrift_steps.toolkit import bin_moments, grid_of
from undrift_steps.toolkit.brightness import is_per_beam

_NOISE_MAPS = 2


@dataclass(frozen=True)
class NullMap:
    """A difference between two halves of the `data`, and the same for one draw of the `model`'s noise."""

    data: np.ndarray
    model: np.ndarray


@dataclass(frozen=True)
class NoiseModel:
    """The `noise` maps before any check, the `null_maps` that test them, and the `image` of the samples."""

    noise: np.ndarray
    null_maps: dict[str, NullMap]
    image: np.ndarray
    is_white: bool
    drift_noise: np.ndarray | None
    """The noise maps of the last drift fit that stands and made any."""
    slopes: np.ndarray
    """For each noise map, the plane that has been taken out of it; zeros for white noise."""

    def levelled(self, white: np.ndarray, on_sources: np.ndarray) -> NoiseModel:
        """With the null maps less their planes too. These are fitted beside the sources, which would tilt them."""
        if self.is_white:
            return self
        planes = Planes(np.where(on_sources, np.nan, white))
        null_maps = {
            split: NullMap(null.data - planes.of(null.data), null.model - planes.of(null.model))
            for split, null in self.null_maps.items()
        }
        return replace(self, null_maps=null_maps)

    def allowing_for_gains(self, gain_error: float | None, white: np.ndarray, on_sources: np.ndarray) -> NoiseModel:
        """With the null maps less as much of the sky as gains that are known to that error may leave in them.

        On very bright sky it is far above the noise, but it cancels in the map.
        """
        use = (white > 0) & ~on_sources
        if not gain_error or not use.any():
            return self
        sky = self.image - Planes(np.where(use, white, np.nan)).of(self.image)
        template, null_maps = in_sigma(sky, white, use), {}
        for split, null in self.null_maps.items():
            gain = np.vdot(template, in_sigma(null.data, white, use)) / (np.vdot(template, template) or 1.0)
            null_maps[split] = replace(null, data=null.data - np.clip(gain, -3 * gain_error, 3 * gain_error) * sky)
        return replace(self, null_maps=null_maps)


def in_sigma(image: np.ndarray, white: np.ndarray, use: np.ndarray) -> np.ndarray:
    """The image less its mean, over the white-noise error; zero where it is not used or not known."""
    use = use & np.isfinite(image)
    values, sigma = image[use].astype(float), white[use]
    scaled = np.zeros(image.shape)
    scaled[use] = (values - np.average(values, weights=(sigma.min() / sigma) ** 2)) / sigma
    return scaled


def noise_model(
    sky: SkyMap,
    data: Timelines,
    white: np.ndarray,
    splits: dict[str, Split],
    count: int | None,
    random: np.random.Generator,
) -> NoiseModel:
    """That of the map-maker, if it left one. Otherwise white noise, tested on naive maps."""
    noise = sky.layers["noise"].reshape(-1, *white.shape) if "noise" in sky.layers else None
    with_noise = [fit for fit in standing_fits(data) if getattr(fit.drift.noise_maps, "shape", ())[1:] == white.shape]
    drift_noise = with_noise[-1].drift.noise_maps if with_noise else None
    if noise is not None and (null_maps := _null_maps_in(sky)):
        # GLS fits a drift for each scan anew, and has that error in its own noise maps; one for each leg it keeps.
        is_kept = bool(with_noise) and with_noise[-1].is_final
        planes = Planes(white)
        slopes = np.array([planes.of(image) for image in noise])
        return NoiseModel(noise - slopes, null_maps, sky.image, False, drift_noise if is_kept else None, slopes)
    moments = bin_moments(data)
    null_maps, as_in_map = _binned_null_maps(data, moments, splits, random), _gridding(sky, data, moments)
    if noise is None:
        error = error_of(moments).reshape(white.shape)
        count = count or (_NOISE_MAPS if drift_noise is None else len(drift_noise))
        noise = np.array([as_in_map(error * random.standard_normal(error.shape)) for _ in range(count)], np.float32)
    if drift_noise is not None:
        drift_noise = np.array([as_in_map(image) for image in drift_noise])
    null_maps = {split: NullMap(as_in_map(null.data), as_in_map(null.model)) for split, null in null_maps.items()}
    return NoiseModel(noise, null_maps, mean_of(moments).reshape(white.shape), True, drift_noise, np.zeros_like(noise))


def _gridding(sky: SkyMap, data: Timelines, moments: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """What turns a naive map into one like `sky`: nothing, unless that was gridded with a kernel."""
    if not sky.meta.get("kernel_fwhm"):
        return lambda image: image
    kernel = sky.meta["kernel_fwhm"] / pixel_size(sky.grid) / FWHM_PER_SIGMA
    sigma = np.sqrt(max(kernel**2 - IN_PIXEL**2, 0))  # binning has smoothed by a pixel already
    factor = sky.beam.area / data.beam.area if sky.beam and data.beam and is_per_beam(data) else 1.0

    def smooth(image: np.ndarray) -> np.ndarray:
        weight = moments[:, WEIGHT].reshape(image.shape) * np.isfinite(image)
        total, norm = (ndimage.gaussian_filter(values, sigma) for values in (np.nan_to_num(image) * weight, weight))
        return factor * total / np.where(norm > 0, norm, np.nan)

    return smooth


def _null_maps_in(sky: SkyMap) -> dict[str, NullMap]:
    """Those that the map-maker left in the map's layers."""
    stacks = {split: sky.layers.get(f"difference_{split}") for split in SPLITS}
    return _usable({split: NullMap(*stack) for split, stack in stacks.items() if stack is not None})


def _binned_null_maps(
    data: Timelines, moments: np.ndarray, splits: dict[str, Split], random: np.random.Generator
) -> dict[str, NullMap]:
    """Differences of the naive maps of two halves, against white noise. `moments` are those of all the data."""
    shape, whole, error = grid_of(data).shape, mean_of(moments), error_of(moments)

    def null_map(split: Split) -> NullMap:
        left_out = np.uint16(Flag.INPUT)
        half = bin_moments(data, flags=lambda block: block.flags | (split.of(block) < 0) * left_out, need=False)
        with np.errstate(invalid="ignore", divide="ignore"):
            share = half[:, WEIGHT] / moments[:, WEIGHT]
            share[(share < 1e-6) | (share > 1 - 1e-6)] = np.nan
        # For equal halves this is half their difference. Unlike that, it is never noisier than the map.
        difference = 2 * share * (mean_of(half) - whole)
        model = 2 * np.sqrt(share * (1 - share)) * error * random.standard_normal(len(error), np.float32)
        return NullMap(difference.reshape(shape).astype(np.float32), model.reshape(shape).astype(np.float32))

    return _usable({name: null_map(split) for name, split in splits.items()})


def _usable(null_maps: dict[str, NullMap]) -> dict[str, NullMap]:
    return {
        split: null for split, null in null_maps.items() if np.count_nonzero(abs(null.model) > 0) >= FEWEST_FOR_VARIANCE
    }
