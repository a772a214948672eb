"""The memory for maps, which cannot be streamed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from undrift import Grid, Timelines, workspace

F = TypeVar("F", bound=Callable[..., Any])

WORKING_BYTES = 3e7
"""What a solver or the report may use beside its maps, whatever their size."""


@dataclass(frozen=True)
class Maps:
    """How many float64 maps some work holds at once: so many for each thread, and so many more in all."""

    per_thread: int
    shared: int

    def count(self) -> int:
        return self.per_thread * workspace().threads + self.shared

    def require(self, grid: Grid, extra: float = 0) -> float:
        """Make room for the maps and for `extra` bytes, or refuse. Returns their sum."""
        what = f"A map of {grid.shape[0]} x {grid.shape[1]} pixels"
        workspace().require(size := 8 * self.count() * grid.size + extra, what, "Larger pixels need less.")
        return size


BINNING_MAPS = Maps(per_thread=4, shared=8)


def holds(*maps: Maps) -> Callable[[F], F]:
    """Beneath `@step`: the maps that the step will require, so that a run can refuse its budget early."""

    def declare(function: F) -> F:
        vars(function)["maps"] = maps
        return function

    return declare


def require_room_to_finish(data: Timelines, grid: Grid) -> None:
    """Refuse now a budget that a later step of the recipe would, at its defaults."""
    ahead = [maps for step in workspace().steps_ahead for maps in getattr(step.function, "maps", ())]
    largest = max([BINNING_MAPS, *ahead], key=Maps.count)
    largest.require(grid, extra=WORKING_BYTES + 160 * sum(scan.shape[1] for scan in data.scans))
