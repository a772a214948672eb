"""Legs from the pointing alone."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord

from support import gbt
from undrift_steps import read_table
from undrift_steps.toolkit import find_legs


def on_sky(track, angle=0.0, centre=(0.0, 40.0)):
    """Positions x + iy in arcmin, turned by an angle, as RA and Dec."""
    direction = np.angle(track) * u.rad + angle * u.deg
    position = SkyCoord(*centre, unit="deg").directional_offset_by(direction, abs(track) * u.arcmin)
    return position.ra.deg, position.dec.deg


def raster(legs=9, length=100, turn=0, spacing=1.0, back_and_forth=True):
    """A track, and its legs with 0 in the half circles of `turn` samples that join them."""
    track, numbers = [], []
    for number in range(legs):
        sense = (-1) ** number if back_and_forth else 1
        track.append(sense * np.linspace(-10, 10, length) + 1j * number * spacing)
        phase = np.linspace(0, np.pi, turn + 2)[1:-1] if number < legs - 1 else np.zeros(0)
        track.append(track[-1][-1] + spacing / 2 * (sense * np.sin(phase) + 1j * (1 - np.cos(phase))))
        numbers += [number + 1] * length + [0] * len(phase)
    return np.concatenate(track), np.array(numbers)


@pytest.mark.parametrize("centre", [(0, 40), (120, 89.95)])
@pytest.mark.parametrize("angle", [0, 37, 90])
@pytest.mark.parametrize(
    "shape", [{}, {"turn": 20}, {"back_and_forth": False}, {"spacing": 0}, {"length": 12}, {"legs": 200}]
)
def test_rasters_in_any_direction(shape, angle, centre):
    track, legs = raster(**shape)
    np.testing.assert_array_equal(find_legs(*on_sky(track, angle, centre))[legs > 0], legs[legs > 0])


@pytest.mark.parametrize("fault", ["noise", "held", "stray", "missing", "rows lost"])
def test_imperfect_pointing(fault):
    random = np.random.default_rng(0)
    track, legs = raster(length=600, turn=60)
    time, kept = np.arange(len(track)), np.ones(len(track), bool)
    if fault == "noise":  # three times the step
        track = track + random.normal(0, 0.1, (len(track), 2)) @ [1, 1j]
    elif fault == "held":
        track = track[time // 10 * 10]
    elif fault == "rows lost":
        kept = time % 660 // 40 != 5
    else:
        track[random.random(len(track)) < 0.03] = 900 if fault == "stray" else np.nan
    found, legs = find_legs(*on_sky(track[kept]), time[kept]), legs[kept]
    assert found.max() == 9
    assert np.mean(found[legs > 0] == legs[legs > 0]) > 0.995


def test_turnarounds_are_shared_or_set_apart():
    track, legs = raster(turn=20)
    assert np.bincount(find_legs(*on_sky(track)))[2:-1].tolist() == [120] * 7
    assert np.mean(find_legs(*on_sky(track), keep_turns=False) == legs) > 0.97


def test_a_daisy_is_cut_at_the_tips_of_its_petals():
    phase = np.linspace(0, 22 * np.pi, 4400)
    track = 6 * np.cos(phase) * np.exp(1j * phase / np.pi)
    cuts = np.flatnonzero(np.diff(find_legs(*on_sky(track))))
    np.testing.assert_allclose(cuts, 200 * np.arange(1, 22), atol=5)


def test_a_slew_across_the_legs_does_not_hide_them():
    track, legs = raster(turn=10, spacing=0.3)
    slew = -10 + 1j * np.linspace(-400, 0, 500)
    found = find_legs(*on_sky(np.append(slew, track)))[500:]
    assert [np.ptp(found[legs == leg]) for leg in range(1, 10)] == [0] * 9
    assert len(set(found)) == 9


@pytest.mark.parametrize("track", [np.zeros(500), np.linspace(0, 30, 500)])
def test_a_stare_or_a_single_line_is_one_leg(track):
    noise = np.random.default_rng(0).normal(0, 0.05, (500, 2)) @ [1, 1j]
    assert find_legs(*on_sky(track + noise)).max() == 1


def test_real_rasters_have_17_rows_a_way_out_and_a_way_back(real_data, tmp_path):
    data = read_table(paths=gbt.export(real_data("gbt_3c454"), tmp_path))
    for scan in data.scans:
        assert scan.leg.max() == 19
        np.testing.assert_allclose(np.bincount(scan.leg)[3:-2], 170, atol=8)
