"""Turn data that files keep sample by sample into timelines, within the memory budget."""

import math
from collections.abc import Sequence

import numpy as np

from undrift.parallel.workspace import workspace
from undrift.storage.raw import RawFile
from undrift.storage.rows import Rows

_SHARE_OF_MEMORY = 1 / 8  # half of what the budget leaves free for what steps do not declare


class Spool:
    """Keeps stretches of time while a reader goes through its files: in scratch, as far as they exceed the budget.

    `keep` each stretch as it is read, and give `Scan` the result of `join`. Use a spool from one thread.
    """

    def __init__(self) -> None:
        space = workspace()
        self._free_bytes = math.inf if space.memory is None else space.spare_memory() * _SHARE_OF_MEMORY
        self._file: RawFile | None = None
        self._end = 0

    def keep(self, stretch: np.ndarray) -> Rows:
        """Take a stretch, (detectors, samples), and give it back as rows to be read later. Leave it unchanged."""
        stretch = np.ascontiguousarray(stretch, stretch.dtype.newbyteorder("="))
        if stretch.nbytes <= self._free_bytes:
            self._free_bytes -= stretch.nbytes
            return Rows(stretch.shape, stretch.dtype, stretch.__getitem__)
        if self._file is None:
            self._file = RawFile.scratch(workspace().scratch)
        self._file.write(stretch, self._end)
        read = self._file.reader(self._end, stretch.shape, stretch.dtype)
        self._end += stretch.nbytes
        return Rows(stretch.shape, stretch.dtype, read)

    @staticmethod
    def join(stretches: Sequence[Rows]) -> Rows:
        """Stretches of the same detectors, one after another in time."""
        shape = (stretches[0].shape[0], sum(stretch.shape[1] for stretch in stretches))
        dtype = np.result_type(*{stretch.dtype for stretch in stretches})
        return Rows(shape, dtype, lambda rows: np.concatenate([stretch.read(rows) for stretch in stretches], axis=1))
