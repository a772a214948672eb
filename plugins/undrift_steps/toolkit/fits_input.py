"""Read FITS files piece by piece, with the conventions of Herschel's software, and errors that name the file."""

import gzip
import os
import re
import shutil
import tempfile
import threading
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from undrift import UndriftError, workspace
from undrift_steps.toolkit.fits_headers import BLOCK_BYTES, Part, parts_of

_PIECE_BYTES = 16_000_000
_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_DAMAGE = (OSError, EOFError, zlib.error, ValueError, TypeError, KeyError, IndexError, AttributeError)


def damaged(path: Path, cause: object) -> UndriftError:
    """The error for a file that cannot be read to its end."""
    return UndriftError(f"{path} is damaged or cut short ({cause}). Download or copy it again.")


def _opener(path: Path) -> Any:
    with path.open("rb", buffering=0) as file:
        return gzip.open if file.read(2) == b"\x1f\x8b" else open


@contextmanager
def _guarded(path: Path) -> Iterator[None]:
    from astropy.io.fits import VerifyError

    try:
        yield
    except UndriftError:
        raise
    except (*_DAMAGE, VerifyError) as error:
        raise damaged(path, error) from None


def is_fits(path: Path) -> bool:
    """Whether the file, unpacked if need be, starts as FITS does. One that is only named so is an error.

    Parameters
    ----------
    path : Path

    Returns
    -------
    bool
    """
    named = path.name.lower().removesuffix(".gz").endswith((".fits", ".fit", ".fts"))
    with _guarded(path), _opener(path)(path, "rb") as file:
        try:
            if file.read(8) == b"SIMPLE  ":
                return True
        except _DAMAGE:
            if named:
                raise
        if named:
            raise OSError("it does not start with a FITS header")
    return False


