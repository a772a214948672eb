"""The work on maps and splines, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage

import undrift
from support.problems import with_flags
from support.simulated import NO_DRIFT, observe
from undrift import Block, Flag
from undrift.sdk import BAD
from undrift_steps.model import smooth_sky, strips
from undrift_steps.model.geometry import neighbours_in_time
from undrift_steps.model.residual import SkyFit
from undrift_steps.model.response import Response
from undrift_steps.model.sky import Reader, Sky, steepness
from undrift_steps.numerics.smoothing import footprint_of, grown
from undrift_steps.numerics.splines import fill_holes
from undrift_steps.toolkit import Placer

shapes = pytest.mark.parametrize("shape", [(1, 1), (1, 6), (7, 1), (13, 18), (32, 21)])


def with_holes(shape, share=0.3):
    random = np.random.default_rng(0)
    return np.where(random.random(shape) < share, np.nan, random.normal(size=shape))


@pytest.fixture(scope="module")
def data():
    return observe(**NO_DRIFT, detectors=64, size=200, legs=6, sky_level=500, pixel_size=3.2, interpolation="cubic")


@shapes
@pytest.mark.parametrize("reach", range(4))
def test_a_mask_grows_and_closes_as_scipys_does(shape, reach):
    mask = np.isnan(with_holes(shape, 0.05))
    np.testing.assert_array_equal(grown(mask, reach), ndimage.maximum_filter(mask, 2 * reach + 1))
    closed = ndimage.binary_closing(np.pad(mask, 2), np.ones((5, 5)))[2:-2, 2:-2]
    np.testing.assert_array_equal(footprint_of(mask), closed)


@shapes
@pytest.mark.parametrize("share", [0, 0.3, 0.9, 1])
@pytest.mark.filterwarnings("ignore:Mean of empty")
def test_holes_get_the_smoothed_image_of_half_the_size(shape, share):
    def filled(image):
        (height, width), holes = image.shape, np.isnan(image)
        if holes.all() or not holes.any():
            return np.nan_to_num(image)
        even = np.pad(image, ((0, height % 2), (0, width % 2)), constant_values=np.nan)
        coarse = filled(np.nanmean(even.reshape(len(even) // 2, 2, -1, 2), axis=(1, 3)))
        fine = ndimage.uniform_filter(np.kron(coarse, np.ones((2, 2))), 3, mode="nearest")
        return np.where(holes, fine[:height, :width], image)

    image = with_holes(shape, share)
    np.testing.assert_allclose(fill_holes(image), filled(image), atol=1e-12)


@shapes
def test_the_steepness_is_from_the_largest_step_beyond_the_noise(shape):
    image, variance = with_holes(shape), np.random.default_rng(1).random(shape) / 20
    around, of_those = (
        np.lib.stride_tricks.sliding_window_view(np.pad(values, 1, constant_values=np.nan), (3, 3))
        for values in (image, variance)
    )
    steps = abs(around - image[..., None, None]) - 3 * np.sqrt(of_those + variance[..., None, None])
    expected = np.nanmax(steps, axis=(2, 3), initial=0) * np.pi / 4
    np.testing.assert_allclose(steepness(image, variance), expected, atol=1e-12)


@pytest.mark.parametrize("response", [None, Response(0.1, 0.03)])
def test_a_reader_mixes_the_spline_at_three_places_and_leaves_out_those_off_it(data, response):
    block = Block(data.scans[0], 0, slice(0, 5))
    sky = Sky.through(with_holes((data.grid.shape[0], data.grid.shape[1] // 2), 0))
    places = np.array(Placer(data.grid)(block))
    (before, after), rate = neighbours_in_time(block.scan)
    own = sky.at(*places)[0]
    assert 0.1 < np.isnan(own).mean() < 0.9
    expected = own = np.nan_to_num(own)
    for delay, share in zip(*response.nodes(), strict=True) if response else ():
        other = sky.at(*(places - delay * rate * (places[..., after] - places[..., before])))[0]
        expected = expected + share * np.nan_to_num(other - own)
    np.testing.assert_allclose(Reader(data, response).values(sky, block), expected, atol=1e-11)


def test_the_sums_of_the_residuals_about_a_smooth_sky(data):
    random, lag = np.random.default_rng(0), 3
    for flag in (Flag.GLITCH, Flag.POINTING):
        data = with_flags(data, [random.random(scan.shape) < 0.1 for scan in data.scans], flag)
    data = data.replace(scans=[data.scans[0].replace(weights=random.random(64) + 0.5)])
    stripes, scale, image = random.random((3, *data.grid.shape))
    block, reader, sky = Block(data.scans[0], 0, slice(0, 64)), Reader(data, None), Sky.through(image)
    values, pixel, weight = reader.values(sky, block), block.pixel, block.weights
    residual = np.where(block.flags & BAD, np.nan, block.signal - values - stripes.flat[pixel])
    earlier = np.nan_to_num(residual[:, np.maximum(np.arange(block.shape[1]) - lag, 0)])
    earlier[:, 0] = 0
    share, looks = weight / (weight * residual**2 + scale.flat[pixel]), block.flags & Flag.POINTING == 0
    weighted = weight * np.array([residual, residual**2, abs(residual), abs(residual - earlier)])
    terms = np.nan_to_num([*weighted, share, share * residual, values * looks, looks])
    expected = [np.bincount(pixel.ravel(), term.ravel(), data.grid.size) for term in terms]
    sums = smooth_sky._sum_residuals(data, reader, sky, stripes, scale, [lag], [scanned := np.empty(block.shape)])
    np.testing.assert_array_equal(scanned, values)
    np.testing.assert_allclose(np.reshape(list(vars(sums).values()), (8, -1)), expected, atol=1e-7)


def test_maps_made_by_strips_are_those_made_whole(data, monkeypatch):
    def maps():
        flat = SkyFit.of(data)
        smooth = flat.smooth()
        assert smooth is not flat
        denoised = smooth_sky._denoised(flat.level, np.full(data.grid.shape, 1e3))
        return [denoised, *(image for fit in (flat, smooth) for image in (fit.level, fit.slope, fit.sky_rms))]

    with undrift.resources(threads=2):
        whole = maps()
        monkeypatch.setattr(strips, "_STRIP_PIXELS", 1)
        monkeypatch.setattr(strips, "_ROWS_PER_REACH", 1)
        np.testing.assert_allclose(maps(), whole, rtol=1e-9, atol=1e-9)
