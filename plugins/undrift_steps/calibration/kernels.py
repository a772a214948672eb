"""The loops of self-calibration, over runs: short, unbroken pieces of timelines.

A sample is gain * sky(position + offset) + baseline + white noise. The sky is a spline, and the offset is the array's
at that time. Each run's baseline is a smoothing spline: its second differences D b are random, with inverse variance
q. With weights W that noise is inverted exactly, whatever samples are missing:

    N^-1 r = W (r - b),    (W + q D'D) b = W r.

Each sample of that solve waits for the last, so runs lie side by side in bundles of WIDTH, each solved at once.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from undrift_steps.numerics.compiled import kernel, lean_kernel
from undrift_steps.numerics.splines import PLACE_ROWS, add_at, locate, slopes_at, value_at, values_at
from undrift_steps.numerics.vectors import WIDTH, load, repeated, store, total

OUTLIER = 3.0  # sigma, beyond which a sample's weight falls as the inverse square of its residual
ARRAY_EFFECTS = 3
WORK_ROWS = 4 + PLACE_ROWS  # of the kernels' `work`, each one as long as the longest bundle
# Sigma for each knot. On fainter sky the fitted curvature is largely noise, and stripes, which feign a smear.
_CLEAR_SLOPE = 5.0
_RIDGE = 1e-12  # keeps the baseline of a run without weight at zero
_STIFFER = 16.0  # which halves the frequency
_CLIP = 2.5  # times the mean absolute step: larger steps count as this large
_CLIPPED_MEAN = 0.778  # what that makes of the mean absolute value of a unit Gaussian


_loop = partial(kernel, _nrt=False)  # they allocate nothing, so the slices of each run need no counting


class Runs(NamedTuple):
    """Bundles of runs, laid end to end. A bundle has the first sample of each of its runs, then the second, and so on.

    Those from `x` on have a float32 value for each sample. Samples without weight fill up the shorter runs.
    """

    edges: np.ndarray
    """Where each bundle starts, and where the last one ends."""
    first_time: np.ndarray
    """The index of each run's first sample among the times of all scans."""
    length: np.ndarray
    """Each run's own; 0 for those that fill up the last bundle."""
    x: np.ndarray
    y: np.ndarray
    signal: np.ndarray
    given_weight: np.ndarray
    """Relative to the others of its run, and 0 for a bad sample."""


class Linear(NamedTuple):
    """What the present model makes of each sample of some `Runs`, in float32."""

    x: np.ndarray
    y: np.ndarray
    model: np.ndarray
    slope_x: np.ndarray
    slope_y: np.ndarray
    steepness: np.ndarray
    """The square of the slope that a sample there may meet."""
    residual: np.ndarray
    """The signal less the model and the baseline."""
    weight: np.ndarray
    by_array: np.ndarray
    """(3, samples): the model's derivatives by the array's scale, its angle and the variance of its smear."""


class ArrayState(NamedTuple):
    """The focal plane and the smear. `pivot` and `velocity` are (times, 2)."""

    pivot: np.ndarray
    velocity: np.ndarray
    stretch: np.ndarray
    """The error of scale, the angle in radians, and how much of either is one unit."""
    unsmeared: np.ndarray
    """The flattened knots of the sky without the smear."""
    delays: np.ndarray
    shares: np.ndarray
    """Of that sky at those delays."""
    trial_variance: float
    """That of this smear. The model's own is `variance`, and smaller if it is near zero."""
    variance: float


class Unknowns(NamedTuple):
    """A model, a change to one, or the gradient of its likelihood."""

    knots: np.ndarray
    """Flattened."""
    offsets: np.ndarray
    """(times, 2), flattened: along x and y, in knots."""
    gains: np.ndarray
    """For each run."""
    array: np.ndarray


