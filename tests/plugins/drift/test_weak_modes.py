"""What a scan cannot determine."""

import ast
import re
import warnings

import numpy as np
import pytest
from scipy import sparse

import undrift
from support.simulated import NO_DRIFT, error_over_floor, observe
from undrift import Grid, Scan, Timelines, UndriftWarning
from undrift_steps import naive_map, sls_direct, sls_iterative, true_map
from undrift_steps.drift.iteration import Stopping
from undrift_steps.drift.matrices import MatrixProblem
from undrift_steps.drift.sls import XtWZ, XtWZX, solve_iterative

both = pytest.mark.parametrize("solve", [sls_direct, sls_iterative])
LINE_PER_LEG = {"order": 1, "per": "leg", "group_by": "detector"}


@pytest.mark.slow
@both
@pytest.mark.parametrize("seed", range(4))
def test_a_line_per_leg_stays_at_the_floor(solve, seed):
    data = observe(**NO_DRIFT, leg_offsets=100, seed=seed, detectors=48, legs=6, pixel_size=9.6)
    with pytest.warns(UndriftWarning, match="weak modes.*line or more per leg.*most plausible"):
        cleaned = solve(data, **LINE_PER_LEG)
    assert error_over_floor(cleaned) <= 1.2
    assert cleaned.drifts[-1].weak_modes == 3


@pytest.mark.slow
def test_the_plain_estimate_is_still_there_and_goes_wrong():
    data = observe(**NO_DRIFT, leg_offsets=100)
    with pytest.warns(UndriftWarning, match="fitted all the same"):
        plain = sls_iterative(data, **LINE_PER_LEG, weak_modes="fit")
    with pytest.warns(UndriftWarning, match="settled"):
        settled = sls_iterative(data, **LINE_PER_LEG)
    assert error_over_floor(plain) > 3 * error_over_floor(settled)
    assert error_over_floor(settled) <= 1.2


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_converged_means_that_the_map_has_converged():
    data = observe(detectors=32, legs=4, drift=1000, pixel_size=9.6)
    with warnings.catch_warnings(action="ignore", category=UndriftWarning):
        options = {"order": 3, "per": "leg", "group_by": "detector", "weak_modes": "fit"}
        iterated, exact = sls_iterative(data, **options), naive_map(sls_direct(data, **options))
    assert iterated.drifts[-1].converged
    assert np.nanstd(naive_map(iterated).image - exact.image) < 0.05 * np.nanmedian(exact.error)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("tolerance", "of_the_noise"), [(1e-6, 7e-4), (1e-5, 7e-3), (1e-2, 0.1)])
def test_the_map_is_as_near_the_exact_one_as_the_tolerance_promises(tolerance, of_the_noise, seed):
    data = observe(detectors=32, seed=seed)
    exact = naive_map(sls_direct(data, group_by="detector"))
    off = naive_map(sls_iterative(data, tolerance=tolerance)).image - exact.image
    assert np.sqrt(np.nanmean((off / exact.error) ** 2)) < of_the_noise


@pytest.mark.slow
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


def test_the_last_step_brings_the_solution_nearer():
    """Stopped after one iteration, the solver must beat a plain step of conjugate gradients."""
    random = np.random.default_rng(0)
    pointing, basis, values = random.normal(size=(60, 12)), random.normal(size=(60, 8)), random.normal(size=60)
    problem = MatrixProblem(pointing, basis, np.ones(60))
    data, A = problem.data(values), XtWZX(problem, np.eye(8))
    b = XtWZ(problem, data.XtWd, data.naive_map)[0]
    exact, one_step = np.linalg.solve(A, b), b * (b @ b) / (b @ A @ b)
    found = solve_iterative(problem, data, Stopping(1e-12, max_iterations=1)).a
    assert np.linalg.norm(found - exact) < 0.5 * np.linalg.norm(one_step - exact)


