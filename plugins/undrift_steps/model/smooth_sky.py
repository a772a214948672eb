"""Fit a `Sky` to the timelines, for the part of it that a map's flat pixels cannot hold.

On bright sky that part is far above the noise, and would pass for drift, glitches or slow noise. `flatten` takes it
out: each sample then shows the sky's mean over its pixel, and whatever assumes flat pixels is right.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from undrift import Block, Flag, Scan, Timelines
from undrift.sdk import BAD, allocate
from undrift_steps.model.geometry import Geometry, neighbours_in_time
from undrift_steps.model.record import CLEANING, Calibration
from undrift_steps.model.response import Response
from undrift_steps.model.robust_map import CAUCHY_WIDTH, RobustMap, kernel_arrays, rms_from_sizes
from undrift_steps.model.scatter import IN_PIXEL
from undrift_steps.model.sky import Reader, Sky, steepness
from undrift_steps.model.strips import by_strips
from undrift_steps.numerics.binning import add_moments, mean_of
from undrift_steps.numerics.compiled import aligned_zeros, frozen, kernel, lean_kernel
from undrift_steps.numerics.robust import thinned
from undrift_steps.numerics.smoothing import separable_filter
from undrift_steps.numerics.splines import bend_through_holes, fill_holes
from undrift_steps.numerics.stretches import STRETCH, enter_stretch, fetch_stretch, new_stretch, visit_pixel
from undrift_steps.numerics.vectors import load_quad, quad, store

MISFIT_REPEATS = 10
"""A misfit of the sky is alike in the samples that follow each other, so it counts as this many times its variance."""
_MOST_ROUNDS = 4
# To undo a smear as wide as the beam, with peaks right to 2%: the nodes of the response, and the fewest rounds.
_FINE_NODES, _FINE_ROUNDS = 4, 3
_SHRINKAGE = 1 / 3  # of the misfit, from one round to the next
_NEGLIGIBLE = 0.1  # of the noise's variance: a change of the pixels' values that adds a quarter of that to a sample
_BINOMIAL = np.array([1, 4, 6, 4, 1]) / 16  # a Gaussian of one pixel rms
# Each passes longer waves than the one before: of over 2.7, 4 and 6 pixels.
_LOW_PASSES = (
    np.array([-1, 8, -28, 56, 186, 56, -28, 8, -1]) / 256,
    np.array([-1, 0, 9, 16, 9, 0, -1]) / 32,
    _BINOMIAL,
)
_NOISE_MARGIN = 2.0  # times the noise in a band, since a local power scatters widely
_NEVER_ON_SKY = BAD & ~(CLEANING | Flag.DEAD.value)


@dataclass(frozen=True)
class SmoothSky:
    """The `sky`, the `reader` that scans it, its `values` at each scan's samples, and its `average` in each pixel.

    The average is over every place at which a detector looked, so the map does not depend on what the cleaning
    discards, nor on the weights.
    """

    sky: Sky
    reader: Reader
    values: list[Any]
    average: np.ndarray

    @classmethod
    def fit(
        cls,
        data: Timelines,
        flat: RobustMap,
        stripes: np.ndarray | float = 0.0,
        noise: float = np.inf,
        *,
        for_map: bool = False,
    ) -> tuple[SmoothSky, RobustMap] | None:
        """The sky that leaves no residual in any pixel, and the map of the samples once it has flattened them.

        It does leave the noise, and the `stripes` of the `flat` map. `noise` is at least that of one sample in a map
        without the stripes. It takes a pass, or a few on a bright field. The result is None if flat pixels fit the
        samples better, as in some simulations and on empty fields.

        A sky `for_map` is fitted more closely if there is a time constant, since undoing that rests on it.
        """
        response = Calibration.of(data.meta).response
        nodes, least_rounds = (_FINE_NODES, _FINE_ROUNDS) if for_map and response and response.time_constant else (2, 1)
        reader, seen, many = Reader(data, response, nodes), flat.count > 0, flat.count > 2
        weight = np.where(seen, flat.weight, np.nan)
        usual_weight = flat.weight.sum() / flat.count.sum()
        geometry = Geometry.of(data)
        lags = [geometry.samples_across(1 / 3, scan) for scan in range(len(data.scans))]
        misfit = IN_PIXEL * steepness(flat.level, flat.variance)
        centres, variance = flat.level - stripes, flat.sample_variance
        # A mean of samples off the pixel's centre errs as noise does. Left in the finest detail, that would last.
        doubt = misfit**2 / np.maximum(flat.count / MISFIT_REPEATS, 1)
        for done in range(1, _MOST_ROUNDS + 1):
            sums = scanned = None  # makes room for this round's
            variance_in_map = min(variance, noise**2 * usual_weight)
            values = _denoised(centres, variance_in_map / weight + doubt)
            sky, scale = Sky.through(values), CAUCHY_WIDTH**2 * (variance + usual_weight * misfit**2)
            scanned = [_room_for_values(reader, sky, scan, number) for number, scan in enumerate(data.scans)]
            sums = _sum_residuals(data, reader, sky, stripes, scale, lags, scanned)
            squares = by_strips(_squares_about_mean, sums.total, sums.squares, weight)
            if (all_squares := float(squares.sum())) >= flat.squares:
                return None
            # One or two samples cannot outvote a glitch, so the sky so far has a vote too.
            vote = np.where(seen, ~many * (usual_weight / CAUCHY_WIDTH**2) / scale, np.nan)
            step = by_strips(lambda moves, shares, own: moves / (shares + own), sums.moves, sums.shares, vote)
            moved, centres = (values + step - centres) ** 2, values + step
            del vote, values
            variance = min(variance, _typical_variance(squares, flat.count))
            misfit, doubt = _SHRINKAGE * misfit, _SHRINKAGE * moved
            is_settled = np.minimum(moved[seen] * usual_weight, variance).mean() < _NEGLIGIBLE * variance
            if is_settled and done >= least_rounds:
                break
        assert sums is not None and scanned is not None
        average, scatter = by_strips(_average_and_scatter, sums.sky, sums.looks, sums.sizes, sums.changes, weight)
        level = average + step
        robust = RobustMap(level, flat.count, flat.weight, scatter, variance, all_squares)
        return cls(sky, reader, scanned, frozen(average.flatten())), robust

    def flatten(self, block: Block) -> np.ndarray:
        """The block's signal without the sky's structure within pixels."""
        flat, values = np.empty(block.shape, block.signal.dtype), self.values[block.index][block.rows]
        _flatten(flat, frozen(block.signal), frozen(values), frozen(block.pixel), self.average)
        return flat

    def without_time_constant(self, data: Timelines, response: Response) -> np.ndarray:
        """What must be added to a flat map of the data, for that of detectors which have no time constant.

        Those would show a sharper sky, and each sample would lie where the telescope pointed.
        """
        height, width = self.sky.shape
        reader = Reader(data, Response(0.0, response.averaging) if response.averaging else None, _FINE_NODES)
        neighbours = [neighbours_in_time(scan) for scan in data.scans]

        def add(moments: np.ndarray, block: Block) -> None:
            (before, after), rate = neighbours[block.index]
            x, y = (at + response.time_constant * rate * (at[:, after] - at[:, before]) for at in reader.placer(block))
            column, row = np.floor(x + 0.5), np.floor(y + 0.5)
            pixel = np.where((column >= 0) & (column < width) & (row >= 0) & (row < height), row * width + column, -1)
            values, weights = reader.values(self.sky, block, (x, y)), np.broadcast_to(1.0, block.shape)
            add_moments(moments, values, pixel.astype(np.int32), block.flags, weights, _NEVER_ON_SKY)

        moments = data.accumulate(lambda: aligned_zeros((self.average.size, 4)), add, "time constant")
        return np.nan_to_num(mean_of(moments) - self.average)


def _room_for_values(reader: Reader, sky: Sky, scan: Scan, number: int) -> Any:
    """For what the scan's samples read of the sky. Beyond the memory budget they are read anew."""

    def remake(rows: slice) -> np.ndarray:
        return reader.values(sky, Block(scan, number, rows)).astype(scan.signal.dtype, copy=False)

    assert scan.local_rows is not None
    return allocate(scan.shape, scan.signal.dtype, scan.local_rows, remake)


