"""The drift, its prior and the noise, estimated by turns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from undrift_steps.drift.destriping.common_modes import Unknowns, numbered, unknowns_of
from undrift_steps.drift.destriping.posterior import Equations, Posterior, most_probable
from undrift_steps.drift.destriping.preconditioner import SmoothSkies
from undrift_steps.drift.destriping.prior import DriftPrior, Factor, Powers
from undrift_steps.drift.destriping.simulations import Sums, standard_draws
from undrift_steps.drift.destriping.sloped_sky import SlopedSky, sloped_sky, squares
from undrift_steps.drift.iteration import Stopping
from undrift_steps.toolkit import grid_of

_WIDE = 10.0  # times the mean square of a waveform's coefficients: a prior that leaves them free
_FLAT = 1e5  # times the data's variance: a prior that even thousands of offsets together do not feel
_PATCH = 2  # pixels on a side that share their slopes
_SMOOTH_ORDERS = 8  # along each axis: crossed legs hardly tell such polynomial skies from drifts
_RIDGE = 1e-4  # of X'WX, in the first baseline: it keeps a leg with few good samples from wild coefficients


@dataclass
class Destriper:
    """The present estimates. `solve`, `learn`, `sky` and `maps` go over the data."""

    sums: Sums
    smooth: SmoothSkies
    unknowns: Unknowns
    prior: DriftPrior
    variance: float
    """Of the noise in a sample of unit weight. It is fitted with the prior, and holds what the drift cannot follow."""
    draws: np.ndarray
    simulated_share: np.ndarray
    """The variance of the simulations' drifts over that of the prior: 1, but where the prior is flat."""
    fit: Posterior
    crossed: bool
    """Whether the legs run in well-separated directions."""
    powers: Powers | None = None
    """Those that the prior was last learnt from."""
    equations: Equations | None = None
    """Those of the last solve, unless something has been learnt since."""

    @property
    def shape(self) -> tuple[int, int]:
        return grid_of(self.sums.operators.data).shape

    def sky(self, free: np.ndarray | bool, side: int = 1, zero_weight: float = 0.0) -> SlopedSky:
        """A sky with a value for each `free` pixel. Elsewhere it has one for each square of `side` pixels.

        Those are drawn toward zero by a prior that has `zero_weight` times the weight of their samples.
        """
        free = np.broadcast_to(free, self.shape).ravel()
        cells = np.where(free, squares(self.shape, 1), free.size + squares(self.shape, side))
        patches = np.where(free, squares(self.shape, _PATCH), free.size + squares(self.shape, max(side, _PATCH)))
        return sloped_sky(self.sums.moments, self.shape[1], cells, patches, np.where(free, 1, 1 / (1 + zero_weight)))

    def solve(self, sky: SlopedSky, stop: Stopping) -> None:
        """Fit the drift under the present prior."""
        draws = self.draws * np.sqrt(self.simulated_share)[:, None]
        prior = self.prior.variance()
        if self.equations is None or not np.array_equal(prior, self.equations.prior):
            self.equations = Equations(self.sums, self.smooth, self.unknowns.expansion(), prior, self.variance)
        self.fit = most_probable(self.equations, sky, draws, self.fit.unknowns, stop)

    def coefficients(self) -> np.ndarray:
        """The model's, a column for each realisation."""
        return self.unknowns.expansion() @ self.fit.unknowns

    def maps(self) -> np.ndarray:
        """The naive map of each realisation, less its drift: (realisations, ny, nx), zero where unobserved."""
        binned = self.sums.binned_less(self.coefficients(), self.variance)[:, 0].T
        weight = np.where(self.sums.weight > 0, self.sums.weight, np.inf)
        return (binned / weight).reshape(-1, *self.shape)

    def learn(self, sky: SlopedSky, stop: Stopping) -> None:
        """Fit the drift, and from that fit update the prior, the couplings and the noise."""
        self.solve(sky, stop)
        coefficients, prior = self.coefficients(), self.prior.variance()
        scaled = self.fit.unknowns / np.sqrt(prior)[:, None]
        recovered = np.mean((scaled + self.draws)[:, 1:] ** 2, axis=1)
        self.powers = Powers(scaled[:, 0] ** 2, recovered, np.mean(scaled[:, 1:] ** 2, axis=1))
        self.equations = None
        self.prior.learn(self.powers)
        self.unknowns.learn_couplings(self.fit.unknowns[:, 0], prior)

        in_sky = sky.amplitudes(self.sums.binned_less(coefficients, self.variance))
        left = self.sums.totals_less(coefficients, self.variance) - np.sum(in_sky**2, axis=0)
        if left[1:].mean() > self.variance:  # else the sky and the drift leave no sample to tell the noise from
            self.variance = max(self.variance * left[0] / left[1:].mean(), _least_variance(self.sums))


