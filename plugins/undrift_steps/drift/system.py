"""The normal equations of SLS on timelines, in the form that the solvers take."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from undrift import Block, Timelines, workspace
from undrift_steps.drift.model import Model
from undrift_steps.drift.normal_matrix import BinnedWaveforms
from undrift_steps.drift.operators import LANES, Operators
from undrift_steps.drift.projection import Projection, project_data
from undrift_steps.drift.threshold import weak_threshold
from undrift_steps.numerics import patches
from undrift_steps.numerics.sls import Data
from undrift_steps.numerics.weak_modes import MOST_MODES, Constants
from undrift_steps.toolkit import Maps, Motion, grid_of, measure_motion

SLS_MAPS = Maps(per_thread=LANES, shared=12)
_SOLVER_VECTORS = 40  # of the drift's size, that a solve holds at once


@dataclass
class TimelineSystem:
    """X'WZX = X'WX - B'(P'WP)^-1 B, with B = P'WX. In whitened coordinates X'WX is the identity."""

    operators: Operators
    projection: Projection
    motion: Motion
    through_sky: np.ndarray | None = None
    """B'(P'WP)^-1 B, if it was formed."""

    def __post_init__(self) -> None:
        self.model, self.grid = self.operators.model, grid_of(self.operators.data)
        self.whitening = self.projection.whitening()
        self.size = self.whitening.size
        self.pixels = int(np.count_nonzero(self.projection.weight))
        self.threshold = weak_threshold(self.model, self.motion, self.pixels)
        kept = self.whitening.kept
        self.kinds = np.append(self.model.kinds()[kept], np.full(self.size - len(kept), -1))
        self.pivots = np.append(self.whitening.factor[kept, 0], np.ones(self.size - len(kept)))
        self._inverse_weight = _paired(_inverse(self.projection.weight))

    def _naive_maps(self, vectors: np.ndarray) -> np.ndarray:
        """(P'WP)^-1 P'W X a of some drifts, in pairs, each with its spare pixel at zero."""
        maps = self.operators.scatter_pairs(self.whitening.coefficients(vectors))
        maps *= self._inverse_weight
        return maps

    def maps_of(self, vectors: np.ndarray) -> Iterator[np.ndarray]:
        """The flat naive map of each of some drifts."""
        for batch in _batches(vectors):
            maps = self._naive_maps(batch)
            yield from (maps[number // 2, :-1, number % 2] for number in range(len(batch)))

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """One scatter and one gather over the pixel indices."""
        gathered = [self.operators.gather_pairs(self._naive_maps(batch))[: len(batch)] for batch in _batches(vectors)]
        return vectors - self.whitening.coordinates(np.vstack(gathered))

    def matrix(self) -> np.ndarray:
        assert self.through_sky is not None
        whiten = self.whitening.coordinates
        return np.eye(self.size) - whiten(whiten(self.through_sky).T)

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
            SLS_MAPS.require(self.grid, extra=_vector_bytes(model) + 8 * self.size * 6 * MOST_MODES)
            roots = _patch_roots(self.operators)[self.grid.size + self.whitening.kept]
            patch[: len(roots)] = np.unique(roots, return_inverse=True)[1]
        return Constants(level, patch)


def normal_equations(data: Timelines, model: Model, direct: bool = False) -> tuple[TimelineSystem, Data]:
    """Go over the timelines for both sides of the equations. With `direct`, form the matrix too, if memory allows."""
    grid, operators = grid_of(data), Operators(data, model)
    reserved = SLS_MAPS.require(grid, extra=_vector_bytes(model))
    waveforms = BinnedWaveforms(model, grid.size, data.size, reserved) if direct else None
    sums = project_data(operators, waveforms.add if waveforms else None)
    system = TimelineSystem(operators, sums, measure_motion(data))
    inverse_weight = _inverse(sums.weight)
    naive = sums.binned * inverse_weight
    products = waveforms and waveforms.products(inverse_weight, naive, partial(operators.visit_all, waveforms.add))
    if products:
        system.through_sky, gathered = products
    else:
        gathered = operators.gather_pairs(_paired(naive)[None])[0]
    rhs, baseline = system.whitening.coordinates(np.array([sums.projected - gathered, sums.projected]))
    return system, Data(rhs, sums.total - float(naive @ sums.binned), sums.total, sums.count, baseline)


def _vector_bytes(model: Model) -> float:
    return 8 * model.size * (workspace().threads * (LANES + model.first_width) + _SOLVER_VECTORS)


def _patch_roots(operators: Operators) -> np.ndarray:
    """For each pixel, and then each coefficient of the first term, a label that all those linked to it share."""
    model, comm = operators.model, workspace().comm

    def start() -> np.ndarray:
        return np.arange(operators.pixels + model.first_size)

    def add(parents: np.ndarray, block: Block) -> None:
        patches.link(parents, model.on(block), operators.samples(block), operators.pixels, model.first_width)

    parents = start()
    for forest in operators.data.fold(start, add, "patches"):
        patches.merge_forests(parents, forest)
    if comm.size > 1:
        for rank in range(comm.size):
            patches.merge_forests(parents, comm.allreduce(parents * (comm.rank == rank)))
    return parents


def _inverse(weight: np.ndarray) -> np.ndarray:
    return np.divide(1, weight, out=np.zeros(len(weight)), where=weight > 0)


def _paired(image: np.ndarray) -> np.ndarray:
    """The image twice over, with a spare pixel of zero."""
    pair = np.zeros((len(image) + 1, 2))
    pair[:-1, 0] = pair[:-1, 1] = image
    return pair


def _batches(vectors: np.ndarray) -> list[np.ndarray]:
    return [vectors[start : start + LANES] for start in range(0, len(vectors), LANES)]
