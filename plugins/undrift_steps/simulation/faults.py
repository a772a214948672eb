"""What a simulated instrument adds to the sky, in units of the white noise."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from undrift_steps.simulation.instruments import Columns
from undrift_steps.simulation.scanning import Raster
from undrift_steps.simulation.streams import Stream

_KOLMOGOROV_SLOPE = 8 / 3  # of the spectrum in time, when wind blows a thick turbulent layer through the beam
_FEED_SHARE = 0.05  # of the atmosphere, in amplitude, that differs from feed to feed
_TAIL_LENGTH = 10  # decay times: by then the largest glitch is far below the noise


@dataclass(frozen=True, kw_only=True)
class Faults:
    """The sizes of the faults. The fields are `simulate`'s parameters."""

    seed: int
    rate: float
    white: bool
    knee: float
    slope: float
    common_knee: float
    common_slope: float
    subarray_knee: float
    subarray_slope: float
    line_knee: float
    line_slope: float
    coupling: float
    atmosphere: float
    offsets: float
    leg_offsets: float
    order: int
    common_drift: float
    subarray_drift: float
    drift: float
    decay: float
    decay_time: float
    burp: float
    burp_time: float
    tone: float
    tone_frequency: float
    tone_in_phase: bool
    glitches: float
    glitch_tail: float
    jumps: float
    line_jumps: float
    dead: float

    def couplings(self, detectors: int, stream: Stream = Stream.COUPLING) -> np.ndarray:
        """How strongly each detector feels what the array shares. It is the same in every scan."""
        return 1 + self.coupling * np.random.default_rng([self.seed, stream]).normal(size=detectors)