def start_destriper(
    sums: Sums, crossed: bool, anchored: bool, free_orders: int, given: Sequence[float] | None
) -> Destriper:
    """Begin from a baseline fit, which takes some sky for drift, and so errs toward a wide prior.

    The first `free_orders` waveforms of the first term keep a wide prior. `given` is that term's prior, as an rms for
    each waveform, if it is not to be learnt. The sky is `anchored` if some of it will be held at zero.
    """
    model = sums.operators.model
    unknowns = unknowns_of(sums.operators.data, model)
    columns = unknowns.columns
    term = np.where(columns["term"] < len(model.given), columns["term"], columns["term"][0])  # of the waveforms
    banded = [number for number, given_term in enumerate(model.given) if given_term.banded]
    waveform = np.where(np.isin(term, banded), 0, columns["waveform"])
    start, variance, baseline = _baseline_powers(sums, numbered(term, waveform))

    first_term = columns["term"] == columns["term"][0]
    learnt = ~first_term | (waveform >= free_orders)
    level = start[first_term & (waveform > 0)].max(initial=0.0) + variance * sums.count / sums.weight.sum()
    simulated = np.where(learnt, start, _WIDE * start)
    if anchored:
        start = simulated
    else:
        # Where each stretch's level was taken out before, the offsets hold the sky's, and all lean the same way.
        # Any prior on them would be met by moving a slope of the sky into the drift. The simulations are not drawn
        # from that flat prior: what an unfinished solve left of such drifts would pass for their noise.
        start, simulated = simulated + ~learnt * _FLAT * level, np.where(learnt, start, _WIDE * level)
    if given is not None:
        # The given variance is that of a detector's whole drift, so its own and each common mode get a share.
        shares = np.square(given)[np.minimum(waveform, len(given) - 1)] / (1 + len(unknowns.shared))
        learnt = term != term[0]
        start, simulated = np.where(learnt, start, shares), np.where(learnt, simulated, shares)
    prior = DriftPrior(start, _factors(columns, waveform), learnt)
    draws = standard_draws(unknowns.ranks)
    no_drift = Posterior(-draws * np.sqrt(simulated)[:, None], [], False)
    free = np.flatnonzero(~learnt & (waveform == 0) & (given is None and not anchored))
    no_drift.unknowns[free, 0] = baseline[free]  # large offsets would outlast the rough solves
    smooth = SmoothSkies(sums, _SMOOTH_ORDERS if crossed else 0)
    return Destriper(sums, smooth, unknowns, prior, variance, draws, simulated / start, no_drift, crossed)


def _least_variance(sums: Sums) -> float:
    """Noise below a millionth of the data's rms is lost in the rounding of the sums."""
    return 1e-12 * sums.totals[0] / sums.count or 1.0


def _baseline_powers(sums: Sums, kinds: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Of a baseline fit: each unknown's mean square for its kind, the variance left over, and the coefficients."""
    model, diagonal, projected = sums.operators.model, sums.gram.diagonal(), sums.projected[:, 0]
    seen = diagonal > 0
    ridge = np.where(model.columns()["waveform"] > 0, _RIDGE, 1e-12) * diagonal + ~seen
    baseline = np.atleast_1d(spsolve(sparse.csc_array(sums.gram + sparse.diags_array(ridge)), projected))
    left = sums.totals[0] - baseline @ (2 * projected - sums.gram @ baseline)
    variance = max(left / sums.count, _least_variance(sums))
    labels, count = kinds[: model.size][seen], kinds.max() + 1
    means = np.bincount(labels, baseline[seen] ** 2, count) / np.maximum(np.bincount(labels, minlength=count), 1)
    return means[kinds] + variance / np.median(diagonal[seen]), variance, baseline


def _factors(columns: dict[str, np.ndarray], waveform: np.ndarray) -> list[Factor]:
    """A spectrum for each term, which may differ from scan to scan, detector to detector, and leg to leg.

    So a leg under a cloud, or with interference, gets a flexible drift, and the others do not.
    """
    term, scan, group, stretch = (columns[name] for name in ("term", "scan", "group", "stretch"))
    octave = np.ceil(np.log2(waveform + 1)).astype(int)
    timeline = numbered(term, scan, group)
    level_slope_or_curve = np.minimum(waveform, 2)
    slow_or_fast = np.digitize(waveform, [1, 2, 8])
    return [
        Factor(numbered(term, waveform), strength=0.0),
        Factor(numbered(term, scan, octave), strength=2.0),
        Factor(numbered(timeline, level_slope_or_curve), strength=2.0),
        Factor(numbered(timeline, stretch, level_slope_or_curve), strength=3.0),
        Factor(numbered(timeline, stretch, slow_or_fast), strength=6.0),
    ]
