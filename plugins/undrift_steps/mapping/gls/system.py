"""The normal equations of GLS.

The model is d = P m + U c + n: the map, the noise that detectors share, and each detector's own. With M = [P U],
the unknowns x = (m, c) solve (M'N^-1 M + L^-1) x = M'N^-1 d. A vector holds the padded map, then each scan's series.
"""

import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from undrift import Scan, workspace
from undrift_steps.mapping.gls import kernels
from undrift_steps.mapping.gls.given_filter import GivenFilter
from undrift_steps.mapping.gls.kernels import NOTHING, Unknowns
from undrift_steps.mapping.gls.own_noise import FittedNoise, OwnNoise, Weigh, taken_by_drift_fits
from undrift_steps.mapping.gls.samples import WEIGHT_OF_CODE, Batch, Samples, add_over_ranks, weights_vary
from undrift_steps.mapping.gls.shared_noise import SharedNoise
from undrift_steps.numerics.compiled import aligned_zeros
from undrift_steps.numerics.vectors import LANES
from undrift_steps.toolkit import each_in_threads

_SHARE_FOR_FACTORS = 0.2  # of the spare memory; a quarter is always left for what steps do not declare
Lines = Callable[[Batch], np.ndarray]
"""Gives a batch's timelines, in tiles, as a new array."""
Operands = tuple[Lines | None, list[Unknowns] | None]
"""Timelines, and a vector to be scanned and added to them."""
Ranks = tuple[np.ndarray, list[np.ndarray]]
"""Those of the scans, and of each one's detectors."""


