"""Verdicts, strict runs, and warnings that later steps supersede."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import undrift
from support.commands import cli
from undrift.sdk import supersede, warnings_of


@undrift.step
def blank() -> undrift.SkyMap:
    return undrift.SkyMap(*np.ones((3, 2, 2)), undrift.Grid((2, 2)))


@undrift.step
def judge(sky: undrift.SkyMap, *, level: float = 1.0) -> undrift.SkyMap:
    checks = [
        undrift.Check("shape", True, "It is square."),
        undrift.Check("level", np.float64(level) < 2, f"The level is {level}.", "Lower it.", np.float64(level), 2),
    ]
    undrift.give_verdict("Good to a pixel.", checks)
    return sky


@undrift.step
def fit(sky: undrift.SkyMap, *, complaint: str = "") -> undrift.SkyMap:
    supersede("fitting")
    if complaint:
        undrift.warn(complaint)
    return sky


@pytest.fixture(autouse=True)
def recipe(here, forget_registered_plugins):
    undrift.register(blank, judge, fit)
    Path("r.yaml").write_text("steps: [{step: blank}, {step: judge}, {step: write_fits}]")


def test_a_verdict_reaches_the_product_the_run_and_the_stored_file():
    with pytest.warns(undrift.UndriftWarning, match=r"The level is 3\.0\. Lower it\."):
        run = undrift.run("r.yaml", output="out", overrides={"judge.level": 3})
    assert run["blank"].verdict is None
    assert run.verdict == run["judge"].verdict
    assert not run.verdict.passed
    assert run.verdict.failed == (run.verdict["level"],)
    assert run.verdict["level"].value == 3


def test_strict_fails_on_a_failed_check_only_and_also_when_the_steps_are_reused():
    assert "Verdict: passed 2 checks.\nGood to a pixel." in cli("run", "r.yaml", "-o", "good", "--strict")
    for _ in range(2):
        output = cli("run", "r.yaml", "--set", "judge.level=3", "--strict", status=1)
        assert "failed 1 of 2 checks: level" in output
        assert output.count("Lower it.") == 1
    assert "reused" in output
    assert Path("out/map.fits").exists()
    cli("run", "r.yaml", "--set", "judge.level=3")


@pytest.mark.filterwarnings("ignore::undrift.UndriftWarning")
def test_strict_from_python():
    assert undrift.run("r.yaml", strict=True).verdict.passed
    with pytest.raises(undrift.UndriftError, match="failed 1 of 2"):
        undrift.run("r.yaml", overrides={"judge.level": 3}, strict=True)
    with pytest.raises(undrift.UndriftError, match="no step of its recipe checks"):
        undrift.run({"steps": [{"step": "blank"}]}, strict=True)


@pytest.mark.parametrize(("last", "expected"), [("", []), ("late", ["late"])])
def test_only_the_last_step_on_a_topic_warns(last, expected):
    steps = [{"step": "blank"}, {"step": "fit", "complaint": "early"}, {"step": "fit", "as": "last", "complaint": last}]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", undrift.UndriftWarning)
        run = undrift.run({"steps": steps})
    assert [str(warning.message) for warning in caught] == expected
    assert list(warnings_of(run["last"].history)) == expected


def test_a_step_called_by_itself_warns_at_once():
    with pytest.warns(undrift.UndriftWarning, match="early"):
        fit(blank(), complaint="early")
