"""Which arrays stay in memory when they do not all fit.

Steps go over the same arrays again and again, so dropping the least recently used one would drop each just before
it is needed. An array therefore displaces only those that have been idle for a while, and since its
own previous pass.
"""

import threading
import weakref
from typing import Protocol

LOCK = threading.RLock()
"""Guards the bookkeeping of every cache and cached array. Rows are copied outside it."""
_IDLE_PASSES = 10  # before an array gives way, so that arrays which take turns do not displace each other
_passes, _pass_has_read = 0, False


def start_pass() -> None:
    """Count a pass over the data. Passes are the clock by which arrays are idle; work on maps alone is none."""
    global _passes, _pass_has_read
    _passes, _pass_has_read = _passes + _pass_has_read, False


def current_pass() -> int:
    """Its number, for an array that is being read or written."""
    global _pass_has_read
    _pass_has_read = True
    return _passes


class Cached(Protocol):
    cached_bytes: int
    last_pass: int | None

    def release(self) -> None: ...


class Cache:
    """The arrays that keep some of their rows in memory."""

    def __init__(self) -> None:
        self._arrays: weakref.WeakSet[Cached] = weakref.WeakSet()

    def size(self) -> int:
        return sum(array.cached_bytes for array in self._arrays)

    def shrink(self, allowance: int) -> None:
        """Release arrays, the longest idle first, until the rest fit."""
        with LOCK:
            for array in sorted(self._arrays, key=lambda array: array.last_pass or 0):
                if self.size() <= allowance:
                    break
                array.release()

    def offer(self, array: Cached, wanted: int, allowance: int) -> int:
        """Free up to `wanted` bytes for `array`, and return how many; 0 to leave it as it is."""
        with LOCK:
            since = min(_passes - _IDLE_PASSES, _passes if array.last_pass is None else array.last_pass)
            others = [other for other in self._arrays if other is not array and other.cached_bytes]
            idle = [other for other in others if (other.last_pass or 0) < since]
            free = allowance - sum(other.cached_bytes for other in others)
            granted = min(wanted, free + sum(other.cached_bytes for other in idle))
            if granted < wanted and granted < array.cached_bytes + wanted / 8:  # not worth reading the rows anew
                return 0
            for other in sorted(idle, key=lambda other: other.last_pass or 0):
                if free < granted:
                    free += other.cached_bytes
                    other.release()
            self._arrays.add(array)
            return granted
