"""The step `read_map`."""

from typing import Annotated

from pydantic import Field

from undrift import InputPaths, SkyMap, UndriftError, load, step
from undrift.sdk import counted
from undrift_steps.toolkit import is_fits


@step
def read_map(*, paths: Annotated[InputPaths, Field(description="One FITS map, or a stored product.")]) -> SkyMap:
    """Read a finished map, to measure or convert it.

    A map that undrift wrote comes back with its errors, noise maps, history and verdict. Of another program's FITS
    file, the HDUs image, error and coverage are taken, or else its first image.
    """
    from astropy.io import fits

    if len(paths) != 1:
        raise UndriftError(f"read_map reads one map, and was given {counted(len(paths), 'file')}.")
    path = paths[0]
    if path.is_dir():
        raise UndriftError(f"{path} is a folder. Name the map itself, such as {path / 'map.fits'}.")
    if is_fits(path) and not str(fits.getheader(path).get("CREATOR", "")).startswith("undrift"):
        with fits.open(path, memmap=False) as hdus:
            return SkyMap.from_hdulist(hdus)
    product = load(path)
    if not isinstance(product, SkyMap):
        raise UndriftError(f"{path} holds {product.kind}, not a map.")
    return product
