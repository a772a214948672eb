"""Gather the arrays that a function returns for each block into new scans."""

import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from undrift.errors import UndriftError, counted
from undrift.history import warn
from undrift.parallel.workspace import workspace
from undrift.products.block import Block
from undrift.products.conversion import as_numbers
from undrift.products.flags import BAD
from undrift.products.grid import Grid
from undrift.products.scan import SAMPLE_ARRAYS, Scan
from undrift.products.validation import check_pixels, check_weights, flag_not_finite, numbers_of
from undrift.storage.raw import ReadRows
from undrift.storage.rows import allocate, read_only

BlockFunction = Callable[[Block], Mapping[str, Any]]
Remake = Callable[[int], Mapping[str, ReadRows]]


class Rewrite:
    """The new arrays of `scans`. Call `write` for every block, `agree`, `complete` for every block, and `result`.

    `grid` is that of the new pixels, if it is known. With `unflag`, flags may be cleared without a warning. With
    `check_all`, arrays that stay as they are must be finite too.
    """

    def __init__(
        self,
        scans: Sequence[Scan],
        function: BlockFunction,
        *,
        grid: Grid | None = None,
        unflag: bool = False,
        check_all: bool = False,
        remake: Remake | None = None,
    ) -> None:
        self.scans, self.function, self.grid = scans, function, grid
        self.unflag, self.check_all, self.remake = unflag, check_all, remake
        self.changed: dict[int, list[str]] = {}
        """The names of the new arrays of each scan, once the ranks have agreed."""
        self._arrays: dict[tuple[int, str], Any] = {}
        self._written: set[tuple[int, str, int]] = set()
        self._counts: Counter[str] = Counter()
        self._lock = threading.Lock()

    def write(self, block: Block) -> None:
        """Call the function on a block, and check and keep what it returns."""
        returned = self.function(block)
        if not isinstance(returned, Mapping):
            raise UndriftError(f"The function must return a dict of arrays by name, not {type(returned).__name__}.")
        arrays = {name: _converted(name, values, block) for name, values in returned.items()}
        revived = False
        if "flags" in arrays and block.scan.has_flags and not self.check_all:
            is_mask = np.asarray(returned["flags"]).dtype == bool
            arrays["flags"], revived = self._guarded_flags(block, arrays["flags"], is_mask)
        self._check(block, arrays, everything=self.check_all or revived)
        if "ra" in arrays or "dec" in arrays:
            arrays |= _pointing(block, arrays)
        for name, values in arrays.items():
            self._keep(block, name, values)

    def agree(self) -> None:
        """Learn what the other ranks changed: an array that one block changed must be written whole, by every rank."""
        answers = workspace().comm.allgather((set(self._arrays), self._counts))
        for index, name in sorted(set().union(*(names for names, _ in answers))):
            self.changed.setdefault(index, []).append(name)
        _warn_of_flags(sum((counts for _, counts in answers), Counter()))

    def complete(self, block: Block) -> None:
        """Copy the old values of the arrays that other blocks of the scan changed, and this one did not."""
        for name in self.changed.get(block.index, ()):
            if (block.index, name, block.rows.start) not in self._written:
                self._keep(block, name, self._old_values(block, name))

    def result(self) -> tuple[Scan, ...]:
        """The new scans. They share the arrays that were not changed."""
        scans = list(self.scans)
        for index, names in self.changed.items():
            changes: dict[str, Any] = {}
            for name in names:
                array = self._array(index, name)
                changes[name] = read_only(array) if isinstance(array, np.ndarray) else array
            if "weights" in names and not self.check_all:
                changes["leg_weights"] = None  # `Block.weights` has them in it
            if "pixel" in names and self.grid is not None:
                changes["grid"] = self.grid
            scans[index] = scans[index]._with(**changes)
        return tuple(scans)

    def _guarded_flags(self, block: Block, flags: np.ndarray, is_mask: bool) -> tuple[np.ndarray, bool]:
        """The flags to keep, and whether they make a bad sample good.

        A mask, or flags from a function that never saw the old ones, cannot be meant to clear them.
        """
        old = block.fetch("flags")
        if not (old & ~flags).any():
            return flags, False
        revived = int(np.count_nonzero((old & BAD != 0) & (flags & BAD == 0)))
        if self.unflag:
            return flags, revived > 0
        if is_mask:
            return flags | old, False
        with self._lock:
            self._counts["cleared" if block.flags_were_read else "kept"] += revived
        return (flags, revived > 0) if block.flags_were_read else (flags | old, False)

    def _check(self, block: Block, arrays: dict[str, np.ndarray], everything: bool) -> None:
        """Refuse impossible pixels and weights, and add to `arrays` the flags of what is not finite."""
        numbers = {name: values for name, values in arrays.items() if values.dtype.kind == "f"}
        if everything:
            numbers = numbers_of(block) | numbers
        if self.grid is not None and "pixel" in arrays:
            check_pixels(arrays["pixel"], self.grid, block.index)
        elif self.grid is not None and self.check_all and block.scan.pixel is not None:
            check_pixels(block.pixel, self.grid, block.index)
        if not numbers:
            return
        flags = arrays.get("flags", block.flags)
        if "weights" in numbers:
            check_weights(numbers["weights"], flags, block.index)
        flagged = flag_not_finite(flags, list(numbers.values()))
        if flagged is not flags:
            arrays["flags"] = flagged

    def _old_values(self, block: Block, name: str) -> np.ndarray:
        scan = block.scan
        if name == "weights":
            return block.weights
        if name in ("ra", "dec") and scan.has_positions:
            return block.coordinates()[name == "dec"]
        on_other_grid = name == "pixel" and self.grid is not None and self.grid != scan.grid
        if getattr(scan, name) is None or on_other_grid:
            raise UndriftError(f"A new '{name}' must be returned for every block of a scan.")
        return block.fetch(name)

    def _keep(self, block: Block, name: str, values: np.ndarray) -> None:
        self._array(block.index, name)[block.rows] = values
        self._written.add((block.index, name, block.rows.start))

    def _array(self, index: int, name: str) -> Any:
        scan = self.scans[index]
        assert scan.local_rows is not None
        with self._lock:
            if (index, name) not in self._arrays:
                dtype = SAMPLE_ARRAYS[name][0] or scan.signal.dtype
                remake = self.remake(index).get(name) if self.remake else None
                self._arrays[index, name] = allocate(scan.shape, dtype, scan.local_rows, remake)
            return self._arrays[index, name]


