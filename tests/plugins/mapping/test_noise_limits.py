"""Each limit of GLS and of the noise's fit, with a small input on either side of it."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from scipy import fft

from support.limits import complaints, either_side
from undrift import Grid, Scan, Timelines
from undrift_steps.mapping.gls import own_noise, reference_sky, solver, working_map
from undrift_steps.mapping.gls import step as gls
from undrift_steps.mapping.gls.clock import Clock
from undrift_steps.mapping.gls.given_filter import GivenFilter
from undrift_steps.mapping.gls.preconditioner import Preconditioner
from undrift_steps.mapping.gls.samples import USUAL_CODE
from undrift_steps.mapping.noise import factors, lines, power_law, residual_spectra, transients
from undrift_steps.mapping.noise import fit as noise_fit
from undrift_steps.mapping.noise import step as estimate
from undrift_steps.mapping.noise.power_law import Bands
from undrift_steps.mapping.noise.secant import Secant
from undrift_steps.model.noise import one_signed_patterns

FREQUENCY = np.arange(1, 1001) / 2000


@either_side(170, 230)
def test_gaps_are_shortened_once_they_are_twice_the_samples(value, over):
    time = np.arange(100.0) + value * (np.arange(100) >= 50)
    assert (Clock(Scan(time, time=time)).places[-1] < time[-1]) == over


def test_six_polynomials_are_left_free_at_most(monkeypatch):
    fit = Stub(scans=[0], terms=[Stub(group_by="detector", per="scan", order=20)], is_final=False)
    monkeypatch.setattr(own_noise, "drift_fits", lambda _: [fit])
    assert own_noise.taken_by_drift_fits(Stub(scans=[Scan(np.zeros(9))]), 0).polynomials == 6


def test_a_misfit_counts_ten_times_in_the_weight_of_a_source():
    sky_rms = np.pad([[3.0]], 3)
    fit = Stub(scatter=Stub(noise=1.0), rounding=0.0, count=np.ones((7, 7)), sky_rms=sky_rms)
    factor = 2 ** (reference_sky._downweight(fit, 1.0)[3, 3] / reference_sky.CODES_PER_DOUBLING)
    assert factor == pytest.approx(1 + 10 * 3**2, rel=0.05)


def iterations_to_stop(change, alpha=1.0, residual=1.0):
    """Under a rule that allows a change of 1, if each iteration changes the map by so much. The most are 10."""
    system = Stub(map=Stub(pad=lambda image: image), samples=Stub(sky=Stub(image=np.ones(1))))
    problem = Stub(true_series=None, residuals=[], x=0.0)
    done = solver.Solver._stopping_test(
        Stub(system=system, white_weight=1, rms=lambda x, _: x), problem, solver.StoppingRule(1, 10)
    )
    return next(
        n for n in range(11) if done(Stub(x=n * change, direction=change / alpha, alphas=[alpha], norm=residual))
    )


def test_a_change_of_the_map_is_judged_in_the_worst_of_64_pieces():
    change = np.zeros((80, 80))
    change[:10, :10] = (-1) ** np.arange(10)
    padded = Stub(size=change.size, shape=change.shape, grid_shape=change.shape)
    own = solver.Solver(Stub(map=padded), None, np.full(change.size, 4.0))
    assert own.rms(change.ravel()) == pytest.approx(2 / 8)
    assert own.rms(change.ravel() + 7, gls._PARTS) == pytest.approx(2)


@either_side(0.3, 0.36)
def test_gls_stops_on_the_summed_change_of_three_iterations(value, over):
    assert iterations_to_stop(value) == (10 if over else 3)


@either_side(0.075, 0.09)
def test_a_step_under_four_tenths_makes_its_change_count_for_more(value, over):
    assert iterations_to_stop(value, alpha=0.1) == (10 if over else 3)


@either_side(0.8e-14, 1.2e-14)
def test_a_residual_of_1e_14_of_the_sky_is_rounding(value, over):
    assert iterations_to_stop(1.0, residual=value) == (10 if over else 0)


@either_side(0.08, 0.12)
def test_stripes_of_a_tenth_of_a_samples_variance_matter(value, over):
    scan = Scan(np.zeros(2), detectors={"noise_white": [1.0], "noise_knee": [1.0]})
    working = Stub(count=np.ones(1), samples=Stub(sky=Stub(scatter=1 + value)))
    assert working_map.WorkingMap.is_striped(working, [scan]) == over


@either_side(2.7, 3.3)
def test_no_step_takes_the_map_beyond_three_times_the_rms_of_the_data(value, over):
    flat = Stub(count=np.ones(2), level=np.zeros(2), squares=2.0, weight=np.ones(2))
    working = Stub(_flat=flat, change=0.0, _stripes=0.0)
    assert working_map.WorkingMap.is_beyond_the_data(working, np.array([value, -value])) == over


def test_a_round_steps_seven_times_as_far_as_the_plain_one_at_most():
    secant, change = Secant(np.ones(2)), np.array([1.0, -1.0])
    secant.step(change)
    np.testing.assert_allclose(secant.step(change), 7 * change)


def with_pattern(mean):
    detectors = {"noise_coupling": np.array([[mean]]), "noise_white": [1.0]}
    return Scan(np.zeros(2), detectors=detectors, meta={"shared_noise": [{"group_by": "pattern"}]})


@either_side(0.45, 0.55)
def test_the_map_can_absorb_a_pattern_whose_mean_coupling_is_half_its_rms(value, over):
    assert one_signed_patterns(with_pattern(value)).size == over


@pytest.mark.parametrize(
    ("scan", "rounds", "limit"),
    [
        (Scan(np.zeros(2), meta={"shared_noise": [{"group_by": "array"}]}), 4, 25),
        (with_pattern(0.0), 4, 5),
        (with_pattern(0.0), 5, 0.5),
        (with_pattern(1.0), 1, 0.5),
    ],
)
def test_the_rounds_settle_sooner_the_less_the_maps_error_can_pass_for_noise(scan, rounds, limit):
    assert [estimate._is_settled(factor * limit, rounds, [scan]) for factor in (0.9, 1.1)] == [True, False]


@pytest.fixture
def told_after(monkeypatch):
    """The warnings after so many rounds that never settle, each of which moves the map by that `size`."""
    working = Stub(samples=Stub(sky=Stub(weight=np.ones(1))), change=np.zeros(1), move=lambda *_: False)
    working.handed_on = lambda described: described
    working.is_striped, working.is_beyond_the_data = lambda _: True, lambda _: False
    scan = Scan(np.zeros(2), pixel=[0, 0], meta={"noise_lines": []})
    given = {"WorkingMap": working, "with_fitted_noise": [scan], "_is_settled": False, "_amount": "much"}
    for name, result in (given | dict.fromkeys(("measure_spectra", "_tell"))).items():
        monkeypatch.setattr(estimate, name, lambda *_, result=result: result)

    def told(rounds, size):
        monkeypatch.setattr(estimate, "_solve_roughly", lambda *_: (np.zeros(1), size, None))
        return complaints(estimate.estimate_noise, Timelines(scan, grid=Grid((1, 1))), rounds=rounds)

    return told


@either_side(2.7, 3.3)
def test_a_last_round_that_moves_the_map_by_three_sigma_is_told(value, over, told_after):
    assert ("not settled" in told_after(2, value)) == over


@either_side(8, 9)
def test_over_eight_rounds_are_told(value, over, told_after):
    assert ("hard to tell" in told_after(value, 0.0)) == over


@either_side(4, 5)
def test_a_column_groups_the_detectors_if_it_has_two_in_a_group(value, over):
    scan = Scan(np.zeros((8, 2)), detectors={"board": np.arange(8) % value})
    assert ("board" in estimate._groupings(Stub(scans=[scan]), scan, None)) != over


@either_side(3.3, 4.2)
def test_a_power_law_needs_a_gain_of_eight_in_log_likelihood(value, over):
    """One band of 10 cosines stands above the white level, for a gain of 5 (p - 1 - ln p): 5.5 and 8.8."""
    power = np.array([value, 1, 1])
    assert bool(power_law.fit_power_law(np.array([1e-4, 0.1, 0.4]), power, np.full(3, 10), 1.0, False).knee) == over


@pytest.mark.parametrize(("true", "fitted"), [(0.3, 0.5), (5.0, 3.0)])
def test_a_slope_lies_between_a_half_and_three(true, fitted):
    frequency = FREQUENCY[::50]
    law = power_law.fit_power_law(frequency, 1 + (0.1 / frequency) ** true, np.full(20, 1e3), 1.0, False)
    assert law.slope == pytest.approx(fitted)


def lines_in(height, length=1000, places=(500,), width=3):
    power = np.ones(length)
    for place in places:
        power[place : place + width] = height
    return lines.find_lines(power)


@either_side(22, 28)
def test_a_line_is_25_times_as_high_as_the_continuum(value, over):
    assert len(lines_in(value)) == over


@either_side(80, 120)
def test_a_line_has_a_hundredth_of_the_white_variance(value, over):
    assert len(lines_in(1 + value / 3, length=10_000)) == over


@either_side(45, 55)
def test_no_line_is_sought_among_the_slowest_50_cosines(value, over):
    assert len(lines_in(100, places=[value])) == over


@either_side(42, 54)
def test_peaks_within_0_024_cycles_a_sample_are_one_line(value, over):
    assert len(lines_in(100, places=[500, 500 + value])) == 1 + over


def test_three_lines_are_fitted_at_most():
    assert len(lines_in(100, places=[200, 400, 600, 800])) == 3


@either_side(0.65, 0.75)
def test_a_line_is_timed_if_its_pieces_correlate_by_seven_tenths(value, over):
    products, line = value + (1 - value) * np.eye(12), (0.1, 1.0, 1.0)
    assert (lines.sharpened(line, 0.1, products, np.arange(12.0)) != line) == over


def test_no_detector_counts_as_a_hundred_times_quieter_than_most():
    assert factors._at_least_quietest(np.array([1e-9, 1, 1]))[0] == 0.01


def patterns_among(detectors, count, strength):
    """In 1000 cosines of unit noise, with so many patterns whose singular value is `strength` times noise's largest."""
    random = np.random.default_rng(0)
    shapes, series = (np.linalg.qr(random.normal(size=(size, size)))[0] for size in (detectors, 200))
    values = np.where(np.arange(detectors) < count, strength * (np.sqrt(detectors) + np.sqrt(200)), np.sqrt(200))
    rest = (shapes * values @ series[:detectors]).astype(np.float32)
    return factors._find_patterns(rest, Bands.of(FREQUENCY[::5]), detectors)[0].shape[1]


