"""The sky within pixels, and the detectors' response, against skies that are known at every place."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from support.problems import with_flags
from support.simulated import NO_DRIFT, observe
from undrift import Block, Flag, resources
from undrift_steps import calibrate_pointing, deglitch, gls_map, naive_map, project, simulate, sls_iterative, true_map
from undrift_steps.model.record import Calibration
from undrift_steps.model.residual import flattened
from undrift_steps.model.response import Response
from undrift_steps.model.robust_map import RobustMap
from undrift_steps.model.sky import Reader, Sky
from undrift_steps.model.smooth_sky import SmoothSky
from undrift_steps.numerics.splines import bend_through_holes, fill_holes
from undrift_steps.toolkit import Placer, scan_back

FIELD = NO_DRIFT | {"pixel_size": 3.2, "size": 200, "legs": 8, "interpolation": "cubic", "detectors": 128}
INNER = np.s_[25:-25, 25:-25]


@pytest.fixture(scope="module")
def bright():
    return observe(**FIELD, sky_level=500)


def test_the_skys_values_are_read_anew_if_memory_has_let_go_of_them(bright):
    with resources(memory="2GB"):
        smooth, _ = SmoothSky.fit(bright, RobustMap.of(bright))
        block = Block(bright.scans[1], 1, slice(3, 9))
        kept = smooth.flatten(block)
        smooth.values[1].release()
        assert not smooth.values[1].in_scratch
        np.testing.assert_array_equal(smooth.flatten(block), kept)
    expected = block.signal - smooth.reader.values(smooth.sky, block) + smooth.average[block.pixel]
    np.testing.assert_allclose(kept, expected, atol=1e-6 * abs(expected).max())


def scatter_in_pixels(data):
    sky = naive_map(data)
    return np.nanmedian((sky.error * np.sqrt(sky.coverage))[INNER])


def test_flattened_samples_scatter_by_their_noise_and_give_the_same_map(bright):
    flat = flattened(bright)
    assert scatter_in_pixels(bright) > 10
    assert scatter_in_pixels(flat) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(naive_map(flat).image, naive_map(bright).image, rtol=0, atol=1e-3)


def test_tracks_that_keep_to_one_side_of_their_pixels_leave_no_misfit():
    data = observe(**FIELD | {"legs": 3, "angles": [7, 97], "array_angle": 52, "detectors": 512}, sky_level=3000)
    assert scatter_in_pixels(flattened(data)) < 1.04


def test_the_map_does_not_depend_on_which_samples_were_discarded(bright):
    lost = [np.random.default_rng(0).random(scan.shape) < 0.2 for scan in bright.scans]
    cleaned, truth = with_flags(bright, lost, Flag.GLITCH), true_map(bright)
    floor = np.mean(1 / (0.8 * truth.coverage[INNER])) ** 0.5
    assert np.std((naive_map(cleaned).image - truth.image)[INNER]) > 5 * floor
    assert np.std((naive_map(flattened(cleaned)).image - truth.image)[INNER]) < 1.1 * floor


@pytest.mark.parametrize(("level", "is_needed"), [(8, False), (40, True)])
def test_timelines_are_flattened_only_where_the_slope_in_a_pixel_exceeds_the_noise(level, is_needed):
    data = observe(**FIELD, sky_level=level)
    assert (flattened(data) is not data) == is_needed


def test_a_sky_that_is_flat_in_its_pixels_gets_no_smooth_one(bright):
    image = np.nan_to_num(naive_map(bright).image)
    steps = bright.rewrite(lambda block: {"signal": scan_back(image, block)})
    assert SmoothSky.fit(steps, RobustMap.of(steps)) is None


def test_a_smooth_sky_keeps_the_structure_within_pixels_out_of_the_drift():
    data = sls_iterative(observe(**FIELD | {"drift": 10}, sky_level=3000))
    drift_only = sls_iterative(observe(**FIELD | {"drift": 10}, sky_level=0))
    truth = true_map(data).image + naive_map(drift_only).image
    flat, smooth = (
        np.std((naive_map(sls_iterative(data, sky=sky)).image - truth)[INNER]) for sky in ("free", "smooth")
    )
    assert smooth < 0.3 * flat


def test_no_sample_of_a_bright_source_on_a_fast_scan_is_a_glitch():
    survey = {"instrument": "spire_psw", "detectors": None, "size": 900, "legs": 6, "speed": 60, "rate": 10}
    data = observe(**FIELD | survey | {"pixel_size": 6}, sky_level=300, sources=5, source_peak=10_000)
    cleaned, truth = deglitch(data), true_map(data).image
    on_sources = truth > 3000
    assert naive_map(cleaned).coverage[on_sources].sum() > 0.99 * naive_map(data).coverage[on_sources].sum() > 0


@given(st.floats(0, 1), st.floats(0.01, 1), st.sampled_from([2, 4]))
def test_the_nodes_have_the_moments_of_the_response(time_constant, averaging, count):
    """An exponential about its mean, plus an even draw, by Gauss's quadratures."""
    (waits, of_waits), (places, of_places) = np.polynomial.laguerre.laggauss(5), np.polynomial.legendre.leggauss(5)
    times, shares = (
        np.add.outer(time_constant * (waits - 1), 3**0.5 * averaging * places),
        np.outer(of_waits, of_places / 2),
    )
    delays, weights = Response(time_constant, averaging).nodes(count)
    assert (weights > 0).all()
    for power in range(1, 2 * count + 1):
        relative = 1e-9 if power > 4 else 0  # the higher moments run to tens of thousands
        assert weights @ delays**power == pytest.approx(np.sum(shares * times**power), rel=relative, abs=1e-9)


