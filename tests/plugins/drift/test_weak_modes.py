"""What a scan cannot determine."""

import warnings

import numpy as np
import pytest

from support.simulated import NO_DRIFT, error_over_floor, observe
from undrift import Grid, Scan, Timelines, UndriftWarning
from undrift_steps import naive_map, sls_direct, sls_iterative

both = pytest.mark.parametrize("solve", [sls_direct, sls_iterative])
LINE_PER_LEG = {"order": 1, "per": "leg", "group_by": "detector"}


@both
@pytest.mark.parametrize("seed", range(4))
def test_a_line_per_leg_stays_at_the_floor(solve, seed):
    data = observe(**NO_DRIFT, leg_offsets=100, seed=seed, detectors=48, legs=6, pixel_size=9.6)
    with pytest.warns(UndriftWarning, match="weak modes.*line or more per leg.*most plausible"):
        cleaned = solve(data, **LINE_PER_LEG)
    assert error_over_floor(cleaned) <= 1.2
    assert cleaned.drifts[-1].weak_modes == 3


def test_the_plain_estimate_is_still_there_and_goes_wrong():
    data = observe(**NO_DRIFT, leg_offsets=100)
    with pytest.warns(UndriftWarning, match="fitted all the same"):
        plain = sls_iterative(data, **LINE_PER_LEG, weak_modes="fit")
    with pytest.warns(UndriftWarning, match="settled"):
        settled = sls_iterative(data, **LINE_PER_LEG)
    assert error_over_floor(plain) > 3 * error_over_floor(settled)
    assert error_over_floor(settled) <= 1.2


@pytest.mark.filterwarnings("ignore::undrift.UndriftWarning")
def test_the_pictures_of_the_modes_are_slopes_and_a_saddle():
    maps = sls_iterative(observe(), **LINE_PER_LEG).drifts[-1].weak_maps
    seen = np.isfinite(maps[0])
    y, x = np.nonzero(seen)
    smooth = np.column_stack([x**0, x, y, x * y]).astype(float)
    assert len(maps) == 3
    for picture in maps:
        rest = picture[seen] - smooth @ np.linalg.lstsq(smooth, picture[seen])[0]
        assert rest.std() < 0.05 * picture[seen].std()


@both
@pytest.mark.filterwarnings("error")
def test_with_only_the_constant_open_the_default_is_the_plain_estimate(solve):
    data = observe(detectors=32)
    default, plain = (solve(data, group_by="detector", weak_modes=rule) for rule in ("settle", "fit"))
    np.testing.assert_array_equal(default.scans[0].signal, plain.scans[0].signal)


@both
@pytest.mark.parametrize("model", [{"group_by": "detector"}, LINE_PER_LEG])
@pytest.mark.filterwarnings("ignore:The scan falls into")
def test_a_single_scan_direction(solve, model):
    with pytest.warns(UndriftWarning, match="single scan direction.*cross-scan"):
        sky = naive_map(solve(observe(angles=[90], detectors=32), **model))
    assert np.isfinite(sky.image[sky.coverage > 0]).all()


@both
def test_two_separate_patches(solve):
    random = np.random.default_rng(0)
    sky, pixels = random.normal(size=100), [random.integers(first, first + 40, (5, 400)) for first in (0, 60)]
    scans = [Scan(sky[pixel] + 100 * random.normal(size=(5, 1)), pixel=pixel) for pixel in pixels]
    with pytest.warns(UndriftWarning, match="2 separate patches"):
        cleaned = solve(Timelines(scans, grid=Grid(shape=(10, 10))), group_by="detector")
    error = naive_map(cleaned).image.ravel() - sky
    assert cleaned.drifts[-1].weak_modes == 1
    assert max(np.ptp(error[:40]), np.ptp(error[60:])) < 1e-3


def test_converged_means_that_the_map_has_converged():
    data = observe(detectors=32, legs=4, drift=1000, pixel_size=9.6)
    with warnings.catch_warnings(action="ignore", category=UndriftWarning):
        options = {"order": 3, "per": "leg", "group_by": "detector", "weak_modes": "fit"}
        iterated, exact = sls_iterative(data, **options), naive_map(sls_direct(data, **options))
    assert iterated.drifts[-1].converged
    assert np.nanstd(naive_map(iterated).image - exact.image) < 0.05 * np.nanmedian(exact.error)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("tolerance", "of_the_noise"), [(1e-6, 7e-4), (1e-5, 7e-3), (1e-2, 0.1)])
def test_the_map_is_as_near_the_exact_one_as_the_tolerance_promises(tolerance, of_the_noise, seed):
    data = observe(detectors=32, seed=seed)
    exact = naive_map(sls_direct(data, group_by="detector"))
    off = naive_map(sls_iterative(data, tolerance=tolerance)).image - exact.image
    assert np.sqrt(np.nanmean((off / exact.error) ** 2)) < of_the_noise


@pytest.mark.filterwarnings("ignore::undrift.UndriftWarning")
def test_weak_modes_at_full_size():
    data = observe(
        **NO_DRIFT, leg_offsets=100, instrument="pacs_blue", detectors=None, size=160, legs=25, pixel_size=3.2
    )
    cleaned = sls_iterative(data, **LINE_PER_LEG)
    assert cleaned.drifts[-1].coefficients.size > 200_000
    assert cleaned.drifts[-1].weak_modes == 3
    assert error_over_floor(cleaned) <= 1.2


@pytest.mark.filterwarnings("ignore::undrift.UndriftWarning")
def test_a_prior_from_the_data_holds_back_waveforms_that_are_not_there():
    data = observe(**NO_DRIFT | {"offsets": 100}, detectors=16, sky="empty")
    free, held = (sls_iterative(data, order=12, prior=prior).drifts[-1] for prior in (None, "auto"))
    higher = free.columns["waveform"] > 0
    assert held.coefficients[higher].std() < 0.6 * free.coefficients[higher].std()
    np.testing.assert_allclose(held.coefficients[~higher], free.coefficients[~higher], atol=0.3)
