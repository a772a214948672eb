"""The focal planes and the rasters of simulated observations."""

from dataclasses import dataclass

import numpy as np

from undrift import Boresight
from undrift_steps.toolkit import SUBARRAY_SIDE, Band, pacs_columns

_TILT = np.radians(1.8)  # PACS's rows are askew by about this, so that its diagonals do not share one track
_ARRAY_ANGLE = {"PACS": 45.0, "SPIRE": 42.4}  # degrees between the array and the scan direction


def focal_plane(band: Band, count: int | None) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Offsets in arcsec, (detectors, 2), and detector columns; thinned evenly to `count` detectors if given."""
    if band.instrument == "PACS":
        row, column = np.indices(band.detectors).reshape(2, -1)
        offsets = band.pitch * np.column_stack([column + column // SUBARRAY_SIDE, row + row // SUBARRAY_SIDE])
        offsets = offsets @ np.array([[np.cos(_TILT), -np.sin(_TILT)], [np.sin(_TILT), np.cos(_TILT)]])
        columns = pacs_columns(row, column)
    else:
        row, column = np.indices((19, 41)).reshape(2, -1)
        offsets = band.pitch * np.column_stack([column - 20 + row % 2 / 2, (row - 9) * np.sqrt(3) / 2])
        oblong = np.maximum(abs(offsets[:, 0]) / 2, abs(offsets[:, 1]))
        kept = np.sort(np.argsort(oblong, kind="stable")[: band.detectors[0]])
        offsets, row = offsets[kept], row[kept] - row[kept].min()
        number = np.arange(len(row)) - np.searchsorted(row, row) + 1
        names = [f"{band.name}{'ABCDEFGHJ'[r]}{n}" for r, n in zip(row, number, strict=True)]
        columns = {"name": np.array(names), "subarray": np.zeros(len(row), int)}
    # Steps of the golden ratio leave no rows or columns, which would scan a comb.
    chosen = np.sort(np.argsort(np.arange(len(offsets)) * (np.sqrt(5) - 1) / 2 % 1)[:count])
    return (offsets - offsets.mean(axis=0))[chosen], {name: values[chosen] for name, values in columns.items()}


@dataclass(frozen=True)
class Raster:
    """One scan. `tick` numbers its samples on a regular clock, which runs on through the turnarounds."""

    boresight: Boresight
    leg: np.ndarray
    tick: np.ndarray


def raster(
    band: Band,
    offsets: np.ndarray,
    centre: tuple[float, float],
    size: float,
    legs: int,
    angle: float,
    speed: float,
    turnaround: float,
) -> Raster:
    """Legs of length `size`, back and forth along the position `angle`, that cover a square."""
    from astropy import units
    from astropy.coordinates import SkyCoord

    samples = max(2, round(size / speed * band.rate))
    leg, sample = np.indices((legs, samples)).reshape(2, -1)
    phase = leg * (np.sqrt(5) - 1) / 2 % 1  # so that the legs' samples do not line up
    along = ((sample + phase) / samples - 0.5) * size * (1 - 2 * (leg % 2))
    across = ((leg + 0.5) / legs - 0.5) * size
    bearing = np.radians(angle) + np.arctan2(across, along)
    distance = np.arctan(np.radians(np.hypot(along, across) / 3600))
    middle = SkyCoord(*centre, unit="deg")
    track = middle.directional_offset_by(bearing * units.rad, distance * units.rad)
    # The array keeps its angle to the legs, while north turns from place to place.
    ahead = middle.directional_offset_by(angle * units.deg, 90 * units.deg)
    position_angle = track.position_angle(ahead).deg + _ARRAY_ANGLE[band.instrument]
    tick = leg * (samples + round(turnaround * band.rate)) + sample
    return Raster(Boresight(track.ra.deg, track.dec.deg, position_angle, offsets), leg + 1, tick)
