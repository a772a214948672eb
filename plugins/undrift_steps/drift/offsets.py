"""The rough first step: each timeline's own level."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from undrift import Block, Flag, Timelines, step, workspace
from undrift_steps.numerics.robust import median_where
from undrift_steps.toolkit import nothing_left, stretches, with_flag


@step
def remove_offsets(
    data: Timelines,
    *,
    method: Annotated[Literal["median", "mean"], Field(description="Of the good, unmasked samples.")] = "median",
    per: Annotated[
        Literal["scan", "leg"], Field(description="One offset for each timeline, or for each leg.")
    ] = "scan",
) -> Timelines:
    """Subtract each timeline's level, or each leg's.

    This takes some sky with it, which an SLS step of the same grouping gives back. With `per: leg`, the samples
    between legs are flagged. Where all good samples are masked, those are used.
    """
    found: list[bool] = []

    def level(block: Block) -> dict[str, np.ndarray]:
        signal, good = block.signal.copy(), block.good
        found.append(bool(good.any()))
        for span in stretches(block.scan, per):
            values, use = signal[:, span], good[:, span]
            if block.scan.has_flags:
                unmasked = block.flags[:, span] == 0
                use = unmasked | (use & ~unmasked.any(axis=1, keepdims=True))
            if method == "median":
                offsets = np.nan_to_num(median_where(values, use))
            else:
                offsets = values.sum(axis=1, where=use, dtype=float) / np.maximum(np.count_nonzero(use, axis=1), 1)
            values -= offsets[:, None].astype(values.dtype)
        return with_flag(block, per == "leg" and block.scan.leg == 0, Flag.OFF_SCAN) | {"signal": signal}

    levelled = data.rewrite(level, "offsets")
    if not any(workspace().comm.allgather(any(found))):
        raise nothing_left(data)
    return levelled
