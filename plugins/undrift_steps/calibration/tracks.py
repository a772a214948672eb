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
        known = np.flatnonzero(np.isfinite(self.points).all(axis=0))
        if not lag or len(known) < 2:
            return np.zeros(self.points.shape)
        # A clock that never runs backward, and the first and the last known point of each sample's stretch.
        waits, lengths, bounds = (
            np.diff(self.time, prepend=0.0),
            np.diff(self.edges),
            np.searchsorted(known, self.edges),
        )
        waits[self.edges[:-1]] = self.interval
        clock, first, last = np.cumsum(waits), bounds[:-1].repeat(lengths), bounds[1:].repeat(lengths) - 1
        use, time, points = np.flatnonzero(last > first), clock[known], self.points[:, known]

        def place_at(wanted: np.ndarray) -> np.ndarray:
            before = np.clip(np.searchsorted(time, wanted) - 1, first[use], last[use] - 1)
            share = (wanted - time[before]) / (time[before + 1] - time[before])
            start, end = points.take(before, axis=1), points.take(before + 1, axis=1)
            return start + share * (end - start)

        displacement = np.zeros(self.points.shape)
        displacement[:, use] = place_at(clock[use] - lag) - place_at(clock[use])
        return displacement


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
