"""Beams: on a map's pixels, after smoothing, and of several scans together.

A Gaussian's `spread` is its covariance matrix, in square arcsec toward east and north. Smoothing adds spreads.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from undrift import Beam, Grid, SkyMap, Timelines, UndriftError, warn
from undrift_steps.numerics.smoothing import FWHM_PER_SIGMA
from undrift_steps.toolkit.bands import Band
from undrift_steps.toolkit.brightness import is_per_beam, pixel_area
from undrift_steps.toolkit.sky_plane import icrs_north, pixel_axes

USUAL_PIXELS_PER_BEAM = 3.0
APERTURE_IN_BEAMS = 1.5  # the radius that holds 99.8% of a Gaussian beam
# PACS at 70 um, in parallel mode at 60 arcsec/s, has a beam of 5.86 x 12.16 arcsec. The detectors' time constant is
# the one that gives that length, with the read-outs averaged over 0.2 s.
_PACS_BLUE_ACROSS = 5.86
_PACS_TIME_CONSTANT = 0.0524  # s
_PACS_NOMINAL_SPEED = 20.0  # arcsec/s; the bands' nominal widths hold up to it, in prime mode

NAIVE_STRIPES = "naive_stripes"
"""In the metadata of timelines: what estimate_noise took out of the reference sky, so that gls_map starts there."""
# Maps among the metadata of timelines. The last is in files of release 0.2.
_OF_TIMELINES_ALONE = ("true_sky", NAIVE_STRIPES, "gls_correction")


def beam_in_pixels(meta: Mapping[str, Any], grid: Grid) -> float:
    """The beam's full width at half maximum, in pixels.

    Parameters
    ----------
    meta : mapping
        The metadata of a map or of timelines.
    grid : Grid

    Returns
    -------
    float
        The geometric mean of its two widths; or 3, the usual sampling, if the beam or a pixel's size is not known.
    """
    beam, area = Beam.from_meta(meta), pixel_area(grid)
    return USUAL_PIXELS_PER_BEAM if beam is None or area is None else float(beam.fwhm / np.sqrt(area))


def spread_of(beam: Beam) -> np.ndarray:
    """That of the main lobe."""
    sine, cosine = np.sin(np.radians(beam.angle)), np.cos(np.radians(beam.angle))
    axes = np.array([[sine, cosine], [cosine, -sine]]) * [beam.major, beam.minor] / FWHM_PER_SIGMA
    return axes @ axes.T


def gaussian_of(spread: np.ndarray) -> Beam:
    """The Gaussian beam that has this spread."""
    variances, axes = np.linalg.eigh(spread)
    minor, major = FWHM_PER_SIGMA * np.sqrt(variances)
    return Beam(major, major if np.isclose(major, minor, 1e-9, 0) else minor, np.degrees(np.arctan2(*axes[:, 1])))


def widened(beam: Beam, spread: np.ndarray) -> Beam:
    """The beam after smoothing. Its side lobes keep their area."""
    lobe = gaussian_of(spread_of(beam) + spread)
    return replace(lobe, area=beam.area + lobe.main_lobe_area - beam.main_lobe_area, measured=beam.measured)


def with_wider_beam(sky: SkyMap, spread: np.ndarray) -> SkyMap:
    """A map whose pixels have been smoothed, with its new beam. A unit per beam is then per new beam."""
    if sky.beam is None:
        if is_per_beam(sky):
            warn("This widens the beam, but the beam is not known, so peaks are now too low. Give it with set_beam.")
        return sky
    beam = widened(sky.beam, spread)
    return (sky.scale(beam.area / sky.beam.area) if is_per_beam(sky) else sky).replace(beam=beam)


def last_step(product: SkyMap | Timelines, *steps: str) -> str | None:
    """Which of these steps is the latest in the product's history."""
    return next((entry["step"] for entry in reversed(product.history) if entry["step"] in steps), None)


def binning_spread(sky: SkyMap) -> np.ndarray:
    """What the pixels of a binned map add to a source. The telescope's beam does not have it."""
    if last_step(sky, "naive_map", "gls_map", "gridded_map", "regrid_map") not in ("naive_map", "gls_map"):
        return np.zeros((2, 2))
    axes = pixel_axes(sky.grid)
    return axes @ axes.T / 12


def _was_fitted_on_a_map(sky: SkyMap) -> bool:
    """Whether the beam holds the widening by pixels. One that was measured on timelines does not."""
    return bool(sky.beam and sky.beam.measured) and last_step(sky, "naive_map", "gls_map", "set_beam") == "set_beam"


def spread_in_map(sky: SkyMap) -> np.ndarray:
    """That of a point source, in a map that has a beam."""
    assert sky.beam is not None
    return spread_of(sky.beam) + (0 if _was_fitted_on_a_map(sky) else binning_spread(sky))


