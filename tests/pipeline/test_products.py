"""Signal, weights, noise, flags, pixels and grids stay true to one another."""

import warnings

import numpy as np
import pytest
from astropy import units

import undrift
from support.problems import flat
from undrift import Flag, Grid, Scan, SkyMap, Timelines, UndriftError, UndriftWarning
from undrift_steps import convert_map, naive_map, project, read, simulate, sls_direct

SHAPE = (3, 40)
WEIGHTS = {
    "none": {},
    "detector": {"weights": [1.0, 2, 3]},
    "sample": {"weights": np.random.default_rng(1).uniform(1, 2, SHAPE)},
    "leg": {"leg_weights": np.arange(1.0, 10).reshape(3, 3)},
    "detector and leg": {"weights": [1.0, 2, 3], "leg_weights": np.arange(1.0, 10).reshape(3, 3)},
    "sample and leg": {"weights": np.full(SHAPE, 2.0), "leg_weights": np.arange(1.0, 10).reshape(3, 3)},
}


def small(unit="Jy", **arguments):
    random = np.random.default_rng(0)
    signal, pixel = random.normal(size=SHAPE), random.integers(4, size=SHAPE)
    return Timelines(Scan(signal, pixel=pixel, leg=np.repeat([1, 2], 20), unit=unit, **arguments), grid=Grid((2, 2)))


def weights_of(data):
    return np.vstack([part for parts in data.collect(lambda block: block.weights) for part in parts])


@pytest.mark.parametrize("kind", WEIGHTS)
def test_scaling_keeps_each_samples_signal_to_noise(kind):
    data, gains = small(**WEIGHTS[kind]), np.array([[2.0], [-3.0], [0.5]])
    scaled = data.scale([gains[:, 0]], unit="K")
    np.testing.assert_allclose(scaled.scans[0].signal, data.scans[0].signal * gains)
    np.testing.assert_allclose(weights_of(scaled), weights_of(data) / (1 if kind == "none" else gains**2))
    assert scaled.unit == scaled.scans[0].unit == "K"


@pytest.mark.parametrize("join", ["constructor", "replace", "read"])
def test_a_change_of_unit_converts_weights_and_noise(join, here):
    columns = {"noise_white": [1.0, 2, 3], "inverse_noise": np.ones((3, 2)), "noise_knee": [1.0] * 3, "dark": [5] * 3}
    meta = {"common_noise": {"white": 2.0, "knee": 3.0}, "noise_spectrum": {"power": np.ones(2)}}
    jansky = small()
    milli = small("mJy", weights=[1.0, 2, 3], detectors=columns, meta=meta | {"signal_powers": {"dark": 1}})
    jansky.save("a.h5")
    milli.save("b.h5")
    scan = {
        "constructor": lambda: Timelines([*jansky.scans, *milli.scans]),
        "replace": lambda: jansky.replace(scans=[*jansky.scans, *milli.scans]),
        "read": lambda: read(paths=["a.h5", "b.h5"]),
    }[join]().scans[1]
    np.testing.assert_allclose(scan.signal, milli.scans[0].signal / 1000)
    np.testing.assert_allclose(scan.weights, [1e6, 2e6, 3e6])
    for name, factor in {"noise_white": 1e-3, "inverse_noise": 1e6, "noise_knee": 1, "dark": 1e-3}.items():
        np.testing.assert_allclose(scan.detectors[name], np.multiply(columns[name], factor))
    assert scan.meta["common_noise"] == pytest.approx({"white": 2e-3, "knee": 3})
    np.testing.assert_allclose(scan.meta["noise_spectrum"]["power"], 1e-6)
    assert milli.scans[0].meta["common_noise"]["white"] == 2


