"""The noise that estimate_noise finds, against what was simulated."""

import numpy as np
import pytest

import undrift
from support.simulated import NO_DRIFT, error_over_floor, observe
from undrift import Scan, Timelines, UndriftError, UndriftWarning
from undrift_steps import estimate_noise, gls_map, mask_sources, naive_map, select, sls_iterative, true_map
from undrift_steps.mapping.gls import working_map
from undrift_steps.mapping.noise.lines import piece_edges, piece_products, sharpened
from undrift_steps.mapping.noise.secant import Secant

MINI_MAP = {"size": 180, "width": 40, "legs": 10, "angles": [70, 110], "between_legs": "flagged"}


def measured(**faults):
    return estimate_noise(sls_iterative(observe(**NO_DRIFT | {"knee": 0.3, "legs": 6, "size": 480} | faults)))


def sharers(data):
    return {component["group_by"] for scan in data.scans for component in scan.meta["shared_noise"]}


@pytest.fixture(scope="module")
def floor():
    clean = measured()
    assert not sharers(clean)
    assert not any(clean.scans[0].meta[name] for name in ("noise_lines", "leg_offsets", "decay_time"))
    return error_over_floor(clean, gls_map(clean))


@pytest.mark.slow
def test_a_common_drift_that_detectors_feel_unequally_is_found_and_removed(floor):
    data = measured(common_knee=1, common_slope=2, coupling=0.2)
    coupling = data.scans[0].detectors["noise_coupling"][:, -1] * data.scans[0].detectors["noise_white"]
    assert coupling.std() / coupling.mean() == pytest.approx(0.2, abs=0.03)
    assert error_over_floor(data, naive_map(data)) > 5 * floor
    assert error_over_floor(data, gls_map(data)) < 1.2 * floor


@pytest.mark.slow
def test_a_mask_that_shared_noise_has_widened_does_not_stop_the_rounds_early(floor):
    faults = NO_DRIFT | {"knee": 0.3, "common_knee": 1, "common_slope": 2, "coupling": 0.2, "sky_level": 10}
    data = sls_iterative(observe(pixel_size=3.2, **faults, legs=6, size=480, sources=4, source_peak=1000))
    data = estimate_noise(sls_iterative(mask_sources(data)))
    assert data.count_flags()["masked"] > 0.02 * data.size
    assert error_over_floor(data, gls_map(data), true_map(data).image < 40) < 1.3 * floor


@pytest.mark.slow
@pytest.mark.parametrize(("group", "knee"), [("subarray", 0.5), ("line", 0.3)])
def test_the_noise_of_groups_is_told_apart_and_has_its_spectrum(group, knee):
    data = measured(**{f"{group}_knee": knee, f"{group}_slope": 1.0})
    assert sharers(data) == {group}
    component = data.scans[0].meta["shared_noise"][0]
    assert np.interp(0.2, component["frequency"], component["power"]) == pytest.approx(knee / 0.2, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("in_phase", [False, True])
def test_a_tone_gets_little_weight(in_phase, floor):
    data = measured(tone=3, tone_frequency=0.7, tone_in_phase=in_phase)
    assert [line["frequency"] for line in data.scans[0].meta["noise_lines"]] == [pytest.approx(0.7, abs=0.01)]
    assert error_over_floor(data, gls_map(data)) < 1.1 * floor


@pytest.mark.slow
def test_a_strong_tone_does_not_pass_for_own_noise_through_the_gaps():
    columns = measured(**MINI_MAP, tone=6).scans[0].detectors
    assert np.median(columns["noise_white"]) == pytest.approx(1, abs=0.06)
    assert np.median(columns["noise_knee"]) == pytest.approx(0.3, rel=0.35)


def test_a_creeping_iteration_is_brought_to_its_end():
    goal, x, secant = np.linspace(-1, 1, 50) ** 2, np.zeros(50), Secant(np.ones(50))
    for _ in range(2):
        x = x + secant.step(0.2 * (goal - x))
    assert np.std(x - goal) < 1e-12


@pytest.mark.slow
def test_a_fit_that_needs_many_rounds_is_told(monkeypatch):
    monkeypatch.setattr("undrift_steps.mapping.noise.step._USUAL_ROUNDS", 1)
    with pytest.warns(UndriftWarning, match="hard to tell from the sky: it took [3-9] rounds"):
        measured(common_knee=1, common_slope=2, coupling=0.2, detectors=128)


def test_noise_that_no_second_pass_tells_from_the_sky_does_not_run_away():
    data = observe(
        **NO_DRIFT, instrument="dish", detectors=2, size=900, legs=1, angles=[90], sky_level=3000, pixel_size=9
    )
    data = sls_iterative(data, order=1, per="leg", sky="empty")
    assert np.nanstd(gls_map(data).image) < 2 * np.nanstd(naive_map(data).image)


@pytest.mark.slow
def test_a_decay_is_fitted(floor):
    data = measured(decay=30, decay_time=10, coupling=0.2)
    assert data.scans[0].meta["decay_time"] == pytest.approx(10, rel=0.3)
    assert error_over_floor(data, gls_map(data)) < 1.1 * floor


@pytest.mark.slow
def test_rounds_that_have_not_settled_are_told():
    data = sls_iterative(observe(**NO_DRIFT, legs=6, size=480, common_knee=10, common_slope=2, coupling=0.2))
    with pytest.warns(UndriftWarning, match="not settled.*rounds=4"):
        estimate_noise(data, rounds=2)


@pytest.mark.slow
def test_offsets_from_leg_to_leg_are_fitted():
    data = measured(leg_offsets=2, knee=0)
    assert data.scans[0].meta["leg_offsets"] == pytest.approx(2, rel=0.15)
    assert np.median(data.scans[0].detectors["noise_white"]) == pytest.approx(1, rel=0.05)
    assert error_over_floor(data, gls_map(data)) < 1.15


def test_a_spectrum_that_never_flattens_gets_no_absurd_knee():
    data = observe(**NO_DRIFT, detectors=16, knee=200, slope=1.0, sky="empty")
    assert 1 < np.median(estimate_noise(data).scans[0].detectors["noise_knee"]) < 5.01


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-15, 1e15])
def test_the_unit_does_not_matter(factor):
    data = observe(**NO_DRIFT, detectors=64, size=300, legs=6, knee=0.3, common_knee=1)
    one, other = gls_map(data), gls_map(data.map_signal(lambda signal: signal * factor))
    assert error_over_floor(data, one) < 2.5  # some of these detectors are alone in their line
    assert np.nanstd(other.image / factor - one.image) < 0.02 * np.nanmedian(one.error)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (3, 40), (1, 400)])
