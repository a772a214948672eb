"""The checks that samples pass once, as they enter a `Timelines`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from undrift.errors import UndriftError
from undrift.products.block import Block
from undrift.products.flags import BAD, Flag
from undrift.products.grid import Grid
from undrift.products.scan import SAMPLE_ARRAYS, Scan
from undrift.products.units import parse_unit, unit_text
from undrift.storage.rows import Rows


def common_unit(scans: Sequence[Scan], unit: Any) -> Any:
    """The unit given, or else the scans' own. Scans that cannot be converted to it are refused."""
    units = [found for found in (parse_unit(unit), *(scan.unit for scan in scans)) if found is not None]
    for other in units[1:]:
        if other != units[0] and not other.is_equivalent(units[0]):
            raise UndriftError(
                f"Scans in {unit_text(units[0])} and in {unit_text(other)} cannot be combined. Convert one first."
            )
    return units[0] if units else None


def admit(block: Block, unit: Any, grid: Grid | None) -> dict[str, np.ndarray]:
    """The block's arrays that must be stored: those read on demand, and a signal converted to `unit`."""
    scan = block.scan
    arrays = {name: block.fetch(name) for name in SAMPLE_ARRAYS if type(getattr(scan, name)) is Rows}
    if scan.unit is not None and scan.unit != unit:
        arrays["signal"] = block.signal * float(scan.unit.to(unit))
    if grid is not None and scan.pixel is not None and not -1 <= block.pixel.min() <= block.pixel.max() < grid.size:
        raise UndriftError(
            f"Scan {block.index} has pixel indices from {block.pixel.min()} to {block.pixel.max()}, but a grid of "
            f"{grid.shape} takes 0 to {grid.size - 1}, and -1 for none."
        )
    weights = np.ones(1) if scan.weights is None and scan.leg_weights is None else block.weights
    if (weights < 0).any() and ((weights < 0) & np.isfinite(weights) & block.good).any():
        raise UndriftError(f"Scan {block.index} has negative weights. A weight is 0 or more.")
    return arrays


def numbers_of(block: Block) -> list[np.ndarray]:
    """Every array, broadcastable to the block, that must be finite for a sample to be good."""
    scan = block.scan
    numbers = [block.signal, scan.time]
    if scan.ra is not None:
        numbers += block.coordinates()
    if (boresight := scan.boresight) is not None:
        numbers += [boresight.ra, boresight.dec, boresight.angle, boresight.offsets[block.rows].sum(1, keepdims=True)]
    if scan.weights is not None or scan.leg_weights is not None:
        numbers.append(block.weights)
    return numbers


def flag_not_finite(flags: np.ndarray, numbers: Sequence[np.ndarray]) -> np.ndarray:
    """`flags` with NOT_FINITE set where it is due; the same object if no sample needs it."""
    for values in numbers:
        if not (finite := np.isfinite(values)).all() and (due := ~finite & ((flags & BAD) == 0)).any():
            flags = flags | due * np.uint16(Flag.NOT_FINITE)
    return flags
