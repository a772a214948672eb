"""The normal equations of SLS on timelines, in the form that the solvers take."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from undrift import Block, Timelines, workspace
from undrift_steps.drift.model import Model
from undrift_steps.drift.normal_matrix import BinnedWaveforms
from undrift_steps.drift.projection import Projection
from undrift_steps.drift.threshold import weak_threshold
from undrift_steps.numerics import drift_kernels as kernels
from undrift_steps.numerics import patches
from undrift_steps.numerics.compiled import frozen
from undrift_steps.numerics.sls import Data
from undrift_steps.numerics.weak_modes import MOST_MODES, Constants
from undrift_steps.toolkit import Maps, Motion, grid_of, kernel_bytes

_LANES = 4  # vectors that share a pass
SLS_MAPS = Maps(per_thread=_LANES, shared=12)


class TimelineSystem:
    """X'WZX = X'WX - B'(P'WP)^-1 B, with B = P'WX. In whitened coordinates X'WX is the identity."""

    def __init__(self, data: Timelines, model: Model, direct: bool) -> None:
        self.timelines, self.model, self.grid = data, model, grid_of(data)
        self._bytes = kernel_bytes(data, ["pixel"])
        self._declared = 8 * model.size * (workspace().threads * (_LANES + model.first_width) + 40)
        declared = SLS_MAPS.require(self.grid, extra=self._declared)
        self._binned = BinnedWaveforms(model, self.grid.size, data.size, declared) if direct else None
        self.projection = sums = Projection(data, model, visit=self._binned.add if self._binned else None)
        self.whitening, self.size = sums.whitening, sums.whitening.size
        self.pixels = int(np.count_nonzero(sums.weight))
        inverse_weight = np.divide(1, sums.weight, out=np.zeros(self.grid.size), where=sums.weight > 0)
        self.naive, self._inverse_weight = sums.binned * inverse_weight, _paired(inverse_weight)
        products = None
        if self._binned:
            products = self._binned.products(inverse_weight, self.naive, partial(sums.visit_all, self._binned.add))
        self.has_matrix = products is not None
        if products:
            self._through_sky, gathered = products
        else:
            gathered = self._gather(_paired(self.naive)[None])[0]
        rhs, baseline = self.whitening.coordinates(np.array([sums.projected - gathered, sums.projected]))
        self.data = Data(rhs, sums.total - float(self.naive @ sums.binned), sums.total, sums.count, baseline)
        kept, others = self.whitening.kept, self.size - len(self.whitening.kept)
        self.kinds = np.append(model.kinds()[kept], np.full(others, -1))
        self.pivots = np.append(self.whitening.factor[kept, 0], np.ones(others))
        self.motion = Motion(data)
        self.threshold = weak_threshold(model, self.motion, self.pixels)

    def _scatter(self, vectors: np.ndarray) -> np.ndarray:
        """The naive maps (P'WP)^-1 P'W X a of some drifts, in pairs, each with its spare pixel at zero."""
        coefficients = frozen(np.pad(self.whitening.coefficients(vectors), [(0, len(vectors) % 2), (0, 0)]))

        def add(maps: np.ndarray, block: Block) -> None:
            kernels.scatter(maps, coefficients, self.model.on(block), self.projection.samples(block))

        maps = self._sum((len(coefficients) // 2, self.grid.size + 1, 2), add)
        maps *= self._inverse_weight
        return maps

    def _gather(self, maps: np.ndarray) -> np.ndarray:
        maps = frozen(maps)

        def add(sums: np.ndarray, block: Block) -> None:
            kernels.gather(sums, maps, self.model.on(block), self.projection.samples(block))

        return self._sum((2 * len(maps), self.model.size), add)

    def _sum(self, shape: tuple[int, ...], add: Callable[[np.ndarray, Block], None]) -> np.ndarray:
        return self.timelines.accumulate(lambda: np.zeros(shape), add, sample_bytes=self._bytes)

    def maps_of(self, vectors: np.ndarray) -> Iterator[np.ndarray]:
        """The flat naive map of each of some drifts."""
        for batch in _batches(vectors):
            maps = self._scatter(batch)
            yield from (maps[number // 2, :-1, number % 2] for number in range(len(batch)))

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """One scatter and one gather over the pixel indices."""
        through_sky = [self._gather(self._scatter(batch))[: len(batch)] for batch in _batches(vectors)]
        return vectors - self.whitening.coordinates(np.vstack(through_sky))

    def matrix(self) -> np.ndarray:
        whiten = self.whitening.coordinates
        return np.eye(self.size) - whiten(whiten(self._through_sky).T)

    def constants(self, by_patch: bool) -> Constants:
        """The constant drift, or one for each patch of pixels that the drift's stretches link."""
        model, band = self.model, self.projection.band
        unit = (model.kinds() == 0) * 1.0  # the coefficients of the constant
        sums = band[:, 0] * unit
        for j in range(1, model.first_width):
            sums[j:] += band[j:, j] * unit[:-j]
            sums[:-j] += band[j:, j] * unit[j:]
        level = self.whitening.coordinates(np.pad(sums, (0, model.size - model.first_size))[None])[0]
        level[len(self.whitening.kept) :] = 0
        patch = np.zeros(self.size, np.intp)
        if by_patch:
            SLS_MAPS.require(self.grid, extra=self._declared + 8 * self.size * 6 * MOST_MODES)
            roots = self._roots()[self.grid.size + self.whitening.kept]
            patch[: len(roots)] = np.unique(roots, return_inverse=True)[1]
        return Constants(level, patch)

    def _roots(self) -> np.ndarray:
        def start() -> np.ndarray:
            return np.arange(self.grid.size + self.model.first_size)

        def add(parents: np.ndarray, block: Block) -> None:
            samples = self.projection.samples(block)
            patches.link(parents, self.model.on(block), samples, self.grid.size, self.model.first_width)

        parents, comm = start(), workspace().comm
        for forest in self.timelines.fold(start, add, "patches"):
            patches.merge_forests(parents, forest)
        for rank in range(comm.size if comm.size > 1 else 0):
            patches.merge_forests(parents, comm.allreduce(parents * (comm.rank == rank)))
        return parents


def _paired(image: np.ndarray) -> np.ndarray:
    """The image twice over, with a spare pixel of zero."""
    pair = np.zeros((len(image) + 1, 2))
    pair[:-1, 0] = pair[:-1, 1] = image
    return pair


def _batches(vectors: np.ndarray) -> list[np.ndarray]:
    return [vectors[start : start + _LANES] for start in range(0, len(vectors), _LANES)]
