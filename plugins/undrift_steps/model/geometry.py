"""The geometry of the scans: intervals, gaps, legs, speeds and the beam. It turns seconds and beams into samples."""

from dataclasses import dataclass

import numpy as np

from undrift import Grid, Scan, Timelines
from undrift_steps.numerics.compiled import frozen
from undrift_steps.toolkit import Motion, beam_in_pixels, grid_of, measure_motion
from undrift_steps.toolkit.order import detector_ranks, scan_ranks

__all__ = [
    "ARRAY",
    "Geometry",
    "detector_ranks",
    "gap_edges",
    "interval_of",
    "is_array",
    "neighbours_in_time",
    "pixel_size",
    "run_edges",
    "samples_in",
    "scan_ranks",
]

ARRAY = 16
"""The fewest detectors of an array. Their mean then has a quarter of each one's noise, and little of its faults."""

_LONGEST_WAIT = 2.5  # intervals: one missing sample is bridged, and two are a gap
_NOMINAL_INTERVAL = 0.1  # seconds, for scans that have no times


def is_array(scan: Scan) -> bool:
    return scan.shape[0] >= ARRAY


def interval_of(scan: Scan) -> float:
    """The usual time between samples; 1 for a scan without times."""
    waits = np.diff(scan.time)
    return float(np.median(waits[waits > 0])) if (waits > 0).any() else 1.0


def samples_in(seconds: float, scan: Scan) -> int:
    """The samples that a scan takes in that time, one at least."""
    return max(1, round(seconds / (interval_of(scan) if scan.timed else _NOMINAL_INTERVAL)))


def gap_edges(scan: Scan) -> np.ndarray:
    """The edges, from 0 to the scan's length, of the stretches without a gap in time. With no times, of the legs."""
    waits = np.diff(scan.time) / interval_of(scan)
    ends = ~((waits >= 0) & (waits <= _LONGEST_WAIT)) if scan.timed else np.diff(scan.leg) != 0
    return np.concatenate([[0], np.flatnonzero(ends) + 1, [scan.shape[1]]])


def run_edges(scan: Scan) -> np.ndarray:
    """The edges of the runs: the stretches that have one leg number and no gap."""
    return np.union1d(gap_edges(scan), np.flatnonzero(np.diff(scan.leg)) + 1)


def neighbours_in_time(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """For velocities: each sample's two neighbours, or itself at a gap; and the inverse of the time between them."""
    edges, samples = gap_edges(scan), np.arange(scan.shape[1])
    stretch = np.searchsorted(edges, samples, "right")
    around = np.array([np.maximum(samples - 1, edges[stretch - 1]), np.minimum(samples + 1, edges[stretch] - 1)])
    apart = scan.time[around[1]] - scan.time[around[0]]
    return frozen(around), frozen(np.divide(1, apart, out=np.zeros(len(apart)), where=apart > 0))


def pixel_size(grid: Grid) -> float:
    """The side of a pixel in arcsec; 1 on a grid that has no place on the sky."""
    return 1.0 if grid.wcs is None else float(np.sqrt(grid.wcs.proj_plane_pixel_area().to_value("arcsec2")))


@dataclass(frozen=True)
class Geometry:
    """How projected timelines move over their grid. `beam` is the FWHM in pixels."""

    beam: float
    motion: Motion

    @classmethod
    def of(cls, data: Timelines) -> Geometry:
        """This reads a few timelines of each scan."""
        return cls(beam_in_pixels(data.meta, grid_of(data)), measure_motion(data))

    def samples_across(self, beams: float, scan: int) -> int:
        """The samples in which the scan of that number moves so many beams, one at least.

        A beam counts as two pixels at least, since a map shows nothing finer. A stare moves a pixel a sample.
        """
        return max(1, round(beams * max(self.beam, 2) / (self.motion.speeds[scan] or 1.0)))