@either_side(1.1, 1.6)
def test_a_pattern_stands_a_quarter_above_the_largest_that_noise_gives(value, over):
    assert patterns_among(100, 1, value) == over


def test_twelve_patterns_are_fitted_at_most():
    assert patterns_among(150, 14, 10.0) == 12


@either_side(8, 9)
def test_patterns_are_sought_among_eight_detectors_beyond_their_mean(value, over, monkeypatch):
    sought = []
    monkeypatch.setattr(factors, "_find_patterns", lambda rest, *_: (sought.append(1), (rest[:, :0], rest[:0]))[1])
    cosines = np.random.default_rng(0).normal(size=(value - 1, 100))
    factors.fit_noise(cosines, FREQUENCY[::10], {}, np.ones(100), 0.0, True)
    assert bool(sought) == over


@either_side(0.25, 0.35)
def test_slow_noise_under_three_tenths_of_the_white_power_is_none(value, over):
    bands = Bands.of(FREQUENCY)
    own = 1 + value * bands.frequency[0] / bands.frequency
    assert bool(factors._fit_own(own[None], bands, np.ones(len(own)), 1e6)[0].knee) == over


def shared_power(excess):
    """The power that is found for one series with that `excess` over the own power, in bands of a million cosines."""
    frequency, one = np.geomspace(1e-3, 0.4, len(excess)), {"array": np.ones((1, 1))}
    bands = Stub(frequency=frequency, counts=np.full(len(excess), 1e6), mean=lambda values: values)
    left_over = {"array": np.sqrt(1 + excess)[None]}
    found = factors._group_components(left_over, one, one, np.ones(1), np.ones(len(excess)), bands, frequency)
    return found[0].power[1:-1] if found else None