@lean_kernel
def _factorise(work: np.ndarray, weight: np.ndarray, stiffness: Any) -> None:
    """A bundle's W / q + D'D as L diag(p) L'.

    The last two rows of `work` get the two bands of L below its diagonal; the second is also 1 / p.
    """
    last, one, nears, fars = len(weight) // WIDTH - 1, repeated(1.0), work[-2], work[-1]
    softness = one / stiffness
    near = far = farther = coupling = repeated(0.0)
    for j in range(last + 1):
        inner = min(j, last - j)
        bends = repeated(_RIDGE + (6.0 if inner > 1 else 5.0 if inner else 1.0))
        pivot = softness * load(weight, j * WIDTH) + bends - farther - near * coupling
        coupling = repeated(-4.0 if 0 < j < last - 1 else -2.0) - near
        farther, far = far, one / pivot
        near = coupling * far
        store(nears, j * WIDTH, near)
        store(fars, j * WIDTH, far)


@lean_kernel
def _baseline(out: np.ndarray, values: np.ndarray, work: np.ndarray, weight: np.ndarray, stiffness: Any) -> None:
    """That of a bundle's values, once it has been factorised in `work`."""
    softness, nears, fars = repeated(1.0) / stiffness, work[-2], work[-1]
    next_one = next_two = last_one = last_two = repeated(0.0)
    for i in range(0, len(weight), WIDTH):
        value = softness * load(weight, i) * load(values, i) - next_one
        next_one, next_two = next_two + load(nears, i) * value, load(fars, i) * value
        store(out, i, next_two)
    for i in range(len(weight) - WIDTH, -1, -WIDTH):
        last_one, last_two = load(out, i) - load(fars, i) * last_two - load(nears, i) * last_one, last_one
        store(out, i, last_one)


@lean_kernel
def _noise_level(work: np.ndarray, sums: np.ndarray, bad: np.ndarray, count: int, width: int) -> float:
    """The white noise that would give the second differences of means over `width` samples; 0 if there are none.

    `sums` and `bad` are the running sums of `count` values and of their being bad. Outliers hardly count.
    Unlike the model's white noise, this works on the scale of the beam too, and on the sky's steep residuals.
    """
    places, good = count + 1 - 3 * width, 0
    second, third, fourth, last_bad = sums[width:], sums[2 * width :], sums[3 * width :], bad[3 * width :]
    for i in range(places):
        whole = last_bad[i] == bad[i]
        work[i] = abs(fourth[i] - 3 * third[i] + 3 * second[i] - sums[i]) if whole else 0.0
        good += whole
    if good < width:
        return 0.0
    mean = np.inf
    for _ in range(8):
        total, limit = 0.0, _CLIP * mean
        for i in range(places):
            total += work[i] if work[i] < limit else limit
        mean = total / good
    return mean / (_CLIPPED_MEAN * np.sqrt(6 * width))


@lean_kernel
def _on_sky(place: float, knots: int) -> float:
    return min(max(place, 1.0), knots - 2.01)


@lean_kernel
def _smeared(array: ArrayState, width: int, height: int, x: float, y: float, time: int) -> float:
    here = total = value_at(array.unsmeared, width, x, y)
    for k in range(len(array.delays)):
        earlier_x = _on_sky(x - array.delays[k] * array.velocity[time, 0], width)
        earlier_y = _on_sky(y - array.delays[k] * array.velocity[time, 1], height)
        total += array.shares[k] * (value_at(array.unsmeared, width, earlier_x, earlier_y) - here)
    return total


