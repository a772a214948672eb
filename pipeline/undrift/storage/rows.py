"""Arrays with a row per timeline that need not be in memory."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from undrift.errors import UndriftError
from undrift.parallel import cache
from undrift.parallel.workspace import workspace
from undrift.storage.raw import RawFile, ReadRows


def read_only(array: np.ndarray) -> np.ndarray:
    """The array, or a view of it, that cannot be written through."""
    if array.flags.writeable:
        array = array.view()
        array.flags.writeable = False
    return array


class Rows:
    """A read-only array that is fetched some rows at a time; `numpy.asarray` reads all of it.

    Give one to `Scan` in place of an array that is too large to load: `Timelines` then reads it once, in blocks,
    from several threads.

    Parameters
    ----------
    shape : tuple of int
        The shape of the whole array.
    dtype : dtype
        Its type.
    read : callable
        `read(rows)` takes a slice of the first axis and returns those rows.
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

    def __reduce__(self) -> tuple[Any, ...]:
        return read_only, (np.asarray(self),)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice) and key.step is None:
            start, stop, _ = key.indices(self.shape[0])
            return self.read(slice(start, max(start, stop)))
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if isinstance(first, int | np.integer):
            row = range(len(self))[first]
            return self.read(slice(row, row + 1))[(0, *rest)]
        if isinstance(first, slice) and first.step is None:
            return self[first][(slice(None), *rest)]
        return np.asarray(self)[key]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.read(slice(0, len(self))), dtype=dtype, copy=copy or None)


@dataclass
class _Buffer:
    """The first of a rank's rows, in memory."""

    rows: np.ndarray
    filled: np.ndarray
    unsaved: np.ndarray
    """True for the rows that no file holds."""
    is_filled: bool = False