def primary_header(path: Path) -> Any:
    """The first header of a FITS file, or None for another kind of file.

    Parameters
    ----------
    path : Path
        It may be gzipped.

    Returns
    -------
    astropy.io.fits.Header or None
    """
    from astropy.io import fits

    if not is_fits(path):
        return None
    with _guarded(path), _opener(path)(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fits.Header.fromfile(file)


def extension_header(path: Path, name: str) -> Any:
    """The header of one extension, without reading the file beyond it.

    Parameters
    ----------
    path : Path
        A FITS file, which may be gzipped.
    name : str
        The extension's name, in any letter case.

    Returns
    -------
    astropy.io.fits.Header or None
        None if the file has no such extension, or breaks off before it.
    """
    from astropy.io import fits

    with _guarded(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with fits.open(path, memmap=False) as hdus:
            return next((hdu.header for hdu in hdus if text_of(hdu.name).lower() == name.lower()), None)


def text_of(value: Any) -> str:
    """A header or table value as text, without the '&' that HIPE leaves on some.

    Parameters
    ----------
    value : object

    Returns
    -------
    str
        Empty for None.
    """
    return "" if value is None else str(value).strip().removesuffix("&").strip()


def columns_of(hdu: Any) -> list[tuple[str, str]]:
    """The name and unit of each column of a table.

    Parameters
    ----------
    hdu : astropy table HDU

    Returns
    -------
    list of (str, str)
    """
    numbers = range(1, hdu.header.get("TFIELDS", 0) + 1)
    return [(text_of(hdu.header.get(f"TTYPE{n}")), text_of(hdu.header.get(f"TUNIT{n}"))) for n in numbers]


def _plain_layout(header: dict[str, Any]) -> np.dtype | None:
    """The row of a binary table of text and unscaled numbers. astropy takes a millisecond a column; SPIRE has many."""
    if header["XTENSION"] != "BINTABLE" or any(key.startswith(("TSCAL", "TZERO")) for key in header):
        return None
    numbers = range(1, header["TFIELDS"] + 1)
    return _row_of(tuple((str(header.get(f"TFORM{number}")), f"TDIM{number}" in header) for number in numbers))


@lru_cache
def _row_of(forms: tuple[tuple[str, bool], ...]) -> np.dtype | None:
    """For each column's TFORM, and whether it has a TDIM."""
    fields: list[tuple[Any, ...]] = []
    for text, has_dimensions in forms:
        if not (form := re.fullmatch(r"(\d*)([ABIJKED])", text.strip())):
            return None
        count = int(form[1] or 1)
        if form[2] != "A":
            fields.append(("", _NUMBERS[form[2]], () if count == 1 else count))
        elif count and not has_dimensions:
            fields.append(("", f"S{count}"))
        else:
            return None
    return np.dtype(fields)


def _decoded(column: np.ndarray) -> np.ndarray:
    """Text as str: a FITS string ends at its first null, and its trailing blanks mean nothing."""
    if column.dtype.kind != "S":
        return column
    texts = [text.partition(b"\0")[0].rstrip().decode("latin-1") for text in column.flat]
    return np.array(texts, str).reshape(column.shape)


class FitsFile:
    """An open FITS file, checked to be whole. A compressed one is unpacked to scratch, so that it can be sought in.

    Parameters
    ----------
    path : Path
        Use the file in a `with`. Its astropy HDUList is `hdus`.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, threading.Lock()
        with _guarded(path):
            if _opener(path) is open:
                self._file = path.open("rb")
            else:
                with gzip.open(path) as packed, tempfile.TemporaryFile(dir=workspace().scratch) as scratch:
                    shutil.copyfileobj(packed, scratch)
                    scratch.flush()
                    self._file = os.fdopen(os.dup(scratch.fileno()), "rb")
            try:
                self.parts = parts_of(self._file)
                children = [number for part in self.parts for number in self._child_numbers(part)]
                if max(children, default=0) > (last := self.parts[-1]).number:
                    raise OSError(f"it lists {max(children)} extensions, and ends after {last.name or last.number}")
            except BaseException:
                self._file.close()
                raise

    @cached_property
    def hdus(self) -> Any:
        """The astropy HDUList."""
        from astropy.io import fits

        with _guarded(self.path), warnings.catch_warnings(action="ignore"):
            self._file.seek(0)
            hdus = fits.open(self._file, memmap=False, lazy_load_hdus=False)
            if len(hdus) != len(self.parts):
                raise OSError(f"the header after its HDU {hdus[-1].name or len(hdus) - 1} is faulty")
        return hdus

    def __enter__(self) -> FitsFile:
        return self

    def __exit__(self, *details: object) -> None:
        if "hdus" in vars(self):
            self.hdus.close()
        self._file.close()

    def find(self, name: str) -> Any:
        """The HDU of that name, in any letter case, or None."""
        return next((hdu for hdu in self.hdus if text_of(hdu.name).lower() == name.strip().lower()), None)

    def need(self, name: str, what: str) -> Any:
        """The HDU of that name, which `what` always has."""
        if (hdu := self.find(name)) is None or not hdu.size:
            raise UndriftError(f"{self.path} has no '{name}' extension, which {what} must have.")
        return hdu

    @staticmethod
    def _child_numbers(hdu: Any) -> list[int]:
        keys = [f"{stem}_{n}" for n in range(hdu.header.get("DSETS___", 0)) for stem in ("DS", "DSET")]  # new and old
        return [hdu.header[key] for key in keys if key in hdu.header]

    def children(self, hdu: Any) -> list[Any]:
        """The HDUs that HIPE lists under this one."""
        return [self.hdus[number] for number in self._child_numbers(hdu)]

    def image(self, hdu: Any, *index: int | slice) -> np.ndarray:
        """Part of an image, or all of it. Any thread may call this."""
        with self._lock, _guarded(self.path):
            return np.asarray(hdu.section[index or ...])

    def image_pieces(self, hdu: Any) -> Iterator[np.ndarray]:
        """An image, some of its first axis at a time."""
        stride = max(1, _PIECE_BYTES * hdu.shape[0] // hdu.size)
        for start in range(0, hdu.shape[0], stride):
            yield self.image(hdu, slice(start, min(start + stride, hdu.shape[0])))

    def table_pieces(self, hdu: Any) -> Iterator[dict[str, np.ndarray]]:
        """A table, some rows at a time, as columns by lower-case name."""
        part = hdu if isinstance(hdu, Part) else self.parts[self.hdus.index(hdu)]
        width, length = part.header["NAXIS1"], part.header["NAXIS2"]
        stride = length if part.header.get("PCOUNT") else _PIECE_BYTES // max(width, 1)  # a heap cannot be cut
        stride = max(stride, 1)
        names = [name.lower() for name, _ in columns_of(part)]
        for start in range(0, length, stride):
            with _guarded(self.path), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                rows = self._rows(part, start, min(stride, length - start))
                columns = [_decoded(np.asarray(rows[field])) for field in rows.dtype.names]
            yield dict(zip(names, columns, strict=True))

    def _rows(self, part: Part, start: int, count: int) -> Any:
        layout, width = _plain_layout(part.header), part.header["NAXIS1"]
        if layout is None and count == part.header["NAXIS2"]:
            return self.hdus[part.number].data
        raw = os.pread(self._file.fileno(), count * width, part.start + start * width)
        if layout is not None:
            return np.frombuffer(raw, layout)
        hdu = self.hdus[part.number]
        header = hdu.header.copy()
        header["NAXIS2"] = count
        padding = bytes(-len(raw) % BLOCK_BYTES)
        return type(hdu).fromstring(header.tostring().encode() + raw + padding, uint=True).data

    def table(self, hdu: Any) -> dict[str, np.ndarray]:
        """A whole table, as columns by lower-case name."""
        if hdu.is_image:
            raise UndriftError(f"The '{hdu.name}' extension of {self.path} should be a table, but is an image.")
        pieces = list(self.table_pieces(hdu))
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in (pieces[0] if pieces else ())}
