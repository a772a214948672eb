"""The normal equations of SLS on timelines, in the form that the solvers take."""

import numpy as np

from undrift import Block, Timelines, workspace
from undrift_steps.common.motion import Motion
from undrift_steps.common.passes import grid_of, require_maps
from undrift_steps.drift.model import Model
from undrift_steps.drift.normal_matrix import BinnedWaveforms
from undrift_steps.drift.projection import Projection
from undrift_steps.drift.threshold import weak_threshold
from undrift_steps.numerics import drift_kernels as kernels
from undrift_steps.numerics.compiled import frozen
from undrift_steps.numerics.sls import Data
from undrift_steps.numerics.weak_modes import MOST_MODES, Constants

_LANES = 4  # vectors that share a pass


class TimelineSystem:
    """X'WZX = X'WX - B'(P'WP)^-1 B, with B = P'WX. In whitened coordinates X'WX is the identity."""

    def __init__(self, data: Timelines, model: Model, direct: bool) -> None:
        self.timelines, self.model, self.grid = data, model, grid_of(data)
        self._declared = 8 * model.size * (workspace().threads * (_LANES + model.first_width) + 40)
        declared = require_maps(self.grid, per_thread=_LANES, shared=12, extra=self._declared)
        self._binned = BinnedWaveforms(model, self.grid.size, data.size, declared) if direct else None
        self.projection = sums = Projection(data, model, visit=self._binned.add if self._binned else None)
        self.whitening, self.size = sums.whitening, sums.whitening.size
        self.pixels = int(np.count_nonzero(sums.weight))
        self._inverse_weight = np.divide(1, sums.weight, out=np.zeros(self.grid.size), where=sums.weight > 0)
        self.naive = sums.binned * self._inverse_weight
        if self._binned:
            self._through_sky, gathered = self._binned.products(self._inverse_weight, self.naive)
        else:
            gathered = self._gather(np.append(self.naive, 0.0)[None])[0]
        rhs = self.whitening.coordinates((sums.projected - gathered)[None])[0]
        self.data = Data(rhs, sums.total - float(self.naive @ sums.binned), sums.total, sums.count)
        kept, others = self.whitening.kept, self.size - len(self.whitening.kept)
        self.kinds = np.append(model.kinds()[kept], np.full(others, -1))
        self.pivots = np.append(self.whitening.factor[kept, 0], np.ones(others))
        self.motion = Motion(data)
        self.threshold = weak_threshold(model, self.motion, self.pixels)

    def maps_of(self, vectors: np.ndarray) -> np.ndarray:
        """The naive maps (P'WP)^-1 P'W X a of some drifts, each with its spare pixel at zero."""
        coefficients = frozen(self.whitening.coefficients(vectors))

        def add(maps: np.ndarray, block: Block) -> None:
            kernels.scatter(maps, coefficients, self.model.on(block), self.projection.samples(block))

        maps = self.timelines.accumulate(lambda: np.zeros((len(vectors), self.grid.size + 1)), add)
        maps[:, :-1] *= self._inverse_weight
        maps[:, -1] = 0
        return maps

    def _gather(self, maps: np.ndarray) -> np.ndarray:
        maps = frozen(maps)

        def add(sums: np.ndarray, block: Block) -> None:
            kernels.gather(sums, maps, self.model.on(block), self.projection.samples(block))

        return self.timelines.accumulate(lambda: np.zeros((len(maps), self.model.size)), add)

    def batches(self, vectors: np.ndarray) -> list[np.ndarray]:
        """The vectors, as many at a time as a pass takes."""
        return [vectors[start : start + _LANES] for start in range(0, len(vectors), _LANES)]

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """One scatter and one gather over the pixel indices."""
        return vectors - np.vstack(
            [self.whitening.coordinates(self._gather(self.maps_of(x))) for x in self.batches(vectors)]
        )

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
            require_maps(self.grid, _LANES, shared=12, extra=self._declared + 8 * self.size * 6 * MOST_MODES)
            roots = self._roots()[self.grid.size + self.whitening.kept]
            patch[: len(roots)] = np.unique(roots, return_inverse=True)[1]
        return Constants(level, patch)

    def _roots(self) -> np.ndarray:
        def start() -> np.ndarray:
            return np.arange(self.grid.size + self.model.first_size)

        def add(parents: np.ndarray, block: Block) -> None:
            samples = self.projection.samples(block)
            kernels.link(parents, self.model.on(block), samples, self.grid.size, self.model.first_width)

        parents, team = start(), workspace().team
        for forest in self.timelines.fold(start, add, "patches"):
            kernels.merge_forests(parents, forest)
        for rank in range(team.size if team.size > 1 else 0):
            kernels.merge_forests(parents, team.combine(parents * (team.rank == rank)))
        return parents
