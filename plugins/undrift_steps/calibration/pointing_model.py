"""The offset of the whole array at each time: a lag, a shift for each scan, and jitter. Lengths are in knots."""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from undrift_steps.calibration.evidence import (
    NO_EFFECT,
    SPLINE_MISFIT,
    Prior,
    best_prior,
    independent_prior,
    with_floor,
)
from undrift_steps.calibration.sky_prior import KNOTS_PER_BEAM
from undrift_steps.calibration.tracks import Track

_LEAST_JITTER = 7 * SPLINE_MISFIT  # each node rests on a few samples, over which that misfit does not average
_LARGEST = 10.0  # three beams, beyond which the passes over a source have nothing in common
_NODE_BEAMS = 1.5  # the jitter has a node each time the array has moved so far
_JITTER_NODES = (1.0, 3.0, 10.0, 30.0)  # the correlation times that are tried, in nodes
_WAVENUMBER = 0.8  # radians a knot, of the structure that the fit uses
_LARGEST_STEP = 1.2  # about the beam's sigma
_BAND = 4  # the prior couples three nodes in a row, each with two axes


def speed_of(track: Track) -> float:
    """The usual distance between one sample and the next."""
    strides = np.hypot(*np.diff(track.points))
    strides = strides[strides > 0]
    return float(np.median(strides)) if len(strides) else 0.0


