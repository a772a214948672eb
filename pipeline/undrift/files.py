"""Find input files, and decode the text in them."""

import codecs
import os
from collections.abc import Iterable
from pathlib import Path

from undrift.errors import UndriftError

MANIFEST = "undrift-run.json"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def files_in(paths: Iterable[Path]) -> list[Path]:
    """The files named, and those below the folders named, each once. Hidden files and output folders are left out."""
    found: dict[Path, Path] = {}
    visited: set[Path] = set()
    for path in paths:
        if not path.exists():
            raise UndriftError(f"{path} does not exist.")
        if not path.is_dir():
            found.setdefault(path.resolve(), path)
        for folder, folders, names in os.walk(path, followlinks=True):
            if MANIFEST in names or Path(folder).resolve() in visited:
                folders.clear()
                continue
            visited.add(Path(folder).resolve())
            folders[:] = sorted(name for name in folders if not name.startswith("."))
            for file in (Path(folder, name) for name in sorted(names) if not name.startswith(".")):
                if file.is_file():
                    found.setdefault(file.resolve(), file)
    return list(found.values())


def decode_text(raw: bytes) -> tuple[str, bool]:
    """The text with plain line ends, and whether its encoding is a guess: a code page, which no file declares."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text, guessed = raw.decode(encoding), False
    except UnicodeDecodeError:
        text, guessed = raw.decode("cp1252" if encoding.startswith("utf-8") else encoding, errors="replace"), True
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0"), guessed
