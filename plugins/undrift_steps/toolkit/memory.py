"""The memory for maps, which cannot be streamed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from undrift import Grid, Timelines, workspace
from undrift.sdk import Sizes

_WORKING_BYTES = 3e7  # what a step may use beside its maps, whatever their size


@dataclass(frozen=True)
class Maps:
    """The float64 maps that some work holds at once. Give it as a step's `memory`. The defaults are for binning.

    Parameters
    ----------
    per_thread : int
        So many for each thread.
    shared : int
        And so many more in all.
    """

    per_thread: int = 4
    shared: int = 8

    def __call__(self, sizes: Sizes, parameters: Mapping[str, Any]) -> float:
        return 8 * (self.per_thread * sizes.threads + self.shared) * sizes.pixels

    def require(self, grid: Grid, extra: float = 0) -> float:
        """Make room for the maps and for `extra` bytes, or refuse. Returns their sum."""
        size = self(Sizes.of([], grid), {}) + extra
        workspace().require(size, f"A map of {grid.shape[0]} x {grid.shape[1]} pixels", "Larger pixels need less.")
        return size


def require_room_to_finish(data: Timelines, grid: Grid) -> None:
    """Refuse a grid that a later step of the run has no memory for, or that is too large to bin a map on.

    Parameters
    ----------
    data : Timelines
        The timelines that are about to be put on the grid.
    grid : Grid
    """
    workspace().check_ahead(Sizes.of([data], grid))
    Maps().require(grid, extra=_WORKING_BYTES)
