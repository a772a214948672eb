"""The errors that check_map gives against the known truth, and its verdict on faults of known size."""

import re

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import undrift
from benchmarks.calibration import pointing_error
from benchmarks.errors import error_ratios
from support import miscalibrated, unmodelled
from support.simulated import NO_DRIFT, observe
from undrift import Grid, Scan, Timelines, UndriftError
from undrift_steps import (
    Drift,
    check_map,
    convert_map,
    flag,
    gls_map,
    gridded_map,
    naive_map,
    select,
    self_calibrate,
    sls_iterative,
    true_map,
)
from undrift_steps.toolkit import Placer

pytestmark = pytest.mark.filterwarnings("ignore::undrift.UndriftWarning")
FIELD = NO_DRIFT | {"detectors": 128, "size": 420, "legs": 8, "pixel_size": 3.2, "sky": "faint", "sources": 6}


def checked(data, **parameters):
    return check_map(naive_map(data), data, **parameters)


def failures(sky):
    return [check.name for check in sky.verdict.failed]


@pytest.fixture(scope="module")
def clean():
    return observe(**FIELD)


def test_clean_data_pass_every_check_and_keep_their_errors(clean, here):
    plain, sky = naive_map(clean), checked(clean, noise_maps=3)
    assert [check.name for check in sky.verdict.checks if check.passed] == [
        *("halves", "discarded", "source cleaning", "gains", "pointing", "along legs")
    ]
    assert np.nanmedian(sky.error / plain.error) == pytest.approx(1, abs=0.03)
    sky.save("map.fits")
    with fits.open("map.fits") as hdus:
        assert hdus[0].header["VERDICT"] == "PASSED"
        assert hdus["noise"].shape == (3, *sky.grid.shape)
        np.testing.assert_array_equal(hdus["image"].data, plain.image)
        np.testing.assert_array_equal(hdus["white_error"].data, plain.error)


@pytest.mark.slow
def test_slow_noise_fails_the_halves_and_enters_the_errors():
    data = observe(**FIELD | {"sky": "empty", "sources": 0}, knee=1.0, slope=1.5, line_knee=1.0)
    sky, truth = checked(data), true_map(data).image
    assert "halves" in failures(sky)
    assert "gls_map" in sky.verdict["halves"].remedy
    assert np.nanstd((sky.image - truth) / sky.layers["white_error"]) > 1.3
    np.testing.assert_allclose(np.sqrt(error_ratios(sky, truth)[:2]), 1, atol=0.25)


@pytest.mark.parametrize("excess", [1, 3])
def test_a_map_makers_noise_maps_are_raised_to_what_its_null_maps_show(clean, excess):
    sky = naive_map(clean)
    draws = np.random.default_rng(0).normal(size=(4, *sky.grid.shape)) * sky.error
    layers = {"noise": 2 * draws[:2], "difference_scans": draws[2:] * [[[excess]], [[1]]], "white_error": sky.error}
    sky = check_map(sky.replace(layers=layers), clean)
    assert np.nanmedian(sky.error / sky.layers["white_error"]) == pytest.approx(2 * excess, rel=0.05)
    assert np.nanstd(sky.layers["noise"] / sky.error) == pytest.approx(1, rel=0.05)
    assert sky.verdict["halves"].passed == (excess == 1)


def test_the_error_that_a_drift_fit_knows_of_is_counted_though_no_half_shows_it(clean):
    white, random = naive_map(clean).error, np.random.default_rng(0)
    smooth = ndimage.gaussian_filter(random.normal(size=(7, *white.shape)), (0, 3, 3), mode="wrap")
    noise_maps = (random.normal(size=smooth.shape) + 2 * smooth / smooth.std()) * white
    drift = Drift("evidence", [{"order": 3, "per": "leg"}], np.empty(0), {}, noise_maps=noise_maps)
    lesser = Drift("direct", [{"order": 1, "per": "scan"}], np.empty(0), {})
    sky = checked(clean.replace(drifts=(drift, lesser)), noise_maps=9)
    assert np.nanmedian(sky.error / white) == pytest.approx(np.sqrt(5), rel=0.1)
    assert np.nanstd(sky.layers["noise"][8] / sky.error) == pytest.approx(1, rel=0.15)


