"""The path of the array over the sky, and where it was a moment earlier."""

from dataclasses import dataclass

import numpy as np

from undrift import Block, Flag, Scan, Timelines
from undrift_steps.numerics.gnomonic import unit_vectors

_GAP = 1.5  # times the usual interval between samples: over a longer one, the path is unknown
_RIGID = 0.05  # of the path's extent: detectors whose distances vary by more do not move as one array


def unbroken_edges(scan: Scan) -> np.ndarray:
    """Where each stretch without a gap in time starts, and where the last one ends."""
    intervals = np.diff(scan.time)
    forward = intervals[intervals > 0]
    usual = np.median(forward) if len(forward) else 0.0
    gaps = np.flatnonzero(~((intervals > 0) & (intervals <= _GAP * usual))) + 1
    if not scan.timed:  # the sample numbers hide the gaps
        gaps = np.flatnonzero(np.diff(scan.leg)) + 1
    return np.concatenate([[0], gaps, [scan.shape[1]]])


@dataclass(frozen=True)
class Track:
    """A path: `points`, (axes, samples), at each `time`. They are NaN where it is unknown."""

    time: np.ndarray
    points: np.ndarray
    edges: np.ndarray
    """See `unbroken_edges`."""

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

    def best_two(block: Block) -> list[tuple[int, np.ndarray]]:
        """The block's detectors with the most good samples, and their paths."""
        if block.scan.ra is None:
            return []
        counts = np.count_nonzero(block.good, axis=1)
        ra, dec = block.coordinates()
        found = []
        for row in np.argsort(-counts, kind="stable")[:2]:
            with np.errstate(invalid="ignore"):
                path = unit_vectors(ra[row], dec[row])
            path[:, (block.flags[row] & Flag.POINTING) != 0] = np.nan
            found.append((int(counts[row]), path.astype(np.float64)))
        return found

    per_sample = any(scan.ra is not None for scan in data.scans)
    candidates = data.collect(best_two) if per_sample else [[] for _ in data.scans]
    tracks: list[Track | None] = []
    for scan, blocks in zip(data.scans, candidates, strict=True):
        if scan.ra is not None:
            points = _shared_path([item for block in blocks for item in block])
        else:
            points = None if scan.boresight is None else scan.boresight.axes()[0]
        tracks.append(None if points is None else Track(scan.time, points, unbroken_edges(scan)))
    return tracks


def _shared_path(candidates: list[tuple[int, np.ndarray]]) -> np.ndarray | None:
    best = max(candidates, key=lambda item: item[0])[1]
    known = np.isfinite(best).all(axis=0)
    extent = np.linalg.norm(best[:, known].std(axis=1)) if known.any() else 0.0
    for count, path in candidates:
        distance = np.linalg.norm(path - best, axis=0)
        distance = distance[np.isfinite(distance)]
        if count and len(distance) and np.median(abs(distance - np.median(distance))) > _RIGID * extent:
            return None
    return best