@either_side(0.9, 1.1)
def test_shared_noise_counts_if_it_exceeds_the_own_in_some_band(value, over):
    assert (shared_power(value * np.geomspace(1, 1 / 400, 20)) is not None) == over


def test_a_shared_spectrum_is_a_thousandth_of_the_own_at_least():
    assert shared_power(10 * np.geomspace(1, 400.0**-2, 20))[-1] == pytest.approx(1e-3)


@either_side(3.5, 4.7)
def test_a_band_four_sigma_above_its_power_law_stands_in_for_it(value, over):
    excess = 10 * np.geomspace(1, 1 / 400, 100)
    law, excess[80] = excess[80], excess[80] + value * np.sqrt(2e-6) * (1 + excess[80])
    found = shared_power(excess)[80]
    assert (found == pytest.approx(excess[80], abs=0.1 * (excess[80] - law))) == over


@either_side(3.6, 4.8)
def test_legs_have_offsets_if_the_steps_between_them_have_four_times_the_variance(value, over):
    legs = np.arange(2000)
    parts = np.tile(np.arange(8.0), (2000, 1)) + (7 + np.sqrt(value)) * legs[:, None]
    scan = Scan(np.zeros(32_000), leg=np.repeat(legs + 1, 16))
    spectra, packed = Stub(leg_parts=parts[None], counts=np.ones(1)), Stub(clock=Stub(places=np.arange(32_000)))
    assert bool(transients.leg_offset_variance(spectra, scan, packed, np.ones(1))) == over


