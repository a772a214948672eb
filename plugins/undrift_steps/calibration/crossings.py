"""Measure a smear on what passes in different directions read at one place.

Where the samples are sparse, the sky can imitate most of a smear, and the fit then finds the smear that its prior on
the sky favours. No error of the sky enters a difference between passes over one knot, so that is free of the prior.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from undrift import workspace
from undrift_steps.calibration.pieces import Fit, Piece
from undrift_steps.calibration.system import model_changes

MISFIT = 0.015
"""In square knots: the smear that this measure feigns, since the passes cross a knot at different places."""
_WIDE = 2.0  # knots, rms: wider structure is the baselines', and is missing from the fitted sky
_PATCH = 4  # knots on a side, beyond which errors are independent


def smear_from_crossings(fit: Fit, pieces: Sequence[Piece], direction: np.ndarray) -> tuple[float, float]:
    """How far to move the unknowns along `direction`, in which the smear's variance grows by 1; and the error of that.

    A pass with the velocity v, as a complex number, gains the real part of v^2 q* from a smear, where q is the sky's
    curvature along x less that along y, plus i times that across both. The residuals are regressed on this, with v^2
    counted from its mean at each knot.
    """
    knots = fit.sky.knots
    width, changes = knots.shape[1], model_changes(fit, direction)
    curvature = np.conj(_curvature(ndimage.gaussian_filter(knots, 1.0)))
    missing = ndimage.gaussian_filter(fit.first_knots - knots, _WIDE)

    def places(piece: Piece) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        row, column = (np.rint(values).astype(np.intp) for values in (piece.linear.y, piece.linear.x))
        return row, column, (fit.array.velocity[piece.times()] @ [1, 1j]) ** 2

    def headings(piece: Piece) -> tuple[np.ndarray, list[np.ndarray]]:
        row, column, squared = places(piece)
        return row * width + column, [piece.linear.weight * values for values in (1, squared.real, squared.imag)]

    weight, real, imaginary = _binned(pieces, headings, (3, knots.size))
    usual = ((real + 1j * imaginary) / np.where(weight > 0, weight, 1)).reshape(knots.shape)

    def products(piece: Piece) -> tuple[np.ndarray, list[np.ndarray]]:
        (row, column, squared), linear = places(piece), piece.linear
        pattern = linear.weight * np.real(curvature[row, column] * (squared - usual[row, column]))
        residual = (
            piece.part.runs.signal - linear.model - ndimage.map_coordinates(missing, [linear.y, linear.x], order=1)
        )
        patch = row // _PATCH * width + column // _PATCH
        return patch, [pattern * _less_run_means(piece, values) for values in (residual, changes(piece))]

    seen, expected = _binned(pieces, products, (2, knots.size // _PATCH + width))
    if not (response := expected.sum()):
        return 0.0, np.inf
    step = seen.sum() / response
    return float(step), float(np.hypot(np.linalg.norm(seen - step * expected) / response, MISFIT))


def _curvature(image: np.ndarray) -> np.ndarray:
    along_x, along_y = (ndimage.correlate1d(image, [1, -2, 1], axis) for axis in (1, 0))
    return along_x - along_y + 2j * np.gradient(np.gradient(image, axis=0), axis=1)


def _less_run_means(piece: Piece, values: np.ndarray) -> np.ndarray:
    weight = piece.linear.weight.astype(float)
    total, norm = piece.run_sums(weight * values), piece.run_sums(weight)
    return values - piece.spread(total / np.where(norm > 0, norm, 1))


def _binned(
    pieces: Sequence[Piece], terms: Callable[[Piece], tuple[np.ndarray, list[np.ndarray]]], shape: tuple[int, int]
) -> np.ndarray:
    """The sums, over the pieces of all ranks, of the values that `terms` gives for each sample with its bin."""
    sums = np.zeros(shape)
    for bins, columns in map(terms, pieces):
        for total, values in zip(sums, columns, strict=True):
            np.add.at(total, bins, values.astype(float, copy=False))
    return workspace().comm.allreduce(sums)