def lobe_of_unit(sky: SkyMap, measured: Beam) -> float:
    """The area of the main lobe that the map's unit refers to, if a point source has that shape in the map.

    Binning widens a source and lowers its peak, and leaves the unit per beam of the telescope. A calibration factor
    from a source's peak in such a map takes that in.
    """
    if not is_per_beam(sky) or last_step(sky, "naive_map", "gls_map", "scale_map") == "scale_map":
        return measured.main_lobe_area
    unbinned = spread_of(measured) - binning_spread(sky)
    return gaussian_of(unbinned).area if np.linalg.eigvalsh(unbinned).min() > 0 else measured.main_lobe_area


def side_lobe_factor(sky: SkyMap) -> float:
    """A point source's whole flux over that in the main lobe."""
    if (beam := sky.beam) is None:
        return 1.0
    return max(beam.area / (lobe_of_unit(sky, beam) if _was_fitted_on_a_map(sky) else beam.main_lobe_area), 1.0)


def turned(beam: Beam, degrees: float) -> Beam:
    return replace(beam, angle=beam.angle + degrees)


def meta_on_map(data: Timelines, grid: Grid) -> dict[str, Any]:
    """The metadata for a map of these timelines, with the beam's angle counted from the map's own north."""
    meta = {key: value for key, value in data.meta.items() if key not in _OF_TIMELINES_ALONE}
    if data.beam is None or data.beam.minor == data.beam.major or grid.wcs is None:
        return meta
    return meta | turned(data.beam, icrs_north(grid)).as_meta()


def mean_beam(beams: Sequence[Beam], weights: Sequence[float]) -> Beam:
    """The beam of a map to which each of these gives that share. Crossed long beams give a round one of their area."""
    if len(set(beams)) == 1:
        return beams[0]
    shape = gaussian_of(np.average([spread_of(beam) for beam in beams], axis=0, weights=weights))
    lobe, area = np.average([[beam.main_lobe_area, beam.area] for beam in beams], axis=0, weights=weights)
    size = np.sqrt(lobe / shape.area)
    return Beam(size * shape.major, size * shape.minor, shape.angle, area, all(beam.measured for beam in beams))


def beam_of_scans(data: Timelines) -> Beam | None:
    """The mean of the beams in the scans' own metadata, if each has one."""
    beams = [beam for scan in data.scans if (beam := Beam.from_meta(scan.meta))]
    return mean_beam(beams, [scan.signal.size for scan in data.scans]) if len(beams) == len(data.scans) else None


def beam_in_header(header: Mapping[str, Any]) -> Beam | None:
    """The beam of a FITS header as radio-beam reads it: from BMAJ, BMIN and BPA, or the history of AIPS or CASA."""
    import radio_beam
    from astropy.io import fits

    numbers = {key: header[key] for key in ("BMAJ", "BMIN", "BPA") if isinstance(header.get(key), int | float)}
    cards = fits.Header({key: value for key, value in numbers.items() if value > 0 or key == "BPA"})
    if "BMAJ" in cards and cards.get("BMIN", 0) > cards["BMAJ"]:
        cards.update(BMAJ=cards["BMIN"], BMIN=cards["BMAJ"], BPA=cards.get("BPA", 0) + 90)
    cards.extend(
        ("HISTORY", str(line)) for line in header.get("HISTORY", ()) if str(line).isascii() and str(line).isprintable()
    )
    try:
        found = radio_beam.Beam.from_fits_header(cards)
        return Beam(found.major, found.minor, found.pa)
    except radio_beam.beam.NoBeamException, ValueError, IndexError, UndriftError:  # history may only name a beam
        return None


def herschel_beam(band: Band, speed: float = 0.0, angle: float = 0.0, parallel: bool = False) -> Beam:
    """A band's nominal beam, when scanning at `speed` arcsec/s toward that position angle.

    PACS's is drawn out along the scan by the detectors' time constant, and by the averaging of read-outs on board,
    which lasts twice as long for the blue camera in `parallel` mode.
    """

    def smear(speed: float, averaging: float) -> float:
        return (FWHM_PER_SIGMA * speed) ** 2 * (averaging**2 / 12 + _PACS_TIME_CONSTANT**2)

    nominal = smear(_PACS_NOMINAL_SPEED, 1 / band.rate)
    further = smear(speed, (2 if parallel and band.name != "160" else 1) / band.rate) - nominal
    if band.instrument != "PACS" or not further > nominal / 2:  # a measured speed scatters about the commanded one
        return Beam(band.beam_fwhm, area=band.beam_area)
    across = _PACS_BLUE_ACROSS if band.name == "70" else band.beam_fwhm
    return Beam(np.sqrt(across**2 + further), across, angle)
