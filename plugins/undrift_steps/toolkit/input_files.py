"""Checks that every reader makes of its files: that none counts twice, and that none is passed over for damage."""

import bz2
import gzip
import hashlib
import lzma
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from undrift import note, warn
from undrift.sdk import open_hdf5
from undrift_steps.toolkit.fits_input import FitsFile, damaged, is_fits

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_COMPRESSIONS |= {b"BZh%d" % level: bz2.open for level in range(1, 10)}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_HDF5_SUFFIXES = (".h5", ".hdf5")
_HEAD_BYTES = 1 << 16  # files that differ nearly always do so this early, which spares reading the rest
_CHUNK_BYTES = 1 << 20


def distinct_files(paths: Iterable[Path]) -> list[Path]:
    """The files, less those that hold the same as an earlier one once both are decompressed.

    A file beside its own compressed copy gets a note, and any other copy a warning.

    Parameters
    ----------
    paths : iterable of Path

    Returns
    -------
    list of Path
        In the order given.
    """
    heads = {path: _digest(path, _HEAD_BYTES) for path in paths}
    alike = Counter(heads.values())
    first: dict[bytes, Path] = {}
    copies: list[tuple[Path, Path]] = []
    for path, head in heads.items():
        original = first.setdefault(head if alike[head] == 1 else _digest(path), path)
        if original != path:
            copies.append((path, original))
    renamed = [(copy, original) for copy, original in copies if _plain_name(copy) != _plain_name(original)]
    if renamed:
        more = f" So do {len(renamed) - 1} more copies." if len(renamed) > 1 else ""
        warn(f"{renamed[0][0]} holds the same data as {renamed[0][1]}, and counts once.{more}")
    elif copies:
        note(f"Files that lie beside their compressed copy count once, such as {copies[0][0].name}.")
    return list(first.values())


def check_whole(path: Path) -> None:
    """Make sure that a file which a reader is about to pass over is not one of its own, damaged.

    A FITS file that announces extensions and has none gets a warning, since it may have been written so.

    Parameters
    ----------
    path : Path

    Raises
    ------
    UndriftError
        If it is a FITS, HDF5 or compressed file that is cut short or corrupt.
    """
    if path.suffix.lower() in _HDF5_SUFFIXES:
        _check_hdf5(path)
    elif is_fits(path):
        with FitsFile(path) as file:
            primary = file.parts[0]
            if len(file.parts) == 1 and not primary.size and primary.header.get("EXTEND"):
                warn(f"{path} has a header and no data, so it was passed over. If it was cut short, copy it again.")
    elif path.suffix.lower() in _COMPRESSED_SUFFIXES:
        if not path.stat().st_size:
            raise damaged(path, "it is empty")
        _digest(path)


def _check_hdf5(path: Path) -> None:
    try:
        with open_hdf5(path):
            pass
    except OSError as error:
        raise damaged(path, error) from None


def _plain_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in _COMPRESSED_SUFFIXES else path


def _digest(path: Path, most: int | None = None) -> bytes:
    """The hash of the decompressed content, or of its first bytes."""
    with decompressed(path) as file:
        if most is not None:
            return hashlib.sha256(file.read(most)).digest()
        state = hashlib.sha256()
        while chunk := file.read(_CHUNK_BYTES):
            state.update(chunk)
        return state.digest()


@contextmanager
def decompressed(path: Path) -> Iterator[IO[bytes]]:
    """Open a file to read its content, through gzip, bzip2, xz or a zip archive of one file if need be.

    Parameters
    ----------
    path : Path

    Raises
    ------
    UndriftError
        If it is cut short or corrupt.
    """
    try:
        with _decompressed(path) as file:
            yield file
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise damaged(path, error) from None


@contextmanager
def _decompressed(path: Path) -> Iterator[IO[bytes]]:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            if len(names := archive.namelist()) == 1:
                with archive.open(names[0]) as member:
                    yield member
                return
    with path.open("rb", buffering=0) as file:
        start = file.read(8)
    opener = next((opener for magic, opener in _COMPRESSIONS.items() if start.startswith(magic)), open)
    with opener(path, "rb") as file:
        yield file
