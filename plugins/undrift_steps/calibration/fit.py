"""Fit the sky, the pointing and the gains together, by Gauss-Newton steps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from undrift import workspace
from undrift_steps.calibration.gain_model import GainModel
from undrift_steps.calibration.interference import find_tones, remove_common_noise, remove_tone
from undrift_steps.calibration.lattice import steepness_of
from undrift_steps.calibration.pieces import Piece, for_each, pairs_from
from undrift_steps.calibration.pointing_model import PointingModel
from undrift_steps.calibration.sampling import Part
from undrift_steps.calibration.sky_model import SkyModel
from undrift_steps.numerics import calibration_kernels as kernels
from undrift_steps.numerics.calibration_kernels import Unknowns
from undrift_steps.numerics.conjugate_gradients import Iterate, conjugate_gradients, run_together

_SKY_ROUNDS = (2, 6)  # the least and the most that fit the sky alone, before any effect is tested
_STILL_FALLING = 0.7  # the sky is not yet fitted while a round cuts the residuals' variance to less than this share
_MOST_ROUNDS = 30
_LAST_ROUNDS = 1
_BEYOND_REACH = 0.45
_ROUGH_LEVELS = (1, 0)
_INTERFERED = 2.0  # residuals with more than this times the white noise's variance are searched for interference
_ITERATIONS = 10  # of conjugate gradients in a round
_SETTLED = 0.1  # a round that changes the calibrated signal by this share of the noise in the sky is the last
_FIRST_BLUR = 0.3  # knots: the position error that is allowed for before any is measured
_LEAST_BLUR = 0.02  # what the spline itself misses of a source is like such an error
_EVEN_BLUR = 0.35  # the most that is added so that bright sources do not outweigh the rest of the sky
_CONTRAST = 10.0  # how many times more a sample may then tell than the usual steepest one of a run
_LEAST_NOISE = 1e-5  # of the map's range, where single precision ends
_LARGEST_GAIN_STEP = 0.5  # in the logarithm, over which the model is roughly linear
_MEDIAN_SQUARE = 0.455  # of a unit Gaussian
CORNER = 0.8
"""The baseline follows all that is slower than this share of the beam's frequency.

Only structure of about the beam's size is used, then. Noise that detectors share lies on larger scales in a map.
"""


@dataclass
class Fit:
    """The three models, as far as they have been fitted."""

    sky: SkyModel
    pointing: PointingModel
    gains: GainModel
    blur: float = _FIRST_BLUR
    """The position error, in knots, that would explain what is left of the residuals on steep emission."""
    excess: float = np.inf
    """The residuals' variance on the scale of the beam, over what their white noise would give."""
    change: float = np.inf
    """What the last round did to the calibrated signal, as a chi-square."""
    tones: Sequence[float] = ()
    common_noise: bool = False
    last_step: np.ndarray | None = None
    rounds: int = 0
    converged: bool = False

    @property
    def found(self) -> list[str]:
        """The effects that the data show."""
        return [name for name, prior in (self.pointing.priors | self.gains.priors).items() if prior.variance]

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """The sky's, the pointing's and the gains' parts of a vector of all unknowns."""
        return np.split(vector, np.cumsum([self.sky.knots.size, len(self.pointing.values)]))


def improve(fit: Fit, parts: Sequence[Part], frequency: float) -> None:
    """Go on until the calibration has settled, or the data show no effect.

    `frequency` is the beam's, in radians a sample: the inverse of the samples in which the array moves by its sigma.
    """
    pieces = [Piece.of(part) for part in parts]
    fit.converged = True
    if not _fit_sky(fit, pieces, frequency):
        return
    _advance(fit, pieces, whole=True)
    if not fit.found:
        return
    if fit.blur > _BEYOND_REACH and any(prior.variance for prior in fit.pointing.priors.values()):
        _align_roughly(fit, pieces, frequency)

    # A source and the jitter of its passes can move together, and only fainter sky tells where they belong. The solver
    # finds that slowly if the source has its whole weight, so it gets that for the last round alone.
    fit.converged = False
    while fit.rounds < _MOST_ROUNDS and not fit.converged:
        _weigh(fit, pieces, frequency, evenly="jitter" in fit.found)
        _advance(fit, pieces, whole=True)
        fit.converged = fit.change < _SETTLED * fit.sky.freedom
    for _ in range(_LAST_ROUNDS if "jitter" in fit.found else 0):
        _weigh(fit, pieces, frequency, evenly=False)
        _advance(fit, pieces, whole=True)