@pytest.mark.parametrize("noise", [0, 1])
def test_tiny_and_noiseless_data_give_their_sky(shape, noise):
    grid, random = observe(detectors=4, size=30, legs=2).grid, np.random.default_rng(0)
    pixel = random.integers(4, size=shape)
    data = Timelines(Scan(3.0 * pixel + noise * random.normal(size=shape), pixel=pixel), grid=grid)
    np.testing.assert_allclose(gls_map(data, noise_maps=1).image, naive_map(data).image, atol=1e-9 + 0.3 * noise)


def test_an_unknown_group_is_refused():
    with pytest.raises(UndriftError, match="Did you mean 'subarray'"):
        estimate_noise(observe(detectors=16, size=100, legs=2), group_by="subaray")


def test_a_steady_tone_is_found_narrow_through_the_gaps_of_a_mini_map():
    line = measured(**MINI_MAP, tone=2, tone_frequency=1.3013).scans[0].meta["noise_lines"][0]
    assert line["frequency"] == pytest.approx(1.3013, abs=2e-4)  # the spectrum's bins are 4e-3 Hz wide
    assert line["width"] < 5e-4
    assert line["rms"] == pytest.approx(np.sqrt(2), rel=0.15)


@pytest.mark.parametrize("width", [1e-5, 1e-4])
def test_the_width_of_a_line_is_told_from_how_its_phase_wanders(width):
    random, time = np.random.default_rng(0), np.arange(3000)
    phase = np.cumsum(random.normal(0, np.sqrt(2 * np.pi * width), (400, len(time))), axis=1)  # gives a Lorentzian
    lines = 2 * np.cos(2 * np.pi * 0.1002 * time + phase + random.uniform(0, 7, (400, 1))) + random.normal(
        size=phase.shape
    )
    edges = piece_edges(np.ones(len(time)))
    products = piece_products(lines, np.ones(lines.shape, bool), np.exp(0.2j * np.pi * time), edges) / len(lines)
    frequency, found, variance = sharpened((0.1, 0.01, 1.0), 0.1, products, edges + 125.0)
    assert frequency == pytest.approx(0.1002, abs=1e-5)
    assert found == pytest.approx(width, rel=0.2)
    assert variance == pytest.approx(2, rel=0.1)


def test_unequal_weights_do_not_roughen_a_steep_sky():
    data = observe(**NO_DRIFT, sky="diffuse", sky_level=300, legs=6, size=480, pixel_size=3.2)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, data.scans[0].shape[0])
    weighted = data.replace(scans=[scan.replace(weights=weights) for scan in data.scans])
    assert error_over_floor(data, naive_map(weighted)) > 2
    assert error_over_floor(data, gls_map(weighted)) < 1.2


def test_gls_takes_over_the_laid_out_samples_and_makes_the_very_map_that_it_would_without_them(monkeypatch):
    laid_out, pack = [], working_map.pack_samples
    monkeypatch.setattr(working_map, "pack_samples", lambda *given: laid_out.append(True) or pack(*given))
    data = sls_iterative(observe(**NO_DRIFT, detectors=32, knee=0.1, common_knee=0.01))
    described = estimate_noise(data)
    first, second = gls_map(described), gls_map(described)
    assert len(laid_out) == 2
    np.testing.assert_array_equal(first.image, second.image)

    described = estimate_noise(data)
    np.testing.assert_allclose(gls_map(described.scale(2)).image, 2 * first.image, atol=1e-3)
    assert len(laid_out) == 4
    estimate_noise(data)
    assert not working_map._kept  # its timelines are gone


def test_gls_starts_from_the_stripes_that_were_found_unless_the_samples_have_changed(monkeypatch, tmp_path):
    described = estimate_noise(observe(**NO_DRIFT, detectors=32, size=300, legs=8, knee=2, slope=1.5, sky_level=30))
    described.save(tmp_path / "noise.h5")
    starts, fit = [], working_map.ReferenceSky.fit
    monkeypatch.setattr(working_map.ReferenceSky, "fit", lambda *given: starts.append(given[2]) or fit(*given))
    kept, fits = gls_map(described), len(starts)
    assert working_map.NAIVE_STRIPES not in kept.meta | naive_map(described).meta

    np.testing.assert_array_equal(gls_map(undrift.load(tmp_path / "noise.h5")).image, kept.image)
    assert len(starts) == 2 * fits + 1
    assert starts[fits].std() > 0.3
    for changed in (described.scale(-1), described.scale(2), select(described, scans=[0])):
        starts.clear()
        working_map.WorkingMap.of(changed)
        assert not starts[0].any()
