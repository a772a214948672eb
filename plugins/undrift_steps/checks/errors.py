"""The whole error of each pixel, from maps of the noise and from the null maps."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage, special

from undrift_steps.checks.null_maps import NullMap
from undrift_steps.checks.scales import Bands
from undrift_steps.checks.sources import Sources
from undrift_steps.numerics.smoothing import local_mean

_DEPTH_QUANTILES = (0.25, 0.5, 0.7, 0.82, 0.9, 0.96)  # finer toward the rim, where scans stop crossing
_FEWEST_PIXELS = 150  # for the noise of one class of depth
_SOURCE_CHANCE = 0.003  # that noise alone raises the error of a pixel on a source


def real_noise(model_noise: np.ndarray, white: np.ndarray, factors: np.ndarray, bands: Bands) -> np.ndarray:
    """The model's noise maps, (n, ny, nx), with the power that the null maps show, and with no zero level."""
    observed = white > 0
    weights = (white[observed].min() / white[observed]) ** 2
    noise = np.full(model_noise.shape, np.nan, np.float32)
    for image, model in zip(noise, model_noise, strict=True):
        centred = model - np.average(np.nan_to_num(model[observed]), weights=weights)
        in_sigma = np.divide(centred, white, out=np.zeros(white.shape), where=observed & np.isfinite(model))
        image[observed] = (bands.amplify(in_sigma, factors) * white)[observed]
        image -= np.average(image[observed], weights=weights)
    return noise


def pixel_errors(noise: np.ndarray, white: np.ndarray, least: float) -> np.ndarray:
    """The rms of the noise maps, as a smooth function of the white-noise error, and at least `least` times that.

    A few noise maps cannot tell each pixel's variance, so pixels of like depth are taken together.
    """
    observed = white > 0
    depth = np.log(white[observed])
    ratio = np.mean([(image[observed] / white[observed]) ** 2 for image in noise], axis=0)
    sample = depth[:: len(depth) // 50_000 + 1]
    classes = np.searchsorted(np.quantile(sample, _class_edges(len(depth))), depth)
    counts = np.bincount(classes)
    depths, ratios = (np.bincount(classes, values)[counts > 0] / counts[counts > 0] for values in (depth, ratio))
    error = white.astype(float)
    error[observed] *= np.sqrt(np.interp(depth, depths, np.maximum(ratios, least**2)))
    return error


def _class_edges(pixels: int) -> list[float]:
    edges = [0.0]
    for quantile in _DEPTH_QUANTILES:
        if min(quantile - edges[-1], 1 - quantile) * pixels >= _FEWEST_PIXELS:
            edges.append(quantile)
    return edges[1:]


def source_errors(null_maps: Iterable[NullMap], noise: np.ndarray, error: np.ndarray, sources: Sources) -> np.ndarray:
    """What the null maps show on the sources beyond `error`: the effect of errors in pointing, gain and sampling."""
    extra, observed = np.zeros(error.shape), error > 0
    if not sources.mask.any():
        return extra

    def local_variance(image: np.ndarray) -> np.ndarray:
        known = observed & np.isfinite(image)
        return local_mean(np.divide(image, error, out=np.zeros(error.shape), where=known) ** 2, known, sources.side)

    by_chance = local_variance(noise[0])[observed]
    freedom = max(2 * by_chance.mean() ** 2 / max(by_chance.var(), 1e-6), 1)
    threshold = special.chdtri(freedom, _SOURCE_CHANCE) / freedom
    for null in null_maps:
        variance = local_variance(null.data)
        extra = np.maximum(extra, np.where(sources.mask & (variance > threshold), variance - 1, 0))
    return np.sqrt(extra) * np.nan_to_num(error)


def smearing_errors(sources: Sources, pointing_error: float) -> np.ndarray:
    """How far a scatter of the pointing, that many pixels rms, changes the sources. Both halves of the data have it."""
    return np.where(sources.mask, pointing_error**2 / 4 * abs(ndimage.laplace(sources.filled)), 0.0)
