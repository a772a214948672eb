"""Pointing and gains are found on the sky itself, and nothing is found that is not there."""

import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import undrift
from support import gbt, srt
from support.commands import UNDRIFT, spawn
from support.miscalibrated import observe, pointing_error
from undrift import Flag, Scan, Timelines, UndriftError
from undrift_steps import (
    calibrate_gains,
    calibrate_pointing,
    gls_map,
    inject_sources,
    naive_map,
    project,
    read_table,
    remove_offsets,
    select,
    self_calibrate,
    simulate,
    sls_iterative,
)
from undrift_steps.calibration import measure

SHIFTS = ((1.0, -0.5), (-1.0, 0.5))
GAINS = 1 + 0.04 * np.cos(np.arange(25) * 2 * np.pi * 7 / 25)
FAULTS = {"lag": 0.06, "shifts": SHIFTS, "jitter": 1.0, "gains": GAINS, "scan_gains": (1.03, 0.97)}


def found(data):
    return data.meta["self_calibration"]


def bad_noise(random, shape):
    """Own and shared random walks, unevenly felt; a tone; glitches with tails; a jump in every timeline."""
    own, shared = (np.cumsum(random.normal(size=size), axis=-1) for size in (shape, shape[1]))
    sample = np.arange(shape[1])
    tone = 4 * np.sin(0.9 * sample + random.uniform(0, 7, (shape[0], 1)))
    after = sample - random.integers(shape[1], size=(3, shape[0], 1))
    glitches = 300 * np.where(after[:2] >= 0, np.exp(-abs(after[:2]) / 3), 0).sum(axis=0)
    return 0.2 * own + random.normal(1, 0.2, (shape[0], 1)) * shared + tone + glitches + 100 * (after[2] > 0)


@pytest.fixture(scope="module")
def faulty():
    return observe(**FAULTS)


@pytest.fixture(scope="module")
def calibrated(faulty):
    return self_calibrate(faulty[0])