class PointingModel:
    """Its `values` are the lag, x and y of each scan's shift, and x and y of each node of the jitter.

    The lag is held as the distance that the array moves in it. The jitter is linear between nodes, and its prior is
    a Matern process of smoothness 3/2, whose inverse covariance is banded.
    """

    def __init__(self, tracks: Sequence[Track], effects: Collection[str]) -> None:
        self.tracks, self.effects = tracks, effects
        intervals = [track.interval for track in tracks]
        speeds = [speed_of(track) / interval for track, interval in zip(tracks, intervals, strict=True)]
        self.speed = float(np.median(speeds)) or 1.0
        self.node_time = max(_NODE_BEAMS * KNOTS_PER_BEAM / self.speed, 2 * max(intervals))
        self.scan_of_time = np.repeat(np.arange(len(tracks)), [len(track.time) for track in tracks])

        velocity = np.hstack(
            [(t.back_by(-dt) - t.back_by(dt)) / (2 * dt) for t, dt in zip(tracks, intervals, strict=True)]
        )
        self.velocity = np.ascontiguousarray(velocity.T / self.speed)
        """(times, 2), in units of the usual speed."""
        self.first_node = 1 + 2 * len(tracks)
        # For each time and axis: the unknowns that move the array, and by how much.
        terms: list[tuple[ArrayLike, ArrayLike]] = [(0, -self.velocity), (1 + _both_axes(self.scan_of_time), 1.0)]
        places, self._linked = _nodes(tracks, self.node_time)
        if "jitter" in effects:
            share, before = np.modf(places[:, np.newaxis])
            node = self.first_node + _both_axes(before[:, 0].astype(int))
            terms += [(node, 1 - share), (node + 2, share)]
        self.design = _design(terms, self.first_node + 2 * (len(self._linked) + 1))
        self._transposed = self.design.T.tocsr()
        self.values = np.zeros(self.design.shape[1])

        self.priors: dict[str, Prior] = dict.fromkeys(("lag", "shifts", "jitter"), NO_EFFECT)
        self.jitter_nodes = _JITTER_NODES[0]
        self.places = {"lag": slice(0, 1), "shifts": slice(1, self.first_node), "jitter": slice(self.first_node, None)}
        self.information = np.zeros(self.first_node)
        """On the lag and on each shift, were all else known."""
        self.usual_information = 0.0
        """What a somewhat poorer moment than most tells of the offset along one axis."""
        self._roughness = {nodes: _roughness(self._linked, nodes) for nodes in _JITTER_NODES if "jitter" in effects}

    @property
    def lag(self) -> float:
        """In the unit of the times."""
        return float(self.values[0] / self.speed)

    def offsets(self) -> np.ndarray:
        """(times, 2). On a curved path the lag is more than its derivative in `design` gives."""
        return np.hstack([track.back_by(self.lag) for track in self.tracks]).T + self.offsets_but_lag()

    def offsets_but_lag(self) -> np.ndarray:
        return self.scan(np.append(0, self.values[1:]))

    def scan_means(self) -> np.ndarray:
        """Each scan's mean offset without the lag, (scans, 2), less the mean of those."""
        sums = np.column_stack([np.bincount(self.scan_of_time, axis) for axis in self.offsets_but_lag().T])
        means = sums / np.bincount(self.scan_of_time)[:, np.newaxis]
        return means - means.mean(axis=0)

    def chance_gradient(self) -> float:
        """The rms of the gradient across the field that the jitter has by chance, along each axis; 0 without jitter."""
        if not self.priors["jitter"].variance:
            return 0.0
        path = np.hstack([track.points for track in self.tracks])
        duration = sum(len(track.time) * track.interval for track in self.tracks)
        moments = max(duration / (4 * self.jitter_nodes * self.node_time), 1)  # that are independent under the prior
        jitter = self.offsets_but_lag() - self.scan_means()[self.scan_of_time]
        return float(np.sqrt(jitter.var(axis=0).mean() / moments / max(np.nanvar(path, axis=1).sum(), 1.0)))

    def scan(self, values: np.ndarray) -> np.ndarray:
        return (self.design @ values).reshape(-1, 2)

    def transpose(self, offsets: np.ndarray) -> np.ndarray:
        return self._transposed @ offsets.ravel()

    def choose_priors(self, information: np.ndarray, score: np.ndarray, shrinkage: float, with_jitter: bool) -> None:
        """Decide which effects the data show; whether there is jitter only `with_jitter`.

        `information`, (times, 3), and `score`, (times, 2), describe the likelihood about the present values.
        Where the sky's prior has shrunk a faint sky, its slopes are too small, and a step would go far too far. The
        `shrinkage`, the product of the sky with the residuals that this leaves, tells how much curvature is missing.
        """
        seen = information[:, :1] > 0
        self._damping = seen * (_WAVENUMBER**2 / 2 * shrinkage / max(int(seen.sum()), 1))
        self.usual_information = _usual(information)
        blocks = (information[:, [0, 1, 1, 2]] + self._damping * [1, 0, 0, 1]).reshape(-1, 2, 2)
        own = _both_axes(np.arange(len(blocks)))
        weights = _design([(own[:, [axis, axis]], blocks[..., axis]) for axis in range(2)], own.size)
        matrix = self._transposed @ (weights @ self.design)
        score = self.transpose(score) + matrix @ self.values
        first = self.first_node
        self._corner, self._border = matrix[:first, :first].toarray(), matrix[first:, :first]
        self._bands = _bands_of(matrix[first:, first:])

        self.information = self._corner.diagonal()

        self._choose_steady(score)
        if with_jitter and "jitter" in self.effects:
            # Only a change holds the mean shift. Solved for anew, the shifts would lose theirs to the jitter.
            kept = self.allowed()
            best = kept + self.solve(score - matrix @ kept - self.penalty(kept))
            self._choose_jitter(score[first:] - self._border @ best[:first])
            self._choose_steady(score)

    def centre(self) -> None:
        """Take the mean out of the shifts and out of the jitter. The sky must be fitted again."""
        for values in np.split(self.values[1:], [self.first_node - 1]):
            pairs = values.reshape(-1, 2)
            pairs -= pairs.mean(axis=0)

    def allowed(self) -> np.ndarray:
        """The values, with zeros for the effects that the data do not show."""
        counts = [1, self.first_node - 1, len(self.values) - self.first_node]
        return self.values * np.repeat([prior.variance > 0 for prior in self.priors.values()], counts)

    def _choose_steady(self, score: np.ndarray) -> None:
        """The priors of the lag and the shifts, each allowing for what the other effects could explain."""
        first, matrix = self.first_node, self._corner
        steady_score = score[:first]
        if variance := self.priors["jitter"].variance:
            self._factor = linalg.cholesky_banded(self._bands + self._roughness[self.jitter_nodes][1] / variance)
            self._as_jitter = linalg.cho_solve_banded((self._factor, False), self._border.toarray())
            matrix = matrix - self._border.T @ self._as_jitter
            steady_score = steady_score - self._as_jitter.T @ score[first:]

        places = {"lag": np.arange(1), "shifts": np.arange(1, first)}
        for name, other in (("lag", "shifts"), ("shifts", "lag")):
            if name not in self.effects:
                continue
            own, rest = places[name], places[other] if other in self.effects else np.empty(0, int)
            cross = matrix[np.ix_(own, rest)]
            explained = cross @ np.linalg.inv(matrix[np.ix_(rest, rest)] + np.eye(len(rest)) / _LARGEST**2)
            information, axes = np.linalg.eigh(matrix[np.ix_(own, own)] - explained @ cross.T)
            along_axes = axes.T @ (steady_score[own] - explained @ steady_score[rest])
            trust = with_floor(np.ones(len(own)), SPLINE_MISFIT * np.sqrt(information.clip(min=0)))
            self.priors[name] = independent_prior(
                trust * information.clip(min=0), trust * along_axes, SPLINE_MISFIT, _LARGEST
            )
            if variance:  # jitter can imitate both, so beside it they stay free: they are the simpler cause
                self.priors[name] = self.priors[name]._replace(variance=max(self.priors[name].variance, variance, 1.0))

        variances = np.append(self.priors["lag"].variance, np.full(first - 1, self.priors["shifts"].variance))
        self._steady_precision = np.divide(1, variances, out=np.zeros(first), where=variances > 0)
        rms = np.sqrt(variances)
        covariance = rms[:, None] * np.linalg.inv(rms[:, None] * matrix * rms + np.eye(first)) * rms
        # The mean shift is the sky's own place, and is held.
        means = np.zeros((2, first))
        means[0, 1::2], means[1, 2::2] = self.information[1::2], self.information[2::2]
        along = means @ covariance
        self._steady_covariance = covariance - along.T @ linalg.pinvh(along @ means.T) @ along

    def _choose_jitter(self, score: np.ndarray) -> None:
        def best_for(nodes: float) -> Prior:
            _, bands, log_determinant = self._roughness[nodes]

            def odds_of(variance: float) -> float:
                factor = linalg.cholesky_banded(variance * self._bands + bands, check_finite=False)
                explained = variance * score @ linalg.cho_solve_banded((factor, False), score, check_finite=False)
                return 0.5 * (explained + log_determinant) - np.log(factor[-1]).sum()

            return best_prior(odds_of, _LEAST_JITTER, _LARGEST)

        found = {nodes: best_for(nodes) for nodes in _JITTER_NODES}
        self.jitter_nodes = max(found, key=lambda nodes: found[nodes].odds)
        self.priors["jitter"] = found[self.jitter_nodes]

    def solve(self, score: np.ndarray) -> np.ndarray:
        """Apply the inverse of information plus prior. Effects that the data do not show get zeros."""
        steady, nodes = np.split(score, [self.first_node])
        if not self.priors["jitter"].variance:
            return np.append(self._steady_covariance @ steady, np.zeros(len(nodes)))
        steady = self._steady_covariance @ (steady - self._as_jitter.T @ nodes)
        return np.append(steady, linalg.cho_solve_banded((self._factor, False), nodes) - self._as_jitter @ steady)

    def damping(self, change: np.ndarray) -> np.ndarray:
        """Apply the curvature that the slopes of a shrunk sky miss."""
        return self.transpose(self._damping * self.scan(change))

    def within_reach(self, change: np.ndarray) -> np.ndarray:
        """A change, cut to the size over which the sky is roughly linear."""
        return change.clip(-_LARGEST_STEP, _LARGEST_STEP)

    def penalty(self, values: np.ndarray) -> np.ndarray:
        """Apply the prior's inverse covariance."""
        steady, nodes = np.split(values, [self.first_node])
        variance = self.priors["jitter"].variance
        jitter = self._roughness[self.jitter_nodes][0] @ nodes / variance if variance else np.zeros(len(nodes))
        return np.append(self._steady_precision * steady, jitter)


