"""How much disk a run needs, and whether it keeps every product or only checkpoints."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from undrift.errors import UndriftError, size_text
from undrift.parallel.workspace import workspace
from undrift.products.timelines import Timelines
from undrift.running.checkpoints import POINTING

Keep = Literal["auto", "all", "checkpoints"]


def bytes_needed(
    data: Timelines, products: int, ends_in_timelines: bool, is_written: Callable[[Any], bool]
) -> tuple[int, int]:
    """The bytes that so many more timelines like `data` take: if all are kept, and if checkpoints are."""
    space = workspace()
    signal = sum(scan.signal.nbytes for scan in data.scans)
    arrays = [getattr(scan, name) for scan in data.scans for name in POINTING]
    pointing = sum(array.nbytes for array in arrays if array is not None and not is_written(array))
    for_all = pointing + signal * products
    checkpoint = signal + 2 * data.size
    for_checkpoints = 2 * checkpoint + pointing * ends_in_timelines
    if 2 * signal + pointing > space.spare_memory() * space.comm.size:  # so there are scratch files
        for_all += signal + pointing
        to_place = sum(scan.signal.size for scan in data.scans if scan.pixel is None and scan.boresight is None)
        for_checkpoints += pointing + 4 * to_place  # a boresight's pixels are made anew
    return for_all, for_checkpoints


def what_to_keep(keep: Keep, for_all: int, for_checkpoints: int, free: int, folder: Path) -> Keep:
    """`keep`, or 'checkpoints' in place of 'auto' if only those fit. Refuses a run that does not fit."""
    needed = {"all": for_all, "checkpoints": for_checkpoints, "auto": min(for_all, for_checkpoints)}[keep]
    if needed > free:
        if keep == "all":
            remedy = f"With --keep checkpoints it needs {size_text(for_checkpoints)}."
        else:
            remedy = "That is with checkpoints alone. Free some, or choose another output folder."
        raise UndriftError(
            f"This run needs about {size_text(needed)} of disk in {folder}, which has {size_text(free)} free. {remedy}"
        )
    return "checkpoints" if keep == "auto" and for_all > free else keep
