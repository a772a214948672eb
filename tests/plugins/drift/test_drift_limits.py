"""Each limit of the drift fits, with a small input on either side of it."""

import warnings
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from support.limits import complaints, either_side
from undrift import Flag, Grid, Scan, Timelines
from undrift_steps import destripe
from undrift_steps.drift import findings, iteration, settling, timelines, weak_modes, whitening
from undrift_steps.drift.destriping import common_modes, emission, empty_sky, posterior, prior, sloped_sky, steep_sky
from undrift_steps.drift.destriping import destriper as destriping
from undrift_steps.drift.destriping import fit as with_prior
from undrift_steps.drift.destriping.findings import tell_empty_sky, tell_uncertain_drift
from undrift_steps.drift.projection import Projection
from undrift_steps.toolkit import Motion

DATA = Timelines(Scan(np.zeros(4), pixel=np.arange(4)), grid=Grid((2, 2)))


@pytest.mark.parametrize(("tolerance", "accuracy"), [(1e-6, 7e-4), (1e-4, 0.07), (1.0, 0.1)])
def test_the_tolerance_as_a_share_of_the_maps_noise(tolerance, accuracy):
    assert iteration.Stopping(tolerance, 1).accuracy == pytest.approx(accuracy)


@either_side(1.4, 1.6)
def test_the_iteration_starts_from_the_baseline_unless_that_is_half_as_large_again(value, over):
    modes = Stub(crowded=False, remove=lambda vector: vector)
    fit = Stub(modes=modes, a=np.zeros(1), b=np.ones(1), residual=np.ones(1), data=Stub(baseline=np.array([value])))
    assert (iteration.Deflated(fit, 0.0).first_guess() is None) == over


@either_side(0.8e-14, 1.2e-14)
def test_a_residual_of_1e_14_of_the_data_is_rounding(value, over):
    fit = Stub(b=np.ones(1), data=Stub(dtWd=1.0), residuals=[], problem=None)
    convergence = iteration.Convergence(Stub(fit=fit), iteration.Stopping(1e-20, 100), None)
    assert convergence(Stub(x=np.ones(1), norm=value)) != over


@pytest.mark.parametrize(("pixels", "eigenvalue"), [(100, 0.01), (10**6, 1e-4)])
def test_no_mode_above_an_eigenvalue_of_a_hundredth_is_weak(pixels, eigenvalue):
    assert timelines._weak_threshold(Stub(designs=[]), Motion([], 0.0), pixels) == pytest.approx(eigenvalue)


@either_side(0.8e-10, 1.2e-10)
def test_patches_are_looked_for_below_an_eigenvalue_of_1e_10(value, over):
    asked = []

    def constants(by_patch):
        asked.append(by_patch)
        return weak_modes.Constants(np.array([1.0, 0, 0]), np.zeros(3, int))

    weak_modes.split_modes(np.diag([0, value, 1]), constants, 0.01)
    assert any(asked) != over


@either_side(0.025, 0.035)
def test_a_probe_that_keeps_three_hundredths_shows_a_weak_mode(value, over):
    probe = weak_modes.Probe(Stub(remove=lambda vector: vector), 0.01, np.array([value]), 10)
    probe._done(Stub(x=np.array([value]), residual=np.zeros(1), norm=0.0, alphas=[]))
    assert probe.weak == over


@either_side(50, 70)
def test_up_to_64_weak_modes_are_found_one_by_one(value, over):
    random, eigenvalues = np.random.default_rng(0), np.where(np.arange(100) < value, 1e-6, 1.0)
    constants = weak_modes.Constants(np.eye(100)[-1], np.zeros(100, int))
    found = weak_modes.find_modes(lambda v: v * eigenvalues, constants, 0.01, 1e-6, lambda: random.normal(size=100), 50)
    assert found.crowded == over


@either_side(0.8e-10, 1.2e-10)
def test_a_waveform_that_keeps_1e_10_of_its_square_is_independent(value, over):
    gram = np.array([[1, 1 - value], [1 - value, 1]])
    assert whitening.inverse_root(gram, np.ones(2)).shape[1] == 1 + over


@either_side(4096, 4097)
def test_the_other_terms_may_have_4096_coefficients(value, over, monkeypatch):
    monkeypatch.setattr("undrift_steps.drift.projection.whiten", lambda *_: None)
    assert ("may have" in complaints(Projection.whitening, Stub(other_rows=np.empty((value, 0)), band=None))) == over


def test_an_automatic_prior_is_no_tighter_than_a_hundredth_of_the_noise():
    fit = Stub(problem=Stub(kinds=np.zeros(3, int), pivots=np.ones(3)), a=np.zeros(3), variance=lambda: 4.0)
    np.testing.assert_allclose(settling._penalty(fit, "auto"), 100)


