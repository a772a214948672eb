"""The whole error of each pixel, from maps of the noise and from the null maps."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from undrift_steps.checks.null_maps import NoiseModel, NullMap, in_sigma
from undrift_steps.checks.scales import Bands
from undrift_steps.checks.sources import Sources
from undrift_steps.model.geometry import Geometry
from undrift_steps.model.scatter import IN_PIXEL
from undrift_steps.model.sources import beam_side
from undrift_steps.numerics.robust import SIGMA_PER_MAD, thinned
from undrift_steps.numerics.smoothing import local_averager
from undrift_steps.toolkit import each_in_threads

_TINY = np.finfo(float).tiny
_SLOPE_NOISE = (
    6 * np.sqrt(3) - 9
)  # the variance of a spline's slope along one axis, through white noise of unit variance
_ENOUGH_NOISE_MAPS = 50  # for the power in a band
_LEAST_FREEDOM = 4  # so that doubt about a variance raises it twofold at most
_DEPTH_QUANTILES = (0.25, 0.5, 0.7, 0.82, 0.9, 0.96)  # finer toward the rim, where scans stop crossing
_FEWEST_PIXELS = 150  # for the noise of one class of depth
_SAME_DEPTH = 1e-3  # relative; many pixels have the very depth of a class's edge, and rounding must not part them
_SOURCE_CHANCE = 0.005  # that noise alone raises the error of a pixel on a source
_EVEN_SHARE = 0.1  # of a source's variance, which goes to all its pixels alike
_SMOOTH_BEAMS = 3
_LEAST_SMOOTH_ERROR = 0.15
_RIM_COVERAGE = 0.6  # of the median
_RIM_SIGNIFICANCE = 5.0  # sigma


def real_noise(model: NoiseModel, white: np.ndarray, factors: np.ndarray, bands: Bands) -> np.ndarray:
    """The model's noise maps, (n, ny, nx), with the power that the null maps and the drift fit show."""
    observed = white > 0
    noise = np.array(each_in_threads(lambda x: bands.amplify(in_sigma(x, white, observed), factors), list(model.noise)))
    if model.drift_noise is not None:
        drift_noise = [in_sigma(image, white, observed) for image in model.drift_noise]
        white_power = bands.modes * observed.sum() / len(bands.index)
        if model.is_white:  # a kernel may have smoothed it
            white_power = np.mean([bands.power(in_sigma(image, white, observed))[0] for image in model.noise], axis=0)
        _add_drift_noise(noise, drift_noise, white_power, bands)
    # A variance from few modes is often far too low. Its expected value, given those modes, is Student's.
    powers, modes = zip(*each_in_threads(bands.power, list(noise[:_ENOUGH_NOISE_MAPS])), strict=True)
    freedom = np.sum(powers, axis=0) ** 2 / np.sum(np.square(powers) / np.maximum(modes, 1), axis=0).clip(min=_TINY)
    freedom = np.maximum(freedom, _LEAST_FREEDOM)
    weights = (white[observed].min() / white[observed]) ** 2

    def finish(image: np.ndarray) -> None:
        image[:] = bands.amplify(image, np.sqrt(freedom / (freedom - 2))) * white
        image -= np.average(image[observed], weights=weights)

    each_in_threads(finish, list(noise))
    return noise


def _add_drift_noise(noise: np.ndarray, drift_noise: list[np.ndarray], white_power: np.ndarray, bands: Bands) -> None:
    """Add what the drift fit's own noise maps hold beyond white noise.

    What a drift fit has put into the map is alike in all halves of the data, and the map-maker takes it for sky.
    The fit is simulated with white noise. If the real noise is stronger, the part of its error that the data set grows
    with it, and the part that the prior sets does not. Their shares are unknown, so the geometric mean is taken.
    """
    real, power = (np.mean([bands.power(image)[0] for image in images], axis=0) for images in (noise, drift_noise))
    beyond_white = np.maximum(1 - white_power / np.maximum(power, _TINY), 0)
    growth = np.sqrt(np.maximum(real / np.maximum(white_power, _TINY), 1))
    lacking = np.sqrt(beyond_white * growth)
    random = np.random.default_rng(0)
    for number, image in enumerate(noise):
        if number < len(drift_noise):
            addition = drift_noise[number]
        else:
            addition = np.tensordot(random.choice([-1, 1], len(drift_noise)), drift_noise, 1) / len(drift_noise) ** 0.5
        image += bands.amplify(addition, lacking)


def pixel_errors(noise: np.ndarray, white: np.ndarray, least: float) -> np.ndarray:
    """The rms of the noise maps, as a smooth function of the white-noise error, and at least `least` times that.

    A few noise maps cannot tell each pixel's variance, so pixels of like depth are taken together.
    """
    observed = white > 0
    depth = np.log(white[observed])
    ratio = np.mean([(image[observed] / white[observed]) ** 2 for image in noise], axis=0)
    classes = np.searchsorted(np.quantile(thinned(depth), _class_edges(len(depth))) + _SAME_DEPTH, depth)
    counts = np.bincount(classes)
    depths, ratios = (np.bincount(classes, values)[counts > 0] / counts[counts > 0] for values in (depth, ratio))
    error = white.astype(float)
    error[observed] *= np.sqrt(np.interp(depth, depths, np.maximum(ratios, least**2)))
    return error


