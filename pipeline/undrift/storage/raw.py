"""Files that are read and written at byte offsets."""

import os
import tempfile
import weakref
from collections.abc import Callable
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from undrift.errors import UndriftError

ReadRows = Callable[[slice], Any]
LARGEST_TRANSFER = 1 << 30  # bytes; macOS refuses a single read or write of 2 GiB


def bytes_of(array: np.ndarray) -> memoryview:
    """The bytes of an array in C order: a view of them if it is contiguous."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


class RawFile:
    """An open file that threads read and write at given offsets. It outlives a rename or removal of its path."""

    def __init__(self, descriptor: int, name: object) -> None:
        self.descriptor = descriptor
        self.name = name
        self.close = weakref.finalize(self, os.close, descriptor)

    @classmethod
    def scratch(cls, folder: Path | None) -> RawFile:
        """A file without a name: nothing is left behind, however the process ends."""
        with tempfile.TemporaryFile(dir=folder) as file:
            return cls(os.dup(file.fileno()), f"a scratch file in {folder or tempfile.gettempdir()}")

    def write(self, array: np.ndarray, offset: int) -> None:
        """Write the array's bytes, in C order."""
        data = bytes_of(array)
        try:
            while data:
                done = os.pwrite(self.descriptor, data[:LARGEST_TRANSFER], offset)
                data = data[done:]
                offset += done
        except OSError as error:
            raise UndriftError(f"Cannot write {self.name}: {error.strerror}.") from error

    def reader(self, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> ReadRows:
        """A function that reads rows of the C-ordered array whose row 0 is at `offset`."""
        row_bytes = prod(shape[1:]) * dtype.itemsize

        def read(rows: slice) -> np.ndarray:
            array = np.empty((rows.stop - rows.start, *shape[1:]), dtype)
            self._read_into(bytes_of(array), offset + rows.start * row_bytes)
            return array

        return read

    def _read_into(self, data: memoryview, offset: int) -> None:
        while data:
            done = os.preadv(self.descriptor, [data[:LARGEST_TRANSFER]], offset)
            if not done:
                raise UndriftError(f"{self.name} is cut short. Copy or make it again.")
            data = data[done:]
            offset += done
