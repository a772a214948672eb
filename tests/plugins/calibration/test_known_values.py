"""Pointing and gains that the user knows are applied as they are."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord

from support.miscalibrated import observe, pointing_error
from undrift import Boresight, Flag, Scan, Timelines, UndriftError
from undrift_steps import calibrate_gains, calibrate_pointing


@pytest.fixture(scope="module")
def data():
    return observe(sources=0, across=2)[0]


def test_a_known_lag_and_shifts_give_the_true_positions():
    shifts = [(2.0, -1.0), (0.0, 5.0)]
    data, truths = observe(lag=0.25, shifts=shifts, sources=0)
    assert pointing_error(calibrate_pointing(data, lag="250 ms", shifts=shifts), truths) < 0.005


def test_a_lag_follows_a_curved_path():
    time = np.arange(2000) / 100

    def circle(at):
        return 10 + 0.01 * np.cos(at), 0.01 * np.sin(at)

    ra, dec = circle(time)
    result = calibrate_pointing(Timelines(Scan(0 * time, ra=ra, dec=dec, time=time)), lag=1.0).scans[0]
    np.testing.assert_allclose([result.ra[0, 100:], result.dec[0, 100:]], circle(time[100:] - 1), atol=1e-6)


def test_known_jitter_comes_from_waveforms():
    east, north = np.random.default_rng(0).normal(size=(2, 50))
    scan = Scan(np.zeros(50), ra=np.full(50, 200.0), dec=np.full(50, -50.0), waveforms={"e": east, "n": north})
    result = calibrate_pointing(Timelines(scan), jitter=("e", "n")).scans[0]
    moved = SkyCoord(200, -50, unit="deg").spherical_offsets_to(SkyCoord(result.ra[0], result.dec[0], unit="deg"))
    np.testing.assert_allclose([angle.arcsec for angle in moved], [east, north], atol=1e-5)


@pytest.mark.parametrize("dec", [20.0, 89.99])
def test_a_boresight_carries_its_array_along_without_turning(dec):
    boresight = Boresight([50.0], [dec], [30.0], [[100.0, 0.0], [0.0, -80.0]])
    result = calibrate_pointing(Timelines(Scan(np.zeros((2, 1)), boresight=boresight)), shifts=[(10, 0)])
    before, after = (SkyCoord(*b.coordinates(), unit="deg") for b in (boresight, result.scans[0].boresight))
    assert u.allclose(before.separation(after), 10 * u.arcsec, atol=0.001 * u.arcsec)


def test_a_flat_field_divides_the_signal_and_keeps_the_weights_true(data):
    flat = np.array([2.0, 0.5, np.nan, 1.0])
    scans = [scan.replace(detectors={"flat": flat}, weights=np.ones(4)) for scan in data.scans]
    result = calibrate_gains(data.replace(scans=scans), detectors="flat", scans=[1, 4]).scans[1]
    np.testing.assert_allclose(result.signal[:2], data.scans[1].signal[:2] / [[8], [2]])
    np.testing.assert_allclose(result.weights[:2], [64, 4])
    assert (result.flags[:] == np.array([[0], [0], [Flag.DEAD], [0]])).all()


@pytest.mark.parametrize(
    ("step", "parameters", "message"),
    [
        (calibrate_gains, {"detectors": [1.0, 2.0]}, "each of 4 detectors"),
        (calibrate_gains, {"detectors": "flatt"}, "no detector column 'flatt'"),
        (calibrate_gains, {"scans": [1.0, 0.0]}, "positive gain"),
        (calibrate_gains, {"scans": [1.0]}, "each of 2 scans"),
        (calibrate_pointing, {"shifts": [(0, 1)] * 3}, "3 pairs for 2 scans"),
        (calibrate_pointing, {"jitter": ("a", "b")}, "no waveform 'a'"),
    ],
)
def test_values_that_do_not_fit_are_refused(data, step, parameters, message):
    with pytest.raises(UndriftError, match=message):
        step(data, **parameters)


def test_a_lag_needs_times():
    with pytest.raises(UndriftError, match="times"):
        calibrate_pointing(Timelines(Scan(np.zeros(3), ra=[1, 2, 3], dec=[0, 0, 0])), lag=0.1)


def test_the_applied_gain_is_the_product_of_all_that_were_applied():
    once = calibrate_gains(Timelines(Scan(np.ones((2, 3)))), detectors=[2.0, 4.0])
    twice = calibrate_gains(once, detectors=[5.0, 0.5]).scans[0]
    np.testing.assert_allclose(twice.detectors["applied_gain"], [10, 2])
    np.testing.assert_allclose(twice.signal[:, 0], [0.1, 0.5])
