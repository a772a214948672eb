"""Arrays with a row per timeline that need not be in memory."""

import os
import tempfile
import threading
import weakref
from collections.abc import Callable
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from undrift.errors import UndriftError
from undrift.parallel.workspace import workspace

ReadRows = Callable[[slice], Any]


def read_only(array: np.ndarray) -> np.ndarray:
    """The array, or a view of it, that cannot be written through."""
    if array.flags.writeable:
        array = array.view()
        array.flags.writeable = False
    return array


class RawFile:
    """An open file that threads read and write at given offsets. It outlives a rename or removal of its path."""

    def __init__(self, descriptor: int, name: object) -> None:
        self.descriptor, self.name = descriptor, name
        self.close = weakref.finalize(self, os.close, descriptor)

    @classmethod
    def scratch(cls, folder: Path | None) -> "RawFile":
        """A file without a name: nothing is left behind, however the process ends."""
        with tempfile.TemporaryFile(dir=folder) as file:
            return cls(os.dup(file.fileno()), f"a scratch file in {folder or tempfile.gettempdir()}")

    def write(self, array: np.ndarray, offset: int) -> None:
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
        try:
            while data:
                done = os.pwrite(self.descriptor, data, offset)
                data, offset = data[done:], offset + done
        except OSError as error:
            raise UndriftError(f"Cannot write {self.name}: {error.strerror}.") from error

    def reader(self, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> ReadRows:
        """A function that reads rows of the C-ordered array whose row 0 is at `offset`."""

        def read(rows: slice) -> np.ndarray:
            array = np.empty((rows.stop - rows.start, *shape[1:]), dtype)
            data, at = array.reshape(-1).view(np.uint8).data, offset + rows.start * prod(shape[1:]) * dtype.itemsize
            while data:
                if not (done := os.preadv(self.descriptor, [data], at)):
                    raise UndriftError(f"{self.name} is cut short. Copy or make it again.")
                data, at = data[done:], at + done
            return array

        return read


class Rows:
    """A read-only array that is fetched some rows at a time; `numpy.asarray` reads all of it.

    `read(rows)` takes a slice of the first axis and returns those rows. Give one to `Scan` in place of an array
    that is too large to load: `Timelines` then reads it once, in blocks, from several threads.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, read: ReadRows | None) -> None:
        self.shape, self.dtype = tuple(int(length) for length in shape), np.dtype(dtype)
        self._source = read

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: prod(self.shape))
    nbytes = property(lambda self: self.size * self.dtype.itemsize)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<Rows {self.shape} {self.dtype}>"

    def read(self, rows: slice) -> np.ndarray:
        assert self._source is not None
        return self._source(rows)

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if isinstance(first, int | np.integer):
            row = range(len(self))[first]
            return self.read(slice(row, row + 1))[(0, *rest)]
        if isinstance(first, slice) and first.step is None:
            rows = range(len(self))[first]
            return self.read(slice(rows.start, rows.start + len(rows)))[(slice(None), *rest)]
        return np.asarray(self)[key]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.read(slice(0, len(self))), dtype=dtype, copy=copy or None)


class StoredRows(Rows):
    """Rows that live in a file, in memory while the budget allows, or both. `local_rows` are this rank's rows."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, read: ReadRows | None, local_rows: range) -> None:
        super().__init__(shape, dtype, read)
        self.local_rows = local_rows
        self.held_bytes = 0
        self._complete = read is not None
        self._memory: tuple[np.ndarray, np.ndarray] | None = None  # the own rows, and which of them are filled
        self._scratch: RawFile | None = None
        self._lock = threading.Lock()

    def __setitem__(self, rows: slice, values: np.ndarray) -> None:
        local = self._local(rows)
        if self._scratch is None and (memory := self._hold()):
            memory[0][local], memory[1][local] = values, True
        else:
            self._spill().write(values.astype(self.dtype, copy=False), local.start * self._row_bytes)

    def read(self, rows: slice) -> np.ndarray:
        if not self.local_rows.start <= rows.start <= rows.stop <= self.local_rows.stop:
            if not self._complete:
                raise UndriftError("These timelines belong to another MPI rank. Go over the data in blocks.")
            return read_only(super().read(rows))
        local = self._local(rows)
        if not (memory := self._hold()):
            return read_only(super().read(rows))
        if not memory[1][local].all():
            memory[0][local], memory[1][local] = super().read(rows), True
        return read_only(memory[0][local])

    def move_to(self, read: ReadRows) -> None:
        """Take a finished file that holds all the rows as the source from now on."""
        self._source, self._scratch, self._complete = read, None, True

    def release(self) -> None:
        """Give the memory back, first writing what no file holds."""
        if self._memory and self._source is None:
            self._spill().write(self._memory[0], 0)
        self._memory, self.held_bytes = None, 0

    @property
    def _row_bytes(self) -> int:
        return prod(self.shape[1:]) * self.dtype.itemsize

    def _local(self, rows: slice) -> slice:
        return slice(rows.start - self.local_rows.start, rows.stop - self.local_rows.start)

    def _hold(self) -> tuple[np.ndarray, np.ndarray] | None:
        with self._lock:
            if self._memory is None and workspace().hold(self, len(self.local_rows) * self._row_bytes):
                self._memory = (
                    np.empty((len(self.local_rows), *self.shape[1:]), self.dtype),
                    np.zeros(len(self.local_rows), bool),
                )
            return self._memory

    def _spill(self) -> RawFile:
        with self._lock:
            if self._scratch is None:
                self._scratch = RawFile.scratch(workspace().scratch)
                self._source = self._scratch.reader(-self.local_rows.start * self._row_bytes, self.shape, self.dtype)
            return self._scratch


Array = np.ndarray | Rows


def allocate(shape: tuple[int, ...], dtype: DTypeLike, local_rows: range) -> np.ndarray | StoredRows:
    """Room for a new array, of which this rank will fill the rows `local_rows`."""
    if workspace().memory is None and len(local_rows) == shape[0]:
        return np.empty(shape, dtype)
    return StoredRows(shape, dtype, None, local_rows)
