"""The noise that each detector has to itself, as estimate_noise describes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from undrift import Scan, Timelines, UndriftError
from undrift_steps.mapping.gls import kalman
from undrift_steps.mapping.gls.clock import Clock
from undrift_steps.mapping.gls.kernels import Couplings, Pointing, Unknowns
from undrift_steps.mapping.gls.relaxation import relaxation_rates, relaxation_spectra, relaxation_variances
from undrift_steps.mapping.gls.samples import WEIGHT_OF_CODE, Batch
from undrift_steps.model.drift_fits import drift_fits
from undrift_steps.numerics.compiled import aligned_zeros, frozen
from undrift_steps.numerics.vectors import LANES
from undrift_steps.toolkit import stretches

COLUMNS = ("noise_white", "noise_knee", "noise_slope")
FINDINGS = ("shared_noise", "noise_lines", "leg_offsets", "decay_time")
"""The keys of a scan's metadata for noise that is no power law of single detectors."""
_MOST_FREE = 6  # polynomials; the 1/f noise covers what a drift of higher order took
_EVEN_FREQUENCIES = (np.arange(64) + 0.5) / 128
_NO_RESTART = (-1, -1, -1)


Weigh = Callable[[np.ndarray, bool, Pointing, Couplings, Unknowns, Unknowns], None]
"""`kalman.weigh` for one batch, without its last four arguments."""


class OwnNoise(Protocol):
    """What GLS needs to know of the noise of one scan's detectors."""

    free: np.ndarray
    """Waveforms, (times, n), that the noise of any detector may hold in any amount."""
    weights: np.ndarray
    """For each detector, N^-1 at lag zero."""
    white_weights: np.ndarray
    """The same for a sample so noisy that the slow noise does not count."""

    factor_bytes: float
    """For each sample, what the functions of `inverse` hold; infinite if that is not known."""

    def inverse(self, batch: Batch, codes: np.ndarray, work: dict[str, np.ndarray]) -> Weigh:
        """The batch's N^-1, for as long as `work` is not reused."""

    def draw(self, batch: Batch, seeds: np.ndarray, white_level: np.ndarray) -> np.ndarray:
        """The batch's timelines of this noise, from a seed for each detector. `white_level` scales its white part,
        and is overwritten.
        """

    def response(self, frequency: np.ndarray) -> np.ndarray:
        """The typical detector's N^-1 over its weight, at frequencies in cycles for each sample."""


@dataclass(frozen=True)
class Taken:
    """What the drift fits took from each timeline, and so what the noise model must not rely on."""

    polynomials: int
    """So many were fitted to each whole timeline. They hold that fit's error, which was made for white noise."""
    slowest: float
    """In cycles for each sample. A fit for each leg has left no noise slower than this; 0 if there was none."""


def measured_white(scans: Sequence[Scan]) -> float | None:
    """The median rms of a sample's white noise, if the scans describe it."""
    columns = [scan.detectors[COLUMNS[0]] for scan in scans if COLUMNS[0] in scan.detectors]
    return float(np.median(np.concatenate(columns))) if columns else None


def taken_by_drift_fits(data: Timelines, number: int) -> Taken:
    scan = data.scans[number]
    fits = [fit for fit in drift_fits(data) if number in fit.scans]
    own = [(fit, term) for fit in fits for term in fit.terms if term.group_by == "detector" or scan.shape[0] == 1]
    if final := [term for fit, term in own if term.per == "leg" or (fit.is_final and not fit.per_leg)]:
        term = max(final, key=lambda term: (term.per == "leg", term.order))
        if lengths := [span.stop - span.start for span in stretches(scan, term.per)]:
            return Taken(0, min((term.order + 1) / (2 * float(np.median(lengths))), 0.1))
    return Taken(min(max((term.order + 1 for _, term in own if term.per == "scan"), default=0), _MOST_FREE), 0.0)