def test_a_given_filter_passes_a_millionth_of_its_largest_gain_at_least():
    ignoring_a_constant = GivenFilter(Scan(np.zeros(99), detectors={"inverse_noise": [[1, -0.5]]}), np.ones(1))
    least, most = ignoring_a_constant.response(np.array([0, 0.5]))
    assert least / most == pytest.approx(1e-6)


@either_side(0.8e-10, 1.2e-10)
def test_a_plane_is_solved_for_if_it_has_1e_10_of_its_weight_under_white_noise(value, over):
    planes, system = np.eye(2), Stub(map=Stub(centred_places=lambda _: np.eye(2) / np.sqrt(2)))
    own = Stub(_system=system, _observed=np.ones(2, bool), _diagonal=np.ones(2))
    Preconditioner.set_planes(own, planes, np.diag([1, value]))
    assert len(own.planes) == 1 + over


@either_side(0.9, 1.1)
def test_the_reference_sky_takes_in_a_change_of_one_sigma_three_times_at_most(value, over, monkeypatch):
    monkeypatch.setattr(gls, "has_places", lambda _: True)
    scan, moves = Scan(np.zeros(2), detectors={"noise_white": [1.0]}), []
    working = Stub(data=Stub(scans=[scan]), samples=Stub(map=Stub(crop=np.array)), is_striped=bool)
    working.solver = lambda _: Stub(system=Stub(size=1), solve=lambda *_: None, rms=lambda _: value)
    working.problem, working.take_in = lambda *_: Stub(x=0, lines=None), lambda *_: moves.append(True)
    gls._start(working, None)
    assert len(moves) == 3 * over


@either_side(5.3, 6.2)
def test_one_group_feels_a_pattern_if_it_shows_it_at_5_75_sigma(value, over):
    """That is five sigma of a chi-square with one degree of freedom."""
    series = np.full((1, 100), 100.0)
    assert factors._regress(value * 1e-3 * series, series, np.ones(100), Bands.of(FREQUENCY[::10]))[0].any() == over


@either_side(0.75, 0.85)
def test_a_detector_that_makes_eight_tenths_of_its_groups_mean_tells_no_noise_of_its_own(value, over, monkeypatch):
    fit_own, given = factors._fit_own, []
    monkeypatch.setattr(factors, "_fit_own", lambda own, *rest: (given.append(own), fit_own(own, *rest))[1])
    cosines = np.random.default_rng(0).choice([-1.0, 1.0], (20, 100))
    cosines[0] /= np.sqrt(19 * value / (1 - value))
    factors.fit_noise(cosines, FREQUENCY[::10], {"array": np.zeros(20, int)}, np.ones(100), 0.0, False)
    assert np.array_equal(given[0][0], np.median(given[0][1:], axis=0)) == over


def has_spectrum(length, good):
    """Eight detectors stare at one pixel."""
    flags = np.broadcast_to(np.arange(length) >= good, (8, length))
    scan = Scan(np.random.default_rng(0).normal(size=(8, length)), pixel=0 * flags, flags=flags)
    data = estimate.estimate_noise(Timelines(scan, grid=Grid((4, 4))), rounds=0)
    return data.scans[0].meta["noise_spectrum"] is not None


@either_side(16, 18)
def test_a_spectrum_is_fitted_to_sixteen_cosines_beyond_the_constant(value, over):
    assert has_spectrum(value, value) == over


@either_side(15, 16)
def test_a_spectrum_is_measured_on_sixteen_good_samples(value, over):
    assert has_spectrum(100, value) == over


@pytest.mark.parametrize(("share", "factor", "counts"), [(0.85, 7, True), (0.93, 1, False), (0.1, 9, False)])
def test_a_sample_tells_the_noise_with_under_0_9_of_its_pixel_and_an_eighth_of_its_weight(share, factor, counts):
    """On rough sky it has lost that `factor` of its weight."""
    lost, tile = round(reference_sky.CODES_PER_DOUBLING * np.log2(factor)), np.zeros((1, 1, 1), int)
    codes = tile + USUAL_CODE - lost
    samples = Stub(codes=lambda _: codes, scans=[Stub(residual=1.0 * tile)], pointing=lambda _: Stub(pixel=tile))
    scale = residual_spectra._residual_rows(
        samples, Stub(scan=0, rows=slice(0, 1), tiles=slice(0, 1)), np.array([[0, share * factor, lost]])
    )[1]
    assert scale.any() == counts


