"""The best map that simulated noise allows: generalised least squares (GLS), given the noise's true covariance.

It shares no code with `gls_map`. The covariance is taken as diagonal in the cosines of a scan, which is exact for
white noise and for a random walk. Each timeline's level is unknown, and so is each sample in a turnaround.
"""

import numpy as np
from scipy import fft, linalg
from scipy.sparse.linalg import LinearOperator, cg

TOLERANCE = 1e-6


class InverseNoise:
    """N^-1 for one scan, in units of the white noise, on a regular clock that runs through the turnarounds."""

    def __init__(self, scan, rate, noise):
        ticks = np.round((scan.time - scan.time[0]) * rate).astype(int)
        self.shape = (scan.shape[0], fft.next_fast_len(ticks[-1] + 1, real=True))
        self.on_legs = scan.leg > 0
        self.ticks = ticks[self.on_legs]
        self.missing = np.setdiff1d(np.arange(self.shape[1]), self.ticks)
        frequency = np.arange(1, self.shape[1]) * rate / (2 * self.shape[1])
        own = 1 + (noise["knee"] / frequency) ** noise["slope"]
        self.own_weight = np.append(0, 1 / own)

        # The shared noise lies in a few patterns over the detectors. There it is inverted at each frequency.
        shared = list(_shared_parts(scan, noise, frequency))
        self.patterns = _principal_patterns(shared, scan.shape[0])
        covariance = own[:, None, None] * np.eye(self.patterns.shape[1])
        for couplings, spectrum in shared:
            inside = self.patterns.T @ couplings
            covariance += spectrum[:, None, None] * (inside @ inside.T)
        self.shared_weight = np.pad(np.linalg.inv(covariance), [(1, 0), (0, 0), (0, 0)])

        self.own_gaps = self._inverse_in_gaps(self.own_weight)
        self.shared_gaps = [self._inverse_in_gaps(weight) for weight in np.einsum("fkk->kf", self.shared_weight)]

    def __call__(self, timelines):
        cosines = fft.dct(timelines, norm="ortho", overwrite_x=True)
        shared = self.patterns.T @ cosines
        correction = np.einsum("fjk,kf->jf", self.shared_weight, shared) - self.own_weight * shared
        cosines *= self.own_weight
        cosines += self.patterns @ correction
        return fft.idct(cosines, norm="ortho", overwrite_x=True)

    def solve_gaps(self, values):
        """Nearly the inverse of N^-1 among the missing samples, to precondition them."""
        solved = values @ self.own_gaps
        shared = self.patterns.T @ values
        exact = np.reshape([row @ inverse for row, inverse in zip(shared, self.shared_gaps, strict=True)], shared.shape)
        return solved + self.patterns @ (exact - shared @ self.own_gaps)

    def _inverse_in_gaps(self, weight):
        # A product of cosines is a sum of two: of the samples' distance, and of their distance through the mirror.
        kernel, at = fft.irfft(np.append(weight, 0)), self.missing
        return np.linalg.inv(kernel[abs(at[:, None] - at)] + kernel[at[:, None] + at + 1])


def _shared_parts(scan, noise, frequency):
    """For each kind of shared noise: the couplings, (detectors, independent sources), and the spectrum."""
    for kind in ("common", "subarray", "line"):
        if not noise.get(f"{kind}_knee"):
            continue
        if kind == "common":
            couplings = scan.meta.get("true_couplings", np.ones(scan.shape[0]))[:, None]
        else:
            groups = scan.detectors[kind]
            couplings = 1.0 * (groups[:, None] == np.unique(groups))
        yield couplings, (noise[f"{kind}_knee"] / frequency) ** noise[f"{kind}_slope"]


def _principal_patterns(shared, detectors):
    """Orthonormal patterns that span the couplings, turned so that their noises are nearly independent."""
    if not shared:
        return np.zeros((detectors, 0))
    return linalg.orth(np.hstack([couplings * spectrum[len(spectrum) // 100] ** 0.5 for couplings, spectrum in shared]))


def ideal_gls(data, rate, noise):
    """The GLS map of projected timelines. `noise` has the knees and slopes that `simulate` was given."""
    size = data.grid.size
    filters = [InverseNoise(scan, rate, noise) for scan in data.scans]
    # Every sample on the clock points to an unknown: its pixel, or else one of its own.
    unknowns, signals, gaps, count = [], [], [], size
    for scan, inverse in zip(data.scans, filters, strict=True):
        index, signal = np.empty(inverse.shape, np.intp), np.zeros(inverse.shape)
        index[:, inverse.ticks] = np.asarray(scan.pixel)[:, inverse.on_legs]
        signal[:, inverse.ticks] = np.asarray(scan.signal)[:, inverse.on_legs]
        gaps.append(count + np.arange(scan.shape[0] * len(inverse.missing)).reshape(scan.shape[0], -1))
        index[:, inverse.missing] = gaps[-1]
        count += gaps[-1].size
        unknowns.append(index)
        signals.append(signal)
    hits = sum(np.bincount(index.ravel(), minlength=count)[:size] for index in unknowns)

    def weigh_and_bin(timelines):
        parts = zip(unknowns, filters, timelines, strict=True)
        return sum(np.bincount(index.ravel(), inverse(values).ravel(), count) for index, inverse, values in parts)

    def normal_matrix(solution):
        return weigh_and_bin(solution[index] for index in unknowns)

    def precondition(residual):
        solved = np.empty(count)
        solved[:size] = residual[:size] / np.maximum(hits, 1)
        for inverse, index in zip(filters, gaps, strict=True):
            solved[index] = inverse.solve_gaps(residual[index])
        return solved

    # The gaps start filled, or else their edges would make up the residual that the tolerance is relative to.
    for signal, inverse in zip(signals, filters, strict=True):
        for timeline in signal:
            timeline[inverse.missing] = np.interp(inverse.missing, inverse.ticks, timeline[inverse.ticks])
    matrix, preconditioner = (LinearOperator((count, count), f, dtype=float) for f in (normal_matrix, precondition))
    solution, failed = cg(matrix, weigh_and_bin(signals), rtol=TOLERANCE, maxiter=3000, M=preconditioner)
    assert not failed, "The ideal map did not converge."
    return np.where(hits > 0, solution[:size], np.nan).reshape(data.grid.shape)
