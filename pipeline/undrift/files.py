"""Find input files, and decode the text in them."""

import codecs
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from undrift.errors import UndriftError
from undrift.history import warn

MANIFEST = "undrift-run.json"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def files_in(paths: Iterable[Path]) -> list[Path]:
    """The files that some inputs stand for, each once. A run fingerprints the same ones.

    Parameters
    ----------
    paths : iterable of Path
        Files, and folders to search. Within a folder, hidden files and the output folders of runs are left out.

    Returns
    -------
    list of Path
    """
    found: dict[Path, Path] = {}
    visited: set[Path] = set()
    for path in paths:
        if not path.exists():
            raise UndriftError(f"{path} does not exist.")
        for file in _files_below(path, visited) if path.is_dir() else [path]:
            found.setdefault(file.resolve(), file)
    return list(found.values())


def _files_below(top: Path, visited: set[Path]) -> Iterator[Path]:
    def unreadable(error: OSError) -> None:
        if Path(error.filename) == top:
            raise UndriftError(f"Cannot read {top}: {error.strerror}.")
        warn(f"{error.filename} was left out: {error.strerror}.")

    written_by_runs = _written_by_runs(top)
    for name, folders, names in os.walk(top, onerror=unreadable, followlinks=True):
        folder = Path(name)
        if (MANIFEST in names and folder != top) or folder.resolve() in visited:
            folders.clear()
            continue
        visited.add(folder.resolve())
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for file in (folder / name for name in sorted(names) if not name.startswith(".")):
            if not file.exists():
                warn(f"{file} was left out: it is a link to a file that does not exist.")
            elif file.is_file() and file not in written_by_runs:
                yield file


def _written_by_runs(folder: Path) -> set[Path]:
    """The files in a folder that runs into that folder wrote. The others are data like any."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        names = [*manifest["outputs"], *manifest["products"]]
    except OSError, ValueError, KeyError, TypeError:
        names = []
    return {folder / name for name in (MANIFEST, *names)}


def decode_text(raw: bytes) -> tuple[str, bool]:
    """Decode a text file, in whichever encoding it is.

    Parameters
    ----------
    raw : bytes
        UTF-8, UTF-16 or UTF-32, with a byte order mark or without, or a Windows code page.

    Returns
    -------
    text : str
        With plain line ends.
    guessed : bool
        True if it was taken for a code page, which no file declares.
    """
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text, guessed = raw.decode(encoding), False
    except UnicodeDecodeError:
        text, guessed = raw.decode("cp1252" if encoding.startswith("utf-8") else encoding, errors="replace"), True
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0"), guessed
