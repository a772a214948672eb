"""Write a file so that its path holds the old one or the whole new one, whatever happens."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from undrift.errors import UndriftError

PARTIAL_SUFFIX = ".undrift-partial"


def partial_path(path: Path) -> Path:
    """A fresh, hidden name beside `path`."""
    return path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")


@contextmanager
def writing(path: str | Path) -> Iterator[Path]:
    """Give a path to write to, which replaces `path` once the `with` has ended well."""
    path = Path(path)
    partial = partial_path(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise UndriftError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if os.path.lexists(partial):
            partial.unlink()
