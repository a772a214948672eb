"""Each limit of the verdict and of the errors, with a small input on either side of it."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest

from support.limits import either_side
from undrift import Boresight, Grid, Scan
from undrift_steps.checks import errors, residuals, sky_leaks
from undrift_steps.checks.along_legs import check_along_legs
from undrift_steps.checks.cleaning import check_discarded, check_source_cleaning
from undrift_steps.checks.distortion import check_distortion
from undrift_steps.checks.halves import Halves
from undrift_steps.checks.null_maps import NullMap
from undrift_steps.checks.scales import Bands, Comparison, compare
from undrift_steps.checks.sources import Sources
from undrift_steps.checks.wording import Wording
from undrift_steps.model.sources import Contrast

WORDS = Wording("Jy", 2.0)


def flat_sources(mask, side=3, strength=None, slopes=None):
    """Sources of unit height on a flat sky."""
    slopes = np.zeros((2, *mask.shape)) if slopes is None else slopes
    return Sources(mask, Contrast(np.zeros(mask.shape), np.ones(mask.shape), strength, side), slopes)


@either_side(3.0, 3.2)
def test_halves_fail_beyond_a_chance_of_two_in_a_thousand(value, over):
    """For a million degrees of freedom, sqrt(2 / 1e6) is one sigma. Each of two bands has 0.001, or 3.09 sigma."""
    ratio = np.array([1, 1 + value * np.sqrt(2e-6)])
    halves = Halves({"scans": Comparison(ratio, np.full(2, 1e6), np.full(2, 1e12), ratio)}, Stub(count=2), limit=1.0)
    assert halves.failing("scans").any() == over


@either_side(1.3, 1.7)
def test_a_ratio_within_one_and_a_half_sigma_raises_no_error(value, over):
    ratio = np.array([1 + value * 0.002])  # one sigma, for a million degrees of freedom above and below
    assert (Comparison(ratio, np.array([1e6]), np.array([1e6]), ratio).likely_ratio()[0] > 1) == over


def test_a_single_stripe_keeps_three_tenths_of_the_models_freedom():
    white, noise = np.ones((32, 32)), np.random.default_rng(0).normal(size=(32, 32))
    stripe = 100 * np.cos(np.pi * 28 * (np.arange(32) + 0.5) / 32)
    found = compare(NullMap(noise + stripe, noise), white, white > 0, Bands(white > 0))
    assert found.data_freedom[0] / found.model_freedom[0] == pytest.approx(0.3)


@either_side(90, 110)
def test_the_cleaning_may_discard_a_tenth(value, over):
    assert check_discarded(Stub(discarded=value, usable=1000), 1.0, "", WORDS).passed != over


def source_cleaning_fails(samples, discarded, height):
    """With so many `discarded`, whose `height` above the map is a share of the source's; and none elsewhere."""
    taken = np.arange(samples) < discarded
    on_sources = Stub(pixel=np.zeros((samples, 3), int), discarded=taken, residual=np.full((samples, 3), height))
    found = Stub(on_sources=on_sources, discarded=0, usable=10**9)
    return not check_source_cleaning(found, flat_sources(np.ones((1, 1), bool)), "", WORDS).passed


@either_side(360, 440)
def test_the_cleaning_may_take_two_percent_of_the_sources_flux(value, over):
    assert source_cleaning_fails(20_000, value, 1.0) == over


@either_side(2900, 3600)
def test_the_cleaning_may_take_fifteen_percent_of_the_sources_samples(value, over):
    assert source_cleaning_fails(20_000, value, 0.0) == over


@either_side(24, 34)
def test_chance_explains_about_ten_glitches_of_three_samples_on_the_sources(value, over):
    assert source_cleaning_fails(300, value, 1.0) == over


def leaks(gain=0.0, pointing=0.0, variation=0.0):
    return sky_leaks.Leaks({"detector": gain}, {"scan": pointing}, 0.0, variation, 0)


def gains_fail(**found):
    return not sky_leaks.check_gains(leaks(**found), flat_sources(np.ones((2, 2), bool)), Grid((2, 2)), WORDS).passed


@either_side(0.06, 0.08)
def test_gains_may_differ_by_seven_percent(value, over):
    assert gains_fail(gain=value) == over


@either_side(0.09, 0.11)
def test_a_source_may_vary_by_a_tenth(value, over):
    assert gains_fail(variation=value) == over


@either_side(5.5, 6.5)
def test_a_source_varies_only_beyond_six_sigma(value, over):
    """One sample in each of two scans, with noise of one sigma."""
    ones, change = np.ones(2), np.array([1, -1]) * value / np.sqrt(2)
    problem = sky_leaks.Regression(
        change, ones, ones, {"gain": ones[:, None]}, None, {"scan": np.arange(2)}, np.zeros(2, int)
    )
    assert (sky_leaks._most_variable(problem)[0] > 0) == over