@pytest.mark.parametrize(("crowded", "solves"), [(True, 3), (False, 20)])
def test_many_weak_modes_are_damped_three_times_and_few_are_settled_in_20_rounds_at_most(crowded, solves):
    """The solver here never comes to rest."""
    one = np.ones((1, 1))
    modes = Stub(crowded=crowded, values=np.ones(1), vectors=one, products=one, remove=lambda vector: vector)
    fit = Stub(modes=modes, settled=crowded, a=one[0], residual=one[0], residuals=[], move=lambda *_: None)
    fit.problem, fit.variance = Stub(kinds=np.zeros(1, int), pivots=np.ones(1)), lambda: 1.0
    settling.finish(fit, lambda fit, _: fit.residuals.append(1.0), None)
    assert len(fit.residuals) == solves


def problem_of(alignment):
    scan = Stub(breaks=[(0, 1)])
    operators, sums = Stub(data=Stub(scans=[scan], unit=None)), Stub(weight=np.ones(100))
    model, motion = Stub(per_leg=False), Motion([1.0], alignment)
    return Stub(operators=operators, projection=sums, model=model, motion=motion, kinds=np.zeros(1), pixels=100)


@either_side(0.22, 0.28)
def test_the_weak_mode_of_a_jump_is_harmless_up_to_a_quarter_of_a_pixels_noise(value, over):
    modes = Stub(values=np.ones(1), vectors=np.eye(1, 100), crowded=False)
    fit = Stub(modes=modes, settled=False, noise=1.0, a=10 * value * np.eye(100)[0])
    assert findings.are_harmful(problem_of(0.0), fit) == over


@either_side(9, 11)
def test_a_weak_mode_in_over_a_tenth_of_the_coefficients_is_not_that_of_a_jump(value, over):
    modes = Stub(values=np.ones(1), vectors=(np.arange(100) < value)[None] / np.sqrt(value), crowded=False)
    fit = Stub(modes=modes, settled=False, noise=1.0, a=np.zeros(100))
    assert findings.are_harmful(problem_of(0.0), fit) == over


def warns_of_stripes(eigenvalue, alignment):
    fit = Stub(modes=Stub(constants=Stub(count=1), values=[]), a=np.zeros(1), weakest=eigenvalue, noise=1.0)
    return "stripes" in complaints(findings.tell_weak_modes, problem_of(alignment), fit, True)


@either_side(0.08, 0.12)
def test_one_scan_direction_is_warned_of_below_an_eigenvalue_of_a_tenth(value, over):
    assert warns_of_stripes(value, 1.0) != over


@either_side(29, 23)
def test_scans_within_26_degrees_have_one_direction(value, over):
    assert warns_of_stripes(0.01, np.cos(np.radians(value))) == over


@either_side(2.7, 3.3)
def test_a_drift_that_leaves_three_times_the_white_noise_is_warned_of(value, over):
    assert bool(complaints(tell_uncertain_drift, DATA, 1.0, value)) == over


@either_side(25, 35)
def test_uncrossed_legs_need_three_tenths_of_the_map_empty(value, over):
    assumed = empty_sky.EmptySky(np.arange(100) >= value, np.inf, 1.0)
    assert bool(complaints(tell_empty_sky, DATA, assumed, np.ones((2, 100)), False)) != over


@pytest.mark.parametrize(("samples", "order"), [(60, 10), (1000, 23)])
def test_the_highest_order_is_a_sixth_of_the_samples_and_23_at_most(samples, order):
    assert with_prior.highest_order(Stub(scans=[Scan(np.zeros(samples))]), "leg") == order


@either_side(2.5, 3.5)
def test_stretches_that_start_and_end_within_three_percent_are_simultaneous(value, over):
    time = np.arange(101.0)
    data = Stub(scans=[Scan(time, time=time), Scan(time, time=time + value)])
    assert np.ptp(common_modes._simultaneous(data, "leg")) == over


def is_needed(power):
    """For coefficients with so many times the power that noise gives them."""
    ones = np.ones(len(power))
    return prior.needed(prior.Powers(0.16 * np.asarray(power), 4 * ones, ones), np.zeros(len(power), int))[0]


@pytest.mark.parametrize(("count", "limit"), [(20_000, 1.3 + 3 * 0.01), (2, 1.3 + 3)])
def test_a_waveform_is_needed_three_sigma_above_1_3_times_the_noises_power(count, limit):
    assert (is_needed([0.95 * limit] * count), is_needed([1.05 * limit] * count)) == (False, True)


@either_side(90, 110)
def test_one_coefficient_of_ten_sigma_makes_its_waveform_needed(value, over):
    assert is_needed([value] + [1] * 2000) == over


