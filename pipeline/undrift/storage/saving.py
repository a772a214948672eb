"""Write a product to an HDF5 file. docs/file-format.md describes the layout."""

import io
import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import batched
from pathlib import Path
from typing import Any
from urllib.parse import quote

import h5py
import numpy as np

from undrift.errors import UndriftError
from undrift.history import to_json, warn
from undrift.parallel.workspace import workspace
from undrift.storage import checksums, values
from undrift.storage.atomic import writing
from undrift.storage.locations import ArrayLocations, Location, sample_array_name
from undrift.storage.raw import RawFile
from undrift.storage.rows import Rows, StoredRows

_PIECE_BYTES = 1 << 21  # are summed and then written while the processor's cache still holds them
_TRUNCATIONS = 32  # of a scratch file that is moved; what lies between two of them is on the disk twice
_FREE_FORM = {"meta", "detectors"}  # dicts in which users may keep anything


@dataclass
class Layout:
    """What goes where in a file: the attributes of each group, and the array of each dataset."""

    groups: dict[str, dict[str, str]] = field(default_factory=dict)
    arrays: dict[str, Any] = field(default_factory=dict)
    version: int = 1
    """The oldest format that holds it all."""
    as_text: list[str] = field(default_factory=list)
    """The free-form items of which only the text is kept."""

    @property
    def warning(self) -> str:
        if not self.as_text:
            return ""
        return f"Only the text of {', '.join(self.as_text)} is saved: undrift cannot store such values whole."


def save(product: Any, path: str | Path) -> None:
    """Write `product` to one self-contained file, atomically. Every rank must call this."""
    layout = layout_of(product)
    if layout.warning:
        warn(layout.warning)
    write(layout, Path(path))


def layout_of(product: Any) -> Layout:
    """How a product is stored. One that cannot be stored whole is refused."""
    layout = Layout()
    _add_group(layout, "", *_describe(layout, product, ""))
    return layout


def write(layout: Layout, path: Path, locations: ArrayLocations | None = None, *, consume: bool = False) -> None:
    """Write a file atomically. The first rank lays it out, and each rank then writes its own rows of the timelines.

    With `locations`, the arrays that it knows are linked to, and the others are read from this file from now on.
    With `consume`, their scratch files shrink as this one grows, and a failure loses them.
    """
    comm = workspace().comm
    links = {name: found for name, array in layout.arrays.items() if locations and (found := locations.find(array))}
    sums = {name: checksums.of_group(attributes) for name, attributes in layout.groups.items()}
    by_rows = {}
    for name, array in layout.arrays.items():
        if name in links:
            sums[name] = links[name].checksums
        elif _goes_by_rows(name, array):
            by_rows[name] = array
            sums[name] = np.zeros(len(array), np.uint32)
        else:
            sums[name] = checksums.of_array(array)
    uses = Counter(map(id, by_rows.values()))

    with ExitStack() as stack:

        def create() -> tuple[Path, dict[str, int]]:
            partial = stack.enter_context(writing(path))
            return partial, _create(partial, layout, links, by_rows, sums)

        partial, offsets = comm.on_root(create)
        file = RawFile(os.open(partial, os.O_RDWR), path)
        for name, array in by_rows.items():
            sums[name] = _write_rows(array, file, offsets[name], consume and uses[id(array)] == 1)
        if comm.rank == 0:
            file.write(np.concatenate(list(sums.values())), offsets[checksums.DATASET])
        if not comm.on_one_machine:
            os.fsync(file.descriptor)  # other nodes are about to read it
        comm.barrier()
    comm.barrier()

    for name, array in layout.arrays.items():
        if locations and name not in links:
            locations.add(array, Location(path.name, name, sums[name]))
            if isinstance(array, StoredRows):
                array.move_to(file.reader(offsets[name], array.shape, array.dtype))


def checksums_of(name: str, array: Any) -> np.ndarray:
    """The checksums that a file would have for the dataset of this name. Every rank must call this."""
    return _write_rows(array, None) if _goes_by_rows(name, array) else checksums.of_array(array)


