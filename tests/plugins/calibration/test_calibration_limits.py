"""Each limit of the self-calibration, with a small input on either side of it. Lengths are in knots."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest

from support.limits import either_side
from undrift import Grid, Scan, Timelines
from undrift_steps.calibration import fit as rounds
from undrift_steps.calibration import interference, kernels, sampling, significance, system, tracks, weighting
from undrift_steps.calibration.array_model import ArrayModel
from undrift_steps.calibration.evidence import best_prior
from undrift_steps.calibration.gain_model import GainModel
from undrift_steps.calibration.pointing_model import PointingModel
from undrift_steps.model.sky import Sky


@either_side(7, 9)
def test_an_effect_needs_log_odds_of_eight(value, over):
    assert bool(best_prior(lambda variance: value - np.log(variance) ** 2, 0.01, 100).variance) == over


@either_side(0.003, 0.005)
def test_an_effect_within_the_splines_misfit_is_none_however_precise_the_data(value, over):
    """The misfit is 0.003. With it as the noise, log odds of 8 take 4.5 sigma."""
    model, information = ArrayModel(np.zeros(2), 1.0, np.zeros(2), 0.0, ["focal_scale"]), np.full(3, 1e12)
    model.choose_priors(information, information * value * 3.5, lags=False)
    assert bool(model.priors["focal_scale"].variance) == over


@either_side(2.9, 3.05)
def test_an_effect_is_real_beyond_a_chance_of_three_in_a_thousand(value, over, monkeypatch):
    """That is 2.97 sigma."""
    monkeypatch.setattr(significance, "covariance_times", lambda fit, pieces, vector: vector)
    monkeypatch.setattr(significance, "penalty", lambda fit, vector: 0 * vector)
    monkeypatch.setattr(significance, "scatter_along", lambda *_: 0.0)
    fit = Stub(describe=lambda _: (slice(1), np.ones(1), 0.0, 1), values=np.array([value]), size=1)
    assert significance.judge(fit, [], "lag").is_real == over


@pytest.mark.parametrize("is_real", [False, True])
def test_the_other_effects_lose_what_the_bias_of_a_real_smear_brought_about(is_real, monkeypatch):
    monkeypatch.setattr(rounds, "weigh", lambda *_: True)
    monkeypatch.setattr(rounds, "judge", lambda *_: significance.Judgement(1.0, is_real, np.array([9, 0.25, 0.5])))
    fit = Stub(found=["time_constant"], size=3, split=lambda vector: vector[:, np.newaxis], drop=len)
    fit.models = [Stub(values=np.ones(1)), Stub(values=np.ones(1))]
    rounds.keep_significant(fit, [], 1.0)
    assert [model.values[0] for model in fit.models] == ([0.75, 0.5] if is_real else [1, 1])


def test_a_round_moves_no_further_than_the_model_is_linear():
    far = np.array([-9.0, 9.0])
    for model, reach in ((PointingModel, 1.2), (ArrayModel, 1.0), (GainModel, 0.5)):
        assert model.within_reach(None, far).tolist() == [-reach, reach]


def gains_of(values, information=1e6):
    """The model of one scan whose detectors have these gains."""
    model = GainModel([np.arange(len(values))], ["detector_gains"])
    model.values[:-1] = np.log(values)
    model.choose_priors(np.full(len(values) + 1, information), np.zeros(len(values) + 1), 0.0)
    return model


@pytest.mark.parametrize(
    ("gain", "information", "blind"),
    [(0.025, 1e6, True), (0.035, 1e6, False), (0.25, 90, True), (0.35, 90, False), (0.25, 110, False)],
)
def test_a_detector_is_blind_under_3_percent_or_under_30_if_that_is_not_known_to_a_tenth(gain, information, blind):
    assert gains_of([gain, 1, 1, 1, 1], information).blind("detector_gains")[0] == blind


@either_side(1.8, 2.2)
def test_a_gain_that_is_off_by_a_factor_of_two_is_no_part_of_the_others_scatter(value, over):
    """The others then keep their common gain, and the odd one gets the widest prior: 2 in the logarithm."""
    model = gains_of([value, 1, 1, 1, 1])
    assert (model.variances[1] == 0) == over
    assert (model.priors["detector_gains"].variance == 4) == over


@either_side(1.8e-4, 3.5e-4)
def test_gains_that_scatter_by_two_in_ten_thousand_are_left_alone(value, over):
    assert bool(gains_of(1 + np.resize([value, -value], 20), 1e12).priors["detector_gains"].variance) == over


@either_side(0.014, 0.035)
def test_a_jitter_of_under_a_fiftieth_of_a_knot_is_left_alone(value, over):
    time = np.arange(300.0)
    model = PointingModel([tracks.Track.of(Scan(time, time=time), np.array([time, 0 * time]))], ["jitter"])
    information = np.tile([1e6, 0, 1e6], (300, 1))
    nodes = np.random.default_rng(0).normal(size=len(model.values) - model.first_node)
    model.values[model.first_node :] = value * nodes
    model.choose_priors(information, np.zeros((300, 2)), 0.0, with_jitter=True)
    assert bool(model.priors["jitter"].variance) == over


def test_a_mean_shift_of_all_scans_is_no_jitter():
    """It is the sky's own place. The shifts get one whenever the weights of the scans change."""
    time = np.arange(300.0)
    track = tracks.Track.of(Scan(time, time=time), np.array([time, 0 * time]))
    model = PointingModel([track, track], ["shifts", "jitter"])
    model.values[model.places["shifts"]] = [0.6, 0.1, -0.4, 0.1]
    model.choose_priors(np.tile([1e4, 0, 1e4], (600, 1)), np.zeros((600, 2)), 0.0, with_jitter=True)
    assert model.priors["shifts"].variance
    assert not model.priors["jitter"].variance


