"""Fits whose prior is learnt from the data, and the assumption of an empty sky."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from scipy import linalg, sparse

import undrift
from support.baseline import careful_baseline
from support.problems import fit_weights, flat, pointing_matrix, ragged
from support.simulated import NO_DRIFT, error_over_floor, observe
from undrift import Flag, Scan, Timelines, UndriftWarning
from undrift_steps import destripe, mask_sources, naive_map, project, remove_offsets, simulate, sls_iterative, true_map
from undrift_steps.drift.design import DriftModel
from undrift_steps.drift.destriping.kernels import REALISATIONS
from undrift_steps.drift.destriping.preconditioner import Preconditioner, SmoothSkies
from undrift_steps.drift.destriping.simulations import sum_realisations
from undrift_steps.drift.destriping.sloped_sky import sloped_sky, squares
from undrift_steps.drift.operators import Operators
from undrift_steps.model.drift_terms import Term

CENTRE = SkyCoord(83.8, -5.4, unit="deg")
DISH = {"order": "auto", "max_order": 11, "per": "leg", "sky": "empty", "tolerance": 1e-4}


def dish(peak, fwhm, **settings):
    """A dish's scans of a round source at the centre, and the source on the grid."""
    scanning = {"instrument": "dish", "detectors": 1, "size": 480, "width": 240, "legs": 32, "angles": [90]}
    faults = {"sky": "empty", "atmosphere": 1, "common_drift": 0, "subarray_drift": 0}
    data = project(simulate(**scanning | faults | settings), pixel_size=6)

    def source(position):
        return peak * 0.5 ** (4 * (CENTRE.separation(position).arcsec / fwhm) ** 2)

    data = data.rewrite(lambda block: {"signal": block.signal + source(SkyCoord(*block.coordinates(), unit="deg"))})
    return data, source(data.grid.wcs.pixel_to_world(*np.indices(data.grid.shape)[::-1]))


def reduce(data, **changes):
    return sls_iterative(remove_offsets(data, per="leg"), **DISH | changes)


def rms(image):
    return np.sqrt(np.nanmean(image**2))


def test_under_a_given_prior_the_fit_is_the_dense_posterior_mean():
    data, prior = ragged(), np.array([0.5, 0.1, 0.05])
    cleaned = sls_iterative(data, order="auto", max_order=2, prior=list(prior), group_by="array", tolerance=1e-9)
    drift = cleaned.drifts[-1]
    times = [np.tile(2 * (scan.time - scan.time[0]) / np.ptp(scan.time) - 1, scan.shape[0]) for scan in data.scans]
    basis = linalg.block_diag(*(np.polynomial.legendre.legvander(time, 2) for time in times))
    shape = basis.shape
    root = np.sqrt(fit_weights(data)) / drift.noise
    sky = sparse.csr_array(pointing_matrix(data)).toarray()
    penalty = np.eye(shape[1], shape[1] + sky.shape[1]) / np.resize(prior, shape[1])[:, None]
    matrix = np.vstack([root[:, None] * np.hstack([basis, sky]), penalty])
    values = np.append(root * np.where(root > 0, flat(data), 0), np.zeros(shape[1]))
    expected = linalg.lstsq(matrix, values)[0][: shape[1]]
    curved = drift.columns["waveform"] > 0
    np.testing.assert_allclose(drift.coefficients[curved], expected[curved], rtol=1e-4, atol=1e-7)


