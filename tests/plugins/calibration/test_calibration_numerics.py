"""The parts of self-calibration, against dense formulas and SciPy."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.interpolate import BSpline, make_interp_spline

from undrift import Flag, Scan, resources
from undrift_steps.calibration import kernels
from undrift_steps.calibration.array_model import ArrayModel
from undrift_steps.calibration.bundles import bundled
from undrift_steps.calibration.evidence import independent_prior
from undrift_steps.calibration.gain_model import number_detectors
from undrift_steps.calibration.multigrid import add_refined, coarsened, laplacian
from undrift_steps.calibration.pieces import Piece
from undrift_steps.calibration.sampling import Chosen, _steepest_in_runs
from undrift_steps.calibration.sky_prior import SkyPrior
from undrift_steps.calibration.tracks import Track
from undrift_steps.numerics.gnomonic import angles_of, displaced, unit_vectors
from undrift_steps.numerics.splines import fill_holes, scan_spline


def basis(places, count, derivative=0):
    return BSpline(np.arange(-2.0, count + 2), np.eye(count), 3)(places, derivative)


def pieces_of(first_time, length, samples, threads=1):
    """Of runs that are laid end to end. `samples` has x, y, the signal and the weight."""
    row = np.arange(len(length))
    chosen = Chosen(row, np.zeros(len(row)), np.array(first_time), np.array(length), samples.astype(np.float32))
    with resources(threads=threads):
        return [Piece.of(part) for part in bundled([[chosen]])]


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_and_the_information_equal_the_dense_formulas(seed):
    random, count, side, gain, stiffness = np.random.default_rng(seed), 30, 9, 1.3, 4.0
    x, y = random.uniform(2, side - 3, (2, count)).astype(np.float32)
    signal, given = random.normal(size=count).astype(np.float32), (random.random(count) > 0.2).astype(np.float32)
    # It is the second run of its bundle, behind a longer one that has no weight.
    times, lanes = count + 11, np.ones(kernels.WIDTH)
    (piece,) = pieces_of([0, 0], [count, times], np.pad([x, y, signal, given], [(0, 0), (0, times)]))
    runs, gains, springs, pairs = piece.part.runs, gain * lanes, stiffness * lanes, np.zeros((kernels.WIDTH, 2))
    model = kernels.Unknowns(random.normal(size=side**2), np.zeros(2 * times), gains, np.zeros(3))
    array = ArrayModel(np.full((times, 2), 4.0), 2.0, np.zeros((times, 2)), 0.0, ()).state(np.zeros((side, side)))
    kernels.linearise(runs, piece.linear, model, array, np.zeros((side, side)), 2, piece.work, pairs)
    kernels.reweigh(runs, piece.linear, 25 * lanes, springs, 0.0, True, piece.work, pairs)

    def scanner(along_x, along_y):
        return gain * (basis(y, side, along_y)[:, :, None] * basis(x, side, along_x)[:, None]).reshape(count, -1)

    sky, slope_x, slope_y = (scanner(*orders) @ model.knots for orders in ((0, 0), (1, 0), (0, 1)))
    by_offsets = np.stack([np.diag(slope_x), np.diag(slope_y)], axis=-1).reshape(count, -1)
    by_offsets, by_gains = np.pad(by_offsets, [(0, 0), (0, 2 * (times - count))]), np.outer(sky, np.eye(len(lanes))[1])
    by_array = [(slope_x * (x - 4) + slope_y * (y - 4)) / 2, (slope_y * (x - 4) - slope_x * (y - 4)) / 2, 0 * sky]
    derivative = np.column_stack([scanner(0, 0), by_offsets, by_gains, *by_array])
    weight, bends = np.diag(given / 25), np.diff(np.eye(count), 2, axis=0)
    inverse_noise = weight - weight @ np.linalg.solve(weight + stiffness * bends.T @ bends, weight)

    change, total = random.normal(size=derivative.shape[1]), np.zeros(derivative.shape[1])
    parts = [kernels.Unknowns(*np.split(vector, [side**2, -3 - len(lanes), -3])) for vector in (change, total)]
    kernels.add_gradient(runs, piece.linear, gains, springs, side, parts[0], True, True, piece.work, parts[1])
    np.testing.assert_allclose(total, derivative.T @ inverse_noise @ (signal - sky - derivative @ change), atol=1e-6)

    out = kernels.Unknowns(np.zeros(side**2), np.zeros(3 * times), 0 * lanes, np.zeros(3))
    kernels.add_information(runs, piece.linear, springs, piece.work, out)
    pairs = ((slope_x, slope_x), (slope_x, slope_y), (slope_y, slope_y), (sky, sky), *((v, v) for v in by_array))
    sums = [*out.offsets.reshape(-1, 3).sum(axis=0), out.gains[1], *out.array]
    np.testing.assert_allclose(sums, [one @ inverse_noise @ other for one, other in pairs], atol=1e-6)
    kernels.add_weights(runs, piece.linear, gains, side, out.knots)
    nearest = (np.rint(y) * side + np.rint(x)).astype(int)
    np.testing.assert_allclose(out.knots, np.bincount(nearest, gain**2 * given / 25, side**2), atol=1e-6)


def test_every_sample_keeps_its_run_and_its_time_in_the_bundles():
    random = np.random.default_rng(0)
    first_time, length = random.integers(50, size=21), random.integers(12, 20, size=21)
    row, time = (
        np.arange(21).repeat(length),
        np.hstack(list(map(np.arange, first_time, first_time + length, strict=True))),
    )
    pieces = pieces_of(first_time, length, np.array([row, time, time, np.ones(len(row))]), threads=2)
    assert len(pieces) == 2
    assert sum(piece.part.runs.given_weight.sum() for piece in pieces) == length.sum()
    for piece in pieces:
        runs = piece.part.runs
        good = runs.given_weight > 0
        np.testing.assert_array_equal(runs.x[good], piece.spread(piece.part.row)[good])
        np.testing.assert_array_equal(runs.y[good], piece.times()[good])
        np.testing.assert_array_equal(piece.run_sums(runs.given_weight), runs.length)
        assert piece.times().max() <= time.max()


@pytest.mark.parametrize("heading", [0.0, np.pi / 4])
def test_no_ripple_of_a_smeared_sky_answers_a_step_twice_over(heading):
    """A round takes the model to change as the knots do. With twice the answer, it would swing for ever.

    The smear is that of PACS's blue array at 60 arcsec/s.
    """
    side, count, random = 40, 400, np.random.default_rng(0)
    (piece,) = pieces_of([0], [count], np.vstack([random.uniform(12, 28, (2, count)), np.ones((2, count))]))
    velocity = np.tile([np.cos(heading), np.sin(heading)], (count, 1))
    array = ArrayModel(np.zeros((count, 2)), 1.0, velocity, 1.0, ["time_constant"])
    array.values[-1] = 1.1
    y, x = np.indices((side, side))
    for along_x, along_y in np.pi / 3 * np.indices((4, 4)).reshape(2, -1).T:
        knots, levels = np.cos(along_x * x) * np.cos(along_y * y), np.zeros((kernels.WIDTH, 2))
        model = kernels.Unknowns(knots.ravel(), np.zeros(2 * count), piece.gains, array.values)
        kernels.linearise(piece.part.runs, piece.linear, model, array.state(knots), 0 * knots, 2, piece.work, levels)
        plain = scan_spline(knots, piece.linear.x, piece.linear.y)[0] * piece.part.runs.given_weight
        assert piece.linear.model @ plain < 2 * plain @ plain


@pytest.mark.parametrize("wavelength", [6, 20, 120])
def test_the_preconditioner_takes_about_one_whole_step_on_any_scale_of_a_bright_sky(wavelength):
    """For one sample a knot, and baselines that leave a wave of number k the share k^4 / (k^4 + corner^4)."""
    shape, corner, wavenumber = (128, 256), 0.2, 2 * np.pi / wavelength
    prior, step = SkyPrior(shape, corner), np.empty(shape)
    prior.choose(1e6 * np.random.default_rng(0).normal(size=shape), np.ones(shape))
    wave = np.cos(wavenumber * (np.indices(shape)[1] + 0.5))
    prior.solve(wave.ravel() / (1 + (corner / wavenumber) ** 4), step.ravel())
    assert 0.1 < np.vdot(step, wave) / np.vdot(wave, wave) < 2


def test_the_steepest_slope_of_each_run_is_that_of_its_good_samples():
    random, edges, found = np.random.default_rng(0), np.array([0, 3, 10, 12]), np.zeros((9, 3))
    slope, pixel = random.random(5, np.float32), random.integers(-1, 5, (9, 12), np.int32)
    flags = random.choice(np.array([0, Flag.MASKED, Flag.GLITCH], np.uint16), pixel.shape)
    _steepest_in_runs(found, slope, pixel, flags, edges)
    met = slope[pixel] * (pixel >= 0) * (flags != Flag.GLITCH)
    np.testing.assert_array_equal(found, np.maximum.reduceat(met, edges[:-1], axis=1))


@pytest.mark.parametrize("lag", [0.25, -1.7])
def test_a_path_is_followed_back_within_each_stretch_and_straight_on_beyond_it(lag):
    """The clock jumps back between the stretches, and the last has only one known point."""
    time = np.concatenate([50 + np.arange(9.0), np.arange(7.0), [20, 21]])
    points = np.random.default_rng(0).normal(size=(2, len(time)))
    points[:, [0, 4, 15, 16]] = np.nan
    expected = np.zeros(points.shape)
    for stretch in (np.arange(9), np.arange(9, 16)):
        known = stretch[np.isfinite(points[0, stretch])]
        path = make_interp_spline(time[known], points[:, known], k=1, axis=1)
        expected[:, stretch] = path(time[stretch] - lag) - path(time[stretch])
    np.testing.assert_allclose(Track(time, points, np.array([0, 9, 16, 18]), 1.0).back_by(lag), expected, atol=1e-12)


def test_the_lattice_operators():
    random = np.random.default_rng(0)
    fine, coarse, out = random.normal(size=(8, 12)), random.normal(size=(4, 6)), np.zeros((8, 12))
    add_refined(out, coarse)
    np.testing.assert_allclose(out, ndimage.zoom(coarse, 2, order=1, mode="nearest", grid_mode=True), atol=1e-12)
    assert np.vdot(out, fine) == pytest.approx(np.vdot(coarse, coarsened(fine)))
    laplacian(out, fine, fine)
    np.testing.assert_allclose(out, fine * ndimage.laplace(fine, mode="nearest"), atol=1e-12)


def test_holes_are_filled_from_their_surroundings():
    plane = np.add.outer(np.arange(31.0), np.arange(45.0))
    holed = plane.copy()
    holed[10:13, 20:23] = holed[::5, ::7] = np.nan
    assert abs(fill_holes(holed) - plane).max() < 2


@pytest.mark.parametrize("dec", [0.0, -75.0, 89.0, 89.9999])
def test_a_small_displacement_equals_the_sum_of_vectors(dec):
    random = np.random.default_rng(0)
    ra, by = random.uniform(0, 360, (2, 50)), np.radians(random.normal(0, 2, (3, 50)) / 3600)
    exact = unit_vectors(*angles_of(unit_vectors(ra, dec + 0 * ra) + by[:, None]))
    assert np.degrees(abs(unit_vectors(*displaced(ra, dec + 0 * ra, by)) - exact).max()) * 3600 < 1e-5


def test_the_evidence_finds_the_scatter_beyond_the_noise():
    draws = np.random.default_rng(0).normal(size=2000)
    estimates = draws / np.sqrt(np.mean(draws**2))
    assert independent_prior(np.ones(2000), estimates, 1e-3, 100).variance == 0
    assert independent_prior(np.ones(2000), 3 * estimates, 1e-3, 100).variance == pytest.approx(8, rel=0.15)


def test_detectors_are_matched_between_scans_by_name():
    scans = [Scan(np.zeros((len(names), 2)), detectors={"name": names}) for names in (["a", "b", "c"], ["c", "a"])]
    assert [numbers.tolist() for numbers in number_detectors(scans)] == [[0, 1, 2], [2, 0]]
