"""Passes over timelines that many steps make."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from undrift import Block, Grid, Rows, Scan, SkyMap, Timelines, UndriftError
from undrift.sdk import BAD, BYTES_PER_BLOCK_SAMPLE
from undrift_steps.numerics.binning import COUNT, add_moments, error_of, mean_of
from undrift_steps.numerics.compiled import aligned_zeros
from undrift_steps.toolkit.memory import BINNING_MAPS


def grid_of(data: Timelines) -> Grid:
    """The grid of timelines that have been projected."""
    if data.grid is None or any(scan.pixel is None for scan in data.scans):
        raise UndriftError("These timelines have no pixels yet. Run the step 'project' first.")
    return data.grid


def kernel_bytes(data: Timelines, arrays: Sequence[str] = ("signal", "pixel")) -> int:
    """The memory for each sample of a pass that only hands a kernel these arrays of a block, its flags and weights."""
    uneven = any(scan.leg_weights is not None or getattr(scan.weights, "ndim", 1) > 1 for scan in data.scans)
    stored = ([getattr(scan, name) for name in (*arrays, "flags")] for scan in data.scans)
    return 4 + 24 * uneven + max(sum(x.dtype.itemsize for x in own if isinstance(x, Rows)) for own in stored)


def bin_moments(
    data: Timelines,
    signal: Callable[[Block], np.ndarray] | None = None,
    flags: Callable[[Block], np.ndarray] = lambda block: block.flags,
    exclude: int = BAD,
    need: bool = True,
) -> np.ndarray:
    """The sums of `add_moments` over all samples, (pixels, 4). If they `need` to have any, none is an error."""
    grid = grid_of(data)
    BINNING_MAPS.require(grid)

    def add(moments: np.ndarray, block: Block) -> None:
        values = signal(block) if signal else block.signal
        add_moments(moments, values, block.pixel, flags(block), block.weights, exclude)

    size = BYTES_PER_BLOCK_SAMPLE if signal else kernel_bytes(data)
    moments = data.accumulate(lambda: aligned_zeros((grid.size, 4)), add, "binning", sample_bytes=size)
    if need and not moments[:, COUNT].any():
        raise nothing_left(data)
    return moments


def nothing_left(data: Timelines) -> UndriftError:
    """The error for timelines that have no usable sample."""
    reasons = ", ".join(f"{count:,} {name}" for name, count in data.count_flags().items() if name != "bad")
    return UndriftError(
        f"No good sample is left: all {data.size:,} are flagged{f' ({reasons})' if reasons else ''}, "
        "have no weight or lie off the grid."
    )


def with_flag(block: Block, where: Any, flag: int) -> dict[str, np.ndarray]:
    """For `Timelines.rewrite`: the block's flags with `flag` set on its good samples `where`; nothing if none are."""
    due = where & block.good if np.any(where) else False
    return {"flags": block.flags | due * np.uint16(flag)} if np.any(due) else {}


def sky_map(data: Timelines, moments: np.ndarray) -> SkyMap:
    """The map of these sums, with the timelines' unit and metadata, but for a simulation's sky."""
    grid = grid_of(data)
    image, error, coverage = (x.reshape(grid.shape) for x in (mean_of(moments), error_of(moments), moments[:, COUNT]))
    meta = {key: value for key, value in data.meta.items() if key != "true_sky"}
    return SkyMap(image, error, coverage.astype(np.int64), grid, data.unit, meta)


def stretches(scan: Scan, per: str) -> list[slice]:
    """The whole scan, or each of its legs: a run of samples with the same leg number, other than 0."""
    if per == "scan":
        return [slice(0, scan.shape[1])]
    edges = [0, *(np.flatnonzero(np.diff(scan.leg)) + 1), scan.shape[1]]
    return [slice(start, stop) for start, stop in pairwise(edges) if scan.leg[start]]
