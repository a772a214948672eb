"""Slow noise that detectors share: series c(t), which each detector feels with a coupling of its own, U."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import fft, linalg

from undrift import Scan, UndriftError
from undrift_steps.mapping.gls.kernels import Couplings
from undrift_steps.mapping.gls.own_noise import OwnNoise
from undrift_steps.mapping.gls.samples import Batch, ScanSamples
from undrift_steps.numerics.compiled import frozen

_BAND_RATIO = 1.25  # of the frequencies over which the preconditioner takes the noise's makeup for constant


def groups_of(scan: Scan, group_by: str) -> np.ndarray:
    """Each detector's group, counted from 0. The whole array, and a pattern over it, are one group."""
    if group_by in ("array", "pattern"):
        return np.zeros(scan.shape[0], int)
    if group_by not in scan.detectors:
        raise UndriftError(f"The noise is shared by '{group_by}', but a scan has no such detector column.")
    return np.unique(scan.detectors[group_by], axis=0, return_inverse=True)[1].ravel()


def components_of(scan: Scan) -> list[tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]]:
    """For each component of a scan's shared noise: the groups, the couplings, and its power as a function of Hz."""
    if "inverse_noise" in scan.detectors:
        return []

    def tabulated(component: Mapping[str, Any]) -> Callable[[np.ndarray], np.ndarray]:
        known, power = np.log(component["frequency"]), np.log(component["power"])
        return lambda frequency: np.exp(np.interp(np.log(frequency), known, power))

    if (components := scan.meta.get("shared_noise")) and "noise_coupling" in scan.detectors:
        couplings = scan.detectors["noise_coupling"].T * scan.detectors["noise_white"]
        return [
            (groups_of(scan, component["group_by"]), coupling, tabulated(component))
            for component, coupling in zip(components, couplings, strict=True)
        ]
    if common := scan.meta.get("common_noise"):
        coupling = np.full(scan.shape[0], common["white"])
        return [(groups_of(scan, "array"), coupling, lambda frequency: (common["knee"] / frequency) ** common["slope"])]
    return []


