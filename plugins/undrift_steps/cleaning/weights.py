"""Weigh detectors by their noise, and flag those that have none."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from undrift import Block, Flag, Timelines, note, step
from undrift_steps.numerics.robust import scatter_where, white_level
from undrift_steps.toolkit import Residuals, with_flag

_FEWEST = 10  # samples that a scatter can be told from
_HEAVIEST = 1e4  # times the median weight


@step
def flag_dead(
    data: Timelines,
    *,
    quiet: Annotated[
        float, Field(ge=0, lt=1, description="Dead: less white noise than this times the median.")
    ] = 0.003,
    noisy: Annotated[float | None, Field(gt=1, description="Also flag those with more than this times it.")] = None,
) -> Timelines:
    """Flag the timelines that stay constant while the others do not, and optionally the very noisy ones."""
    levels = [np.concatenate(parts) for parts in data.collect(lambda b: white_level(b.signal, b.good), "noise levels")]
    dead = []
    for level in levels:
        usual = np.median(level[level > 0]) if (level > 0).any() else np.nan
        dead.append((level <= quiet * usual) | (level > (noisy or np.inf) * usual))
    note(dead_timelines=int(sum(map(np.count_nonzero, dead))))
    return data.rewrite(lambda block: with_flag(block, dead[block.index][block.rows, None], Flag.DEAD), "flagging")


@step
def weigh(
    data: Timelines,
    *,
    per: Annotated[
        Literal["detector", "leg"], Field(description="A weight for each timeline, or each leg.")
    ] = "detector",
) -> Timelines:
    """Weight each timeline, or each of its legs, by the inverse variance of data minus sky.

    Run it after a first dedrifting. Masked samples and outliers do not count toward the variance. A constant
    detector is flagged, as flag_dead does. Weights that the data already have are rescaled.
    """
    data = flag_dead.function(data)
    residuals_of = Residuals(data)

    def measure(block: Block) -> np.ndarray:
        residuals, use, share = residuals_of(block)
        # A sample pulls its pixel toward itself, which makes its residual smaller.
        scaled = residuals * np.sqrt(np.where(use, block.weights, 0) / (1 - share))

        def variance(samples: slice | np.ndarray) -> np.ndarray:
            values = scatter_where(scaled[:, samples], use[:, samples]) ** 2
            return np.where(np.count_nonzero(use[:, samples], axis=1) >= _FEWEST, values, np.nan)

        variances = np.tile(variance(slice(None))[:, None], block.scan.leg.max() + 1 if per == "leg" else 1)
        for leg in np.unique(block.scan.leg) if per == "leg" else ():
            own = variance(np.flatnonzero(block.scan.leg == leg))
            variances[:, leg] = np.where(np.isnan(own), variances[:, leg], own)
        return variances

    variances = [np.concatenate(parts) for parts in data.collect(measure, "scatter")]
    known = np.concatenate([variance[variance > 0] for variance in variances])
    usual = float(np.median(known)) if len(known) else 1.0
    scans = []
    for scan, variance in zip(data.scans, variances, strict=True):
        factor = 1 / np.maximum(np.nan_to_num(variance, nan=usual), usual / _HEAVIEST)
        if per == "detector" and (scan.weights is None or scan.weights.ndim == 1):
            scans.append(scan.replace(weights=factor[:, 0] * (1 if scan.weights is None else np.asarray(scan.weights))))
        else:
            earlier = np.ones(scan.leg.max() + 1) if scan.leg_weights is None else scan.leg_weights
            scans.append(scan.replace(leg_weights=factor * earlier))
    return data.replace(scans=scans)
