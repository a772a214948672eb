"""The shipped recipes on simulated data, judged against the truth."""

import numpy as np
import pytest
from astropy.io import fits

import undrift
from benchmarks.judging import Judge
from support.commands import cli
from support.simulated import error_over_floor


def test_the_pacs_recipe_on_data_with_every_fault_comes_near_ideal_gls():
    judge = Judge(size=900, legs=10, sky="diffuse", sky_level=20, sources=6)
    image = undrift.run("pacs", judge.data)["gls_map"].image
    assert judge.error(image) <= 1.15
    np.testing.assert_allclose(judge.fluxes(image), 1, atol=0.01)
    power = judge.power(image)
    assert np.isfinite(power[:3]).all()
    assert np.nanmax(abs(power - 1)) < 0.02


def test_the_demo_reaches_the_noise_floor_and_says_what_it_did(here):
    summary = cli("run", "demo")
    for words in (" s  converged, iterations", "samples flagged", "wrote out/map.fits", "wrote out/report.html"):
        assert words in summary
    run = undrift.run("demo", output="out")
    np.testing.assert_array_equal(fits.getdata("out/map.fits", "image"), run["naive_map"].image)
    assert error_over_floor(run["final"], run["naive_map"]) == pytest.approx(1, abs=0.05)
