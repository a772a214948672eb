"""Simulated skies, finer than any map that will be made of them."""

from pathlib import Path

import numpy as np

from undrift import Block, Grid, SkyMap, workspace
from undrift_steps.toolkit import Band, Placer, read_image, tangent_wcs

_PIXELS_PER_BEAM = 6
_MOST_PIXELS = 2048  # a side
_FWHM_PER_SIGMA = 2.3548


def fine_grid(band: Band, centre: tuple[float, float], width: float) -> Grid:
    """A square grid, `width` arcsec across."""
    side = min(int(width / band.beam_fwhm * _PIXELS_PER_BEAM) + 2, _MOST_PIXELS)
    workspace().require(40 * side**2, "The simulated sky")
    wcs = tangent_wcs(*centre, width / (side - 1))
    wcs.wcs.crpix = [(side + 1) / 2] * 2
    return Grid((side, side), wcs)


def synthetic_sky(kind: str, grid: Grid, beam: float, size: float, random: np.random.Generator) -> np.ndarray:
    """A sky of unit rms. `beam` (FWHM) and the field's `size` are in pixels."""
    side = grid.shape[0]
    if kind == "empty":
        return np.zeros(grid.shape)
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    response = np.exp(-2 * (np.pi * frequency * beam / _FWHM_PER_SIGMA) ** 2)

    def observed(image: np.ndarray, colour: np.ndarray | float = 1.0) -> np.ndarray:
        return np.fft.irfft2(np.fft.rfft2(image) * response * colour, grid.shape)

    if kind == "faint":  # many weak sources, as in a deep field
        image = np.zeros(grid.shape)
        count = max(1, int((side / beam) ** 2 / 10))
        np.add.at(image, tuple(random.integers(side, size=(2, count))), np.minimum(random.pareto(1.5, count), 50))
        image = observed(image)
    else:  # cirrus, whose power falls as the cube of the wavenumber
        image = observed(random.normal(size=grid.shape), np.where(frequency > 0, frequency, np.inf) ** -1.5)
    if kind == "galaxy":
        y, x = (np.indices(grid.shape) - side / 2) / size
        x, y = 0.8 * x + 0.6 * y, (0.8 * y - 0.6 * x) / 0.7
        radius = np.hypot(x, y) + 1e-3
        arms = 1 + 0.7 * np.cos(2 * np.arctan2(y, x) - 6 * np.log(radius)) * np.tanh(radius / 0.04)
        image = observed(np.exp(-radius / 0.07) * arms * np.exp(0.4 * image / image.std()))
    return image / image.std()


def sky_from_file(path: Path, grid: Grid, beam: float) -> np.ndarray:
    """A FITS image stretched to fill the grid and seen through the beam, with unit rms. Blanks take the median."""
    from scipy import ndimage

    image = read_image(path).values
    image = np.where(np.isfinite(image), image, np.median(image[np.isfinite(image)]))
    side = min(image.shape)
    top, left = ((length - side) // 2 for length in image.shape)
    image = ndimage.zoom(image[top : top + side, left : left + side], grid.shape[0] / side, order=3, mode="nearest")
    image = ndimage.gaussian_filter(image, beam / _FWHM_PER_SIGMA)
    return (image - np.median(image)) / (image.std() or 1.0)


def add_source(image: np.ndarray, x: float, y: float, peak: float, beam: float) -> None:
    """Add a Gaussian of FWHM `beam` pixels."""
    rows, columns = (
        np.arange(max(0, int(at - 3 * beam)), min(length, int(at + 3 * beam) + 2))
        for at, length in zip((y, x), image.shape, strict=True)
    )
    image[np.ix_(rows, columns)] += peak * 0.5 ** (((rows[:, None] - y) ** 2 + (columns - x) ** 2) / (beam / 2) ** 2)


class SkyScanner:
    """Gives the sky at each sample of a block, interpolated so that it varies within every map pixel."""

    def __init__(self, sky: SkyMap) -> None:
        self.image, self.placer = sky.image, Placer(sky.grid)

    def __call__(self, block: Block) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        x, y = self.placer(block)
        return map_coordinates(self.image, [y, x], order=1, mode="nearest")
