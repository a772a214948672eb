"""The threads, memory and scratch folder that steps may use."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import psutil

from undrift.errors import UndriftError, UsageError, size_text
from undrift.parallel.cache import Cache, Cached
from undrift.parallel.comm import Comm
from undrift.parallel.machine import default_threads
from undrift.parallel.threads import map_threads, one_blas_thread

Progress = Callable[[str, float | None], AbstractContextManager[Callable[[float], None]]]

LIBRARY_BYTES = 450_000_000  # Python with astropy, SciPy and matplotlib loaded, once numba has compiled
BYTES_PER_BLOCK_SAMPLE = 100
"""What a step may use for each sample of the block that it is working on."""
LARGEST_BLOCK = 2_000_000  # samples
_AMOUNT = re.compile(r"(.*?)([kmgt]?)(i?)b?$", re.DOTALL)
_SMALLEST_BLOCK = 20_000  # samples; below that, Python's overhead for each block is most of the work


def _no_progress(label: str, total: float | None) -> AbstractContextManager[Callable[[float], None]]:
    return nullcontext(lambda amount: None)


@dataclass(frozen=True)
class Sizes:
    """How large the data are: what a step reckons its memory from.

    Parameters
    ----------
    grid_shape : tuple of int
        The map's (ny, nx); (0, 0) while there is no grid.
    scan_shapes : tuple of tuple
        (detectors, samples) for each scan.
    threads : int
        The number of threads in this process.
    """

    grid_shape: tuple[int, int] = (0, 0)
    scan_shapes: tuple[tuple[int, int], ...] = ()
    threads: int = 1

    @classmethod
    def of(cls, products: Sequence[Any], grid: Any = None) -> Sizes:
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
    """Called with timelines before arrays are made for them, so that a run can check its disk."""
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
        return min(LARGEST_BLOCK, max(samples, _SMALLEST_BLOCK))

    def memory_needed(self, extra: int = 0) -> int:
        """The smallest budget that leaves a step `extra` bytes for its maps and tables."""
        smallest_blocks = _SMALLEST_BLOCK * BYTES_PER_BLOCK_SAMPLE * self.threads
        return LIBRARY_BYTES + extra + max(extra // 3, smallest_blocks)

    def spare_memory(self) -> int:
        """The bytes that are left for maps, tables and timelines once libraries and blocks have theirs."""
        if self.memory is None:
            return int(psutil.virtual_memory().total)
        return self.memory - LIBRARY_BYTES - self.block_samples * BYTES_PER_BLOCK_SAMPLE * self.threads

    def check_fits(self, size: float, what: str, remedy: str = "") -> None:
        """Refuse `size` bytes if they exceed the budget, and name a budget that is enough."""
        if size <= self.spare_memory():
            return
        if self.memory is None:
            limit = f"this machine has {size_text(self.spare_memory())}."
        else:
            enough = size_text(self.memory_needed(int(size)) * 1.01).replace(" ", "")
            limit = f"the memory budget is {size_text(self.memory)}. Give --memory {enough} or more."
        raise UndriftError(f"{what} needs {size_text(size)} of memory, and {limit} {remedy}".strip())

    def require(self, size: float, what: str, remedy: str = "") -> None:
        """Reserve `size` bytes that cannot be streamed, such as maps, until the step ends; or refuse them."""
        self.check_fits(size, what, remedy)
        self._reserved = max(self._reserved, int(size))
        self._cache.shrink(self._allowance())

    @contextmanager
    def during_step(self) -> Iterator[None]:
        """Hold BLAS to one thread, and when the step ends free the memory that it required."""
        reserved = self._reserved
        try:
            with one_blas_thread():
                yield
        finally:
            self._reserved = reserved

    def cache_bytes(self, array: Cached, wanted: int) -> int:
        """How many of the `wanted` bytes a stored array may keep in memory; 0 to keep what it has."""
        return self._cache.offer(array, wanted, self._allowance())

    def _allowance(self) -> int:
        """The bytes that stored arrays may keep in memory. A share stays free for what steps do not declare."""
        return int(self.spare_memory() * (0.5 if self.memory is None else 0.75)) - self._reserved

    def map_threads[T](self, items: Sequence[T], work: Callable[[Iterator[T]], Any]) -> list[Any]:
        """Call `work(share)` in each thread, and return the results. The shares are fixed, so sums repeat exactly."""
        return map_threads(self.threads, items, work)

    @contextmanager
    def active(self) -> Iterator[Workspace]:
        """Make this the workspace of the steps that are called inside the `with`."""
        token = _current.set(self)
        try:
            yield self
        finally:
            _current.reset(token)


_current: ContextVar[Workspace] = ContextVar("workspace")
_default = cache(Workspace)


def workspace() -> Workspace:
    """The resources that the running step may use.

    Returns
    -------
    Workspace
        With the attributes `threads`, `memory` (the budget in bytes, or None), `scratch` (a folder, or None) and
        `comm` (the MPI ranks: `rank`, `size`, `allreduce`, `allgather`, `on_root`, `barrier`), and the methods
        `require`, `spare_memory`, `map_threads` and `progress`.
    """
    return _current.get(None) or _default()


def parse_memory(size: int | float | str) -> int:
    """Bytes, from a number of bytes or text such as '2GB', '500 MB' or '1.5GiB'."""
    number, prefix, binary = _AMOUNT.findall(str(size).strip().lower())[0]
    power = "kmgt".index(prefix) + 1 if prefix else 0
    try:
        count = int(float(number) * (1024 if binary else 1000) ** power)
    except ValueError, OverflowError:
        count = 0
    if count <= 0:
        raise UsageError(f"'{size}' is not an amount of memory. Write it like 2GB or 500MB.")
    return count


def resources(
    *, threads: int | None = None, memory: int | str | None = None, scratch: str | Path | None = None
) -> AbstractContextManager[Workspace]:
    """Within a `with`, limit the threads and memory of steps.

    Parameters
    ----------
    threads : int, optional
        The default is one for each core.
    memory : int or str, optional
        The most memory for the whole process, in bytes or like '2GB'. The default is no limit.
    scratch : str or Path, optional
        The folder for the timelines that do not fit. The default is the system's temporary folder.
    """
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