@pytest.mark.slow
def test_a_gridded_map_gets_the_correlations_of_its_kernel(clean):
    noise = observe(**FIELD | {"sky": "empty", "sources": 0})
    sky = check_map(gridded_map(noise), noise)
    assert sky.verdict.passed
    np.testing.assert_allclose(np.sqrt(error_ratios(sky, 0)[:3]), 1, atol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "name", "value", "words"),
    [
        ({"lag": 0.1}, "pointing", 0.1 * 20 / 12, "by a lag of 0.09"),
        ({"scan_shift": 4}, "pointing", 2 / 12, "from scan to scan"),
        ({"gains": 0.15}, "gains", 0.15, "from detector to detector"),
        ("scattered_focal_plane", "pointing", 0.2 * np.sqrt(2), "from detector to detector"),
        ("changing_opacity", "gains", None, "Data minus sky follows the sky:"),
        ("variable_source", "gains", 0.3, "The source at RA 83.79"),
        ("ground_pickup", "along legs", None, "repeats from leg to leg"),
        ("ringing", "along legs", None, "repeats from leg to leg"),
    ],
)
def test_a_fault_is_named_with_its_size(clean, fault, name, value, words):
    data = unmodelled.FAULTS[fault](clean) if isinstance(fault, str) else observe(**FIELD, **fault)
    sky = checked(data)
    assert name in failures(sky)
    assert ("pointing" in failures(sky)) == (name == "pointing")
    assert words in sky.verdict[name].finding
    assert "MJy/sr" in sky.verdict[name].finding
    if value:
        assert sky.verdict[name].value == pytest.approx(value, rel=0.35)


def test_flux_that_the_cleaning_took_from_sources_is_measured(clean):
    sky = checked(unmodelled.clipped_peaks(clean, 60))
    assert not sky.verdict["source cleaning"].passed
    assert sky.verdict["discarded"].passed
    assert not checked(unmodelled.clipped_peaks(clean, 1)).verdict["discarded"].passed


def test_errors_on_sources_include_the_pointing():
    data = observe(**FIELD | {"source_peak": 3000}, jitter=1.0, jitter_time=3)
    sky, truth = checked(data), true_map(data).image
    on_sources = truth > 100
    assert 0.4 < np.std(((sky.image - truth) / sky.error)[on_sources]) < 1.5


@pytest.mark.parametrize("is_turned", [False, True])
def test_a_jitter_that_turns_the_map_fails(clean, is_turned):
    def with_jitter(scan):
        east, north = (3600 * (angle - angle.mean()) for angle in (scan.boresight.ra, scan.boresight.dec))
        jitter = (0.02 * north, -0.02 * east) if is_turned else 3 * np.sin([scan.time / 3, scan.time / 4])
        return scan.replace(waveforms={"jitter_east": jitter[0], "jitter_north": jitter[1]})

    sky = checked(clean.replace(scans=[with_jitter(scan) for scan in clean.scans]))
    assert failures(sky) == (["distortion"] if is_turned else [])


def test_a_wrong_focal_plane_shows_between_the_sides_of_the_array():
    data = observe(**FIELD | {"sky": "diffuse", "sky_level": 10, "sources": 0, "focal_scale": 1.05})
    sky = checked(data)
    assert "halves" in failures(sky)
    assert "The two sides of the array differ" in str(sky.verdict.failed[0])


def test_a_solver_that_stopped_short_fails():
    data = sls_iterative(observe(**FIELD | {"drift": 10}), max_iterations=1)
    assert "solvers" in failures(checked(data))


def test_the_result_does_not_depend_on_blocks_or_threads(clean):
    data = unmodelled.scattered_focal_plane(clean)
    with undrift.resources(threads=1):
        one = checked(data)
    with undrift.resources(threads=3):
        other = checked(data)
    np.testing.assert_allclose(one.error, other.error, rtol=1e-4)
    assert str(one.verdict) == str(other.verdict)


