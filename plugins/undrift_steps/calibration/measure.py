"""Measure the pointing and the gains of timelines on their own sky."""

import math
import operator
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from undrift import Grid, Timelines, workspace
from undrift_steps.calibration.array_model import FOCAL_PLANE, ArrayModel
from undrift_steps.calibration.bundles import bundled
from undrift_steps.calibration.corrections import Compass, grid_axes
from undrift_steps.calibration.fit import detect, follow_jitter, keep_significant, take_in
from undrift_steps.calibration.gain_model import GainModel, number_detectors
from undrift_steps.calibration.pieces import Fit, Piece, places_in_array
from undrift_steps.calibration.pointing_model import PointingModel, speed_of
from undrift_steps.calibration.sampling import (
    BYTES_PER_SAMPLE,
    FirstMap,
    choose_runs,
    samples_for_jitter,
    samples_wanted,
)
from undrift_steps.calibration.significance import SIGNIFICANCE
from undrift_steps.calibration.sky_prior import KNOTS_PER_BEAM, LEVELS, SkyPrior
from undrift_steps.calibration.tracks import Track
from undrift_steps.calibration.warp import warp_left
from undrift_steps.calibration.weighting import CORNER
from undrift_steps.model.geometry import pixel_size
from undrift_steps.model.response import Response, averaging_of
from undrift_steps.model.sky import Sky, knots_needed
from undrift_steps.numerics.binning import mean_of
from undrift_steps.numerics.gnomonic import angles_of
from undrift_steps.numerics.smoothing import FWHM_PER_SIGMA
from undrift_steps.numerics.splines import fill_holes
from undrift_steps.toolkit import Maps, beam_in_pixels, bin_moments, each_in_threads, grid_of

POINTING = ("lag", "shifts", "jitter")
GAINS = ("detector_gains", "scan_gains")
MAPS = Maps(per_thread=4, shared=20)
_BYTES_PER_TIME = 600  # for the paths, the offsets and their matrices
_FEWEST_SAMPLES = 100_000  # that a short memory may cut the fit to
_FREQUENCY = (0.02, 0.8)  # radians a sample: limits on the beam's, for scans that are very slow or undersampled


@dataclass(frozen=True)
class Measured:
    """What the sky shows. Offsets are east and north in arcsec, from the recorded position to the true one."""

    found: list[str]
    """The effects that the data show. All others are zero, or one, here."""
    errors: dict[str, float]
    """The rms error of one value of each, but for the jitter."""
    lag: float
    shifts: np.ndarray
    """(scans, 2), with a mean of zero."""
    jitter: list[np.ndarray]
    """(samples, 2) for each scan, with a mean of zero."""
    jitter_time: float
    stretch: complex
    """The focal plane's error of scale, plus i times that of its position angle in radians."""
    pivots: list[np.ndarray]
    """For each scan, the vector from its path to the centre of its array."""
    response: Response
    detector_gains: list[np.ndarray]
    scan_gains: np.ndarray
    blind_detectors: list[np.ndarray]
    blind_scans: np.ndarray
    """True for those that do not show the sky. Their gains are 1."""
    offsets_rms: dict[str, float]
    """What each effect of the pointing amounts to, on each axis."""
    pointing_error: float
    """What is left, on each axis."""
    warp: float
    """What the jitter leaves of an error in the map's own places, on each axis."""
    rounds: int
    converged: bool
    samples: int


