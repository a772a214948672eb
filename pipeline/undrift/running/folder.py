"""The output folder: its lock, and its record of what undrift wrote there."""

import errno
import fcntl
import json
import os
import threading
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from undrift.errors import UndriftError, UsageError
from undrift.files import MANIFEST
from undrift.running.inputs import file_digest, stamp_of
from undrift.storage.atomic import PARTIAL_SUFFIX, writing
from undrift.storage.store import history_of, linked_files

CHECKPOINT_PREFIX = "steps/checkpoint-"


class Folder:
    """A run's folder. Its manifest holds:

    - `steps`: by key, once a step is done, the file of its product, its history entry and the keys of its sources;
    - `outputs`: for each file that a step writes, the step's key and the file's digest; and as `claim`, the key of a
      step that is about to write it, with the digests of what that step may replace;
    - `products`: the key of each product file that undrift set out to write; `stamps`, their state when last whole;
    - `inputs`: the stamp and the digest of each input file;
    - `aliases`: for code that changes its own variables as it runs, its fingerprint before by the one after;
    - `current` and `finished`: the keys of the latest run, and of the latest one that ended well.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.manifest: dict[str, Any] = {"version": 1, "current": [], "finished": []}
        self.manifest |= {name: {} for name in ("steps", "outputs", "products", "stamps", "inputs", "aliases")}
        self._lock = threading.RLock()

    @contextmanager
    def locked(self) -> Iterator[Folder]:
        """Hold the folder against other runs. The system lets go when the process ends, however it ends."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = (self.path / ".undrift-lock").open("a")
        except OSError as error:
            raise UsageError(f"Cannot write in {self.path}: {error.strerror}.") from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                # File systems without locks answer with all sorts of other numbers.
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise UndriftError(f"Another run is using {self.path}. Wait, or choose another folder.") from None
            self._read_manifest()
            self._delete_partial_files()
            yield self

    def _read_manifest(self) -> None:
        path = self.path / MANIFEST
        if path.exists():
            try:
                self.manifest |= json.loads(path.read_text(encoding="utf-8"))
            except ValueError, TypeError:
                raise UndriftError(f"{path} is damaged. Delete it, and run again with --overwrite.") from None
        if self.manifest["version"] != 1:
            raise UndriftError(f"A newer undrift wrote {path}. Upgrade, or choose another folder.")

    def _delete_partial_files(self) -> None:
        folders = {self.path, self.path / "steps", *((self.path / name).parent for name in self.manifest["outputs"])}
        for folder in folders:
            for leftover in folder.glob(f".*{PARTIAL_SUFFIX}"):
                if self.path in leftover.parents:
                    leftover.unlink()

    @contextmanager
    def editing(self) -> Iterator[dict[str, Any]]:
        """The manifest, for one thread at a time to change. It is written when the `with` ends well."""
        with self._lock:
            yield self.manifest
            with writing(self.path / MANIFEST) as partial:
                partial.write_text(json.dumps(self.manifest), encoding="utf-8")

    def forget(self, key: str) -> None:
        """Take a step for not done, and every step that was made from it."""
        self.manifest["steps"].pop(key, None)
        for later in [other for other, record in self.manifest["steps"].items() if key in record.get("sources", ())]:
            self.forget(later)

    def digest_of(self, name: Path) -> str | None:
        path = self.path / name
        return file_digest(path) if path.is_file() else None

    def has_output(self, name: Path, key: str) -> bool:
        """Whether the file is there as the step of this key left it."""
        record = self.manifest["outputs"].get(str(name), {})
        return record.get("key") == key and "digest" in record and record["digest"] == self.digest_of(name)

    def may_write(self, name: Path, key: str) -> bool:
        """Whether writing the file loses nothing: it is absent, or this step wrote it or was allowed to replace it."""
        if not os.path.lexists(self.path / name) or self.has_output(name, key):
            return True
        claim = self.manifest["outputs"].get(str(name), {}).get("claim", {})
        return claim.get("key") == key and self.digest_of(name) in claim["digests"]

    def claim(self, name: Path, key: str, digest: str | None) -> None:
        """Allow the step of this key to replace the file while it has this content."""
        record = self.manifest["outputs"].setdefault(str(name), {})
        if record.get("claim", {}).get("key") != key:
            record["claim"] = {"key": key, "digests": []}
        if digest is not None:
            record["claim"]["digests"].append(digest)

    def is_foreign_product(self, file: str, key: str) -> bool:
        """Whether someone else's file has the name of this step's product."""
        path = self.path / file
        return os.path.lexists(path) and file not in self.manifest["products"] and _key_of(path) != key

    def record_product(self, file: str, key: str) -> None:
        self.manifest["products"][file] = key
        self.manifest["stamps"][file] = stamp_of(self.path / file)

    def checkpoints(self) -> list[str]:
        return [file for file in self.manifest["products"] if file.startswith(CHECKPOINT_PREFIX)]

    def with_linked(self, files: Iterable[str]) -> set[str]:
        """The files, and those that hold some of their arrays."""
        files = set(files)
        opening = [file for file in files if _key_of(self.path / file)]
        return files | {f"steps/{name}" for file in opening for name in linked_files(self.path / file)}

    def delete_products(self, files: Collection[str]) -> dict[Path, int]:
        """Delete product files, unless someone has replaced them. Returns their sizes."""
        sizes = {}
        with self.editing() as manifest:
            for file in files:
                path = self.path / file
                key = manifest["products"].pop(file)
                manifest["stamps"].pop(file, None)
                if path.parent == self.path / "steps" and _key_of(path) == key:
                    sizes[path] = path.stat().st_size
                    path.unlink()
        return sizes


def _key_of(path: Path) -> str | None:
    try:
        return history_of(path)[-1].get("key")
    except UndriftError, IndexError:
        return None


def clean(path: Path, intermediate: bool = False) -> dict[Path, int]:
    """Delete a run's stale products, and with `intermediate` all but its last one. Returns their sizes."""
    if not (path / MANIFEST).is_file():
        raise UsageError(f"{path} is not the output folder of a run: it has no {MANIFEST}.")
    with Folder(path).locked() as folder:
        products = folder.manifest["products"]
        current = [file for key in folder.manifest["current"] for file, owner in products.items() if owner == key]
        return folder.delete_products(products.keys() - folder.with_linked(current[-1:] if intermediate else current))
