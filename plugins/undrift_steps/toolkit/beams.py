"""The beam on a map's pixels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from undrift import Grid
from undrift_steps.toolkit.brightness import pixel_area

_USUAL_PIXELS_PER_BEAM = 3.0


def beam_in_pixels(meta: Mapping[str, Any], grid: Grid) -> float:
    """The beam's full width at half maximum, in pixels.

    Parameters
    ----------
    meta : mapping
        The metadata of a map or of timelines, with `beam_fwhm` in arcsec.
    grid : Grid

    Returns
    -------
    float
        3, the usual sampling, if the beam or the size of a pixel is not known.
    """
    fwhm, area = meta.get("beam_fwhm"), pixel_area(grid)
    if area is None or not isinstance(fwhm, int | float | np.number) or not 0 < fwhm < np.inf:
        return _USUAL_PIXELS_PER_BEAM
    return float(fwhm / np.sqrt(area))
