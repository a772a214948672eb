"""What the steps between two products removed."""

import numpy as np

from undrift import Block, SkyMap, Timelines, UndriftError, note, step
from undrift.sdk import unit_text
from undrift_steps.toolkit import Maps, bin_moments, grid_of, sky_map

_NAME_BOTH = "'before' and 'after' are the same. In a recipe, name the two steps: 'from: [earlier, later]'."


@step
def removed_timelines(before: Timelines, after: Timelines) -> Timelines:
    """Give the signal that was removed between two steps: before minus after. In a recipe, name both with `from`.

    The flags, weights and pixels are those of `after`, so a plot of the result also shows what was flagged.
    """
    _check_pair(before, after)

    def subtract(block: Block) -> dict[str, np.ndarray]:
        with np.errstate(invalid="ignore"):
            return {"signal": _same_block(before, block).signal - block.signal}

    return after.rewrite(subtract, "subtracting").replace(drifts=())


@step(memory=Maps(per_thread=4, shared=14))
def removed_map(before: Timelines | SkyMap, after: Timelines | SkyMap) -> SkyMap:
    """Map what was removed between two steps: the map before minus the map after. In a recipe, name both with `from`.

    Timelines count as their naive map, each with its own flags and weights, so glitches that were flagged show too.
    Drifts show as stripes. If the sources show, the steps took flux from them. The error is that of `after`, to
    compare with.
    """
    _check_pair(before, after)
    later = after if isinstance(after, SkyMap) else sky_map(after, bin_moments(after))
    if isinstance(before, Timelines) and isinstance(after, Timelines) and before.grid != after.grid:
        before = before.rewrite(lambda block: {"pixel": _same_block(after, block).pixel}, grid=grid_of(after))
    earlier = before if isinstance(before, SkyMap) else sky_map(before, bin_moments(before))
    if earlier.grid != later.grid:
        raise UndriftError("'before' and 'after' are on different grids. Take both from after the step project.")
    image = earlier.image - later.image
    if np.isfinite(image).any():
        note(rms=float(np.nanstd(image)))
    return later.replace(image=image, error=np.where(np.isfinite(image), later.error, np.nan), layers={})


def _same_block(data: Timelines, block: Block) -> Block:
    """The same detectors of the same scan, in other timelines."""
    return Block(data.scans[block.index], block.index, block.rows)


def _check_pair(before: Timelines | SkyMap, after: Timelines | SkyMap) -> None:
    if before is after:
        raise UndriftError(_NAME_BOTH)
    if before.unit != after.unit:
        units = [unit_text(product.unit) or "no unit" for product in (before, after)]
        raise UndriftError(f"'before' is in {units[0]} and 'after' in {units[1]}, so they cannot be subtracted.")
    both_timelines = isinstance(before, Timelines) and isinstance(after, Timelines)
    if both_timelines and _shapes(before) != _shapes(after):
        raise UndriftError("'before' and 'after' must have the same scans, detectors and samples.")


def _shapes(data: Timelines | SkyMap) -> list[tuple[int, int]]:
    return [scan.shape for scan in getattr(data, "scans", ())]
