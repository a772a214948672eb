"""FITS images that users supply, and places on a grid."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from undrift import Angle, Grid, InUnit, UndriftError, workspace


@dataclass(frozen=True)
class Image:
    """The first image with sky coordinates in a FITS file. `header` includes the primary header's cards."""

    values: np.ndarray
    grid: Grid
    header: dict[str, Any]

    def at(self, position: Any, nearest: bool = False) -> np.ndarray:
        """The image at sky positions, interpolated unless `nearest`; NaN outside it."""
        from scipy.ndimage import map_coordinates

        x, y = self.grid.wcs.world_to_pixel(position)
        inside = (abs(x + 0.5 - self.grid.shape[1] / 2) <= self.grid.shape[1] / 2) & (
            abs(y + 0.5 - self.grid.shape[0] / 2) <= self.grid.shape[0] / 2
        )
        values = map_coordinates(self.values, np.nan_to_num([y, x]), order=0 if nearest else 1, mode="nearest")
        return np.where(inside, values, np.nan)


def read_image(path: Path, plain_shape: tuple[int, int] | None = None) -> Image:
    """Read it. With `plain_shape`, an image of that shape is taken even if it has no sky coordinates."""
    from astropy.io import fits
    from astropy.wcs import WCS

    try:
        with warnings.catch_warnings(), fits.open(path, memmap=False) as hdus:
            warnings.simplefilter("ignore")  # astropy reports each old-fashioned card that it mends
            for hdu in hdus:
                if hdu.is_image and len(hdu.shape) >= 2 and set(hdu.shape[:-2]) <= {1}:
                    wcs = WCS(hdu.header, hdus, naxis=2)
                    if wcs.has_celestial or hdu.shape[-2:] == plain_shape:
                        workspace().require(16 * np.prod(hdu.shape), f"The image in {path}")
                        grid = Grid(hdu.shape[-2:], wcs if wcs.has_celestial else None)
                        return Image(hdu.data.reshape(grid.shape).astype(float), grid, {**hdus[0].header, **hdu.header})
    except UndriftError:
        raise
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise UndriftError(f"Cannot read {path} as a FITS image: {error}") from None
    raise UndriftError(f"{path} holds no two-dimensional image with sky coordinates (a celestial WCS).")


def on_sky(grid: Grid, purpose: str) -> Any:
    """The grid's WCS, which `purpose` needs."""
    if grid.wcs is None:
        raise UndriftError(f"{purpose} needs a grid with sky coordinates, and this one has no WCS.")
    return grid.wcs


def map_positions(grid: Grid, function: Any, purpose: str) -> np.ndarray:
    """`function(positions)` at the centre of each pixel, computed in bands of rows to save memory."""
    wcs, (height, width) = on_sky(grid, purpose), grid.shape
    bands = np.array_split(np.arange(height), min(height, grid.size // 200_000 + 1))
    return np.concatenate([function(wcs.pixel_to_world(*np.meshgrid(np.arange(width), rows))) for rows in bands])


class Circle(BaseModel):
    """A circle on the sky, as {ra: , dec: , radius: } or [ra, dec, radius]: ICRS degrees, and arcsec."""

    model_config = ConfigDict(extra="forbid")
    ra: Annotated[float, InUnit("deg")]
    dec: Annotated[float, InUnit("deg"), Field(ge=-90, le=90)]
    radius: Annotated[Angle, Field(gt=0)]

    @model_validator(mode="before")
    @classmethod
    def _from_list(cls, value: Any) -> Any:
        is_triple = isinstance(value, list | tuple) and len(value) == 3
        return dict(zip(("ra", "dec", "radius"), value, strict=True)) if is_triple else value

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: Any, handler: Any) -> Any:
        return {"type": ["object", "array"], "format": "[ra, dec, radius]"}


def inside(circles: list[Circle], grid: Grid) -> np.ndarray:
    """True for the pixels whose centres lie in any of the circles."""
    from astropy.coordinates import SkyCoord

    def covered(positions: Any) -> np.ndarray:
        icrs = positions.icrs
        hits = [icrs.separation(SkyCoord(c.ra, c.dec, unit="deg")).arcsec <= c.radius for c in circles]
        return np.any(hits, axis=0)

    return map_positions(grid, covered, "A circle on the sky")