@pytest.mark.parametrize("factor", [1e-15, 1e15])
def test_the_result_does_not_depend_on_the_size_of_the_unit(clean, factor):
    data = unmodelled.scattered_focal_plane(clean)
    usual, scaled = checked(data), checked(data.map_signal(lambda signal: signal * factor))
    np.testing.assert_allclose(scaled.error / factor, usual.error, rtol=0.01)
    for one, other in zip(usual.verdict.checks, scaled.verdict.checks, strict=True):
        assert other.value == pytest.approx(one.value, rel=0.01)


def test_a_bad_leg_is_named_and_dropping_it_mends_the_map(clean):
    data = unmodelled.bad_leg(clean)
    assert "add the step `flag`, with `scans: 0` and `legs: [2]`" in checked(data).verdict["halves"].remedy
    assert "--set flag.scans=0 --set flag.legs=[2]" in checked(flag(data)).verdict["halves"].remedy
    assert (
        "to the list `flag.also`" in checked(flag(data, detectors=0)).verdict["halves"].remedy
    )  # keeps the detector out
    assert checked(flag(data, scans=0, legs=2)).verdict.passed


def test_a_remedy_advises_no_step_that_was_run_and_gives_the_apertures_radius():
    sky = naive_map(data := observe(**FIELD, lag=0.1))
    assert "Put the step `self_calibrate`" in check_map(sky, data).verdict["pointing"].remedy
    sky = naive_map(data.replace(history=(*data.history, data.history[-1] | {"step": "self_calibrate"})))
    check = check_map(sky, data).verdict["pointing"]
    assert "`self_calibrate`" not in check.remedy
    smeared = np.hypot(data.meta["beam_fwhm"], 2.355 * 0.1 * 20 / np.sqrt(2))
    assert float(re.search(r"radius (\S+) arcsec", check.remedy)[1]) == pytest.approx(1.5 * smeared, rel=0.04)


def test_a_glitch_that_one_pass_saw_on_the_rim_is_within_its_error(clean):
    lone = np.flatnonzero(naive_map(clean).coverage == 2)[::40]
    data = clean.rewrite(lambda block: {"signal": block.signal + 50 * np.isin(block.pixel, lone)})
    sky = checked(data)
    assert np.median(sky.error.flat[lone]) == pytest.approx(50, rel=0.1)


def test_data_that_cannot_be_halved_are_not_passed(clean):
    assert checked(select(clean, scans=0)).verdict["halves"].passed
    pixel = np.tile(np.arange(100), 5)
    data = Timelines(Scan(np.random.default_rng(0).normal(size=500), pixel=pixel), grid=Grid((10, 10)))
    assert "nothing tests the errors" in checked(data).verdict["halves"].finding
    assert failures(checked(data.map_signal(np.zeros_like))) == ["halves"]


def test_refusals(clean):
    with pytest.raises(UndriftError, match="before convert_map"):
        check_map(convert_map(naive_map(clean), unit="Jy/pixel"), clean)
    with pytest.raises(UndriftError, match="checked already"):
        check_map(checked(clean), clean)
    sky = naive_map(clean)
    for parameter in ("noise_maps", "seed"):
        with pytest.raises(UndriftError, match=f"gls_map.{parameter}=3"):
            check_map(sky.replace(layers={"noise": sky.error[np.newaxis]}), clean, **{parameter: 3})


def with_noise_maps(data, noise, **differences):
    sky = naive_map(data)
    layers = {f"difference_{split}": maps * sky.error for split, maps in differences.items()}
    return check_map(sky.replace(layers=layers | {"noise": noise, "white_error": sky.error}), data)


def test_the_error_of_the_maps_slope_grows_toward_its_edges_and_is_told():
    data = observe(**FIELD | {"sky": "empty", "sources": 0})
    white, (y, x) = naive_map(data).error, np.indices(data.grid.shape) - np.reshape(data.grid.shape, (2, 1, 1)) / 2
    draws = np.random.default_rng(0).normal(size=(4, *white.shape))
    sky = with_noise_maps(data, draws[:2] * white + 0.02 * np.sqrt(2) * np.array([x, y]), scans=draws[2:])
    expected = np.hypot(white, 0.02 * np.hypot(x, y))
    assert np.nanquantile(sky.error / expected, [0.02, 0.98]) == pytest.approx(1, abs=0.1)
    assert "unknown slope" in str(sky.verdict)


