"""Checks that data minus sky follows neither the sky (errors of gain) nor its slope (errors of pointing)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from undrift import Check, Grid
from undrift_steps.checks.chance import FALSE_ALARM
from undrift_steps.checks.residuals import SourceSamples, above_neighbours
from undrift_steps.checks.sources import Sources
from undrift_steps.checks.wording import Wording, percent
from undrift_steps.model.scatter import IN_PIXEL
from undrift_steps.numerics.robust import FEWEST_FOR_VARIANCE
from undrift_steps.toolkit.beams import APERTURE_IN_BEAMS

_MOST_GAIN_ERROR = 0.07  # rms; more than that of any flat field that has been applied
_MOST_VARIATION = 0.1  # rms, of one source from scan to scan
_VARIATION_SIGNIFICANCE = 6.0  # sigma, since there may be hundreds of sources
_MOST_POINTING_ERROR = 0.1  # rms, in beams; it lowers the peak of a point source by 3%
_DETECTOR_HANDICAP = 0.75  # a detector crosses few sources, so its own amplitudes can also follow changes in time
_STAGES = (  # from few amplitudes to many, since the many could also explain what the few do
    (("gain", "scan"), ("pointing", "scan")),
    (("gain", "source"),),
    (("gain", "leg"), ("pointing", "leg"), ("gain", "detector"), ("pointing", "detector")),
)
_BETWEEN = {"scan": "from scan to scan", "leg": "from leg to leg", "detector": "from detector to detector"}
_GAIN_REMEDIES = {
    "scan": "If the sky itself varies, map each scan alone, with the step `select`.",
    "leg": "The gain, the opacity or the sky itself changes in time. Drop the worst legs with the step `flag`.",
    "detector": "If you have a flat field, give it to the step `calibrate_gains`.",
}
_POINTING_REMEDIES = {
    "lag": "If you know the lag, give it to the step `calibrate_pointing`.",
    "scan": "If the target moves, map each scan alone, with the step `select`.",
    "leg": "Trust the sources' fluxes more than their peaks.",
    "detector": "Fast jitter does this, or a wrong focal plane: check the calibration files or the feed offsets.",
}


@dataclass(frozen=True)
class Regression:
    """Residuals on the sources with what may explain them, all taken above their neighbours in time."""

    residual: np.ndarray
    control: np.ndarray
    weight: np.ndarray
    patterns: dict[str, np.ndarray]
    """'gain' has the sky, and 'pointing' its two slopes: each (samples, terms)."""
    velocity: np.ndarray
    """(samples, 2), in pixels a second."""
    groups: dict[str, np.ndarray]
    """The number of each sample's scan, and within that of its leg over a source, detector and source."""
    source: np.ndarray


@dataclass(frozen=True)
class Leaks:
    """The rms errors that were found, by cause: of the gain as a share, and of the pointing in pixels."""

    gain: dict[str, float]
    pointing: dict[str, float]
    lag: float
    """In seconds."""
    variation: float
    """The rms change from scan to scan of the source that changes most."""
    variable_pixel: int

    @property
    def pointing_error(self) -> float:
        return float(np.linalg.norm(list(self.pointing.values())))


def measure_leaks(samples: SourceSamples | None, sources: Sources, smeared: bool = False) -> Leaks | None:
    """Fit the effects one by one, each on what the others have left. None if there is no source to fit them on.

    `smeared` says that the detectors are known to smear the sky along the scan.
    """
    if samples is None or np.count_nonzero(samples.whole & (samples.weight > 0)) < FEWEST_FOR_VARIANCE:
        return None
    samples = samples.chosen(samples.whole & (samples.weight > 0))
    problem = _regression(samples, sources, smeared)
    if not all(pattern.any() for pattern in problem.patterns.values()):
        return None
    everyone = np.zeros(len(problem.weight), np.intp)
    along_track = np.sum(problem.patterns["pointing"] * problem.velocity, axis=1, keepdims=True)
    lag = _fit(problem, along_track, everyone)
    problem = replace(problem, residual=problem.residual - lag.fitted)
    speed = np.sqrt(np.average(np.sum(problem.velocity**2, axis=1), weights=problem.weight))
    found: dict[str, dict[str, float]] = {"gain": {}, "pointing": {"lag": lag.rms * speed}}
    variation, variable = 0.0, 0
    for causes in map(list, _STAGES):
        # A pass beside a source and a low gain look alike, so the effect that explains most is taken first.
        while causes:
            fits = [_fit(problem, problem.patterns[effect], problem.groups[grouping]) for effect, grouping in causes]
            shares = [_DETECTOR_HANDICAP if grouping == "detector" else 1 for _, grouping in causes]
            best = int(np.argmax(np.multiply([fit.explained for fit in fits], shares)))
            effect, grouping = causes.pop(best)
            found[effect][grouping] = fits[best].rms
            if (effect, grouping) == ("gain", "source"):
                variation, variable = _most_variable(problem)
            if fits[best].rms:
                problem = replace(problem, residual=problem.residual - fits[best].fitted)
    peak = samples.pixel[problem.source == variable, 1]
    pixel = int(peak[sources.contrast.height.take(peak).argmax()])
    return Leaks(found["gain"], found["pointing"], -float(lag.amplitudes[0, 0]), variation, pixel)


