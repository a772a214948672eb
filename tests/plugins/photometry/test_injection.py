"""Injected sources come back whole from a harmless reduction, and short from one that eats the sky."""

import numpy as np
import pytest
from astropy.table import Table

from support.simulated import NO_DRIFT, observe
from support.unmodelled import clipped_peaks
from undrift import UndriftError, UndriftWarning
from undrift_steps import convert_map, inject_sources, measure_injected, naive_map, subtract_baseline


@pytest.fixture(scope="module")
def data():
    return observe(**NO_DRIFT, detectors=64, pixel_size=4, sky="empty")


@pytest.fixture(scope="module")
def injected(data):
    return inject_sources(data, fwhm=[12, 70], peak=20)


def test_the_sources_have_the_flux_that_they_are_said_to(data, injected):
    added = naive_map(injected).image - naive_map(data).image
    sources = injected.meta["injected_sources"]
    flux = sum(source["peak"] * np.pi / (4 * np.log(2)) * (source["fwhm"] / 4) ** 2 for source in sources)
    assert np.nansum(added) == pytest.approx(flux, rel=0.01)


def test_a_plain_map_keeps_all_of_it_in_any_unit(injected, here):
    measure_injected(convert_map(naive_map(injected), unit="Jy/pixel"), injected)
    table = Table.read("injected.ecsv")
    assert list(table["fwhm"]) == [12, 70]
    assert (abs(table["share"] - 1) < 3 * table["error"]).all()
    assert (table["error"] < 0.03).all()


def test_a_baseline_for_each_leg_eats_extended_sources_more_than_points(data, injected, here):
    def reduce(timelines):
        return naive_map(subtract_baseline(timelines, order=7, per="leg"))

    reduce(data).save("plain.fits")
    point, extended = measure_injected(reduce(injected), injected, reference="plain.fits")["share"]
    assert extended < 0.6
    assert 0.7 < point < 0.99


def test_clipped_peaks_count_as_lost(injected):
    clipped = clipped_peaks(injected, 10)
    assert measure_injected(naive_map(clipped), clipped, path=None)["share"][1] < 0.6


def test_sources_that_do_not_fit_are_named(data):
    with pytest.warns(UndriftWarning, match="no room for sources of 900 arcsec"):
        inject_sources(data, fwhm=[12, 900])
    with pytest.raises(UndriftError, match="no injected sources"):
        measure_injected(naive_map(data), data)