def measure(
    data: Timelines, tracks: Sequence[Track] | None, effects: Collection[str], beam: float | None, samples: int | None
) -> Measured | None:
    """Fit the `effects` together. None if the map is flat. `tracks` are the scans' paths on the sky, if any."""
    grid = grid_of(data)
    # A first sky from pixels wider than the beam shows nothing of it.
    spacing = max(beam_in_pixels({"beam_fwhm": beam} if beam else data.meta, grid), 1) / KNOTS_PER_BEAM
    image = mean_of(bin_moments(data)).reshape(grid.shape)
    unit = float(np.nanmax(image) - np.nanmin(image))
    if not unit > 0:
        return None
    image = (image - np.nanmean(image)) / unit

    shape = knots_needed(grid.shape, spacing, 2**LEVELS)
    _make_room(data, shape, 0)
    sky, first_map = _from_image(image, spacing)
    paths = _paths_on(sky, data, tracks)
    speeds = [speed_of(path) or 1.0 for path in paths]
    knots = np.isfinite(image).sum() / spacing**2

    def chosen(wanted: int) -> tuple[list[Piece], float]:
        count = _make_room(data, shape, samples or wanted)
        parts = bundled(choose_runs(data, sky, first_map, speeds, count, unit))
        return [Piece.of(part) for part in parts], count / data.size

    pointing = PointingModel(paths, effects if tracks else ())
    speed = float(np.median(speeds))
    frequency = float(np.clip(speed / (KNOTS_PER_BEAM / FWHM_PER_SIGMA), *_FREQUENCY))
    prior = SkyPrior(shape, CORNER * frequency / speed)
    pieces, share = chosen(samples_wanted(data, knots))
    array, pivots = _array_model(data, pointing, pieces, effects if tracks else ())
    fit = Fit(sky, prior, pointing, GainModel(number_detectors(data.scans), effects), array, frequency)
    detect(fit, pieces, share)
    if "jitter" in fit.found:
        del pieces
        pieces, share = chosen(samples_for_jitter(data, knots))
        take_in(fit, pieces)
        follow_jitter(fit, pieces, share)
    errors = keep_significant(fit, pieces, share)
    return _on_sky(fit, pieces, errors, grid, knots, pivots if tracks else None)


def _from_image(image: np.ndarray, spacing: float) -> list[Any]:
    """The first `Sky`, with knots so many pixels apart, and the `FirstMap`. Each has a thread."""
    filled = fill_holes(image)
    tasks = [
        lambda: Sky.through(filled).resampled(spacing, 2**LEVELS),
        lambda: FirstMap.of(filled, np.isfinite(image), KNOTS_PER_BEAM * spacing),
    ]
    return each_in_threads(operator.call, tasks)


def _array_model(
    data: Timelines, pointing: PointingModel, pieces: Sequence[Piece], effects: Collection[str]
) -> tuple[ArrayModel, np.ndarray]:
    """The model, and each scan's pivot, as x + iy from its path: the boresight, or else the detectors' mean place."""
    path = np.hstack([track.points for track in pointing.tracks])
    scan, offset = places_in_array(pieces, path)
    pivots = np.zeros(len(data.scans), complex)
    for number in np.unique(scan):
        pivots[number] = offset[scan == number].mean() if data.scans[number].ra is not None else 0
    radius = float(np.sqrt(np.mean(abs(offset - pivots[scan]) ** 2))) if len(offset) else 0.0
    pivot = np.nan_to_num(path.T + pivots.view(float).reshape(-1, 2)[pointing.scan_of_time])
    averaging = averaging_of(data) * pointing.speed * ("time_constant" in effects)
    return ArrayModel(np.ascontiguousarray(pivot), max(radius, 1.0), pointing.velocity, averaging, effects), pivots


def _make_room(data: Timelines, shape: tuple[int, int], samples: int) -> int:
    """Reserve the memory for the fit, and return how many samples it can hold."""
    space = workspace()
    fixed = 8 * (MAPS.per_thread * space.threads + MAPS.shared) * max(math.prod(shape), grid_of(data).size)
    fixed += _BYTES_PER_TIME * sum(scan.shape[1] for scan in data.scans)
    room = min(space.comm.allgather(0.6 * (space.spare_memory() - fixed))) * space.comm.size / BYTES_PER_SAMPLE
    samples = int(min(samples, data.size, max(room, _FEWEST_SAMPLES)))
    what = f"Self-calibration on a sky of {shape[0]} x {shape[1]} knots"
    space.require(fixed + BYTES_PER_SAMPLE * samples / space.comm.size, what, "A larger 'beam' needs less.")
    return samples


def _paths_on(sky: Sky, data: Timelines, tracks: Sequence[Track] | None) -> list[Track]:
    if tracks is None:
        return [Track.of(scan, np.zeros((2, scan.shape[1]))) for scan in data.scans]
    return [replace(track, points=sky.in_knots(_pixels_of(grid_of(data), track.points))) for track in tracks]


def _pixels_of(grid: Grid, vectors: np.ndarray) -> np.ndarray:
    from astropy.coordinates import SkyCoord

    known = np.isfinite(vectors).all(axis=0)
    pixels = np.full((2, len(known)), np.nan)
    if known.any():
        pixels[:, known] = grid.wcs.world_to_pixel(SkyCoord(*angles_of(vectors[:, known]), unit="deg"))
    return pixels


