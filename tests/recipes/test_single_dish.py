"""The real scan of the supernova remnant 3C 157."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy import sparse
from scipy.sparse.linalg import lsmr

from support.commands import cli
from support.problems import flat
from support.srt import COLUMNS, score
from undrift import UndriftWarning
from undrift_steps import naive_map, project, read_table, remove_offsets, sls_direct, sls_iterative


@pytest.fixture(scope="module")
def folders(real_data):
    return sorted(path for path in real_data("srt_3c157").iterdir() if path.is_dir())


@pytest.fixture(scope="module")
def data(folders):
    return project(read_table(paths=folders, **COLUMNS), pixel_size="1 arcmin")


@pytest.mark.parametrize(("channel", "gain", "most_rms"), [("Ch0", 1.0, 0.30), ("Ch1", 1.1, 0.45)])
def test_the_recipe_shows_the_remnant_on_a_quiet_background(channel, gain, most_rms, folders, here):
    """The channels are not calibrated: pixel by pixel, Ch1 reads a tenth higher."""
    cli("run", "single_dish", *folders, "--set", f"read_table.signal={channel}")
    image, header = fits.getdata("out/map.fits", "image", header=True)
    found = score(image, WCS(header))
    assert found.background_rms <= most_rms
    assert found.flux == pytest.approx(9190 * gain, rel=0.07)
    assert found.holes == 0
    assert (here / "out/report.html").exists()


@pytest.mark.parametrize("solve", [sls_direct, sls_iterative])
def test_an_offset_per_leg_equals_scipys_least_squares(solve, data):
    leg = np.concatenate([scan.leg + 1000 * number for number, scan in enumerate(data.scans)])
    columns = [flat(data, "pixel"), np.unique(leg, return_inverse=True)[1]]
    model = sparse.hstack([sparse.csr_array((np.ones(data.size), (np.arange(data.size), at))) for at in columns])
    expected = lsmr(model, flat(data).astype(float), atol=1e-14, btol=1e-14, maxiter=5000)[0]
    image = naive_map(solve(remove_offsets(data, per="leg"), order=0, per="leg")).image.ravel()
    observed = np.flatnonzero(np.isfinite(image))
    assert np.ptp(image[observed] - expected[observed]) < 1e-3


@pytest.mark.parametrize("solve", [sls_direct, sls_iterative])
def test_a_line_per_leg_has_three_weak_modes(solve, data):
    with pytest.warns(UndriftWarning, match="3 weak modes beside the constant"):
        drift = solve(data, order=1, per="leg").drifts[-1]
    assert drift.weak_maps.shape == (3, *data.grid.shape)
