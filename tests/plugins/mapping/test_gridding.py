"""Gridded maps, against dense formulas and against other gridders."""

import numpy as np
import pytest

from undrift import Grid, Scan, Timelines, UndriftError, UndriftWarning
from undrift_steps import gridded_map, naive_map, subtract_slow_noise
from undrift_steps.toolkit import tangent_wcs

PIXEL, BEAM = 4.0, 16.0
SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
KERNELS = [{}, {"kernel": "drizzle", "pixfrac": 0.8, "detector_size": 15}]


def grid(shape=(31, 41)):
    wcs = tangent_wcs(150, 60, PIXEL)
    wcs.wcs.crpix = (np.array(shape[::-1]) + 1) / 2
    return Grid(shape, wcs)


def timelines(x, y, signal, unit="K", meta=None, **arguments):
    ra, dec = grid().wcs.pixel_to_world_values(x, y)
    scan = Scan(signal, ra=ra, dec=dec, pixel=grid().pixel_at(ra, dec), **arguments)
    return Timelines(scan, grid=grid(), unit=unit, meta={"beam_fwhm": BEAM} if meta is None else meta)


def scattered(count=600):
    random = np.random.default_rng(0)
    x, y = random.uniform(-2, 42, (2, count)), random.uniform(-2, 32, (2, count))
    return x, y, random.normal(size=x.shape), random.uniform(0.5, 2, x.shape)


def raster():
    """Legs two pixels apart."""
    x, y = np.meshgrid(np.arange(-0.4, 40.4, 0.1), np.arange(0.3, 31, 2))
    return x.reshape(2, -1), y.reshape(2, -1)


def test_the_gaussian_kernel_is_a_weighted_mean_by_distance_on_the_sky():
    x, y, signal, weights = scattered()
    flags = np.arange(x.size).reshape(x.shape) % 7 == 0
    sky = gridded_map(timelines(x, y, np.where(flags, np.nan, signal), weights=weights), fwhm=10)
    centres = grid().wcs.pixel_to_world(*np.meshgrid(np.arange(0, 41, 3), np.arange(0, 31, 3)))
    sigmas = centres[..., None].separation(grid().wcs.pixel_to_world(x[~flags], y[~flags])).arcsec / 10 / SIGMA_PER_FWHM
    shares = np.exp(-(sigmas**2) / 2) * (sigmas <= 3) * weights[~flags]
    np.testing.assert_allclose(sky.image[::3, ::3], shares @ signal[~flags] / shares.sum(axis=-1), atol=1e-5)


@pytest.mark.parametrize("pixfrac", [0.3, 1.0])
def test_drizzle_agrees_with_that_of_the_space_telescope(pixfrac):
    resample = pytest.importorskip("drizzle.resample")
    random = np.random.default_rng(0)
    row, column = np.indices((8, 10))
    theirs = resample.Drizzle(kernel="square", out_shape=(31, 41), fillval=np.nan, disable_ctx=True)
    frames = []
    for shift_x, shift_y in random.uniform(3, 9, (6, 2)):
        x, y = 2.5 * column + shift_x, 2.5 * row + shift_y
        signal, weights = random.normal(size=x.shape), random.uniform(0.5, 2, x.shape)
        theirs.add_image(signal, 1.0, np.dstack([x, y]), weight_map=weights, pixfrac=pixfrac)
        frames.append([x, y, signal, weights])
    x, y, signal, weights = np.reshape(frames, (6, 4, -1)).transpose(1, 0, 2)
    data = timelines(x, y, signal, weights=weights)
    sky = gridded_map(data, kernel="drizzle", pixfrac=pixfrac, detector_size=2.5 * PIXEL)
    np.testing.assert_allclose(sky.image, theirs.out_img, atol=1e-4)


@pytest.mark.parametrize("settings", KERNELS)
@pytest.mark.parametrize("unit", ["Jy/beam", "K"])
def test_a_sparse_raster_has_no_holes_and_keeps_its_flux_in_the_stated_beam(settings, unit):
    x, y = raster()
    sigma = BEAM * SIGMA_PER_FWHM / PIXEL
    data = timelines(x, y, np.exp(-((x - 20) ** 2 + (y - 15) ** 2) / (2 * sigma**2)), unit)
    sky = gridded_map(data, **settings)
    assert np.isnan(naive_map(data).image).mean() > 0.4
    assert np.isfinite(sky.image).all()
    beam_area = sky.meta["beam_area"] if unit == "Jy/beam" else 2 * np.pi * (sigma * PIXEL) ** 2
    assert sky.image.sum() * PIXEL**2 / beam_area == pytest.approx(1, abs=0.01)
    width = np.sqrt(np.average((np.arange(41) - 20) ** 2, weights=sky.image.sum(axis=0))) * PIXEL / SIGMA_PER_FWHM
    assert width == pytest.approx(sky.meta["beam_fwhm"], rel=0.005)
    assert sky.coverage[8:-8, 8:-8].mean() == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize("settings", KERNELS)
@pytest.mark.parametrize("weighted", [False, True])
def test_the_error_is_the_scatter_of_the_noise(settings, weighted):
    x, y = raster()
    random, sigma = np.random.default_rng(0), np.array([[1.0], [4.0]])
    weights = 7 * sigma**-2 * random.uniform(0.2, 5, x.shape) if weighted else None
    sigma = np.sqrt(7 / weights) if weighted else sigma
    pulls = []
    for _ in range(8):
        sky = gridded_map(timelines(x, y, 1e9 + sigma * random.normal(size=x.shape), weights=weights), **settings)
        pulls.append((sky.image - 1e9) / sky.error)
    assert np.std(np.array(pulls)[:, :14]) == pytest.approx(1, abs=0.08)
    assert np.std(np.array(pulls)[:, 17:]) == pytest.approx(1, abs=0.08)


def test_what_cannot_be_right_is_refused_or_told():
    x, y = raster()
    data = timelines(x, y, x, "Jy/beam", meta={})
    with pytest.warns(UndriftWarning, match="beam is not known"):
        gridded_map(data)
    for settings in ({"fwhm": 1}, {"fwhm": "1 deg"}, {"pixfrac": 0.5}, {"kernel": "drizzle", "fwhm": 8}):
        with pytest.raises(UndriftError, match=r"fwhm|drizzle"):
            gridded_map(data, **settings)
    sky = gridded_map(data, kernel="drizzle", pixfrac=0.1, beam=BEAM)
    assert "A larger pixfrac fills them" in sky.history[-1]["notes"][0]


def test_the_stripes_that_a_map_lost_leave_the_timelines():
    x, y, signal, weights = scattered(5000)
    data = timelines(x, y, signal, weights=weights)
    sky = naive_map(data)
    sky = sky.replace(image=sky.image - np.arange(31)[:, None] % 3)
    np.testing.assert_allclose(naive_map(subtract_slow_noise(data, sky)).image, sky.image, atol=1e-12)
