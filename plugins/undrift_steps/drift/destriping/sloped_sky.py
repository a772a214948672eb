"""The least-squares sky that has a value in each cell of pixels, and two slopes in each patch of cells.

A drift is smooth, and a map of flat pixels is not. So a smooth sky fits a flexible drift better than it fits such a
map, and would be taken for drift. The slopes give the map the same advantage.

This is not the spline of `model.sky`, which is made from a map. Here the sky is an unknown of the fit, and is fitted
anew in every iteration. With values and slopes that takes one sparse product, where a spline would take a solve.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from undrift_steps.drift.destriping.sparse_products import times

_LEAST_SPREAD = 1e-4  # square pixels: a patch has no slope in a direction in which its samples spread less


def squares(shape: tuple[int, ...], side: int) -> np.ndarray:
    """For each pixel, flat: the number of the square of that side in which it lies."""
    y, x = np.indices(shape).reshape(2, -1)
    return y // side * shape[1] + x // side


@dataclass
class SlopedSky:
    """The sparse matrix `basis` has orthonormal skies for columns, and rows of (pixel, value or slope)."""

    basis: Any
    free: np.ndarray
    """The pixels in which the sky is not held at zero."""

    @cached_property
    def transposed(self) -> Any:
        return self.basis.T.tocsr()

    def amplitudes(self, sums: np.ndarray) -> np.ndarray:
        """The coordinates of the skies that fit maps of P'Wd, (pixels, 3, REALISATIONS)."""
        return times(self.transposed, sums.reshape(-1, sums.shape[-1]))

    def fit(self, sums: np.ndarray) -> np.ndarray:
        """The skies themselves, in the same shape."""
        return times(self.basis, self.amplitudes(sums)).reshape(sums.shape)


def sloped_sky(moments: np.ndarray, width: int, cells: np.ndarray, patches: np.ndarray, kept: np.ndarray) -> SlopedSky:
    """The model for a grid of that `width`. No cell spans two patches.

    `kept` is the share of the fitted sky that a prior leaves, from 0 to 1: for each pixel, and alike within a patch.
    `moments` has each pixel's weighted sums of 1, x, y, xx, xy and yy, for the samples' places within the pixel.
    """
    free = (kept > 0) & (moments[:, 0] > 0)
    pixel = np.flatnonzero(free)
    cell = np.unique(cells[pixel], return_inverse=True)[1]
    patch = np.unique(patches[pixel], return_inverse=True)[1]
    weight, first, second = moments[pixel, 0], moments[pixel, 1:3], moments[pixel][:, [[3, 4], [4, 5]]]
    cell_weight = np.bincount(cell, weight)

    # Places are counted from their cell's mean, which makes the slopes orthogonal to the values.
    centre = np.column_stack([pixel % width, pixel // width])
    moment = _totals(cell, weight[:, None] * centre + first)
    centre = centre - (moment / cell_weight[:, None])[cell]
    mixed = centre[:, :, None] * first[:, None, :]
    spread = second + mixed + mixed.transpose(0, 2, 1) + weight[:, None, None] * centre[:, :, None] * centre[:, None, :]
    values, directions = np.linalg.eigh(_totals(patch, spread))
    known = values > _LEAST_SPREAD * np.bincount(patch, weight)[:, None]
    slopes = (directions / np.sqrt(np.where(known, values, np.inf))[:, None, :])[patch]

    entries = [(3 * pixel, cell, cell_weight[cell] ** -0.5)]
    for direction in range(2):
        column, slope = len(cell_weight) + 2 * patch + direction, slopes[:, :, direction]
        entries.append((3 * pixel, column, np.sum(centre * slope, axis=1)))
        entries += [(3 * pixel + 1 + axis, column, slope[:, axis]) for axis in range(2)]
    rows, columns, numbers = (np.concatenate(parts) for parts in zip(*entries, strict=True))
    numbers *= np.sqrt(kept[rows // 3])
    shape = (3 * len(cells), len(cell_weight) + 2 * len(values))
    return SlopedSky(sparse.csr_array((numbers, (rows, columns)), shape=shape), free)


def _totals(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    totals = np.zeros((labels.max(initial=-1) + 1, *values.shape[1:]))
    np.add.at(totals, labels, values)
    return totals


def polynomial_skies(shape: tuple[int, int], orders: int) -> Iterator[np.ndarray]:
    """The orders^2 smoothest polynomials, with rows as in `SlopedSky.basis`: a matrix for each order along y."""
    factors = []
    for length in shape:
        at = np.linspace(-1, 1, length)
        slopes = legendre.legval(at, legendre.legder(np.eye(orders))).T * 2 / max(length - 1, 1)
        factors.append((legendre.legvander(at, orders - 1), slopes))
    (along_y, y_slopes), (along_x, x_slopes) = factors
    zero = np.zeros_like(along_x)
    for_value = np.stack([along_x, x_slopes, zero], axis=1).ravel()
    for_slope = np.stack([zero, zero, along_x], axis=1).ravel()
    for value, slope in zip(along_y.T, y_slopes.T, strict=True):
        yield (np.column_stack([value, slope]) @ [for_value, for_slope]).reshape(-1, orders)
