"""The command line, and what products show of themselves."""

import gc
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from support.commands import cli
from support.simulated import observe
from undrift_steps import naive_map


def test_a_steps_help_has_its_origin_defaults_and_units():
    text = cli("steps", "project")
    assert "Timelines -> Timelines, from undrift_steps (undrift " in text
    assert next(line for line in text.splitlines() if line.startswith("pixel_size")).split()[1] == "arcsec"
    assert next(line for line in text.splitlines() if line.startswith("frame")).split()[1:4] == [
        "icrs,",
        "galactic",
        "icrs",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "dmeo"], "Did you mean 'demo'?"),
        (["run", "sls"], "read has no files to read"),
        (["run", "sls", "absent.h5"], "absent.h5 does not exist"),
        (["run", "demo", "ones.txt"], "takes no input files"),
        (["run", "demo", "--set", "project"], "NAME.PARAM=VALUE"),
        (["run", "demo", "--set", "order=1"], "NAME.PARAM"),
        (["run", "demo", "--set", "project.pixel=1"], "Did you mean 'pixel_size'?"),
        (["run", "demo", "--memory", "lots"], "not an amount of memory"),
        (["run", "demo", "--memory", "50MB"], "is too small"),
        (["run", "demo", "--threads", "0"], "--threads"),
        (["steps", "sls_iterativ"], "Did you mean 'sls_iterative'?"),
        (["recipes", "pax"], "recipe 'pax'"),
        (["info", "absent.h5"], "does not exist"),
    ],
)
def test_a_wrong_call_exits_with_2(arguments, message, toy):
    assert message in cli(*arguments, status=2)
    assert not Path("out").exists()


def test_a_failed_run_exits_with_1(toy):
    assert "ones.txt is not in a format that 'read' knows" in cli("run", "sls", "ones.txt", status=1)


def test_products_describe_themselves_and_a_map_plots_on_sky_axes():
    data = observe(detectors=16, size=200, legs=4)
    assert repr(data).startswith("<Timelines of 2 scans (16 x ")
    assert "4 legs, pointing: boresight, pixel" in repr(data.scans[0])
    sky = naive_map(data)
    assert "pixels of 6.4 arcsec" in repr(sky)
    axes = sky.plot(figure=Figure())
    assert [axis.get_axislabel() for axis in axes.coords] == ["Right ascension", "Declination"]
    assert axes.images[0].get_array().shape == sky.grid.shape


@pytest.mark.slow
def test_a_log_hears_of_long_work_and_of_iterations(here, monkeypatch):
    monkeypatch.setattr("undrift.cli.display._HEARTBEAT", -1)
    steps = "{step: simulate, size: 150, detectors: 16}, {step: project}, {step: sls_iterative}, {step: gls_map}"
    (here / "long.yaml").write_text(f"steps: [{steps}]")
    output = cli("run", "long.yaml")
    for words in ("sls_iterative, subtracting: 100%", "sls_iterative, iterating: 2", "gls_map, iterating: 2"):
        assert words in output


def test_a_second_run_in_a_process_keeps_no_garbage_for_good(monkeypatch):
    frozen = []
    cli("run", "dmeo", status=2)
    monkeypatch.setattr(gc, "freeze", lambda: frozen.append(True))
    cli("run", "dmeo", status=2)
    assert gc.isenabled() and not frozen