def _write_rows(array: Any, file: RawFile | None, offset: int = 0, consume: bool = False) -> np.ndarray:
    """Write this rank's rows of an array, if there is a `file`. Returns the checksums of the rows of all ranks."""
    space = workspace()
    rows = array.local_rows if isinstance(array, StoredRows) else space.comm.share(len(array))
    row_bytes = array.nbytes // len(array)
    stride = max(1, _PIECE_BYTES // row_bytes)
    pieces = [slice(start, min(start + stride, rows.stop)) for start in rows[::stride]]
    sums = np.zeros(len(array), np.uint32)

    def write_pieces(assigned: Iterator[slice]) -> None:
        for piece in assigned:
            block = array.peek(piece) if isinstance(array, StoredRows) else np.asarray(array[piece], array.dtype)
            sums[piece] = checksums.of_rows(block, array.shape)
            if file is not None:
                file.write(block, offset + piece.start * row_bytes)

    if consume and isinstance(array, StoredRows) and array.in_scratch:
        for last in batched(reversed(pieces), max(len(pieces) // _TRUNCATIONS, 1), strict=False):
            space.map_threads(last, write_pieces)
            array.truncate_scratch(last[-1].start)
    elif type(array) is Rows:
        write_pieces(iter(pieces))  # a user's function, which need not be safe in threads
    else:
        space.map_threads(pieces, write_pieces)
    return space.comm.allreduce(sums)


def _goes_by_rows(name: str, array: Any) -> bool:
    return isinstance(array, Rows) or (array.ndim == 2 and array.size > 0 and sample_array_name(name) is not None)


def _is_product(value: Any) -> bool:
    return hasattr(value, "to_tree") and hasattr(value, "history") and not isinstance(value, type)


def _describe(layout: Layout, value: Any, name: str) -> tuple[dict[str, str], Mapping[str, Any]]:
    """The attributes that say what kind of group holds `value`, and its items."""
    if _is_product(value):
        items = dict(value.to_tree())
        for key in getattr(value, "since_format_2", ()):
            if items[key] is None or (isinstance(items[key], dict | list | tuple) and not items[key]):
                del items[key]
            else:
                layout.version = 2
        return {"kind": value.kind, "history": to_json(value.history)}, items
    if values.is_plain_mapping(value):
        return {}, value
    if isinstance(value, list | tuple):
        return {"kind": "list"}, {str(number): item for number, item in enumerate(value)}
    parts = values.take_apart(value)
    if parts is None:
        raise _NotStorable(
            f"Cannot store {name.lstrip('/')}: undrift has no way to keep this {type(value).__name__} whole. "
            "Use arrays, Quantities, tables, numbers, text, products, and lists and dicts of those."
        )
    layout.version = 2
    return {"kind": parts[0]}, parts[1]


class _NotStorable(UndriftError):
    pass


def _add_group(layout: Layout, name: str, attributes: dict[str, str], items: Mapping[str, Any]) -> None:
    layout.groups[name or "/"] = attributes
    in_json = {}
    for key, item in items.items():
        child = f"{name}/{quote(key, safe=' ').replace('.', '%2E') or '%'}"
        if values.is_json(item):
            in_json[key] = item
        elif isinstance(item, Rows) and item.size:
            layout.arrays[child] = item
        elif isinstance(item, Rows) or values.is_dataset(item):
            layout.arrays[child] = np.asarray(item)
        else:
            try:
                description = _describe(layout, item, child)
            except _NotStorable:
                if not _FREE_FORM & set(name.split("/")):
                    raise
                layout.as_text.append(child.lstrip("/"))
                if isinstance(item, np.ndarray):
                    layout.arrays[child] = np.asarray(item).astype(str)
                else:
                    in_json[key] = str(item)
            else:
                _add_group(layout, child, *description)
    attributes["keys"] = json.dumps(list(items))
    attributes["values"] = json.dumps(in_json, default=lambda x: dict(x) if isinstance(x, Mapping) else x.item())


class _DeferredErrorFile(io.FileIO):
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
    path: Path, layout: Layout, links: dict[str, Location], by_rows: dict[str, Any], sums: dict[str, np.ndarray]
) -> dict[str, int]:
    """Write all but the arrays that go by rows and the checksums, and return the offset at which those belong."""
    offsets = {}
    with _DeferredErrorFile(path, "w+") as raw:
        with h5py.File(raw, "w") as file:
            file.attrs["undrift_format"] = layout.version
            for name, attributes in layout.groups.items():
                file.require_group(name).attrs.update(attributes)
            for name, array in layout.arrays.items():
                if name in links:
                    file[name] = h5py.ExternalLink(links[name].file, links[name].dataset)
                elif name in by_rows:
                    offsets[name] = _reserve(file, name, array.shape, array.dtype)
                elif array.dtype.kind in "UO":
                    file.create_dataset(name, data=array.astype(str).astype(object), dtype=h5py.string_dtype())
                else:
                    file[name] = array
            ends = np.cumsum([len(each) for each in sums.values()]).tolist()
            index = {name: [end - len(sums[name]), end] for name, end in zip(sums, ends, strict=True)}
            offsets[checksums.DATASET] = _reserve(file, checksums.DATASET, (ends[-1],), np.dtype(np.uint32))
            file[checksums.DATASET].attrs["index"] = json.dumps(index)
        if raw.error:
            raise raw.error
    return offsets


def _reserve(file: h5py.File, name: str, shape: tuple[int, ...], dtype: np.dtype) -> int:
    """Make a contiguous dataset without writing to it, and return its offset in the file."""
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    settings.set_obj_track_times(False)
    kind = h5py.h5t.py_create(dtype, logical=True)
    return h5py.h5d.create(file.id, name.encode(), kind, h5py.h5s.create_simple(shape), dcpl=settings).get_offset()
