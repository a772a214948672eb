"""Write a file so that its path holds the old one or the whole new one, whatever happens."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from undrift.errors import UndriftError

PARTIAL_SUFFIX = ".undrift-partial"
_guard: ContextVar[Callable[[Path, Path], None] | None] = ContextVar("before_replacing", default=None)


def partial_path(path: Path) -> Path:
    """A fresh, hidden name beside `path`."""
    return path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")


@contextmanager
def writing(path: str | Path) -> Iterator[Path]:
    """Give a path to write to, which replaces `path` once the `with` has ended well.

    Parameters
    ----------
    path : str or Path
        The file to write. Its folder is made if need be.

    Yields
    ------
    Path
        A hidden file beside it.
    """
    path = Path(path)
    partial = partial_path(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        if guard := _guard.get():
            guard(partial, path)
        partial.replace(path)
    except OSError as error:
        raise UndriftError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if os.path.lexists(partial):
            partial.unlink()


@contextmanager
def before_replacing(guard: Callable[[Path, Path], None]) -> Iterator[None]:
    """Have `guard(partial, path)` called just before `writing` puts a finished file in its place."""
    token = _guard.set(guard)
    try:
        yield
    finally:
        _guard.reset(token)
