"""The inverse covariance of white plus slow noise, exactly and with any gaps, by a Kalman filter and its transpose.

A timeline's noise is n(t) = sum over k of shape[t, k] x_k(t), plus white noise. Each state relaxes and is kicked:

    x_k(t) = memory[t, k] x_k(t - 1) + a random kick of variance kick[t, k]^2 variance_k level(t)

A few states with different memories add up to 1/f noise. One that never forgets is a drift of a given shape, one
with a sine for its shape is a spectral line, and one that forgets between legs is an offset for each leg. The filter
factorises the covariance as N = L D L', at a cost that grows with the number of samples and not with the gaps.

The kernels take timelines in tiles, (tiles, times, LANES), so that one instruction serves LANES detectors.
"""

from typing import Any, NamedTuple

import numpy as np

from undrift_steps.mapping.gls.kernels import AHEAD, Couplings, Pointing, Unknowns, add_at, scan_at
from undrift_steps.numerics.compiled import kernel, lean_kernel
from undrift_steps.numerics.vectors import LANES, gather_lanes, in_lanes, load_lanes, prefetch, store

_STRIDE = np.uint64(LANES)  # an unsigned index needs no test for counting from the end
_GAINS_AHEAD, _GAINS_IN_LINE = 512, 16  # they are fetched so far ahead, a cache line at a time
_PER_BYTE_SUM = (4 * (256**2 - 1) / 12) ** -0.5
FREE_VARIANCE = 1e8
"""Over the white noise's: the variance of a state about which nothing is assumed."""


class States(NamedTuple):
    """What the detectors of a scan have alike. The tables are (times, states); the first `free` states are drifts."""

    shape: np.ndarray
    memory: np.ndarray
    kick: np.ndarray
    leg: np.ndarray
    free: int


class Levels(NamedTuple):
    """What differs among the detectors of some tiles."""

    white_weight: np.ndarray  # (tiles, LANES): the inverse variance of the white noise; 0 for no detector
    variance: np.ndarray  # (tiles, states, LANES)
    leg_level: np.ndarray  # (tiles, legs, LANES): multiplies the kicks' variance in each leg
    restarts: np.ndarray  # rows of (tile, time, lane), sorted, at which the drifts start anew; one row past the end


@lean_kernel
def factorise(
    gains: np.ndarray, work: np.ndarray, codes: np.ndarray, weight_of_code: np.ndarray, states: States, levels: Levels
) -> None:
    """Fill `gains`, (tiles, times, states + 1, LANES), with the predictor's gains and D^-1 over the white weight.

    A sample's white noise has the weight white_weight * weight_of_code[code]; zero makes it a gap.
    `work` is (states + 2, states, LANES): the states' covariance, and its product with the shape twice.
    The gains may be float32, which halves the traffic with memory: `weigh` stays symmetric however they are rounded.
    """
    tiles, times, _ = codes.shape
    count = states.shape.shape[1]
    row = count * LANES
    before, product = count * row, (count + 1) * row
    one, zero, restart = in_lanes(1.0), in_lanes(0.0), 0
    for tile in range(tiles):
        for at in range(0, (count + 2) * row, LANES):
            store(work, at, zero)
        white_weight, inverse = load_lanes(levels.white_weight, tile * LANES), zero
        for t in range(times):
            while levels.restarts[restart, 0] == tile and levels.restarts[restart, 1] == t:
                lane = levels.restarts[restart, 2]
                for k in range(states.free):
                    work[k, k, lane] += levels.variance[tile, k, lane]
                restart += 1
            level = load_lanes(levels.leg_level, (tile * levels.leg_level.shape[1] + states.leg[t]) * LANES)
            # One sweep over the lower triangle takes in the last sample, relaxes, kicks, and multiplies by the shape.
            for i in range(count):
                shape_i, memory_i = in_lanes(states.shape[t, i]), in_lanes(states.memory[t, i])
                before_i = load_lanes(work, before + i * LANES)
                gain_i, sum_i = before_i * inverse, zero
                for j in range(i):
                    at = i * row + j * LANES
                    value = load_lanes(work, at) - gain_i * load_lanes(work, before + j * LANES)
                    value = value * (memory_i * in_lanes(states.memory[t, j]))
                    store(work, at, value)
                    sum_i = sum_i + value * in_lanes(states.shape[t, j])
                    store(work, product + j * LANES, load_lanes(work, product + j * LANES) + value * shape_i)
                at = i * row + i * LANES
                kick = load_lanes(levels.variance, tile * row + i * LANES) * level * in_lanes(states.kick[t, i] ** 2)
                value = (load_lanes(work, at) - gain_i * before_i) * (memory_i * memory_i) + kick
                store(work, at, value)
                store(work, product + i * LANES, sum_i + value * shape_i)
            slow = zero
            for i in range(count):
                slow = slow + load_lanes(work, product + i * LANES) * in_lanes(states.shape[t, i])
            first = (tile * times + t) * (row + LANES)
            weight = gather_lanes(weight_of_code, codes, (tile * times + t) * LANES)
            relative = weight / (one + weight * white_weight * slow)
            inverse = relative * white_weight
            store(gains, first + row, relative)
            for i in range(count):
                kept = in_lanes(states.memory[min(t + 1, times - 1), i])
                store(gains, first + i * LANES, load_lanes(work, product + i * LANES) * inverse * kept)
            before, product = product, before


