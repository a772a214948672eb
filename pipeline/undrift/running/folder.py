"""The output folder: its lock, and its record of what undrift wrote there."""

import errno
import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from undrift.errors import UndriftError, UsageError
from undrift.files import MANIFEST
from undrift.running.fingerprints import file_digest
from undrift.storage.atomic import PARTIAL_SUFFIX, writing
from undrift.storage.store import history_of, linked_files


class Folder:
    """A run's folder. Its manifest holds, by the keys of steps:

    - `steps`: the file of each step's product and its history entry, once the step is done;
    - `outputs`: for each file that a step writes, the step's key and, once it is whole, its fingerprint;
    - `products`: the product files that undrift set out to write;
    - `current` and `finished`: the steps of the latest run, and of the latest one that ended well.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.manifest: dict[str, Any] = {"version": 1, "current": [], "finished": []}
        self.manifest |= {"steps": {}, "outputs": {}, "products": {}, "inputs": {}}

    @contextmanager
    def locked(self) -> Iterator["Folder"]:
        """Hold the folder against other runs. The system lets go when the process ends, however it ends."""
        self.path.mkdir(parents=True, exist_ok=True)
        with (self.path / ".undrift-lock").open("a") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):  # a file system without locks
                    raise UndriftError(f"Another run is using {self.path}. Wait, or choose another folder.") from None
            self._read_manifest()
            folders = {
                self.path,
                self.path / "steps",
                *((self.path / name).parent for name in self.manifest["outputs"]),
            }
            for leftover in (file for folder in folders for file in folder.glob(f".*{PARTIAL_SUFFIX}")):
                if self.path in leftover.parents:
                    leftover.unlink()
            yield self

    def _read_manifest(self) -> None:
        path = self.path / MANIFEST
        if path.exists():
            try:
                self.manifest |= json.loads(path.read_text(encoding="utf-8"))
            except (ValueError, TypeError):
                raise UndriftError(f"{path} is damaged. Delete it, and run again with --overwrite.") from None
        if self.manifest["version"] != 1:
            raise UndriftError(f"A newer undrift wrote {path}. Upgrade, or choose another folder.")

    def record(self) -> None:
        """Write the manifest."""
        with writing(self.path / MANIFEST) as partial:
            partial.write_text(json.dumps(self.manifest, indent=1), encoding="utf-8")

    def holds_output(self, name: Path, key: str) -> bool:
        """Whether the file is there as the step of this key left it."""
        path, record = self.path / name, self.manifest["outputs"].get(str(name), {})
        return record.get("key") == key and path.is_file() and record.get("digest") == file_digest(path)

    def may_write(self, name: Path, key: str) -> bool:
        """Whether writing the file loses nothing: it is absent, or this same step wrote it or was about to."""
        record = self.manifest["outputs"].get(str(name))
        return not os.path.lexists(self.path / name) or record == {"key": key} or self.holds_output(name, key)

    def drop_products(self, intermediate: bool) -> dict[Path, int]:
        """Delete the products that the latest run has no use for, or all but its last. Returns their sizes."""
        products = self.manifest["products"]
        files = [file for key in self.manifest["current"] for file, owner in products.items() if owner == key]
        keep = {self.path / file for file in (files[-1:] if intermediate else files)}
        keep |= {path.with_name(name) for path in keep if _key_of(path) for name in linked_files(path)}
        dropped = {}
        for file, key in list(products.items()):
            path = self.path / file
            if path not in keep:
                del products[file]
                if path.parent == self.path / "steps" and _key_of(path) == key:  # else someone has replaced it
                    dropped[path] = path.stat().st_size
                    path.unlink()
        self.record()
        return dropped


def _key_of(path: Path) -> str | None:
    try:
        return history_of(path)[-1].get("key")
    except (UndriftError, IndexError):
        return None


def clean(path: Path, intermediate: bool = False) -> dict[Path, int]:
    """Drop a run's stale products, and with `intermediate` all but its last one."""
    if not (path / MANIFEST).is_file():
        raise UsageError(f"{path} is not the output folder of a run: it has no {MANIFEST}.")
    with Folder(path).locked() as folder:
        return folder.drop_products(intermediate)