def piece_of(residuals):
    """Runs of unit weight over the same times. What is subtracted from them is listed in `taken`."""
    count, length = residuals.shape
    taken, runs = [], Stub(length=np.full(count, length))
    return Stub(
        linear=Stub(residual=residuals.ravel(), weight=np.ones(residuals.size)),
        part=Stub(runs=runs, lot=np.zeros(count)),
        at=lambda run, place: run * length + place,
        times=lambda: np.tile(np.arange(length), count),
        subtract=taken.append,
        taken=taken,
    )


@either_side(2.7, 3.3)
def test_a_common_mode_has_three_times_the_variance_of_independent_detectors(value, over):
    piece = piece_of(np.full((16, 10), np.sqrt(value / 16)))
    interference.remove_common_mode([piece], 10)
    assert bool(piece.taken) == over


def tones_found(amplitude=1.0, frequencies=(1.5,), length=256):
    """On the flat spectrum of a spike."""
    run = np.eye(length)[length // 2] + amplitude * np.sin(np.outer(frequencies, np.arange(length) - length // 2)).sum(
        0
    )
    return len(interference.find_tones([piece_of(np.tile(run, (16, 1)))]))


@either_side(1.5, 2.5)
def test_a_tone_has_three_times_the_power_around_it(value, over):
    """The window leaves a tone a quarter of its amplitude for each sample. Its power adds to the spike's."""
    assert tones_found(np.sqrt(value) * 4 / 256) == over


@either_side(63, 64)
def test_a_tone_is_sought_in_runs_of_64_samples(value, over):
    assert tones_found(0.2, length=value) == over


def test_four_tones_are_removed_at_most():
    assert tones_found(0.1, [0.4, 0.8, 1.2, 1.6, 2.0, 2.4]) == 4