def test_the_sloped_sky_is_the_least_squares_fit_of_cells_and_slopes():
    random = np.random.default_rng(0)
    pixel, (x, y), (weight, values) = (
        random.integers(0, 24, 400),
        random.random((2, 400)) - 0.5,
        random.random((2, 400)),
    )
    cells, patches = squares((4, 6), 2), squares((4, 6), 4)
    moments = np.column_stack([np.bincount(pixel, weight * part) for part in (1, x, y, x * x, x * y, y * y)])
    sums = np.column_stack([np.bincount(pixel, weight * values * part) for part in (1, x, y)])
    fitted = sloped_sky(moments, 6, cells, patches, np.ones(24)).fit(np.dstack([sums] * REALISATIONS))[pixel, :, -1]
    in_patch = patches[pixel, None] == np.unique(patches)
    slopes = [in_patch * place[:, None] for place in (pixel % 6 + x, pixel // 6 + y)]
    model, root = np.hstack([cells[pixel, None] == np.unique(cells), *slopes]), np.sqrt(weight)
    expected = model @ linalg.lstsq(root[:, None] * model, root * values)[0]
    np.testing.assert_allclose(fitted[:, 0] + fitted[:, 1] * x + fitted[:, 2] * y, expected)


@pytest.mark.parametrize("skies", [0, 11])
def test_the_preconditioner_is_the_dense_inverse(skies):
    random = np.random.default_rng(0)
    root = sparse.random_array((40, 40), density=0.1, rng=random)
    matrix = root @ root.T + sparse.eye_array(40)
    smooth, share = 0.1 * random.normal(size=(40, skies)), 0.2 * random.normal(size=(skies, skies))
    vectors = random.normal(size=(40, REALISATIONS))
    expected = linalg.solve(matrix - smooth @ share @ share.T @ smooth.T, vectors)
    np.testing.assert_allclose(Preconditioner(matrix, smooth).inverse(share)(vectors), expected)


@pytest.mark.parametrize("kept", [1.0, 0.25])
def test_the_smooth_skies_hold_a_drift_that_is_a_level_as_far_as_the_prior_lets_them(kept):
    data = dish(0, 18, legs=6)[0]
    sums = sum_realisations(Operators(data, DriftModel(data, [Term(order=0, per="leg")])))
    pixels = squares(data.grid.shape, 1)
    model = sloped_sky(sums.moments, data.grid.shape[1], pixels, pixels, np.full(len(pixels), kept))
    smooth = SmoothSkies(sums, 3)
    amplitudes = smooth.projected.sum(axis=0) @ smooth.share_in(model)
    assert amplitudes @ amplitudes == pytest.approx(kept * sums.weight.sum())


@pytest.mark.slow
@pytest.mark.parametrize("order", [0, 2, 3])
def test_the_order_that_is_chosen_is_the_drifts(order):
    cleaned = sls_iterative(observe(detectors=16, order=order, legs=8, size=400), order="auto", max_order=5)
    assert cleaned.drifts[-1].terms[0]["order"] == order
    assert cleaned.drifts[-1].coefficients.size == 32 * (order + 1)
    assert error_over_floor(cleaned) < 1.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::undrift.UndriftWarning")
def test_data_with_little_drift_get_little_fitted_also_after_a_rich_fit():
    data = remove_offsets(observe(**NO_DRIFT | {"offsets": 100}, detectors=16, legs=8, size=400))
    rich = sls_iterative(data, order=3, per="leg", weak_modes="fit")
    learnt = sls_iterative(rich, order="auto", max_order=3, per="leg")
    assert len(learnt.drifts) == 1
    assert error_over_floor(learnt) < 1.1 < 1.5 < error_over_floor(rich)


@pytest.mark.slow
@pytest.mark.parametrize(("peak", "width"), [(1000, 18), (100, 40), (300, 80)])
def test_one_direction_is_as_good_as_a_baseline_with_a_mask_placed_by_hand(peak, width):
    data, truth = dish(peak, width, atmosphere=2)
    cleaned, radius = reduce(data), max(40, 1.8 * width)
    image, on_source = naive_map(cleaned).image, truth > peak * 0.5 ** (4 * (radius / width) ** 2)
    baseline = careful_baseline(data, CENTRE, radius)
    assert np.nansum(image[on_source]) == pytest.approx(np.nansum(baseline[on_source]), rel=0.05)
    assert rms((image - truth)[~on_source]) < 1.1 * rms((baseline - truth)[~on_source])
    assert "assumed to be zero in the" in cleaned.history[-1]["notes"][0]


def test_a_free_sky_in_one_direction_warns_with_the_size_of_the_error():
    with pytest.warns(UndriftWarning, match=r"off by up to [\d.]+ K rms.*sky='empty'"):
        reduce(dish(0, 18, legs=12)[0], sky="free")


def test_a_source_too_faint_to_find_can_be_protected():
    data, truth = dish(1.0, 90)
    found, told = (reduce(data, sources=circles).drifts[-1].empty_sky for circles in (None, [(83.8, -5.4, 110)]))
    assert found[truth > 0.02].mean() > 0.5
    assert not told[truth > 0.02].any()


def test_crossed_legs_override_the_empty_sky():
    data, _ = dish(0, 18, sky="diffuse", sky_level=30, size=300, width=300, legs=40, angles=[90, 0])
    error = naive_map(reduce(data)).image - true_map(data).image
    y, x = np.nonzero(np.isfinite(error))
    unknowable = np.column_stack([x**0, x, y, x * y])
    assert np.std(error[y, x] - unknowable @ linalg.lstsq(unknowable, error[y, x])[0]) < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("fwhm", [120, 200])
def test_one_direction_over_a_field_full_of_emission_keeps_it_and_warns(fwhm):
    data, truth = dish(300, fwhm)
    with pytest.warns(UndriftWarning, match=r"no sure baseline.*stripes of [\d.]+ K rms.*cross-scan"):
        cleaned = reduce(data, max_order=None)
    assert np.nanmax(naive_map(cleaned).image) > 0.85 * truth.max()


@pytest.mark.slow
def test_two_feeds_take_out_the_atmosphere_also_as_separate_scans_and_the_errors_are_true():
    data, truth = dish(10, 60, detectors=4, atmosphere=5, coupling=0.1, legs=24, width=180)
    scan = data.scans[0]
    rows = zip(scan.signal, *scan.boresight.coordinates(), scan.pixel, strict=True)
    apart = [Scan(signal, ra=ra, dec=dec, pixel=pixel, time=scan.time, leg=scan.leg) for signal, ra, dec, pixel in rows]
    at_other_times = [each.replace(time=scan.time + 1e4 * number) for number, each in enumerate(apart)]
    fits = [
        reduce(each, max_order=23)
        for each in (data, *(Timelines(scans, grid=data.grid) for scans in (apart, at_other_times)))
    ]
    together, separate, unrelated = (rms((naive_map(fit).image - truth)[truth > 1]) for fit in fits)
    assert max(together, separate) < 0.7 * unrelated
    assert 0.75 < rms(naive_map(fits[0]).image - truth) / rms(fits[0].drifts[-1].noise_maps) < 1.5


@pytest.mark.filterwarnings("ignore::undrift.UndriftWarning")
def test_masked_samples_at_the_end_of_a_leg_reach_the_map():
    data = dish(0, 18)[0]
    end = CENTRE.directional_offset_by(90 * u.deg, 220 * u.arcsec)
    plain = sls_iterative(mask_sources(data, circles=[(end.ra.deg, end.dec.deg, 90)]), order=5, per="leg")
    assert (flat(plain, "flags") & Flag.UNFITTED).any()
    assert sls_iterative(plain, **DISH).count_flags()["bad"] == 0


@pytest.mark.slow
def test_threads_change_nothing():
    data = dish(100, 30, detectors=4, legs=12, width=90)[0]
    with undrift.resources(threads=1):
        expected = naive_map(reduce(data)).image
    with undrift.resources(threads=3):
        np.testing.assert_allclose(naive_map(reduce(data)).image, expected, atol=0.02)


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_data_with_neither_noise_nor_drift(level):
    data = dish(0, 18, legs=6)[0].map_signal(lambda signal: np.full_like(signal, level))
    assert np.nanmax(abs(naive_map(sls_iterative(data, **DISH)).image)) < 1e-4


@pytest.mark.slow
@pytest.mark.filterwarnings("error::undrift.UndriftWarning")
def test_with_each_leg_a_scan_and_no_drift_the_sky_stays():
    data = project(simulate(instrument="spire_psw", size=700, legs=5, **NO_DRIFT), pixel_size=10)
    legs = [scan.take(slice(None), np.flatnonzero(scan.leg == leg)) for scan in data.scans for leg in range(1, 6)]
    cleaned = sls_iterative(remove_offsets(data.replace(scans=legs)), order="auto", max_order=3)
    assert error_over_floor(cleaned) < 1.1


def test_large_offsets_need_not_be_removed_first():
    data = project(
        simulate(instrument="dish", detectors=1, size=180, legs=31, sky="galaxy", leg_offsets=3), pixel_size=6
    )
    raw, levelled = (naive_map(destripe(x, max_order=3)).image for x in (data, remove_offsets(data, per="leg")))
    assert np.nanstd(raw - levelled) < 0.1 * np.nanstd(levelled - true_map(data).image)