@lean_kernel
def _flatten(flat: np.ndarray, signal: np.ndarray, sky: np.ndarray, pixel: np.ndarray, average: np.ndarray) -> None:
    for start in range(0, signal.shape[1], STRETCH):
        for row in range(len(signal)):
            fetch_stretch(signal, row, start)
            fetch_stretch(sky, row, start)
            fetch_stretch(pixel, row, start)
            fetch_stretch(flat, row, start)
            for i in range(np.uint64(start), np.uint64(min(start + STRETCH, signal.shape[1]))):
                p = np.uint32(pixel[row, i])
                flat[row, i] = signal[row, i] - (sky[row, i] - (average[p] if p < len(average) else 0.0))


def _squares_about_mean(total: np.ndarray, squares: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """From `_Sums`; 0 where unobserved."""
    return np.where(np.isnan(weight), 0.0, squares - total**2 / weight)


def _average_and_scatter(
    sky: np.ndarray, looks: np.ndarray, sizes: np.ndarray, changes: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """From `_Sums`: the sky's average in each pixel, which is 0 where unobserved, and the rms of the residuals."""
    # Slow noise would hide the misfit, or pass for it. It cancels in the changes, and only half of the misfit does.
    scatter = rms_from_sizes(np.minimum(sizes, changes), weight)
    return np.array([sky / np.where(np.isnan(weight), np.inf, looks), scatter])


def _typical_variance(squares: np.ndarray, count: np.ndarray) -> float:
    pixels = thinned(np.flatnonzero(count > 1))
    freedom = count.take(pixels) - 1
    return float(np.median(squares.take(pixels) / (freedom * (1 - 2 / (9 * freedom)) ** 3)))


@dataclass(frozen=True)
class _Sums:
    """Maps of the sums of w r, w r^2, w |r|, w |r - r'|, u and u r over good samples, and of the sky and 1 over all.

    r' is the residual a third of a beam earlier.
    """

    total: np.ndarray
    squares: np.ndarray
    sizes: np.ndarray
    changes: np.ndarray
    shares: np.ndarray
    moves: np.ndarray
    sky: np.ndarray
    looks: np.ndarray


def _sum_residuals(
    data: Timelines, reader: Reader, sky: Sky, stripes: np.ndarray | float, scale: np.ndarray, lags: list[int],
    scanned: list[Any],
) -> _Sums:  # fmt: skip
    """r is the residual, and u = w / (w r^2 + scale) is Cauchy's weight. `scanned` is filled with the sky's values."""
    table = frozen(np.stack(np.broadcast_arrays(stripes, scale), axis=-1).reshape(-1, 2))

    def add(sums: np.ndarray, block: Block) -> None:
        scanned[block.index][block.rows] = values = reader.values(sky, block)
        _add_residuals(sums, values, *kernel_arrays(block), table, lags[block.index])

    sums = data.accumulate(lambda: aligned_zeros((scale.size, 8)), add, "smooth sky")  # a cache line for each pixel
    return _Sums(*sums.T.reshape(8, *scale.shape))


@kernel
def _add_residuals(
    sums: np.ndarray, sky: np.ndarray, signal: np.ndarray, pixel: np.ndarray, flags: np.ndarray, weights: np.ndarray,
    table: np.ndarray, lag: int,
) -> None:  # fmt: skip
    """The `sky` is overwritten with the residuals, which are NaN for the samples that are left out."""
    stretch, flag_stride = new_stretch(), np.uint64(flags.shape[1] > 1)
    for start in range(0, signal.shape[1], STRETCH):
        for row in range(len(signal)):
            fetch_stretch(sky, row, start)
            for k in range(enter_stretch(stretch, signal, pixel, flags, weights, BAD, row, start)):
                i = np.uint64(start + k)
                visit_pixel(table, stretch, k)  # to ask for the next
                is_good = visit_pixel(sums, stretch, k) < len(table)
                p, value, residual = np.uint32(pixel[row, i]), sky[row, i], np.nan
                at, share, move = 8 * np.int64(p), 0.0, 0.0
                if is_good:
                    weight, residual = stretch.weight[k], stretch.value[k] - value - table[p, 0]
                    earlier = sky[row, np.uint64(max(start + k - lag, 0))] if i else np.nan
                    change = residual if np.isnan(earlier) else residual - earlier
                    terms = quad(residual, residual * residual, abs(residual), abs(change))
                    store(sums, at, load_quad(sums, at) + terms * quad(weight, weight, weight, weight))
                    share = weight / (weight * residual * residual + table[p, 1])
                    move = share * residual
                if is_good or (p < len(table) and not flags[row, i * flag_stride] & _NEVER_ON_SKY):
                    store(sums, at + 4, load_quad(sums, at + 4) + quad(share, move, value, 1.0))
                sky[row, i] = residual


def _denoised(image: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The image with its holes filled, and its detail scaled by a local Wiener filter in three bands.

    The beam leaves next to no sky in the finest. A plane passes whole.
    """
    reach = len(_LOW_PASSES[0]) // 2 + len(_BINOMIAL) // 2
    filled = np.pad(bend_through_holes(fill_holes(image), np.isnan(image)), reach, "reflect", reflect_type="odd")
    shares = _NOISE_MARGIN * _noise_in_bands()

    def filtered(finer: np.ndarray, variance: np.ndarray) -> np.ndarray:
        whole, result = finer, finer.copy()
        noise = separable_filter(np.where(np.isnan(variance), 0.0, variance), _BINOMIAL)
        for window, share in zip(_LOW_PASSES, shares, strict=True):
            coarser = separable_filter(whole, window)
            detail, finer = finer - coarser, coarser
            power = np.maximum(separable_filter(detail**2, _BINOMIAL), np.finfo(float).tiny)
            result -= detail * np.minimum(share * noise, power) / power
        return result

    return by_strips(filtered, filled, np.pad(variance, reach, "reflect"), reach=reach)[reach:-reach, reach:-reach]


def _noise_in_bands() -> np.ndarray:
    """The share of white noise's variance between each low-pass filter and the one before."""
    lines = [np.pad(window, (len(_LOW_PASSES[0]) - len(window)) // 2) for window in (np.ones(1), *_LOW_PASSES)]
    return np.sum(np.diff([np.outer(line, line) for line in lines], axis=0) ** 2, axis=(1, 2))