@either_side(6_000_000, 7_500_000)
def test_groups_share_noise_while_their_series_have_twenty_million_values(value, over):
    scan = Scan(np.zeros((8, 2)), detectors={"board": np.arange(8) % 4})
    assert ("board" in estimate._groupings(Stub(scans=[Stub(shape=(8, value))]), scan, None)) != over


def decay_found(monkeypatch, true, patterns):
    """The time constant that is found in 1000 samples, which have a strong decay with the `true` one."""

    def transformed(values, *_):
        return fft.dct(values, norm="ortho")

    monkeypatch.setattr(transients, "transformed", transformed)
    monkeypatch.setattr(transients, "drift_cosines", lambda *_: np.eye(1000, 1))
    time = np.arange(1000.0)
    signal = 100 * np.exp(-time / true) + np.random.default_rng(0).normal(size=(1, 1000))
    spectra = Stub(cosines=transformed(signal)[:, 1:], counts=np.ones(1), numbers=np.arange(1, 1000))
    samples = Stub(scans=[Stub(clock=Clock(Scan(time, time=time)), live_times=np.ones(1000))])
    return transients.take_out_decay(spectra, samples, 0, patterns)


@pytest.mark.parametrize(("true", "fitted"), [(3, 10), (1000, 200)])
def test_a_decay_takes_from_ten_samples_to_a_fifth_of_the_scan(true, fitted, monkeypatch):
    assert decay_found(monkeypatch, true, np.empty((1, 0))) == pytest.approx(fitted, rel=0.01)


@either_side(0.08, 0.12)
def test_no_spectrum_is_fitted_where_a_lines_wings_add_a_tenth(value, over, monkeypatch):
    monkeypatch.setattr(noise_fit, "find_lines", lambda _: [(0.1, 0.01, 1.0)])
    monkeypatch.setattr(noise_fit, "line_spectrum", lambda *_: value)
    monkeypatch.setattr(noise_fit, "continuum", np.ones_like)
    assert has_spectrum(100, 100) != over


@either_side(0.8, 1.2)
def test_under_a_pattern_a_decay_needs_a_gain_of_one_in_log_likelihood(value, over, monkeypatch):
    monkeypatch.setattr(transients, "best_waveform", lambda *given: 0 if value > given[-1] else None)
    assert bool(decay_found(monkeypatch, 10, np.ones((1, 1)))) == over


def crossed_scans(**detectors):
    """Noise on 24 x 24 pixels, scanned along the rows and then along the columns."""
    pixels, random = np.arange(576).reshape(24, 24), np.random.default_rng(0)
    scans = [Scan(random.normal(size=576), pixel=each.ravel(), detectors=detectors) for each in (pixels, pixels.T)]
    return Timelines(scans, grid=Grid((24, 24)))


@pytest.mark.parametrize(("change", "iterations"), [(0.17, [3, 3]), (0.23, [5, 3]), (0.45, [5, 3]), (0.55, [5, 5])])
def test_a_map_stops_at_a_change_of_0_2_sigma_and_a_noise_map_at_0_5(change, iterations, monkeypatch):
    """Each iteration is made to count for a third of that change. The most are 5."""
    monkeypatch.setattr(solver.Solver, "rms", lambda *_: change / 300)
    monkeypatch.setattr(solver, "_USUAL_STEP", 100)
    monkeypatch.setattr(gls, "null_maps", lambda _, solved: (problems.extend(solved), {})[1])
    data, problems = crossed_scans(noise_white=[1.0], noise_knee=[0.1], noise_slope=[2.0]), []
    complaints(gls.gls_map, data, max_iterations=5, noise_maps=1)
    assert [len(problem.residuals) - 1 for problem in problems] == iterations


def test_under_a_given_filter_gls_stops_at_a_residual_of_a_millionth(monkeypatch):
    monkeypatch.setattr(gls, "_tell_convergence", (problems := []).append)
    gls.gls_map(crossed_scans(inverse_noise=[[6.001, -4, 1]]))
    residuals = np.divide(problems[0].residuals, problems[0].residuals[0])
    assert residuals[-1] <= 1e-6 < residuals[:-1].min()
