"""A plugin to start your own from. Steps and readers at the top level of the module are found by themselves."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import undrift


@undrift.step
def rescale(data: undrift.Timelines, *, factor: float = 1.0) -> undrift.Timelines:
    """Multiply every timeline by a calibration factor."""
    return data.map_signal(lambda signal: signal * factor)


def _is_npz_scan(path: Path) -> bool:
    if path.suffix != ".npz":
        return False
    with np.load(path) as file:
        return {"signal", "ra", "dec"} <= set(file)


def _read_npz_scans(paths: Sequence[Path]) -> undrift.Timelines:
    scans = []
    for path in paths:
        with np.load(path) as file:
            scans.append(undrift.Scan(file["signal"], ra=file["ra"], dec=file["dec"], time=file.get("time")))
    return undrift.Timelines(scans)


npz_reader = undrift.Reader("NumPy scans", _is_npz_scan, _read_npz_scans)


@undrift.hookimpl
def undrift_after_step(name: str, entry: Mapping[str, Any]) -> None:
    """Watch every run, and say how long each step took."""
    print(
        f"[example] {name}: {'reused' if entry['reused'] else format(entry['seconds'], '.2f') + ' s'}", file=sys.stderr
    )
