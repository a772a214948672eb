"""A memory budget changes where the data are kept, and not the result."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import undrift
from support.commands import cli
from support.problems import flat
from support.simulated import observe
from undrift.parallel.workspace import LIBRARY_BYTES
from undrift.storage.raw import RawFile
from undrift_steps import project, read_table, simulate, sls_direct
from undrift_steps.drift import normal_matrix
from undrift_steps.drift.operators import Operators
from undrift_steps.mapping.gls.reference_sky import ReferenceSky
from undrift_steps.mapping.gls.samples import pack_samples
from undrift_steps.model.robust_map import RobustMap


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(name) or original(*arguments))
    return calls


@pytest.mark.slow
def test_streamed_data_give_the_map_of_data_in_memory(here, monkeypatch):
    data = simulate(detectors=100, size=300, legs=6, sources=3, glitches=0.001, jumps=0.2, knee=0.5, common_knee=1)
    expected = undrift.run("pacs", data, threads=1)["gls_map"]
    monkeypatch.setattr(type(undrift.workspace()), "_allowance", lambda space: 0)
    spills = counted(monkeypatch, RawFile, "scratch")
    found = undrift.run("pacs", data, memory=LIBRARY_BYTES + 60_000_000, threads=3)["gls_map"]
    assert len(spills) > 20
    np.testing.assert_array_equal(found.coverage, expected.coverage)
    assert np.nanmax(abs(found.image - expected.image) / expected.error) < 0.01


def test_streamed_pixels_of_a_boresight_take_no_disk(monkeypatch):
    scan = simulate(detectors=20, size=100, legs=3).scans[0]
    ra = np.where(np.arange(scan.shape[1]) == 7, 200.0, scan.boresight.ra)
    data = undrift.Timelines(scan.replace(boresight=replace(scan.boresight, ra=ra)))
    with pytest.warns(undrift.UndriftWarning, match="stray"):
        expected = project(data, pixel_size=3).scans[0].pixel
        monkeypatch.setattr(type(undrift.workspace()), "_allowance", lambda space: 0)
        with undrift.resources(memory=LIBRARY_BYTES + 60_000_000):
            found = project(data, pixel_size=3).scans[0]
            assert found.flags.in_scratch and not found.pixel.in_scratch
            np.testing.assert_array_equal(found.pixel[3:11], expected[3:11])


@pytest.mark.slow
def test_streamed_gls_takes_under_five_bytes_of_scratch_disk_for_a_sample(monkeypatch):
    data = observe(detectors=64, size=300, legs=6, knee=0.5)
    written, write = [], RawFile.write
    monkeypatch.setattr(type(undrift.workspace()), "_allowance", lambda space: 0)
    monkeypatch.setattr(RawFile, "write", lambda file, x, at: written.append(x.nbytes) or write(file, x, at))
    with undrift.resources(memory=LIBRARY_BYTES + 60_000_000):
        pack_samples(data, ReferenceSky.fit(data, RobustMap.of(data), 0.0, 1.0))
    assert 0 < sum(written) < 5 * data.size


@pytest.mark.slow
@pytest.mark.parametrize(("most_strips", "method"), [(20, "direct"), (1, "iterative")])
def test_the_direct_solver_goes_strip_by_strip_or_iterates_when_its_sums_do_not_fit(most_strips, method, monkeypatch):
    data = observe(instrument="pacs_blue", pixel_size=3.2, size=800, legs=8, detectors=200)
    expected = flat(sls_direct(data, group_by="subarray"))
    passes = counted(monkeypatch, Operators, "visit_all")
    monkeypatch.setattr(normal_matrix, "_MOST_STRIPS", most_strips)
    with undrift.resources(memory=LIBRARY_BYTES + 80_000_000, threads=2):
        found = sls_direct(data, group_by="subarray")
    np.testing.assert_allclose(flat(found), expected, rtol=0, atol=1e-3)
    assert found.drifts[-1].method == method
    assert (len(passes) > 1) == (method == "direct")


@pytest.mark.slow
@pytest.mark.parametrize(("recipe", "last"), [("sls", "map.fits"), ("pacs", "report.html")])
def test_a_budget_too_small_for_the_map_is_refused_before_the_work_with_one_that_will_do(recipe, last, here):
    simulate(detectors=64, size=400, legs=6).save("data.h5")
    command = ["run", recipe, "data.h5", "--set", "project.pixel_size=2", "--memory"]
    output = cli(*command, LIBRARY_BYTES + 20_000_000, status=1)
    assert "A map of " in output
    assert list(Path("out/steps").glob("01-read*")) and not list(Path("out/steps").glob("*project*"))
    cli(*command, re.search(r"Give --memory (\w+) or more", output)[1])
    assert Path("out", last).exists()


def test_tables_with_more_rows_than_the_budget_holds_are_refused_with_one_that_will_do(here):
    for name in "abcdefghijkl":
        Path(name).mkdir()
        Table(np.full((50_000, 3), 20.0), names=("signal", "ra", "dec")).write(f"{name}/leg.fits")
    with undrift.resources(memory=LIBRARY_BYTES + 20_000_000), pytest.raises(undrift.UndriftError) as refusal:
        read_table(paths=here)
    assert "600,000 rows" in str(refusal.value)
    with undrift.resources(memory=re.search(r"memory='(\w+)'", str(refusal.value))[1], threads=1):
        assert read_table(paths=here).size == 600_000


def test_a_recipe_needs_no_room_for_steps_that_it_lacks(here):
    simulate(detectors=64, size=400, legs=6).save("data.h5")
    options = ["data.h5", "--set", "project.pixel_size=1", "--memory", LIBRARY_BYTES + 20_000_000]
    outputs = [cli("run", recipe, *options, "-o", recipe, status=1) for recipe in ("sls", "pacs")]
    short, full = (int(re.search(r"Give --memory (\d+)MB", output)[1]) for output in outputs)
    assert short < full - 20


@pytest.mark.parametrize(("text", "size"), [("2GB", 2e9), ("500 mb", 5e8), ("1.5GiB", 1.5 * 2**30), ("3G", 3e9)])
def test_amounts_of_memory(text, size):
    with undrift.resources(memory=text) as space:
        assert space.memory == size
