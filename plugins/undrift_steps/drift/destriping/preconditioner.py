"""The inverse of the destriper's matrix for a sky of only a few smooth shapes, which are the most like drifts."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from undrift_steps.drift.destriping.kernels import REALISATIONS, substitute
from undrift_steps.drift.destriping.simulations import Sums
from undrift_steps.drift.destriping.sloped_sky import SlopedSky, polynomial_skies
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
        to_amplitudes = sparse.csr_array(model.basis.T @ self._weights)
        amplitudes = np.hstack([to_amplitudes @ maps for maps in polynomial_skies(self._shape, self._orders)])
        values, vectors = np.linalg.eigh(self._mixing.T @ (amplitudes.T @ amplitudes) @ self._mixing)
        return vectors * np.sqrt(np.clip(values, 0, 1))


def _in_batches(function: Operator, columns: np.ndarray) -> np.ndarray:
    """What a function of REALISATIONS columns gives for any number of them."""
    count = columns.shape[-1]
    if not count:
        return columns
    batches = np.arange(count + -count % REALISATIONS).reshape(-1, REALISATIONS)
    return np.hstack([function(columns.take(batch, axis=1, mode="clip")) for batch in batches])[:, :count]


class Preconditioner:
    """For one prior. `matrix` is that for an empty sky, and `smooth` is X'W P Q, both in the scaled unknowns."""

    def __init__(self, matrix: Any, smooth: np.ndarray) -> None:
        factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        self._into, self._out_of = np.argsort(factors.perm_r), factors.perm_c
        forward = np.arange(len(self._into))
        self._triangles = [
            (order, triangle.indptr, triangle.indices, triangle.data, triangle.diagonal())
            for order, triangle in ((forward, factors.L), (forward[::-1].copy(), factors.U))
        ]
        self._solved = _in_batches(self._solve, smooth)
        self._overlap = smooth.T @ self._solved

    def _solve(self, vectors: np.ndarray) -> np.ndarray:
        """SuperLU's own takes several times as long."""
        vectors = vectors.take(self._into, axis=0)
        for triangle in self._triangles:
            substitute(vectors, *triangle)
        return vectors.take(self._out_of, axis=0)

    def inverse(self, share: np.ndarray) -> Operator:
        """By Woodbury's identity, for a sky that can fit this `share` of the smooth ones."""
        values, vectors = np.linalg.eigh(np.eye(len(share)) - share.T @ self._overlap @ share)
        root = share @ (vectors / np.sqrt(np.maximum(values, _LEAST_SMOOTH_EIGENVALUE)))
        return lambda residual: self._solved @ (root @ (root.T @ (self._solved.T @ residual))) + self._solve(residual)
