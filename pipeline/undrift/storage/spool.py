"""Turn data that files keep sample by sample into timelines, within the memory budget."""

from collections.abc import Sequence

import numpy as np

from undrift.parallel.workspace import workspace
from undrift.storage.raw import RawFile, ReadRows
from undrift.storage.rows import Rows


class Spool:
    """Keeps stretches of time while a reader goes through its files: in memory, or in scratch if there is a budget.

    `keep` each stretch as it is read, and give `Scan` the result of `join`. Use a spool from one thread.
    """

    def __init__(self) -> None:
        space = workspace()
        self._file = None if space.memory is None else RawFile.scratch(space.scratch)
        self._end = 0

    def keep(self, stretch: np.ndarray) -> Rows:
        """Take a stretch, (detectors, samples), and give it back as rows to be read later."""
        stretch = np.ascontiguousarray(stretch, stretch.dtype.newbyteorder("="))
        read: ReadRows = stretch.__getitem__
        if self._file is not None:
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
