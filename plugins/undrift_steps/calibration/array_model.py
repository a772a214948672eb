"""What is wrong with the array as a whole: the scale and the angle of its focal plane, and its time constant."""

from collections.abc import Collection

import numpy as np

from undrift_steps.calibration.evidence import DECISIVE, NO_EFFECT, SPLINE_MISFIT, Prior, independent_prior, with_floor
from undrift_steps.calibration.kernels import ArrayState
from undrift_steps.calibration.multigrid import laplacian
from undrift_steps.model.response import Response
from undrift_steps.numerics.smoothing import separable_filter

FOCAL_PLANE = ("focal_scale", "focal_angle")
EFFECTS = (*FOCAL_PLANE, "time_constant")
_LARGEST = 10.0
_LARGEST_STEP = 1.0  # about the beam's sigma, or its variance
_BINOMIAL = np.array([1, 2, 1]) / 4
_NARROWEST = 0.05  # the variance at which the smear's derivative is taken while it is smaller


class ArrayModel:
    """Its `values` are how far the scale and the angle move a detector at the array's `radius`, and the variance
    of the smear at the usual speed, beyond that of the `averaging`. Lengths are in knots.

    `pivot` is the array's centre at each time, and `velocity` is in units of the usual speed; both are (times, 2).
    `averaging` is the smear's rms that is known to come from a running mean.
    """

    def __init__(
        self, pivot: np.ndarray, radius: float, velocity: np.ndarray, averaging: float, effects: Collection[str]
    ) -> None:
        self.pivot, self.radius, self.velocity = pivot, radius, velocity
        self.averaging, self.effects = averaging, effects
        self.values, self.information, self._precision = np.zeros((3, len(EFFECTS)))
        self.priors: dict[str, Prior] = dict.fromkeys(EFFECTS, NO_EFFECT)
        self.from_jitter = 0.0
        """The error of the scale and of the angle from jitter that follows the place on the sky."""
        self.places = {name: slice(number, number + 1) for number, name in enumerate(EFFECTS)}

    def state(self, knots: np.ndarray) -> ArrayState:
        """The model as the kernels take it, for a sky with these knots.

        That sky has the smear's mean over all directions. Only the difference between scans can be measured, and the
        sky's prior would bias a smear that changed the sky too.
        """
        scale, angle, variance = np.add(self.values, [0, 0, self.averaging**2])
        response = Response.of_variance(max(variance, _NARROWEST), self.averaging)
        delays, shares = response.nodes() if variance or "time_constant" in self.effects else np.empty((2, 0))
        curvature = np.empty(knots.shape)
        laplacian(curvature, knots)
        # Sharpened, the finest ripples would answer a round's step twice over or more, and swing from round to round.
        unsmeared = (knots - separable_filter(curvature, np.sqrt(response.variance / 4) * _BINOMIAL)).ravel()
        stretch = np.array([scale, angle, 1.0]) / self.radius
        return ArrayState(self.pivot, self.velocity, stretch, unsmeared, delays, shares, response.variance, variance)

    def choose_priors(self, information: np.ndarray, score: np.ndarray, lags: bool) -> None:
        """Decide which effects the data show, given whether the signal `lags`.

        The sky takes up most of a smear, which so hides from this test. But a time constant is a lag too, and an
        averaging is put to the test wherever the sky could show it.
        """
        self.information = information
        estimates = self.values + np.divide(score, information, out=np.zeros(len(score)), where=information > 0)
        trusted = with_floor(information, SPLINE_MISFIT)
        for name in set(EFFECTS) & set(self.effects):
            own = self.places[name]
            self.priors[name] = independent_prior(trusted[own], (trusted * estimates)[own], SPLINE_MISFIT, _LARGEST)
        shows_averaging = information[-1] * self.averaging**4 > 2 * DECISIVE
        if "time_constant" in self.effects and information[-1] > 0 and (lags or shows_averaging):
            self.priors["time_constant"] = Prior(_LARGEST**2, 0.0)
        self._precision = self._is_found() / _LARGEST**2

    def _is_found(self) -> np.ndarray:
        return np.array([prior.variance > 0 for prior in self.priors.values()])

    def allowed(self) -> np.ndarray:
        """The values, with zeros for the effects that the data do not show."""
        return self.values * self._is_found()

    def solve(self, score: np.ndarray) -> np.ndarray:
        """Apply the inverse of information plus prior, as if the effects were independent."""
        return np.divide(score, self.information + self._precision, out=np.zeros(len(score)), where=self._is_found())

    def penalty(self, values: np.ndarray) -> np.ndarray:
        return self._precision * values

    def within_reach(self, change: np.ndarray) -> np.ndarray:
        return change.clip(-_LARGEST_STEP, _LARGEST_STEP)
