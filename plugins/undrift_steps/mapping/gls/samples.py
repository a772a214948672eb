"""The samples as the GLS kernels take them: in tiles of detectors, with the reference sky taken out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from undrift import Block, Scan, Timelines, workspace
from undrift.sdk import BYTES_PER_BLOCK_SAMPLE, allocate
from undrift_steps.mapping.gls.clock import Clock
from undrift_steps.mapping.gls.kernels import (
    Pointing,
    bin_weights,
    mark_live,
    tile_offsets,
    tile_pixels,
    tile_residuals,
)
from undrift_steps.mapping.gls.padded_map import PaddedMap
from undrift_steps.mapping.gls.reference_sky import CODES_PER_DOUBLING, ReferenceSky
from undrift_steps.numerics.compiled import frozen
from undrift_steps.numerics.vectors import LANES
from undrift_steps.toolkit import grid_of, nothing_left
from undrift_steps.toolkit.passes import weights_vary_in_time

# A sample's weight, over its detector's usual one, is kept in one byte: 0 is a gap, and then eight codes to a doubling.
USUAL_CODE = 224
WEIGHT_OF_CODE = frozen(np.append(0, 2 ** ((np.arange(1, 256) - USUAL_CODE) / CODES_PER_DOUBLING)))

_BATCH_SAMPLES = 100_000  # enough to outweigh Python's share, and few enough to stay in the processor's cache
_KNOT_SPACING = 4  # samples; smooth maps are scanned at these knots alone
_BATCH_BYTES = 120  # for each sample of a batch, mostly the Kalman gains


@dataclass(frozen=True)
class Batch:
    """Some detectors, `rows`, of the scan number `scan`. They fill the `tiles` of this rank's arrays."""

    scan: int
    rows: slice
    tiles: slice
    fetched: dict[str, Any] = field(default_factory=dict, init=False)
    """Its arrays, while a pass is at it."""

    def tiled(self, values: np.ndarray) -> np.ndarray:
        """This batch's rows of a table of (detectors, ...) as (tiles, ..., LANES)."""
        return tiled(values[self.rows])

    def own_breaks(self, breaks: np.ndarray | None) -> np.ndarray:
        """Those of a scan's breaks that are in this batch, whose timelines count from 0."""
        if breaks is None:
            return np.empty((0, 2), int)
        return breaks[(breaks[:, 0] >= self.rows.start) & (breaks[:, 0] < self.rows.stop)] - [self.rows.start, 0]


