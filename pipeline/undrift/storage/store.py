"""Products in HDF5 files. docs/file-format.md describes the layout."""

import io
import json
import os
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import h5py
import numpy as np

from undrift.errors import UndriftError
from undrift.history import to_json
from undrift.parallel.workspace import workspace
from undrift.storage.atomic import writing
from undrift.storage.rows import RawFile, Rows, StoredRows, read_only

FORMAT_VERSION = 1
READABLE_VERSIONS = (1,)
_SMALLEST_LINKED = 4096  # bytes; a smaller array costs less to write again than to keep another file for
_LAZY = ("signal", "flags", "ra", "dec", "pixel", "weights")


class ArrayLocations:
    """Remembers which file of one folder holds each array, so that later products link to it there."""

    def __init__(self) -> None:
        self._places: dict[int, tuple[weakref.ref[Any], str, str]] = {}

    def add(self, array: Any, file: str, dataset: str) -> None:
        self._places[id(array)] = weakref.ref(array), file, dataset

    def find(self, array: Any) -> tuple[str, str] | None:
        place = self._places.get(id(array)) if array.nbytes >= _SMALLEST_LINKED else None
        return place[1:] if place and place[0]() is array else None


def save(product: Any, path: str | Path, locations: ArrayLocations | None = None) -> None:
    """Write `product` atomically. Arrays that `locations` knows are linked to, not written. Every rank must call this.

    The first rank lays out the file with room for the timelines; each rank then writes its own rows there.
    """
    path, comm = Path(path), workspace().comm
    arrays: dict[str, Any] = {}
    layout = _layout(product, "", arrays)
    links = {name: place for name, array in arrays.items() if locations and (place := locations.find(array))}
    with ExitStack() as stack:

        def create() -> tuple[Path, dict[str, int]]:
            partial = stack.enter_context(writing(path))
            return partial, _create(partial, layout, arrays, links)

        partial, offsets = comm.on_root(create)
        file = RawFile(os.open(partial, os.O_RDWR), path)
        for name, offset in offsets.items():
            _write_rows(arrays[name], file, offset)
        if comm.size > 1:
            os.fsync(file.descriptor)  # other nodes are about to read it
        comm.allgather(None)
    comm.allgather(None)
    for name, array in arrays.items():
        if locations and name not in links:
            locations.add(array, path.name, name)
            if isinstance(array, StoredRows):
                array.move_to(file.reader(offsets[name], array.shape, array.dtype))


def read_product(path: Path, class_of: Callable[[str], Any], locations: ArrayLocations | None = None) -> Any:
    """The product in a file. `class_of(kind)` gives the class of each kind of product in it."""
    with _reading(path) as file:
        return _Loader(path, class_of, locations).read(file)


def history_of(path: Path) -> list[dict[str, Any]]:
    """The history of the product in a file, whatever its kind."""
    with _reading(path) as file:
        return json.loads(file.attrs["history"])


@contextmanager
def _reading(path: Path) -> Iterator[h5py.File]:
    try:
        with _open(path) as file:
            yield file
    except UndriftError as error:
        raise error if str(path) in str(error) else UndriftError(f"{path}: {error}") from None
    except KeyError as error:
        raise UndriftError(f"{path} is damaged: it lacks {error}. Copy or make it again.") from error
    except (OSError, RuntimeError, TypeError, ValueError, AttributeError) as error:
        raise UndriftError(f"{path} is damaged or cut short ({error}). Copy or make it again.") from error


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
    """Open without a lock, which many cluster file systems refuse, and which files that never change do not need."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        return h5py.File(path, "r")  # HDF5 insists on the lock if this process has the file open with one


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


def _is_product(value: Any) -> bool:
    return hasattr(value, "to_tree") and hasattr(value, "history") and not isinstance(value, type)


def _holds_arrays(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return any(map(_holds_arrays, value.values() if isinstance(value, Mapping) else value))
    return (
        isinstance(value, Rows) or _is_product(value) or (isinstance(value, np.ndarray) and not hasattr(value, "unit"))
    )


def _layout(value: Any, name: str, arrays: dict[str, Any]) -> dict[str, dict[str, str]]:
    """The attributes of the group `name` and of those below it. Their arrays are added to `arrays`."""
    items: Mapping[Any, Any]
    if _is_product(value):
        attributes, items = {"kind": value.kind, "history": to_json(value.history)}, value.to_tree()
    else:
        is_mapping = isinstance(value, Mapping)
        attributes, items = {} if is_mapping else {"kind": "list"}, value if is_mapping else dict(enumerate(value))
    groups, plain = {name or "/": attributes}, {}
    for key, item in items.items():
        child = f"{name}/{quote(str(key), safe=' ').replace('.', '%2E') or '%'}"
        if not _holds_arrays(item):
            plain[str(key)] = item
        elif isinstance(item, np.ndarray | Rows):
            arrays[child] = item
        else:
            groups |= _layout(item, child, arrays)
    attributes |= {"keys": to_json([str(key) for key in items]), "values": to_json(plain)}
    return groups


class _PatientFile(io.FileIO):
    """Keeps a write error until HDF5 has closed the file: HDF5 does not recover from one, and may crash."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = error
        return size or 0


