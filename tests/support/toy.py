"""A plugin file and recipes that exercise the framework quickly, without any science."""

from pathlib import Path
from textwrap import dedent

import numpy as np

PLUGIN = '''
import os
import signal
import time
from pathlib import Path

import numpy as np

import undrift


@undrift.step
def numbers(*, paths: undrift.InputPaths) -> undrift.Timelines:
    """Read a table of numbers."""
    signals = [np.loadtxt(file) for file in undrift.files.files_in(paths)]
    return undrift.Timelines([undrift.Scan(x, ra=np.ones(x.shape), dec=np.ones(x.shape)) for x in signals])


@undrift.step
def scale(data: undrift.Timelines, *, factor: float = 2.0) -> undrift.Timelines:
    """Multiply by a factor."""
    return data.map_signal(lambda values: values * factor)


@undrift.step
def trouble(data: undrift.Timelines) -> undrift.Timelines:
    """Meet the mishap that the environment names, if any."""
    mishap = os.environ.get("MISHAP", "")
    if mishap.startswith("SIG"):
        os.kill(os.getpid(), getattr(signal, mishap))
        time.sleep(60)
    if mishap == "error":
        raise RuntimeError("the plugin broke")
    return data.map_signal(lambda values: values + 1)


@undrift.step
def total(data: undrift.Timelines, *, path: undrift.OutputPath = Path("total.txt"), label: str = "") -> None:
    """Write the sum."""
    with undrift.writing(path) as partial:
        partial.write_text(f"{label}{sum(np.sum(scan.signal) for scan in data.scans):g}", encoding="utf-8")
'''
RECIPE = """\
plugins: [toy.py]
steps:
  - step: numbers
  - step: scale
  - step: trouble
  - step: total
"""
SAMPLES = 4000
"""The input holds so many ones, so the recipe's total is three times this."""


def write(name, text):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(dedent(text), encoding="utf-8")
    return path


def set_up():
    """Write toy.py, toy.yaml and ones.txt in the working folder."""
    write("toy.py", PLUGIN)
    write("toy.yaml", RECIPE)
    np.savetxt("ones.txt", np.ones((4, SAMPLES // 4)), fmt="%d")


def computed(run):
    return [name for name, entry in run.entries.items() if not entry["reused"]]
