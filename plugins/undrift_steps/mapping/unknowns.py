"""The vector of unknowns in GLS."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from undrift import workspace
from undrift.sdk import allocate

_CHUNK = 500_000


def room(count: int) -> Any:
    """Room for this rank's gap values. There may be a tenth as many as samples, so they go to disk if need be."""
    return allocate((count,), np.float64, range(count))


@dataclass
class Unknowns:
    """The map and the common noise, `shared` by all ranks, and the `gaps` of this rank's timelines."""

    shared: np.ndarray
    gaps: Any

    def _chunks(self) -> Iterator[slice]:
        return (slice(start, min(start + _CHUNK, len(self.gaps))) for start in range(0, len(self.gaps), _CHUNK))

    def _each(self, other: "Unknowns", operation: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> "Unknowns":
        gaps = room(len(self.gaps))
        for chunk in self._chunks():
            gaps[chunk] = operation(self.gaps[chunk], other.gaps[chunk])
        return Unknowns(operation(self.shared, other.shared), gaps)

    def __add__(self, other: "Unknowns") -> "Unknowns":
        return self._each(other, np.add)

    def __sub__(self, other: "Unknowns") -> "Unknowns":
        return self._each(other, np.subtract)

    def __mul__(self, other: "Unknowns") -> "Unknowns":
        return self._each(other, np.multiply)

    def __rmul__(self, factor: float) -> "Unknowns":
        return self._each(self, lambda values, _: factor * values)

    def inner(self, other: "Unknowns") -> float:
        own = sum(float(self.gaps[chunk] @ other.gaps[chunk]) for chunk in self._chunks())
        return float(self.shared @ other.shared) + sum(workspace().comm.allgather(own))
