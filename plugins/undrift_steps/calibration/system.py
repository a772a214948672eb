"""The normal equations of one round of self-calibration, over all threads and ranks."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from undrift import workspace
from undrift_steps.calibration import kernels
from undrift_steps.calibration.kernels import Unknowns
from undrift_steps.calibration.pieces import Fit, Piece, pairs_from
from undrift_steps.numerics.conjugate_gradients import Iterate, conjugate_gradients, run_together

# The least and the most iterations of a solve. What the sky can imitate comes late and by fits: jitter's warp, and
# without jitter the scans' gains. Otherwise a new round, with better weights, gains more than further iterations.
_FOR_SKY, _FOR_STEADY, _FOR_JITTER, _FOR_ERRORS = (4, 6), (12, 16), (8, 24), (4, 24)
_FITS = 4  # iterations, over which their gain is averaged under jitter
_ENOUGH = 0.002  # of the noise in the sky, or of all that a solve has gained: an iteration that gains less is the last


def information(fit: Fit, pieces: Sequence[Piece], whole: bool, for_jitter: bool) -> tuple[np.ndarray, ...]:
    """The weight at each knot; and for the `whole` model the information on the offset at each time, as xx, xy and yy,
    on each gain, and on each effect of the array."""
    width = fit.sky.knots.shape[1]

    def add(piece: Piece, out: Unknowns) -> None:
        runs, linear = piece.part.runs, piece.linear
        if for_jitter:
            kernels.keep_sharp_slopes(runs, linear, piece.stiffness, piece.work)
        if whole:
            kernels.add_information(runs, linear, piece.stiffness, piece.work, out)
        kernels.add_weights(runs, linear, piece.gains, width, out.knots)

    total, on_offsets = _total(fit, pieces, 3, add)
    weight, _, on_gains, on_array = fit.split(total)
    return weight, on_offsets, on_gains, on_array


def gradient(
    fit: Fit, pieces: Sequence[Piece], change: np.ndarray, with_residual: bool, whole: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """J' N^-1 (r - J change) for all unknowns, and its part for the offset at each time. r may be left out.

    Unless the model is `whole`, this is of the sky alone.
    """
    on_piece, width = _on_pieces(fit, change), fit.sky.knots.shape[1]

    def add(piece: Piece, out: Unknowns) -> None:
        runs, own = piece.part.runs, on_piece(piece)
        kernels.add_gradient(
            runs, piece.linear, piece.gains, piece.stiffness, width, own, with_residual, whole, piece.work, out
        )

    total, on_offsets = _total(fit, pieces, 2, add)
    fit.split(total)[1][:] = fit.pointing.transpose(on_offsets)
    return total, on_offsets


def scatter_along(fit: Fit, pieces: Sequence[Piece], change: np.ndarray) -> float:
    """The variance of the likelihood's gradient along a change, as the runs' own residuals show it."""
    changes = model_changes(fit, change)

    def squares(piece: Piece) -> np.ndarray:
        terms = changes(piece) * piece.linear.weight * piece.linear.residual
        return np.array([[np.sum(piece.run_sums(terms) ** 2), 0.0]])

    return float(pairs_from(pieces, squares).sum())


def model_changes(fit: Fit, change: np.ndarray) -> Callable[[Piece], np.ndarray]:
    """J change: what a change of the unknowns adds to the model of a piece's samples."""
    on_piece, width = _on_pieces(fit, -change), fit.sky.knots.shape[1]

    def changes(piece: Piece) -> np.ndarray:
        values = np.empty(len(piece.linear.x))
        kernels.less_changes(values, piece.part.runs, piece.linear, piece.gains, width, on_piece(piece), piece.work)
        return values

    return changes


def _on_pieces(fit: Fit, change: np.ndarray) -> Callable[[Piece], Unknowns]:
    sky, pointing, gains, array = fit.split(change)
    offsets = fit.pointing.scan(pointing).ravel()
    return lambda piece: Unknowns(sky, offsets, fit.gains.scan(gains, piece.part.scan, piece.part.row), array)


def solve(fit: Fit, pieces: Sequence[Piece], start: np.ndarray, score: np.ndarray, whole: bool) -> np.ndarray:
    """The change that maximises the linearised posterior: of the `whole` model, or else of the sky alone.

    The search begins at the change `start`, where the likelihood's gradient is `score`.
    """
    return _iterate(
        fit, pieces, Iterate(start, score - penalty(fit, fit.values + start, whole)), whole, fit.prior.freedom
    )


def covariance_times(fit: Fit, pieces: Sequence[Piece], vector: np.ndarray) -> np.ndarray:
    """Apply the covariance of all unknowns."""
    return _iterate(fit, pieces, Iterate(np.zeros(fit.size), vector.copy()), whole=True, noise=0.0)


def penalty(fit: Fit, vector: np.ndarray, whole: bool = True) -> np.ndarray:
    """Apply the priors' inverse covariance."""
    result = np.empty(fit.size)
    (sky, *parts), (sky_out, *outs) = fit.split(vector), fit.split(result)
    fit.prior.penalty(sky, sky_out)
    for model, part, out in zip(fit.models, parts, outs, strict=True):
        out[:] = model.penalty(part) if whole else 0
    return result


def _iterate(fit: Fit, pieces: Sequence[Piece], state: Iterate, whole: bool, noise: float) -> np.ndarray:
    least, most = _FOR_ERRORS if not noise else _FOR_STEADY if whole else _FOR_SKY
    if "jitter" in fit.found:
        least, most = _FOR_JITTER

    def precondition(vector: np.ndarray) -> np.ndarray:
        result = np.empty(fit.size)
        (sky, *parts), (sky_out, *outs) = fit.split(vector), fit.split(result)
        fit.prior.solve(sky, sky_out)
        for model, part, out in zip(fit.models, parts, outs, strict=True):
            out[:] = model.solve(part) if whole else 0
        return result

    def multiply(vectors: Sequence[np.ndarray]) -> list[np.ndarray]:
        (vector,) = vectors
        product = penalty(fit, vector, whole)
        product -= gradient(fit, pieces, vector, with_residual=False, whole=whole)[0]
        if whole:
            fit.split(product)[1][:] += fit.pointing.damping(fit.split(vector)[1])
        return [product]

    def done(state: Iterate) -> bool:
        gains = np.multiply(state.alphas, state.sizes)
        if len(gains) < least:
            return False
        latest = gains[-_FITS:].mean() if "jitter" in fit.found else gains[-1]
        enough = _ENOUGH * max(noise, _ENOUGH * gains.sum() if noise else 10 * gains.sum())
        return len(gains) >= most or bool(latest < enough)

    run_together(multiply, [conjugate_gradients(state, done, precondition)])
    return state.x


def _total(
    fit: Fit, pieces: Sequence[Piece], columns: int, add: Callable[[Piece, Unknowns], None]
) -> tuple[np.ndarray, np.ndarray]:
    """Sums for all unknowns, where the pointing's stay zero; and sums for each time, in so many `columns`."""

    def work(own: Iterator[Piece]) -> np.ndarray:
        total = np.zeros(fit.size + columns * len(fit.pointing.scan_of_time))
        knots, _, gains, array = fit.split(total[: fit.size])
        for piece in own:
            out = Unknowns(knots, total[fit.size :], np.zeros(len(piece.gains)), array)
            add(piece, out)
            fit.gains.add_transpose(gains, piece.part.scan, piece.part.row, out.gains)
        return total

    total, *others = workspace().map_threads(pieces, work)
    for other in others:
        total += other
    workspace().comm.allreduce(total)
    return total[: fit.size], total[fit.size :].reshape(-1, columns)
