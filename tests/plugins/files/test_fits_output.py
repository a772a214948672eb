"""The FITS files that undrift writes."""

import numpy as np
import pytest
from astropy.io import fits

from support.problems import ragged
from support.simulated import observe
from undrift import UndriftWarning, load
from undrift_steps import naive_map, sls_iterative, write_fits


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