@pytest.mark.slow
def test_every_effect_is_found_with_its_size(faulty, calibrated):
    facts = found(calibrated)
    assert facts["corrected"] == ["lag", "shifts", "jitter", "detector_gains", "scan_gains"]
    assert facts["lag"] == pytest.approx(0.06, abs=0.005)
    np.testing.assert_allclose(facts["shifts"], SHIFTS, atol=0.15)
    assert facts["jitter_rms"] == pytest.approx(1.0, abs=0.1)
    assert pointing_error(calibrated, faulty[1]) < 0.2 * pointing_error(*faulty)
    for scan, scan_gain in zip(calibrated.scans, FAULTS["scan_gains"], strict=True):
        np.testing.assert_allclose(scan.detectors["applied_gain"], GAINS * scan_gain, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("frame", ["icrs", "galactic"])
def test_the_focal_plane_is_found_within_its_errors(frame):
    data, truths = observe(stretch=0.03 - 0.02j)
    result = self_calibrate(project(data, pixel_size=4, frame=frame))
    facts = found(result)
    assert facts["corrected"] == ["focal_scale", "focal_angle"]
    assert abs(facts["focal_scale"] - 1.03) < 3 * facts["focal_scale_error"] < 0.005
    assert abs(facts["focal_angle"] - np.degrees(-0.02)) < 3 * facts["focal_angle_error"] < 0.3
    assert pointing_error(result, truths) < 0.1 * pointing_error(data, truths)


def test_the_offsets_around_a_boresight_are_corrected():
    settings = {"detectors": 64, "size": 240, "legs": 4, "sky_level": 100, "interpolation": "cubic"}
    data = remove_offsets(project(simulate(**settings, focal_scale=1.02, focal_angle=1.0)))
    scan, true = self_calibrate(data).scans[1], data.scans[1].meta["true_pointing"]
    expected = undrift.Boresight(true["ra"], true["dec"], true["angle"], 1.02 * data.scans[1].boresight.offsets)
    np.testing.assert_allclose(scan.boresight.coordinates(), expected.coordinates(), rtol=0, atol=0.1 / 3600)


@pytest.mark.slow
@pytest.mark.parametrize(("lag", "time_constant"), [(0.0, 0.08), (0.1, 0.08), (0.08, 0.0)])
def test_a_time_constant_is_told_from_a_lag(lag, time_constant):
    facts = found(self_calibrate(observe(lag=lag, time_constant=time_constant, peak=1000)[0]))
    assert facts["corrected"] == ["lag", "time_constant"][: 1 + bool(time_constant)]
    assert abs(facts["lag"] - lag - time_constant) < 3 * facts["lag_error"] < 0.003
    assert abs(facts.get("time_constant", 0) - time_constant) <= 3 * facts.get("time_constant_error", 0) < 0.02


@pytest.mark.slow
def test_the_map_is_that_of_detectors_without_the_time_constant():
    slow, quick = (project(observe(time_constant=tau, peak=1000)[0], pixel_size=3.87) for tau in (0.08, 0.0))
    calibrated, expected, inner = self_calibrate(slow), naive_map(quick).image, np.s_[12:-12, 12:-12]
    plain, undone = (np.nanmean(abs(make(calibrated).image - expected)[inner]) for make in (naive_map, gls_map))
    assert undone < 0.25 * plain


@pytest.mark.slow
@pytest.mark.parametrize(("readouts", "speed"), [(1, 20), (1, 60), (4, 20), (4, 60)])
def test_the_averaging_of_pacs_is_no_time_constant_and_is_dropped_if_it_is_not_there(readouts, speed):
    settings = {"detectors": 128, "size": 300, "legs": 6, "speed": speed, "sky_level": 1000, "interpolation": "cubic"}
    data = remove_offsets(project(simulate(**settings, readouts=readouts, drift=0, common_drift=0, subarray_drift=0)))
    facts = found(self_calibrate(data.replace(meta=data.meta | {"readouts": None})))
    assert facts["corrected"] == []
    assert facts.get("averaging", 0) == pytest.approx(np.std(np.arange(readouts) / 40))


@pytest.mark.slow
def test_a_smear_beyond_what_the_lag_explains_is_an_averaging():
    settings = {"detectors": 128, "size": 300, "legs": 6, "speed": 60, "sky_level": 1000, "interpolation": "cubic"}
    data = simulate(**settings, readouts=4, time_constant=0.035, drift=0, common_drift=0, subarray_drift=0)
    unknown = remove_offsets(project(data.replace(meta=data.meta | {"readouts": None, "instrument": None})))
    facts = found(self_calibrate(unknown))
    assert facts["time_constant"] == pytest.approx(0.035, rel=0.05)
    assert facts["averaging"] == pytest.approx(np.std(np.arange(4) / 40), rel=0.3)


@pytest.mark.parametrize("seed", range(2))
def test_jumps_on_a_sparse_map_are_no_sky_to_calibrate_on(seed):
    faults = {"glitches": 0.001, "jumps": 0.2, "knee": 0.5, "common_knee": 1, "seed": seed}
    data = sls_iterative(project(simulate(instrument="spire_plw", size=600, legs=3, sources=3, **faults)))
    assert found(self_calibrate(data))["corrected"] == []


def test_a_smear_that_the_last_look_no_longer_shows_is_not_recorded(monkeypatch):
    def leave_a_smear(fit, *_):
        fit.array.values[-1] = 0.004

    monkeypatch.setattr(measure, "detect", leave_a_smear)
    assert "averaging" not in found(self_calibrate(observe()[0]))


def test_a_selection_keeps_the_record_of_its_own_scans(calibrated):
    whole, part = found(calibrated), found(select(calibrated, scans=1))
    assert (part["shifts"], part["scan_gains"]) == (whole["shifts"][1:], whole["scan_gains"][1:])
    assert part["lag"] == whole["lag"]


@pytest.mark.slow
def test_a_beam_that_held_the_time_constant_loses_it_with_the_map():
    data, long = observe(time_constant=0.08, peak=1000)[0], np.hypot(12, 2.355 * 0.08 * 20)
    scans = [
        scan.replace(meta=undrift.Beam(long, 12, angle).as_meta())
        for scan, angle in zip(data.scans, (90, 0), strict=True)
    ]
    sky = gls_map(self_calibrate(data.replace(scans=scans).replace(beam=undrift.Beam(np.sqrt(12 * long)))))
    assert sky.beam.fwhm == pytest.approx(12, abs=0.05)


def test_the_signal_is_divided_and_the_means_are_kept(faulty, calibrated):
    before = faulty[0]
    gains = np.array([scan.detectors["applied_gain"] for scan in calibrated.scans])
    assert gains.mean() == pytest.approx(1, abs=1e-9)
    np.testing.assert_allclose(calibrated.scans[1].signal[:] * gains[1, :, None], before.scans[1].signal[:], rtol=1e-6)
    for angle in ("ra", "dec"):
        old, new = (np.mean([getattr(scan, angle)[:] for scan in data.scans]) for data in (before, calibrated))
        assert 3600 * abs(new - old) < 0.005


def test_the_pixels_follow_the_positions_on_the_same_grid(faulty, calibrated):
    scan, grid = calibrated.scans[0], calibrated.grid
    assert grid == faulty[0].grid
    row, column = grid.wcs.world_to_array_index_values(scan.ra[:], scan.dec[:])
    inside = (row >= 0) & (row < grid.shape[0]) & (column >= 0) & (column < grid.shape[1])
    np.testing.assert_array_equal(scan.pixel[:], np.where(inside, row * grid.shape[1] + column, -1))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, bad_noise])
