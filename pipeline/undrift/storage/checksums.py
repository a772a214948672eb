"""CRC-32 checksums of what a file holds: one for each row of a large array, so that any block can be verified."""

import json
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import h5py
import numpy as np

from undrift.errors import UndriftError
from undrift.storage.raw import ReadRows, bytes_of

DATASET = "undrift.checksums"  # no item can have this name: the dots in theirs are percent-encoded
GROUP_ATTRIBUTES = ("kind", "history", "keys", "values")


def of_text(texts: Iterable[str]) -> np.ndarray:
    """One checksum for some texts."""
    return np.array([zlib.crc32("\0".join(texts).encode())], np.uint32)


def of_group(attributes: Mapping[str, Any]) -> np.ndarray:
    """One checksum for the attributes of a group."""
    return of_text(attributes.get(name, "") for name in GROUP_ATTRIBUTES)


def of_array(array: np.ndarray) -> np.ndarray:
    """One checksum for a whole array."""
    if array.dtype.kind in "UO":
        return of_text(array.ravel().tolist())
    return np.array([zlib.crc32(bytes_of(array), _start(array.dtype, array.shape))], np.uint32)


def of_rows(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A checksum for each of some rows of an array of this `shape`."""
    start = _start(rows.dtype, shape)
    table = np.ascontiguousarray(rows).reshape(len(rows), -1).view(np.uint8)
    return np.array([zlib.crc32(row.data, start) for row in table], np.uint32)


def matches(array: np.ndarray, stored: np.ndarray) -> bool:
    """Whether an array has these checksums: one for the whole, or one for each row."""
    return np.array_equal(of_array(array) if len(stored) == 1 else of_rows(array, array.shape), stored)


def _start(dtype: np.dtype, shape: tuple[int, ...]) -> int:
    return zlib.crc32(f"{dtype.str}{shape}".encode())


def read_all(file: h5py.File) -> dict[str, np.ndarray]:
    """The file's checksums by the path of each item; none for a file that has none."""
    if DATASET not in file:
        return {}
    dataset = file[DATASET]
    values = dataset[...]
    return {name: values[start:stop] for name, (start, stop) in json.loads(dataset.attrs["index"]).items()}


def mismatch(path: object, item: str) -> UndriftError:
    """The error for an item that does not match its checksums."""
    return UndriftError(
        f"{path} is damaged: {item} does not match its checksum. Copy or make it again. "
        f"If you edited the file on purpose, delete its dataset '{DATASET}'."
    )


def verifying(read: ReadRows, shape: tuple[int, ...], stored: np.ndarray, path: object, item: str) -> ReadRows:
    """A reader that verifies each row the first time that it is read."""
    verified = np.zeros(shape[0], bool)

    def read_and_verify(rows: slice) -> np.ndarray:
        array = read(rows)
        if not verified[rows].all():
            if not np.array_equal(of_rows(array, shape), stored[rows]):
                raise mismatch(path, item)
            verified[rows] = True
        return array

    return read_and_verify