@dataclass(frozen=True)
class ScanFaults:
    """The faults of scan number `scan`."""

    sizes: Faults
    scan: int
    raster: Raster
    columns: Columns
    detectors: int

    def is_dead(self, detector: int) -> bool:
        return self.sizes.dead > 0 and self._random(Stream.DEAD, detector).random() < self.sizes.dead

    def offset(self, detector: int) -> float:
        return self.sizes.offsets * self._random(Stream.OFFSET, detector).normal()

    def of_block(self, rows: slice) -> np.ndarray:
        """The sum of the faults for some detectors, the same however the scan is cut into blocks."""
        sizes, tick = self.sizes, self.raster.tick
        legendre = np.polynomial.legendre.legvander(2 * tick / tick[-1] - 1, sizes.order).T
        faults = np.outer(sizes.couplings(self.detectors)[rows], self._common(legendre))
        if sizes.decay:
            decay = sizes.decay * np.exp(-tick / sizes.rate / sizes.decay_time)
            faults += np.outer(sizes.couplings(self.detectors, Stream.DECAY)[rows], decay)
        for timeline, detector in zip(faults, range(rows.start, rows.stop), strict=True):
            self._add_drifts(timeline, detector, legendre)
            self._add_noise(timeline, detector)
            self._add_glitches(timeline, self._random(Stream.GLITCH, detector))
            timeline += self._jumps(self._random(Stream.JUMP, detector), sizes.jumps)
        self._add_faults_of_groups(faults, rows)
        return faults

    def _random(self, stream: Stream, number: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.sizes.seed, stream, self.scan, number])

    def _groups(self, column: str) -> np.ndarray:
        """The detectors' groups. An array that lacks the column is one group."""
        return self.columns.get(column, np.zeros(self.detectors, int))

    def _common(self, legendre: np.ndarray) -> np.ndarray:
        sizes = self.sizes
        common = self._polynomial(Stream.COMMON, 0, sizes.common_drift) @ legendre
        common += self._pink(self._random(Stream.COMMON_PINK), sizes.common_knee, sizes.common_slope)
        common += self._atmosphere(self._random(Stream.ATMOSPHERE))
        if sizes.burp and self.scan == 0:
            time = self.raster.tick / sizes.rate
            middle = self._random(Stream.BURP).uniform(0.2, 0.8) * time[-1]
            common += sizes.burp * special.ndtr(4 * (time - middle) / sizes.burp_time)
        return common

    def _add_drifts(self, timeline: np.ndarray, detector: int, legendre: np.ndarray) -> None:
        sizes, leg = self.sizes, self.raster.leg
        coefficients = self._polynomial(Stream.DRIFT, detector, sizes.drift)
        coefficients += self._polynomial(Stream.SUBARRAY, self._groups("subarray")[detector], sizes.subarray_drift)
        timeline += self.offset(detector)
        timeline += coefficients @ legendre
        if sizes.leg_offsets:
            latest_leg = np.maximum.accumulate(leg)
            timeline += sizes.leg_offsets * self._random(Stream.LEG, detector).normal(size=leg[-1] + 1)[latest_leg]

    def _add_noise(self, timeline: np.ndarray, detector: int) -> None:
        sizes = self.sizes
        timeline += self._pink(self._random(Stream.PINK, detector), sizes.knee, sizes.slope)
        if sizes.white:
            timeline += self._random(Stream.WHITE, detector).standard_normal(len(timeline))
        if sizes.tone:
            phase = self._random(Stream.TONE, 0 if sizes.tone_in_phase else detector).random()
            timeline += sizes.tone * np.sin(2 * np.pi * (sizes.tone_frequency * self.raster.tick / sizes.rate + phase))

    def _add_faults_of_groups(self, faults: np.ndarray, rows: slice) -> None:
        sizes = self.sizes
        subarrays, lines, feeds = (self._groups(column)[rows] for column in ("subarray", "line", "feed"))
        if sizes.subarray_knee:
            for subarray in np.unique(subarrays):
                random = self._random(Stream.SUBARRAY_PINK, subarray)
                faults[subarrays == subarray] += self._pink(random, sizes.subarray_knee, sizes.subarray_slope)
        if sizes.line_knee or sizes.line_jumps:
            for line in np.unique(lines):
                noise = self._pink(self._random(Stream.LINE_PINK, line), sizes.line_knee, sizes.line_slope)
                faults[lines == line] += noise + self._jumps(self._random(Stream.LINE_JUMP, line), sizes.line_jumps)
        if sizes.atmosphere:
            for feed in np.unique(feeds):
                faults[feeds == feed] += _FEED_SHARE * self._atmosphere(self._random(Stream.FEED_ATMOSPHERE, feed))

    def _polynomial(self, stream: Stream, number: int, size: float) -> np.ndarray:
        return size * self._random(stream, number).normal(size=self.sizes.order + 1)

    def _pink(self, random: np.random.Generator, knee: float, slope: float) -> np.ndarray | float:
        """Noise whose spectrum is (knee / f)^slope times the white noise's."""
        return self._power_law(random, knee, slope)[self.raster.tick] if knee else 0.0

    def _power_law(self, random: np.random.Generator, knee: float, slope: float) -> np.ndarray:
        length = fft.next_fast_len(2 * int(self.raster.tick[-1] + 1), real=True)  # twice, so that the ends do not join
        frequency = fft.rfftfreq(length, 1 / self.sizes.rate)
        frequency[0] = np.inf
        spectrum = fft.rfft(random.standard_normal(length)) * (knee / frequency) ** (slope / 2)
        return fft.irfft(spectrum, length)

    def _atmosphere(self, random: np.random.Generator) -> np.ndarray | float:
        if not self.sizes.atmosphere:
            return 0.0
        emission = self._power_law(random, 1.0, _KOLMOGOROV_SLOPE)
        change = emission - np.roll(emission, min(round(self.sizes.rate), len(emission) // 2))
        return self.sizes.atmosphere / change.std() * emission[self.raster.tick]

    def _add_glitches(self, timeline: np.ndarray, random: np.random.Generator) -> None:
        """Cosmic-ray hits of 5 to 500 sigma. Unless all are given a tail, one in four has a brief one."""
        decay_time = self.sizes.glitch_tail
        for start in random.integers(len(timeline), size=random.poisson(self.sizes.glitches * len(timeline))):
            shape = 0.3 ** np.arange(6 if random.random() < 0.25 else 1)
            if decay_time:
                shape = np.exp(-np.arange(_TAIL_LENGTH * decay_time) / decay_time)
            hit = timeline[start : start + len(shape)]
            hit += 5 * 100 ** random.random() * shape[: len(hit)]

    def _jumps(self, random: np.random.Generator, expected: float) -> np.ndarray:
        """Lasting steps of 20 to 200 sigma, up or down."""
        level = np.zeros(len(self.raster.tick))
        for start in random.integers(1, len(level), size=random.poisson(expected)):
            level[start:] += random.choice([-20, 20]) * 10 ** random.random()
        return level