def _fit_sky(fit: Fit, pieces: Sequence[Piece], frequency: float) -> bool:
    """Fit the sky alone, until the residuals fall no further. False if there are none."""
    if not _weigh(fit, pieces, frequency):
        return False
    if fit.excess > _INTERFERED:
        fit.tones = find_tones(pieces, sum(workspace().comm.allgather(sum(len(p.gains) for p in pieces))))
        if _remove_interference(fit, pieces):
            _weigh(fit, pieces, frequency)
    for done in range(1, _SKY_ROUNDS[1] + 1):
        earlier_excess = fit.excess
        _advance(fit, pieces, whole=False, from_nothing=done == 1)
        if not _weigh(fit, pieces, frequency):
            return False
        if done >= _SKY_ROUNDS[0] and fit.excess > _STILL_FALLING * earlier_excess:
            break
    return True


def _align_roughly(fit: Fit, pieces: Sequence[Piece], frequency: float) -> None:
    """Passes that lie a beam apart look like two sources. On a coarser sky they are one, and are drawn together."""
    fit.pointing.values[:] = 0
    fit.gains.values[:] = 0
    effects, fit.gains.effects = fit.gains.effects, ()
    for level in _ROUGH_LEVELS:
        fit.sky.finest_level = level
        fit.pointing.centre()
        for number, whole in enumerate((False, True, True) if level else (False, False)):
            fit.blur = max(fit.blur, 0.3 * 2**level)
            _weigh(fit, pieces, frequency / 2**level, least_blur=0.3 * 2**level)
            _advance(fit, pieces, whole, from_nothing=number == 0)
    fit.gains.effects = effects


def _remove_interference(fit: Fit, pieces: Sequence[Piece]) -> bool:
    fit.common_noise = remove_common_noise(pieces, len(fit.pointing.scan_of_time))
    for tone in fit.tones:
        for_each(pieces, partial(remove_tone, frequency=tone))
    return fit.common_noise or bool(fit.tones)


def _advance(fit: Fit, pieces: Sequence[Piece], whole: bool, from_nothing: bool = False) -> None:
    """One round: choose the priors and make a step, of the `whole` model or of the sky alone."""
    if fit.rounds and (fit.common_noise or fit.tones):
        _remove_interference(fit, pieces)
    fit.rounds += 1
    weight, on_offsets, on_gains = _information(fit, pieces)
    fit.sky.choose_prior(weight.reshape(fit.sky.knots.shape))
    start = np.zeros(fit.sky.knots.size + len(fit.pointing.values) + len(fit.gains.values))
    sky, pointing, gains = fit.split(start)
    if from_nothing:  # the sky so far has given the weights, but its stripes must not stay
        sky[:] = -fit.sky.knots.ravel()
    pull, offset_score = _gradient(fit, pieces, start, with_residual=True)
    if whole:
        fit.pointing.choose_priors(on_offsets, offset_score)
        fit.gains.choose_priors(on_gains, fit.split(pull)[2], fit.sky.freedom)
        if not fit.found:
            fit.pointing.values[:] = 0
            fit.gains.values[:] = 0
            fit.change = 0.0
            return
        pointing[:] = fit.pointing.allowed() - fit.pointing.values
        gains[:] = fit.gains.allowed() - fit.gains.values
        if start.any():
            pull = _gradient(fit, pieces, start, with_residual=True)[0]

    step = _solve(fit, pieces, start, pull, whole)
    sky, pointing, gains = fit.split(step)
    gains[:] = gains.clip(-_LARGEST_GAIN_STEP, _LARGEST_GAIN_STEP)

    def overlap(one: np.ndarray, other: np.ndarray) -> float:
        """The inner product of two steps, by what they do to the calibrated signal."""
        (x, y), (other_x, other_y) = (fit.pointing.scan(fit.split(v)[1]).T for v in (one, other))
        products = np.column_stack([x * other_x, x * other_y + y * other_x, y * other_y])
        return float((on_offsets * products).sum() + on_gains @ (fit.split(one)[2] * fit.split(other)[2]))

    if fit.last_step is not None and whole and not start.any() and (back := -overlap(step, fit.last_step)) > 0:
        step /= 1 + min(back / overlap(fit.last_step, fit.last_step), 1.0)  # the last step overshot, so this one would
    fit.change = overlap(step, step)
    fit.last_step = step if fit.change > 0 else None
    fit.sky.knots = fit.sky.knots + sky.reshape(fit.sky.knots.shape)
    fit.pointing.values += pointing
    fit.gains.values += gains