def _regression(samples: SourceSamples, sources: Sources, smeared: bool) -> Regression:
    slope_x, slope_y = (slope.take(samples.pixel).astype(float) for slope in sources.slopes)
    # The map holds the sky at the mean place of each pixel's samples. The rest of the slope is no error.
    row, column = np.divmod(samples.pixel, sources.contrast.filled.shape[1])
    offset = samples.position - (column + 1j * row)
    pixels, index = np.unique(samples.pixel[:, 1], return_inverse=True)
    centroid = np.zeros(sources.contrast.filled.size, np.complex64)
    centroid.real[pixels], centroid.imag[pixels] = (
        np.bincount(index, samples.weight * part[:, 1]) / np.bincount(index, samples.weight)
        for part in (offset.real, offset.imag)
    )
    offset -= centroid[samples.pixel]
    stride = (samples.position[:, 2] - samples.position[:, 0]) / np.where(samples.seconds > 0, samples.seconds, np.inf)
    # The sky may be flatter within pixels than between them, and the map may keep all, some or none of a smear. The
    # data tell by which factors.
    harmless = [slope_x * offset.real + slope_y * offset.imag]
    if smeared:
        harmless += _smears(sources.contrast.filled, samples.pixel, stride)
    design, root_weight = np.column_stack([above_neighbours(one) for one in harmless]), np.sqrt(samples.weight)
    residual = above_neighbours(samples.residual)
    residual -= design @ np.linalg.lstsq(design * root_weight[:, np.newaxis], residual * root_weight)[0]
    scan = samples.scan.astype(np.int64)
    source = _numbered(ndimage.label(sources.mask)[0].take(samples.pixel[:, 1]))
    within_scan = {
        "scan": 0 * scan,
        "leg": samples.leg * (source.max() + 1) + source,
        "detector": samples.detector,
        "source": source,
    }
    return Regression(
        residual,
        samples.control,
        samples.weight,
        {
            "gain": above_neighbours(sources.contrast.filled.take(samples.pixel))[:, np.newaxis],
            "pointing": np.column_stack([above_neighbours(slope_x), above_neighbours(slope_y)]),
        },
        np.column_stack([stride.real, stride.imag]),
        {name: _numbered(scan << 32 | label) for name, label in within_scan.items()},
        source,
    )


def _smears(image: np.ndarray, pixel: np.ndarray, velocity: np.ndarray) -> list[np.ndarray]:
    """What smears along and across the scan add to the image at these pixels, (samples, 3): its two curvatures.

    Either lowers a source's peak, as a low gain does. `velocity` is x + iy.
    """
    width, heading = image.shape[1], np.exp(1j * np.angle(velocity))[:, np.newaxis]

    def bend(step: int) -> np.ndarray:
        return image.take(pixel - step, mode="clip") - 2 * image.take(pixel) + image.take(pixel + step, mode="clip")

    xx, yy, xy = np.nan_to_num([bend(1), bend(width), (bend(width + 1) - bend(width - 1)) / 4])
    along = xx * heading.real**2 + 2 * xy * heading.real * heading.imag + yy * heading.imag**2
    return [along, xx + yy - along]


def _numbered(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]


@dataclass(frozen=True)
class _Fit:
    amplitudes: np.ndarray
    fitted: np.ndarray
    explained: float
    """The weighted sum of squares, beyond what the same fit takes from the control."""
    rms: float
    """Of the amplitudes' lengths; zero if noise could explain them."""


def _fit(problem: Regression, pattern: np.ndarray, group: np.ndarray) -> _Fit:
    """Fit the pattern, (samples, terms), with amplitudes of its own for each group."""
    terms = pattern.shape[1]
    weighted = pattern.T * problem.weight
    normal = np.array([[np.bincount(group, one * other) for one in weighted] for other in pattern.T]).T
    information = np.trace(normal, axis1=1, axis2=2)
    # A single pass fixes little more than the shift along it; the ridge keeps the other from taking up noise.
    ridge = 1e-3 * information + np.finfo(np.float32).tiny
    inverse = np.linalg.inv(normal + ridge[:, np.newaxis, np.newaxis] * np.eye(terms))

    def solve(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        projections = np.column_stack([np.bincount(group, one * values) for one in weighted])
        amplitudes = np.einsum("gij,gj->gi", inverse, projections)
        return amplitudes, np.sum(amplitudes * projections, axis=1)

    amplitudes, squares = solve(problem.residual)
    by_chance = solve(problem.control)[1]
    freedom = terms * len(information)
    # With few groups the control is a poor measure of the noise, and that of independent samples is the floor.
    noise = max(by_chance.sum(), freedom * np.mean(problem.weight * problem.control**2))
    explained = squares.sum() - noise
    significant = squares.sum() > noise * special.fdtri(freedom, max(freedom, 10), 1 - FALSE_ALARM)
    rms = np.sqrt(terms * explained / information.sum()) if significant and explained > 0 else 0.0
    return _Fit(amplitudes, np.sum(pattern * amplitudes[group], axis=1), float(explained), float(rms))


def _most_variable(problem: Regression) -> tuple[float, int]:
    """The largest rms change of a source from scan to scan that noise cannot explain, and that source's number."""
    sky, scans = problem.patterns["gain"][:, 0], problem.groups["scan"].max() + 1
    group, size = problem.source * scans + problem.groups["scan"], (problem.source.max() + 1) * scans

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, problem.weight * sky * values, size).reshape(-1, scans)

    information = np.maximum(summed(sky), np.finfo(float).tiny)

    def between_scans(values: np.ndarray) -> np.ndarray:
        sums = summed(values)
        return np.sum(sums**2 / information, axis=1) - sums.sum(axis=1) ** 2 / information.sum(axis=1)

    squares = between_scans(problem.residual)
    independent = (scans - 1) * np.mean(problem.weight * problem.control**2)
    noise = max(between_scans(problem.control).mean(), independent)
    significant = squares > _VARIATION_SIGNIFICANCE**2 * noise if scans > 1 else False
    variation = np.sqrt(np.where(significant, squares - noise, 0) / information.sum(axis=1))
    return float(variation.max()), int(variation.argmax())