def test_a_time_constant_is_undone_where_the_smear_is_as_wide_as_the_beam():
    survey = NO_DRIFT | {"instrument": "pacs_blue", "size": 120, "legs": 4, "speed": 60, "rate": 10, "readouts": 4}
    sky = {"sky": "empty", "sources": 2, "source_peak": 3000, "faintest_source": 2000, "interpolation": "cubic"}
    quick, slow = (simulate(**survey, **sky, time_constant=tau) for tau in (0.0, 0.03))
    record = Calibration(corrected=("time_constant",), time_constant=0.03, averaging=np.std(np.arange(4) / 40))
    slow = calibrate_pointing(project(slow), lag=0.03)
    image = gls_map(slow.replace(meta=slow.meta | record.as_meta())).image
    expected = naive_map(project(quick)).image
    peaks = expected > 0.7 * np.nanmax(expected)
    on_sources = ndimage.binary_dilation(expected > 0.1 * np.nanmax(expected), iterations=2)
    ratios = [np.nansum((image - np.nanmedian(image))[at]) / np.nansum(expected[at]) for at in (peaks, on_sources)]
    assert ratios[0] == pytest.approx(1, abs=0.025)
    assert ratios[1] == pytest.approx(1, abs=0.01)


def test_a_wave_is_read_through_the_filter_of_a_time_constant(bright):
    wavenumber, tau, scan = 0.7, 0.05, bright.scans[0]
    block = Block(scan, 0, slice(60, 64))
    x = Placer(bright.grid)(block)[0]
    wave = Sky.through(np.cos(wavenumber * np.indices(bright.grid.shape)[1]))
    turn = wavenumber * tau * np.where(scan.leg % 2, 1, -1) * np.sign(x[0, 1] - x[0, 0]) * 20 / 3.2
    expected = np.real(np.exp(1j * (wavenumber * x + turn)) / (1 + 1j * turn))
    inner = abs(x - x.mean()) < 20
    assert abs(expected - np.cos(wavenumber * x))[inner].max() > 0.02
    np.testing.assert_allclose(Reader(bright, Response(tau)).values(wave, block)[inner], expected[inner], atol=0.002)


def test_holes_follow_the_slopes_and_the_curvature_around_them():
    y, x = np.indices((30, 30))
    sky = np.sin(x / 4) * np.cos(y / 5)
    holes = (y % 4 == 1) & (abs(y - 15) < 10) & (abs(x - 15) < 10)
    filled = fill_holes(np.where(holes, np.nan, sky))
    assert abs(bend_through_holes(filled, holes) - sky).max() < 0.003 < 0.03 < abs(filled - sky).max()