@either_side(0.8e-4, 1.2e-4)
def test_samples_must_spread_over_a_hundredth_of_a_pixel_for_a_slope(value, over):
    moments, zero = np.array([[1, 0, 0, value, 0, 0]]), np.zeros(1, int)
    assert sloped_sky.sloped_sky(moments, 1, zero, zero, np.ones(1)).basis.toarray()[1:].any() == over


@pytest.fixture
def in_sigma(monkeypatch):
    """Takes the first map for its own significance, on all scales."""
    monkeypatch.setattr(emission, "significance", lambda maps, weight, scale: maps[0] * (weight > 0))
    return lambda *values: (np.array([[values]]), np.ones((1, len(values))))


@pytest.mark.parametrize(("peak", "beside", "pixels"), [(4.5, 3, 0), (5.5, 1.8, 1), (5.5, 2.2, 2)])
def test_emission_has_a_peak_of_five_sigma_and_reaches_down_to_two(peak, beside, pixels, in_sigma):
    assert emission.find_emission(*in_sigma(0, peak, beside, 0), np.zeros((1, 4), bool)).sum() == pixels


@either_side(14, 16)
def test_sources_are_negative_if_the_deepest_is_half_as_large_again(value, over, in_sigma):
    assert (emission.sign_of_sources(*in_sigma(10, -value)) < 0) == over


@either_side(47, 48)
def test_emission_is_smoothed_up_to_a_twelfth_of_the_map(value, over):
    assert max(emission._scales((value, value))) == (4 if over else 2)


@either_side(8, 12)
def test_a_plainly_bright_source_is_ten_times_as_high_as_the_stripes(value, over):
    rows, columns = np.indices((20, 300))
    image = (-1.0) ** rows + value * np.sin(np.pi * np.clip(columns / 150 - 1, 0, 1)) ** 2
    assert emission.plainly_bright(image, np.ones(image.shape), 4.0).any() == over


def test_a_source_gets_a_margin_of_two_pixels():
    image = np.pad(np.ones((1, 1)), 6)
    assert emission.with_margin(image > 0, image, 0.4)[6].sum() == 5


@pytest.mark.parametrize(
    ("crossed", "legs", "wings", "factor"),
    [(True, 30, 0.4, 1), (False, 30, 0.25, 2), (False, 3, 0.25, 2.5), (False, 300, 0.25, 1.5)],
)
def test_uncrossed_legs_raise_the_thresholds_and_narrow_the_wings(crossed, legs, wings, factor, monkeypatch):
    """On the way, no drift's variance may grow more than twofold."""
    found, factors, limits = np.pad(np.ones((20, 20), bool), 20), [], []
    monkeypatch.setattr(empty_sky, "sign_of_sources", lambda *_: 1.0)
    monkeypatch.setattr(empty_sky, "find_emission", lambda *given: (factors.append(given[3]), found)[1])
    monkeypatch.setattr(empty_sky, "_strongest_prior_allowed", lambda _, free, *__: free)
    data = Stub(scans=[Scan(np.zeros(legs), leg=np.arange(legs) + 1)])
    destriper = Stub(crossed=crossed, fit=None, sums=Stub(weight=np.ones(3600), operators=Stub(data=data)))
    destriper.prior, destriper.maps = Stub(variance=lambda: 1.0, limit=limits.append), lambda: 1.0 * found[None]
    destriper.sky = destriper.learn = destriper.solve = lambda *_: None
    free = empty_sky.find_empty_sky(destriper, found & False, 2, None)
    assert (free[30].sum(), max(factors), set(limits)) == (20 + 2 * 20 * wings, factor, {2.0})


@either_side(2.7, 3.3)
def test_an_empty_sky_is_refused_if_it_moves_the_map_by_three_times_the_variance_of_chance(value, over):
    destriper = Stub(sums=Stub(weight=np.ones(16)), fit=None, sky=lambda *given: given[-1])
    destriper.solve = lambda weight, _: setattr(destriper, "fit", weight)
    destriper.maps = lambda: np.sqrt([value, 1])[:, None, None] * np.full((4, 4), 1.0 + np.isinf(destriper.fit))
    assumed = empty_sky._strongest_prior_allowed(destriper, np.zeros((4, 4), bool), 1, None, {})
    assert np.isfinite(assumed.zero_weight) == over


@either_side(11, 13)
def test_three_legs_must_cross_a_cell_and_four_detectors_count_as_one(value, over):
    data = Timelines(Scan(np.zeros((value, 256)), pixel=np.tile(np.arange(256), (value, 1))), grid=Grid((16, 16)))
    side = empty_sky.cell_side(data, Stub(count=data.size, weight=np.ones(256)), Motion([1.0], 1.0))
    assert side == (1 if over else 2)