class GlsSystem:
    """The equations for some samples, under the noise that `scans` describe."""

    def __init__(self, samples: Samples, scans: Sequence[Scan]) -> None:
        self.samples, self.map = samples, samples.map
        self.own: list[OwnNoise] = []
        self.shared: list[SharedNoise] = []
        for number, (scan, packed) in enumerate(zip(scans, samples.scans, strict=True)):
            if "inverse_noise" in scan.detectors:
                self.own.append(GivenFilter(scan, packed.live_detectors))
            else:
                taken = taken_by_drift_fits(samples.data, number)
                self.own.append(FittedNoise(scan, packed.clock, taken, packed.live_detectors))
            self.shared.append(SharedNoise(scan, packed, self.own[-1]))
        self._starts = self.map.size + np.cumsum([0, *(shared.count * shared.times for shared in self.shared)])
        self.size = int(self._starts[-1])
        self.free_level = all(own.free.size for own in self.own if own.weights.any())
        """Whether the map's mean is unknown, because every timeline's is ignored."""
        self._work = threading.local()
        self._room: dict[tuple[int, int], np.ndarray] = {}
        self._kept: dict[tuple[int, int], Weigh] = {}

    def keep_factors(self) -> None:
        """Keep the noise's factors between passes if memory is plentiful. Making them is half of a pass."""
        sizes = [
            LANES
            * self.own[batch.scan].factor_bytes
            * (batch.tiles.stop - batch.tiles.start)
            * self.shared[batch.scan].times
            for batch in self.samples.batches
        ]
        if sizes and sum(sizes) < _SHARE_FOR_FACTORS * workspace().spare_memory():
            # In one piece, since the system supplies a large array several times as fast as many small ones.
            free, length = self.samples.free_room, int(sum(sizes)) // 8
            free[:] = [room for room in free if len(room) == 2 * length]
            room = free.pop() if free else aligned_zeros((length,)).view(np.float32)
            weakref.finalize(self, free.append, room)
            parts = np.split(room, np.cumsum(sizes[:-1], dtype=int) // 4)
            self._room = {
                (batch.scan, batch.rows.start): part for batch, part in zip(self.samples.batches, parts, strict=True)
            }

    def series(self, vector: np.ndarray, scan: int) -> np.ndarray:
        """A view of one scan's shared series, (count, times)."""
        return vector[self._starts[scan] : self._starts[scan + 1]].reshape(-1, self.shared[scan].times)

    def source(self, vector: np.ndarray) -> list[Unknowns]:
        """What each scan sees of a vector, or of a padded map alone."""
        return self._parts(vector, self.map.slope(vector[: self.map.size]))

    def _parts(self, vector: np.ndarray, slope: np.ndarray) -> list[Unknowns]:
        if len(vector) < self.size:
            return [Unknowns(vector, slope)] * len(self.shared)
        return [Unknowns(vector[: self.map.size], slope, self.series(vector, scan)) for scan in range(len(self.shared))]

    def accumulate(
        self, sizes: Sequence[int], add: Callable[[list[Unknowns], Batch], object], knots: bool = False
    ) -> list[np.ndarray]:
        """Vectors or padded maps of these `sizes`, to whose parts `add` adds each batch with the kernels."""

        def start() -> list[Any]:
            sums = [np.zeros(size + 2 * LANES) for size in sizes]
            return [sums, [self._parts(each[: -2 * LANES], each[-2 * LANES :]) for each in sums]]

        def add_batch(totals: list[Any], batch: Batch) -> None:
            add([parts[batch.scan] for parts in totals[1]], batch)

        sums = add_over_ranks([totals[0] for totals in self.samples.fold(start, add_batch, knots)])
        for each in sums:
            self.map.add_slope(each[: self.map.size], each[-2 * LANES :].reshape(2, LANES).sum(axis=1))
        return [each[: -2 * LANES] for each in sums]

    def weigh(self, batch: Batch, lines: Lines | None, source: list[Unknowns] | None, sink: Unknowns) -> np.ndarray:
        """N^-1 (lines + M source) on a batch. M' times that is added to `sink`."""
        if "weigh" not in batch.fetched:
            batch.fetched["weigh"] = self._inverse_noise(batch)
        shared = self.shared[batch.scan]
        values = lines(batch) if lines else np.empty((batch.tiles.stop - batch.tiles.start, shared.times, LANES))
        operands = self.samples.pointing(batch), shared.couplings_of(batch), source[batch.scan] if source else NOTHING
        batch.fetched["weigh"](values, lines is None, *operands, sink)
        return values

    def _inverse_noise(self, batch: Batch) -> Weigh:
        """It holds until this thread asks for another."""
        if not self._room:
            return self.own[batch.scan].inverse(batch, self.samples.codes(batch), vars(self._work))
        if (key := (batch.scan, batch.rows.start)) not in self._kept:
            self._kept[key] = self.own[batch.scan].inverse(batch, self.samples.codes(batch), {"gains": self._room[key]})
        return self._kept[key]

    def add_prior(self, product: np.ndarray, vector: np.ndarray, sign: float = 1.0) -> None:
        """Add L^-1 x to the product, or subtract it."""

        def add(scan: int) -> None:
            self.series(product, scan)[:] += sign * self.shared[scan].prior(self.series(vector, scan))

        each_in_threads(add, [scan for scan, shared in enumerate(self.shared) if shared.count])

    def apply(self, asked: Sequence[np.ndarray | Operands]) -> list[np.ndarray]:
        """In one pass: the matrix times each vector, and M'N^-1 (lines + M source) for each such pair."""
        operands = [each if isinstance(each, tuple) else (None, self.source(each)) for each in asked]

        def add(sinks: list[Unknowns], batch: Batch) -> None:
            for (lines, source), sink in zip(operands, sinks, strict=True):
                self.weigh(batch, lines, source, sink)

        products = self.accumulate([self.size] * len(asked), add)
        for product, each in zip(products, asked, strict=True):
            if not isinstance(each, tuple):
                self.add_prior(product, each)
        return products


@dataclass
class Problem:
    """Timelines to be mapped, and the solution so far. For a noise draw, the shared series count from the true ones."""

    lines: Lines
    x: np.ndarray
    true_series: np.ndarray | None = None
    converged: bool = False
    residuals: list[float] = field(default_factory=list)
    gradients: list[float] = field(default_factory=list)
    """The amplitude, in sigma, that the first residual asked of each of the preconditioner's planes."""

    def misfit(self, system: GlsSystem) -> Operands:
        """The timelines less the solution."""
        return self.lines, system.source(-self.x) if self.x.any() else None


def noise_problem(system: GlsSystem, seed: tuple[int, int], ranks: Ranks) -> Problem:
    """A draw of the noise model. It is the same for any threads and ranks, and any order of scans and detectors."""
    samples = system.samples
    downweight = system.map.pad(samples.sky.downweight)
    level_of_code = np.append(0, WEIGHT_OF_CODE[1:] ** -0.5)
    true_series, seeds = np.zeros(system.size), []
    for scan, (shared, scan_rank, detector_ranks) in enumerate(zip(system.shared, *ranks, strict=True)):
        own_stream, shared_stream = np.random.default_rng([*seed, scan_rank]).spawn(2)
        seeds.append(own_stream.integers(2**64, size=len(detector_ranks), dtype=np.uint64)[detector_ranks])
        if shared.count:
            system.series(true_series, scan)[:] = shared.draw(shared_stream)

    def lines_of(batch: Batch) -> np.ndarray:
        # Samples on sources get little weight, but have no more noise than others.
        codes = samples.codes(batch)
        levels = np.ones(codes.shape)
        if weights_vary(samples.data.scans[batch.scan]):
            flat = levels.reshape(-1), codes.reshape(-1)
            kernels.look_up_undone(*flat, samples.pointing(batch), downweight, level_of_code)
        return system.own[batch.scan].draw(batch, seeds[batch.scan], levels)

    return Problem(lines_of, np.zeros(system.size), true_series)
