"""The normal equations of generalised least squares."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import fft, sparse

from undrift import Block, Timelines, workspace
from undrift.sdk import allocate
from undrift_steps.mapping.noise_filters import filters_of
from undrift_steps.mapping.unknowns import Unknowns, room
from undrift_steps.numerics import gls_kernels as kernels
from undrift_steps.numerics.compiled import compact, frozen
from undrift_steps.toolkit import Maps, grid_of, nothing_left

GLS_MAPS = Maps(per_thread=4, shared=24)
_BATCH = 16  # timelines: enough to fill the FFT's vector lanes, few enough to stay in cache


class GlsSystem:
    """The model is d = P m + c + g + n, with c the noise common to a scan and g free in each gap.

    Bad and masked samples and turnarounds are gaps. Solving for g is exactly GLS on the remaining samples.
    """

    def __init__(self, data: Timelines, precision: type[np.floating]) -> None:
        self.data, self.grid, self.precision = data, grid_of(data), precision
        self.filters = filters_of(data)
        self._starts = self.grid.size + np.cumsum([0, *(own.length for own in self.filters)])
        GLS_MAPS.require(self.grid, extra=8 * (self._starts[-1] - self.grid.size) * 16)
        # Each place's unknown and each detector's response are needed in every iteration.
        self._index, self._responses = [], []
        for scan, own in zip(data.scans, self.filters, strict=True):
            assert scan.local_rows is not None
            self._index.append(allocate((scan.shape[0], own.length), np.int32, scan.local_rows))
            self._responses.append(
                allocate((scan.shape[0], own.response(slice(1)).shape[1]), precision, scan.local_rows)
            )
        self.live = [np.zeros(own.length, np.uint8) for own in self.filters]
        self._gaps: dict[tuple[int, int], slice] = {}
        self.size = int(self._starts[-1])
        """The number of unknowns that all ranks share: the map, and then each scan's common noise."""
        sums, self.timelines = data.accumulate(
            lambda: (np.zeros(self.size), np.zeros(len(data.scans))), self._lay_out, "filters"
        )
        self.gains = [self.common(sums, scan).copy() for scan in range(len(data.scans))]
        """The sum of the responses of each scan's live timelines."""
        self.weight = sums[: self.grid.size]
        """The diagonal of P'N^-1 P, without the terms between samples."""
        if not self.weight.any():
            raise nothing_left(data)
        self._bridges = [_bridge(workspace().comm.allreduce(live, "max")) for live in self.live]
        self.gap_count = 0
        for key, span in sorted(self._gaps.items()):
            self._gaps[key] = slice(self.gap_count, self.gap_count + span.stop)
            self.gap_count += span.stop

    def _lay_out(self, totals: tuple[np.ndarray, np.ndarray], block: Block) -> None:
        sums, timelines = totals
        own, size = self.filters[block.index], self.grid.size
        index, response = np.empty((block.shape[0], own.length), np.int32), own.response(block.rows)
        weights = block.weights if (live := response.max(axis=1, keepdims=True) > 0).all() else block.weights * live
        kernels.lay_out(index, frozen(block.pixel), compact(block.flags), compact(weights), frozen(own.places), size)
        self._index[block.index][block.rows], self._responses[block.index][block.rows] = index, response
        self._gaps[block.index, block.rows.start] = span = slice(0, max(int(index.max()) + 1 - size, 0))
        timelines[block.index] += np.count_nonzero(index[:, 0] >= 0)
        self.live[block.index][(index.view(np.uint32) < size).any(axis=0)] = 1
        lines = np.repeat(own.diagonal(block.rows, response)[:, None], own.length, axis=1).astype(self.precision)
        kernels.collect(lines, frozen(index), sums[:size], np.empty(span.stop), np.zeros(own.length))
        # The scan's summed response goes where its common noise does, on as many frequencies.
        total = response[index[:, 0] >= 0].sum(axis=0)
        self.common(sums, block.index)[:] += np.interp(
            np.linspace(0, 1, own.length), np.linspace(0, 1, len(total)), total
        )

    def common(self, shared: np.ndarray, scan: int) -> np.ndarray:
        """A scan's part of the shared unknowns."""
        return shared[self._starts[scan] : self._starts[scan + 1]]

    def index(self, block: Block) -> np.ndarray:
        """The unknown at each place of the block's timelines: a pixel, or the grid's size plus the gap's number."""
        return frozen(self._index[block.index][block.rows])

    def gap_span(self, block: Block) -> slice:
        """Where the block's gaps are among this rank's."""
        return self._gaps[block.index, block.rows.start]

    def diagonal(self, block: Block) -> np.ndarray:
        """Each timeline's filter at lag 0."""
        return self.filters[block.index].diagonal(block.rows, self._responses[block.index][block.rows])

    def _filter_and_collect(self, lines_of: Callable[[Block, np.ndarray], Iterator[np.ndarray]]) -> Unknowns:
        """The transpose of the model, times N^-1, times some timelines that come in batches."""
        gaps, size = room(self.gap_count), self.grid.size

        def add(shared: np.ndarray, block: Block) -> None:
            own, span = self.filters[block.index], self.gap_span(block)
            index, response = self.index(block), self._responses[block.index][block.rows]
            values, common = np.empty(span.stop - span.start), self.common(shared, block.index)
            for rows, lines in zip(_batches(block), lines_of(block, index), strict=True):
                kernels.collect(own.apply(lines, response[rows]), index[rows], shared[:size], values, common)
            gaps[span] = values

        shared = self.data.accumulate(lambda: np.zeros(self.size), add)
        for scan, own in enumerate(self.filters):
            common = self.common(shared, scan)
            common[:] = 0 if own.common_weight is None else self._bridges[scan].T @ common
        return Unknowns(shared, gaps)

    def right_hand_side(self, residuals: Callable[[Block], np.ndarray]) -> Unknowns:
        def lines_of(block: Block, index: np.ndarray) -> Iterator[np.ndarray]:
            values, places = residuals(block), self.filters[block.index].places
            for rows in _batches(block):
                lines = np.zeros(index[rows].shape, self.precision)
                lines[:, places] = values[rows]
                lines[index[rows].view(np.uint32) >= self.grid.size] = 0
                yield lines

        return self._filter_and_collect(lines_of)

    def apply(self, unknowns: Unknowns) -> Unknowns:
        image = frozen(unknowns.shared[: self.grid.size])
        commons = [frozen(bridge @ self.common(unknowns.shared, scan)) for scan, bridge in enumerate(self._bridges)]

        def lines_of(block: Block, index: np.ndarray) -> Iterator[np.ndarray]:
            gaps, common = frozen(unknowns.gaps[self.gap_span(block)]), commons[block.index]
            for rows in _batches(block):
                lines = np.empty(index[rows].shape, self.precision)
                kernels.spread(lines, index[rows], image, gaps, common)
                yield lines

        product = self._filter_and_collect(lines_of)
        for scan, own in enumerate(self.filters):
            if own.common_weight is not None:
                self.common(product.shared, scan)[:] += self._bridges[scan].T @ on_cosines(
                    commons[scan], own.common_weight
                )
        return product

    def noise_in_gaps(self, unknowns: Unknowns, block: Block) -> np.ndarray:
        """The likeliest noise, common part included, at the block's samples that are gaps; zero at the others."""
        index = self._index[block.index][block.rows][:, self.filters[block.index].places] - self.grid.size
        return -np.append(unknowns.gaps[self.gap_span(block)], 0.0)[np.maximum(index, -1)]


def _bridge(live: np.ndarray) -> Any:
    """The matrix that draws the common noise straight across the places where no detector has a sample.

    Left free there, it would trade against the gaps' own unknowns, and take a thousand iterations to settle.
    """
    known, places = np.flatnonzero(live) if live.any() else np.zeros(1, int), np.arange(len(live))
    fraction, before = np.modf(np.interp(places, known, np.arange(len(known))))
    columns = known[np.minimum([before, before + 1], len(known) - 1).astype(int)]
    return sparse.csr_array(
        (np.append(1 - fraction, fraction), (np.tile(places, 2), columns.ravel())), (len(live),) * 2
    )


def _batches(block: Block) -> list[slice]:
    return [slice(row, row + _BATCH) for row in range(0, block.shape[0], _BATCH)]


def on_cosines(values: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return fft.idct(fft.dct(values) * gain)
