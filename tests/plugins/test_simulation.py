"""The simulator."""

import numpy as np
import pytest
from scipy import signal

from support.problems import flat
from support.simulated import NO_DRIFT, observe
from undrift import resources
from undrift_steps import naive_map, simulate, true_map


@pytest.mark.parametrize(
    ("instrument", "detectors", "rate", "subarrays"),
    [
        ("pacs_blue", 2048, 10, 8),
        ("pacs_red", 512, 10, 2),
        ("spire_psw", 139, 18.6, 1),
        ("spire_pmw", 88, 18.6, 1),
        ("spire_plw", 43, 18.6, 1),
    ],
)
def test_the_instruments(instrument, detectors, rate, subarrays):
    scan = simulate(instrument=instrument, size=60).scans[0]
    assert (scan.shape[0], len(set(scan.detectors["subarray"]))) == (detectors, subarrays)
    assert np.median(np.diff(scan.time)) == pytest.approx(1 / rate, rel=1e-4)


def test_a_seed_gives_the_same_data_however_the_work_is_cut():
    settings = {"detectors": 9, "size": 200, "knee": 1, "glitches": 0.01, "jumps": 1, "common_knee": 1}
    with resources(threads=5):
        again = simulate(**settings)
    np.testing.assert_array_equal(flat(simulate(**settings)), flat(again))
    assert not np.allclose(flat(simulate(**settings, seed=1)), flat(again))


def test_the_noise_has_the_spectrum_that_was_asked_for():
    scan = simulate(**NO_DRIFT, detectors=64, sky="empty", sigma=2, knee=0.5, slope=1.5, turnaround=0).scans[0]
    frequency, power = signal.welch(scan.signal, fs=10, nperseg=512)
    expected = 2**2 / 5 * (1 + (0.5 / frequency[4:-1]) ** 1.5)
    assert np.mean(power.mean(axis=0)[4:-1] / expected) == pytest.approx(1, abs=0.03)


def test_the_sky_varies_within_pixels_and_its_true_map_is_the_noiseless_one():
    data = observe(**NO_DRIFT, white=False, detectors=32)
    sky = naive_map(data)
    np.testing.assert_allclose(sky.image, true_map(data).image, atol=1e-5)
    assert np.std(flat(data) - sky.image.ravel()[flat(data, "pixel")]) > 0.01


def test_a_real_map_as_the_sky(real_data):
    sky = true_map(observe(sky_file=real_data("sky/NGC0628_SPIRE_250.fits.gz")))
    y, x = np.array(sky.image.shape) // 2
    assert np.nanmean(sky.image[y - 10 : y + 10, x - 10 : x + 10]) > 5 * np.nanmedian(abs(sky.image))
