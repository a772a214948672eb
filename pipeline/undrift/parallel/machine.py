"""The cores and the memory that this process may use."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # glibc's malloc.h


def default_threads() -> int:
    """The thread count that the environment asks for, or one for each core that this process may use."""
    for name in ("UNDRIFT_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (text := os.environ.get(name, "")).isdigit() and int(text) > 0:
            return int(text)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_memory() -> int:
    """Half of the machine's memory, or of this process's share where a container or a batch system sets one."""
    total = min([psutil.virtual_memory().total, *cgroup_limits()])
    return max(total // 2, min(total, 10**9))


def keep_freed_memory() -> None:
    """Have glibc keep the memory of one block's temporary arrays for the next, for the rest of this process.

    By default it returns them to the system, and fresh pages cost about a tenth of a run's time.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)  # the most that it takes
        mallopt(_M_TOP_PAD, 64 << 20)  # one of a thread's heaps
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control groups and of those above them, of version 1 or 2."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mount, name = root / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = root / "sys/fs/cgroup" / controllers, "memory.limit_in_bytes"
        else:
            continue
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            with suppress(OSError, ValueError):  # no such file, or 'max' for no limit
                yield int((mount / folder / name).read_text())
