"""The normal equations of generalised least squares, and their preconditioner."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, sparse

from undrift import Block, Timelines, workspace
from undrift.products.rows import allocate
from undrift_steps.common.motion import Motion
from undrift_steps.common.passes import grid_of, nothing_left, require_maps
from undrift_steps.mapping.noise_filters import filters_of
from undrift_steps.mapping.unknowns import Unknowns, room
from undrift_steps.numerics import gls_kernels as kernels
from undrift_steps.numerics.compiled import compact, frozen

_BATCH = 16  # timelines: enough to fill the FFT's vector lanes, few enough to stay in cache


@dataclass
class _Part:
    """Where a block's gaps are among this rank's, and how many it has."""

    start: int
    count: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.count)


class GlsSystem:
    """The model is d = P m + c + g + n, with c the noise common to a scan and g free in each gap.

    Bad and masked samples and turnarounds are gaps. Solving for g is exactly GLS on the remaining samples.
    """

    def __init__(self, data: Timelines, precision: type[np.floating]) -> None:
        self.data, self.grid, self.precision = data, grid_of(data), precision
        self.filters = filters_of(data)
        self._starts = self.grid.size + np.cumsum([0, *(own.length for own in self.filters)])
        require_maps(self.grid, per_thread=4, shared=24, extra=8 * (self._starts[-1] - self.grid.size) * 16)
        # Each place's unknown and each detector's response are needed in every iteration.
        self._index, self._responses = [], []
        for scan, own in zip(data.scans, self.filters, strict=True):
            assert scan.own is not None
            self._index.append(allocate((scan.shape[0], own.length), np.int32, scan.own))
            self._responses.append(allocate((scan.shape[0], own.response(slice(1)).shape[1]), precision, scan.own))
        self._live = [np.zeros(own.length, np.uint8) for own in self.filters]
        self._parts: dict[tuple[int, int], _Part] = {}
        sums = data.accumulate(lambda: np.zeros(self._starts[-1]), self._lay_out, "filters")
        self.weight = sums[: self.grid.size]
        """The diagonal of P'N^-1 P, without the terms between samples."""
        if not self.weight.any():
            raise nothing_left(data)
        self._bridges = [_bridge(workspace().team.combine(live, "max")) for live in self._live]
        self.gap_count = 0
        for _, part in sorted(self._parts.items()):
            part.start, self.gap_count = self.gap_count, self.gap_count + part.count
        self._prepare_preconditioner(sums)

    def _lay_out(self, sums: np.ndarray, block: Block) -> None:
        own, size = self.filters[block.index], self.grid.size
        index, response = np.empty((block.shape[0], own.length), np.int32), own.response(block.rows)
        weights = block.weights if (live := response.max(axis=1, keepdims=True) > 0).all() else block.weights * live
        kernels.lay_out(index, frozen(block.pixel), compact(block.flags), compact(weights), frozen(own.places), size)
        self._index[block.index][block.rows], self._responses[block.index][block.rows] = index, response
        self._parts[block.index, block.rows.start] = part = _Part(0, max(int(index.max()) + 1 - size, 0))
        self._live[block.index][(index.view(np.uint32) < size).any(axis=0)] = 1
        lines = np.repeat(own.diagonal(block.rows, response)[:, None], own.length, axis=1).astype(self.precision)
        kernels.collect(lines, frozen(index), sums[:size], np.empty(part.count), np.zeros(own.length))
        # The scan's summed response goes where its common noise does, on as many frequencies.
        total = response[index[:, 0] >= 0].sum(axis=0)
        self._common(sums, block.index)[:] += np.interp(
            np.linspace(0, 1, own.length), np.linspace(0, 1, len(total)), total
        )

    def _common(self, shared: np.ndarray, scan: int) -> np.ndarray:
        return shared[self._starts[scan] : self._starts[scan + 1]]

    def _prepare_preconditioner(self, sums: np.ndarray) -> None:
        """For the map: a filter that undoes N^-1 as the scans lay it on the sky. For the rest: the diagonal."""
        self._gains = [self._common(sums, scan).copy() for scan in range(len(self.filters))]
        self._scale = np.divide(1, np.sqrt(self.weight), out=np.zeros(self.grid.size), where=self.weight > 0)
        self._padded = tuple(fft.next_fast_len(length + min(length, 32), real=True) for length in self.grid.shape)
        ky, kx = fft.fftfreq(self._padded[0])[:, None], fft.rfftfreq(self._padded[1])
        response, total = np.zeros((len(ky), len(kx))), 0.0
        for gain, own, velocities in zip(self._gains, self.filters, Motion(self.data).velocities, strict=True):
            for y, x in _typical(velocities):
                # No leg is longer than the map, so none sees a wave as quite constant.
                frequency = np.hypot(ky * y + kx * x, np.hypot(y, x) / (2 * max(self.grid.shape)))
                seen = np.interp(abs((frequency + 0.5) % 1 - 0.5), np.linspace(0, 0.5, len(gain)), gain)
                response, total = response + len(own.places) * seen, total + len(own.places) * gain.mean()
        # Rounding to pixels scatters some of each wave to all frequencies.
        rounding = np.minimum((2 * np.pi) ** 2 * (ky**2 + kx**2) / 12, 0.5) + 1e-4
        self._inverse = 1 / (np.maximum(response, 0) / total * (1 - rounding) + rounding) if total else 1.0
        self._gap_scale = Unknowns(np.ones(self._starts[-1]), room(self.gap_count))

        def scale_gaps(_: None, block: Block) -> None:
            counts = np.count_nonzero(self._index[block.index][block.rows] >= self.grid.size, axis=1)
            diagonal = self.filters[block.index].diagonal(block.rows, self._responses[block.index][block.rows])
            self._gap_scale.gaps[self._part(block).span] = 1 / np.repeat(diagonal, counts)

        self.data.fold(lambda: None, scale_gaps)

    def _part(self, block: Block) -> _Part:
        return self._parts[block.index, block.rows.start]

    def precondition(self, residual: Unknowns) -> Unknowns:
        result, (height, width) = residual * self._gap_scale, self.grid.shape
        image = fft.rfft2((residual.shared[: self.grid.size] * self._scale).reshape(height, width), self._padded)
        image = fft.irfft2(image * self._inverse, self._padded)[:height, :width]
        result.shared[: self.grid.size] = image.ravel() * self._scale
        for scan, own in enumerate(self.filters):
            common = self._common(result.shared, scan)
            if own.common_weight is not None:
                live = self._live[scan]
                common[:] = live * _on_cosines(common * live, 1 / (self._gains[scan] + own.common_weight))
        return result

    def _filter_and_collect(self, lines_of: Callable[[Block, np.ndarray], Iterator[np.ndarray]]) -> Unknowns:
        """The transpose of the model, times N^-1, times some timelines that come in batches."""
        gaps, size = room(self.gap_count), self.grid.size

        def add(shared: np.ndarray, block: Block) -> None:
            own, part = self.filters[block.index], self._part(block)
            index, response = frozen(self._index[block.index][block.rows]), self._responses[block.index][block.rows]
            values, common = np.empty(part.count), self._common(shared, block.index)
            for rows, lines in zip(_batches(block), lines_of(block, index), strict=True):
                kernels.collect(own.apply(lines, response[rows]), index[rows], shared[:size], values, common)
            gaps[part.span] = values

        shared = self.data.accumulate(lambda: np.zeros(self._starts[-1]), add)
        for scan, own in enumerate(self.filters):
            common = self._common(shared, scan)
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
        commons = [frozen(bridge @ self._common(unknowns.shared, scan)) for scan, bridge in enumerate(self._bridges)]

        def lines_of(block: Block, index: np.ndarray) -> Iterator[np.ndarray]:
            gaps, common = frozen(unknowns.gaps[self._part(block).span]), commons[block.index]
            for rows in _batches(block):
                lines = np.empty(index[rows].shape, self.precision)
                kernels.spread(lines, index[rows], image, gaps, common)
                yield lines

        product = self._filter_and_collect(lines_of)
        for scan, own in enumerate(self.filters):
            if own.common_weight is not None:
                self._common(product.shared, scan)[:] += self._bridges[scan].T @ _on_cosines(
                    commons[scan], own.common_weight
                )
        return product

    def noise_in_gaps(self, unknowns: Unknowns, block: Block) -> np.ndarray:
        """The likeliest noise, common part included, at the block's samples that are gaps; zero at the others."""
        index = self._index[block.index][block.rows][:, self.filters[block.index].places] - self.grid.size
        return -np.append(unknowns.gaps[self._part(block).span], 0.0)[np.maximum(index, -1)]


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


def _on_cosines(values: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return fft.idct(fft.dct(values) * gain)


def _typical(velocities: np.ndarray) -> list[np.ndarray]:
    """Four velocities that stand for all, back and forth being alike."""
    if len(velocities) < 4:
        return list(velocities)
    turn = np.angle(np.exp(2j * np.arctan2(*velocities.T)).mean()) / 2
    along = velocities * np.where(velocities @ [np.sin(turn), np.cos(turn)] < 0, -1, 1)[:, None]
    across = np.arctan2(along @ [np.cos(turn), -np.sin(turn)], along @ [np.sin(turn), np.cos(turn)])
    return [np.median(part, axis=0) for part in np.array_split(along[np.argsort(across)], 4)]
