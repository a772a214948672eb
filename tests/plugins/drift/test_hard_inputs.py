"""Inputs that break drift fits."""

import numpy as np
import pytest
from astropy import units

from support.problems import GRID, flat, ragged, random_scan, with_flags
from undrift import Flag, Grid, Scan, Timelines, UndriftError, UndriftWarning
from undrift_steps import gls_map, naive_map, remove_offsets, sls_direct, sls_iterative, weigh


def reduce(data):
    return naive_map(sls_iterative(sls_direct(remove_offsets(data)), tolerance=1e-12))


def arrays(seed=0):
    random = np.random.default_rng(seed)
    scan = random_scan(random, 6, [100, 100], bad=0)
    return {"signal": scan.signal.copy(), "pixel": scan.pixel.copy(), "weights": random.uniform(1, 2, scan.shape)}


@pytest.mark.parametrize("name", ["signal", "weights"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("flagged", [False, True])
def test_samples_that_are_not_finite_are_left_out(name, value, flagged):
    given, where = arrays(), np.random.default_rng(3).random((6, 200)) < 0.05
    expected = reduce(Timelines(Scan(**given, flags=where), grid=GRID))
    given[name][where] = value
    data = Timelines(Scan(**given, flags=where & flagged), grid=GRID)
    assert data.count_flags()["bad"] == where.sum()
    np.testing.assert_allclose(reduce(data).image, expected.image, atol=1e-9)


def test_a_wholly_flagged_detector_is_skipped():
    given, flags = arrays(), np.zeros((6, 200), bool)
    flags[2] = True
    without = {name: np.delete(values, 2, axis=0) for name, values in given.items()}
    image = reduce(Timelines(Scan(**given, flags=flags), grid=GRID)).image
    np.testing.assert_allclose(image, reduce(Timelines(Scan(**without), grid=GRID)).image, atol=1e-8)


@pytest.mark.parametrize("step", [remove_offsets, sls_direct, sls_iterative, naive_map, gls_map])
def test_all_flagged_is_a_plain_error(step):
    with pytest.raises(UndriftError, match="No good sample"):
        step(Timelines(Scan(**arrays(), flags=np.ones((6, 200))), grid=GRID))


@pytest.mark.parametrize("solve", [sls_direct, sls_iterative])
def test_a_leg_wholly_under_the_mask_does_not_bring_its_offset_to_the_map(solve):
    random = np.random.default_rng(0)
    pixel, leg = random.integers(0, GRID.size, (4, 300)), np.repeat([1, 2, 3], 100)
    under = (np.arange(4) == 1)[:, None] & (leg == 2)
    data = Timelines(Scan(random.normal(size=pixel.shape) + 1000 * under, pixel=pixel, leg=leg), grid=GRID)
    cleaned = solve(with_flags(data, [under], Flag.MASKED), order=0, per="leg", group_by="detector")
    assert abs(naive_map(cleaned).image).max() < 2
    assert cleaned.count_flags()["unfitted"] == 100


@pytest.mark.parametrize("solve", [sls_direct, sls_iterative])
def test_order_5_on_three_good_samples(solve):
    given, flags = arrays(), np.zeros((6, 200), bool)
    flags[0, 3:] = True
    cleaned = solve(Timelines(Scan(**given, flags=flags), grid=GRID), order=5, group_by="detector")
    flags[0] = True
    expected = naive_map(solve(Timelines(Scan(**given, flags=flags), grid=GRID), order=5, group_by="detector")).image
    assert np.std(naive_map(cleaned).image - expected) < 1e-3
    assert np.count_nonzero(cleaned.drifts[-1].coefficients[:6]) == 3


def test_stopping_early_is_told():
    with pytest.warns(UndriftWarning, match="not converged"):
        cleaned = sls_iterative(ragged(), max_iterations=2)
    assert (cleaned.drifts[-1].converged, cleaned.drifts[-1].iterations) == (False, 2)
    assert cleaned.history[-1]["status"]["converged"] is False


@pytest.mark.parametrize("factor", [0, 1e-15, 1e15])
@pytest.mark.filterwarnings("error")
def test_scaled_data_give_the_scaled_map(factor):
    data = ragged()
    image = reduce(data.map_signal(lambda signal: signal * factor)).image
    np.testing.assert_allclose(image, factor * reduce(data).image, rtol=0, atol=1e-8 * factor)


@pytest.mark.filterwarnings("error")
def test_a_noiseless_sky_comes_back():
    sky, pixel = np.random.default_rng(0).normal(size=GRID.size), arrays()["pixel"]
    assert np.ptp(reduce(Timelines(Scan(sky[pixel], pixel=pixel), grid=GRID)).image.ravel() - sky) < 1e-9


def test_a_constant_detector_gets_no_infinite_weight():
    given = arrays()
    given["signal"][3] = 7.0
    weighed = weigh(sls_iterative(Timelines(Scan(given["signal"], pixel=given["pixel"]), grid=GRID)))
    weights = weighed.scans[0].weights
    assert weights.max() < 100 * np.median(weights)
    assert np.isfinite(naive_map(sls_iterative(weighed)).image).all()


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(">f8"),
        lambda x: x.astype(">i4"),
        np.asfortranarray,
        np.ma.masked_invalid,
        lambda x: x * units.Jy,
        lambda x: x.tolist(),
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    ],
)
def test_arrays_of_any_kind_are_converted(convert):
    signal, pixel = np.round(arrays()["signal"]), arrays()["pixel"]
    image = reduce(Timelines(Scan(convert(signal), pixel=pixel.astype(">i8")), grid=GRID)).image
    np.testing.assert_array_equal(image, reduce(Timelines(Scan(signal, pixel=pixel), grid=GRID)).image)