def reweighed(residual, steepness):
    """One bundle of unit noise, with that residual at one sample."""
    count, each = 200 * kernels.WIDTH, np.ones(kernels.WIDTH, int)
    zeros, ones = np.zeros(count, np.float32), np.ones(count, np.float32)
    signal = np.where(np.arange(count) == count // 2, residual, zeros).astype(np.float32)
    runs = kernels.Runs(np.array([0, count]), 0 * each, 200 * each, zeros, zeros, signal, ones)
    arrays = dict.fromkeys(kernels.Linear._fields, zeros) | {"steepness": steepness * ones}
    arrays |= {"by_array": np.ones((3, count), np.float32)}
    linear = kernels.Linear(**{name: values.copy() for name, values in arrays.items()})
    work, steepest = np.zeros((kernels.WORK_ROWS, count)), np.zeros((kernels.WIDTH, 2))
    kernels.reweigh(runs, linear, 1.0 * each, 1e9 * each, 0.0, True, work, steepest)
    return linear


@either_side(2.8, 3.2)
def test_a_sample_loses_weight_beyond_three_sigma(value, over):
    assert (reweighed(value, 0).weight < 1).any() == over


@either_side(4.5, 5.5)
def test_only_slopes_of_five_sigma_tell_of_a_smear(value, over):
    assert reweighed(0, value**2).by_array[2].any() == over


@either_side(7.5, 9.5)
def test_a_step_of_eight_times_the_usual_is_a_jump(value, over):
    signal = np.resize([0.0, 1.0], 400) + (value - 1) * (np.arange(400) > 100)
    assert sampling._clear_of_jumps(signal, np.array([0, 400])).all() != over


def test_a_margin_of_one_and_a_half_beams_is_left_out():
    assert sampling._away_from_edges(np.ones((60, 60), bool), 4).sum() == (60 - 2 * 6) ** 2


@either_side(0.04, 0.06)
def test_detectors_move_as_one_array_if_their_distances_hold_to_a_twentieth_of_the_path(value, over):
    along = np.resize([1.0, -1.0], 100)
    paths = [np.array([along, 0 * along]), np.array([along, 1 + value * along])]
    assert (tracks._shared_path(paths) is None) == over


def test_the_assumed_pointing_error_lies_between_a_fiftieth_of_a_knot_and_one():
    steep = np.full(5, 1e4)
    assert [weighting._pointing_error(steep, np.full(5, square)) for square in (0, 1e9)] == [0.02, 1.0]


@pytest.fixture
def scripted(monkeypatch):
    """A fit whose rounds only count, and cut the residuals' excess variance to the share `fall`."""

    def advance(fit, *_, **__):
        fit.rounds, fit.excess = fit.rounds + 1, fit.excess * fit.fall

    monkeypatch.setattr(rounds, "_advance", advance)
    monkeypatch.setattr(rounds, "weigh", lambda *_, **__: True)
    monkeypatch.setattr(rounds, "excess_without_sky", lambda fit, _: fit.in_signal)
    monkeypatch.setattr(rounds, "find_tones", lambda _: [1.0])
    monkeypatch.setattr(rounds, "remove_interference", lambda *_: None)
    usual = {"rounds": 0, "excess": 1.0, "fall": 1.0, "in_signal": 1.0, "tones": [], "found": ["lag"], "change": 1.0}
    models = {name: Stub(freedom=1.0, priors={}, effects=()) for name in ("prior", "pointing", "gains", "array")}
    models["sky"] = Stub(knots=np.zeros(1))
    return lambda **given: Stub(**usual | models | {"pointing_error": 0.0} | given)


@either_side(0.65, 0.75)
def test_the_sky_gets_two_to_six_rounds_while_each_cuts_the_variance_to_seven_tenths(value, over, scripted):
    rounds._fit_sky(fit := scripted(fall=value), [])
    assert fit.rounds == (2 if over else 6)


@either_side(1.8, 2.2)
def test_residuals_with_twice_the_white_variance_are_searched_for_tones(value, over, scripted):
    rounds._fit_sky(fit := scripted(excess=value), [])
    assert bool(fit.tones) == over


@either_side(9, 11)
def test_a_sky_that_takes_nine_tenths_of_the_variance_is_not_searched_for_tones(value, over, scripted):
    rounds._fit_sky(fit := scripted(excess=5.0, in_signal=5.0 * value), [])
    assert bool(fit.tones) != over


@pytest.mark.parametrize(
    ("found", "share", "limit"), [("lag", 1.0, 0.04), ("lag", 0.02, 0.5 * 0.02), ("jitter", 1.0, 0.08 * 0.04)]
)
def test_the_rounds_end_at_a_change_that_is_small_beside_the_noise(found, share, limit, scripted):
    for change, converged in ((0.9 * limit, True), (1.1 * limit, False)):
        rounds._settle(fit := scripted(found=[found], change=change), [], share, 3)
        assert fit.converged == converged


def test_a_fit_that_never_settles_ends_after_25_rounds_beyond_its_first_six(scripted):
    """Those are two for the sky, one of everything, and three before jitter is looked for."""
    rounds.detect(fit := scripted(), [], 1.0)
    assert (fit.rounds, fit.converged) == (6 + 25, False)


def test_two_rounds_follow_the_jitter_if_there_are_gains(scripted):
    fit = scripted(found=["jitter"], change=0.0, gains=Stub(priors={"scan_gains": Stub(variance=1.0)}))
    rounds.follow_jitter(fit, [], 1.0)
    assert fit.rounds == 1 + 2


@either_side(0.25, 0.35)
def test_passes_that_are_three_tenths_of_a_knot_off_are_first_aligned_roughly(value, over, scripted, monkeypatch):
    aligned = []
    monkeypatch.setattr(rounds, "_align_roughly", lambda *_: aligned.append(True))
    rounds.detect(scripted(pointing_error=value, pointing=Stub(priors={"lag": Stub(variance=1)}, effects=())), [], 1)
    assert bool(aligned) == over


def test_passes_that_one_round_has_drawn_together_need_no_rough_alignment(scripted, monkeypatch):
    def weigh(fit, *_, **__):
        fit.pointing_error = 0.35 if fit.rounds < 3 else 0.25
        return True

    monkeypatch.setattr(rounds, "weigh", weigh)
    monkeypatch.setattr(rounds, "_align_roughly", lambda *_: pytest.fail("aligned"))
    rounds.detect(scripted(pointing=Stub(priors={"lag": Stub(variance=1)}, effects=())), [], 1)


@either_side(0.0018, 0.0022)
@pytest.mark.parametrize(("found", "limits"), [([], (4, 6)), (["lag"], (12, 16)), (["jitter"], (8, 24))])
def test_a_solve_ends_within_its_limits_at_a_gain_of_two_thousandths(value, over, found, limits, monkeypatch):
    def solver(state, done, precondition):
        while not done(state):
            state.sizes.append(1.0)
            state.alphas.append(value)

    monkeypatch.setattr(system, "conjugate_gradients", solver)
    monkeypatch.setattr(system, "run_together", lambda *_: None)
    system._iterate(Stub(found=found), [], state := Stub(alphas=[], sizes=[], x=None), bool(found), 1.0)
    assert len(state.alphas) == limits[over]


@either_side(4.0, 5.0)
def test_a_focal_plane_must_be_off_by_4_5_times_what_the_first_round_of_jitter_could_feign(value, over, scripted):
    array = Stub(radius=1.0, values=[value, 9.0], places={"focal_scale": 0, "focal_angle": 1})
    pointing, dropped = Stub(effects=(), chance_gradient=lambda: 1.0), []
    rounds.detect(scripted(found=["jitter"], array=array, pointing=pointing, drop=dropped.extend), [], 1.0)
    assert dropped == ([] if over else ["focal_scale"])


@either_side(0.8e-3, 1.2e-3)
def test_an_effect_that_is_no_longer_seen_is_taken_back_if_it_is_over_a_thousandth(value, over, monkeypatch):
    monkeypatch.setattr(rounds, "_linearise", lambda *_, **__: (None, []))
    monkeypatch.setattr(rounds, "gradient", lambda *_, **__: [None])
    monkeypatch.setattr(rounds, "solve", lambda fit, pieces, start, *_: start)
    monkeypatch.setattr(rounds, "_take_step", lambda fit, step: setattr(fit, "step", step))
    fit = Stub(tones=[], excess=1, rounds=0, size=1, found=["lag"], split=lambda vector: [None, vector])
    fit.models = [Stub(allowed=lambda: 0.0, values=value)]
    rounds._advance(fit, [], whole=True)
    assert fit.step[0] == -value * over


@either_side(11, 12)
def test_a_run_has_twelve_good_samples(value, over):
    data = Timelines(Scan(np.arange(float(value)), pixel=np.arange(value)), grid=Grid((4, 4)))
    first_map = sampling.FirstMap.of(np.zeros((4, 4)), np.ones((4, 4), bool), 3.0)
    assert len(sampling.choose_runs(data, Sky(None, (4, 4)), first_map, [1.0], 100, 1.0)[0]) == over


@either_side(1.3, 1.4)
def test_samples_are_weighted_again_if_the_pointing_error_changes_by_35_percent(value, over, monkeypatch):
    again = []
    monkeypatch.setattr(weighting, "_measure_noise", lambda *_: True)
    monkeypatch.setattr(weighting, "pairs_from", lambda *_: np.array([[1e6, 0.455 * (1 + 1e6 * (0.1 * value) ** 2)]]))
    monkeypatch.setattr(weighting, "for_each", lambda *_: again.append(True))
    weighting.weigh(Stub(pointing_error=0.1, even_error=0.0, prior=Stub(coarse=False)), [])
    assert bool(again) == over


@pytest.mark.parametrize(("usual", "least"), [(0.01, 0.001), (1e-9, 1e-5)])
def test_no_run_has_under_a_tenth_of_the_usual_noise_or_1e_5_of_the_maps_range(usual, least, monkeypatch):
    monkeypatch.setattr(weighting, "pairs_from", lambda *_: np.full((20, 2), usual))
    fit = Stub(pointing=Stub(offsets=list), sky=Stub(knots=np.zeros((2, 2))), array=Stub(state=len), frequency=1.0)
    fit.prior, stuck = Stub(coarse=False), Stub(white=np.array([1e-30]))
    weighting._measure_noise(fit, [stuck])
    assert np.sqrt(stuck.white[0]) == pytest.approx(least)
