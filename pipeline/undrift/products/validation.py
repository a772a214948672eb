"""The checks that scans and their samples pass as they enter a `Timelines`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from undrift.errors import UndriftError
from undrift.products.block import Block
from undrift.products.flags import BAD, Flag
from undrift.products.grid import Grid
from undrift.products.scan import Scan
from undrift.products.units import parse_unit, unit_text


def common_unit(scans: Sequence[Scan], unit: Any) -> Any:
    """The unit given, or else the scans' own. Scans that cannot be converted to it are refused."""
    units = [found for found in (parse_unit(unit), *(scan.unit for scan in scans)) if found is not None]
    for other in units[1:]:
        if other != units[0] and not other.is_equivalent(units[0]):
            raise UndriftError(
                f"Scans in {unit_text(units[0])} and in {unit_text(other)} cannot be combined. Convert one first."
            )
    return units[0] if units else None


def common_grid(scans: Sequence[Scan], grid: Grid | None) -> Grid | None:
    """The grid given, or else that of the first scan that has been on one."""
    if grid is None and any(scan.pixel is not None and scan.grid is None for scan in scans):
        raise UndriftError("Scans with pixel indices need their grid: pass grid=Grid(shape=(ny, nx)).")
    return grid or next((scan.grid for scan in scans if scan.grid is not None), None)


def on_grid(scan: Scan, grid: Grid | None) -> Scan:
    """The scan as part of timelines on `grid`. It loses the pixels of another grid, or is refused if it has no more."""
    if scan.pixel is None:
        return scan
    if grid is not None and (scan.grid is None or _same_pixels(scan.grid, grid)):
        return scan._with(grid=grid)
    if not scan.has_positions:
        raise UndriftError(
            f"A scan has its pixels on {scan.grid}, and no sky positions, so it cannot move to "
            f"{'another grid, ' + repr(grid) if grid else 'timelines without a grid'}."
        )
    return scan._with(pixel=None, grid=None)


def _same_pixels(old: Grid, new: Grid) -> bool:
    """Whether every index into `old` means the same pixel in `new`, as it does if only rows are added at the end."""
    if old is new:
        return True
    if new.shape[1] != old.shape[1] or new.shape[0] < old.shape[0]:
        return False
    return old.wcs is None or new.wcs is None or old.header() == new.header()


def check_pixels(pixel: np.ndarray, grid: Grid, index: int) -> None:
    """Refuse indices of scan `index` that `grid` does not have."""
    if pixel.min() < -1 or pixel.max() >= grid.size:
        raise UndriftError(
            f"Scan {index} has pixel indices from {pixel.min()} to {pixel.max()}, but a grid of "
            f"{grid.shape} takes 0 to {grid.size - 1}, and -1 for none."
        )


def check_weights(weights: np.ndarray, flags: np.ndarray, index: int) -> None:
    """Refuse a negative weight on a good sample of scan `index`."""
    negative = weights < 0
    if negative.any() and (negative & np.isfinite(weights) & (flags & BAD == 0)).any():
        raise UndriftError(f"Scan {index} has negative weights. A weight is 0 or more.")


def numbers_of(block: Block) -> dict[str, np.ndarray]:
    """Every array, broadcastable to the block, that must be finite for a sample to be good."""
    scan = block.scan
    numbers = {"signal": block.signal, "time": scan.time}
    if scan.ra is not None:
        numbers["ra"], numbers["dec"] = block.coordinates()
    if (boresight := scan.boresight) is not None:
        numbers["boresight"] = abs(boresight.ra) + abs(boresight.dec) + abs(boresight.angle)
        numbers["offsets"] = abs(boresight.offsets[block.rows]).sum(axis=1, keepdims=True)
    if scan.has_weights:
        numbers["weights"] = block.weights
    return numbers


def flag_not_finite(flags: np.ndarray, numbers: Sequence[np.ndarray]) -> np.ndarray:
    """`flags` with NOT_FINITE set where it is due; the same object if no sample needs it."""
    for values in numbers:
        finite = np.isfinite(values)
        if finite.all():
            continue
        due = ~finite & (flags & BAD == 0)
        if due.any():
            flags = flags | due * Flag.NOT_FINITE
    return flags
