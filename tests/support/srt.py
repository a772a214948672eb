"""The real scan of 3C 157, and how its maps are scored."""

from typing import NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from scipy import ndimage

CENTRE = SkyCoord(94.2499, 22.5668, unit="deg")
COLUMNS = {"hdu": "DATA TABLE", "signal": "Ch0", "ra": "raj2000", "dec": "decj2000"}


class Score(NamedTuple):
    background_rms: float
    flux: float
    holes: int


def score(image, wcs):
    """For 1 arcmin pixels. A plane is fitted to the background, beyond 32 arcmin; the flux is the sum within 30."""
    y, x = np.indices(image.shape)
    east, north = (angle.arcmin for angle in CENTRE.spherical_offsets_to(wcs.pixel_to_world(x, y)))
    radius, field = np.hypot(east, north), np.maximum(abs(east), abs(north)) < 42
    observed = np.isfinite(image)
    background = observed & field & (radius > 32)
    plane = np.stack([np.ones(image.shape), east, north], axis=-1)
    flat = image - plane @ np.linalg.lstsq(plane[background], image[background])[0]
    holes = ndimage.binary_fill_holes(observed) & ~observed & field
    return Score(float(flat[background].std()), float(np.nansum(flat[radius < 30])), int(holes.sum()))
