"""The simulated instruments and their focal planes."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from undrift_steps.toolkit import BANDS, Band, bands_named, pacs_columns

InstrumentName = Literal["pacs_blue", "pacs_green", "pacs_red", "spire_psw", "spire_pmw", "spire_plw", "dish"]
Columns = dict[str, np.ndarray]

GOLDEN_STEP = (np.sqrt(5) - 1) / 2  # its multiples, modulo 1, spread evenly and never repeat
_TILT = np.radians(1.8)  # PACS's rows are askew by about this, so that its diagonals do not share one track
# Two feeds with two polarisations each, as on a 100 m dish at 7 mm.
_DISH = Band(
    instrument="dish",
    name="7mm",
    wavelength=7000,
    detectors=(4,),
    pitch=58.0,
    beam_fwhm=18.0,
    pixel_size=6.0,
    rate=10.0,
)


@dataclass(frozen=True)
class Instrument:
    """A band, with its detectors' `offsets` in arcsec, (detectors, 2), and the way in which it usually scans."""

    band: Band
    offsets: np.ndarray
    columns: Columns
    unit: str
    speed: float  # arcsec/s
    leg_spacing: float  # arcsec
    angle_to_legs: float  # degrees

    def meta(self) -> dict[str, Any]:
        return self.band.meta() | ({"telescope": "simulated dish"} if self.band is _DISH else {})

    def thinned(self, count: int | None) -> tuple[np.ndarray, Columns]:
        """The offsets and columns of `count` detectors, chosen so that no rows are left, which would scan a comb."""
        order = np.argsort(np.arange(len(self.offsets)) * GOLDEN_STEP % 1)
        chosen = np.sort(order[:count])
        return self.offsets[chosen], {name: values[chosen] for name, values in self.columns.items()}


def instrument_named(name: InstrumentName) -> Instrument:
    """The instrument for one of `simulate`'s names."""
    if name == "dish":
        return Instrument(_DISH, *_dish_feeds(), unit="K", speed=30.0, leg_spacing=9.0, angle_to_legs=0.0)
    band = BANDS[bands_named(name.partition("_")[2])[0]]
    if band.instrument == "PACS":
        return Instrument(band, *_pacs_array(band), unit="MJy/sr", speed=20.0, leg_spacing=150.0, angle_to_legs=45.0)
    return Instrument(band, *_spire_array(band), unit="Jy/beam", speed=30.0, leg_spacing=150.0, angle_to_legs=42.4)


def _pacs_array(band: Band) -> tuple[np.ndarray, Columns]:
    row, column = np.indices(band.detectors).reshape(2, -1)
    offsets = band.pitch * np.column_stack([column + column // Band.SUBARRAY_SIDE, row + row // Band.SUBARRAY_SIDE])
    offsets = offsets @ np.array([[np.cos(_TILT), -np.sin(_TILT)], [np.sin(_TILT), np.cos(_TILT)]])
    line = np.arange(len(row)) // Band.SUBARRAY_SIDE
    return offsets - offsets.mean(axis=0), {"line": line} | pacs_columns(row, column)


def _spire_array(band: Band) -> tuple[np.ndarray, Columns]:
    """The part of a hexagonal lattice that lies in an oblong twice as wide as it is high."""
    row, column = np.indices((19, 41)).reshape(2, -1)
    offsets = band.pitch * np.column_stack([column - 20 + row % 2 / 2, (row - 9) * np.sqrt(3) / 2])
    distance = np.maximum(abs(offsets[:, 0]) / 2, abs(offsets[:, 1]))
    kept = np.sort(np.argsort(distance, kind="stable")[: band.detectors[0]])
    offsets, row = offsets[kept], row[kept] - row[kept].min()
    number = np.arange(len(row)) - np.searchsorted(row, row) + 1
    names = [f"{band.name}{'ABCDEFGHJ'[r]}{n}" for r, n in zip(row, number, strict=True)]
    return offsets - offsets.mean(axis=0), {"name": np.array(names), "subarray": np.zeros(len(row), int)}


def _dish_feeds() -> tuple[np.ndarray, Columns]:
    """The first feed is on the boresight, and the second ahead of it along the legs."""
    feed, polarization = np.indices((2, 2)).reshape(2, -1)
    offsets = np.column_stack([np.zeros(len(feed)), _DISH.pitch * feed])
    return offsets, {"feed": feed, "polarization": np.array(["L", "R"])[polarization]}
