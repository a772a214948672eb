"""Weigh detectors by their noise, and flag those that have none."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from undrift import Block, Flag, Timelines, note, step, warn
from undrift.sdk import counted
from undrift_steps.cleaning.blind import are_blind, response_sums
from undrift_steps.cleaning.losses import MOST_DISCARDED
from undrift_steps.cleaning.naive_sky import NaiveSky
from undrift_steps.model.geometry import ARRAY, Geometry
from undrift_steps.model.noise import usual_noise, white_noise
from undrift_steps.model.residual import FLAT_SHARE, MAPS, SkyFit
from undrift_steps.numerics.robust import median_where, scatter_where, white_level
from undrift_steps.toolkit import bin_moments, with_flag

_FEWEST = 10  # samples that a scatter can be told from
_ALIKE = 3.0  # a factor in noise
_HEAVIEST = 1e4  # times the median weight


@step
def flag_dead(
    data: Timelines,
    *,
    quiet: Annotated[
        float, Field(ge=0, lt=1, description="Dead: less white noise than this times the median.")
    ] = 0.003,
    noisy: Annotated[float | None, Field(gt=1, description="Also flag those with more than this times it.")] = None,
    quiet_in_array: Annotated[
        float, Field(ge=0, lt=1, description="Dead too, among 16 or more that are alike: less than this times theirs.")
    ] = 0.2,
) -> Timelines:
    """Flag the timelines that stay constant while the others do not, and optionally the very noisy ones.

    A dead detector may still read some noise of the electronics, and would then get the most weight of all. So in an
    array of like detectors, one that is far quieter than the quietest tenth is flagged too.

    It warns if the noisy ones are over 3% of the timelines. The constant ones hold nothing that could be lost.
    """
    dead, too_noisy = [], []
    for level in white_noise(data):
        usual = usual_noise([level])
        too_noisy.append(level > (noisy or np.inf) * usual)
        dead.append((level <= quiet * usual) | (level < quiet_in_array * _quietest_of_alike(level)) | too_noisy[-1])
    note(dead_timelines=int(sum(map(np.count_nonzero, dead))))
    if (share := np.concatenate(too_noisy).mean()) > MOST_DISCARDED:
        warn(
            f"{share:.1%} of the timelines were flagged as noisy. To keep them, raise 'noisy' and let weigh weigh them."
        )
    if not any(map(np.any, dead)):
        return data
    return data.rewrite(lambda block: with_flag(block, dead[block.index][block.rows, None], Flag.DEAD), "flagging")


def _quietest_of_alike(levels: np.ndarray) -> float:
    """The noise that nine in ten detectors exceed; NaN unless they are many and alike."""
    if len(levels := levels[levels > 0]) < ARRAY:
        return np.nan
    low, high = np.quantile(levels, [0.1, 0.9])
    return float(low) if high < _ALIKE * low else np.nan


@step(memory=MAPS)
def weigh(
    data: Timelines,
    *,
    per: Annotated[
        Literal["detector", "leg"], Field(description="A weight for each timeline, or each leg.")
    ] = "detector",
    alike: Annotated[
        float,
        Field(ge=1, description="Weights within this factor of the median of a timeline's legs, or a scan's, get it."),
    ] = 1.0,
) -> Timelines:
    """Weight each timeline, or each of its legs, by the inverse variance of data minus sky.

    Run it after a first dedrifting. Masked samples, outliers and samples where the sky is steep do not count toward
    the variance, so a pass over a source costs no weight. Where too few samples share a pixel with others, the
    scatter from one sample to the next is used. A constant detector is flagged, as flag_dead does, and so is one of an
    array that does not show the sky that the others do. Weights that the data already have are rescaled.
    """
    data = flag_dead.function(data, quiet_in_array=0)
    moments = bin_moments(data)
    fit, geometry = SkyFit.of(data, moments), Geometry.of(data)
    naive = NaiveSky.of(moments, fit.sky_rms <= fit.flat)
    # Over half a beam, a change of the sky stands clear of the slow noise.
    lags = [geometry.samples_across(1 / 2, number) for number in range(len(data.scans))]
    del moments, fit

    def measure(block: Block) -> tuple[np.ndarray, np.ndarray]:
        scaled, flat, sky, sky_error = naive.compare(block)
        unmasked = (block.flags == 0) & ~np.isnan(sky)

        def variance(samples: slice | np.ndarray) -> np.ndarray:
            taken = _off_steep_sky(unmasked[:, samples], flat[:, samples])
            shared = taken & ~np.isnan(scaled[:, samples])
            scatter = scatter_where(scaled[:, samples], shared)
            alone = np.count_nonzero(shared, axis=1) < _FEWEST
            if alone.any():
                signal, weights = block.signal[alone][:, samples], block.weights[alone][:, samples]
                scatter[alone] = _white_scatter(signal, np.sqrt(np.where(taken[alone], weights, 0.0)), taken[alone])
            return scatter**2

        variances = np.tile(variance(slice(None))[:, None], block.scan.leg.max() + 1 if per == "leg" else 1)
        for leg in np.unique(block.scan.leg) if per == "leg" else ():
            of_leg = variance(np.flatnonzero(block.scan.leg == leg))
            variances[:, leg] = np.where(np.isnan(of_leg), variances[:, leg], of_leg)
        return variances, response_sums(block.signal, sky, sky_error, lags[block.index])

    measured = data.collect(measure, "scatter")
    variances, responses = ([np.concatenate([part[n] for part in parts]) for parts in measured] for n in (0, 1))
    data = _without_blind(data, list(map(are_blind, responses, lags, strict=True)))
    usual = np.nan_to_num(usual_noise(variances), nan=1.0)
    scans = []
    for scan, variance in zip(data.scans, variances, strict=True):
        factor = 1 / np.maximum(np.nan_to_num(variance, nan=usual), usual / _HEAVIEST)
        if per == "detector" and (scan.weights is None or scan.weights.ndim == 1):
            weights = factor[:, 0] * (1 if scan.weights is None else np.asarray(scan.weights))
            scans.append(scan.replace(weights=_evened(weights, alike)))
        else:
            earlier = np.ones(scan.leg.max() + 1) if scan.leg_weights is None else scan.leg_weights
            scans.append(scan.replace(leg_weights=_evened(factor * earlier, alike)))
    return data.replace(scans=scans)


def _without_blind(data: Timelines, blind: list[np.ndarray]) -> Timelines:
    if not (count := sum(map(np.count_nonzero, blind))):
        return data
    note(f"{counted(count, 'timeline')} did not show the sky that the others do: flagged as dead.")
    return data.rewrite(lambda block: with_flag(block, blind[block.index][block.rows, None], Flag.DEAD), "flagging")


def _evened(weights: np.ndarray, alike: float) -> np.ndarray:
    """Small differences gain little, and are mostly chance. On a source they favour some passes for no reason."""
    usual = np.median(weights, axis=-1, keepdims=True)
    return np.where((weights < usual * alike) & (weights > usual / alike), usual, weights)


def _off_steep_sky(use: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Each row's samples on flat sky, if most are. Interference roughens the map along its track, and must count."""
    taken = use & flat
    too_few = np.count_nonzero(taken, axis=1) < FLAT_SHARE * np.count_nonzero(use, axis=1)
    taken[too_few] = use[too_few]
    return taken


def _white_scatter(signal: np.ndarray, root_weight: np.ndarray, use: np.ndarray) -> np.ndarray:
    """Each row's noise from one sample to the next, for unit weight; NaN where there are too few pairs."""
    pairs = np.count_nonzero(use[:, 1:] & use[:, :-1], axis=1)
    return np.where(pairs >= _FEWEST, white_level(signal, use) * median_where(root_weight, use), np.nan)
