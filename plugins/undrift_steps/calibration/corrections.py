"""Apply a calibration: move the samples on the sky, and divide them by their gains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from undrift import Block, Boresight, Grid, Scan, Timelines
from undrift_steps.numerics.gnomonic import angles_of, displaced, unit_vectors
from undrift_steps.toolkit import Placer

ARCSEC = np.radians(1 / 3600)


@dataclass(frozen=True)
class Compass:
    """ICRS unit vectors toward the `east` and the `north` at a field's centre. Offsets are given along them."""

    east: np.ndarray
    north: np.ndarray

    @classmethod
    def at(cls, centre: np.ndarray) -> Compass:
        ra, dec = angles_of(centre)
        return cls(unit_vectors(ra + 90, np.zeros(())), unit_vectors(ra, dec + 90))

    def vectors(self, offsets: np.ndarray) -> np.ndarray:
        """Displacements (3, times) from offsets (times, 2) in arcsec."""
        return ARCSEC * (np.outer(self.east, offsets[:, 0]) + np.outer(self.north, offsets[:, 1]))

    def offsets(self, vectors: np.ndarray) -> np.ndarray:
        """The inverse of `vectors`."""
        return np.column_stack([self.east @ vectors, self.north @ vectors]) / ARCSEC


def grid_axes(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The unit vector toward the grid's centre, and what a step of one pixel along x and y adds to it, (3, 2)."""
    y, x = (np.array(grid.shape) - 1) / 2
    places = grid.wcs.pixel_to_world(x + np.array([0, 0.5, 0, -0.5, 0]), y + np.array([0, 0, 0.5, 0, -0.5]))
    vectors = places.icrs.cartesian.xyz.value
    return vectors[:, 0], vectors[:, 1:3] - vectors[:, 3:]


def moved(data: Timelines, displacements: Sequence[np.ndarray]) -> Timelines:
    """Timelines whose samples are displaced by small vectors, (3, samples) for each scan. They keep their grid."""
    scans = [_with_moved_boresight(scan, by) for scan, by in zip(data.scans, displacements, strict=True)]
    placer = None if data.grid is None or data.grid.wcs is None else Placer(data.grid)

    def move(block: Block) -> dict[str, np.ndarray]:
        arrays = {}
        has_pixels = block.scan.pixel is not None
        if block.scan.ra is not None:
            ra, dec = displaced(*block.coordinates(), displacements[block.index])
            arrays = {"ra": ra, "dec": dec}
            block = Block(Scan(block.signal, ra=ra, dec=dec), block.index, slice(0, len(ra)))
        return arrays | {"pixel": placer.pixels(block)} if placer and has_pixels else arrays

    return data.replace(scans=scans).rewrite(move, "pointing")


def _with_moved_boresight(scan: Scan, by: np.ndarray) -> Scan:
    """The array is carried along without turning, although north turns from place to place."""
    if scan.boresight is None:
        return scan
    toward, _, along_z = scan.boresight.axes()
    with np.errstate(invalid="ignore"):
        ra, dec = angles_of(toward + by)
        east, north = unit_vectors(ra + 90, 0 * dec), unit_vectors(ra, dec + 90)
        angle = np.degrees(np.arctan2((along_z * east).sum(axis=0), (along_z * north).sum(axis=0)))
    return scan.replace(boresight=Boresight(ra, dec, angle, scan.boresight.offsets))


def stretched(data: Timelines, stretch: complex, pivots: Sequence[np.ndarray]) -> Timelines:
    """Timelines whose focal plane is larger by the share `stretch.real`, and turned east by `stretch.imag`.

    A boresight is its own pivot. For a scan with RA and Dec, `pivots` has unit vectors, (3, samples). The pixels are
    left for `moved`.
    """

    def turned(boresight: Boresight) -> Boresight:
        y, z = boresight.offsets.T
        offsets = (z + 1j * y) * (1 + stretch)
        return replace(boresight, offsets=np.column_stack([offsets.imag, offsets.real]))

    def move(block: Block) -> dict[str, np.ndarray]:
        if block.scan.ra is None:
            return {}
        with np.errstate(invalid="ignore"):
            places, pivot = unit_vectors(*block.coordinates()), pivots[block.index][:, np.newaxis]
            outward = np.nan_to_num(places - pivot)
            ra, dec = angles_of(places + stretch.real * outward + stretch.imag * np.cross(outward, places, axis=0))
        return {"ra": ra, "dec": dec, "pixel": block.pixel}

    scans = [scan if scan.boresight is None else scan.replace(boresight=turned(scan.boresight)) for scan in data.scans]
    return data.replace(scans=scans).rewrite(move, "focal plane")


def divided(data: Timelines, gains: Sequence[np.ndarray]) -> Timelines:
    """Timelines divided by a gain for each detector of each scan. The column `applied_gain` keeps their product."""
    data = data.scale([1 / gain for gain in gains])
    scans = [
        scan.replace(detectors=scan.detectors | {"applied_gain": gain * scan.detectors.get("applied_gain", 1.0)})
        for scan, gain in zip(data.scans, gains, strict=True)
    ]
    return data.replace(scans=scans)


def with_jitter_noted(data: Timelines, jitter: Sequence[np.ndarray]) -> Timelines:
    """Timelines whose waveforms `jitter_east` and `jitter_north` have these offsets, (samples, 2), added."""
    scans = []
    for scan, offsets in zip(data.scans, jitter, strict=True):
        names = ("jitter_east", "jitter_north")
        series: dict[str, Any] = {n: scan.waveforms.get(n, 0.0) + o for n, o in zip(names, offsets.T, strict=True)}
        scans.append(scan.replace(waveforms=scan.waveforms | series))
    return data.replace(scans=scans)