def downweighted(change, flags=0):
    """The weight in a pixel where the signal changes by so many times its usual change."""
    signal, reasons = np.resize([0.0, 1.0], 2000), np.zeros(2000, np.uint16)
    signal[1001], reasons[1001] = change, flags
    data = Timelines(Scan(signal, pixel=np.arange(2000), reasons=reasons), grid=Grid((1, 2000)))
    weights = steep_sky.downweight_steep_sky(data, Motion([1.0], 1.0))[0].scans[0].weights
    return 1.0 if weights is None else weights[0, 1001]


def test_sky_is_steep_beyond_five_times_the_usual_change_and_then_taken_to_be_two_pixels_off():
    assert downweighted(4.5) == 1
    assert downweighted(50.0) == pytest.approx(1 / (1 + 2**2 * 2 * (50**2 - 5**2)), rel=0.02)
    assert downweighted(5.5) < 0.1


def test_masked_sky_keeps_a_millionth_of_its_weight():
    assert downweighted(1.0, Flag.MASKED) == pytest.approx(1e-6)


@pytest.mark.parametrize(
    ("residual", "iterations"), [(0.8e-13, 1), (1.2e-13, 3), (0.1 * 0.8e-5**0.5, 3), (0.1 * 1.2e-5**0.5, 10)]
)
def test_the_destriper_iterates_three_times_and_waits_for_no_mode_under_1e_5(residual, iterations, monkeypatch):
    """Unless the residual is the rounding of the data. Here it never falls, and the accuracy is 0.1."""

    def solver(state, done, precondition):
        state.sizes.append(residual**2)
        while not done(state):
            state.sizes.append(residual**2)

    monkeypatch.setattr(posterior, "conjugate_gradients", solver)
    monkeypatch.setattr(posterior, "times", np.dot)
    monkeypatch.setattr(posterior, "run_together", lambda *_: None)
    monkeypatch.setattr(posterior.Iterate, "smallest_eigenvalue", lambda _: 0.0)
    zero, one, nothing = np.zeros((1, 1)), np.ones(1), lambda *_: 0.0
    sums = Stub(gram=zero, projected=zero, binned=0, scales=nothing, weight=one, totals=one)
    sums.sloped, sky = Stub(gather=nothing, scatter=nothing), Stub(fit=nothing, free=0)
    equations = Stub(sums=sums, smooth=Stub(share_in=nothing), scaled=np.eye(1), prior=one, variance=1.0)
    equations.preconditioner = Stub(inverse=lambda _: np.copy)
    assert len(posterior.most_probable(equations, sky, zero, zero, iteration.Stopping(1.0, 10)).residuals) == iterations


def destriped(**parameters):
    """Of noise, scanned along the rows and then along the columns."""
    pixels, random = np.arange(64).reshape(8, 8), np.random.default_rng(0)
    scans = [
        Scan(random.normal(size=64), pixel=each.ravel(), leg=pixels.ravel() // 8 + 1) for each in (pixels, pixels.T)
    ]
    with warnings.catch_warnings(action="ignore"):
        return destripe(Timelines(scans, grid=Grid((8, 8))), **parameters)


@either_side(1.05, 1.15)
def test_a_drift_that_adds_a_tenth_to_the_white_noise_gets_noise_maps(value, over, monkeypatch):
    monkeypatch.setattr(with_prior, "uncertainty_of", lambda *_: (1.0, value))
    assert (destriped(per="scan", max_order=1).drifts[-1].noise_maps is not None) == over


@either_side(55, 65)
def test_scans_cross_well_from_60_degrees_on(value, over, monkeypatch):
    told = []
    monkeypatch.setattr(with_prior, "measure_motion", lambda _: Motion([1.0, 1.0], np.cos(np.radians(value))))
    monkeypatch.setattr(with_prior, "tell_empty_sky", lambda *given: told.append(given[-1]))
    destriped(sky="empty", order=1)
    assert told == [over]


def test_the_prior_is_learnt_in_five_solves_of_twenty_iterations_at_most(monkeypatch):
    """Here no solve converges, and the last one is cut to a single iteration."""
    solve, lengths = destriping.most_probable, []

    def counted(*given):
        found = solve(*given)
        lengths.append(len(found.residuals))
        return found

    monkeypatch.setattr(destriping, "most_probable", counted)
    monkeypatch.setattr(posterior, "_FEWEST_ITERATIONS", 100)
    monkeypatch.setattr(posterior, "_ROUNDING", 0)
    monkeypatch.setattr(destriping, "_SMOOTH_ORDERS", 0)  # with them, so small a problem is solved exactly
    destriped(max_order=3, max_iterations=1)
    assert lengths == [20] * 5 + [1]