def _usual(information: np.ndarray) -> float:
    along_an_axis = (information[:, 0] + information[:, 2]) / 2
    return float(np.quantile(along_an_axis[along_an_axis > 0], 0.4)) if (along_an_axis > 0).any() else 0.0


def _both_axes(numbers: np.ndarray) -> np.ndarray:
    """The places of x and y of the pairs that have these numbers."""
    return 2 * numbers[:, np.newaxis] + np.arange(2)


def _design(terms: Sequence[tuple[ArrayLike, ArrayLike]], unknowns: int) -> sparse.csr_array:
    """The matrix whose rows have an element from each of the terms, which are its columns and its values."""
    columns, values = (np.stack(np.broadcast_arrays(*own), axis=-1).ravel() for own in zip(*terms, strict=True))
    starts = np.arange(0, len(values) + 1, len(terms))
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, unknowns))


def _nodes(tracks: Sequence[Track], node_time: float) -> tuple[np.ndarray, np.ndarray]:
    """Each time's place among the nodes, and whether each node is of the same scan as the next."""
    places = []
    linked: list[bool] = []
    for track in tracks:
        # Over a long gap the jitter is forgotten, and needs no more nodes than that takes.
        strides = np.nan_to_num(np.diff(track.time) / node_time).clip(0, 3 * _JITTER_NODES[-1])
        own = np.concatenate([[0], np.cumsum(strides)])
        places.append(own + len(linked))
        linked += [True] * (int(own[-1]) + 1) + [False]
    return np.concatenate(places), np.array(linked[:-1])


def _roughness(linked: np.ndarray, nodes: float) -> tuple[sparse.csr_array, np.ndarray, float]:
    """The inverse covariance of jitter of unit variance: as a matrix, as bands, and its log-determinant."""
    count = len(linked) + 1
    differences = sparse.diags_array([-1.0 * linked, 1.0 * linked], offsets=[0, 1], shape=(count - 1, count))
    root = sparse.eye_array(count) + nodes**2 * (differences.T @ differences)
    variance = (1 + 2 * nodes**2) / (1 + 4 * nodes**2) ** 1.5
    matrix = sparse.csr_array(sparse.kron(variance * (root @ root), sparse.eye_array(2)))
    bands = _bands_of(matrix)
    return matrix, bands, 2 * float(np.log(linalg.cholesky_banded(bands)[-1]).sum())


def _bands_of(matrix: sparse.csr_array) -> np.ndarray:
    """The upper form that LAPACK takes."""
    bands = np.zeros((_BAND + 1, matrix.shape[0]), order="F")
    for offset in range(_BAND + 1):
        bands[_BAND - offset, offset:] = matrix.diagonal(offset)
    return bands