class FittedNoise:
    """White noise, 1/f noise, spectral lines and offsets for each leg, as states of a Kalman filter."""

    def __init__(self, scan: Scan, clock: Clock, taken: Taken, live: np.ndarray) -> None:
        white, knee, slope = _spectrum_columns(scan)
        lines, leg_offsets = scan.meta.get("noise_lines") or [], scan.meta.get("leg_offsets") or 0.0
        slow = knee.any() or any(map(scan.meta.get, ("leg_offsets", "shared_noise", "common_noise", "decay_time")))
        free = min(max(taken.polynomials, int(slow and not taken.slowest)), scan.shape[1] // 2)
        lowest = taken.slowest or max(free, 1) / (2 * clock.length)
        self._rates = relaxation_rates(lowest) if knee.any() else np.empty(0)
        self._slow = relaxation_variances(self._rates, lowest, knee * clock.interval, slope)
        self._white, self._breaks = white, scan.breaks
        self._leg_level = _leg_levels(scan)

        ticks, self.free = clock.elapsed, clock.polynomials(free)
        if decay_time := scan.meta.get("decay_time"):
            self.free = np.hstack([self.free, clock.decays(decay_time / clock.interval)])
        free = self.free.shape[1]
        first = np.arange(len(ticks)) == 0
        # Each state is its shape, its memory, and its variance over the white noise's.
        states = [(shape, ~first, kalman.FREE_VARIANCE) for shape in self.free.T]
        states += [(1.0, np.exp(-rate * clock.steps), x) for rate, x in zip(self._rates, self._slow.T, strict=True)]
        for line in lines:
            phase = 2 * np.pi * line["frequency"] * clock.interval * ticks
            memory = np.exp(-np.pi * line["width"] * clock.interval * clock.steps)
            states += [(np.cos(phase), memory, line["rms"] ** 2), (np.sin(phase), memory, line["rms"] ** 2)]
        if leg_offsets:
            states.append((1.0, np.diff(scan.leg, prepend=-1) == 0, leg_offsets**2))
        shape, memory, variance = (
            _columns([state[part] for state in states], length)
            for part, length in enumerate((len(ticks), len(ticks), len(white)))
        )
        leg = scan.leg * (self._leg_level.shape[1] > 1)
        self._states = kalman.States(frozen(shape), frozen(memory), frozen(np.sqrt(1 - memory**2)), frozen(leg), free)
        self._variance = variance * white[:, None] ** 2
        self._levels: dict[int, kalman.Levels] = {}

        self.factor_bytes = 4.0 * (len(states) + 1)
        self.white_weights = live / white**2
        self.weights = self.white_weights * self._response(self._slow, _EVEN_FREQUENCIES).mean(axis=1)

    def _response(self, slow: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        # Offsets for each leg are left out. As a spectrum they would take the weight of slow changes within a leg too.
        return 1 / (1 + slow @ relaxation_spectra(self._rates, frequency))

    def response(self, frequency: np.ndarray) -> np.ndarray:
        typical = self.weights @ self._slow / self.weights.sum()
        return self._response(typical, frequency) / self._response(typical, _EVEN_FREQUENCIES).mean()

    def inverse(self, batch: Batch, codes: np.ndarray, work: dict[str, np.ndarray]) -> Weigh:
        count = self._variance.shape[1]
        size = codes.size * (count + 1)
        if len(work.get("gains", ())) < size:
            work["gains"] = aligned_zeros((size // 2,)).view(np.float32)
        gains = work["gains"][:size].reshape(*codes.shape[:2], count + 1, LANES)
        scratch = aligned_zeros((count + 2, max(count, 1), LANES))
        levels = self._levels_of(batch)
        kalman.factorise(gains, scratch, codes, WEIGHT_OF_CODE, self._states, levels)
        return lambda *operands: kalman.weigh(*operands, gains, scratch, self._states, levels)

    def _levels_of(self, batch: Batch) -> kalman.Levels:
        if batch.rows.start in self._levels:
            return self._levels[batch.rows.start]
        row, time = batch.own_breaks(self._breaks).T
        tile, lane = np.divmod(row, LANES)
        restarts = np.array([*sorted(set(zip(tile, time, lane, strict=True))), _NO_RESTART])
        tables = (batch.tiled(x) for x in (self._white**-2.0, self._variance, self._leg_level))
        self._levels[batch.rows.start] = kalman.Levels(*map(frozen, (*tables, restarts.astype(np.int64))))
        return self._levels[batch.rows.start]

    def draw(self, batch: Batch, seeds: np.ndarray, white_level: np.ndarray) -> np.ndarray:
        lines = np.multiply(white_level, batch.tiled(self._white)[:, None], out=white_level)
        kalman.draw(lines, batch.tiled(seeds), self._states, self._levels_of(batch))
        return lines


def _spectrum_columns(scan: Scan) -> np.ndarray:
    columns = np.array([scan.detectors[name] for name in COLUMNS], float)
    if not (np.isfinite(columns).all() and (columns[0] > 0).all() and (columns[1:] >= 0).all()):
        raise UndriftError(f"The detector columns {', '.join(COLUMNS)} must be finite, and white above zero.")
    return columns


def _columns(values: list[np.ndarray | float], length: int) -> np.ndarray:
    table = np.empty((length, len(values)))
    for column, value in zip(table.T, values, strict=True):
        column[:] = value
    return table


def _leg_levels(scan: Scan) -> np.ndarray:
    """Each leg's variance over the timeline's usual one, (detectors, legs): a noisy leg has more slow noise too."""
    if scan.leg_weights is None:
        return np.ones((scan.shape[0], 1))
    usual = np.median(scan.leg_weights[:, scan.leg[:: len(scan.leg) // 1000 + 1]], axis=1, keepdims=True)
    known = np.isfinite(scan.leg_weights) & (scan.leg_weights > 0) & (usual > 0)
    return np.divide(usual, scan.leg_weights, out=np.ones(scan.leg_weights.shape), where=known)
