"""The HDUs of a map in FITS."""

import gzip
import json
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from undrift import Grid, SkyMap, UndriftError, warn, writing
from undrift.sdk import parse_unit, to_json, unit_text
from undrift_steps.files import fits_cards, map_hdus

_PROVENANCE = "provenance"  # the table that has the metadata, history and grid as JSON, which cards would cut short
_OBSERVATION_CARDS = ("DATE-OBS", "MJD-OBS", "DATE-END", "MJD-END", "TIMESYS", "RESTFRQ")  # a WCS would take them in
# CFITSIO refuses a column of over 28,799 characters, and FITS drops the blanks at the end of a row.
_ROW = re.compile(r".{1,28000}(?<! )", re.DOTALL)
_FITS_START = b"SIMPLE  ="
_GZIP_START = b"\x1f\x8b"


def to_hdulist(sky: SkyMap) -> Any:
    """An empty primary HDU with the history, an HDU for each layer, and the provenance."""
    from astropy.io import fits

    grid, unit, meta, history = sky.grid, sky.unit, sky.meta, sky.history
    images = {"image": sky.image, "error": sky.error, "coverage": sky.coverage} | sky.layers
    shared = fits_cards.shared_cards(meta, history)
    primary = fits.PrimaryHDU()
    primary.header.extend(shared + fits_cards.primary_cards(meta))
    for line in fits_cards.history_lines(history):
        primary.header.add_history(line)
    hdus = fits.HDUList([primary])
    taken = {"primary", _PROVENANCE}
    for name, values in images.items():
        if name.lower() in taken:
            raise UndriftError(f"The map's layer '{name}' has the name of another HDU. Give it another name.")
        taken.add(name.lower())
        hdu = fits.ImageHDU(values.astype(np.int32) if values.dtype.kind in "iub" else values.copy(), grid.header())
        hdu.header["EXTNAME"] = fits_cards.ascii_text(name)
        if name != "coverage" and unit is not None:
            hdu.header["BUNIT"] = fits_cards.ascii_text(unit_text(unit))
        hdu.header.extend(shared, update=True)
        hdus.append(hdu)
    text = to_json({"meta": _text_keys(meta), "history": history, "grid": grid.to_tree()})
    rows = _ROW.findall(text)
    table = fits.BinTableHDU.from_columns([fits.Column("json", f"{max(map(len, rows))}A", array=rows)])
    table.header["EXTNAME"] = _PROVENANCE
    hdus.append(table)
    primary.header["NEXTEND"] = len(hdus) - 1, "number of extensions"
    return hdus


def from_hdulist(hdus: Any, choice: map_hdus.Choice = None) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The fields of the map in an HDUList, and its history. In another program's file, any of it may be missing."""
    main, own_file = map_hdus.choose_image(hdus, choice), written_by_undrift(hdus)
    stored = json.loads("".join(hdus[_PROVENANCE].data["json"])) if own_file and _PROVENANCE in hdus else {}
    grid = _grid(main, hdus, stored.get("grid"))
    header = dict(hdus[0].header) | dict(main.header)
    unit, others = parse_unit(map_hdus.unit_in(header)), map_hdus.companions(hdus, main, own_file)
    image, error = map_hdus.values_of(main).reshape(grid.shape), map_hdus.error_in(others, unit)
    if "mask" in others and not own_file:
        image = map_hdus.masked(image, others["mask"])
    coverage = map_hdus.values_of(others["coverage"]) if "coverage" in others else np.isfinite(image).astype(np.int64)
    if not own_file and (unseen := (coverage.reshape(grid.shape) == 0) & (image == 0)).any():
        image = np.where(unseen, np.nan, image)  # as JScanam writes what it did not observe
    layers = {name: hdu for name, hdu in others.items() if own_file and name not in ("error", "coverage")}
    fields = {
        "image": image,
        "error": np.full(grid.shape, np.nan) if error is None else error.reshape(grid.shape),
        "coverage": coverage.reshape(grid.shape),
        "grid": grid,
        "unit": unit,
        "meta": fits_cards.meta_from(header | _beam_table(hdus, header), stored.get("meta")),
        "layers": {name: map_hdus.values_of(hdu) for name, hdu in layers.items()},
    }
    return fields, stored["history"] if stored else fits_cards.history_from(hdus[0].header)


def _beam_table(hdus: Any, header: Mapping[str, Any]) -> dict[str, float]:
    """The cards for the beam that CASA keeps in a table."""
    if "BMAJ" in header or "BEAMS" not in hdus or len(hdus["BEAMS"].data) != 1:
        return {}
    import radio_beam

    with warnings.catch_warnings(action="ignore"):
        return radio_beam.Beam.from_fits_bintable(hdus["BEAMS"]).to_header_keywords()


