"""Fingerprints of everything that decides a step's result: files, code, parameters and products."""

import hashlib
import inspect
import marshal
import sys
import sysconfig
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from undrift.errors import UndriftError
from undrift.files import files_in
from undrift.parallel.workspace import workspace
from undrift.products.product import Product
from undrift.storage.rows import Rows

_PIECE = 1 << 26  # bytes of a file that one thread hashes at a time
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})


def digest(value: Any) -> str:
    """The fingerprint of plain values, arrays and products, nested in any way."""
    state = hashlib.sha256()
    for piece in _pieces(value):
        state.update(piece)
    return state.hexdigest()


def _pieces(value: Any) -> Iterator[Any]:
    if isinstance(value, Product | pydantic.BaseModel):
        value = value.to_tree() if isinstance(value, Product) else dict(value)
    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, Rows | np.ndarray) and value.dtype.kind != "O" and value.ndim:
        yield f"{value.dtype}{value.shape}{getattr(value, 'unit', '')}".encode()
        stride = max(1, _PIECE // 8 * len(value) // max(value.size, 1))
        yield from (np.ascontiguousarray(value[row : row + stride]) for row in range(0, len(value), stride))
    else:
        yield repr(value.tolist() if isinstance(value, np.ndarray) else value).encode()


def file_digest(path: Path) -> str:
    """The fingerprint of a file's content."""

    def hash_pieces(starts: Iterator[int]) -> list[tuple[int, str]]:
        hashes = []
        with path.open("rb") as file:
            for start in starts:
                state = hashlib.sha256()
                file.seek(start)
                while file.tell() < start + _PIECE and (data := file.read(1 << 20)):
                    state.update(data)
                hashes.append((start, state.hexdigest()))
        return hashes

    try:
        hands = workspace().map_threads(range(0, path.stat().st_size, _PIECE), hash_pieces)
    except OSError as error:
        raise UndriftError(f"Cannot read {path}: {error.strerror}.") from None
    return digest(sorted(piece for hand in hands for piece in hand))


def input_digest(path: Path, known: dict[str, Any]) -> str:
    """The fingerprint of a file, or of a folder's files and their names. `known` spares rereading untouched files."""
    contents = []
    for file in files_in([path]):
        status, name = file.stat(), str(file.resolve())
        stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]
        content = known[name][1] if known.get(name, [None])[0] == stamp else file_digest(file)
        if time.time() - status.st_ctime > 2:  # a change within the clock's tick would leave the same stamp
            known[name] = [stamp, content]
        contents.append((str(file.relative_to(path)), content))
    return digest(contents)


def code_digest(function: Any, known: dict[Path, str]) -> str:
    """The fingerprint of a function's module or whole package, and of the user's own modules that it imports."""
    function = inspect.unwrap(function)
    modules, parts = [sys.modules.get(getattr(function, "__module__", ""))], []
    for module in modules:
        package = sys.modules.get(getattr(module, "__name__", "").partition(".")[0])
        if file := getattr(package, "__file__", None):
            path = Path(file)
            if path not in known:
                sources = sorted(path.parent.rglob("*.py")) if hasattr(package, "__path__") else [path]
                known[path] = digest([source.read_bytes() for source in sources if source.is_file()])
            parts.append(known[path])
        for value in list(vars(module).values()) if module and not _is_installed(module) else ():
            name = getattr(value, "__module__", None) if callable(value) else None
            other = value if inspect.ismodule(value) else sys.modules.get(name or "")
            if getattr(other, "__file__", None) and not _is_installed(other) and other not in modules:
                modules.append(other)
    if inspect.isfunction(function) and (not getattr(modules[0], "__file__", None) or function.__closure__):
        # Made in a notebook or inside another function, where no file says all that it does.
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        cells += [function.__globals__.get(name) for name in function.__code__.co_names]
        parts += [marshal.dumps(f.__code__, 2).hex() for f in (function, *cells) if inspect.isfunction(f)]
        parts.append(digest([cell for cell in cells if isinstance(cell, int | float | str | tuple | np.ndarray)]))
    return digest(sorted(set(parts)))


def _is_installed(module: Any) -> bool:
    return str(getattr(module, "__file__", "")).startswith(_INSTALLED)
