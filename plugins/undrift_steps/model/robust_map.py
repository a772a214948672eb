"""A map that glitches do not move, by reweighted sums: unlike a median, those add up over blocks and ranks."""

from dataclasses import dataclass

import numpy as np

from undrift import Block, Timelines
from undrift.sdk import BAD
from undrift_steps.model.strips import by_strips
from undrift_steps.numerics.binning import (
    COUNT,
    SQUARES,
    WEIGHT,
    mean_of,
    scatter_of,
)
from undrift_steps.numerics.compiled import aligned_zeros, compact, frozen, kernel
from undrift_steps.numerics.robust import insert_sorted, median_of_sorted
from undrift_steps.numerics.stretches import STRETCH, enter_stretch, new_stretch, visit_pixel
from undrift_steps.numerics.vectors import load_quad, quad, store
from undrift_steps.toolkit import bin_moments, grid_of, kernel_bytes

CAUCHY_WIDTH = 2.0  # sigma: a sample so far off has half the weight
_ROUGH = 3.0  # times the usual rms: a pixel that scatters more holds a glitch or a source


@dataclass(frozen=True)
class RobustMap:
    """Maps of the sky's `level`, NaN where unobserved, and of the `count` and `weight` of the samples."""

    level: np.ndarray
    count: np.ndarray
    weight: np.ndarray
    scatter: np.ndarray
    """The rms of the samples about the level. It is from their mean size, which a glitch raises far less."""
    sample_variance: float
    """The typical variance of a sample of unit weight about its pixel's mean."""
    squares: float
    """The weighted sum of the squares of all samples about their pixels' means."""

    @property
    def variance(self) -> np.ndarray:
        """That of the level; 0 where it is the neighbours'."""
        return np.divide(self.sample_variance, self.weight, out=np.zeros(self.weight.shape), where=self.count > 2)

    @classmethod
    def of(cls, data: Timelines, moments: np.ndarray | None = None) -> RobustMap:
        """Two rounds are enough, since each shrinks a glitch's effect about a hundred times. `moments` saves a pass."""
        shape = grid_of(data).shape
        moments = bin_moments(data) if moments is None else moments
        count, weight = (by_strips(np.copy, moments[:, column].reshape(shape)) for column in (COUNT, WEIGHT))
        level, variance = _first_guess(moments, shape)
        squares = float(moments[:, SQUARES].sum())
        del moments
        level += _reweigh(data, level, variance)[0]
        # One or two samples cannot outvote a glitch, so their neighbours are asked instead.
        many = count > 2
        _take_from_neighbours(level, (count > 0) & ~many)
        change, sizes = _reweigh(data, level, variance)
        np.add(level, change, out=level, where=many)
        scatter = by_strips(rms_from_sizes, sizes, weight)
        return cls(level, count, weight, scatter, float(np.nan_to_num(variance)), squares)


def rms_from_sizes(sizes: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """That of Gaussian residuals, from the weighted sum of their sizes; NaN where there is no weight."""
    return np.sqrt(np.pi / 2) * sizes / np.where(weight > 0, weight, np.nan)


def _first_guess(moments: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, float]:
    """A map to start from, and the variance of a sample of unit weight.

    A glitch with a tail can hold most of a pixel's samples. That pixel then scatters far more than its neighbours do,
    as one on a source does not, and it starts from their level.
    """
    squares, freedom, variance = scatter_of(moments)
    mean = mean_of(moments).reshape(shape)
    scatter = (squares / np.where(freedom > 0, freedom, np.nan)).reshape(shape)
    rough = scatter > _ROUGH**2 * variance
    rough[rough] = scatter[rough] > _ROUGH**2 * np.nan_to_num(neighbours_median(scatter, rough))
    _take_from_neighbours(mean, rough)
    return mean, variance


def _take_from_neighbours(image: np.ndarray, pixels: np.ndarray) -> None:
    medians = neighbours_median(image, pixels)
    image[pixels] = np.where(np.isnan(medians), image[pixels], medians)


def neighbours_median(image: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The median of the observed neighbours of the pixels `wanted`; NaN where there are fewer than two."""
    return _neighbours_median(frozen(image), np.flatnonzero(wanted))


@kernel
def _neighbours_median(image: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    (height, width), medians, ordered = image.shape, np.empty(len(pixels)), np.empty(8)
    for k in range(len(pixels)):
        row, column = divmod(pixels[k], width)
        count = 0
        for y in range(max(row - 1, 0), min(row + 2, height)):
            for x in range(max(column - 1, 0), min(column + 2, width)):
                if (y != row or x != column) and not np.isnan(image[y, x]):
                    insert_sorted(ordered, count, image[y, x])
                    count += 1
        medians[k] = median_of_sorted(ordered, count) if count > 1 else np.nan
    return medians


def _reweigh(data: Timelines, level: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """The step toward Cauchy's estimate of each pixel, and the weighted sum of the sizes of its residuals."""
    scale = CAUCHY_WIDTH**2 * variance if variance > 0 else np.inf

    def add(sums: np.ndarray, block: Block) -> None:
        add_robust(sums, *kernel_arrays(block), BAD, scale)

    sums = data.accumulate(lambda: robust_sums(level), add, "robust map", sample_bytes=kernel_bytes(data))
    shares, moves, sizes, _ = sums.T.reshape(4, *level.shape)
    return by_strips(lambda moves, shares: moves / np.where(shares > 0, shares, np.inf), moves, shares), sizes


def kernel_arrays(block: Block) -> tuple[np.ndarray, ...]:
    """The signal, pixels, flags and weights, in the form that kernels take."""
    return frozen(block.signal), frozen(block.pixel), compact(block.flags), compact(block.weights)


def robust_sums(sky: np.ndarray) -> np.ndarray:
    """Room for the sums of `add_robust`. The sky is their last column, so that one read from memory fetches all."""
    sums = aligned_zeros((sky.size, 4))
    sums[:, 3] = sky.ravel()
    return sums


@kernel
def add_robust(
    sums: np.ndarray, signal: np.ndarray, pixel: np.ndarray, flags: np.ndarray, weights: np.ndarray, exclude: int,
    scale: float,
) -> None:  # fmt: skip
    """Add u, u r and w |r| to each pixel's `sums`, where r is the residual and u = w / (w r^2 + scale)."""
    stretch = new_stretch()
    for start in range(0, signal.shape[1], STRETCH):
        for row in range(len(signal)):
            for i in range(enter_stretch(stretch, signal, pixel, flags, weights, exclude, row, start)):
                p = visit_pixel(sums, stretch, i)
                if p < len(sums):
                    weight, at = stretch.weight[i], 4 * np.int64(p)
                    residual = stretch.value[i] - sums[p, 3]
                    share = weight / (weight * residual * residual + scale)
                    store(sums, at, load_quad(sums, at) + quad(share, share * residual, weight * abs(residual), 0.0))