def tiled(values: np.ndarray) -> np.ndarray:
    """(detectors, ...) as (tiles, ..., LANES), filled up with zeros."""
    if spare := -len(values) % LANES:
        values = np.concatenate([values, np.zeros((spare, *values.shape[1:]), values.dtype)])
    tiles = values.reshape(len(values) // LANES, LANES, *values.shape[1:])
    return np.ascontiguousarray(tiles.transpose(0, *range(2, tiles.ndim), 1))


def untiled(lines: np.ndarray, batch: Batch) -> np.ndarray:
    """A batch's (tiles, times, LANES) as (detectors, times)."""
    return np.moveaxis(lines, -1, 1).reshape(-1, lines.shape[1])[: batch.rows.stop - batch.rows.start]


@dataclass(frozen=True)
class _Packer:
    """Lays out the scan number `number`, some tiles at a time."""

    scan: Scan
    number: int
    sky: ReferenceSky
    widths: tuple[int, int]
    """Those of the grid and of the padded map."""

    def block(self, tiles: slice) -> Block:
        return Block(self.scan, self.number, _rows_of(self.scan, tiles))

    def pixels(self, block: Block) -> np.ndarray:
        tiles = _zero_tiles(block, np.uint32)
        tile_pixels(tiles, frozen(block.pixel), *self.widths)
        return tiles

    def offsets(self, block: Block) -> list[np.ndarray]:
        """Those along x and y, which are zero if pixels are taken as flat."""
        tiles = [_zero_tiles(block, np.int8) for _ in range(2)]
        if self.sky.smooth:
            for own, places in zip(tiles, self.sky.smooth.reader.placer(block), strict=True):
                tile_offsets(own, places)
        return tiles

    def residuals(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The codes less those that the sky takes off, and the residual."""
        tiles, smooth = (_zero_tiles(block, np.uint8), _zero_tiles(block, block.signal.dtype)), self.sky.smooth
        values = smooth.values[block.index][block.rows] if smooth else block.signal[:0]
        arrays = frozen(block.signal), frozen(values), frozen(block.pixel), frozen(_codes(block))
        tile_residuals(tiles, arrays, self.sky.flat_part, self.sky.downweight)
        return tiles


def _rows_of(scan: Scan, tiles: slice) -> slice:
    assert scan.local_rows is not None
    rows = scan.local_rows[tiles.start * LANES : tiles.stop * LANES]
    return slice(rows.start, rows.stop)


def _zero_tiles(block: Block, dtype: Any) -> np.ndarray:
    return np.zeros((-(-block.shape[0] // LANES), block.shape[1], LANES), dtype)


class ScanSamples:
    """One scan's arrays. If the memory budget is short, the two large ones are made anew and the others go to disk."""

    def __init__(self, packer: _Packer) -> None:
        scan = packer.scan
        assert scan.local_rows is not None
        tiles, times = -(-len(scan.local_rows) // LANES), scan.shape[1]
        self.clock = Clock(scan)
        gap_ends = np.flatnonzero(np.diff(self.clock.places) > 1)
        self.knots = np.unique([*range(0, times, _KNOT_SPACING), *gap_ends, *(gap_ends + 1), times - 1])

        def room(length: int, dtype: Any, remake: Callable[[slice], np.ndarray] | None = None) -> Any:
            return allocate((tiles, length, LANES), dtype, range(tiles), remake)

        pixels = room(times, np.uint32, lambda part: packer.pixels(packer.block(part)))
        self.pointing = [pixels, room(times, np.int8), room(times, np.int8)]
        self.knot_pointing = [room(len(self.knots), dtype) for dtype in (np.uint32, np.int8, np.int8)]
        self.codes = room(times, np.uint8)
        self.residual = room(times, scan.signal.dtype, lambda part: packer.residuals(packer.block(part))[1])
        self.live_detectors = np.zeros(scan.shape[0], np.uint8)
        self.live_times = np.zeros(times, np.uint8)

    def finish(self) -> None:
        """Make the arrays in memory read-only, as those on disk are, so that each kernel is compiled once."""
        for array in (*self.pointing, *self.knot_pointing, self.codes, self.residual):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False


@dataclass
class Samples:
    """Timelines less `sky`, ready for many passes."""

    data: Timelines
    sky: ReferenceSky
    map: PaddedMap
    scans: list[ScanSamples]
    batches: list[Batch]
    knot_batches: list[Batch]
    """Larger ones, for passes over the knots alone."""
    free_room: list[np.ndarray] = field(default_factory=list, init=False)
    """What a finished solve kept its factors in. Fresh memory can cost the next one as much as several passes."""

    def pointing(self, batch: Batch, knots: bool = False) -> Pointing:
        """The batch's pointing, flat; or that at the knots alone."""
        if (name := "knot_pointing" if knots else "pointing") not in batch.fetched:
            arrays = getattr(self.scans[batch.scan], name)
            batch.fetched[name] = Pointing(*[array[batch.tiles].reshape(-1) for array in arrays])
        return batch.fetched[name]

    def codes(self, batch: Batch) -> np.ndarray:
        return self.scans[batch.scan].codes[batch.tiles]

    def residual(self, batch: Batch) -> np.ndarray:
        return self.scans[batch.scan].residual[batch.tiles].astype(float)

    def pixel_weights(self, of_detectors: Sequence[np.ndarray]) -> np.ndarray:
        """The sum in each pixel of the samples' weights, given each scan's detectors' usual ones."""

        def add(totals: list[np.ndarray], batch: Batch) -> None:
            usual = batch.tiled(of_detectors[batch.scan])
            bin_weights(totals[0], self.codes(batch), self.pointing(batch), WEIGHT_OF_CODE, usual)

        return self.accumulate(lambda: [np.zeros(self.map.size)], add)[0]

    @cached_property
    def pixel_shares(self) -> np.ndarray:
        """For each pixel, the share in it of a sample of the usual weight, if all detectors counted alike."""
        weight = self.pixel_weights([np.ones(scan.shape[0]) for scan in self.data.scans])
        return np.divide(1, weight, out=np.zeros(len(weight)), where=weight > 0)

    def fold[T](self, start: Callable[[], T], add: Callable[[T, Batch], object], knots: bool = False) -> list[T]:
        """Go over this rank's batches, and return the totals of each thread."""

        def work(batches: Iterator[Batch]) -> T:
            totals = start()
            for batch in batches:
                add(totals, Batch(batch.scan, batch.rows, batch.tiles))
            return totals

        return workspace().map_threads(self.knot_batches if knots else self.batches, work)

    def accumulate(
        self,
        start: Callable[[], list[np.ndarray]],
        add: Callable[[list[np.ndarray], Batch], object],
        knots: bool = False,
    ) -> list[np.ndarray]:
        """Add up some arrays over the batches of all threads and ranks."""
        return add_over_ranks(self.fold(start, add, knots))


def add_over_ranks(of_threads: list[list[np.ndarray]]) -> list[np.ndarray]:
    """Each thread's arrays, added up over the threads and ranks."""
    first, *others = of_threads
    for number, total in enumerate(first):
        for other in others:
            total += other[number]
        workspace().comm.allreduce(total)
    return first


def pack_samples(data: Timelines, sky: ReferenceSky) -> Samples:
    """Take `sky` out of the timelines, and lay them out in tiles. This is one pass."""
    longest = max(scan.shape[1] for scan in data.scans)
    beyond_a_block = _BATCH_BYTES * (LANES * longest - _batch_samples()) * workspace().threads
    workspace().require(max(beyond_a_block, 0), f"GLS on timelines of {longest:,} samples")
    grid = grid_of(data)
    padded = PaddedMap(grid.shape, sky)
    packers = [_Packer(scan, number, sky, (grid.shape[1], padded.shape[1])) for number, scan in enumerate(data.scans)]
    batches = (list(_batches(data, _batch_samples() * factor)) for factor in (1, 2 * _KNOT_SPACING))
    samples = Samples(data, sky, padded, list(map(ScanSamples, packers)), *batches)
    total = sum((batch.rows.stop - batch.rows.start) * data.scans[batch.scan].shape[1] for batch in samples.batches)

    def pack(_: None, batch: Batch) -> None:
        packer, scan = packers[batch.scan], samples.scans[batch.scan]
        block = packer.block(batch.tiles)
        codes, scan.residual[batch.tiles] = packer.residuals(block)
        scan.codes[batch.tiles] = codes
        pointing = packer.pixels(block), *packer.offsets(block)
        for values, whole, at_knots in zip(pointing, scan.pointing, scan.knot_pointing, strict=True):
            whole[batch.tiles], at_knots[batch.tiles] = values, values.take(scan.knots, axis=1)
        mark_live(scan.live_detectors[batch.rows], scan.live_times, codes)
        advance(block.signal.size)

    with workspace().progress("laying out", total) as advance:
        samples.fold(lambda: None, pack)
    for scan in samples.scans:
        scan.finish()
        workspace().comm.allreduce(scan.live_detectors, "max")
        workspace().comm.allreduce(scan.live_times, "max")
    if not any(scan.live_detectors.any() for scan in samples.scans):
        raise nothing_left(data)
    return samples


def _batch_samples() -> int:
    """A batch takes no more memory than the budget sets aside for a block."""
    return min(_BATCH_SAMPLES, workspace().block_samples * BYTES_PER_BLOCK_SAMPLE // _BATCH_BYTES)


def _batches(data: Timelines, samples: int) -> Iterator[Batch]:
    for number, scan in enumerate(data.scans):
        count, stride = -(-len(scan.local_rows or ()) // LANES), max(1, samples // (LANES * scan.shape[1]))
        for first in range(0, count, stride):
            tiles = slice(first, min(first + stride, count))
            yield Batch(number, _rows_of(scan, tiles), tiles)


def weights_vary(scan: Scan) -> bool:
    """Whether the samples of one timeline may have different codes before the sky lowers them."""
    return weights_vary_in_time(scan) and "inverse_noise" not in scan.detectors


def _codes(block: Block) -> np.ndarray:
    """Each sample's code. Where weights vary in time, they count relative to their timeline's median."""
    weights = block.weights
    usable = block.good & ((weights if weights.strides[1] else weights[:, :1]) > 0)
    if not weights_vary(block.scan):
        return usable * np.uint8(USUAL_CODE)
    usual = [[np.median(line[use]) if use.any() else 1.0] for line, use in zip(weights, usable, strict=True)]
    doublings = np.log2(np.where(usable, weights, 1) / usual)
    return usable * np.clip(USUAL_CODE + np.round(CODES_PER_DOUBLING * doublings), 1, 255).astype(np.uint8)
