"""The FITS files that undrift writes."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from support.problems import ragged
from support.simulated import observe
from undrift import Grid, SkyMap, UndriftError, UndriftWarning, load, note, step
from undrift_steps import convert_map, naive_map, set_zero_level, sls_iterative, write_fits
from undrift_steps.toolkit import BANDS, tangent_wcs


@pytest.mark.filterwarnings("error")
def test_odd_metadata_survive_hdf5_and_give_a_valid_header(tmp_path):
    meta = {
        "none": None,
        "object": "Ωmega 星",
        "nan": np.nan,
        "many": list(range(10_000)),
        "a/b.c": np.arange(3),
        "q": "'" * 90,
    }
    sky = naive_map(observe(detectors=4)).replace(meta=meta)
    sky.save(tmp_path / "map.h5")
    np.testing.assert_equal(load(tmp_path / "map.h5").meta, meta)
    write_fits(sky, path=tmp_path / "map.fits")
    with fits.open(tmp_path / "map.fits") as hdus:
        hdus.verify("exception")
        for name in ("image", "error", "coverage"):
            np.testing.assert_array_equal(hdus[name].data, getattr(sky, name))
        assert hdus["image"].header["BUNIT"] == "MJy/sr"
        assert "naive_map()" in list(hdus[0].header["HISTORY"])


def test_a_fit_that_stopped_early_shows_in_the_header(tmp_path):
    with pytest.warns(UndriftWarning):
        write_fits(naive_map(sls_iterative(ragged(), max_iterations=2)), path=tmp_path / "map.fits")
    header = fits.getheader(tmp_path / "map.fits")
    assert header["CONVERGE"] is False
    assert "not converged" in str(header["HISTORY"])


def even_map(value=1.0, unit="MJy/sr", wcs=None, shape=(6, 8), **fields):
    ones = np.ones(shape)
    return SkyMap(value * ones, ones, ones.astype(int), Grid(shape, wcs or tangent_wcs(80, 10, 6)), unit, **fields)


def test_a_later_solve_of_one_step_does_not_hide_one_that_fell_short(tmp_path):
    @step
    def two_solves() -> SkyMap:
        note(converged=False)
        note(converged=True)
        return even_map()

    write_fits(two_solves(), path=tmp_path / "map.fits")
    assert fits.getval(tmp_path / "map.fits", "CONVERGE", extname="image") is False


@pytest.mark.parametrize("band", BANDS)
def test_other_programs_measure_the_right_flux(band, tmp_path):
    from radio_beam import Beam
    from spectral_cube import Projection

    write_fits(convert_map(even_map(meta=BANDS[band].meta()), unit="Jy/beam"), path=tmp_path / "map.fits")
    with fits.open(tmp_path / "map.fits") as hdus:
        image = Projection.from_hdu(hdus["image"])
        assert image.to("MJy/sr").value == pytest.approx(1.0)
        assert Beam.from_fits_header(hdus[0].header).sr.to_value("arcsec2") == pytest.approx(BANDS[band].beam_area)
        assert hdus["image"].header["BEAMFWHM"] == BANDS[band].beam_fwhm


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("meta", "hertz"), [({"wavelength": 250}, 1.19917e12), ({"frequency": 43.1e9}, 43.1e9)])
def test_the_header_has_the_target_date_and_frequency(meta, hertz, tmp_path):
    dates = {"date_obs": "2010-07-26T15:33:20.266821", "date_end": "2010-07-26 18:00:00"}
    write_fits(even_map(meta=meta | dates | {"object": "A1689"}), path=tmp_path / "map.fits")
    header = fits.getheader(tmp_path / "map.fits", "image")
    wcs = WCS(header).wcs
    assert (header["OBJECT"], wcs.dateobs, wcs.mjdend) == ("A1689", "2010-07-26T15:33:20.267", 55403.75)
    assert wcs.restfrq == pytest.approx(hertz, rel=1e-5)


@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz"])
def test_every_layer_has_an_hdu_with_true_checksums(name, tmp_path):
    layers = {"white_error": np.full((6, 8), 0.5), "noise": np.arange(144.0).reshape(3, 6, 8)}
    write_fits(even_map(layers=layers), path=tmp_path / name)
    with fits.open(tmp_path / name) as hdus:
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus] == [(1, 1)] * 7
        for layer, values in layers.items():
            np.testing.assert_array_equal(hdus[layer].data, values)
            assert hdus[layer].header["BUNIT"] == "MJy/sr"
            assert WCS(hdus[layer].header).celestial.wcs.crval.tolist() == [80, 10]


def test_a_layer_cannot_hide_another_hdu(tmp_path):
    with pytest.raises(UndriftError, match="ERROR"):
        write_fits(even_map(layers={"ERROR": np.ones((6, 8))}), path=tmp_path / "map.fits")


def test_layers_scale_with_the_map_and_take_no_offset():
    sky = convert_map(even_map(layers={"noise": np.full((2, 6, 8), 3.0)}), unit="Jy/sr")
    levelled = set_zero_level(sky, background=[[80, 10, 60]])
    np.testing.assert_allclose(levelled.image, 0)
    np.testing.assert_allclose(levelled.layers["noise"], 3e6)


def test_flux_per_pixel_uses_each_pixels_own_area():
    cards = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -0.5, "CDELT2": 0.5, "CRPIX1": 1, "CRPIX2": 0.5}
    sky = convert_map(even_map(wcs=WCS(cards), shape=(170, 3)), unit="Jy/pixel")
    steradians = np.radians(0.5) * np.diff(np.sin(np.radians(0.5 * np.arange(171))))
    np.testing.assert_allclose(sky.image[:, 1], 1e6 * steradians, rtol=1e-4)
    np.testing.assert_allclose(convert_map(sky, unit="MJy/sr").image, 1)
    np.testing.assert_allclose(set_zero_level(sky, background=[[0, 60, 7200]]).image, 0, atol=1e-9)
