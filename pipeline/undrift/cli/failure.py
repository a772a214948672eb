"""Turn whatever ends a command into one message and an exit status."""

import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from undrift.cli.display import say
from undrift.errors import UndriftError, UndriftWarning, UsageError
from undrift.parallel.comm import Comm, RankFailure
from undrift.plugins import describe_error


@contextmanager
def reported(comm: Comm | None = None, debug: bool = False) -> Iterator[None]:
    """Exit with 2 for a wrong recipe or call, 1 for a failed run, 130 when interrupted. One rank speaks."""
    comm = comm or Comm()

    def show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
        if comm.rank == 0:
            say(f"warning: {message}", "yellow", stderr=True)

    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # what a batch system sends at its time limit
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UndriftWarning)
            warnings.showwarning = show_warning
            yield
        comm.allgather(None)
    except RankFailure as failure:
        sys.exit(failure.reason if isinstance(failure.reason, int) else 1)
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if isinstance(error, BrokenPipeError) and comm.size == 1:
            raise
        in_step = hasattr(error, "__notes__")
        status = (
            130 if isinstance(error, KeyboardInterrupt) else 2 if isinstance(error, UsageError) and not in_step else 1
        )
        if comm.fail(status):
            if debug:
                traceback.print_exception(error)
            rank = f" on rank {comm.rank}" if comm.size > 1 and in_step else ""
            say(f"error{rank}: {_message(error)}", "red", stderr=True)
        sys.exit(status)


def _message(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted. Run the same command again to go on from the last finished step."
    lines = [str(error) if isinstance(error, UndriftError) else describe_error(error), *getattr(error, "__notes__", [])]
    if isinstance(error, MemoryError):
        lines.append("The machine ran out of memory. Give a smaller --memory, so that the data are streamed.")
    elif not isinstance(error, UndriftError | OSError):
        lines.append("This is a fault in that code. --debug shows the traceback.")
    return "\n".join(lines)
