"""Lay the chosen runs side by side in bundles, as the kernels take them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from undrift import workspace
from undrift_steps.calibration.kernels import Runs
from undrift_steps.calibration.sampling import Chosen
from undrift_steps.numerics.compiled import lean_kernel
from undrift_steps.numerics.vectors import WIDTH

_PART_SAMPLES = 2**17  # more would need large temporaries, and fewer would spend the time in Python


@dataclass(frozen=True)
class Part:
    """Some `runs` of one `scan`, with the `row` and the `lot` of each."""

    scan: int
    row: np.ndarray
    runs: Runs
    lot: np.ndarray


def bundled(by_scan: Sequence[Sequence[Chosen]]) -> list[Part]:
    """Each scan's runs, in parts of about one size: as many for each thread."""
    parts: list[Part] = []
    threads = workspace().threads
    for scan, chosen in enumerate(by_scan):
        if chosen:
            runs = Chosen._make(map(np.hstack, zip(*chosen, strict=True)))
            # A bundle's runs should be equally long. Those of one time lie together on the sky, and so in the cache.
            order = np.lexsort([runs.row, runs.first_time, -runs.length])
            count = threads * math.ceil(runs.length.sum() / (threads * _PART_SAMPLES))
            size = WIDTH * math.ceil(len(order) / (count * WIDTH))
            parts += map(partial(_part, scan, runs), np.split(order, range(size, len(order), size)))
    return parts


def _part(scan: int, runs: Chosen, order: np.ndarray) -> Part:
    def taken(values: np.ndarray) -> np.ndarray:
        return np.pad(values[order], (0, -len(order) % WIDTH))

    length = taken(runs.length)
    edges = WIDTH * np.append(0, np.cumsum(length[::WIDTH]))
    samples = np.zeros((len(runs.samples), edges[-1]), np.float32)
    _interleave(samples, runs.samples, taken(np.cumsum(runs.length) - runs.length), length, edges)
    return Part(scan, taken(runs.row), Runs(edges, taken(runs.first_time), length, *samples), taken(runs.lot))


@lean_kernel
def _interleave(
    out: np.ndarray, samples: np.ndarray, starts: np.ndarray, length: np.ndarray, edges: np.ndarray
) -> None:
    for column in range(len(out)):
        for run in range(len(length)):
            own, values = out[column, edges[run // WIDTH] + run % WIDTH :], samples[column, starts[run] :]
            for j in range(length[run]):
                own[j * WIDTH] = values[j]