def _on_sky(
    fit: Fit, pieces: Sequence[Piece], errors: dict[str, float], grid: Grid, knots: float, pivots: np.ndarray | None
) -> Measured:
    """The fit in the units of the sky, with the means that no data can tell taken out. No `pivots`, no positions."""
    pointing, gains, arcsec = fit.pointing, fit.gains, fit.sky.spacing * pixel_size(grid)
    lag = pointing.lag * ("lag" in errors)
    offsets = pointing.offsets_but_lag() if "lag" in errors else pointing.offsets()
    handedness, pivot_vectors = 1.0, []
    if pivots is not None:
        centre, axes = grid_axes(grid)
        compass, axes = Compass.at(centre), axes * fit.sky.spacing
        offsets, pivot_vectors = compass.offsets(axes @ offsets.T), [axes @ [own.real, own.imag] for own in pivots]
        handedness = -np.sign(np.linalg.det(compass.offsets(axes)))  # a position angle runs from north to east
    series = [offsets[pointing.scan_of_time == scan] for scan in range(len(pointing.tracks))]
    means = np.array([own.mean(axis=0) for own in series])
    shifts = (means - means.mean(axis=0)) * ("shifts" in errors)
    jitter = [own - means.mean(axis=0) - shift for own, shift in zip(series, shifts, strict=True)]
    scale, angle, variance = fit.array.allowed()
    rms = {"shifts": float(np.sqrt(np.mean(shifts**2))), "jitter": float(np.sqrt(np.mean(np.vstack(jitter) ** 2)))}
    for name, length in zip(("lag", *FOCAL_PLANE), (lag * pointing.speed, scale, angle), strict=True):
        rms[name] = abs(length) * arcsec / math.sqrt(2)
    detector_gains, blind = gains.gains("detector_gains"), gains.blind("detector_gains")
    warp = warp_left(fit, pieces, knots, rms["jitter"] / arcsec) if "jitter" in fit.found else 0.0
    units = {"lag": 1 / pointing.speed, "shifts": arcsec, "time_constant": pointing.speed**-2}
    units |= dict.fromkeys(FOCAL_PLANE, 1 / fit.array.radius)
    errors = {name: error * units.get(name, 1.0) for name, error in errors.items()}
    known_lag = None if "jitter" in fit.found and "lag" not in errors else max(lag, 0.0)
    response, errors = _response(variance / pointing.speed**2, fit.array.averaging / pointing.speed, known_lag, errors)
    return Measured(
        found=[name for name in fit.found if name in errors or name == "jitter"],
        errors=errors,
        lag=lag,
        shifts=shifts,
        jitter=jitter,
        jitter_time=2 * pointing.jitter_nodes * pointing.node_time,
        stretch=complex(scale, handedness * angle) / fit.array.radius,
        pivots=pivot_vectors,
        response=response,
        detector_gains=[detector_gains[numbers] for numbers in gains.detectors],
        scan_gains=gains.gains("scan_gains"),
        blind_detectors=[blind[numbers] for numbers in gains.detectors],
        blind_scans=gains.blind("scan_gains"),
        offsets_rms=rms,
        pointing_error=fit.pointing_error * arcsec,
        warp=warp * arcsec,
        rounds=fit.rounds,
        converged=fit.converged,
        samples=sum(workspace().comm.allgather(sum(int(piece.part.runs.length.sum()) for piece in pieces))),
    )


def _response(
    excess: float, averaging: float, lag: float | None, errors: dict[str, float]
) -> tuple[Response, dict[str, float]]:
    """From the smear's variance in `excess` of the averaging's. Its error becomes that of the time constant.

    The `lag` is None if jitter hides it.
    """
    errors = dict(errors)
    error = errors.pop("time_constant", np.inf)
    if excess <= 0:
        return Response(0.0, averaging if -excess < averaging**2 / 2 else 0.0), errors
    # A lag is known far better than a smear. If the time constant can be all of it, one cause serves for both.
    if lag and abs(excess - lag**2) < SIGNIFICANCE * math.hypot(error, 2 * lag * errors["lag"]):
        return Response(lag, averaging), errors | {"time_constant": errors["lag"]}
    if lag is not None and excess > lag**2:  # what smears and does not delay is an averaging that was not declared
        with_lag = {"time_constant": errors["lag"]} if lag else {}
        return Response(lag, math.sqrt(averaging**2 + excess - lag**2)), errors | with_lag
    return Response(math.sqrt(excess), averaging), errors | {"time_constant": error / (2 * math.sqrt(excess))}