def _weigh(fit: Fit, pieces: Sequence[Piece], frequency: float, evenly: bool = False, least_blur: float = 0.0) -> bool:
    """Scan the model, measure the noise on its residuals and weight the samples. False if there are none."""
    if not _measure_noise(fit, pieces, frequency):
        return False

    def reweigh(blur: float, piece: Piece) -> np.ndarray:
        steepest = np.zeros((len(piece.white), 2))
        noise = (piece.white, piece.stiffness, blur)
        kernels.reweigh(piece.part.runs, piece.linear, *noise, fit.rounds == 0, piece.work, steepest)
        return np.column_stack([steepest[:, 0], steepest[:, 1] ** 2]) / piece.white[:, np.newaxis]

    steepness, square = pairs_from(pieces, partial(reweigh, fit.blur)).T
    if not (steep := steepness > 0).any():
        return False
    fit.blur = _blur(steepness[steep], square[steep])
    even_blur = min(_EVEN_BLUR, (_CONTRAST * np.median(steepness[steep])) ** -0.5) if evenly else 0.0
    for_each(pieces, partial(reweigh, max(fit.blur, float(even_blur), least_blur)))
    return True


def _measure_noise(fit: Fit, pieces: Sequence[Piece], frequency: float) -> bool:
    """Each run's noise is told from neighbouring samples, and raised by the usual excess on the scale of the beam."""
    offsets, steepness = np.ascontiguousarray(fit.pointing.offsets()), steepness_of(fit.sky.knots)
    beam = round(1.6 / frequency)  # second differences of such means are most sensitive where a source's slopes are

    def linearise(piece: Piece) -> np.ndarray:
        part, levels = piece.part, np.zeros((len(piece.gains), 2))
        piece.gains = np.exp(fit.gains.scan(fit.gains.values, part.scan, part.row))
        model = Unknowns(fit.sky.knots.ravel(), offsets, piece.gains)
        kernels.linearise(part.runs, piece.linear, model, steepness, beam, piece.work, levels)
        piece.white = levels[:, 0] ** 2
        return levels

    quick, slow = pairs_from(pieces, linearise).T
    if not (measured := quick > 0).any():
        return False
    both = measured & (slow > 0)
    fit.excess = max(1.0, float(np.median(slow[both] / quick[both]))) ** 2 if both.any() else 1.0
    # A run far quieter than the others is stuck, and one whose noise is unknown has too few good samples together.
    least = max(_LEAST_NOISE, 0.1 * float(np.quantile(quick[measured], 0.05))) ** 2
    for piece in pieces:
        piece.white = np.where(piece.white > 0, np.maximum(piece.white, least) * fit.excess, 1e6)
        piece.stiffness = 1 / ((CORNER * frequency) ** 4 * piece.white)
    return True


