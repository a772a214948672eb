"""The state of a fit: its models, which all ranks share, and this rank's pieces of the samples."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from undrift import workspace
from undrift_steps.calibration.array_model import ArrayModel
from undrift_steps.calibration.bundles import Part
from undrift_steps.calibration.evidence import NO_EFFECT, SPLINE_MISFIT, Prior
from undrift_steps.calibration.gain_model import LEAST_GAIN_ERROR, GainModel
from undrift_steps.calibration.kernels import ARRAY_EFFECTS, WORK_ROWS, Linear
from undrift_steps.calibration.pointing_model import PointingModel
from undrift_steps.calibration.sky_prior import SkyPrior
from undrift_steps.model.sky import Sky
from undrift_steps.numerics.compiled import aligned_zeros
from undrift_steps.numerics.vectors import WIDTH


@dataclass
class Fit:
    """The sky, the pointing and the gains, as far as they have been fitted."""

    sky: Sky
    prior: SkyPrior
    pointing: PointingModel
    gains: GainModel
    array: ArrayModel
    frequency: float
    """The beam's, in radians a sample: the inverse of the samples in which the array moves by the beam's sigma."""
    pointing_error: float = 0.3
    """That, in knots, which would explain what is left of the residuals on steep emission."""
    even_error: float = 0.0
    """The one to assume, so that bright sources do not outweigh the rest of the sky."""
    excess: float = np.inf
    """The residuals' variance on the scale of the beam, over what their white noise would give."""
    is_bright: bool = False
    first_knots: np.ndarray | float = 0.0
    """Those of the sky that the fit started from, which has the wide structure too."""
    tones: Sequence[float] = ()
    last_step: tuple[np.ndarray, ...] | None = None
    """The last round's change of the offsets, of the gains and of the array."""
    change: float = np.inf
    """What it did to the calibrated signal, as a chi-square."""
    rounds: int = 0
    converged: bool = True

    @property
    def models(self) -> list[PointingModel | GainModel | ArrayModel]:
        return [self.pointing, self.gains, self.array]

    @property
    def values(self) -> np.ndarray:
        """All unknowns, in one vector."""
        return np.concatenate([self.sky.knots.ravel(), *(model.values for model in self.models)])

    @property
    def priors(self) -> dict[str, Prior]:
        """For each effect, by name."""
        return self.pointing.priors | self.gains.priors | self.array.priors

    @property
    def found(self) -> list[str]:
        """The effects that the data show."""
        return [name for name, prior in self.priors.items() if prior.variance]

    def drop(self, names: Collection[str]) -> None:
        """Take these effects out of the fit for good."""
        for model in self.models:
            model.effects = [name for name in model.effects if name not in names]
            for name in model.priors.keys() & set(names):
                model.values[model.places[name]] = 0
                model.priors[name] = NO_EFFECT

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.sky.knots.size + sum(len(model.values) for model in self.models)

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """The sky's part of a vector of all unknowns, and then each model's."""
        edges = accumulate([0, self.sky.knots.size, *(len(model.values) for model in self.models)])
        return [vector[start:stop] for start, stop in pairwise(edges)]

    def describe(self, name: str) -> tuple[np.ndarray, np.ndarray, float, int]:
        """An effect's places among the unknowns, the information on each, their least error, and its axes."""
        for model, places in zip(self.models, self.split(np.arange(self.size))[1:], strict=True):
            if own := model.places.get(name):
                floor = LEAST_GAIN_ERROR if model is self.gains else SPLINE_MISFIT
                return places[own], model.information[own], floor, 2 if name == "shifts" else 1
        raise KeyError(name)


@dataclass
class Piece:
    """A `Part`, and for each of its runs the gain, the variance of the noise and the stiffness of the baseline."""

    part: Part
    linear: Linear
    work: np.ndarray
    gains: np.ndarray
    white: np.ndarray
    stiffness: np.ndarray
    weighted: bool = False
    """Whether the samples have weights yet, from which the search for outliers can go on."""

    @classmethod
    def of(cls, part: Part) -> Piece:
        runs, samples = len(part.row), len(part.runs.x)
        rows, by_array = (np.zeros((n, samples), np.float32) for n in (len(Linear._fields) - 1, ARRAY_EFFECTS))
        linear = Linear._make([*rows, by_array])
        linear.x[:] = linear.y[:] = 1  # the samples that fill up a bundle are never placed, but must lie on the knots
        work = aligned_zeros((WORK_ROWS, np.diff(part.runs.edges).max()))
        return cls(part, linear, work, np.ones(runs), np.ones(runs), np.ones(runs))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """For each sample, the value of its run."""
        return values.reshape(-1, WIDTH).repeat(np.diff(self.part.runs.edges) // WIDTH, axis=0).ravel()

    def run_sums(self, values: np.ndarray) -> np.ndarray:
        """For each run, the sum of its samples' values."""
        return np.add.reduceat(values.reshape(-1, WIDTH), self.part.runs.edges[:-1] // WIDTH).ravel()

    def at(self, run: np.ndarray | int, place: np.ndarray) -> np.ndarray:
        """The index of the sample that has that place in its run."""
        return self.part.runs.edges[run // WIDTH] + run % WIDTH + WIDTH * place

    def places(self) -> np.ndarray:
        """Each sample's place in its run; 0 for those that fill up a bundle."""
        edges = self.part.runs.edges
        place = (np.arange(edges[-1]) - edges[:-1].repeat(np.diff(edges))) // WIDTH
        return place * (place < self.spread(self.part.runs.length))

    def times(self) -> np.ndarray:
        """Each sample's index among the times of all scans."""
        return self.spread(self.part.runs.first_time) + self.places()

    def subtract(self, values: np.ndarray) -> None:
        """From the fit's own copy of the signal."""
        self.part.runs.signal[:] -= values
        self.linear.residual[:] -= values


def for_each(pieces: Sequence[Piece], function: Callable[[Piece], object]) -> None:
    """Call `function` for this rank's pieces, from several threads."""
    workspace().map_threads(pieces, lambda own: list(map(function, own)))


def pairs_from(pieces: Sequence[Piece], function: Callable[[Piece], np.ndarray]) -> np.ndarray:
    """The rows of two numbers that `function` gives for the pieces of every rank."""
    space = workspace()
    local = [rows for found in space.map_threads(pieces, lambda own: list(map(function, own))) for rows in found]
    return np.vstack(space.comm.allgather(np.vstack([np.empty((0, 2)), *local])))


def places_in_array(pieces: Sequence[Piece], path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each run of every rank: its scan, and its detector's offset from the `path`, (2, times), as x + iy."""

    def places(piece: Piece) -> np.ndarray:
        runs = piece.part.runs
        middle = runs.length // 2
        at, (x, y) = piece.at(np.arange(len(middle)), middle), path[:, runs.first_time + middle]
        offset = (runs.x[at] - x) + 1j * (runs.y[at] - y)
        offset = offset[(runs.given_weight[at] > 0) & np.isfinite(offset)]
        return np.column_stack([np.full(len(offset), piece.part.scan), offset])

    scan, offset = pairs_from(pieces, places).T
    return scan.real.astype(int), offset
