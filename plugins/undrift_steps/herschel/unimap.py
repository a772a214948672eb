"""The reader of Unimap's input files, as UniHIPE and Starlink write them. Their HDUs go by position."""

import re
from collections.abc import Sequence
from math import prod
from pathlib import Path

import numpy as np

from undrift import Reader, Rows, Scan, Timelines, UndriftError, note
from undrift_steps.herschel.observations import observations_meta
from undrift_steps.toolkit import (
    BANDS,
    Band,
    FitsFile,
    Spool,
    bands_named,
    by_observation,
    choose_band,
    joined,
    pacs_columns,
    primary_header,
    text_of,
    unit_of,
)

_CONTENTS = ("signal", "RA", "Dec", "flags", "good bolometers", "number of bolometers", "scanning flag", "lengths")
_NAME = re.compile(r"unimap_obsid_.*?([^_]+)_([^_.]+)\.fits", re.IGNORECASE)


def _recognises(path: Path) -> bool:
    header = primary_header(path)
    if header is None or header.get("NAXIS"):
        return False
    if _NAME.match(path.name):
        return True
    shapes = _leading_shapes(path)
    return (
        len(shapes) == 7
        and shapes[1] == ()
        and len(shapes[2]) == 2
        and len(set(shapes[2:6])) == 1
        and (prod(shapes[6]) == shapes[2][1])
    )


def _leading_shapes(path: Path) -> list[tuple[int, ...]]:
    """The shapes of the first HDUs, while they are images and HDU 1 is empty. Other files are not read through."""
    from astropy.io import fits

    shapes: list[tuple[int, ...]] = []
    try:
        with fits.open(path, memmap=False) as hdus:
            for hdu in hdus:
                if not hdu.is_image or len(shapes) == 7 or shapes[1:2] not in ([], [()]):
                    break
                shapes.append(hdu.shape)
    except (OSError, EOFError):
        pass  # damaged, and not named as ours
    return shapes


def _read(paths: Sequence[Path], band: str | None) -> Timelines:
    spool, scans = Spool(), []
    bands = {path: _band_of(path, band) for path in paths}
    known = by_observation((_observation_of(path) or path, name) for path, name in bands.items() if name)
    chosen = choose_band(known, band) if known else None
    for path in paths:
        if chosen is None or bands[path] in (chosen.name, None):
            with FitsFile(path) as file:
                scans.append(_scan(file, chosen, spool))
    note(f"Took Unimap input from {', '.join(scan.meta['file'] for scan in scans)}.")
    return Timelines(scans, meta=observations_meta(chosen, scans) if chosen else {})


def _observation_of(path: Path) -> str | None:
    return match[2] if (match := _NAME.match(path.name)) else None


def _band_of(path: Path, wanted: str | None) -> str | None:
    if not (names := bands_named(match[1]) if (match := _NAME.match(path.name)) else ()):
        with FitsFile(path) as file:
            count = _vector(file, 7)[0]
        names = tuple(name for name, band in BANDS.items() if prod(band.detectors) == count)
    # A blue file does not say whether it is of 70 or 100 um, so the user may.
    return next((name for name in (*bands_named(wanted or ""), *names) if name in names), None)


def _vector(file: FitsFile, number: int) -> np.ndarray:
    if number >= len(file.hdus) or not file.hdus[number].size:
        raise UndriftError(f"{file.path} lacks HDU {number}, which in Unimap input holds the {_CONTENTS[number - 2]}.")
    return file.image(file.hdus[number]).ravel().astype(np.int64)


def _scan(file: FitsFile, band: Band | None, spool: Spool) -> Scan:
    index, _, leg, lengths = (_vector(file, number) for number in range(6, 10))
    for number in range(2, 6):
        if file.hdus[number].shape != (len(leg), len(index)):
            raise UndriftError(
                f"{file.path}: HDU {number}, the {_CONTENTS[number - 2]}, has shape {file.hdus[number].shape}, not "
                f"({len(leg)} samples, {len(index)} bolometers)."
            )
    signal, ra, dec, flags = (
        joined([spool.keep(piece.T) for piece in file.image_pieces(hdu)]) for hdu in file.hdus[2:6]
    )
    lengths = lengths if len(lengths) == len(index) else np.full(len(index), len(leg))
    from_hipe = text_of(file.hdus[6].name).lower() == "good bolometers"
    index = index - (from_hipe and index.min() > 0)
    columns = {"index": index}
    if band is not None and band.instrument == "PACS":
        columns |= pacs_columns(index % band.detectors[0], index // band.detectors[0])
    return Scan(
        signal,
        ra=ra,
        dec=dec,
        flags=Rows(
            flags.shape, bool, lambda rows: (flags.read(rows) != 0) | (np.arange(len(leg)) >= lengths[rows, None])
        ),
        leg=np.maximum(leg, 0) if (leg > 0).any() else None,
        detectors=columns,
        unit=unit_of(file.hdus[2]) or ("MJy/sr" if from_hipe else None),
        meta={"obs_id": _observation_of(file.path), "file": file.path.name},
    )


unimap_reader = Reader("Unimap input", _recognises, _read)
