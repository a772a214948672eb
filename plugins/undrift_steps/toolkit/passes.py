"""Passes over timelines that many steps make."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from undrift import Block, Grid, Rows, Scan, SkyMap, Timelines, UndriftError, workspace
from undrift.sdk import BAD, BYTES_PER_BLOCK_SAMPLE
from undrift_steps.numerics.binning import COUNT, SUM, WEIGHT, add_moments, centre, error_of, mean_of, scan_map
from undrift_steps.numerics.compiled import aligned_zeros
from undrift_steps.toolkit.beams import meta_on_map
from undrift_steps.toolkit.memory import Maps

_SPARE_BYTES = 4  # for each sample, for a mask or two
_WEIGHT_BYTES = 24  # the weights as stored, those of the legs, and their product


def grid_of(data: Timelines) -> Grid:
    """The grid of timelines that have been projected.

    Parameters
    ----------
    data : Timelines
        They are refused, with the remedy, if a scan has no pixels.

    Returns
    -------
    Grid
    """
    if data.grid is None or any(scan.pixel is None for scan in data.scans):
        cause = "These timelines have no pixels yet" if data.grid is None else "Some scans have no pixels on this grid"
        raise UndriftError(f"{cause}. Run the step 'project' first.")
    return data.grid


def kernel_bytes(data: Timelines, arrays: Sequence[str] = ("signal", "pixel")) -> int:
    """The `sample_bytes` of a pass that only gives a compiled loop some arrays of each block, and makes none.

    Parameters
    ----------
    data : Timelines
    arrays : sequence of str
        The arrays that it reads, beside the flags and the weights.

    Returns
    -------
    int
    """

    def bytes_read(scan: Scan) -> int:
        used = [getattr(scan, name) for name in (*arrays, "flags")]
        return sum(array.dtype.itemsize for array in used if isinstance(array, Rows))

    weights_vary = any(map(weights_vary_in_time, data.scans))
    return _SPARE_BYTES + (_WEIGHT_BYTES if weights_vary else 0) + max(map(bytes_read, data.scans))


def weights_vary_in_time(scan: Scan) -> bool:
    return scan.leg_weights is not None or getattr(scan.weights, "ndim", 1) > 1


def bin_moments(
    data: Timelines,
    signal: Callable[[Block], np.ndarray] | None = None,
    flags: Callable[[Block], np.ndarray] = lambda block: block.flags,
    exclude: int = BAD,
    need: bool = True,
) -> np.ndarray:
    """Bin the samples into their pixels.

    Parameters
    ----------
    data : Timelines
        They must have been projected.
    signal, flags : callable, optional
        Give the values and flags of a block, in place of its own. They may be called twice for a block.
    exclude : int
        The flag bits that leave a sample out.
    need : bool
        Whether to raise an error if no sample is left.

    Returns
    -------
    ndarray, shape (pixels, 4)
        The sums of w, w d, w (d - m)^2 and 1, where w is a sample's weight and m is its pixel's mean.
    """
    moments = _sum_moments(data, signal, flags, exclude)
    if need and not moments[:, COUNT].any():
        raise nothing_left(data)
    if centre(moments):
        return moments
    level = mean_of(moments, 0.0)
    del moments

    def above_level(block: Block) -> np.ndarray:
        return (signal(block) if signal else block.signal) - scan_back(level, block)

    moments = _sum_moments(data, above_level, flags, exclude)
    centre(moments)
    moments[:, SUM] += level * moments[:, WEIGHT]
    return moments


def _sum_moments(
    data: Timelines, signal: Callable[[Block], np.ndarray] | None, flags: Callable[[Block], np.ndarray], exclude: int
) -> np.ndarray:
    grid = grid_of(data)
    Maps().require(grid)

    def add(moments: np.ndarray, block: Block) -> None:
        values = signal(block) if signal else block.signal
        add_moments(moments, values, block.pixel, flags(block), block.weights, exclude)

    size = BYTES_PER_BLOCK_SAMPLE if signal else kernel_bytes(data)
    return data.accumulate(lambda: aligned_zeros((grid.size, 4)), add, "binning", sample_bytes=size)


def each_in_threads[T, R](function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Call a function on each item, sharing the items among the threads. Every MPI rank does them all.

    Parameters
    ----------
    function : callable
        It must not pass over timelines. Time is gained only where it releases the GIL, as NumPy does on large arrays.
    items : sequence

    Returns
    -------
    list
        The results, in the order of the items.
    """
    results: dict[int, R] = {}
    workspace().map_threads(range(len(items)), lambda share: results.update({n: function(items[n]) for n in share}))
    return [results[number] for number in range(len(items))]


def scan_back(image: np.ndarray, block: Block) -> np.ndarray:
    """What a block's samples would read of a map: the transpose of binning.

    Parameters
    ----------
    image : ndarray
        On the timelines' grid, as (ny, nx) or flat.
    block : Block

    Returns
    -------
    ndarray of float64
        Shaped like the block; 0 where a sample has no pixel.
    """
    if block.scan.grid is not None and image.size != block.scan.grid.size:
        raise UndriftError(f"The image has shape {image.shape}, but the timelines' grid has {block.scan.grid.shape}.")
    return scan_map(np.asarray(image, np.float64).ravel(), block.pixel)


def nothing_left(data: Timelines) -> UndriftError:
    """The error for timelines that have no usable sample.

    Parameters
    ----------
    data : Timelines

    Returns
    -------
    UndriftError
        To be raised. It counts the reasons, which is a pass over the flags.
    """
    reasons = ", ".join(f"{count:,} {name}" for name, count in data.count_flags().items() if name != "bad")
    return UndriftError(
        f"No good sample is left: all {data.size:,} are flagged{f' ({reasons})' if reasons else ''}, "
        "have no weight or lie off the grid."
    )


def with_flag(block: Block, where: Any, flag: int) -> dict[str, np.ndarray]:
    """For `Timelines.rewrite`: flag some of a block's good samples.

    Parameters
    ----------
    block : Block
    where : ndarray of bool
        It must broadcast to the block's shape.
    flag : Flag

    Returns
    -------
    dict
        The new `flags`; empty if no sample needs them, so that the old ones are shared.
    """
    due = where & block.good if np.any(where) else False
    return {"flags": block.flags | due * np.uint16(flag)} if np.any(due) else {}


def sky_map(data: Timelines, moments: np.ndarray) -> SkyMap:
    """The map of these sums, with the timelines' unit and metadata, but for a simulation's sky.

    Parameters
    ----------
    data : Timelines
    moments : ndarray
        From `bin_moments`.

    Returns
    -------
    SkyMap
        The weighted mean of each pixel, its error and its coverage.
    """
    grid = grid_of(data)
    image, error, coverage = (x.reshape(grid.shape) for x in (mean_of(moments), error_of(moments), moments[:, COUNT]))
    return SkyMap(image, error, coverage.astype(np.int64), grid, data.unit, meta_on_map(data, grid))


def stretches(scan: Scan, per: str) -> list[slice]:
    """The whole scan, or each of its legs: a run of samples with the same leg number, other than 0.

    Parameters
    ----------
    scan : Scan
    per : {'scan', 'leg'}

    Returns
    -------
    list of slice
    """
    if per == "scan":
        return [slice(0, scan.shape[1])]
    edges = [0, *(np.flatnonzero(np.diff(scan.leg)) + 1), scan.shape[1]]
    return [slice(start, stop) for start, stop in pairwise(edges) if scan.leg[start]]