@lean_kernel
def weigh(
    lines: np.ndarray, are_zero: bool, pointing: Pointing, couplings: Couplings, source: Unknowns, sink: Unknowns,
    gains: np.ndarray, work: np.ndarray, states: States, levels: Levels,
) -> None:  # fmt: skip
    """Replace the timelines d by N^-1 (d + M `source`), and add M' times that to `sink`. The gaps come out zero.

    If the lines `are_zero`, they are not read. The three products share their sweeps, so that the filter has work to
    do while pixels are on their way from memory.
    """
    tiles, times, _ = lines.shape
    count, zero = states.shape.shape[1], in_lanes(0.0)
    row = (count + 1) * LANES
    for tile in range(tiles):
        for k in range(count):
            store(work, k * LANES, zero)
        foreseen, white_weight = zero, load_lanes(levels.white_weight, tile * LANES)
        for t in range(times):
            at, first = (tile * times + t) * LANES, (tile * times + t) * row
            _fetch_gains(gains, first + _GAINS_AHEAD, row)
            value = scan_at(source, pointing, couplings, tile, t, at)
            innovation = (value if are_zero else value + load_lanes(lines, at)) - foreseen
            store(lines, at, innovation * load_lanes(gains, first + count * LANES) * white_weight)
            foreseen = _step_forward(work, gains, first, states, np.uint64(min(t + 1, times - 1)), innovation)
        for k in range(count):
            store(work, k * LANES, zero)
        result = load_lanes(lines, (tile * times + times - 1) * LANES)
        for t in range(times - 1, -1, -1):
            at, first = (tile * times + t) * LANES, (tile * times + t - 1) * row
            _fetch_gains(gains, first - _GAINS_AHEAD, row)
            store(lines, at, result)
            add_at(sink, pointing, couplings, tile, t, at, result, -AHEAD)
            if t:
                result = load_lanes(lines, at - LANES) + _step_back(work, gains, first, states, t, result)


@lean_kernel
def _fetch_gains(gains: np.ndarray, first: int, count: int) -> None:
    for at in range(first, first + count, _GAINS_IN_LINE):
        prefetch(gains, at)