@pytest.mark.parametrize("settings", [{}, {"sources": 0}, {"peak": 1e4}, {"across": 1, "legs": 40}])
def test_nothing_is_changed_without_a_fault(settings, noise):
    data, _ = observe(**settings, noise=noise, seed=1)
    result = self_calibrate(data)
    assert found(result)["corrected"] == []
    assert result.scans[0].signal is data.scans[0].signal
    assert result.scans[0].pixel is data.scans[0].pixel


@pytest.mark.slow
def test_faults_are_found_amid_bad_noise_and_on_masked_sources():
    data, truths = observe(**FAULTS, noise=bad_noise, peak=300, seed=2)
    bright = np.append(naive_map(data).image.ravel() > 80, False)
    masked = data.rewrite(lambda block: {"flags": block.flags | bright[block.pixel] * np.uint16(Flag.MASKED)})
    assert pointing_error(self_calibrate(masked), truths) < 0.25 * pointing_error(data, truths)


@pytest.mark.slow
def test_passes_a_beam_apart_are_drawn_together():
    data, truths = observe(shifts=((6, 3), (-6, -3)), lag=0.2, jitter=1.0)
    assert pointing_error(self_calibrate(data), truths) < 0.3


@pytest.mark.slow
def test_a_single_beam_gets_no_jitter_unless_asked():
    data, _ = observe(across=1, legs=50, shifts=((4, 0), (-4, 0)), jitter=0.5)
    result = self_calibrate(data)
    np.testing.assert_allclose(found(result)["shifts"], [(4, 0), (-4, 0)], atol=0.3)
    assert "jitter" not in found(result)["corrected"]
    assert "jitter" in found(self_calibrate(data, fit=["shifts", "jitter"]))["corrected"]


@pytest.mark.slow
def test_each_half_leaves_the_other_alone_and_says_so(faulty):
    data = faulty[0]
    pointed, scaled = calibrate_pointing(data), calibrate_gains(data)
    assert pointed.scans[0].signal is data.scans[0].signal
    assert scaled.scans[0].ra is data.scans[0].ra
    assert found(scaled)["corrected"] == ["detector_gains", "scan_gains"]
    assert any("left as it is" in text and "lags" in text for text in scaled.history[-1]["notes"])
    assert found(scaled)["pointing_error"] > 1 > 5 * found(pointed)["pointing_error"]


@pytest.mark.slow
def test_injected_sources_neither_bias_the_calibration_nor_are_smeared_by_it(faulty, calibrated):
    bright = {"fwhm": 12, "peak": 1000, "count": 8}
    injected = self_calibrate(inject_sources(faulty[0], **bright))
    assert found(injected)["lag"] == pytest.approx(found(calibrated)["lag"], abs=1e-4)
    np.testing.assert_allclose(found(injected)["shifts"], found(calibrated)["shifts"], atol=0.01)
    scan = injected.scans[0]
    places = SkyCoord(scan.ra[:], scan.dec[:], unit="deg")
    apart = [
        places.separation(SkyCoord(s["ra"], s["dec"], unit="deg")).arcsec for s in injected.meta["injected_sources"]
    ]
    added = (scan.signal[:] - calibrated.scans[0].signal[:])[scan.pixel[:] >= 0]
    np.testing.assert_allclose(added, np.sum(1000 * 0.5 ** (np.square(apart) / 36), axis=0)[scan.pixel[:] >= 0], atol=1)