def test_fitted_drifts_change_their_unit_with_the_signal():
    data = small(weights=[1.0, 2, 3])
    before, after = sls_direct(data.scale(1000)).drifts[0], sls_direct(data).scale(1000).drifts[0]
    for name in ("coefficients", "map_before", "noise"):
        np.testing.assert_allclose(getattr(after, name), getattr(before, name), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("factor", [0, np.nan, [1, 2], [[1, 2]], 2 * units.Jy])
def test_an_impossible_factor_is_refused(factor):
    with pytest.raises(UndriftError, match="factor"):
        small().scale(factor)


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("name", ["signal", "flags", "pixel", "weights"])
@pytest.mark.parametrize("every_block", [True, False])
def test_rewriting_an_array_with_itself_changes_nothing(kind, name, every_block):
    data = small(flags=np.eye(*SHAPE), **WEIGHTS[kind])
    with undrift.resources(threads=2):
        same = data.rewrite(lambda block: {name: getattr(block, name)} if every_block or block.rows.start else {})
    np.testing.assert_array_equal(weights_of(same), weights_of(data))
    for array in ("signal", "flags", "pixel"):
        np.testing.assert_array_equal(flat(same, array), flat(data, array))


def test_a_flag_can_be_set_in_place():
    flags = np.zeros(3, np.uint16)
    flags[:2] |= Flag.PLUGIN | Flag.MASKED
    flags &= ~Flag.MASKED
    flags |= (flags == 0) * Flag.JUMP
    flags[0] |= Flag.INPUT
    assert flags.tolist() == [513, 512, 128]


def test_a_rewrite_erases_no_flag_by_accident():
    data = small(reasons=np.eye(*SHAPE, dtype=int) * Flag.GLITCH)
    old, high = data.scans[0].flags, data.scans[0].signal > 1
    with warnings.catch_warnings(action="error"):
        masked = data.rewrite(lambda block: {"flags": block.signal > 1})
    np.testing.assert_array_equal(masked.scans[0].flags, old | high)
    with pytest.warns(UndriftWarning, match="old flags were kept"):
        marked = data.rewrite(lambda block: {"flags": np.where(block.good & (block.signal > 1), Flag.PLUGIN, 0)})
    np.testing.assert_array_equal(marked.scans[0].flags, np.where(old, old, high * 512))


def test_flags_can_be_cleared_on_purpose_but_not_those_of_nan():
    data = small(flags=np.eye(*SHAPE)).map_signal(lambda signal: np.where(np.arange(40) == 0, np.nan, signal))
    with pytest.warns(UndriftWarning, match="cleared the flags of 3 bad samples"):
        warned = data.rewrite(lambda block: {"flags": block.flags & ~Flag.INPUT})
    with warnings.catch_warnings(action="error"):
        quiet = data.rewrite(lambda block: {"flags": np.zeros(block.shape, int)}, unflag=True)
    assert warned.count_flags() == quiet.count_flags() == {"not_finite": 3, "bad": 3}


@pytest.fixture(scope="module")
def two_fields():
    return [project(simulate(size=120, detectors=4, centre=[83.8, dec])) for dec in (-5.4, -5.39)]


def test_pixels_of_another_grid_are_never_binned(two_fields):
    one, other = two_fields
    scans = [*one.scans, *other.scans]
    for mixed in (Timelines(scans), Timelines(scans, grid=one.grid), one.replace(scans=scans)):
        with pytest.raises(UndriftError, match="project"):
            naive_map(mixed)
        assert naive_map(project(mixed, pixel_size=6)).coverage.sum() == one.size + other.size
    with pytest.raises(UndriftError, match="project"):
        naive_map(one.replace(grid=other.grid))
    with pytest.raises(UndriftError, match="no sky positions"):
        Timelines(small().scans, grid=Grid((1, 4)))


def test_new_pixels_can_be_given_their_grid_in_the_same_call_or_the_next():
    def halve(block):
        return {"pixel": block.pixel // 2}

    for data in (small().rewrite(halve, grid=Grid((1, 2))), small().rewrite(halve).replace(grid=Grid((1, 2)))):
        np.testing.assert_array_equal(naive_map(data).coverage[0], naive_map(small()).coverage.sum(axis=1))
    with pytest.raises(UndriftError, match="pixel indices from 0 to 1"):
        small().rewrite(halve, grid=Grid((1, 1)))


def test_pixels_follow_rewritten_positions(two_fields):
    data = two_fields[0]
    step = data.grid.wcs.wcs.cdelt[1]
    same = data.rewrite(lambda block: dict(zip(("ra", "dec"), block.coordinates(), strict=True)))
    np.testing.assert_array_equal(flat(same, "pixel"), flat(data, "pixel"))
    moved = data.rewrite(lambda block: {"dec": block.coordinates()[1] + step})
    expected = flat(data, "pixel") + data.grid.shape[1]
    assert np.mean(flat(moved, "pixel") == np.where(expected < data.grid.size, expected, -1)) > 0.99


@pytest.mark.parametrize("level", [0, 1e6, 1e9, np.array([0, 1e9, -1e8, 0])])
def test_the_naive_error_is_each_pixels_own_scatter_on_any_level(level):
    random = np.random.default_rng(0)
    pixel, sigma = np.tile(np.arange(4), 5000), np.array([1.0, 1, 1, 8])
    noise = random.normal(size=pixel.shape) * sigma[pixel]
    sky = naive_map(Timelines(Scan(noise + np.broadcast_to(level, 4)[pixel], pixel=pixel), grid=Grid((1, 4))))
    by_pixel = noise.reshape(-1, 4)
    np.testing.assert_allclose(sky.error[0], by_pixel.std(axis=0, ddof=1) / np.sqrt(5000), rtol=3e-3)
    np.testing.assert_allclose(sky.image[0] - level, by_pixel.mean(axis=0), atol=1e-5)


def test_a_maps_layers_are_checked_and_converted_with_it():
    ones = np.ones((2, 2))
    layers = {"white_error": 500 * ones * units.mJy, "noise": np.ones((3, 2, 2))}
    sky = SkyMap(ones * units.Jy, ones, ones, Grid((2, 2)), layers=layers)
    converted = convert_map(sky, unit="mJy")
    assert [values.mean() for values in converted.layers.values()] == pytest.approx([500, 1000])
    for wrong in ({"noise": np.ones((3, 2))}, {"error": ones}, {"noise": ones * units.K}):
        with pytest.raises(UndriftError, match=next(iter(wrong))):
            sky.replace(layers=wrong)