def _converted(name: str, values: Any, block: Block) -> np.ndarray:
    if name not in SAMPLE_ARRAYS:
        raise UndriftError(f"A block has no array '{name}'. Return any of: {', '.join(SAMPLE_ARRAYS)}.")
    if np.shape(values) != block.shape:
        got = "None" if values is None else f"shape {np.shape(values)}"
        raise UndriftError(f"The new {name} must have the shape of the block, {block.shape}; the function gave {got}.")
    dtype, unit = SAMPLE_ARRAYS[name]
    return as_numbers(values, name, dtype or block.scan.signal.dtype, unit)


def _pointing(block: Block, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What goes with a new ra or dec: the other of the two, and the pixels of the samples that have moved."""
    scan = block.scan
    complete = "ra" in arrays and "dec" in arrays
    if not scan.has_positions and not complete:
        raise UndriftError("Return both ra and dec, or neither.")
    follow = "pixel" not in arrays and scan.grid is not None and scan.grid.wcs is not None
    if not scan.has_positions or (complete and not follow):
        return {}
    old_ra, old_dec = block.coordinates()
    ra, dec = arrays.get("ra", old_ra), arrays.get("dec", old_dec)
    more = {"ra": ra, "dec": dec} if scan.ra is None else {}
    if follow and scan.grid is not None:
        moved = ((ra != old_ra) | (dec != old_dec)) & np.isfinite(ra) & np.isfinite(dec)
        if moved.any():
            more["pixel"] = block.pixel.copy()
            more["pixel"][moved] = scan.grid.pixel_at(ra[moved], dec[moved])
    return more


def _warn_of_flags(counts: Counter[str]) -> None:
    if counts["kept"]:
        warn(
            f"A rewrite returned flags without reading block.flags, which would have made "
            f"{counted(counts['kept'], 'bad sample')} good. The old flags were kept as well. Return "
            "block.flags | new to add flags, or pass unflag=True to clear some."
        )
    if counts["cleared"]:
        warn(
            f"A rewrite cleared the flags of {counted(counts['cleared'], 'bad sample')}. If that is meant, pass "
            "unflag=True. To add flags, return block.flags | new."
        )
