"""Turn data that files keep sample by sample into timelines, within the memory budget."""

from collections.abc import Sequence

import numpy as np

from undrift import Rows, workspace
from undrift.sdk import RawFile, ReadRows


class Spool:
    """Keeps stretches of time while a reader goes through its files: in memory, or in scratch if there is a budget."""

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


def joined(stretches: Sequence[Rows]) -> Rows:
    """The stretches one after another in time.

    Parameters
    ----------
    stretches : sequence of Rows
        Each (detectors, samples), of the same detectors.

    Returns
    -------
    Rows
    """
    shape = (stretches[0].shape[0], sum(stretch.shape[1] for stretch in stretches))
    dtype = np.result_type(*{stretch.dtype for stretch in stretches})
    return Rows(shape, dtype, lambda rows: np.concatenate([stretch.read(rows) for stretch in stretches], axis=1))


def number_runs(labels: np.ndarray, on_leg: np.ndarray | bool = True) -> np.ndarray:
    """Leg numbers from 1, a new one wherever the label changes or a leg resumes; 0 off the legs.

    Parameters
    ----------
    labels : ndarray, (samples,)
    on_leg : ndarray of bool, optional
        False between legs.

    Returns
    -------
    ndarray of int, (samples,)
    """
    on_leg = np.broadcast_to(on_leg, labels.shape)
    starts = on_leg & np.append(True, (labels[1:] != labels[:-1]) | ~on_leg[:-1])
    return np.cumsum(starts) * on_leg