def test_what_a_null_map_holds_on_a_source_does_not_tilt_it(clean):
    sky = naive_map(clean)
    draws = np.random.default_rng(0).normal(size=(4, *sky.grid.shape))
    draws[2].flat[np.nanargmax(sky.image)] += 10_000
    assert with_noise_maps(clean, draws[:2] * sky.error, scans=draws[2:]).verdict["halves"].value < 1.3


def test_a_small_excess_between_detectors_does_not_multiply_the_noise_that_they_share():
    data = observe(**FIELD | {"sky": "empty", "sources": 0})
    white, random = naive_map(data).error, np.random.default_rng(0)
    smooth = ndimage.gaussian_filter(random.normal(size=(3, *white.shape)), (0, 6, 6), mode="wrap")
    smooth, draws = smooth / smooth.std(), random.normal(size=(4, *white.shape))
    draws[2] += 0.2 * smooth[2]
    sky = with_noise_maps(data, (draws[:2] + 2 * smooth[:2]) * white, detectors=draws[2:])
    assert sky.verdict["halves"].passed
    assert np.nanmedian(sky.error / white) == pytest.approx(np.sqrt(5), rel=0.15)


@pytest.mark.slow
def test_the_errors_on_steep_sky_hold_against_its_mean_over_each_pixel():
    def wave(x, y):
        return 300 * np.sin(x / 5) * np.sin(y / 7)

    data = observe(**FIELD | {"sky": "empty", "sources": 0})
    data = data.rewrite(lambda block: {"signal": block.signal + wave(*Placer(data.grid)(block))})
    sky = check_map(gls_map(data, noise_maps=2), data)
    wrong = sky.image - wave(*np.indices(sky.grid.shape)[::-1]) * np.sinc(0.1 / np.pi) * np.sinc(1 / 14 / np.pi)
    assert np.nanstd(wrong / sky.layers["white_error"]) > 3
    assert np.nanstd(wrong / np.hypot(sky.error, sky.layers["sampling_error"])) == pytest.approx(1, abs=0.25)
    assert np.nanmedian(sky.error / sky.layers["white_error"]) < 1.3


@pytest.mark.slow
def test_the_warp_that_jitter_leaves_is_small_and_in_the_errors():
    data = observe(**FIELD | {"sky": "diffuse", "sky_level": 10, "detectors": None, "legs": 5}, jitter=1.0)
    calibrated = self_calibrate(data)
    left = pointing_error(calibrated)
    assert left < 0.25
    assert left / 2 < calibrated.meta["self_calibration"]["warp"] < 2 * left
    sky = checked(calibrated)
    y, x = np.indices(sky.grid.shape)
    ahead, behind = (ndimage.map_coordinates(np.nan_to_num(sky.image), [y, x + way]) for way in (0.01, -0.01))
    change = (ahead - behind) / 0.02 * calibrated.meta["self_calibration"]["warp"] / 3.2
    inner = ndimage.minimum_filter(np.isfinite(sky.image), 13)
    np.testing.assert_allclose(sky.layers["warp_error"][0][inner], change[inner], atol=0.01 * abs(change[inner]).max())


@pytest.mark.parametrize("scan_gains", [(1.0, 1.0), (1.1, 0.9)])
def test_a_known_smear_along_the_scan_is_no_gain_and_hides_none(scan_gains):
    """The map is that of detectors without the time constant, so each pass has a lower peak."""
    slow, _ = miscalibrated.observe(time_constant=0.15, lag=-0.15, scan_gains=scan_gains, peak=300)
    sharp = naive_map(miscalibrated.observe(peak=300)[0])
    draws = np.random.default_rng(0).normal(size=(4, *sharp.grid.shape)) * sharp.error
    sharp = sharp.replace(layers={"noise": draws[:2], "difference_scans": draws[2:]})  # as gls_map leaves them
    record = {"self_calibration": {"corrected": ["time_constant"], "time_constant": 0.15}}
    assert not check_map(sharp, slow).verdict["gains"].passed
    gains = check_map(sharp, slow.replace(meta=slow.meta | record)).verdict["gains"]
    assert gains.value == pytest.approx(scan_gains[0] - 1, abs=0.03)
