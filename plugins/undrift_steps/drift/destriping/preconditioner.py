"""The inverse of the destriper's matrix for a sky of only a few smooth shapes, which are the most like drifts."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from undrift_steps.drift.destriping.kernels import REALISATIONS
from undrift_steps.drift.destriping.simulations import Sums
from undrift_steps.drift.destriping.sloped_sky import SlopedSky, polynomial_skies
from undrift_steps.drift.destriping.sparse_products import Inverse, times
from undrift_steps.drift.whitening import inverse_root
from undrift_steps.numerics.conjugate_gradients import Operator
from undrift_steps.toolkit import grid_of

_LEAST_SMOOTH_EIGENVALUE = 1e-8  # below this, rounding errors would be amplified


class SmoothSkies:
    """Orthonormal skies Q, which span the polynomials that have up to so many terms along each axis.

    They do not depend on the sky's model, so the data are gone over for them only once. `projected` is X'W P Q.
    """

    def __init__(self, sums: Sums, orders: int) -> None:
        self._shape, self._orders = grid_of(sums.operators.data).shape, orders
        self._mixing, self.projected = np.empty((0, 0)), np.empty((sums.operators.model.size, 0))
        if not orders:
            return
        pixels = np.arange(len(sums.weight) + 1)
        grams = sums.moments[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
        self._weights = sparse.bsr_array((grams, pixels[:-1], pixels)).tocsr()  # P'W P
        skies = list(polynomial_skies(self._shape, orders))
        gram = np.block([[weighted.T @ other for other in skies] for weighted in map(self._weights.dot, skies)])
        self._mixing = inverse_root(gram, gram.diagonal())

        def gather(maps: np.ndarray) -> np.ndarray:
            return sums.sloped.gather(maps.reshape(-1, 3, REALISATIONS), sums.weight > 0)

        self.projected = np.hstack([_in_batches(gather, maps) for maps in skies]) @ self._mixing

    def share_in(self, model: SlopedSky) -> np.ndarray:
        """R, for which R R' is how much of the skies the model can fit: the identity, if all."""
        if not self._orders:
            return self._mixing
        fit = partial(times, model.transposed @ self._weights)
        amplitudes = np.hstack([_in_batches(fit, maps) for maps in polynomial_skies(self._shape, self._orders)])
        values, vectors = np.linalg.eigh(self._mixing.T @ (amplitudes.T @ amplitudes) @ self._mixing)
        return vectors * np.sqrt(np.clip(values, 0, 1))


def _in_batches(function: Operator, columns: np.ndarray) -> np.ndarray:
    """What a function of REALISATIONS columns gives for any number of them."""
    count = columns.shape[-1]
    if not count:
        return columns
    if count == REALISATIONS:
        return function(columns)
    padded = np.pad(columns, [(0, 0), (0, -count % REALISATIONS)])
    batches = np.hsplit(padded, padded.shape[1] // REALISATIONS)
    return np.hstack([function(batch) for batch in batches])[:, :count]


class Preconditioner:
    """For one prior. `matrix` is that for an empty sky, and `smooth` is X'W P Q, both in the scaled unknowns."""

    def __init__(self, matrix: Any, smooth: np.ndarray) -> None:
        self._solve = Inverse(sparse.csc_array(matrix))
        self._solved = np.ascontiguousarray(_in_batches(self._solve, smooth).T)  # as rows, which BLAS takes faster
        self._overlap = self._solved @ smooth

    def inverse(self, share: np.ndarray) -> Operator:
        """By Woodbury's identity, for a sky that can fit this `share` of the smooth ones."""
        values, vectors = np.linalg.eigh(np.eye(len(share)) - share.T @ self._overlap @ share)
        root = share @ (vectors / np.sqrt(np.maximum(values, _LEAST_SMOOTH_EIGENVALUE)))

        def apply(residual: np.ndarray) -> np.ndarray:
            step = self._solve(residual)
            step += ((self._solved @ residual).T @ root @ root.T @ self._solved).T
            return step

        return apply