class StoredRows(Rows):
    """Rows that are in a file, in memory while the budget allows, or both. `local_rows` are this rank's rows."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, read: ReadRows | None, local_rows: range) -> None:
        super().__init__(shape, dtype, read)
        self.local_rows = local_rows
        self.cached_bytes = 0
        self.last_pass: int | None = None
        self._row_bytes = prod(self.shape[1:]) * self.dtype.itemsize
        self._has_all_ranks = self._has_source = read is not None
        self._buffer: _Buffer | None = None
        self._scratch: RawFile | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return read_only, (self.peek(slice(0, len(self))),)

    def __setitem__(self, rows: slice, values: np.ndarray) -> None:
        buffer = self._use()
        local = self._local(rows)
        count = 0 if buffer is None else min(max(len(buffer.rows) - local.start, 0), local.stop - local.start)
        if buffer is not None and count:
            inside = slice(local.start, local.start + count)
            buffer.rows[inside] = values[:count]
            with cache.LOCK:
                if buffer is self._buffer:
                    buffer.filled[inside], buffer.unsaved[inside] = True, not self._has_source
                else:
                    count = 0  # released meanwhile, without these rows
        if local.start + count < local.stop and not self._has_source:
            self._write_scratch(values[count:], local.start + count)

    def read(self, rows: slice) -> np.ndarray:
        buffer, local = self._buffer, self._local(rows)
        # Solvers ask for small parts many thousand times, so this case takes no lock and no search.
        is_ready = buffer and buffer.is_filled and self.last_pass == cache.current_pass()
        if buffer and is_ready and 0 <= local.start <= local.stop <= len(buffer.rows):
            return read_only(buffer.rows[local])
        return self._read(rows, self._use(), keep=True)

    def peek(self, rows: slice) -> np.ndarray:
        """Read rows without taking any memory to keep them in."""
        with cache.LOCK:
            buffer = self._buffer
        return self._read(rows, buffer, keep=False)

    @property
    def in_scratch(self) -> bool:
        """Whether a scratch file holds some of the rows."""
        return self._scratch is not None

    def truncate_scratch(self, row: int) -> None:
        """Give back the disk for this row and those after it, which are on their way to another file."""
        assert self._scratch is not None
        os.ftruncate(self._scratch.descriptor, (row - self.local_rows.start) * self._row_bytes)

    def move_to(self, read: ReadRows) -> None:
        """Take a finished file that holds all the rows as the source from now on."""
        with cache.LOCK:
            self._source = read
            self._scratch = None
            self._has_all_ranks = True
            if self._buffer is not None:
                self._buffer.unsaved[:] = False

    def release(self) -> None:
        """Give the memory back, first writing what no file holds."""
        with cache.LOCK:
            if self._buffer is not None:
                for run in _runs(self._buffer.unsaved):
                    self._write_scratch(self._buffer.rows[run], run.start)
            self._buffer = None
            self.cached_bytes = 0

    def _local(self, rows: slice) -> slice:
        return slice(rows.start - self.local_rows.start, rows.stop - self.local_rows.start)

    def _use(self) -> _Buffer | None:
        """The buffer, if there is one. Once in each pass, rows that are not all in memory ask for more of it."""
        with cache.LOCK:
            wanted = len(self.local_rows) * self._row_bytes
            if self.last_pass != cache.current_pass() and self.cached_bytes < wanted:
                count = workspace().cache_bytes(self, wanted) // self._row_bytes
                if count:
                    self.release()
                    rows = np.empty((count, *self.shape[1:]), self.dtype)
                    self._buffer = _Buffer(rows, np.zeros(count, bool), np.zeros(count, bool))
                    self.cached_bytes = rows.nbytes
            if self._buffer and self.last_pass != cache.current_pass():
                self._buffer.is_filled = bool(self._buffer.filled.all())
            self.last_pass = cache.current_pass()
            return self._buffer

    def _read(self, rows: slice, buffer: _Buffer | None, keep: bool) -> np.ndarray:
        first = self.local_rows.start
        if rows.start == rows.stop:
            return read_only(np.empty((0, *self.shape[1:]), self.dtype))
        if not first <= rows.start <= rows.stop <= self.local_rows.stop:
            if not self._has_all_ranks:
                raise UndriftError("These timelines belong to another MPI rank. Go over the data in blocks.")
            buffer = None
        local = self._local(rows)
        if buffer is None or local.start >= len(buffer.rows):
            return read_only(super().read(rows))
        inside = slice(local.start, min(local.stop, len(buffer.rows)))
        if not keep and not buffer.filled[inside].any():
            return read_only(super().read(rows))
        if not buffer.filled[inside].all():
            for run in _runs(~buffer.filled[inside], inside.start):
                buffer.rows[run] = super().read(slice(first + run.start, first + run.stop))
                buffer.filled[run] = True
        if inside.stop == local.stop:
            return read_only(buffer.rows[inside])
        return read_only(np.concatenate([buffer.rows[inside], super().read(slice(first + inside.stop, rows.stop))]))

    def _write_scratch(self, values: np.ndarray, local_row: int) -> None:
        with cache.LOCK:
            if self._scratch is None:
                self._scratch = RawFile.scratch(workspace().scratch)
                self._source = self._scratch.reader(-self.local_rows.start * self._row_bytes, self.shape, self.dtype)
            scratch = self._scratch
        scratch.write(values.astype(self.dtype, copy=False), local_row * self._row_bytes)


def _runs(mask: np.ndarray, offset: int = 0) -> Iterator[slice]:
    """The stretches in which `mask` is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)) + offset
    return (slice(int(start), int(stop)) for start, stop in edges.reshape(-1, 2))


Array = np.ndarray | Rows


def allocate(
    shape: tuple[int, ...], dtype: DTypeLike, local_rows: range, remake: ReadRows | None = None
) -> np.ndarray | StoredRows:
    """A new array with a row for each timeline, which goes to a scratch file as far as it exceeds the budget.

    Write and read it by slices of rows, as `array[block.rows]`, from any thread.

    Parameters
    ----------
    shape : tuple of int
    dtype : dtype
    local_rows : range
        The rows that this rank will fill: `scan.local_rows`.
    remake : callable, optional
        `remake(rows)` computes the rows that were written. Those beyond the budget then take no disk.

    Returns
    -------
    ndarray or Rows
    """
    if workspace().memory is None and len(local_rows) == shape[0]:
        return np.empty(shape, dtype)
    return StoredRows(shape, dtype, remake, local_rows)
