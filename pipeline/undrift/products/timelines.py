"""Scans to be reduced together, and the ways in which steps go over them."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from undrift.errors import UndriftError
from undrift.parallel.comm import Combine
from undrift.parallel.workspace import BYTES_PER_BLOCK_SAMPLE, workspace
from undrift.products.admission import admit, common_unit, flag_not_finite, numbers_of
from undrift.products.block import Block
from undrift.products.conversion import as_numbers
from undrift.products.flags import BAD, Flag
from undrift.products.grid import Grid
from undrift.products.product import Product
from undrift.products.scan import SAMPLE_ARRAYS, Scan
from undrift.products.units import parse_unit, unit_text
from undrift.storage.rows import allocate, read_only

T = TypeVar("T")


class Timelines(Product):
    """One or more `scans`, with their `unit`, the `grid` that their pixels index, and the `drifts` fitted so far.

    Steps reach the samples through `map_signal`, `rewrite`, `accumulate` and `collect`. These take care of threads,
    of data larger than memory and of MPI.
    """

    kind = "timelines"

    def __init__(
        self,
        scans: Sequence[Scan] | Scan,
        *,
        unit: Any = None,
        grid: Grid | None = None,
        meta: Mapping[str, Any] | None = None,
    ) -> None:
        scans = [scans] if isinstance(scans, Scan) else list(scans)
        if not scans or not all(isinstance(scan, Scan) for scan in scans):
            raise UndriftError("Timelines takes a list of one or more Scan objects.")
        if grid is None and any(scan.pixel is not None for scan in scans):
            raise UndriftError("Scans with pixel indices need their grid: pass grid=Grid(shape=(ny, nx)).")
        self.scans, self.unit, self.grid = _share_out(scans), common_unit(scans, unit), grid
        self.meta = dict(meta or {})
        self.drifts: tuple[Any, ...] = ()
        admitted = self._rewrite(lambda block: admit(block, self.unit, grid), "reading", True, check_all=True)
        self.scans = tuple(scan._with(unit=self.unit) for scan in admitted.scans)

    @property
    def size(self) -> int:
        """The number of samples."""
        return sum(scan.signal.size for scan in self.scans)

    def replace(self, **changes: Any) -> Self:
        """Timelines with another unit, grid, meta or drifts, or with scans that came from `Scan.replace`."""
        if unknown := set(changes) - {"scans", "unit", "grid", "meta", "drifts"}:
            raise UndriftError(f"Timelines.replace cannot change {', '.join(sorted(unknown))}.")
        unit = parse_unit(changes.get("unit", self.unit))
        scans = tuple(changes.get("scans", self.scans))
        if any(scan.local_rows is None for scan in scans):
            scans = Timelines(scans, unit=unit, grid=changes.get("grid", self.grid)).scans
        return self._with(**changes | {"unit": unit, "scans": tuple(scan._with(unit=unit) for scan in scans)})

    def map_signal(self, function: Callable[[np.ndarray], Any]) -> Self:
        """Timelines whose signal is `function(signal)`, called on copies of blocks of whole timelines, in turn."""
        return self._rewrite(lambda block: {"signal": function(block.signal.copy())}, "timelines", threaded=False)

    def rewrite(self, function: Callable[[Block], Mapping[str, Any]], label: str = "timelines") -> Self:
        """Timelines with new arrays. `function(block)` returns any of signal, flags, pixel, ra, dec and weights.

        It is called from several threads. Arrays that no block returns are shared with these timelines.
        """
        return self._rewrite(function, label, threaded=True)

    def accumulate(
        self,
        start: Callable[[], T],
        add: Callable[[T, Block], object],
        label: str = "",
        how: Combine = "sum",
        *,
        sample_bytes: float = BYTES_PER_BLOCK_SAMPLE,
    ) -> T:
        """Add up over all blocks. `start()` makes an array, or a tuple of them; `add(totals, block)` adds in place.

        Each thread has totals of its own. They are combined, over threads and ranks, by 'sum', 'min' or 'max'.
        `sample_bytes` is the memory that `add` needs for each sample; the less it is, the larger the blocks.
        """
        first, *others = self.fold(start, add, label, sample_bytes=sample_bytes)
        merge = {"sum": np.add, "min": np.minimum, "max": np.maximum}[how]
        for total, *parts in zip(*(t if isinstance(t, tuple) else (t,) for t in (first, *others)), strict=True):
            for part in parts:
                merge(total, part, out=total)
            workspace().comm.allreduce(total, how)
        return first

    def collect(self, function: Callable[[Block], T], label: str = "") -> list[list[T]]:
        """`function(block)` for every block of every rank: a list for each scan, in the order of the detectors."""

        def add(found: list[Any], block: Block) -> None:
            found.append((block.index, block.rows.start, function(block)))

        hands = workspace().comm.allgather([item for hand in self.fold(list, add, label) for item in hand])
        results: list[list[T]] = [[] for _ in self.scans]
        for index, _, result in sorted((item for hand in hands for item in hand), key=lambda item: item[:2]):
            results[index].append(result)
        return results

    def fold(
        self,
        start: Callable[[], T],
        add: Callable[[T, Block], object],
        label: str = "",
        *,
        threaded: bool = True,
        sample_bytes: float = BYTES_PER_BLOCK_SAMPLE,
    ) -> list[T]:
        """Go over this rank's blocks, and return the totals of each thread as they are. `label` names a bar."""
        space, spans = workspace(), list(self._spans(sample_bytes))
        total = sum((rows.stop - rows.start) * self.scans[index].shape[1] for index, rows in spans)
        with space.progress(label, total) as advance:

            def work(hand: Iterator[tuple[int, slice]]) -> T:
                totals = start()
                for index, rows in hand:
                    add(totals, Block(self.scans[index], index, rows))
                    advance((rows.stop - rows.start) * self.scans[index].shape[1])
                return totals

            return space.map_threads(spans, work) if threaded else [work(iter(spans))]

    def count_flags(self) -> dict[str, int]:
        """How many samples carry each reason, and how many are 'bad' for any."""
        reasons = {str(flag.name).lower(): flag.value for flag in Flag} | {"bad": BAD}

        def add(counts: np.ndarray, block: Block) -> None:
            if block.scan.has_flags:
                present = int(np.bitwise_or.reduce(block.flags, axis=None))
                counts += [np.count_nonzero(block.flags & bits) if present & bits else 0 for bits in reasons.values()]

        counts = self.accumulate(lambda: np.zeros(len(reasons), np.int64), add)
        return {name: int(count) for name, count in zip(reasons, counts, strict=True) if count or name == "bad"}

    def summary(self) -> dict[str, Any]:
        return {"scans": len(self.scans), "samples": self.size, "flags": self.count_flags()}

    def __repr__(self) -> str:
        shapes = ", ".join(f"{scan.shape[0]} x {scan.shape[1]}" for scan in self.scans[:4])
        return (
            f"<Timelines of {len(self.scans)} scans ({shapes}{', ...' * (len(self.scans) > 4)}), "
            f"{unit_text(self.unit) or 'no unit'}, {self.grid or 'no grid'}, {len(self.drifts)} drift fits>"
        )

    def to_tree(self) -> dict[str, Any]:
        scans, unit = [scan.to_tree() for scan in self.scans], unit_text(self.unit)
        return {"scans": scans, "unit": unit, "grid": self.grid, "meta": self.meta, "drifts": list(self.drifts)}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> Self:
        unit = parse_unit(tree["unit"])
        scans = _share_out([Scan.from_tree(scan)._with(unit=unit) for scan in tree["scans"]])
        parts = {"grid": tree["grid"], "meta": tree["meta"], "drifts": tuple(tree["drifts"])}
        return cls.__new__(cls)._with(scans=scans, unit=unit, **parts)

    def _spans(self, sample_bytes: float) -> Iterator[tuple[int, slice]]:
        space = workspace()
        most = int(space.block_samples * BYTES_PER_BLOCK_SAMPLE / sample_bytes)
        if space.memory is not None and (longest := max(scan.shape[1] for scan in self.scans)) > most:
            space.require((longest - most) * sample_bytes * space.threads, f"A timeline of {longest} samples")
        # Every thread must get as much: by cutting each scan evenly, unless whole scans deal out so.
        alike = len({scan.shape for scan in self.scans}) == 1 and len(self.scans) % space.threads == 0
        multiple = 1 if alike else space.threads
        for index, scan in enumerate(self.scans):
            assert scan.local_rows is not None
            count = -(-len(scan.local_rows) // max(1, most // scan.shape[1]))
            count = min(len(scan.local_rows), -(-count // multiple) * multiple)
            for part in range(count):
                start, stop = (
                    scan.local_rows.start + len(scan.local_rows) * edge // count for edge in (part, part + 1)
                )
                yield index, slice(start, stop)

    def _rewrite(
        self, function: Callable[[Block], Mapping[str, Any]], label: str, threaded: bool, check_all: bool = False
    ) -> Self:
        workspace().before_writing(self)
        outputs = _Outputs(self.scans)

        def write(_: None, block: Block) -> None:
            arrays = {name: _checked(name, values, block) for name, values in function(block).items()}
            numbers = [values for values in arrays.values() if values.dtype.kind == "f"]
            if numbers or check_all:
                flags = arrays.get("flags", block.flags)
                flagged = flag_not_finite(flags, numbers + (numbers_of(block) if check_all else []))
                arrays |= {} if flagged is flags else {"flags": flagged}
            for name, values in arrays.items():
                outputs.write(name, block, values)

        self.fold(lambda: None, write, label, threaded=threaded)
        # An array that one block of a scan changed must be written whole, on every rank.
        changed = sorted(set().union(*workspace().comm.allgather(set(outputs.arrays))))

        def complete(_: None, block: Block) -> None:
            for index, name in changed:
                if index == block.index and (index, name, block.rows.start) not in outputs.written:
                    if getattr(block.scan, name) is None:
                        raise UndriftError(f"A new '{name}' must be returned for every block of a scan.")
                    outputs.write(name, block, block.weights if name == "weights" else block.fetch(name))

        self.fold(lambda: None, complete)
        scans = list(self.scans)
        for index, name in changed:
            array = outputs.array(index, name)
            scans[index] = scans[index]._with(**{name: read_only(array) if isinstance(array, np.ndarray) else array})
        return self._with(scans=tuple(scans))


class _Outputs:
    """The arrays that a rewrite fills, made when first needed."""

    def __init__(self, scans: Sequence[Scan]) -> None:
        self.scans, self.lock = scans, threading.Lock()
        self.arrays: dict[tuple[int, str], Any] = {}
        self.written: set[tuple[int, str, int]] = set()

    def array(self, index: int, name: str) -> Any:
        scan = self.scans[index]
        assert scan.local_rows is not None
        with self.lock:
            if (index, name) not in self.arrays:
                self.arrays[index, name] = allocate(
                    scan.shape, SAMPLE_ARRAYS[name][0] or scan.signal.dtype, scan.local_rows
                )
            return self.arrays[index, name]

    def write(self, name: str, block: Block, values: np.ndarray) -> None:
        self.array(block.index, name)[block.rows] = values
        self.written.add((block.index, name, block.rows.start))


def _checked(name: str, values: Any, block: Block) -> np.ndarray:
    if name not in SAMPLE_ARRAYS:
        raise UndriftError(f"A block has no array '{name}'. Return any of: {', '.join(SAMPLE_ARRAYS)}.")
    if np.shape(values) != block.shape:
        got = "None" if values is None else f"shape {np.shape(values)}"
        raise UndriftError(f"The new {name} must have the shape of the block, {block.shape}; the function gave {got}.")
    dtype, unit = SAMPLE_ARRAYS[name]
    return as_numbers(values, name, dtype or block.scan.signal.dtype, unit)


def _share_out(scans: Sequence[Scan]) -> tuple[Scan, ...]:
    shared = []
    for turn, scan in enumerate(scans):
        own = getattr(scan.signal, "local_rows", scan.local_rows)
        shared.append(scan._with(local_rows=workspace().comm.share(scan.shape[0], turn) if own is None else own))
    return tuple(shared)