def _blur(steepness: np.ndarray, square: np.ndarray) -> float:
    """The position error that explains the median excess of the squared residuals. Both are over the white noise."""
    relevance = (steepness / (steepness + 0.1**-2)) ** 2  # which saturates where a tenth of a knot outweighs the noise
    excess = (square / _MEDIAN_SQUARE - 1) / steepness
    order = np.argsort(excess)
    median = excess[order[np.searchsorted(np.cumsum(relevance[order]), relevance.sum() / 2)]]
    return float(np.sqrt(np.clip(median, _LEAST_BLUR**2, 1.0)))


def _total(
    fit: Fit, pieces: Sequence[Piece], columns: int, add: Callable[[Piece, Unknowns], None]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sums over all ranks: for the knots, for the times with so many `columns`, and for the gains' values."""
    sizes = np.cumsum([fit.sky.knots.size, columns * len(fit.pointing.scan_of_time), len(fit.gains.values)])

    def work(own: Iterator[Piece]) -> np.ndarray:
        total = np.zeros(sizes[-1])
        knots, offsets, gains = np.split(total, sizes[:-1])
        for piece in own:
            out = Unknowns(knots, offsets.reshape(-1, columns), np.zeros(len(piece.gains)))
            add(piece, out)
            fit.gains.add_transpose(gains, piece.part.scan, piece.part.row, out.gains)
        return total

    total, *others = workspace().map_threads(pieces, work)
    for other in others:
        total += other
    knots, offsets, gains = np.split(workspace().comm.allreduce(total), sizes[:-1])
    return knots, offsets.reshape(-1, columns), gains


def _information(fit: Fit, pieces: Sequence[Piece]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    width = fit.sky.knots.shape[1]

    def add(piece: Piece, out: Unknowns) -> None:
        kernels.keep_sharp_slopes(piece.part.runs, piece.linear, piece.stiffness, piece.work)
        kernels.add_information(piece.part.runs, piece.linear, piece.gains, piece.stiffness, width, piece.work, out)

    return _total(fit, pieces, 3, add)


def _gradient(
    fit: Fit, pieces: Sequence[Piece], change: np.ndarray, with_residual: bool
) -> tuple[np.ndarray, np.ndarray]:
    """J' N^-1 (r - J change) for all unknowns, and its part for the offset at each time."""
    sky, pointing, gains = fit.split(change)
    offsets, width = fit.pointing.scan(pointing), fit.sky.knots.shape[1]

    def add(piece: Piece, out: Unknowns) -> None:
        part = piece.part
        own = Unknowns(sky, offsets, fit.gains.scan(gains, part.scan, part.row))
        kernels.add_gradient(
            part.runs, piece.linear, piece.gains, piece.stiffness, width, own, with_residual, piece.work, out
        )

    on_sky, on_offsets, on_gains = _total(fit, pieces, 2, add)
    return np.concatenate([on_sky, fit.pointing.transpose(on_offsets), on_gains]), on_offsets


def _solve(fit: Fit, pieces: Sequence[Piece], start: np.ndarray, pull: np.ndarray, whole: bool) -> np.ndarray:
    """The change that maximises the linearised posterior: of the `whole` model, or else of the sky alone."""
    models = (fit.sky, fit.pointing, fit.gains)

    def on_parts(method: str, vector: np.ndarray) -> np.ndarray:
        parts = zip(models, fit.split(vector), strict=True)
        return np.concatenate([getattr(m, method)(v) if whole or m is fit.sky else 0 * v for m, v in parts])

    def multiply(vectors: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [on_parts("penalty", v) - _gradient(fit, pieces, v, with_residual=False)[0] for v in vectors]

    present = np.concatenate([fit.sky.knots.ravel(), fit.pointing.values, fit.gains.values])
    state = Iterate(start, pull - on_parts("penalty", present + start))
    solve = conjugate_gradients(state, lambda s: len(s.alphas) >= _ITERATIONS, lambda r: on_parts("solve", r))
    run_together(multiply, [solve])
    return state.x
