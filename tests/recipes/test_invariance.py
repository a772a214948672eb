"""The order of scans and detectors, the unit, a selection of everything and the threads leave a map alone."""

from functools import cache

import numpy as np
import pytest
import yaml
from hypothesis import example, given, settings
from hypothesis import strategies as st

import undrift
from support.commands import cli
from support.reordering import shuffled
from undrift_steps import project, select, simulate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::undrift.UndriftWarning")]

ARRAY = {"detectors": 64, "size": 160, "legs": 5, "sky": "diffuse", "sky_level": 30, "sources": 2, "source_spread": 0.4}
FAULTS = {"knee": 0.5, "common_knee": 1, "glitches": 0.001, "jumps": 0.1}
DISH = {"instrument": "dish", "detectors": 3, "size": 150, "sky": "empty", "sources": 1, "source_spread": 0.3}
OBSERVATIONS = {
    "array": ("pacs", ARRAY | FAULTS | {"gains": 0.03, "interpolation": "cubic", "seed": 1}, 3.2),
    "jitter": ("pacs", ARRAY | FAULTS | {"lag": 0.06, "scan_shift": 2, "jitter": 1, "interpolation": "cubic"}, 3.2),
    "dish": (
        "single_dish",
        DISH | {"atmosphere": 3, "knee": 0.2, "scan_shift": 3, "gains": 0.05, "glitches": 0.001},
        6,
    ),
}
# In sigma, and as a share of the error. The solvers stop at a hundredth of a sigma, wherever rounding has led them.
CLOSE = 0.01


def reduce(recipe, data, threads=1, select_after=None):
    steps = [entry for entry in yaml.safe_load(cli("recipes", recipe))["steps"][1:-2] if entry["step"] != "project"]
    if select_after is not None:
        steps.insert(1 + select_after % (len(steps) - 2), {"step": "select"})
    with undrift.resources(threads=threads):
        return undrift.run({"steps": steps}, data)


@cache
def plain(case):
    recipe, observation, pixel_size = OBSERVATIONS[case]
    data = project(simulate(**observation), pixel_size=pixel_size)
    if case == "jitter":
        # A new unit rounds single precision anew. That moves the jitter by 1e-4 arcsec, and a few samples by a pixel.
        data = data.replace(scans=[scan._with(signal=scan.signal.astype(float)) for scan in data.scans])
    run = reduce(recipe, data)
    assert run["self_calibrate"].meta["self_calibration"]["corrected"]
    return recipe, data, run["check_map"]


@pytest.mark.parametrize("case", OBSERVATIONS)
@settings(max_examples=2)
@example(order=5, exponent=-5.4, threads=3, select_after=-1)
@given(
    order=st.integers(0, 999), exponent=st.floats(-12, 12), threads=st.integers(1, 4), select_after=st.integers(0, 30)
)
def test_the_map_its_errors_and_its_verdict_stay(case, order, exponent, threads, select_after):
    recipe, data, expected = plain(case)
    factor = 10**exponent
    sky = reduce(recipe, select(shuffled(data, order)[0].scale(factor)), threads, select_after)["check_map"]
    moved, changed = (sky.image / factor - expected.image) / expected.error, sky.error / factor / expected.error - 1
    np.testing.assert_array_equal(sky.coverage, expected.coverage)
    assert max(np.nanmax(abs(moved)), np.nanmax(abs(changed))) < CLOSE
    assert [check.passed for check in sky.verdict.checks] == [check.passed for check in expected.verdict.checks]