def _create(
    path: Path, groups: dict[str, dict[str, str]], arrays: dict[str, Any], links: dict[str, tuple[str, str]]
) -> dict[str, int]:
    """Write all but the `Rows`, and return the offset at which each of those belongs."""
    offsets = {}
    with _PatientFile(path, "w+") as raw:
        with h5py.File(raw, "w") as file:
            file.attrs["undrift_format"] = FORMAT_VERSION
            for name, attributes in groups.items():
                file.require_group(name).attrs.update(attributes)
            for name, array in arrays.items():
                if name in links:
                    file[name] = h5py.ExternalLink(*links[name])
                elif isinstance(array, Rows):
                    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                    dataset = file.create_dataset(name, array.shape, array.dtype, dcpl=settings, fill_time="never")
                    offsets[name] = dataset.id.get_offset()
                elif array.dtype.kind in "UO":
                    file.create_dataset(name, data=array.astype(str).astype(object), dtype=h5py.string_dtype())
                else:
                    file[name] = array
        if raw.error:
            raise raw.error
    return offsets


def _write_rows(array: Rows, file: RawFile, offset: int) -> None:
    space = workspace()
    own = array.local_rows if isinstance(array, StoredRows) else space.comm.share(len(array))
    row_bytes = array.nbytes // len(array)
    stride = max(1, space.block_samples * len(array) // array.size)
    for start in own[::stride]:
        file.write(array.read(slice(start, min(start + stride, own.stop))), offset + start * row_bytes)


class _Loader:
    """Rebuilds a product from its file. It only looks kinds up by name: nothing in a file is imported or run."""

    def __init__(self, path: Path, class_of: Callable[[str], Any], locations: ArrayLocations | None) -> None:
        self.path, self.class_of, self.locations = path, class_of, locations
        self.files: dict[Path, RawFile] = {}

    def read(self, group: h5py.Group) -> Any:
        items = json.loads(group.attrs["values"])
        names = {unquote(name) if name != "%" else "": name for name in group}
        keys = json.loads(group.attrs["keys"])
        for key in keys:
            if key not in items:
                if key not in names:
                    raise KeyError(f"{group.name.rstrip('/')}/{key}")
                items[key] = self._child(group, names[key])
        tree, kind = {key: items[key] for key in keys}, group.attrs.get("kind")
        if kind is None or kind == "list":
            return tree if kind is None else list(tree.values())
        return self.class_of(kind).from_tree(tree)._with(history=tuple(json.loads(group.attrs["history"])))

    def _child(self, group: h5py.Group, name: str) -> Any:
        link = group.get(name, getlink=True)
        if not isinstance(link, h5py.ExternalLink):
            node = group[name]
            return self.read(node) if isinstance(node, h5py.Group) else self._array(node, self.path)
        holder = self.path.resolve().parent / Path(link.filename).name
        if not holder.is_file():
            raise UndriftError(
                f"{self.path} keeps some arrays in {holder.name}, which is not beside it. Move the whole folder, "
                "or make one self-contained file with load(path).save(new_path)."
            )
        with _open(holder) as file:
            return self._array(file[link.path], holder)

    def _array(self, dataset: h5py.Dataset, path: Path) -> Any:
        parts = dataset.name.split("/")
        array: Any
        if dataset.dtype.kind == "O":
            array = read_only(np.array(dataset.asstr()[()], dtype=str))
        elif dataset.ndim == 2 and parts[-1] in _LAZY and parts[-3:-2] == ["scans"]:
            own = workspace().comm.share(len(dataset), turn=int(parts[-2]))
            array = StoredRows(dataset.shape, dataset.dtype, self._reader(dataset, path), own)
        else:
            array = read_only(dataset[...])
        if self.locations:
            self.locations.add(array, path.name, dataset.name)
        return array

    def _reader(self, dataset: h5py.Dataset, path: Path) -> Any:
        if (offset := dataset.id.get_offset()) is None:  # chunked or compressed since, by another tool
            return _open(path)[dataset.name].__getitem__
        if path not in self.files:
            self.files[path] = RawFile(os.open(path, os.O_RDONLY), path)
        return self.files[path].reader(offset, dataset.shape, dataset.dtype)
