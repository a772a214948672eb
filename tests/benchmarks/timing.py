"""The benchmarks' data, their clock and their tables."""

import platform
import time
from pathlib import Path

import numpy as np

from undrift import workspace
from undrift_steps import project, simulate

SHAPES = {
    "512 x 40,000": {"instrument": "pacs_red", "detectors": 256, "size": 2000, "legs": 40},
    "4,096 x 4,800": {"instrument": "pacs_blue", "size": 1200, "legs": 8},
}


def observation(shape, **changes):
    """A scan and a cross-scan on 3.2 arcsec pixels, with cubic drifts at 100 sigma."""
    drifts = {"offsets": 100, "common_drift": 0, "subarray_drift": 0, "drift": 100}
    settings = SHAPES[shape] | drifts | {"turnaround": 0} | changes
    return project(simulate(**settings), pixel_size=3.2)


def best_of(action, repeats=7):
    """(result, the shortest time), after a call that compiles and warms."""
    result, times = action(), []
    for _ in range(repeats):
        del result
        start = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - start)
    return result, min(times)


def ratios_of(action, other, repeats=15):
    """The ratios of their times. They take turns, so that a machine whose speed wanders slows both alike."""
    return [best_of(action, 2)[1] / best_of(other, 2)[1] for _ in range(repeats)]


def median_and_range(values, digits):
    return "{:.{n}f} ({:.{n}f} to {:.{n}f})".format(*np.percentile(values, [50, 0, 100]), n=digits)


def rms(difference):
    """Over the observed pixels, with the constant removed."""
    return float(np.nanstd(difference))


def print_table(headings, rows):
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def print_machine():
    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    name = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.processor())
    print(f"{name}, {workspace().threads} threads, Python {platform.python_version()}\n")
