"""The shipped recipes on simulated data, judged against the truth."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import fft, linalg, ndimage

import undrift
from benchmarks.errors import error_ratios
from benchmarks.errors import reduce as checked
from benchmarks.ideal import ideal_gls
from benchmarks.judging import NO_DRIFT, Judge, fault_settings
from support.commands import cli
from support.simulated import error_over_floor
from undrift_steps import (
    flag_dead,
    gls_map,
    mask_sources,
    project,
    remove_offsets,
    self_calibrate,
    simulate,
    sls_iterative,
)


def test_the_ideal_map_is_that_of_dense_gls_with_the_simulators_covariance():
    noise = fault_settings("shared") | {"knee": 0.5, "slope": 1.0}
    track = {"detectors": 6, "size": 80, "legs": 4, "turnaround": 2}
    data = project(simulate(**noise, **track, **NO_DRIFT, offsets=0, sky="empty"), pixel_size=20)
    matrix, target = 0, 0
    for scan in data.scans:
        ticks = np.round((scan.time - scan.time[0]) * 10).astype(int)
        frequency = fft.rfftfreq(fft.next_fast_len(2 * ticks[-1] + 2, real=True), 0.1)[1:]
        couplings = scan.meta["true_couplings"]
        between_detectors = {"": np.eye(6), "common_": np.outer(couplings, couplings)}
        between_detectors |= {f"{x}_": scan.detectors[x][:, None] == scan.detectors[x] for x in ("subarray", "line")}
        covariance = np.kron(np.eye(6), np.eye(len(ticks)) + 1e7)  # white noise, and an unknown level
        for kind, pattern in between_detectors.items():
            in_time = fft.irfft(np.append(0, (noise[f"{kind}knee"] / frequency) ** noise[f"{kind}slope"]))
            covariance += np.kron(pattern, in_time[abs(ticks[:, None] - ticks)])
        pointing = np.eye(data.grid.size)[scan.pixel.ravel()]
        weighted = linalg.solve(covariance, pointing, assume_a="pos").T
        matrix, target = matrix + weighted @ pointing, target + weighted @ scan.signal.ravel()
    dense, ideal = linalg.lstsq(matrix, target)[0], ideal_gls(data, 10, noise).ravel()
    assert np.nanstd(ideal - dense) < 0.1 * np.nanstd(ideal)


@pytest.mark.slow
def test_the_pacs_recipe_on_data_with_drifts_glitches_and_jumps_comes_near_ideal_gls():
    judge = Judge(layout="small", sky_level=40)
    image = undrift.run("pacs", judge.data)["gls_map"].image
    assert judge.error(image) <= 1.15
    np.testing.assert_allclose(judge.fluxes(image), 1, atol=0.01)
    power = judge.power(image)
    assert np.isfinite(power[:2]).all()
    assert np.nanmax(abs(power - 1)) < 0.02


@pytest.mark.slow
def test_steep_noise_that_all_detectors_feel_alike_leaves_no_wide_structure():
    judge = Judge("common", coupling=0)
    sky = checked(judge.data, "pacs")
    assert judge.flat_error(sky.image) < 1.15
    assert "unequally" not in sky.verdict.summary


@pytest.mark.slow
def test_a_cooler_burp_leaves_little_in_the_corner_where_both_scans_start_and_the_verdict_tells_of_it():
    judge = Judge("burp", layout="spire", seed=2)
    sky = checked(judge.data, "spire")
    assert "feel a shared drift unequally" in sky.verdict.summary
    wrong = sky.image - judge.truth
    assert abs(ndimage.uniform_filter(np.nan_to_num(wrong - np.nanmedian(wrong)), 11)).max() < 3  # naive map: 14


@pytest.mark.slow
def test_a_fast_scan_of_a_bright_field_with_gains_shifts_and_smear_comes_near_the_ideal_with_true_errors():
    judge = Judge("survey", "bright", "pacs_survey", size=600, legs=6, sky_level=100, sources=2, readouts=1)
    sky = checked(judge.data, "pacs")
    assert sky.verdict.passed
    assert sky.meta["self_calibration"]["corrected"] == [
        "lag",
        "shifts",
        "detector_gains",
        "scan_gains",
        "time_constant",
    ]
    assert judge.flat_error(sky.image) < 1.2
    assert 0.75 < np.sqrt(error_ratios(sky, judge.truth)[0]) < 1.3
    np.testing.assert_allclose(judge.fluxes(sky.image), 1, atol=0.01)


@pytest.mark.slow
def test_where_each_leg_is_a_scan_only_the_drift_that_the_data_show_is_fitted():
    judge = Judge(layout="spire", size=600, detectors=64, legs=8, sources=1, glitches=0, jumps=0)
    data = remove_offsets(flag_dead(each_leg_a_scan(judge.data)))
    fitted = sls_iterative(mask_sources(data), weak_modes="destripe")
    assert judge.error(gls_map(fitted, tolerance=1e-5).image) < 1.15  # so that stopping early cannot hide weak modes
    with pytest.warns(undrift.UndriftWarning, match="weak modes"):
        cubics = sls_iterative(data)
    assert judge.error(gls_map(cubics).image) > 2


@pytest.mark.slow
def test_where_each_leg_is_a_scan_the_weak_modes_of_the_sky_do_not_pass_for_those_of_jumps():
    judge = Judge("leg_offsets", "galaxy", "spire", seed=2, size=900)
    assert judge.error(checked(each_leg_a_scan(judge.data), "spire").image) < 1.15


def each_leg_a_scan(data):
    legs = [scan.take(samples=scan.leg == leg) for scan in data.scans for leg in np.unique(scan.leg[scan.leg > 0])]
    return data.replace(scans=legs)


@pytest.mark.slow
def test_the_demo_reaches_the_noise_floor_and_says_what_it_did(here):
    summary = " ".join(cli("run", "demo").split())
    for words in ("converged, iterations", "samples flagged", "wrote out/map.fits", "wrote out/report.html"):
        assert words in summary
    run = undrift.run("demo", output="out")
    np.testing.assert_array_equal(fits.getdata("out/map.fits", "image"), run["naive_map"].image)
    assert error_over_floor(run["final"], run["naive_map"]) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_what_the_scans_gains_leave_of_a_very_bright_sky_does_not_fail_the_halves():
    sky = checked(Judge("gains", "bright", "small").data, "pacs")
    assert sky.verdict.passed
    assert max(sky.meta["noise_by_scale"]["scans"]) < 1.8
    assert not any(entry["warnings"] for entry in sky.history)


@pytest.mark.slow
def test_on_sparsely_sampled_bright_sky_a_time_constant_is_told_from_a_lag():
    data = Judge("survey", "cirrus", "spire_survey", lag=0.03, sky_level=300).data
    facts = self_calibrate(sls_iterative(remove_offsets(flag_dead(data)))).meta["self_calibration"]
    assert abs(facts["time_constant"] - 0.03) < 2 * facts["time_constant_error"] < 0.007