def smooth_error(noise: np.ndarray, error: np.ndarray, beam: int) -> float:
    """The usual error of the map's mean over several beams, or a small share of a pixel's if that is more."""
    observed = error > 0
    weight = np.where(observed, np.median(error[observed]) / np.where(observed, error, 1), 0) ** 2
    smooth = local_averager(weight.clip(max=1), _SMOOTH_BEAMS * beam)(noise[0])[observed]
    return float(max(SIGMA_PER_MAD * np.median(np.abs(smooth)), _LEAST_SMOOTH_ERROR * np.median(error[observed])))


def _class_edges(pixels: int) -> list[float]:
    edges = [0.0]
    for quantile in _DEPTH_QUANTILES:
        if min(quantile - edges[-1], 1 - quantile) * pixels >= _FEWEST_PIXELS:
            edges.append(quantile)
    return edges[1:]


def source_errors(null_maps: Iterable[NullMap], error: np.ndarray, sources: Sources) -> np.ndarray:
    """What the null maps show on the sources beyond their noise: the effect of errors in pointing, gain and sampling.

    It is measured over a beam's width, and shared among those pixels by how steep and how curved the sky is.
    """
    extra, observed = np.zeros(error.shape), error > 0
    if not sources.mask.any():
        return extra
    nearby = local_averager(observed, sources.contrast.side)

    def excess(null: NullMap) -> np.ndarray:
        known = observed & np.isfinite(null.data)
        scaled = np.divide(null.data, error, out=np.zeros(error.shape), where=known)
        variance = nearby(scaled**2)
        by_chance = variance[known & ~sources.mask]
        if len(by_chance) < _FEWEST_PIXELS:
            by_chance = variance[known]
        usual, threshold = np.quantile(thinned(by_chance), [0.5, 1 - _SOURCE_CHANCE])
        # Around the threshold the excess comes in gradually, so that no small change of the data doubles an error.
        belief = np.clip(2 * variance[sources.mask] / max(threshold, 1) - 1.5, 0, 1)
        return belief * (variance[sources.mask] - usual)

    extra[sources.mask] = np.max(each_in_threads(excess, list(null_maps)), axis=0, initial=0)
    structure = np.sum(sources.slopes**2, axis=0) + (ndimage.laplace(sources.contrast.filled) / 2) ** 2
    usual_structure = nearby(structure)
    share = np.divide(structure, usual_structure, out=np.ones(error.shape), where=usual_structure > 0)
    return np.sqrt(extra * (_EVEN_SHARE + (1 - _EVEN_SHARE) * share)) * np.nan_to_num(error)


def sampling_errors(sources: Sources, coverage: np.ndarray, error: np.ndarray) -> np.ndarray:
    """How far the mean of a pixel's few samples lies from the sky's mean over that pixel."""
    squared_slope = np.sum(sources.slopes**2, axis=0) - 2 * _SLOPE_NOISE * error**2
    return IN_PIXEL * np.sqrt(np.fmax(squared_slope, 0) / np.maximum(coverage, 1))


def warp_errors(sources: Sources, observed: np.ndarray, warp: float) -> np.ndarray:
    """What the map would change by, (2, ny, nx), if it moved by `warp` pixels along either axis."""
    return np.where(observed, warp * sources.slopes, np.nan).astype(np.float32)


def unconfirmed_errors(image: np.ndarray, coverage: np.ndarray, error: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The height of what stands out on the map's rim, where only a pass or two saw it: it may be a glitch."""
    observed, one_pass = error > 0, 1 / (max(geometry.motion.speeds) or np.inf)  # the samples that it leaves in a pixel
    thin = observed & (coverage <= min(2 * one_pass + 1, _RIM_COVERAGE * np.median(coverage[observed])))
    extra = np.zeros(image.shape)
    if not thin.any():
        return extra
    confirmed = observed & ~thin
    nearest = ndimage.distance_transform_edt(~confirmed, return_distances=False, return_indices=True)
    nearest = tuple(index[thin] for index in nearest)
    level = image - np.median(image[confirmed])
    nearby = local_averager(confirmed, beam_side(geometry.beam) + 2)
    variance = nearby(level**2) - nearby(level) ** 2
    height = abs(image[thin] - image[nearest])
    by_chance = np.sqrt(error[thin] ** 2 + np.maximum(error[nearest] ** 2, variance[nearest]))
    by_chance = np.maximum(by_chance, SIGMA_PER_MAD * np.median(height))
    extra[thin] = np.where(height > _RIM_SIGNIFICANCE * by_chance, height, 0)
    return extra


def smearing_errors(sources: Sources, pointing_error: float) -> np.ndarray:
    """How far a scatter of the pointing, that many pixels rms, changes the sources. Both halves of the data have it."""
    return np.where(sources.mask, pointing_error**2 / 4 * abs(ndimage.laplace(sources.contrast.filled)), 0.0)
