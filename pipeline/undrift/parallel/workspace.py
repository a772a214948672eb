"""The threads, memory and scratch folder that steps may use."""

import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

from undrift.errors import UndriftError, UsageError, size_text
from undrift.parallel.cache import Cache, Cached, start_pass
from undrift.parallel.comm import Comm
from undrift.parallel.machine import default_threads

T = TypeVar("T")
Progress = Callable[[str, float | None], AbstractContextManager[Callable[[float], None]]]

LIBRARY_BYTES = 450_000_000  # Python with astropy, SciPy and matplotlib loaded, once numba has compiled
BYTES_PER_BLOCK_SAMPLE = 100  # what a step may use for each sample of the block that it is working on
LARGEST_BLOCK = 2_000_000  # samples


def _no_progress(label: str, total: float | None) -> AbstractContextManager[Callable[[float], None]]:
    return nullcontext(lambda amount: None)


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="undrift")


os.register_at_fork(after_in_child=_pool.cache_clear)


@dataclass(frozen=True)
class Sizes:
    """How large the data are: what a step reckons its memory from.

    Parameters
    ----------
    grid_shape
        The map's (ny, nx); (0, 0) while there is no grid.
    scan_shapes
        (detectors, samples) for each scan.
    threads
        The number of threads in this process.
    """

    grid_shape: tuple[int, int] = (0, 0)
    scan_shapes: tuple[tuple[int, int], ...] = ()
    threads: int = 1

    @classmethod
    def of(cls, products: Sequence[Any], grid: Any = None) -> "Sizes":
        """The sizes of some products, on their largest grid or else on `grid`."""
        grids: list[Any] = [grid] if grid is not None else [getattr(product, "grid", None) for product in products]
        shapes = [each.shape for each in grids if hasattr(each, "wcs")]
        scans = [scan.shape for product in products for scan in getattr(product, "scans", ()) if hasattr(scan, "leg")]
        return cls(max(shapes, key=math.prod, default=(0, 0)), tuple(scans), workspace().threads)

    @property
    def pixels(self) -> int:
        """The number of the map's pixels."""
        return math.prod(self.grid_shape)

    @property
    def timelines(self) -> int:
        """The number of detectors, summed over the scans."""
        return sum(detectors for detectors, _ in self.scan_shapes)

    @property
    def times(self) -> int:
        """The length of the time axis, summed over the scans."""
        return sum(samples for _, samples in self.scan_shapes)

    @property
    def samples(self) -> int:
        """The number of samples."""
        return sum(map(math.prod, self.scan_shapes))

    def refusal(self, step: str) -> tuple[str, str]:
        """The `what` and `remedy` of `Workspace.require`, for a step at these sizes."""
        if not self.pixels:
            return f"The step '{step}'", ""
        ny, nx = self.grid_shape
        return f"A map of {ny} x {nx} pixels, in the step '{step}',", "Larger pixels need less."


