"""While the command imports its libraries: let Ctrl-C end it with one line, and do not collect garbage.

`undrift` imports this module first. In any other program it does nothing.
"""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def _is_the_command() -> bool:
    program = getattr(sys, "argv", None) or [""]
    if program[0] == "-m":  # Python has not found the module yet
        return sys.orig_argv[-len(program)] == "undrift"
    return Path(program[0]).stem == "undrift"


def _interrupt(number: int, frame: object) -> None:
    os.write(2, b"error: Interrupted.\n")
    os._exit(130)  # an exception inside an import would come out as a traceback, or as an ImportError


def _resume_collecting() -> None:
    gc.freeze()  # what the imports made lasts, so no collection need look at it again
    gc.enable()


def finish_starting() -> None:
    """Make Ctrl-C raise KeyboardInterrupt again, once the command can clean up after it, and collect garbage."""
    if signal.getsignal(signal.SIGINT) is _interrupt:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if _IS_THE_COMMAND:
        _resume_collecting()


@contextmanager
def importing() -> Iterator[None]:
    """Around the import of plugins. Collections would take a fifth of its time, and find nothing."""
    if _IS_THE_COMMAND:
        gc.disable()
    try:
        yield
    finally:
        if _IS_THE_COMMAND:
            _resume_collecting()


_IS_THE_COMMAND = _is_the_command()
if _IS_THE_COMMAND:
    gc.disable()
    atexit.register(gc.freeze)  # Python's last collection takes half a second, to free what the system will
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
