"""Grids from other people's images, and pointing that is far off in many samples."""

import numpy as np
import pytest
from astropy import coordinates
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable

from undrift import Flag, Scan, Timelines, UndriftError, UndriftWarning, load
from undrift_steps import naive_map, project, write_fits

SOURCE = coordinates.SkyCoord(80, 10, unit="deg")
SCALE = {"CRPIX1": 8, "CRPIX2": 5, "CDELT1": -1 / 60, "CDELT2": 1 / 60}
EQUATORIAL = SCALE | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80, "CRVAL2": 10}


def at_source():
    return Timelines(Scan(np.arange(4.0), ra=np.full(4, 80.0), dec=np.full(4, 10.0)))


def raster():
    x, y = (values.ravel() for values in np.meshgrid(*[np.linspace(-0.2, 0.2, 200)] * 2))
    return 80 + x, 10 + y


@pytest.mark.parametrize("projection", ["TAN", "CAR"])
@pytest.mark.parametrize(
    ("axes", "cards", "frame"),
    [
        (("ELON-", "ELAT-"), {}, coordinates.BarycentricMeanEcliptic()),
        (("ELON-", "ELAT-"), {"EQUINOX": 2025.0}, coordinates.BarycentricMeanEcliptic(equinox="J2025")),
        (("SLON-", "SLAT-"), {}, coordinates.Supergalactic()),
        (("GLON-", "GLAT-"), {"RADESYS": "FK5", "EQUINOX": 2000.0}, coordinates.Galactic()),
        (("RA---", "DEC--"), {"EQUINOX": 1950.0}, coordinates.FK4()),
    ],
)
def test_like_in_any_frame(axes, cards, frame, projection, tmp_path):
    centre = SOURCE.transform_to(frame).spherical
    header = SCALE | cards | {"CTYPE1": axes[0] + projection, "CTYPE2": axes[1] + projection}
    header |= {"CRVAL1": centre.lon.deg, "CRVAL2": centre.lat.deg}
    fits.writeto(tmp_path / "like.fits", np.zeros((10, 20)), fits.Header(header))
    sky = naive_map(project(at_source(), like=tmp_path / "like.fits"))
    assert np.argwhere(sky.coverage).tolist() == [[4, 7]]
    sky.save(tmp_path / "map.h5")
    assert load(tmp_path / "map.h5").grid.pixel_at(80, 10) == 4 * 20 + 7


@pytest.mark.parametrize(("order", "shape"), [("1234", (2, 5, 10, 20)), ("3124", (2, 10, 20, 5))])
def test_like_a_cube_takes_its_sky_axes_and_nothing_of_its_observation(order, shape, tmp_path):
    cards = EQUATORIAL | {"CTYPE3": "FREQ", "CTYPE4": "STOKES"}
    header = {key[:-1] + str(order.index(key[-1]) + 1): value for key, value in cards.items()}
    header |= {"DATE-OBS": "1999-01-01", "RESTFRQ": 1.42e9}
    fits.writeto(tmp_path / "like.fits", np.zeros(shape), fits.Header(header))
    write_fits(naive_map(project(at_source(), like=tmp_path / "like.fits")), path=tmp_path / "map.fits")
    coverage, written = fits.getdata(tmp_path / "map.fits", "coverage", header=True)
    assert (coverage.shape, np.argwhere(coverage).tolist()) == ((10, 20), [[4, 7]])
    assert not {"DATE-OBS", "RESTFRQ", "CTYPE3"} & set(written)


def test_a_polynomial_distortion_is_kept_and_a_table_refused(tmp_path):
    sip = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 0.004}
    header = fits.Header(EQUATORIAL | sip)
    fits.writeto(tmp_path / "sip.fits", np.zeros((10, 20)), header)
    write_fits(naive_map(project(at_source(), like=tmp_path / "sip.fits")), path=tmp_path / "map.fits")
    written = WCS(fits.getheader(tmp_path / "map.fits", "image"))
    np.testing.assert_allclose(written.pixel_to_world_values(19, 9), WCS(header).pixel_to_world_values(19, 9))

    wcs = WCS(EQUATORIAL)
    wcs.cpdis1 = wcs.cpdis2 = DistortionLookupTable(np.full((4, 4), 0.7, np.float32), (1, 1), (1, 1), (8, 8))
    hdus = wcs.to_fits()
    hdus[0].data = np.zeros((10, 20))
    hdus.writeto(tmp_path / "table.fits")
    with pytest.raises(UndriftError, match="distortion"):
        project(at_source(), like=tmp_path / "table.fits")


def test_a_grid_that_is_not_fixed_on_the_sky_is_refused(tmp_path):
    fits.writeto(tmp_path / "like.fits", np.zeros((9, 9)), fits.Header({"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN"}))
    with pytest.raises(UndriftError, match="not fixed on the sky"):
        project(at_source(), like=tmp_path / "like.fits")


@pytest.mark.parametrize("rows", [np.s_[::20], np.s_[5000:9000]])
@pytest.mark.parametrize("where", ["zero", "anywhere", "three degrees off"])
def test_several_per_cent_of_stray_positions_are_flagged(rows, where):
    ra, dec = raster()
    clean = project(Timelines(Scan(ra, ra=ra.copy(), dec=dec.copy())), pixel_size=20).grid
    anywhere = np.random.default_rng(0).uniform([[0], [-90]], [[360], [0]], (2, len(ra[rows])))
    ra[rows], dec[rows] = {"zero": (0, 0), "anywhere": anywhere, "three degrees off": (80, 13)}[where]
    with pytest.warns(UndriftWarning, match=f"{len(ra[rows]):,} stray positions"):
        data = project(Timelines(Scan(ra, ra=ra, dec=dec)), pixel_size=20)
    assert (data.scans[0].flags[0, rows] == Flag.POINTING).all()
    np.testing.assert_allclose(data.grid.shape, clean.shape, atol=1)


def test_half_the_positions_astray_is_an_error_that_names_them():
    ra, dec = raster()
    ra[::2], dec[::2] = 260, -20
    with pytest.raises(UndriftError, match="stray pointing"):
        project(Timelines(Scan(ra, ra=ra, dec=dec)), pixel_size=20)


@pytest.mark.filterwarnings("error")
def test_a_long_stare_does_not_make_its_raster_stray():
    ra, dec = (np.append(angles[::9], np.full(40_000, angles.mean())) for angles in raster())
    assert project(Timelines(Scan(ra, ra=ra, dec=dec)), pixel_size=2).count_flags() == {"bad": 0}