def test_settings_of_a_fit_are_refused_where_they_could_do_nothing(faulty):
    data = faulty[0]
    with pytest.raises(UndriftError, match="nothing is fitted"):
        calibrate_pointing(data, lag=0.1, beam=12)
    with pytest.raises(UndriftError, match="nothing is fitted"):
        calibrate_gains(data, scans=[1, 2], samples=5000)
    with pytest.raises(UndriftError, match="beam in arcsec means nothing"):
        self_calibrate(only_pixels(data, undrift.Grid(data.grid.shape)), beam=12)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-15, 1e15])
def test_the_unit_does_not_matter(faulty, calibrated, factor):
    assert found(self_calibrate(faulty[0].scale(factor)))["lag"] == pytest.approx(found(calibrated)["lag"], abs=1e-4)


@pytest.mark.slow
def test_bad_samples_and_dead_detectors_are_passed_over(faulty):
    def spoil(block):
        signal = block.signal.copy()
        signal[:, 5::97] = np.nan
        signal[np.arange(block.rows.start, block.rows.stop) == 3] = np.inf
        signal[np.arange(block.rows.start, block.rows.stop) == 4] = 7.0
        signal[np.arange(block.rows.start, block.rows.stop) == 5] = np.random.default_rng(0).normal(size=block.shape[1])
        return {"signal": signal}

    with pytest.warns(undrift.UndriftWarning, match="4 timelines did not show the sky"):
        result = self_calibrate(faulty[0].rewrite(spoil))
    assert np.flatnonzero((result.scans[1].flags[:] & Flag.DEAD).any(axis=1)).tolist() == [4, 5]
    assert pointing_error(result, faulty[1]) < 0.4
    np.testing.assert_allclose(result.scans[0].detectors["applied_gain"][6:], 1.03 * GAINS[6:], atol=0.015)


@pytest.mark.slow
def test_a_scan_that_missed_the_sky_is_not_blown_up():
    data, _ = observe(shifts=[(0, 0)] * 3, scan_gains=(1, 0, 1))
    with pytest.warns(undrift.UndriftWarning, match="Scan 1 does not show the sky"):
        assert found(self_calibrate(data))["scan_gains"] == pytest.approx([1, 1, 1], abs=0.01)


