"""Sparse matrices on REALISATIONS vectors at once. SciPy takes several times as long, in every iteration."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from undrift_steps.drift.destriping.kernels import REALISATIONS
from undrift_steps.numerics.compiled import frozen, lean_kernel
from undrift_steps.numerics.vectors import load_quad, quad, store


@lean_kernel
def _row_times(columns: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> tuple[Any, Any]:
    """One sparse row times the vectors, as two halves."""
    low = high = quad(0.0, 0.0, 0.0, 0.0)
    for entry in range(len(columns)):
        at, value = REALISATIONS * np.int64(columns[entry]), values[entry]
        factor = quad(value, value, value, value)
        low, high = low + factor * load_quad(vectors, at), high + factor * load_quad(vectors, at + 4)
    return low, high


@lean_kernel
def _multiply(
    out: np.ndarray,
    rows: tuple[int, int, int],
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """Row by row in this order, so that in place it solves with a triangular matrix."""
    for row in range(rows[0], rows[1], rows[2]):
        entries = slice(starts[row], starts[row + 1])
        low, high = _row_times(columns[entries], values[entries], vectors)
        store(out, REALISATIONS * row, low)
        store(out, REALISATIONS * row + 4, high)


def _apply(matrix: Any, vectors: np.ndarray, out: np.ndarray, backward: bool = False) -> None:
    if matrix.format != "csr" or vectors.shape != (matrix.shape[1], REALISATIONS):
        raise ValueError(f"A {matrix.format} matrix of {matrix.shape} cannot multiply vectors of {vectors.shape}.")
    rows = (len(out) - 1, -1, -1) if backward else (0, len(out), 1)
    _multiply(out, rows, matrix.indptr, matrix.indices, matrix.data, frozen(vectors))


def times(matrix: Any, vectors: np.ndarray) -> np.ndarray:
    """A matrix in compressed rows, times REALISATIONS columns."""
    _apply(matrix, vectors, out := np.empty((matrix.shape[0], REALISATIONS)))
    return out


class Inverse:
    """Of a symmetric, positive definite matrix in compressed columns. Call it with REALISATIONS columns."""

    def __init__(self, matrix: Any) -> None:
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        self._into, self._out_of = np.argsort(factors.perm_r), factors.perm_c
        self._lower, self._upper = _substitution(factors.L), _substitution(factors.U)

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        vectors = vectors.take(self._into, axis=0)
        _apply(self._lower, vectors, vectors)
        _apply(self._upper, vectors, vectors, backward=True)
        return vectors.take(self._out_of, axis=0)


def _substitution(triangle: Any) -> Any:
    """The rows that give each unknown from its right-hand side, which stands in its place, and from those before."""
    matrix = triangle.tocsr()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    matrix.data = np.where(matrix.indices == rows, 1.0, -matrix.data) / matrix.diagonal()[rows]
    return matrix
