"""Passes over the data and, in the same go, over simulations of them. The data are realisation 0."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from undrift import Block, Timelines
from undrift_steps.drift.destriping import kernels
from undrift_steps.drift.destriping.kernels import REALISATIONS
from undrift_steps.drift.operators import Operators
from undrift_steps.drift.projection import project_data
from undrift_steps.numerics.compiled import aligned_zeros, frozen
from undrift_steps.toolkit import Placer, grid_of, kernel_bytes

_SEED = 20130107  # any number; fixed, so that a fit repeats exactly
_NOISE_BYTES = 24 * REALISATIONS  # for each sample, while the noise is drawn


@dataclass
class SlopedOperators:
    """X and P for a sky with slopes. The signals of `places` are the samples' x and y within their pixels."""

    operators: Operators
    places: tuple[Timelines, Timelines]

    def arguments(self, block: Block) -> tuple[Any, ...]:
        """What every kernel takes last."""
        x, y = (Block(data.scans[block.index], block.index, block.rows).signal for data in self.places)
        places = (frozen(values.astype(np.float32, copy=False)) for values in (x, y))
        return *places, self.operators.model.on(block), self.operators.samples(block)

    def scatter(self, coefficients: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """P'W X a, as (pixels, 3, REALISATIONS), in the pixels that are `wanted`."""
        return self._sum(kernels.scatter, (self.operators.pixels, 3, REALISATIONS), coefficients, wanted)

    def gather(self, maps: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """X'W P m, as (coefficients, REALISATIONS), for maps that are zero but in the pixels `wanted`."""
        return self._sum(kernels.gather, (self.operators.model.size, REALISATIONS), maps, wanted)

    def _sum(
        self, kernel: Callable[..., None], shape: tuple[int, ...], factor: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        data, factor, wanted = self.operators.data, frozen(factor), frozen(np.append(wanted, False))

        def add(total: np.ndarray, block: Block) -> None:
            kernel(total, factor, wanted, *self.arguments(block))

        return data.accumulate(lambda: aligned_zeros(shape), add, sample_bytes=kernel_bytes(data, ["pixel"]) + 24)


@dataclass
class Sums:
    """The sums over the data, and over each simulation's white noise, which has unit variance at unit weight."""

    sloped: SlopedOperators
    count: int  # of the samples in the fit
    gram: Any  # X'WX
    moments: np.ndarray  # of the samples' places in each pixel, as `sloped_sky` takes them
    binned: np.ndarray  # P'Wd
    projected: np.ndarray  # X'Wd
    totals: np.ndarray  # d'Wd

    @property
    def operators(self) -> Operators:
        return self.sloped.operators

    @property
    def weight(self) -> np.ndarray:
        return self.moments[:, 0]

    @staticmethod
    def scales(variance: float) -> np.ndarray:
        """What each realisation is multiplied by, for noise of this variance."""
        return np.append(1.0, np.full(REALISATIONS - 1, np.sqrt(variance)))

    def binned_less(self, coefficients: np.ndarray, variance: float) -> np.ndarray:
        """P'W (d - X a)."""
        return self.scales(variance) * self.binned - self.sloped.scatter(coefficients, self.weight > 0)

    def totals_less(self, coefficients: np.ndarray, variance: float) -> np.ndarray:
        """|d - X a|^2."""
        scales = self.scales(variance)
        change = (self.gram @ coefficients - 2 * scales * self.projected) * coefficients
        return scales**2 * self.totals + change.sum(axis=0)


def sum_realisations(operators: Operators) -> Sums:
    """Go over the data, and over simulated noise that has their weights."""
    projection, (of_scans, of_detectors) = project_data(operators), operators.model.ranks
    sloped = SlopedOperators(operators, (_places(operators.data, 0), _places(operators.data, 1)))
    shapes = (
        (operators.pixels + 1, 3, REALISATIONS),
        (operators.model.size, REALISATIONS),
        (REALISATIONS,),
        (operators.pixels + 1, REALISATIONS),
    )

    def add(totals: tuple[np.ndarray, ...], block: Block) -> None:
        values = np.empty((*block.shape, REALISATIONS))
        for rank, timeline in zip(of_detectors[block.index][block.rows], values, strict=True):
            np.random.default_rng([_SEED, of_scans[block.index], rank]).standard_normal(out=timeline)
        values /= np.sqrt(np.where(block.weights > 0, block.weights, 1.0))[:, :, None]
        values[:, :, 0] = block.signal
        kernels.add_values(*totals, values, *sloped.arguments(block))

    binned, projected, totals, moments = operators.data.accumulate(
        lambda: tuple(map(aligned_zeros, shapes)), add, "simulated noise", sample_bytes=_NOISE_BYTES
    )
    return Sums(sloped, projection.count, projection.gram(), moments[:-1], binned[:-1], projected, totals)


def standard_draws(ranks: np.ndarray) -> np.ndarray:
    """Unit normal numbers for each simulation's drift, a row for each unknown of these ranks. The data's are zeros."""
    draws = np.random.default_rng(_SEED).standard_normal((len(ranks), REALISATIONS))[ranks]
    draws[:, 0] = 0.0
    return draws


def _places(data: Timelines, axis: int) -> Timelines:
    """Timelines of each sample's x or y within its pixel; of zeros, if only the pixels are known."""
    grid = grid_of(data)
    placer = Placer(grid) if grid.wcs is not None else None

    def place(block: Block) -> dict[str, np.ndarray]:
        if placer is None or not block.scan.has_positions:
            return {"signal": np.zeros(block.shape)}
        position = np.nan_to_num(placer(block)[axis], posinf=0.0, neginf=0.0)
        return {"signal": position - np.floor(position + 0.5)}

    return data.rewrite(place, "places")