@lean_kernel
def _step_forward(work: np.ndarray, gains: np.ndarray, first: int, states: States, ahead: int, innovation: Any) -> Any:
    """Move the states in `work` on to the time `ahead`, and return the noise that they foretell."""
    # The drifts, which forget nothing, are summed apart. That also halves the wait for the sum.
    drifts = others = in_lanes(0.0)
    for k in range(np.uint64(states.free)):
        state = load_lanes(work, k * _STRIDE) + load_lanes(gains, first + np.int64(k * _STRIDE)) * innovation
        store(work, k * _STRIDE, state)
        drifts = drifts + state * in_lanes(states.shape[ahead, k])
    for k in range(np.uint64(states.free), np.uint64(states.shape.shape[1])):
        state = load_lanes(work, k * _STRIDE) * in_lanes(states.memory[ahead, k])
        state = state + load_lanes(gains, first + np.int64(k * _STRIDE)) * innovation
        store(work, k * _STRIDE, state)
        others = others + state * in_lanes(states.shape[ahead, k])
    return drifts + others


@lean_kernel
def _step_back(work: np.ndarray, gains: np.ndarray, first: int, states: States, t: int, result: Any) -> Any:
    """The transpose of `_step_forward`: takes in the `result` at time t, and returns what that at t - 1 gains."""
    now, ahead = np.uint64(t), np.uint64(min(t + 1, len(states.shape) - 1))
    drifts = others = in_lanes(0.0)
    for k in range(np.uint64(states.free)):
        state = load_lanes(work, k * _STRIDE) - in_lanes(states.shape[now, k]) * result
        store(work, k * _STRIDE, state)
        drifts = drifts + state * load_lanes(gains, first + np.int64(k * _STRIDE))
    for k in range(np.uint64(states.free), np.uint64(states.shape.shape[1])):
        state = load_lanes(work, k * _STRIDE) * in_lanes(states.memory[ahead, k])
        state = state - in_lanes(states.shape[now, k]) * result
        store(work, k * _STRIDE, state)
        others = others + state * load_lanes(gains, first + np.int64(k * _STRIDE))
    return drifts + others


@kernel
def draw(lines: np.ndarray, seeds: np.ndarray, states: States, levels: Levels) -> None:
    """Fill the tiles with noise. On entry they hold the rms of the white noise. `seeds` is (tiles, LANES).

    The drifts are left at zero. White noise is a sum of four random bytes, and a kick is up or down: sums of either
    are Gaussian. The random numbers are a hash of seed and time, which costs a tenth of NumPy's normal ones.
    """
    tiles, times, _ = lines.shape
    count, flat = states.shape.shape[1], lines.reshape(tiles, times * LANES)
    bits, signs = np.empty(times * LANES, np.uint64), np.empty(times * LANES, np.float32)
    for tile in range(tiles):
        for t in range(times):
            for lane in range(LANES):
                bits[t * LANES + lane] = seeds[tile, lane] + np.uint64(t) * np.uint64(0x9E3779B97F4A7C15)
        for i in range(np.uint64(len(bits))):
            bits[i] = mixed = _mixed(bits[i])
            summed = (mixed & 255) + (mixed >> 8 & 255) + (mixed >> 16 & 255) + (mixed >> 24 & 255)
            flat[tile, i] *= (summed - 510) * _PER_BYTE_SUM
        root_level = np.sqrt(levels.leg_level[tile])
        for k in range(states.free, count):
            for i in range(np.uint64(len(bits))):
                signs[i] = 1.0 if bits[i] >> np.uint64(32 + k) & np.uint64(1) else -1.0
            state, sigma = in_lanes(0.0), load_lanes(np.sqrt(levels.variance[tile, k]), 0)
            for t in range(np.uint64(times)):
                at = np.int64(t * _STRIDE)
                kick = load_lanes(root_level, states.leg[t] * LANES) * sigma * in_lanes(states.kick[t, k])
                state = state * in_lanes(states.memory[t, k]) + load_lanes(signs, at) * kick
                at += tile * times * LANES
                store(lines, at, load_lanes(lines, at) + state * in_lanes(states.shape[t, k]))


@lean_kernel
def _mixed(z: np.uint64) -> np.int64:
    """SplitMix64's hash (Steele, Lea and Flood 2014)."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z ^ (z >> np.uint64(31)))
