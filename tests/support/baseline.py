"""What a careful observer does with a dish's scans of a compact source, and how such maps are scored.

Nothing here uses undrift's steps. It only reads arrays from the timelines.
"""

from typing import NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from scipy.interpolate import griddata
from scipy.optimize import least_squares

from undrift.sdk import BAD


def careful_baseline(data, centre, radius):
    """The map after a cubic for each leg, fitted beyond `radius` arcsec; a constant for a leg that ends inside."""
    sums, counts = np.zeros((2, data.grid.size))
    for scan in data.scans:
        ra, dec = (scan.ra[:], scan.dec[:]) if scan.ra is not None else scan.boresight.coordinates()
        off_source = centre.separation(SkyCoord(ra, dec, unit="deg")).arcsec > radius
        for signal, pixel, flags, off in zip(scan.signal[:], scan.pixel[:], scan.flags[:], off_source, strict=True):
            for leg in np.unique(scan.leg[scan.leg > 0]):
                at = np.flatnonzero((scan.leg == leg) & (pixel >= 0) & (flags == 0))
                use = at[off[at]]
                if len(use) < 8:
                    continue
                order = 3 if off[at[0]] and off[at[-1]] else 0
                fit = np.polynomial.Polynomial.fit(scan.time[use], signal[use].astype(float), order)
                np.add.at(sums, pixel[at], signal[at] - fit(scan.time[at]))
                np.add.at(counts, pixel[at], 1)
    return (sums / np.where(counts > 0, counts, np.nan)).reshape(data.grid.shape)


def offsets(wcs, shape, centre):
    """East and north of the centre, in arcsec, for each pixel."""
    y, x = np.indices(shape)
    return [angle.arcsec for angle in centre.spherical_offsets_to(wcs.pixel_to_world(x, y))]


class Score(NamedTuple):
    flux: float
    background: float
    width: float


def score(image, wcs, centre, aperture=30, beyond=72):
    """The sum in the aperture, with holes interpolated; the rms beyond; and the FWHM of a round Gaussian, in arcsec."""
    east, north = offsets(wcs, image.shape, centre)
    radius, seen = np.hypot(east, north), np.isfinite(image)
    near, inside = seen & (radius < 2 * aperture), radius < aperture
    filled = griddata((east[near], north[near]), image[near], (east[inside], north[inside]))

    def misfit(source):
        peak, x, y, width = source
        return peak * 0.5 ** (4 * ((east[near] - x) ** 2 + (north[near] - y) ** 2) / width**2) - image[near]

    width = least_squares(misfit, [image[near].max(), 0, 0, aperture / 2]).x[3]
    return Score(float(np.nansum(filled)), float(image[seen & (radius > beyond)].std()), abs(float(width)))


class Comparison(NamedTuple):
    flux: float
    background: float
    width: float
    kept: float


def compare(run, centre, radius=40, beam=18):
    """A run's scores over the careful baseline's, and the share that it kept of the samples on the source."""
    raw, sky = run["project"], run["gls_map"]
    ours, theirs = (score(image, raw.grid.wcs, centre) for image in (sky.image, careful_baseline(raw, centre, radius)))
    kept = []
    for before, after in zip(raw.scans, run["final"].scans, strict=True):
        on_source = centre.separation(SkyCoord(before.ra[:], before.dec[:], unit="deg")).arcsec < beam
        kept += list(after.flags[:][on_source] & BAD == 0)
    return Comparison(*np.divide(ours, theirs), np.mean(kept))
