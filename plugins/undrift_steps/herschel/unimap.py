"""The reader of Unimap's input files, as UniHIPE and Starlink write them. Their HDUs go by position."""

import re
from collections.abc import Sequence
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from undrift import Beam, Reader, Rows, Scan, Timelines, UndriftError, note, warn
from undrift.sdk import Spool
from undrift_steps.herschel.headers import unit_of
from undrift_steps.herschel.observations import TimelineFile, observations_meta, warn_of_unsure_bands
from undrift_steps.herschel.speed import usual_motion
from undrift_steps.toolkit import (
    BANDS,
    Band,
    FitsFile,
    bands_named,
    choose_band,
    distinct_files,
    pacs_columns,
    primary_header,
    text_of,
)
from undrift_steps.toolkit.beams import herschel_beam

_CONTENTS = ("signal", "RA", "Dec", "flags", "good bolometers", "number of bolometers", "scanning flag", "lengths")
_LEADING_HDUS = 7  # two empty ones, four of samples, and the list of bolometers
_PARALLEL_SPEEDS = (20, 60)  # arcsec/s; the blue camera then gives half as many frames
_NAME = re.compile(r"unimap_obsid_.*?([^_]+)_([^_.]+)\.fits", re.IGNORECASE)


def is_unimap(path: Path) -> bool:
    """Whether the file has the name or the layout of Unimap's input."""
    header = primary_header(path)
    if header is None or header.get("NAXIS"):
        return False
    if _NAME.match(path.name):
        return True
    shapes = _leading_shapes(path)
    if len(shapes) < _LEADING_HDUS:
        return False
    signal, ra, dec, flags, bolometers = shapes[2:]
    return len(signal) == 2 and signal == ra == dec == flags and prod(bolometers) == signal[1]


def _leading_shapes(path: Path) -> list[tuple[int, ...]]:
    """The shapes of the first HDUs, while they are images and HDU 1 is empty. Other files are not read through."""
    from astropy.io import fits

    shapes: list[tuple[int, ...]] = []
    try:
        with fits.open(path, memmap=False) as hdus:
            for hdu in hdus:
                if not hdu.is_image or len(shapes) == _LEADING_HDUS or shapes[1:2] not in ([], [()]):
                    break
                shapes.append(hdu.shape)
    except OSError, EOFError:
        pass  # damaged and not named as ours: `read` checks each file that it passes over
    return shapes


def identify(path: Path) -> TimelineFile:
    """What a file holds, by its name, or else by its number of bolometers. A blue one does not say its filter."""
    match = _NAME.match(path.name)
    bands = bands_named(match[1]) if match else ()
    with FitsFile(path) as file:
        count, length = _vector(file, 7)[0], len(_vector(file, 8))
    bands = bands or tuple(name for name, band in BANDS.items() if prod(band.detectors) == count)
    return TimelineFile(path, {"obs_id": match[2] if match else None}, bands, length, unsure=len(bands) > 1)


def _read(paths: Sequence[Path], band: str | None, instrument: str | None) -> Timelines:
    files = [identify(path) for path in distinct_files(paths)]
    pairs = [(file.observation, name) for file in files for name in file.bands_given(band)]
    chosen = choose_band(pairs, band, instrument) if pairs else None
    if unknown := [file.path.name for file in files if not file.bands]:
        if chosen is not None:
            warn(f"{unknown[0]} does not say its band, and is taken to be of {chosen.name} like the rest.")
        elif bands_named(band or ""):
            warn(f"{unknown[0]} does not say its band, so band={band} chose nothing.")
    if chosen is not None:
        files = [file for file in files if not file.bands or chosen.name in file.bands_given(band)]
        warn_of_unsure_bands(files, chosen, band)
    spool, scans = Spool(), []
    for entry in files:
        with FitsFile(entry.path) as file:
            scans.append(_scan(file, entry.meta["obs_id"], chosen, spool))
    note(f"Took Unimap input from {', '.join(file.path.name for file in files)}.")
    return Timelines(scans, meta=observations_meta(chosen, files, scans) if chosen else {})


def _vector(file: FitsFile, number: int) -> np.ndarray:
    if number >= len(file.hdus) or not file.hdus[number].size:
        raise UndriftError(f"{file.path} lacks HDU {number}, which in Unimap input holds the {_CONTENTS[number - 2]}.")
    return file.image(file.hdus[number]).ravel().astype(np.int64)


def _scan(file: FitsFile, obs_id: str | None, band: Band | None, spool: Spool) -> Scan:
    index, _, leg, lengths = (_vector(file, number) for number in range(6, 10))
    for number in range(2, 6):
        if file.hdus[number].shape != (len(leg), len(index)):
            raise UndriftError(
                f"{file.path}: HDU {number}, the {_CONTENTS[number - 2]}, has shape {file.hdus[number].shape}, not "
                f"({len(leg)} samples, {len(index)} bolometers)."
            )
    signal, ra, dec, flags = (
        Spool.join([spool.keep(piece.T) for piece in file.image_pieces(hdu)]) for hdu in file.hdus[2:6]
    )
    lengths = lengths if len(lengths) == len(index) else np.full(len(index), len(leg))
    from_hipe = text_of(file.hdus[6].name).lower() == "good bolometers"
    index = index - (from_hipe and index.min() > 0)
    columns = {"index": index}
    meta: dict[str, Any] = {"obs_id": obs_id, "file": file.path.name}
    if band is not None and band.instrument == "PACS":
        columns |= pacs_columns(index % band.detectors[0], index // band.detectors[0])
        middle = slice(len(index) // 2, len(index) // 2 + 1)
        on_legs = (leg > 0) | ~(leg > 0).any()
        meta |= _pacs_beam(band, np.where(on_legs, ra.read(middle)[0], np.nan), dec.read(middle)[0]).as_meta()

    def is_bad(rows: slice) -> np.ndarray:
        return (flags.read(rows) != 0) | (np.arange(len(leg)) >= lengths[rows, None])

    return Scan(
        signal,
        ra=ra,
        dec=dec,
        flags=Rows(flags.shape, bool, is_bad),
        leg=np.maximum(leg, 0) if (leg > 0).any() else None,
        detectors=columns,
        unit=unit_of(file.hdus[2]) or ("MJy/sr" if from_hipe else None),
        meta=meta,
    )


def _pacs_beam(band: Band, ra: np.ndarray, dec: np.ndarray) -> Beam:
    """The file has no times, but the distance between samples tells the mode, since PACS had few scan speeds."""
    speed, angle = usual_motion(ra, dec, np.arange(len(ra)) / band.rate)
    parallel = band.name != "160" and any(np.isclose(speed / 2, usual, rtol=0.1) for usual in _PARALLEL_SPEEDS)
    return herschel_beam(band, speed / 2 if parallel else speed, angle, parallel)


unimap_reader = Reader("Unimap input", is_unimap, _read)
