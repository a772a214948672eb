"""What a simulated instrument adds to the sky."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import fft

from undrift_steps.simulation.scanning import Raster


class Stream(IntEnum):
    """Each part has random numbers of its own, so that switching one off leaves the others as they were."""

    SKY, SOURCES, WHITE, PINK, OFFSET, LEG, COMMON, SUBARRAY, DRIFT, COMMON_PINK, GLITCH, JUMP, DEAD = range(13)


@dataclass(frozen=True)
class Faults:
    """The faults of one scan, in units of the white noise. The fields are `simulate`'s parameters."""

    seed: int
    scan: int
    raster: Raster
    rate: float
    white: bool
    knee: float
    slope: float
    offsets: float
    leg_offsets: float
    order: int
    common_drift: float
    subarray_drift: float
    drift: float
    common_knee: float
    common_slope: float
    glitches: float
    jumps: float
    dead: float

    def _random(self, stream: Stream, number: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream, self.scan, number])

    def is_dead(self, detector: int) -> bool:
        return self.dead > 0 and self._random(Stream.DEAD, detector).random() < self.dead

    def offset(self, detector: int) -> float:
        return self.offsets * self._random(Stream.OFFSET, detector).normal()

    def of_block(self, rows: slice, subarray: np.ndarray) -> np.ndarray:
        """The sum of the faults for some detectors, the same however the scan is cut into blocks."""
        tick, leg = self.raster.tick, self.raster.leg
        legendre = np.polynomial.legendre.legvander(2 * tick / tick[-1] - 1, self.order).T
        common = self._pink(self._random(Stream.COMMON_PINK), self.common_knee, self.common_slope)
        common = common + self._polynomial(Stream.COMMON, 0, self.common_drift) @ legendre
        faults = np.empty((rows.stop - rows.start, len(tick)))
        for line, detector in zip(faults, range(rows.start, rows.stop), strict=True):
            own = self._polynomial(Stream.DRIFT, detector, self.drift)
            own += self._polynomial(Stream.SUBARRAY, int(subarray[detector]), self.subarray_drift)
            line[:] = common + self.offset(detector) + own @ legendre
            line += self._pink(self._random(Stream.PINK, detector), self.knee, self.slope)
            if self.white:
                line += self._random(Stream.WHITE, detector).standard_normal(len(tick))
            if self.leg_offsets:
                line += self.leg_offsets * self._random(Stream.LEG, detector).normal(size=leg[-1] + 1)[leg]
            self._add_glitches(line, self._random(Stream.GLITCH, detector))
            self._add_jumps(line, self._random(Stream.JUMP, detector))
        return faults

    def _polynomial(self, stream: Stream, number: int, size: float) -> np.ndarray:
        return size * self._random(stream, number).normal(size=self.order + 1)

    def _pink(self, random: np.random.Generator, knee: float, slope: float) -> np.ndarray | float:
        """Noise whose spectrum is (knee / f)^slope times the white noise's."""
        if not knee:
            return 0.0
        length = fft.next_fast_len(2 * int(self.raster.tick[-1] + 1), real=True)  # twice, so that the ends do not join
        frequency = fft.rfftfreq(length, 1 / self.rate)
        frequency[0] = np.inf
        spectrum = fft.rfft(random.standard_normal(length)) * (knee / frequency) ** (slope / 2)
        return fft.irfft(spectrum, length)[self.raster.tick]

    def _add_glitches(self, line: np.ndarray, random: np.random.Generator) -> None:
        """Cosmic-ray hits of 5 to 500 sigma; one in four decays over a few samples."""
        for start in random.integers(len(line), size=random.poisson(self.glitches * len(line))):
            tail = line[start : start + (6 if random.random() < 0.25 else 1)]
            tail += 5 * 100 ** random.random() * 0.3 ** np.arange(len(tail))

    def _add_jumps(self, line: np.ndarray, random: np.random.Generator) -> None:
        """Lasting steps of 20 to 200 sigma, up or down."""
        for start in random.integers(1, len(line), size=random.poisson(self.jumps)):
            line[start:] += random.choice([-20, 20]) * 10 ** random.random()
