"""Conjugate gradients, for systems whose matrix is a pass over the data."""

from collections.abc import Callable

import numpy as np

from undrift_steps.numerics import conjugate_gradients as solver


def conjugate_gradients(
    multiply: Callable[[np.ndarray], np.ndarray],
    right: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray] | None = None,
    *,
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
) -> tuple[np.ndarray, bool, int]:
    """Solve A x = b, from x = 0, where A is symmetric and has no negative eigenvalue.

    Under MPI every rank must hold the same whole vectors, as `Timelines.accumulate` leaves them.

    Parameters
    ----------
    multiply : callable
        Gives A v. It is called once in each iteration.
    right : ndarray
        b, of any shape. If A is singular, b must lie in its range.
    precondition : callable, optional
        Gives an approximation to the inverse of A times v.
    tolerance : float, default 1e-6
        On the norm of b - A x, relative to that of b.
    max_iterations : int, default 1000

    Returns
    -------
    x : ndarray
    converged : bool
    iterations : int
    """
    state = solver.Iterate(np.zeros_like(right, float), 1.0 * right)
    goal = tolerance * state.norm

    def is_done(state: solver.Iterate) -> bool:
        return state.norm <= goal or len(state.alphas) >= max_iterations

    # A user's function may give back its argument, or an array that it keeps.
    solve = solver.conjugate_gradients(state, is_done, precondition and (lambda vector: 1.0 * precondition(vector)))
    solver.run_together(lambda vectors: [multiply(vector) for vector in vectors], [solve])
    return state.x, state.norm <= goal, len(state.alphas)
