"""The inverse covariance of white plus slow noise, exactly and with any gaps, by a Kalman filter and its transpose.

A timeline's noise is n(t) = sum over k of shape[t, k] x_k(t), plus white noise. Each state relaxes and is kicked:

    x_k(t) = memory[t, k] x_k(t - 1) + a random kick of variance growth[t, k] variance_k level(t)

A few states with different memories add up to 1/f noise. One that never forgets is a drift of a given shape, one
with a sine for its shape is a spectral line, and one that forgets between legs is an offset for each leg. The filter
factorises the covariance as N = L D L', at a cost that grows with the number of samples and not with the gaps.

The kernels take timelines in tiles, (tiles, times, WIDTH), so that one instruction serves WIDTH detectors.
"""

from typing import NamedTuple

import numpy as np

from undrift_steps.numerics.compiled import lean_kernel
from undrift_steps.numerics.vectors import WIDTH, load, repeated, store

FREE_VARIANCE = 1e8
"""Over the white noise's: the variance of a state about which nothing is assumed."""


class States(NamedTuple):
    """What the detectors of a scan have alike. The tables are (times, states); the first `free` states are drifts."""

    shape: np.ndarray
    memory: np.ndarray
    growth: np.ndarray
    leg: np.ndarray
    free: int


class Levels(NamedTuple):
    """What differs among the detectors of some tiles."""

    white_weight: np.ndarray  # (tiles, WIDTH): the inverse variance of the white noise; 0 for no detector
    variance: np.ndarray  # (tiles, states, WIDTH)
    leg_level: np.ndarray  # (tiles, legs, WIDTH): multiplies the kicks' variance in each leg
    restarts: np.ndarray  # rows of (tile, time, lane), sorted, at which the drifts start anew; one row past the end


@lean_kernel
def factorise(
    gains: np.ndarray, work: np.ndarray, codes: np.ndarray, weight_of_code: np.ndarray, states: States, levels: Levels
) -> None:
    """Fill `gains`, (tiles, times, states + 1, WIDTH), with the Kalman gains and, last, the diagonal of D^-1.

    A sample's white noise has the weight white_weight * weight_of_code[code]; zero makes it a gap.
    `work` is (states + 2, states, WIDTH): the states' covariance, then its product with the shape, twice.
    """
    tiles, times, _ = codes.shape
    count = states.shape.shape[1]
    row = count * WIDTH
    before, product = count * row, (count + 1) * row
    one, zero, restart = repeated(1.0), repeated(0.0), 0
    for tile in range(tiles):
        for t in range(times):
            for lane in range(WIDTH):
                gains[tile, t, count, lane] = weight_of_code[codes[tile, t, lane]]
        for at in range(0, (count + 2) * row, WIDTH):
            store(work, at, zero)
        white_weight, inverse = load(levels.white_weight, tile * WIDTH), zero
        for t in range(times):
            while levels.restarts[restart, 0] == tile and levels.restarts[restart, 1] == t:
                lane = levels.restarts[restart, 2]
                for k in range(states.free):
                    work[k, k, lane] += levels.variance[tile, k, lane]
                restart += 1
            level = load(levels.leg_level, (tile * levels.leg_level.shape[1] + states.leg[t]) * WIDTH)
            # One sweep over the lower triangle takes in the last sample, relaxes, kicks, and multiplies by the shape.
            for i in range(count):
                shape_i, memory_i = repeated(states.shape[t, i]), repeated(states.memory[t, i])
                before_i = load(work, before + i * WIDTH)
                gain_i, sum_i = before_i * inverse, zero
                for j in range(i):
                    at = i * row + j * WIDTH
                    value = load(work, at) - gain_i * load(work, before + j * WIDTH)
                    value = value * (memory_i * repeated(states.memory[t, j]))
                    store(work, at, value)
                    sum_i = sum_i + value * repeated(states.shape[t, j])
                    store(work, product + j * WIDTH, load(work, product + j * WIDTH) + value * shape_i)
                at = i * row + i * WIDTH
                kick = load(levels.variance, tile * row + i * WIDTH) * level * repeated(states.growth[t, i])
                value = (load(work, at) - gain_i * before_i) * (memory_i * memory_i) + kick
                store(work, at, value)
                store(work, product + i * WIDTH, sum_i + value * shape_i)
            slow = zero
            for i in range(count):
                slow = slow + load(work, product + i * WIDTH) * repeated(states.shape[t, i])
            first = (tile * times + t) * (row + WIDTH)
            weight = load(gains, first + row) * white_weight
            inverse = weight / (one + weight * slow)
            store(gains, first + row, inverse)
            for i in range(count):
                store(gains, first + i * WIDTH, load(work, product + i * WIDTH) * inverse)
            before, product = product, before


@lean_kernel
def weigh(lines: np.ndarray, gains: np.ndarray, work: np.ndarray, states: States) -> None:
    """Multiply the timelines by N^-1 in place, given their `gains`. They come out zero in the gaps."""
    tiles, times, _ = lines.shape
    count = states.shape.shape[1]
    row, zero = count * WIDTH, repeated(0.0)
    for tile in range(tiles):
        for k in range(count):
            store(work, k * WIDTH, zero)
        foreseen = zero
        for t in range(times):
            at, first, ahead = (tile * times + t) * WIDTH, (tile * times + t) * (row + WIDTH), min(t + 1, times - 1)
            innovation = load(lines, at) - foreseen
            store(lines, at, innovation * load(gains, first + row))
            # Summed in two parts, so that only one product has to wait for the innovation.
            known, response = zero, zero
            for k in range(count):
                memory, shape = repeated(states.memory[ahead, k]), repeated(states.shape[ahead, k])
                state, gain = load(work, k * WIDTH) * memory, load(gains, first + k * WIDTH) * memory
                known, response = known + state * shape, response + gain * shape
                store(work, k * WIDTH, state + gain * innovation)
            foreseen = known + response * innovation
        for k in range(count):
            store(work, k * WIDTH, zero)
        result = zero
        for t in range(times - 1, -1, -1):
            at, first, ahead = (tile * times + t) * WIDTH, (tile * times + t) * (row + WIDTH), min(t + 1, times - 1)
            known, response = load(lines, at), zero
            for k in range(count):
                memory, gain = repeated(states.memory[ahead, k]), load(gains, first + k * WIDTH)
                state, shape = load(work, k * WIDTH) * memory, repeated(states.shape[ahead, k]) * memory
                known, response = known + gain * state, response + gain * shape
                store(work, k * WIDTH, state - shape * result)
            result = known - response * result
            store(lines, at, result)


@lean_kernel
def add_slow_noise(
    line: np.ndarray,
    bits: np.ndarray,
    kicks: np.ndarray,
    level: np.ndarray,
    shape: np.ndarray,
    memory: np.ndarray,
    sigma: np.ndarray,
    state: np.ndarray,
) -> None:
    """Add a draw of the states to one timeline. Each state is kicked up or down by one of the random `bits`.

    `kicks` is the root of the growth, `level` that of the leg's level at each time, `sigma` that of the variances.
    """
    for t in range(len(line)):
        for k in range(len(state)):
            sign = 2.0 * ((bits[t] >> k) & 1) - 1.0
            state[k] = state[k] * memory[t, k] + sign * kicks[t, k] * sigma[k] * level[t]
            line[t] += state[k] * shape[t, k]
