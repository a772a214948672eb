"""Where PACS's detectors look, and how much sky each one sees."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from undrift_steps.toolkit import Band, FitsFile

_COLOURS = {"70": "blue", "100": "green", "160": "red"}


def detector_offsets(calibration: Mapping[str, Path], band: Band, chop: float) -> np.ndarray:
    """(y, z) of each detector in arcsec, (rows, columns, 2), at a chopper angle in degrees."""
    camera = "red" if band.name == "160" else "blue"
    colour = _COLOURS[band.name]
    with FitsFile(calibration["SubArrayArray"]) as file:
        u, v = (file.image(file.need(f"{axis}{camera}", "a SubArrayArray product")) for axis in "uv")
    with FitsFile(calibration["ArrayInstrument"]) as file:
        colour = colour if file.find(f"ycoeff{colour}") else camera  # early versions have no green
        tables = [file.image(file.need(f"{axis}coeff{colour}", "an ArrayInstrument product")) for axis in "yz"]
    return np.stack([np.polynomial.polynomial.polyval3d(u, v, np.full(u.shape, chop), c) for c in tables], axis=-1)


def detector_areas(places: np.ndarray) -> np.ndarray:
    """The area of each detector's cell, (rows, columns), from its place, (rows, columns, 2 or 3), and its neighbours'.

    Neighbours across the gap between two sub-arrays do not count.
    """
    places = np.pad(places, [(0, 0), (0, 0), (0, 3 - places.shape[2])])
    areas = np.full(places.shape[:2], np.nan)
    for row in range(0, places.shape[0], Band.SUBARRAY_SIDE):
        for column in range(0, places.shape[1], Band.SUBARRAY_SIDE):
            part = np.s_[row : row + Band.SUBARRAY_SIDE, column : column + Band.SUBARRAY_SIDE]
            if min(places[part].shape[:2]) > 1:
                areas[part] = np.linalg.norm(np.cross(*np.gradient(places[part], axis=(0, 1))), axis=-1)
    return areas
