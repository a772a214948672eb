"""The samples of a fit with what its model makes of them, shared out over threads and ranks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from undrift import workspace
from undrift_steps.calibration.sampling import Part
from undrift_steps.numerics.calibration_kernels import WORK_ROWS, Linear


@dataclass
class Piece:
    """A `Part`, and for each of its runs the gain, the variance of the noise and the stiffness of the baseline."""

    part: Part
    linear: Linear
    work: np.ndarray
    gains: np.ndarray
    white: np.ndarray
    stiffness: np.ndarray

    @classmethod
    def of(cls, part: Part) -> "Piece":
        runs, samples = len(part.row), len(part.runs.x)
        linear = Linear._make([*np.zeros((len(Linear._fields) - 1, samples), np.float32), np.zeros((samples, 2))])
        work = np.zeros((WORK_ROWS, np.diff(part.runs.edges).max() + 1))
        return cls(part, linear, work, np.ones(runs), np.ones(runs), np.ones(runs))

    def times(self) -> np.ndarray:
        """Each sample's index among the times of all scans."""
        runs = self.part.runs
        return np.arange(len(runs.x)) + (runs.first_time - runs.edges[:-1]).repeat(np.diff(runs.edges))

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
