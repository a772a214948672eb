"""The threads that share a step's work. Kernels release the GIL, and have no threads of their own."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from undrift.parallel.cache import start_pass

_in_worker: ContextVar[bool] = ContextVar("in_worker", default=False)


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="undrift")


os.register_at_fork(after_in_child=_pool.cache_clear)


def map_threads[T](threads: int, items: Sequence[T], work: Callable[[Iterator[T]], Any]) -> list[Any]:
    """Call `work(share)` in each thread, with items assigned in turn. If one fails, the others stop early."""
    if _in_worker.get():
        return [work(iter(items))]
    start_pass()
    count = min(threads, len(items))
    if count <= 1:
        return [work(iter(items))]
    stop = threading.Event()

    def work_on_share(first: int) -> Any:
        _in_worker.set(True)
        try:
            return work(item for item in items[first::count] if not stop.is_set())
        except BaseException:
            stop.set()
            raise

    # The caller takes a share too: in a short pass, waking one thread less and not sleeping is a good part of the time.
    futures = [_pool(threads).submit(copy_context().run, work_on_share, first) for first in range(1, count)]
    try:
        own = copy_context().run(work_on_share, 0)
        wait(futures)
    finally:
        stop.set()
        wait(futures)
    return [own, *(future.result() for future in futures)]


def in_background[T](work: Callable[[], T]) -> Future[T]:
    """Do `work` in one more thread, beside whatever the others do. It must not communicate with other ranks."""

    def work_alone() -> T:
        _in_worker.set(True)
        return work()

    return _pool(1).submit(copy_context().run, work_alone)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread. Its others spin between calls, and would take the cores from ours."""
    return _controller(len(sys.modules) // 100).limit(limits=1, user_api="blas")


@cache
def _controller(hundreds_of_modules: int) -> ThreadpoolController:
    """Finding the libraries is slow, so it is done again only once many more modules have been imported."""
    return ThreadpoolController()
