"""Figures for the bands of Herschel's two photometers."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import log, pi
from typing import Any, ClassVar

import numpy as np

from undrift import UndriftError, note


@dataclass(frozen=True)
class Band:
    """The figures of one band. `BANDS` has Herschel's, by name.

    Parameters
    ----------
    instrument, name : str
    wavelength : int
        In um.
    detectors : tuple of int
        PACS's rows and columns, or SPIRE's count.
    pitch, beam_fwhm, pixel_size : float
        In arcsec: between detectors, the beam's nominal width, and the pixel of the archive's maps.
    rate : float
        Of the samples, in Hz.
    measured_beam_area : float, optional
        In square arcsec.
    """

    SUBARRAY_SIDE: ClassVar[int] = 16
    """The detectors along each side of one of PACS's sub-arrays."""
    instrument: str
    name: str
    wavelength: int
    detectors: tuple[int, ...]
    pitch: float
    beam_fwhm: float
    pixel_size: float
    rate: float
    measured_beam_area: float | None = None

    @property
    def beam_area(self) -> float:
        """In square arcsec: the measured one for SPIRE, that of a Gaussian of the nominal width for PACS."""
        return self.measured_beam_area or pi / (4 * log(2)) * self.beam_fwhm**2

    def meta(self) -> dict[str, Any]:
        """What timelines and maps of this band carry."""
        facts = {"telescope": "Herschel", "instrument": self.instrument, "band": self.name}
        facts |= {name: getattr(self, name) for name in ("wavelength", "beam_fwhm", "beam_area", "pixel_size")}
        return facts


BANDS = {
    band.name: band
    for band in (
        Band("PACS", "70", 70, (32, 64), 3.2, 5.2, 1.6, 10.0),
        Band("PACS", "100", 100, (32, 64), 3.2, 7.7, 1.6, 10.0),
        Band("PACS", "160", 160, (16, 32), 6.4, 12.0, 3.2, 10.0),
        Band("SPIRE", "PSW", 250, (139,), 31.0, 17.6, 6.0, 18.6, 469.35),
        Band("SPIRE", "PMW", 350, (88,), 42.0, 23.9, 10.0, 18.6, 831.27),
        Band("SPIRE", "PLW", 500, (43,), 63.0, 35.2, 14.0, 18.6, 1804.31),
    )
}
"""Herschel's six photometer bands, each a `Band`, by name."""
# "blue" is both the 70 um filter and the camera that takes 70 and 100 um.
_ALIASES = {"BLUE": ("70", "100"), "BS": ("70",), "GREEN": ("100",), "BL": ("100",), "RED": ("160",), "R": ("160",)}
_ALIASES |= {key: (name,) for name, band in BANDS.items() for key in (name, str(band.wavelength))}


class MissingBand(UndriftError):
    """A reader's files lack the band that was asked for. `read` goes on if another reader's files have it."""


def bands_named(text: str) -> tuple[str, ...]:
    """The bands that a user or a file may mean by a word.

    Parameters
    ----------
    text : str
        Such as 70, 160um, green or PSW.

    Returns
    -------
    tuple of str
        Keys of `BANDS`, likeliest first.
    """
    return _ALIASES.get(text.upper().removesuffix("UM").strip().lstrip("0"), ())


def choose_band(found: Iterable[tuple[object, str]], wanted: str | None, instrument: str | None = None) -> Band:
    """The one band to read.

    Parameters
    ----------
    found : iterable of (observation, band)
        What the input holds. Any value that can key a dict may stand for an observation.
    wanted : str or None
        The user's choice. 'shortest' takes the first by wavelength, if all the observations have it.
    instrument : str, optional
        Where no band is named and there are several instruments, the one to choose from.

    Returns
    -------
    Band
    """
    by_observation: dict[object, set[str]] = {}
    for observation, band in found:
        by_observation.setdefault(observation, set()).add(band)
    observations = by_observation.values()
    present = [name for name in BANDS if any(name in bands for bands in observations)]
    if wanted is not None and wanted.lower() != "shortest":
        for name in bands_named(wanted):
            if name in present:
                return BANDS[name]
        raise MissingBand(f"The input has no band '{wanted}'. It holds: {', '.join(present)}.")
    options = [name for name in present if BANDS[name].instrument == instrument] or present
    shortest = options[0]
    shared = all(shortest in bands for bands in observations if not bands.isdisjoint(options))
    if len(options) > 1 and (wanted is None or not shared or {"70", "100"} <= set(options)):
        raise UndriftError(
            f"The input holds the bands {', '.join(options)}, and one map takes one band. Choose it with "
            f"--set read.band={shortest}"
        )
    if len(options) > 1:
        note(f"The input also has {' and '.join(options[1:])}. To map another: --set read.band={options[1]}")
    if others := [name for name in present if name not in options]:
        recipe = BANDS[others[0]].instrument.lower()
        note(f"The input also has {', '.join(others)}, which the recipe {recipe} maps.")
    return BANDS[shortest]


def pacs_columns(row: np.ndarray, column: np.ndarray) -> dict[str, np.ndarray]:
    """The detector columns of PACS detectors.

    Parameters
    ----------
    row, column : ndarray of int
        Their places in the array, from 0.

    Returns
    -------
    dict
        Those two, and the groups that share noise: `subarray`, counted along rows of four, and `line`, the row of 16
        detectors in a sub-array that one circuit reads out.
    """
    side = Band.SUBARRAY_SIDE
    subarray = row // side * 4 + column // side
    return {"row": row, "column": column, "subarray": subarray, "line": subarray * side + row % side}
