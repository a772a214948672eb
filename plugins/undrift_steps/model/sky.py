"""The sky between the centres of pixels: a cubic spline, with its value and slope at any position."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from undrift import Block, Timelines
from undrift_steps.model.geometry import neighbours_in_time
from undrift_steps.model.response import Response
from undrift_steps.model.strips import by_strips
from undrift_steps.numerics.compiled import frozen, kernel
from undrift_steps.numerics.splines import PLACE_ROWS, fill_holes, knots_through, locate, scan_spline, values_at
from undrift_steps.numerics.stretches import STRETCH, fetch_stretch
from undrift_steps.toolkit import Placer, grid_of

_MARGIN = 6  # knots around the grid, for samples that a correction of the pointing moves outward
_SPLINE_REACH = 28  # pixels, over which the pull of one on the knots falls to rounding
_NO_NEIGHBOURS = frozen(np.empty((2, 0), np.int64)), frozen(np.empty(0))
_NOISE_MARGIN = 3.0  # sigma: the largest of eight differences seldom reaches it by chance


@dataclass(frozen=True)
class Sky:
    """A spline whose `knots` lie `spacing` pixels apart, over a grid of that `shape` and a margin around it."""

    knots: np.ndarray
    shape: tuple[int, int]
    spacing: float = 1.0

    @classmethod
    def through(cls, image: np.ndarray) -> Sky:
        """The sky that has the image's values at the centres of its pixels. Holes are filled smoothly."""
        continued = np.pad(fill_holes(image), _MARGIN, mode="reflect", reflect_type="odd")  # so a plane stays a plane
        return cls(by_strips(knots_through, continued, reach=_SPLINE_REACH), image.shape)

    def resampled(self, spacing: float, multiple: int = 1) -> Sky:
        """Much the same sky, on knots `spacing` pixels apart, whose number along each axis is a `multiple`."""
        values = self.knots
        for axis, length in enumerate(knots_needed(self.shape, spacing, multiple)):
            values = _values_along(values, self.in_knots((np.arange(length) - _MARGIN) * spacing), axis)
        return Sky(knots_through(values), self.shape, spacing)

    def in_knots(self, coordinate: np.ndarray) -> np.ndarray:
        """x or y among the knots, from that in pixels."""
        return coordinate / self.spacing + _MARGIN

    def at(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value, and the slopes along x and y for each pixel's length. They are NaN beyond the margin."""
        value, slope_x, slope_y = scan_spline(self.knots, self.in_knots(x), self.in_knots(y))
        if self.spacing != 1:
            slope_x, slope_y = slope_x / self.spacing, slope_y / self.spacing
        return value, slope_x, slope_y

    def at_centres(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same, as maps."""
        y, x = np.indices(self.shape, float)
        return self.at(x, y)


class Reader:
    """Scans a `Sky` as the detectors do: at the samples' places, and with the smear of their `response`."""

    def __init__(self, data: Timelines, response: Response | None, nodes: int = 2) -> None:
        self.placer = Placer(grid_of(data))
        self._delays, self._shares = map(frozen, response.nodes(nodes) if response else np.empty((2, 0)))
        self._neighbours = [neighbours_in_time(scan) if response else _NO_NEIGHBOURS for scan in data.scans]

    def values(self, sky: Sky, block: Block, places: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        """What the block's samples read; 0 for those that have no place. Their `places` need not be given."""
        values, (x, y) = np.empty(block.shape), places or self.placer(block)
        smear = self._delays, self._shares, *self._neighbours[block.index]
        _read(values, frozen(sky.knots).reshape(-1), sky.knots.shape[1], frozen(x), frozen(y), 1 / sky.spacing, *smear)
        return values


@kernel
def _read(
    values: np.ndarray, knots: np.ndarray, width: int, xs: np.ndarray, ys: np.ndarray, scale: float,
    delays: np.ndarray, shares: np.ndarray, around: np.ndarray, rate: np.ndarray,
) -> None:  # fmt: skip
    places, work, height = np.empty((PLACE_ROWS, STRETCH)), np.empty((6, STRETCH)), len(knots) // width
    x, y, speed_x, speed_y, own = work[0], work[1], work[2], work[3], work[4]
    for start in range(0, values.shape[1], STRETCH):
        stop = min(start + STRETCH, values.shape[1])
        before, after, per_time = around[0, start:stop], around[1, start:stop], rate[start:stop]
        for row in range(len(values)):
            fetch_stretch(xs, row, start)
            fetch_stretch(ys, row, start)
            fetch_stretch(values, row, start)
            read, own_x, own_y = values[row, start:stop], xs[row, start:stop], ys[row, start:stop]
            for i in range(len(read)):
                x[i], y[i] = own_x[i] * scale + _MARGIN, own_y[i] * scale + _MARGIN
            locate(places, x[: len(read)], y, width, height)
            values_at(read, knots, width, places)
            for i in range(len(read)):
                own[i] = read[i] = 0.0 if np.isnan(read[i]) else read[i]
            for i in range(len(per_time)):
                earlier, later = np.uint64(before[i]), np.uint64(after[i])
                speed_x[i] = per_time[i] * (xs[row, later] - xs[row, earlier])
                speed_y[i] = per_time[i] * (ys[row, later] - ys[row, earlier])
            for k in range(len(delays)):
                delay, share, other = delays[k], shares[k], work[5, : len(read)]
                for i in range(len(read)):
                    x[i] = (own_x[i] - delay * speed_x[i]) * scale + _MARGIN
                    y[i] = (own_y[i] - delay * speed_y[i]) * scale + _MARGIN
                locate(places, x[: len(read)], y, width, height)
                values_at(other, knots, width, places)
                for i in range(len(read)):
                    read[i] += 0.0 if np.isnan(other[i]) else share * (other[i] - own[i])


def has_places(data: Timelines) -> bool:
    """Whether it is known where in its pixel each sample lies."""
    return grid_of(data).wcs is not None and all(scan.has_positions for scan in data.scans)


def knots_needed(shape: tuple[int, int], spacing: float, multiple: int = 1) -> tuple[int, int]:
    """The shape of the knots of `Sky.resampled`."""
    height, width = (math.ceil((side / spacing + 2 * _MARGIN) / multiple) * multiple for side in shape)
    return height, width


def _values_along(knots: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    """A spline's values at `places` along one axis. Two such passes are far quicker than one over both axes."""
    count = knots.shape[axis]
    matrix = BSpline.design_matrix(np.clip(places, 0, count - 1), np.arange(-3.0, count + 4), 3)
    padded = np.moveaxis(knots, axis, 0)[np.clip(np.arange(-1, count + 2), 0, count - 1)]
    return np.ascontiguousarray(np.moveaxis(matrix @ padded, 0, axis))


def steepness(image: np.ndarray, variance: np.ndarray | float = 0.0) -> np.ndarray:
    """The size of the slope that a sample in each pixel may meet, beyond what the image's noise `variance` explains.

    Unlike the slope at the centre, it is not zero on the top of a source. It comes from the largest step to a
    neighbour, which on a plane is 4 / pi times the slope, on average over its directions. It is 0 where unobserved.
    """
    variance = np.broadcast_to(np.asarray(variance, float), image.shape)
    return by_strips(lambda *maps: _largest_steps(*map(frozen, maps)) * (np.pi / 4), image, variance, reach=1)


@kernel
def _largest_steps(image: np.ndarray, variance: np.ndarray) -> np.ndarray:
    height, width = image.shape
    steps, between = np.zeros((height, width)), np.empty(width)
    for y in range(height):
        # Each pair of neighbours once: to the right, and to the three in the next row.
        for rise, shift in ((0, 1), (1, -1), (1, 0), (1, 1)):
            if y + rise < height:
                here, there = slice(max(-shift, 0), width - max(shift, 0)), slice(max(shift, 0), width + min(shift, 0))
                one, other = image[y, here], image[y + rise, there]
                of_one, of_other = variance[y, here], variance[y + rise, there]
                for x in range(len(one)):
                    between[x] = abs(other[x] - one[x]) - _NOISE_MARGIN * np.sqrt(of_one[x] + of_other[x])
                for largest in (steps[y, here], steps[y + rise, there]):
                    for x in range(len(largest)):
                        largest[x] = between[x] if between[x] > largest[x] else largest[x]
    return steps
