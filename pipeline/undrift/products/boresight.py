"""Pointing as a boresight and the detectors' places around it."""

from dataclasses import dataclass

import numpy as np

from undrift.errors import UndriftError
from undrift.products.conversion import as_numbers
from undrift.products.product import Product


@dataclass(frozen=True, eq=False, repr=False)
class Boresight(Product):
    """Where an array points at each sample, and where its detectors lie around that direction.

    Parameters
    ----------
    ra, dec : array_like
        ICRS degrees, (samples,).
    angle : array_like
        The position angle, east of north, in degrees, (samples,).
    offsets : array_like
        (y, z) for each detector, in arcsec on the plane tangent at the boresight: z along `angle`, and y along
        `angle` + 90 degrees.
    """

    kind = "boresight"
    ra: np.ndarray
    dec: np.ndarray
    angle: np.ndarray
    offsets: np.ndarray

    def __post_init__(self) -> None:
        for name, unit in (("ra", "deg"), ("dec", "deg"), ("angle", "deg"), ("offsets", "arcsec")):
            object.__setattr__(self, name, as_numbers(getattr(self, name), name, np.float64, unit))
        if self.ra.ndim != 1 or not self.ra.shape == self.dec.shape == self.angle.shape:
            raise UndriftError("A boresight's ra, dec and angle must each have one value for each sample.")
        if self.offsets.ndim != 2 or self.offsets.shape[1] != 2:
            raise UndriftError(f"A boresight's offsets must have shape (detectors, 2), not {self.offsets.shape}.")

    def axes(self) -> np.ndarray:
        """ICRS unit vectors, (3, 3, samples): toward the boresight, along y and along z."""
        with np.errstate(invalid="ignore"):
            ra, dec, angle = np.radians([self.ra, self.dec, self.angle])
            toward = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
            east = np.array([-np.sin(ra), np.cos(ra), np.zeros_like(ra)])
            north = np.array([-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)])
            sin, cos = np.sin(angle), np.cos(angle)
        return np.array([toward, east * cos - north * sin, east * sin + north * cos])

    def coordinates(self, rows: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """RA and Dec of those detectors, in degrees, each (detectors, samples)."""
        offsets = np.radians(self.offsets[rows] / 3600)
        x, y, z = np.column_stack([np.ones(len(offsets)), offsets]) @ self.axes().transpose(1, 0, 2)
        return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))