@_loop
def linearise(
    runs: Runs, linear: Linear, model: Unknowns, array: ArrayState, steepness: np.ndarray, beam: int, work: np.ndarray,
    levels: np.ndarray,
) -> None:  # fmt: skip
    """Scan the model. `levels`, (runs, 2), gets the residuals' noise on the scales of one sample and of `beam`."""
    height, width = steepness.shape
    sums, bad, (scale, angle, unit) = work[0], work[1], array.stretch
    sums[0] = bad[0] = 0.0
    smears = len(array.delays) > 0
    for run in range(len(runs.first_time)):
        start, gain = runs.edges[run // WIDTH] + run % WIDTH, model.gains[run]
        for j in range(runs.length[run]):
            i, time = np.uint64(start + j * WIDTH), runs.first_time[run] + j
            out_x, out_y = runs.x[i] - array.pivot[time, 0], runs.y[i] - array.pivot[time, 1]
            x = _on_sky(runs.x[i] + model.offsets[2 * time] + scale * out_x - angle * out_y, width)
            y = _on_sky(runs.y[i] + model.offsets[2 * time + 1] + scale * out_y + angle * out_x, height)
            value, slope_x, slope_y = slopes_at(model.knots, width, x, y)
            smear = (_smeared(array, width, height, x, y, time) - value) / array.trial_variance if smears else 0.0
            value += array.variance * smear
            linear.by_array[0, i] = gain * unit * (slope_x * out_x + slope_y * out_y)
            linear.by_array[1, i] = gain * unit * (slope_y * out_x - slope_x * out_y)
            linear.by_array[2, i] = gain * smear
            linear.x[i], linear.y[i], linear.model[i] = x, y, gain * value
            linear.slope_x[i], linear.slope_y[i] = gain * slope_x, gain * slope_y
            linear.steepness[i] = gain * gain * steepness[int(y + 0.5), int(x + 0.5)]
            sums[j + 1] = sums[j] + (runs.signal[i] - gain * value if runs.given_weight[i] > 0 else 0.0)
            bad[j + 1] = bad[j] + (runs.given_weight[i] == 0)
        for k in range(2):
            levels[run, k] = _noise_level(work[2], sums, bad, runs.length[run], beam if k else 1)


@_loop
def reweigh(
    runs: Runs,
    linear: Linear,
    white: np.ndarray,
    stiffness: np.ndarray,
    error: float,
    afresh: bool,
    work: np.ndarray,
    steepest: np.ndarray,
) -> None:
    """Weight the samples, for each run's `white` variance and an unexplained pointing `error` in knots.

    Outliers lose weight. The search for them goes on from the last weights, or starts `afresh`. `steepest`, (runs, 2),
    gets the steepness and the residual of the good sample where each run's sky is steepest.
    """
    residual, baseline, expected = work[0], work[1], work[2]
    for bundle in range(len(runs.edges) - 1):
        start, stop, first = runs.edges[bundle], runs.edges[bundle + 1], bundle * WIDTH
        weight, steepness, left = linear.weight[start:stop], linear.steepness[start:stop], linear.residual[start:stop]
        signal, model, given = runs.signal[start:stop], linear.model[start:stop], runs.given_weight[start:stop]
        noise, q = load(white, first), load(stiffness, first)
        for i in range(0, stop - start, WIDTH):
            own = load(given, i)
            store(residual, i, load(signal, i) - load(model, i))
            store(expected, i, own / (noise + own * repeated(error * error) * load(steepness, i)))
        for i in range(stop - start if afresh else 0):
            weight[i] = expected[i]
        for _ in range(3 if afresh else 1):
            _factorise(work, weight, q)
            _baseline(baseline, residual, work, weight, q)
            for i in range(stop - start):
                left[i] = residual[i] - baseline[i]
                excess = expected[i] * (residual[i] - baseline[i]) ** 2 * (1 / OUTLIER**2)
                weight[i] = expected[i] / excess if excess > 1 else expected[i]
        by_smear = linear.by_array[2, start:stop]
        for run in range(first, first + WIDTH):
            most, left_there, clear = 0.0, 0.0, _CLEAR_SLOPE**2 * white[run]
            for j in range(runs.length[run]):
                at = np.uint64(j * WIDTH + run - first)
                by_smear[at] *= steepness[at] >= clear
                if steepness[at] > most and given[at] > 0:
                    most, left_there = steepness[at], left[at]
            steepest[run, 0], steepest[run, 1] = most, left_there


@_loop
def keep_sharp_slopes(runs: Runs, linear: Linear, stiffness: np.ndarray, work: np.ndarray) -> None:
    """Take from the slopes what changes far more slowly than the baseline.

    That part tells nothing of a slow offset. But times a quick one it would imitate any noise that detectors share.
    """
    smooth = work[0]
    for bundle in range(len(runs.edges) - 1):
        start, stop = runs.edges[bundle], runs.edges[bundle + 1]
        weight, stiffer = linear.weight[start:stop], repeated(_STIFFER) * load(stiffness, bundle * WIDTH)
        _factorise(work, weight, stiffer)
        for slope in (linear.slope_x[start:stop], linear.slope_y[start:stop]):
            _baseline(smooth, slope, work, weight, stiffer)
            for i in range(stop - start):
                slope[i] -= smooth[i]


@lean_kernel
def _less_change(
    values: np.ndarray, runs: Runs, bundle: int, linear: Linear, gains: np.ndarray, width: int, change: Unknowns,
    whole: bool, places: np.ndarray,
) -> None:  # fmt: skip
    """values = -J change, on one bundle: for the `whole` model, or else for the sky alone. It fills the `places`."""
    start, stop, first = runs.edges[bundle], runs.edges[bundle + 1], bundle * WIDTH
    x, y, model = linear.x[start:stop], linear.y[start:stop], linear.model[start:stop]
    locate(places, x, y, width, len(change.knots) // width)
    values_at(values[: stop - start], change.knots, width, places)
    level = load(model, 0)  # a constant belongs to the baseline, and would cost precision
    gain, gain_change = load(gains, first), load(change.gains, first)
    for i in range(0, stop - start, WIDTH):
        store(values, i, gain_change * (level - load(model, i)) - gain * load(values, i))
    if not whole:
        return
    slope_x, slope_y = linear.slope_x[start:stop], linear.slope_y[start:stop]
    for lane in range(WIDTH):
        offsets = change.offsets[2 * runs.first_time[first + lane] :]
        for j in range(runs.length[first + lane]):
            at = np.uint64(j * WIDTH + lane)
            values[at] -= slope_x[at] * offsets[2 * j] + slope_y[at] * offsets[2 * j + 1]
    for k in range(ARRAY_EFFECTS):
        column, amount = linear.by_array[k, start:stop], change.array[k]
        for i in range(stop - start if amount else 0):
            values[i] -= amount * column[i]


@_loop
def less_changes(
    values: np.ndarray, runs: Runs, linear: Linear, gains: np.ndarray, width: int, change: Unknowns, work: np.ndarray
) -> None:
    """values = -J change, on all runs."""
    for bundle in range(len(runs.edges) - 1):
        _less_change(values[runs.edges[bundle] :], runs, bundle, linear, gains, width, change, True, work)


@_loop
def add_gradient(
    runs: Runs,
    linear: Linear,
    gains: np.ndarray,
    stiffness: np.ndarray,
    width: int,
    change: Unknowns,
    with_residual: bool,
    whole: bool,
    work: np.ndarray,
    out: Unknowns,
) -> None:
    """Add J' N^-1 (r - J change) to `out`, where J is the model's derivative and r its residual or nothing.

    The `change` of the gains is relative. Unless the model is `whole`, only the sky changes, and gets a gradient.
    """
    values, baseline, places = work[0], work[1], work[2:]
    for bundle in range(len(runs.edges) - 1):
        start, stop, first = runs.edges[bundle], runs.edges[bundle + 1], bundle * WIDTH
        weight = linear.weight[start:stop]
        signal, model, q = runs.signal[start:stop], linear.model[start:stop], load(stiffness, first)
        _less_change(values, runs, bundle, linear, gains, width, change, whole, places)
        for i in range(stop - start if with_residual else 0):
            values[i] += signal[i] - model[i]
        _factorise(work, weight, q)
        _baseline(baseline, values, work, weight, q)
        for i in range(stop - start):
            values[i] = weight[i] * (values[i] - baseline[i])
        if whole:
            _add_to_effects(values, runs, bundle, linear, out)
        for i in range(0, stop - start, WIDTH):
            store(values, i, load(gains, first) * load(values, i))
        add_at(values[: stop - start], out.knots, width, places)


@lean_kernel
def _add_to_effects(values: np.ndarray, runs: Runs, bundle: int, linear: Linear, out: Unknowns) -> None:
    """Add J' values, on one bundle, for all but the sky."""
    start, stop, first = runs.edges[bundle], runs.edges[bundle + 1], bundle * WIDTH
    slope_x, slope_y, model = linear.slope_x[start:stop], linear.slope_y[start:stop], linear.model[start:stop]
    along_model, level = load(out.gains, first), load(model, 0)
    for i in range(0, stop - start, WIDTH):
        along_model = along_model + (load(model, i) - level) * load(values, i)
    store(out.gains, first, along_model)
    for lane in range(WIDTH):
        score = out.offsets[2 * runs.first_time[first + lane] :]
        for j in range(runs.length[first + lane]):
            at = np.uint64(j * WIDTH + lane)
            score[2 * j] += slope_x[at] * values[at]
            score[2 * j + 1] += slope_y[at] * values[at]
    for k in range(ARRAY_EFFECTS):
        column, along_column = linear.by_array[k, start:stop], 0.0
        for i in range(stop - start):
            along_column += column[i] * values[i]
        out.array[k] += along_column


@_loop
def add_weights(runs: Runs, linear: Linear, gains: np.ndarray, width: int, out: np.ndarray) -> None:
    """Add each sample's weight to the nearest of the flattened knots."""
    for bundle in range(len(runs.edges) - 1):
        for i in range(np.uint64(runs.edges[bundle]), np.uint64(runs.edges[bundle + 1])):
            gain = gains[np.uint64(bundle * WIDTH) + i % np.uint64(WIDTH)]
            out[int(linear.y[i] + 0.5) * width + int(linear.x[i] + 0.5)] += linear.weight[i] * gain * gain


@lean_kernel
def _shares_of_product(
    out: np.ndarray, one: np.ndarray, one_base: np.ndarray, other: np.ndarray, other_base: np.ndarray,
    weight: np.ndarray, stiffness: Any,
) -> Any:  # fmt: skip
    """Each sample's share of one' N^-1 other, from their baselines. Returns each run's sum.

    v' N^-1 v = (v - b)' W (v - b) + q |D b|^2, in which no share is negative.
    """
    sums = repeated(0.0)
    for i in range(0, len(weight), WIDTH):
        share = load(weight, i) * (load(one, i) - load(one_base, i)) * (load(other, i) - load(other_base, i))
        if 0 < i < len(weight) - WIDTH:
            share = share + stiffness * _bend(one_base, i) * _bend(other_base, i)
        store(out, i, share)
        sums = sums + share
    return sums


@lean_kernel
def _bend(values: np.ndarray, i: int) -> Any:
    return load(values, i - WIDTH) - repeated(2.0) * load(values, i) + load(values, i + WIDTH)


@_loop
def add_information(runs: Runs, linear: Linear, stiffness: np.ndarray, work: np.ndarray, out: Unknowns) -> None:
    """Add what the samples tell of each unknown but the sky, were the others known.

    That is the elements xx, xy and yy of the information on the offset at each time, and that on each run's gain and
    on the array's effects. The offset is taken to change more slowly than the baseline.
    """
    values, base, base_y, xx, xy, yy = work[0], work[1], work[2], work[3], work[4], work[5]
    for bundle in range(len(runs.edges) - 1):
        start, stop, first = runs.edges[bundle], runs.edges[bundle + 1], bundle * WIDTH
        slope_x, slope_y, model = linear.slope_x[start:stop], linear.slope_y[start:stop], linear.model[start:stop]
        weight, q = linear.weight[start:stop], load(stiffness, first)
        _factorise(work, weight, q)
        _baseline(base, slope_x, work, weight, q)
        _baseline(base_y, slope_y, work, weight, q)
        _shares_of_product(xx, slope_x, base, slope_x, base, weight, q)
        _shares_of_product(xy, slope_x, base, slope_y, base_y, weight, q)
        _shares_of_product(yy, slope_y, base_y, slope_y, base_y, weight, q)
        for lane in range(WIDTH):
            sums = out.offsets[3 * runs.first_time[first + lane] :]
            for j in range(runs.length[first + lane]):
                at = np.uint64(j * WIDTH + lane)
                sums[3 * j] += xx[at]
                sums[3 * j + 1] += xy[at]
                sums[3 * j + 2] += yy[at]

        for i in range(0, stop - start, WIDTH):
            store(values, i, load(model, i) - load(model, 0))
        _baseline(base, values, work, weight, q)
        store(out.gains, first, load(out.gains, first) + _shares_of_product(xx, values, base, values, base, weight, q))
        for k in range(ARRAY_EFFECTS):
            column = linear.by_array[k, start:stop]
            _baseline(base, column, work, weight, q)
            out.array[k] += total(_shares_of_product(xx, column, base, column, base, weight, q))
