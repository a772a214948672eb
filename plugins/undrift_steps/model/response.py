"""How a detector's time constant and the averaging of read-outs smear the sky along the scan.

Their mean delay is a lag, which self_calibrate takes out of the pointing. What is left is taken from the sky at a few
more places, ahead of the sample and behind, so chosen that twice as many moments of the response are right.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from undrift import Beam, Timelines
from undrift_steps.model.geometry import interval_of, pixel_size
from undrift_steps.numerics.smoothing import FWHM_PER_SIGMA
from undrift_steps.toolkit import grid_of, measure_motion
from undrift_steps.toolkit.beams import mean_beam

_PACS_RATE = 40.0


@dataclass(frozen=True)
class Response:
    """An exponential of that `time_constant`, and a running mean whose rms width is `averaging`, in seconds."""

    time_constant: float
    averaging: float = 0.0

    @classmethod
    def of_variance(cls, variance: float, averaging: float) -> Response:
        """The response of that variance in time, of which the averaging has as much as it can."""
        return cls(np.sqrt(max(variance - averaging**2, 0)), min(averaging, np.sqrt(variance)))

    @property
    def variance(self) -> float:
        return self.time_constant**2 + self.averaging**2

    def nodes(self, count: int = 2) -> tuple[np.ndarray, np.ndarray]:
        """An even `count` of delays, and the share of the signal that each has. The sample's own place has the rest.

        Two are enough to find faults and drifts. To undo a smear as wide as the beam takes four.
        """
        width, orders = np.sqrt(self.variance), np.arange(2 * count + 1)
        factorials = special.factorial(orders)
        # The moments of a sum, over their factorials, are the convolution of those of its terms.
        decay = np.cumsum((-1) ** orders / factorials) * (self.time_constant / width) ** orders
        box = (orders % 2 == 0) * (np.sqrt(3) * self.averaging / width) ** orders / special.factorial(orders + 1)
        moments = (np.convolve(decay, box)[: len(orders)] * factorials)[1:]
        # Prony's method
        recursion = np.linalg.solve(linalg.hankel(moments[:count], moments[count - 1 : -1]), -moments[count:])
        delays = np.sort(np.roots([1, *recursion[::-1]]).real)
        return width * delays, np.linalg.solve(delays ** orders[1 : count + 1, None], moments[:count])


def averaging_of(data: Timelines) -> float:
    """The rms width in time of the read-outs that a sample is the mean of; 0 if that is not known.

    Their number is `readouts` in the metadata. PACS always reads out at 40 Hz.
    """
    interval = float(np.median([interval_of(scan) for scan in data.scans]))
    is_pacs = str(data.meta.get("instrument")).upper() == "PACS" and all(scan.timed for scan in data.scans)
    readouts = data.meta.get("readouts") or (max(round(interval * _PACS_RATE), 1) if is_pacs else 1)
    return interval * np.sqrt((1 - readouts**-2) / 12)


def beam_without(data: Timelines, time_constant: float) -> Beam | None:
    """The timelines' beam once that time constant is undone, if it was the mean of beams drawn out along the scans."""
    beams = [Beam.from_meta(scan.meta) for scan in data.scans]
    if data.beam is None or data.beam.measured or not all(beams):
        return data.beam
    arcsec, narrowed = pixel_size(grid_of(data)), []
    for scan, beam, speed in zip(data.scans, filter(None, beams), measure_motion(data).speeds, strict=True):
        smear = FWHM_PER_SIGMA * time_constant * speed * arcsec / interval_of(scan)
        major = np.sqrt(max(beam.major**2 - smear**2, beam.minor**2))
        narrowed.append(Beam(major, beam.minor, beam.angle, beam.area * major / beam.major))
    return mean_beam(narrowed, [scan.signal.size for scan in data.scans])