class SharedNoise:
    """One scan's series, (count, times), with their prior covariance L, which is diagonal in the clock's cosines.

    Where no detector has a sample the series are drawn straight across. Left free there, they would slow the solve.
    """

    def __init__(self, scan: Scan, samples: ScanSamples, own: OwnNoise) -> None:
        clock, self.times = samples.clock, scan.shape[1]
        frequency = np.maximum(clock.frequency, 0.5 / clock.length)
        columns: list[np.ndarray] = []
        powers: list[np.ndarray] = []
        self._component: list[int] = []
        for groups, coupling, power_at in components_of(scan):
            members = (groups[:, None] == np.unique(groups[own.weights > 0])) * (coupling * (own.weights > 0))[:, None]
            self._component += [len(powers)] * members.shape[1]
            columns.append(members)
            powers.append(power_at(frequency / clock.interval))
        self.couplings = np.hstack([np.empty((scan.shape[0], 0)), *columns])
        """U, (detectors, count)."""
        self.count = self.couplings.shape[1]
        self._by_batch: dict[tuple[int, int, bool], Couplings] = {}
        if not self.count:
            return
        self._own_weights, self._clock, self._power = own.weights, clock, np.array(powers)
        self._live = np.flatnonzero(samples.live_times)
        self._bridge, self._knot_bridge = clock.bridge(self._live), clock.bridge(samples.knots)
        # What each detector is free to hold, the shared noise is too. Its prior must not restrain that.
        waves = _to_cosines(own.free[self._live].T, self._bridge)
        self._free = [linalg.qr((waves / np.sqrt(power)).T, mode="economic")[0] for power in self._power]

        self._response = own.response(frequency)
        gram = self.couplings.T * own.weights @ self.couplings
        bands = int(np.log(clock.length) / np.log(_BAND_RATIO)) + 2
        self._edges = np.unique([0, *np.round(np.geomspace(1, clock.length, bands)).astype(int)])
        middles = (self._edges[:-1] + self._edges[1:]) // 2
        priors = 1 / (self._power[:, middles] * self._response[middles])[self._component]
        ridge = 1e-9 * np.diag(gram)
        self._inverses = np.array([linalg.inv(gram + np.diag(prior + ridge)) for prior in priors.T])

    def couplings_of(self, batch: Batch, weighted: bool = False) -> Couplings:
        """U on a batch, as the kernels take it; or W U."""
        key = (batch.rows.start, batch.rows.stop, weighted)
        if key not in self._by_batch:
            tiles = batch.tiled(self.couplings) * (batch.tiled(self._own_weights)[:, None] if weighted else 1)
            felt = tiles.any(axis=2)
            series = np.argsort(~felt, axis=1, kind="stable")[:, : felt.sum(axis=1).max()]
            strength = np.take_along_axis(tiles, series[..., None], axis=1)
            self._by_batch[key] = Couplings(frozen(series.astype(np.uint32)), frozen(strength))
        return self._by_batch[key]

    def prior(self, series: np.ndarray) -> np.ndarray:
        """L^-1 c."""
        cosines = _to_cosines(series[:, self._live], self._bridge)
        for number, (power, free) in enumerate(zip(self._power, self._free, strict=True)):
            rows, root = np.equal(self._component, number), np.sqrt(power)
            whitened = cosines[rows] / root
            cosines[rows] = (whitened - whitened @ free @ free.T) / root
        result = np.zeros(series.shape)
        result[:, self._live] = fft.idct(cosines, norm="ortho") @ self._bridge
        return result

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """Series with the covariance L."""
        cosines = random.standard_normal((self.count, self._clock.length)) * np.sqrt(self._power)[self._component]
        return self._at_samples(cosines)

    def precondition(self, residual: np.ndarray, knot_sums: np.ndarray) -> np.ndarray:
        """The series that would cancel `residual` if there were no map, less those that mimic a smooth map.

        `knot_sums` is U'W P m at the knots. The first part is (U'N^-1 U + L^-1)^-1, taken as if there were no gaps.
        """
        cosines = self._zero_filled(residual) / self._response - _to_cosines(knot_sums, self._knot_bridge)
        return self._at_samples(self._mix(cosines))

    def follow_transposed(self, residual: np.ndarray) -> np.ndarray:
        """The transpose of what `precondition` does to its knot sums."""
        return -fft.idct(self._mix(self._zero_filled(residual)), norm="ortho") @ self._knot_bridge

    def mimicked(self, sums: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """How much of the weight of waves on the sky the shared noise takes. `sums`, (waves, count), is U'W of each."""
        band = np.searchsorted(self._edges[1:-1], 2 * self._clock.length * frequency, "right")
        taken = np.empty(len(sums))
        for number in np.unique(band):
            part = sums[band == number]
            taken[band == number] = np.sum(part.conj() * (part @ self._inverses[number]), axis=1).real
        return taken / self._own_weights.sum()

    def _mix(self, cosines: np.ndarray) -> np.ndarray:
        for inverse, (start, stop) in zip(self._inverses, pairwise(self._edges), strict=True):
            cosines[:, start:stop] = inverse @ cosines[:, start:stop]
        return cosines

    def _zero_filled(self, series: np.ndarray) -> np.ndarray:
        ticks = np.zeros((self.count, self._clock.length))
        ticks[:, self._clock.places[self._live]] = series[:, self._live]
        return fft.dct(ticks, norm="ortho", overwrite_x=True)

    def _at_samples(self, cosines: np.ndarray) -> np.ndarray:
        series = np.zeros((self.count, self.times))
        series[:, self._live] = fft.idct(cosines, norm="ortho", overwrite_x=True)[:, self._clock.places[self._live]]
        return series


def _to_cosines(series: np.ndarray, bridge: Any) -> np.ndarray:
    return fft.dct(np.ascontiguousarray(series @ bridge.T), norm="ortho", overwrite_x=True)