def test_steps_keep_no_state_and_change_no_input():
    one, other = ragged(1), ragged(2)
    before = [flat(one, name).copy() for name in ("signal", "flags", "pixel")]
    first, _, again = reduce(one), reduce(other), reduce(one)
    np.testing.assert_array_equal(first.image, again.image)
    np.testing.assert_equal([flat(one, name) for name in ("signal", "flags", "pixel")], before)


def test_float32_stays_float32_and_untouched_arrays_are_shared():
    data = ragged(dtype=np.float32)
    cleaned = sls_iterative(remove_offsets(data))
    assert cleaned.scans[0].signal.dtype == np.float32
    assert np.shares_memory(cleaned.scans[0].pixel, data.scans[0].pixel)


def test_too_large_for_the_direct_solver():
    data = Timelines(Scan(np.zeros((2048, 8)), pixel=np.zeros((2048, 8), int)), grid=Grid(shape=(1, 1)))
    with pytest.raises(UndriftError, match=r"8,192 coefficients.*sls_iterative"):
        sls_direct(data, group_by="detector")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group_by": "subaray"}, "Did you mean 'subarray'"),
        ({"basis": "spline"}, "knot_spacing"),
        ({"waveforms": "thermo"}, "no waveform 'thermo'"),
        ({"order": -1}, "order cannot be -1"),
        ({"basis": "cosin"}, "Did you mean 'cosine'"),
    ],
)
def test_wrong_models_are_refused(options, message):
    with pytest.raises(UndriftError, match=message):
        sls_iterative(ragged(), **options)


@pytest.mark.parametrize(("method", "level"), [("median", np.median), ("mean", np.mean)])
@pytest.mark.parametrize("per", ["scan", "leg"])
def test_offsets_are_those_of_the_good_samples(method, level, per):
    before = ragged().scans[0]
    after = remove_offsets(ragged(), method=method, per=per).scans[0]
    for row in range(before.shape[0]):
        for at in [before.leg == leg for leg in (1, 2, 3)] if per == "leg" else [before.leg > 0]:
            offset = level(before.signal[row, at & (before.flags[row] == 0)])
            np.testing.assert_allclose(after.signal[row, at], before.signal[row, at] - offset, atol=1e-10)