@pytest.mark.parametrize(("beam", "passing", "failing"), [(10, 0.9, 1.1), (1, 0.26, 0.32)])
def test_the_pointing_may_be_off_by_a_tenth_of_a_beam_or_the_rms_place_in_a_pixel(beam, passing, failing):
    sources = flat_sources(np.ones((2, 2), bool))
    assert sky_leaks.check_pointing(leaks(pointing=passing), sources, beam, WORDS).passed
    assert not sky_leaks.check_pointing(leaks(pointing=failing), sources, beam, WORDS).passed


def test_the_advised_aperture_is_one_and_a_half_smeared_beams():
    """A beam of 20 arcsec, smeared by 12 arcsec rms, is 28.3 arcsec wide."""
    check = sky_leaks.check_pointing(leaks(pointing=6), flat_sources(np.ones((2, 2), bool)), 10, WORDS)
    assert "radius 42 arcsec" in check.remedy


@either_side(1.25, 1.5)
def test_detectors_get_the_blame_only_if_they_explain_a_third_more_than_legs(value, over, monkeypatch):
    """Each leg has its own gain, and each detector is in one leg. A part that only detectors have is added."""
    ones, zeros, detector = np.ones(400), np.zeros(400, int), np.arange(400) % 4
    residual = np.array([1, 1, -1, -1])[detector] + np.sqrt(value - 1) * np.array([1, -1, 1, -1])[detector]
    slopes = np.repeat([[1.0, 0], [-1, 0]], 200, axis=0)
    patterns = {"gain": ones[:, None], "pointing": slopes}
    groups = {"scan": zeros, "source": zeros, "leg": detector // 2, "detector": detector}
    problem = sky_leaks.Regression(residual, 0.01 * ones, ones, patterns, np.ones((400, 2)), groups, zeros)
    monkeypatch.setattr(sky_leaks, "_regression", lambda *_: problem)
    samples = Stub(whole=ones > 0, weight=ones, chosen=lambda _: Stub(pixel=np.zeros((400, 3), int)))
    found = sky_leaks.measure_leaks(samples, flat_sources(np.ones((1, 1), bool)))
    assert (found.gain["detector"] > found.gain["leg"]) == over


def distortion_fails(share, shift):
    """The jitter that follows the place is that `share` of its variance, and `shift` arcsec rms. The beam is 20."""
    turn = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    jitter = np.sqrt(2) * shift * (np.cos(turn) + np.sqrt(1 / share - 1) * np.cos(7 * turn))
    boresight = Boresight(10 + 0.1 * np.cos(turn), 0.1 * np.sin(turn), 0 * turn, np.zeros((1, 2)))
    scan = Scan(0 * turn, boresight=boresight, waveforms={"jitter_east": jitter, "jitter_north": 0 * turn})
    return not check_distortion(Stub(scans=[scan]), 10, WORDS).passed


@either_side(0.7, 0.8)
def test_three_quarters_of_the_jitter_may_follow_the_place(value, over):
    assert distortion_fails(value, 5.0) == over


@either_side(0.9, 1.1)
def test_a_distortion_under_a_twentieth_of_a_beam_passes(value, over):
    assert distortion_fails(1.0, value) == over


def along_legs(rms, order=2, legs=8, slope_error=0.0):
    """The check of legs that all have one Legendre polynomial, on a map whose error is 1."""
    pattern = rms * np.sqrt(2 * order + 1) * np.polynomial.Legendre.basis(order)((np.arange(400) + 0.5) / 200 - 1)
    scan = Scan(np.tile(pattern, legs), leg=np.repeat(np.arange(legs) + 1, 400))
    found = Stub(weighted=[scan.signal[0]], weights=[np.ones(400 * legs)])
    return check_along_legs(Stub(scans=[scan]), found, None, 1.0, slope_error, WORDS)


@either_side(1.4, 1.6)
def test_a_pattern_along_the_legs_may_be_one_and_a_half_errors(value, over):
    assert along_legs(value).passed != over


@either_side(27, 33)
def test_a_slope_along_the_legs_is_judged_against_twice_the_error_of_the_maps_slope(value, over):
    assert along_legs(value, order=1, slope_error=10.0).passed != over


@either_side(10, 11)
def test_patterns_up_to_the_tenth_order_are_looked_for(value, over):
    assert along_legs(3, order=value).passed == over


@either_side(3, 4)
def test_a_pattern_needs_four_legs(value, over):
    assert (along_legs(3, legs=value) is not None) == over


@either_side(1.8, 2.2)
def test_a_leg_with_twice_the_usual_rms_is_named(value, over):
    scan = Scan(np.zeros(200), leg=np.repeat(np.arange(5) + 1, 40))
    found = Stub(squares=[np.where(scan.leg == 3, value**2, 1)], counts=[np.ones(200)])
    assert residuals.noisiest_legs(Stub(scans=[scan]), found) == ((0, [3]) if over else None)


@either_side(28, 32)
def test_a_legs_rms_is_told_from_30_samples(value, over):
    scan = Scan(np.zeros(5 * value), leg=np.repeat(np.arange(5) + 1, value))
    found = Stub(squares=[np.where(scan.leg == 3, 9, 1)], counts=[np.ones(5 * value)])
    assert (residuals.noisiest_legs(Stub(scans=[scan]), found) is not None) == over


@either_side(65, 75)
def test_sources_are_checked_where_the_map_has_seven_tenths_of_its_usual_depth(value, over):
    coverage, mask = np.full((60, 20), 100), np.zeros((60, 20), bool)
    coverage[:20], mask[5, 10] = value, True
    assert residuals._brightest_pixels(flat_sources(mask, strength=1.0 * mask), coverage).any() == over


@either_side(3.6, 4.4)
def test_a_source_stands_four_times_above_the_confusion(value, over):
    strength = np.array([[1, 1, 1, 1, value]])
    assert flat_sources(strength > 1, strength=strength).above_confusion(strength > 0).any() == over


def test_a_fifth_of_a_crowded_map_counts_as_sources():
    sky, noise = np.random.default_rng(0).normal(size=(2, 40, 40))
    assert Sources.of(100 * sky, np.ones((40, 40)), [noise], 3).mask.mean() == pytest.approx(0.2, abs=0.01)


def test_a_variance_from_one_mode_is_doubled():
    white, wave = np.ones((8, 4)), np.cos(np.pi * (np.arange(4) + 0.5) / 4) * np.ones((8, 1))
    noise = errors.real_noise(Stub(noise=[wave], drift_noise=None), white, np.ones(1), Bands(white > 0))
    np.testing.assert_allclose(noise[0], np.sqrt(2) * wave, atol=1e-5)


@either_side(280, 320)
def test_the_noise_at_one_depth_is_measured_on_150_pixels_at_least(value, over):
    """The shallow half of the map has three times its white noise."""
    white = np.repeat([[1.0, 2.0]], value // 2, axis=0) + np.linspace(0, 0.01, value // 2)[:, None]
    found = errors.pixel_errors([white * [1, 3]], white, 1.0) / white
    assert (found[-1, 1] > 2 * found[0, 0]) == over


@either_side(8e-4, 1.2e-3)
def test_pixels_whose_depths_are_within_a_thousandth_stay_in_one_class(value, over):
    """Pixels with as many samples differ by rounding alone, which must not decide their class."""
    white = np.repeat([[1.0], [1 + value]], [600, 400], axis=0)
    found = errors.pixel_errors([np.where(white > 1, 3.0, 1.0)], white, 1.0)
    assert (np.ptp(found) > 0.1) == over


def test_the_error_on_large_scales_is_that_of_three_beams_and_never_under_15_percent():
    noise, error = np.random.default_rng(0).normal(size=(1, 90, 90)), np.ones((90, 90))
    assert errors.smooth_error(noise, error, 1) == pytest.approx(1 / 3, rel=0.1)
    assert errors.smooth_error(noise, error, 9) == pytest.approx(0.15)


@either_side(0.003, 0.007)
def test_a_source_gets_no_error_for_what_half_a_percent_of_blank_sky_shows(value, over):
    null, mask = np.ones((40, 50)), np.zeros((40, 50), bool)
    null.flat[: round(value * 2000)], null[-1, -1], mask[-1, -1] = 10, 5, True
    extra = errors.source_errors([NullMap(null, null)], np.ones((40, 50)), flat_sources(mask, side=1))
    assert extra[-1, -1] == pytest.approx(0 if over else np.sqrt(5**2 - 1))


def test_the_flat_top_of_a_source_gets_a_tenth_of_its_variance():
    null, slopes = np.zeros((30, 30)), np.ones((2, 30, 30))
    null[10:20, 10:20], slopes[:, 15, 15] = 10, 0
    sources = flat_sources(np.pad(np.ones((14, 14), bool), 8), slopes=slopes)
    assert errors.source_errors([NullMap(null, null)], np.ones((30, 30)), sources)[15, 15] ** 2 == pytest.approx(10)


def is_doubted_on_the_rim(sigmas, samples):
    """A pixel with so many `samples`, where 100 are usual and one pass leaves 100."""
    image, coverage = np.zeros((10, 10)), np.full((10, 10), 100)
    image[0, 5], coverage[0] = sigmas * np.sqrt(2), samples
    geometry = Stub(beam=3, motion=Stub(speeds=[0.01]))
    return errors.unconfirmed_errors(image, coverage, np.ones((10, 10)), geometry).any()


@either_side(4.5, 5.5)
def test_what_stands_five_sigma_high_on_the_rim_is_doubted(value, over):
    assert is_doubted_on_the_rim(value, 10) == over


@either_side(55, 65)
def test_the_rim_has_under_six_tenths_of_the_usual_coverage(value, over):
    assert is_doubted_on_the_rim(20, value) != over