def test_detectors_in_very_different_counts_are_brought_to_one_scale():
    gains = np.array([0.2, 0.8, 2.0, 1.0])
    data, _ = observe(across=2, legs=30, gains=gains)
    np.testing.assert_allclose(self_calibrate(data).scans[0].detectors["applied_gain"], gains, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("centre", [(0.0, 0.0), (123.0, 90.0)])
def test_fields_across_zero_and_at_the_pole(centre):
    data, truths = observe(lag=0.06, shifts=SHIFTS, centre=centre)
    assert pointing_error(self_calibrate(data), truths, centre) < 0.05


def test_a_galactic_grid_gives_the_shifts_in_icrs():
    data = project(observe(shifts=SHIFTS)[0], pixel_size=3, frame="galactic")
    np.testing.assert_allclose(found(self_calibrate(data))["shifts"], SHIFTS, atol=0.05)


def only_pixels(data, grid):
    scans = [Scan(scan.signal, pixel=scan.pixel, time=scan.time, leg=scan.leg) for scan in data.scans]
    return Timelines(scans, grid=grid, meta=data.meta)


@pytest.mark.slow
def test_scans_with_pixels_alone():
    data, truths = observe(lag=0.15, shifts=((3, -2), (-3, 2)), gains=GAINS)
    result = self_calibrate(only_pixels(data, data.grid))
    assert found(result)["lag"] == pytest.approx(0.15, abs=0.02)
    assert pointing_error(result, truths) < 1.2 < 0.4 * pointing_error(data, truths)


def test_a_grid_without_a_place_gives_gains_alone():
    data, _ = observe(scan_gains=(1.2, 0.8))
    bare = only_pixels(data, undrift.Grid(data.grid.shape))
    assert found(self_calibrate(bare))["scan_gains"] == pytest.approx([1.2, 0.8], abs=0.02)
    with pytest.raises(UndriftError, match="place on the sky"):
        calibrate_pointing(bare)


def test_detectors_on_paths_of_their_own_are_not_moved():
    scan = observe()[0].scans[0]
    ra, dec = (np.array([angle[0], angle[1][::-1]]) for angle in (scan.ra, scan.dec))
    with pytest.raises(UndriftError, match="move together"):
        calibrate_pointing(Timelines(Scan(scan.signal[:2], ra=ra, dec=dec, time=scan.time)), lag=0.1)


def test_flat_and_tiny_data_pass():
    scan = observe()[0].scans[0]
    for signal in (np.zeros(scan.shape), scan.signal[:1, :5], scan.signal[:1, :20]):
        ra, dec = (angle[: len(signal), : signal.shape[1]] for angle in (scan.ra, scan.dec))
        data = project(Timelines(Scan(signal, ra=ra, dec=dec)), pixel_size=4)
        assert self_calibrate(data).scans[0].signal is data.scans[0].signal


@pytest.fixture(scope="module")
def array():
    """With a boresight, and with more samples than are fitted on."""
    faults = {"lag": 0.06, "scan_shift": 2, "jitter": 1, "gains": 0.03, "tone": 3, "common_knee": 2}
    return remove_offsets(project(simulate(detectors=200, size=240, legs=4, sky_level=50, sources=3, **faults)))


@pytest.mark.slow
def test_a_boresight_is_corrected_on_a_share_of_the_samples_and_streamed(array, tmp_path):
    result = self_calibrate(array, samples=80_000)
    assert result.history[-1]["status"]["fitted_samples"] < 0.5 * array.size
    for old, new in zip(array.scans, result.scans, strict=True):
        before, after = (np.std(scan.boresight.dec - scan.meta["true_pointing"]["dec"]) for scan in (old, new))
        assert after < 0.3 * before
    with undrift.resources(threads=3, memory="480MB", scratch=tmp_path):
        streamed = self_calibrate(array, samples=80_000)
        assert np.mean(streamed.scans[1].pixel[:] != result.scans[1].pixel[:]) < 1e-3


@pytest.mark.slow
def test_the_jitter_does_not_wander_over_faint_sky():
    faults = {"lag": 0.06, "scan_shift": 2, "jitter": 1, "knee": 0.5}
    data = project(simulate(instrument="pacs_blue", detectors=256, size=700, sky="galaxy", sky_level=150, **faults))

    def error(timelines):
        pairs = [(scan.boresight, scan.meta["true_pointing"]) for scan in timelines.scans]
        return np.std([[ours.ra - true["ra"], ours.dec - true["dec"]] for ours, true in pairs])

    assert error(self_calibrate(remove_offsets(data))) < 0.85 * error(data)


@pytest.mark.slow
def test_ranks_agree_with_one_process(array, here):
    pytest.importorskip("mpi4py")
    array.save("data.h5")
    Path("mine.yaml").write_text("steps:\n  - step: read\n  - step: self_calibrate\n    samples: 80000\n")
    launcher = Path(sys.executable).with_name("mpiexec.gforker")
    spawn(launcher, "-n", 2, *UNDRIFT, "run", "mine.yaml", "data.h5", "-o", "out", "--mpi", "--threads", 1)
    theirs = undrift.load(next(Path("out").rglob("*self_calibrate*.h5")))
    ours = self_calibrate(array, samples=80_000)
    assert found(theirs)["lag"] == pytest.approx(found(ours)["lag"], abs=1e-4)
    np.testing.assert_allclose(theirs.scans[1].signal[:], ours.scans[1].signal[:], rtol=1e-3)


@pytest.mark.slow
def test_real_rasters_of_a_quasar_are_brought_together(real_data, tmp_path):
    folders = gbt.export(real_data("gbt_3c454"), tmp_path)
    data = remove_offsets(project(read_table(paths=folders, **gbt.columns((0,))), pixel_size=6), per="leg")

    def spread(timelines):
        """How far the rasters' centroids of the source scatter, in arcsec."""
        centroids = []
        for scan in timelines.scans:
            weight = np.clip(scan.signal[0] - 0.3 * scan.signal[0].max(), 0, None)
            centroids.append([np.average(angle[0], weights=weight) for angle in (scan.ra, scan.dec)])
        return 3600 * np.linalg.norm(np.std(centroids, axis=0))

    assert spread(self_calibrate(data)) < 2 < 6 < spread(data)


@pytest.mark.slow
def test_interference_at_the_edge_of_a_real_map_is_no_shift(real_data):
    folders = sorted(path for path in real_data("srt_3c157").iterdir() if path.is_dir())
    data = project(read_table(paths=folders, **srt.COLUMNS | {"signal": "Ch1"}), pixel_size=60)
    assert found(self_calibrate(remove_offsets(data, per="leg")))["corrected"] == []