def test_a_repeated_fit_stops_early_and_is_as_exact():
    first = sls_iterative(observe(detectors=32), tolerance=1e-2)
    repeat, afresh = sls_iterative(first), sls_iterative(first.replace(drifts=()))
    assert repeat.drifts[-1].iterations < 0.7 * afresh.drifts[-1].iterations
    exact = naive_map(sls_direct(first, group_by="detector"))
    assert np.sqrt(np.nanmean(((naive_map(repeat).image - exact.image) / exact.error) ** 2)) < 1e-3


@pytest.mark.slow
def test_the_warning_has_the_size_of_the_error_and_its_remedy_helps():
    data = observe(angles=[90], detectors=16, sky="empty", sources=3, leg_offsets=20)
    recipe = {"steps": [{"step": "sls_iterative", "as": "fit", "order": 1, "per": "leg"}, {"step": "naive_map"}]}
    with pytest.warns(UndriftWarning) as caught:
        plain = undrift.run(recipe, data)["naive_map"]
    message = str(caught[-1].message)
    truth = true_map(data).image
    error = np.nanstd(plain.image - truth)
    assert error / 5 < float(re.search(r"off by ([\d.]+) MJy/sr rms", message)[1]) < 5 * error
    remedy = ast.literal_eval(re.search(r"overrides=(\{.*\})", message)[1])
    assert np.nanstd(undrift.run(recipe, data, overrides=remedy)["naive_map"].image - truth) < error / 2


@both
def test_a_plugins_banded_basis(solve):
    def tents(time, order, knot_spacing):
        knots = np.linspace(time[0], time[-1], round(np.ptp(time) / knot_spacing) + 1)
        return sparse.csr_array(np.array([np.interp(time, knots, row) for row in np.eye(len(knots))]))

    class Tents:
        @undrift.hookimpl
        def undrift_bases(self):
            return {"tents": tents}

    data, options = observe(detectors=16), {"order": 1, "knot_spacing": 100, "group_by": "array"}
    undrift.register(Tents())
    offered = solve(data, basis="tents", **options)
    with pytest.raises(undrift.UndriftError, match=r"only order \+ 1 = 1 neighbouring"):
        solve(data, basis="tents", **options | {"order": 0})
    np.testing.assert_allclose(
        offered.scans[0].signal, solve(data, basis="spline", **options).scans[0].signal, atol=1e-2
    )


def test_without_a_recheck_a_repeat_takes_fewer_iterations_to_the_same_map():
    fitted = sls_iterative(observe(), tolerance=1e-4)
    tilt = np.linspace(-0.3, 0.3, fitted.scans[0].shape[1])
    tilted = fitted.rewrite(lambda block: {"signal": block.signal + tilt} if block.index == 0 else {})
    checked, unchecked = (sls_iterative(tilted, tolerance=1e-4, recheck=recheck) for recheck in (True, False))
    assert unchecked.drifts[-1].iterations < checked.drifts[-1].iterations
    assert checked.history[-1]["status"]["weak_modes"] == 0
    assert "weak_modes" not in unchecked.history[-1]["status"]
    expected = naive_map(checked)
    assert np.nanmean(((naive_map(unchecked).image - expected.image) / expected.error) ** 2) < 0.07**2


@pytest.mark.parametrize("earlier", [{}, LINE_PER_LEG, LINE_PER_LEG | {"max_iterations": 1}])
def test_only_a_finished_fit_of_the_same_terms_without_weak_modes_spares_the_search(earlier):
    with warnings.catch_warnings(action="ignore"):
        data = sls_iterative(observe(detectors=48, legs=6, pixel_size=9.6), **earlier)
    with pytest.warns(UndriftWarning, match="3 weak modes"):
        sls_iterative(data, **LINE_PER_LEG, recheck=False)


def test_one_scan_direction_is_always_rechecked():
    with warnings.catch_warnings(action="ignore"):
        data = sls_iterative(observe(angles=[0], legs=3), order=0, group_by="array")
        assert data.drifts[-1].weak_modes == 0
        assert "weak_modes" in sls_iterative(data, order=0, group_by="array", recheck=False).history[-1]["status"]
