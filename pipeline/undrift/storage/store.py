"""Read a product from its HDF5 file. docs/file-format.md describes the layout."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import h5py
import numpy as np

from undrift.errors import UndriftError
from undrift.parallel.workspace import workspace
from undrift.storage import checksums, values
from undrift.storage.locations import ArrayLocations, Location, sample_array_name
from undrift.storage.raw import RawFile, ReadRows
from undrift.storage.rows import StoredRows, read_only

FORMAT_VERSION = 2
READABLE_VERSIONS = (1, 2)
_PIECE_BYTES = 1 << 22  # that one thread verifies at a time


def read_product(path: Path, class_of: Callable[[str], Any], locations: ArrayLocations | None = None) -> Any:
    """The product in a file. `class_of(kind)` gives the class of each kind of product in it.

    Kinds are only looked up by name: nothing in a file is imported or run. Small arrays are verified now, and the
    scans' large ones as their rows are read.
    """
    with _reading(path) as file:
        return _ProductFile(path, file, locations).group(file, class_of)


def verify(path: Path) -> None:
    """Read all the arrays that the file itself holds, and refuse it if one does not match its checksums."""
    with _reading(path) as file:
        source = _ProductFile(path, file, None)
        for name in source.checksums.keys() - {"/"}:
            if isinstance(file.get(name, getlink=True), h5py.ExternalLink):
                continue
            if isinstance(file[name], h5py.Group):
                source.attributes(file[name])
            elif isinstance(array := source.array(file[name]), StoredRows):
                _read_through(array)


def _read_through(array: StoredRows) -> None:
    stride = max(1, _PIECE_BYTES * len(array) // array.nbytes)

    def read(starts: Iterator[int]) -> None:
        for start in starts:
            array.peek(slice(start, min(start + stride, len(array))))

    workspace().map_threads(range(0, len(array), stride), read)


def history_of(path: Path) -> list[dict[str, Any]]:
    """The history of the product in a file, whatever its kind."""
    with _reading(path) as file:
        return json.loads(file.attrs["history"])


def linked_files(path: Path) -> set[str]:
    """The names of the files beside `path` that hold some of its arrays."""
    names: set[str] = set()

    def visit(name: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink):
            names.add(link.filename)

    with _reading(path) as file:
        file.visititems_links(visit)
    return names


def open_hdf5(path: Path) -> h5py.File:
    """Open an HDF5 file to read it, without the lock that many cluster file systems refuse.

    Parameters
    ----------
    path : Path

    Returns
    -------
    h5py.File
    """
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        return h5py.File(path, "r")  # HDF5 insists on the lock if this process has the file open with one


@contextmanager
def _reading(path: Path) -> Iterator[h5py.File]:
    try:
        with _open(path) as file:
            yield file
    except UndriftError as error:
        raise error if str(path) in str(error) else UndriftError(f"{path}: {error}") from None
    except KeyError as error:
        raise UndriftError(f"{path} is damaged: it lacks {error}. Copy or make it again.") from error
    except (OSError, RuntimeError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise UndriftError(f"{path} is damaged or cut short ({error}). Copy or make it again.") from error


def _open(path: Path) -> h5py.File:
    if not path.is_file():
        raise UndriftError(f"{path} {'is a folder, not a file' if path.is_dir() else 'does not exist'}.")
    file = open_hdf5(path) if h5py.is_hdf5(path) else None
    if file is None or "undrift_format" not in file.attrs:
        raise UndriftError(f"{path} is not a product that undrift saved.")
    if (version := file.attrs["undrift_format"]) not in READABLE_VERSIONS:
        raise UndriftError(
            f"{path} has format version {version}, newer than this undrift reads ({FORMAT_VERSION}). Upgrade undrift."
        )
    return file


class _ProductFile:
    """Reads the items of one open file, and follows its links to the files beside it."""

    def __init__(self, path: Path, file: h5py.File, locations: ArrayLocations | None) -> None:
        self.path = path
        self.file = file
        self.locations = locations
        self.checksums = checksums.read_all(file)
        self._raw: RawFile | None = None
        self._neighbours: dict[str, _ProductFile] = {}

    def attributes(self, group: h5py.Group) -> dict[str, Any]:
        attributes = dict(group.attrs)
        stored = self.checksums.get(group.name)
        if stored is not None and checksums.of_group(attributes) != stored:
            raise checksums.mismatch(
                self.path, f"the group {group.name}, of the kind '{attributes.get('kind', 'dict')}',"
            )
        return attributes

    def group(self, group: h5py.Group, class_of: Callable[[str], Any]) -> Any:
        attributes = self.attributes(group)
        in_json = json.loads(attributes["values"])
        children = {"" if name == "%" else unquote(name): name for name in group if name != checksums.DATASET}
        items = {}
        for key in json.loads(attributes["keys"]):
            if key in in_json:
                items[key] = in_json[key]
            elif key in children:
                items[key] = self._child(group, children[key], class_of)
            else:
                raise KeyError(f"{group.name.rstrip('/')}/{key}")
        kind = attributes.get("kind")
        if kind is None:
            return items
        if kind == "list":
            return list(items.values())
        if "history" not in attributes:
            return values.put_together(kind, items)
        return class_of(kind).from_tree(items)._with(history=tuple(json.loads(attributes["history"])))

    def array(self, dataset: h5py.Dataset) -> Any:
        name = dataset.name
        stored = self.checksums.get(name)
        array: Any
        if dataset.ndim == 2 and dataset.size and sample_array_name(name) and dataset.dtype.kind != "O":
            read = self._reader(dataset)
            if stored is not None:
                read = checksums.verifying(read, dataset.shape, stored, self.path, name)
            scan = int(name.split("/")[-2])
            array = StoredRows(dataset.shape, dataset.dtype, read, workspace().comm.share(len(dataset), turn=scan))
        else:
            array = read_only(np.array(dataset.asstr()[()], dtype=str) if dataset.dtype.kind == "O" else dataset[...])
            if stored is not None and not checksums.matches(array, stored):
                raise checksums.mismatch(self.path, name)
        if self.locations and stored is not None:
            self.locations.add(array, Location(self.path.name, name, stored))
        return array

    def _child(self, group: h5py.Group, name: str, class_of: Callable[[str], Any]) -> Any:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            return self._linked(f"{group.name.rstrip('/')}/{name}", Path(link.filename).name, link.path)
        node = group[name]
        return self.group(node, class_of) if isinstance(node, h5py.Group) else self.array(node)

    def _linked(self, name: str, file: str, dataset: str) -> Any:
        found: np.ndarray | None
        if self.locations and (in_use := self.locations.at(file, dataset)):
            array, found = in_use[0], in_use[1].checksums
        else:
            holder = self._neighbour(file)
            array, found = holder.array(holder.file[dataset]), holder.checksums.get(dataset)
        if name in self.checksums and found is not None and not np.array_equal(found, self.checksums[name]):
            raise UndriftError(f"{self.path} keeps {name} in {file}, which has changed since. Make it again.")
        return array

    def _neighbour(self, name: str) -> _ProductFile:
        if name not in self._neighbours:
            path = self.path.resolve().parent / name
            if not path.is_file():
                raise UndriftError(
                    f"{self.path} keeps some arrays in {name}, which is not beside it. Move the whole folder, "
                    "or make one self-contained file with load(path).save(new_path)."
                )
            self._neighbours[name] = _ProductFile(path, _open(path), self.locations)
        return self._neighbours[name]

    def _reader(self, dataset: h5py.Dataset) -> ReadRows:
        offset = dataset.id.get_offset()
        if offset is None:  # chunked or compressed since, by another tool
            return _open(self.path)[dataset.name].__getitem__
        if self._raw is None:
            self._raw = RawFile(os.open(self.path, os.O_RDONLY), self.path)
        return self._raw.reader(offset, dataset.shape, dataset.dtype)