def written_by_undrift(hdus: Any) -> bool:
    """A cut-out inherits CREATOR too, but with the header of an image, which the first of undrift's HDUs is not."""
    return str(hdus[0].header.get("CREATOR", "")).startswith("undrift") and not hdus[0].shape


def save(sky: SkyMap, path: Path) -> None:
    """Write the map atomically, with checksums, and compressed if the name ends in .gz."""
    hdus = sky.to_hdulist()
    opener: Any = gzip.open if path.suffix == ".gz" else open
    with writing(path) as partial, opener(partial, "wb") as file:
        hdus.writeto(file, output_verify="exception", checksum=True)


def _starts_as_fits(path: Path) -> bool:
    """Whether the file starts as FITS does, plain or compressed, whatever its name."""
    try:
        with path.open("rb") as file:
            start = file.read(len(_FITS_START))
        if start.startswith(_GZIP_START):
            with gzip.open(path) as unpacked:
                start = unpacked.read(len(_FITS_START))
    except OSError, EOFError:
        return False
    return start == _FITS_START


def is_saved_map(path: Path) -> bool:
    """Whether it is a FITS file that undrift wrote. Only its first header is read."""
    if not _starts_as_fits(path):
        return False
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            return written_by_undrift(hdus)
    except OSError, EOFError, ValueError:
        return False


def load(path: Path) -> SkyMap | None:
    """A map that undrift wrote; None if the file is not FITS."""
    return read(path, only_own=True) if _starts_as_fits(path) else None


def read(path: Path, choice: map_hdus.Choice = None, only_own: bool = False) -> SkyMap:
    """The map in a FITS file. One of undrift's own is refused if it is damaged; its headers may be edited."""
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    try:
        with warnings.catch_warnings(action="ignore", category=AstropyWarning), fits.open(path, memmap=False) as hdus:
            own_file = written_by_undrift(hdus)
            if only_own and not own_file:
                raise UndriftError(
                    f"{path} is not a product that undrift saved. For another program's map or a cut-out, use the "
                    "step read_map, or SkyMap.from_hdulist(astropy.io.fits.open(path))."
                )
            stale = next((hdu.name for hdu in hdus if hdu.verify_datasum() == 0), None)
            if own_file:
                _require_whole(hdus, stale)
            elif stale is not None:
                warn(
                    f"The HDU '{stale}' of {path} does not match its DATASUM: it was edited or cut out, or is damaged."
                )
            return SkyMap.from_hdulist(hdus, hdu=choice)
    except UndriftError:
        raise
    except (OSError, EOFError, ValueError, TypeError, KeyError) as error:
        raise UndriftError(f"{path} is damaged or cut short ({error}). Copy or make it again.") from error


def _require_whole(hdus: Any, stale: str | None) -> None:
    if stale is not None:
        raise ValueError(f"the HDU '{stale}' does not match its DATASUM; if you edited it, write it with checksum=True")
    # A file that is cut between two HDUs looks whole. Those of the first release end with the coverage.
    last = _PROVENANCE if "NEXTEND" in hdus[0].header else "coverage"
    if last not in hdus:
        raise ValueError(f"it lacks the HDU '{last}'; if you edited it, SkyMap.from_hdulist takes the HDUs that it has")


def _grid(hdu: Any, hdus: Any, stored: dict[str, Any] | None) -> Grid:
    """The grid of an HDU. The `stored` one has every digit, and stands unless the header has been edited."""
    from astropy.wcs import WCS

    if stored is not None:
        grid = Grid.from_tree(stored)
        cards = {key: value for key, value in grid.header().items() if key not in _OBSERVATION_CARDS}
        unchanged = all(hdu.header.get(key) == value for key, value in cards.items())
        if unchanged and grid.shape == hdu.shape and ("CTYPE1" in cards) == ("CTYPE1" in hdu.header):
            return grid
    header = hdu.header.copy()
    for keyword in _OBSERVATION_CARDS:
        header.remove(keyword, ignore_missing=True)
    with warnings.catch_warnings(action="ignore"):  # astropy reports each old-fashioned card that it mends
        wcs = WCS(header, hdus, naxis=2)
    return Grid(hdu.shape[-2:], wcs if wcs.has_celestial else None)


def _text_keys(value: Any) -> Any:
    """The value with the keys of its dicts as text, which is all that JSON takes."""
    if isinstance(value, Mapping):
        return {str(key): _text_keys(item) for key, item in value.items()}
    return [_text_keys(item) for item in value] if isinstance(value, list | tuple) else value