def check_gains(leaks: Leaks, sources: Sources, grid: Grid, words: Wording) -> Check:
    """Whether all scans, legs and detectors see the sources equally bright."""
    rms, cause = float(np.linalg.norm(list(leaks.gain.values()))), max(leaks.gain, key=leaks.gain.__getitem__)
    is_variable = leaks.variation > _MOST_VARIATION
    if rms > _MOST_GAIN_ERROR and not (is_variable and cause == "source"):
        cause = "leg" if cause == "source" else cause  # each source is seen at another time
        finding = (
            f"Data minus sky follows the sky: sources differ by {rms:.0%} rms, mostly {_BETWEEN[cause]}. That is "
            f"{words.brightness(rms * sources.brightest)} on the brightest."
        )
        return Check("gains", False, finding, _remedy(_GAIN_REMEDIES[cause], words), rms, _MOST_GAIN_ERROR)
    if is_variable:
        size = words.brightness(leaks.variation * abs(sources.contrast.height.flat[leaks.variable_pixel]))
        finding = (
            f"The source at {_place(leaks.variable_pixel, grid)} differs by {leaks.variation:.0%} rms from scan to "
            f"scan, or {size} at its peak. The map holds its mean."
        )
        remedy = "If it varies or moves, map each scan alone, with the step `select`."
        return Check("gains", False, finding, remedy, leaks.variation, _MOST_VARIATION)
    finding = f"{_passes(words)} show no difference in the sources' brightness beyond the noise."
    if rms:
        finding = f"{_passes(words)} differ in the sources' brightness by {percent(rms)} rms."
    return Check("gains", True, finding, value=rms, limit=_MOST_GAIN_ERROR)


def check_pointing(leaks: Leaks, sources: Sources, beam: float, words: Wording) -> Check:
    """Whether all scans, legs and detectors see the sources at one place. `beam` is in pixels."""
    rms, limit = leaks.pointing_error, max(_MOST_POINTING_ERROR * beam, IN_PIXEL)  # coarse pixels do as much
    if rms <= limit:
        finding = f"{_passes(words)} show no difference in the sources' places beyond the noise."
        if rms:
            finding = f"{_passes(words)} differ in the sources' places by {words.length(rms)} rms."
        return Check("pointing", True, finding, value=rms / beam, limit=limit / beam)
    cause = max(leaks.pointing, key=leaks.pointing.__getitem__)
    how = f"by a lag of {leaks.lag:.2g} s" if cause == "lag" else _BETWEEN[cause]
    loss = 1 - 1 / (1 + 4 * np.log(2) * (rms / beam) ** 2)
    finding = (
        f"Data minus sky follows the sky's slope: the pointing is off by {words.length(rms)} rms, mostly {how}. That "
        f"lowers the peak of a point source by {loss:.0%}: up to "
        f"{words.brightness(loss * sources.brightest)} in this map."
    )
    radius = APERTURE_IN_BEAMS * beam / np.sqrt(1 - loss)
    remedy = f"{_POINTING_REMEDIES[cause]} An aperture of radius {words.length(radius)} or more still holds the flux."
    return Check("pointing", False, finding, _remedy(remedy, words), rms / beam, limit / beam)


def _passes(words: Wording) -> str:
    calibrated = words.last("self_calibrate")
    return "After self-calibration, scans, legs and detectors" if calibrated else "Scans, legs and detectors"


def _remedy(advice: str, words: Wording) -> str:
    if words.last("self_calibrate"):
        return f"This is what self-calibration has left. {advice}"
    return f"Put the step `self_calibrate` after the first drift fit. {advice}"


def _place(pixel: int, grid: Grid) -> str:
    row, column = divmod(pixel, grid.shape[1])
    if grid.wcs is None:
        return f"row {row}, column {column}"
    position = grid.wcs.pixel_to_world(column, row).icrs
    return f"RA {position.ra.deg:.4f}, Dec {position.dec.deg:.4f}"
