"""The processes that share a run: one, or the ranks of an MPI job."""

import os
import time
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from undrift.errors import UndriftError

Combine = Literal["sum", "min", "max"]


class RankFailure(UndriftError):
    """Another rank has failed, and says so itself."""

    def __init__(self, rank: int, reason: object) -> None:
        super().__init__(f"rank {rank} failed: {reason}")
        self.rank, self.reason = rank, reason


class Comm:
    """Collective operations. Every rank must call them in the same order.

    Each begins with a small allreduce, which a rank that has failed joins through `fail`. The others then raise
    `RankFailure` instead of waiting for it.
    """

    def __init__(self, communicator: Any = None, on_one_machine: bool = False) -> None:
        self._communicator = communicator
        self.on_one_machine = on_one_machine or communicator is None
        self.rank: int = 0 if communicator is None else communicator.rank
        self.size: int = 1 if communicator is None else communicator.size

    def share(self, count: int, turn: int = 0) -> range:
        """This rank's part of `count` items. `turn` rotates the parts, to spread many small sets evenly."""
        place = (self.rank + turn) % self.size
        return range(count * place // self.size, count * (place + 1) // self.size)

    def allgather[T](self, value: T) -> list[T]:
        """The value of every rank, on every rank."""
        answers = self._exchange(None, value)
        for rank, (reason, _) in enumerate(answers):
            if reason is not None:
                raise RankFailure(rank, reason)
        return [value for _, value in answers]

    def barrier(self) -> None:
        """Wait until every rank has come this far."""
        self.allgather(None)

    def fail(self, reason: object) -> bool:
        """Release the other ranks after an error here. True on the one rank that should report it."""
        answers = self._exchange(reason, None)
        return self.rank == next(rank for rank, (failed, _) in enumerate(answers) if failed is not None)

    def on_root[T](self, action: Callable[[], T]) -> T:
        """Run `action` on the first rank alone, and give its result to all."""
        return self.allgather(action() if self.rank == 0 else None)[0]  # type: ignore[return-value]

    def allreduce(self, array: np.ndarray, how: Combine = "sum") -> np.ndarray:
        """Reduce a contiguous array over the ranks, in place."""
        if self.size > 1:
            from mpi4py import MPI

            self.barrier()
            _wait(self._communicator.Iallreduce(MPI.IN_PLACE, array, getattr(MPI, how.upper())))
        return array

    def _exchange(self, reason: object, value: Any) -> list[tuple[object, Any]]:
        if self.size == 1:
            return [(reason, value)]
        from mpi4py import MPI

        has_data = np.array([reason is not None or value is not None])
        _wait(self._communicator.Iallreduce(MPI.IN_PLACE, has_data, MPI.LOR), may_sleep=True)
        return self._communicator.allgather((reason, value)) if has_data[0] else [(None, None)] * self.size


def _wait(request: Any, may_sleep: bool = False) -> None:
    """MPI's own wait spins, and so takes the core from a rank or thread that still has work.

    A wait for a slower rank may sleep. One for a large array must not: it moves only while it is tested.
    """
    start = time.monotonic()
    while not request.Test():
        if may_sleep and (waited := time.monotonic() - start) > 0.005:
            time.sleep(min(waited / 50, 0.01))
        else:
            os.sched_yield()
