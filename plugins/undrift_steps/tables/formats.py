"""Open a file, compressed or not, as the tables that it holds."""

import re
import tempfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from undrift import UndriftError, workspace
from undrift.sdk import decode_text, size_text
from undrift_steps.tables.astropy_tables import read_hdf5, read_marked_text
from undrift_steps.tables.contents import Column, NoSuchTable, Table, Values
from undrift_steps.tables.text_table import MAX_BYTES, Rank, read_text_table
from undrift_steps.toolkit import FitsFile, columns_of, decompressed, is_fits, text_of
from undrift_steps.toolkit.fits_headers import Part

TABLE_SUFFIXES = (".csv", ".tsv", ".ecsv", ".tbl", ".ipac", ".vot", ".votable")
"""A file of such a name that holds no table is an error, even if it only lies in a folder among the inputs."""
_OTHER_SUFFIXES = (".txt", ".dat", ".log", ".tab", ".asc", ".ascii", ".mrt", ".xml", ".h5", ".hdf5", ".hdf", "")
_FITS_SUFFIXES = (".fits", ".fit", ".fts")
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_LAYOUT_KEYWORD = re.compile(r"T(TYPE|FORM|UNIT)\d+|XTENSION|BITPIX|NAXIS1?|[PG]COUNT|TFIELDS|COMMENT|HISTORY")
_HDF5_START = b"\x89HDF"
_TEXT_COPIES = 15  # bytes of memory for each byte of a text table, as its lines and cells


def suffix_of(path: Path) -> str:
    """The suffix that tells the format, under any that tells the compression."""
    return (path.with_suffix("") if path.suffix.lower() in _COMPRESSED_SUFFIXES else path).suffix.lower()


@contextmanager
def open_tables(path: Path, rank: Rank, decimal: str | None, any_name: bool = True) -> Iterator[list[Table]]:
    """The tables of a file. Without `any_name`, one that is neither FITS nor named as a table is not looked into."""
    with ExitStack() as stack:
        unpacked, in_fits = path, is_fits(path)
        if not in_fits:
            if not any_name and suffix_of(path) not in TABLE_SUFFIXES + _OTHER_SUFFIXES + _FITS_SUFFIXES:
                raise NoSuchTable(f"{path} is not named as a table.")
            if path.suffix.lower() in _COMPRESSED_SUFFIXES:
                folder = stack.enter_context(tempfile.TemporaryDirectory(dir=workspace().scratch))
                unpacked = _unpack(path, Path(folder, path.stem))
                in_fits = is_fits(unpacked)
        if in_fits:
            file = stack.enter_context(FitsFile(unpacked))
            primary = _keywords(file.parts[0])
            yield [_fits_table(path, file, part, primary) for part in file.parts[1:] if not part.is_image]
        else:
            yield _other_tables(path, unpacked, rank, decimal)


def _unpack(path: Path, target: Path) -> Path:
    with decompressed(path) as packed, target.open("wb") as file:
        while chunk := packed.read(1 << 20):
            if file.tell() > MAX_BYTES and suffix_of(path) not in _FITS_SUFFIXES:
                raise UndriftError(
                    f"{path} unpacks to more than {size_text(MAX_BYTES)}. Unpack it, or save it as FITS."
                )
            file.write(chunk)
    return target


def _other_tables(path: Path, unpacked: Path, rank: Rank, decimal: str | None) -> list[Table]:
    with unpacked.open("rb") as file:
        start = file.read(4)
    if start == _HDF5_START:
        return read_hdf5(path, unpacked)
    if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"):
        raise NoSuchTable(f"{path} is a workbook, an archive or a Parquet file. Save its table as CSV or FITS.")
    if (size := unpacked.stat().st_size) > MAX_BYTES:
        raise UndriftError(f"{path} is larger than a text table may be ({size_text(MAX_BYTES)}). Save it as FITS.")
    workspace().require(_TEXT_COPIES * size, f"The text table {path}", "A FITS table needs far less.")
    text = decode_text(unpacked.read_bytes())[0]
    return read_marked_text(path, text) or [read_text_table(path, text, rank, decimal)]


def _fits_table(path: Path, file: FitsFile, hdu: Part, primary: dict[str, Any]) -> Table:
    described = columns_of(hdu)

    def pieces(wanted: Collection[Column], labels: Collection[Column]) -> Iterator[Values]:
        for piece in file.table_pieces(hdu):
            yield {column: _with_nulls(piece[described[column.index][0].lower()], hdu, column) for column in wanted}

    columns = [Column.headed(index, name, unit) for index, (name, unit) in enumerate(described)]
    return Table(path, columns, pieces, text_of(hdu.name), hdu.number, primary | _keywords(hdu))


def _keywords(hdu: Part) -> dict[str, Any]:
    """The values by lower-case name, without those that lay out the columns."""
    values = {key.lower(): value for key, value in hdu.header.items() if key and not _LAYOUT_KEYWORD.fullmatch(key)}
    if isinstance(values.get("sitelong"), float) and "west" in hdu.comments["SITELONG"].lower():
        values["sitelong"] *= -1  # as in Green Bank's antenna files
    return values


def _with_nulls(values: np.ndarray, hdu: Part, column: Column) -> np.ndarray:
    """The values, with NaN where they equal the column's TNULL."""
    number = column.index + 1
    null = hdu.header.get(f"TNULL{number}")
    if not isinstance(null, int) or values.dtype.kind not in "iuf":
        return values
    nulls = values == null * hdu.header.get(f"TSCAL{number}", 1) + hdu.header.get(f"TZERO{number}", 0)
    if values.dtype.kind == "u" and not nulls.any():
        nulls = values == null  # astropy gives the null of unsigned integers as it reads, and not as it is stored
    return np.where(nulls, np.nan, values) if nulls.any() else values
