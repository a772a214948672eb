"""The part of a scan that a step works on at one time."""

from typing import Any

import numpy as np

from undrift.errors import UndriftError
from undrift.products.flags import BAD
from undrift.products.scan import Scan
from undrift.storage.rows import read_only


class Block:
    """Some whole timelines: the detectors `rows` of `scan`, which is number `index` in its product.

    Its arrays are read-only, shaped (detectors, samples), and fetched when first used.

    Parameters
    ----------
    scan : Scan
    index : int
        The scan's place in its `Timelines`, from 0.
    rows : slice
        The detectors, with a start and a stop.
    """

    def __init__(self, scan: Scan, index: int, rows: slice) -> None:
        self.scan, self.index, self.rows = scan, index, rows
        self.shape = (rows.stop - rows.start, scan.shape[1])
        self.flags_were_read = False
        """Whether `flags` has been asked for: only then can a rewrite mean to clear some."""
        self._fetched: dict[str, np.ndarray] = {}

    def fetch(self, name: str) -> np.ndarray:
        """These rows of one of the scan's arrays."""
        if name not in self._fetched:
            self._fetched[name] = read_only(getattr(self.scan, name)[self.rows])
        return self._fetched[name]

    @property
    def signal(self) -> np.ndarray:
        """The signal. A bad sample may hold anything, NaN included."""
        return self.fetch("signal")

    @property
    def flags(self) -> np.ndarray:
        """Bits of `Flag`."""
        self.flags_were_read = True
        return self.fetch("flags")

    @property
    def good(self) -> np.ndarray:
        """True for the samples that are not bad. Masked samples count as good."""
        return (self.fetch("flags") & BAD) == 0 if self.scan.has_flags else np.ones(self.shape, bool)

    @property
    def pixel(self) -> np.ndarray:
        """Flat indices into the grid, -1 for none."""
        if self.scan.pixel is None:
            raise UndriftError("These timelines have no pixels yet. Run the step 'project' first.")
        return self.fetch("pixel")

    @property
    def weights(self) -> np.ndarray:
        """The weight of each sample. That of a bad sample may be anything."""
        weights: Any = 1.0 if self.scan.weights is None else self.fetch("weights").reshape(self.shape[0], -1)
        if self.scan.leg_weights is not None:
            weights = self.scan.leg_weights[self.rows].take(self.scan.leg, axis=1) * weights
        return np.broadcast_to(weights, self.shape)

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """ICRS RA and Dec in degrees."""
        if self.scan.ra is not None:
            return self.fetch("ra"), self.fetch("dec")
        if self.scan.boresight is None:
            raise UndriftError(f"Scan {self.index} has no sky positions. Give it ra and dec, or a boresight.")
        return self.scan.boresight.coordinates(self.rows)