@dataclass
class Workspace:
    """What the running steps may use. With no `memory`, results stay in memory and no file is touched."""

    threads: int = field(default_factory=default_threads)
    memory: int | None = None
    scratch: Path | None = None
    comm: Comm = field(default_factory=Comm)
    progress: Progress = _no_progress
    """`with progress(label, total) as advance:` shows a bar; call `advance(amount)` as the work goes on."""
    announce: Callable[[str], None] = lambda message: None
    """`announce(message)` tells someone who watches the run why a step is slow. It is not kept in the history."""
    before_writing: Callable[[Any], None] = lambda timelines: None
    """Told of timelines before arrays are made for them, so that a run can check its disk."""
    check_ahead: Callable[[Sizes], None] = lambda sizes: None
    """Call it with the sizes of a product before making it: a run then refuses a budget that a later step would."""
    _cache: Cache = field(default_factory=Cache)
    _reserved: int = 0

    @property
    def block_samples(self) -> int:
        """How many samples go in a block. Blocks take a quarter of the memory that the libraries leave."""
        if self.memory is None:
            return LARGEST_BLOCK
        samples = (self.memory - LIBRARY_BYTES) // (4 * BYTES_PER_BLOCK_SAMPLE * self.threads)
        return min(LARGEST_BLOCK, max(samples, 20_000))

    def memory_needed(self, extra: int = 0) -> int:
        """The smallest budget that leaves a step `extra` bytes for its maps and tables."""
        return LIBRARY_BYTES + max(extra * 4 // 3, extra + 20_000 * BYTES_PER_BLOCK_SAMPLE * self.threads)

    def spare_memory(self) -> int:
        """The bytes that are left for maps, tables and timelines once libraries and blocks have theirs."""
        if self.memory is None:
            return int(psutil.virtual_memory().total)
        return self.memory - LIBRARY_BYTES - self.block_samples * BYTES_PER_BLOCK_SAMPLE * self.threads

    def check_fits(self, size: float, what: str, remedy: str = "") -> None:
        """Refuse `size` bytes if the budget has no room for them, and name a budget that has."""
        if size <= self.spare_memory():
            return
        if self.memory is None:
            limit = f"this machine has {size_text(self.spare_memory())}."
        else:
            enough = size_text(self.memory_needed(int(size)) * 1.01).replace(" ", "")
            limit = f"the memory budget is {size_text(self.memory)}. Give --memory {enough} or more."
        raise UndriftError(f"{what} needs {size_text(size)} of memory, and {limit} {remedy}".strip())

    def require(self, size: float, what: str, remedy: str = "") -> None:
        """Make room for `size` bytes that cannot be streamed, such as maps, or refuse before they are allocated."""
        self.check_fits(size, what, remedy)
        self._reserved = max(self._reserved, int(size))
        self._cache.shrink(self._allowance())

    @contextmanager
    def during_step(self) -> Iterator[None]:
        """Take back the room that a step required, once it ends.

        BLAS gets one thread meanwhile: its own spin between calls, and would take the cores from the step's.
        """
        reserved = self._reserved
        try:
            with _libraries(len(sys.modules) // 100).limit(limits=1, user_api="blas"):
                yield
        finally:
            self._reserved = reserved

    def cache_bytes(self, array: Cached, wanted: int) -> int:
        """How many of the `wanted` bytes a stored array may keep in memory; 0 to keep what it has."""
        return self._cache.offer(array, wanted, self._allowance())

    def _allowance(self) -> int:
        # A quarter stays free for what steps do not declare.
        return int(self.spare_memory() * (0.5 if self.memory is None else 0.75)) - self._reserved

    def map_threads(self, items: Sequence[T], work: Callable[[Iterator[T]], Any]) -> list[Any]:
        """Call `work(share)` in each thread, and return the results. The shares are fixed, so sums repeat exactly."""
        if not _in_worker.get():
            start_pass()
        count = max(1, min(1 if _in_worker.get() else self.threads, len(items)))
        if count == 1:
            return [work(iter(items))]
        stop = threading.Event()

        def work_on_share(first: int) -> Any:
            _in_worker.set(True)
            try:
                return work(item for item in items[first::count] if not stop.is_set())
            except BaseException:
                stop.set()
                raise

        futures = [_pool(self.threads).submit(copy_context().run, work_on_share, first) for first in range(count)]
        try:
            wait(futures)
        finally:
            stop.set()
            wait(futures)
        return [future.result() for future in futures]

    def in_background(self, work: Callable[[], T]) -> "Future[T]":
        """Do `work` in one more thread, beside whatever the others do. It must not communicate with other ranks."""

        def work_alone() -> T:
            _in_worker.set(True)
            return work()

        return _pool(1).submit(copy_context().run, work_alone)

    @contextmanager
    def active(self) -> Iterator["Workspace"]:
        """Make this the workspace of the steps that are called inside the `with`."""
        token = _current.set(self)
        try:
            yield self
        finally:
            _current.reset(token)


_current: ContextVar[Workspace] = ContextVar("workspace")
_in_worker: ContextVar[bool] = ContextVar("in_worker", default=False)
_default = cache(Workspace)


def workspace() -> Workspace:
    """The workspace in force."""
    return _current.get(None) or _default()


@cache
def _libraries(modules_loaded: int) -> ThreadpoolController:
    return ThreadpoolController()


def parse_memory(size: int | float | str) -> int:
    """Bytes, from a number of bytes or text such as '2GB', '500 MB' or '1.5GiB'."""
    text = str(size).strip().lower().removesuffix("b")
    base, text = (1024, text[:-1]) if text.endswith("i") else (1000, text)
    power = "kmgt".find(text[-1:] or "?") + 1
    try:
        count = int(float(text[:-1] if power else text) * base**power)
    except (ValueError, OverflowError):
        count = 0
    if count <= 0:
        raise UsageError(f"'{size}' is not an amount of memory. Write it like 2GB or 500MB.")
    return count


def resources(
    *, threads: int | None = None, memory: int | str | None = None, scratch: str | Path | None = None
) -> AbstractContextManager[Workspace]:
    """Within a `with`, limit the threads and memory of steps. Timelines that do not fit go to files in `scratch`."""
    outer = workspace()
    if threads is not None and threads < 1:
        raise UsageError(f"threads must be 1 or more, not {threads}.")
    return Workspace(
        threads=threads or outer.threads,
        memory=outer.memory if memory is None else parse_memory(memory),
        scratch=outer.scratch if scratch is None else Path(scratch),
        comm=outer.comm,
        progress=outer.progress,
        announce=outer.announce,
    ).active()
