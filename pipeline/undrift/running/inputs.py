"""Fingerprints of input files: their content, and their layout in folders."""

import hashlib
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from undrift.errors import UndriftError
from undrift.files import files_in
from undrift.parallel.workspace import workspace
from undrift.running.fingerprints import fingerprint

_PIECE_BYTES = 1 << 26  # of a file that one thread hashes at a time
SETTLING_SECONDS = 2  # the coarsest tick of a file system's clock; a second change within it leaves the same stamp


def stamp_of(path: Path) -> list[int]:
    """What changes whenever a file does. A program can set the modification time back, but not the change time."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]


def file_digest(path: Path) -> str:
    """The digest of a file's content."""
    return _file_digests([path])[0]


def _file_digests(paths: Sequence[Path]) -> list[str]:
    def hash_pieces(pieces: Iterator[tuple[int, int]]) -> dict[tuple[int, int], str]:
        return {(number, start): _hash_piece(paths[number], start) for number, start in pieces}

    try:
        starts = [range(0, path.stat().st_size, _PIECE_BYTES) for path in paths]
        shares = workspace().map_threads([(n, start) for n, each in enumerate(starts) for start in each], hash_pieces)
    except OSError as error:
        raise UndriftError(f"Cannot read {error.filename or paths[0]}: {error.strerror}.") from None
    hashes = {piece: text for share in shares for piece, text in share.items()}
    # Output folders keep these digests, so the text that is hashed must never change.
    texts = (
        f"[{len(each)}" + "".join(f"[2{start}'{hashes[number, start]}'" for start in each)
        for number, each in enumerate(starts)
    )
    return [hashlib.sha256(text.encode()).hexdigest() for text in texts]


def _hash_piece(path: Path, start: int) -> str:
    state = hashlib.sha256()
    with path.open("rb") as file:
        file.seek(start)
        while file.tell() < start + _PIECE_BYTES and (data := file.read(1 << 20)):
            state.update(data)
    return state.hexdigest()


class Inputs:
    """The digests of a run's input files. `known` has those of earlier runs, so that untouched files are not read."""

    def __init__(self, known: dict[str, Any]) -> None:
        self._known = known
        self._seen: dict[Path, list[Any]] = {}

    def content(self, path: Path) -> str:
        """The fingerprint of a file, or of a folder's files and their names within it."""
        if not path.exists():
            return "absent"
        files = files_in([path])
        stamps = {file: stamp_of(file) for file in files}
        for file in files:
            self._seen.setdefault(file, self._known.get(str(file.resolve()), [None]))
        unread = [file for file in files if self._seen[file][0] != stamps[file]]
        now = time.time_ns()
        for file, digest in zip(unread, _file_digests(unread), strict=True):
            self._seen[file] = [stamps[file], digest]
            if now - stamps[file][2] > SETTLING_SECONDS * 1e9:
                self._known[str(file.resolve())] = self._seen[file]
        return fingerprint([(str(file.relative_to(path)), self._seen[file][1]) for file in files])


def layout(paths: Sequence[Path]) -> list[str]:
    """Where some inputs stand to each other. Readers take scans from folders and order from names."""
    whole = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100 - `resolve` would follow links
    if not whole:
        return []
    root = os.path.commonpath([path if path.is_dir() else path.parent for path in whole])
    return [str(path.relative_to(root)) for path in whole]
