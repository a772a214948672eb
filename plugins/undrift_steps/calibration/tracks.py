"""The path of the array over the sky, and where it was a moment earlier."""

from collections import ChainMap
from dataclasses import dataclass

import numpy as np

from undrift import Block, Flag, Scan, Timelines
from undrift_steps.model.geometry import detector_ranks, gap_edges, interval_of
from undrift_steps.numerics.gnomonic import unit_vectors
from undrift_steps.numerics.robust import FEWEST_FOR_MEDIAN

_RIGID = 0.05  # of the path's extent: detectors whose distances vary by more do not move as one array


@dataclass(frozen=True)
class Track:
    """A path: `points`, (axes, samples), at each `time`. They are NaN where it is unknown."""

    time: np.ndarray
    points: np.ndarray
    edges: np.ndarray
    """Of the stretches without a gap. Over one, the path is unknown."""
    interval: float

    @classmethod
    def of(cls, scan: Scan, points: np.ndarray) -> Track:
        return cls(scan.time, points, gap_edges(scan), interval_of(scan))

    def back_by(self, lag: float) -> np.ndarray:
        """The displacement from each point to where the path was `lag` earlier. It goes on straight at a gap."""
        displacement = np.zeros(self.points.shape)
        known = np.isfinite(self.points).all(axis=0)
        for start, stop in zip(self.edges[:-1], self.edges[1:], strict=True):
            use = start + np.flatnonzero(known[start:stop])
            if lag and len(use) > 1:
                time, wanted = self.time[use] - self.time[start], self.time[start:stop] - self.time[start]
                points = self.points[:, use]
                displacement[:, start:stop] = _along(time, points, wanted - lag) - _along(time, points, wanted)
        return displacement


def _along(time: np.ndarray, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    before = np.clip(np.searchsorted(time, wanted) - 1, 0, len(time) - 2)
    share = (wanted - time[before]) / (time[before + 1] - time[before])
    return points[:, before] + share * (points[:, before + 1] - points[:, before])


def sky_tracks(data: Timelines) -> list[Track | None]:
    """Each scan's path, as unit vectors. None where it has no positions, or its detectors do not move together."""
    points = [None if scan.boresight is None else scan.boresight.axes()[0] for scan in data.scans]
    if any(scan.ra is not None for scan in data.scans):
        for number, paths in enumerate(_best_paths(data)):
            points[number] = _shared_path(paths) if paths else points[number]
    return [None if own is None else Track.of(scan, own) for scan, own in zip(data.scans, points, strict=True)]


def _best_paths(data: Timelines) -> list[list[np.ndarray]]:
    """For each scan that has RA and Dec: the paths of the few detectors with the most good samples, the best first."""
    counts = [np.concatenate(parts) for parts in data.collect(lambda block: np.count_nonzero(block.good, axis=1))]
    orders = [np.lexsort([rank, -count]) for rank, count in zip(detector_ranks(data), counts, strict=True)]
    best = [
        order[: min(FEWEST_FOR_MEDIAN, max(np.count_nonzero(n), 1))] for order, n in zip(orders, counts, strict=True)
    ]

    def paths_in(block: Block) -> dict[int, np.ndarray]:
        paths = {}
        for row in best[block.index] if block.scan.ra is not None else ():
            if block.rows.start <= row < block.rows.stop:
                one = Block(block.scan, block.index, slice(row, row + 1))
                with np.errstate(invalid="ignore"):
                    path = unit_vectors(*(angle[0] for angle in one.coordinates())).astype(np.float64)
                paths[row] = np.where(one.flags & Flag.POINTING, np.nan, path)
        return paths

    found = [ChainMap(*parts) for parts in data.collect(paths_in)]
    return [[paths[row] for row in rows if row in paths] for paths, rows in zip(found, best, strict=True)]


def _shared_path(paths: list[np.ndarray]) -> np.ndarray | None:
    best = paths[0]
    known = np.isfinite(best).all(axis=0)
    extent = np.linalg.norm(best[:, known].std(axis=1)) if known.any() else 0.0
    for path in paths[1:]:
        distance = np.linalg.norm(path - best, axis=0)
        distance = distance[np.isfinite(distance)]
        if len(distance) and np.median(abs(distance - np.median(distance))) > _RIGID * extent:
            return None
    return best
