"""The reader of the timelines that undrift has stored."""

from collections.abc import Sequence
from pathlib import Path

import h5py

from undrift import Reader, Timelines, UndriftError, load, note
from undrift.sdk import counted, open_hdf5
from undrift_steps.toolkit import combine, distinct_files, of_band


def _recognises(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    try:
        with open_hdf5(path) as file:
            return "undrift_format" in file.attrs
    except OSError:
        return True  # cut short: `load` says so


def _read(paths: Sequence[Path], band: str | None, instrument: str | None) -> Timelines:
    products = [load(path) for path in distinct_files(paths)]
    parts = [product for product in products if isinstance(product, Timelines)]
    if not parts:
        raise UndriftError(f"{paths[0]} holds a {products[0].kind}, not timelines.")
    parts = of_band(parts, band, instrument)
    note(f"Read {counted(len(parts), 'file')} that undrift wrote.")
    return combine(parts)


own_reader = Reader("undrift", _recognises, _read)
