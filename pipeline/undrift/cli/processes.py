"""Several runs at once, each in a process of its own, so that even one that is killed does not stop the rest."""

import inspect
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Mapping
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from undrift.errors import UsageError, size_text
from undrift.parallel.machine import default_memory, default_threads
from undrift.parallel.workspace import LIBRARY_BYTES, parse_memory
from undrift.plugins import plugins

_USUAL_BYTES = 4 * LIBRARY_BYTES  # with less, a run would spend much of its share on the libraries, and stream the rest


def share_machine(runs: int, jobs: int | None, threads: int | None, memory: int | str | None) -> tuple[int, int, int]:
    """How many runs go at once, and the threads and the memory of each. What is given stays."""
    budget = parse_memory(memory) if memory else 0
    jobs = jobs or min(default_threads() // (threads or 1), default_memory() // (budget or _USUAL_BYTES))
    jobs = max(1, min(jobs, runs))
    budget = budget or max(default_memory() // jobs, 2 * LIBRARY_BYTES)
    if jobs > 1 and jobs * budget > 2 * default_memory():
        raise UsageError(
            f"{jobs} runs of {size_text(budget)} each may exceed this machine's {size_text(2 * default_memory())}. "
            "Give a smaller --jobs or --memory."
        )
    return jobs, threads or max(1, default_threads() // jobs), budget


def in_processes[T](
    work: Mapping[str, Callable[[], T]], jobs: int, log_of: Callable[[str], Path]
) -> Iterator[tuple[str, T | str]]:
    """Each piece's name and result, as they finish; in place of a result, a sentence on how its process ended."""
    context = multiprocessing.get_context("forkserver")
    modules = [member.__name__ for member in plugins().members.values() if inspect.ismodule(member)]
    context.set_forkserver_preload(["undrift.cli", *modules])  # imported once, not for every run
    waiting = list(work)
    running: dict[Any, tuple[str, Any]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                name = waiting.pop(0)
                ours, theirs = context.Pipe(duplex=False)
                process = context.Process(target=_work, args=(work[name], log_of(name), theirs))
                process.start()
                theirs.close()
                running[ours] = name, process
            ready: list[Any] = wait(running)
            for pipe in ready:
                name, process = running.pop(pipe)
                try:
                    with pipe:
                        result = pipe.recv()
                except EOFError, OSError:
                    result = None
                process.join()
                yield name, _ending(process.exitcode or 0, log_of(name)) if result is None else result
    finally:
        for _, process in running.values():
            process.terminate()
        for _, process in running.values():
            process.join()


def _work(function: Callable[[], Any], log: Path, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process; the command ends each of them once
    try:
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("a") as file:
            for stream in (1, 2):
                os.dup2(file.fileno(), stream)
    except OSError as error:
        pipe.send(f"Cannot write {log}: {error.strerror}.")
    else:
        pipe.send(function())


def _ending(code: int, log: Path) -> str:
    if code == -signal.SIGKILL:
        return "Its process was killed, perhaps for lack of memory. Give a smaller --jobs or --memory."
    return f"Its process ended early, with {f'signal {-code}' if code < 0 else f'status {code}'}. See {log}."
