"""The gnomonic projection, as a 3 x 3 matrix on unit vectors: (x, y, 1) is proportional to matrix @ direction."""

from typing import NamedTuple

import numpy as np

from undrift_steps.numerics.compiled import compact, frozen, kernel, lean_kernel

STRAY = -2
"""The pixel index that `to_pixels` gives a direction outside the cone."""
_CHUNK = 128
_SMALL_ANGLE = 3e-3  # radians, for which terms of third order are a few millionths of the first


class Directions(NamedTuple):
    """Where a block points: `ra` and `dec` in degrees, or else boresight `axes` and `offsets` in radians."""

    ra: np.ndarray
    dec: np.ndarray
    axes: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of_angles(cls, ra: np.ndarray, dec: np.ndarray) -> Directions:
        return cls(frozen(ra), frozen(dec), frozen(np.empty((3, 3, 0))), frozen(np.empty((0, 2))))

    @classmethod
    def of_boresight(cls, axes: np.ndarray, offsets: np.ndarray) -> Directions:
        return cls(frozen(np.empty((0, 0))), frozen(np.empty((0, 0))), frozen(axes), frozen(offsets))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ra.shape if len(self.ra) else (len(self.offsets), self.axes.shape[2])


NO_CONE = np.array([0.0, 0.0, 1.0, 9.0])


def unit_vectors(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """(3, ...) from angles in degrees."""
    ra, dec = np.radians(ra), np.radians(dec)
    return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def to_plane(directions: Directions, matrix: np.ndarray, cone: np.ndarray = NO_CONE) -> tuple[np.ndarray, np.ndarray]:
    """x and y of every sample. They are NaN behind the plane, and infinite outside the `cone`.

    The cone is a unit vector and the square of the longest chord from it.
    """
    x, y = np.empty(directions.shape), np.empty(directions.shape)
    _to_plane(x, y, *directions, *_with_cone(matrix, cone))
    return x, y


def widen_extent(
    least: np.ndarray, directions: Directions, matrix: np.ndarray, cone: np.ndarray, flags: np.ndarray, exclude: int
) -> None:
    """Lower `least` to the least x, y, -x and -y of the samples in the cone that have no flag in `exclude`."""
    _extent(least, *directions, *_with_cone(matrix, cone), compact(flags), exclude)


def to_pixels(
    directions: Directions, matrix: np.ndarray, cone: np.ndarray, shape: tuple[int, int], stray: int = STRAY
) -> np.ndarray:
    """The flat index of the pixel nearest to (x, y): -1 off the grid, `stray` outside the cone."""
    pixel = np.empty(directions.shape, np.int32)
    _to_pixels(pixel, *directions, *_with_cone(matrix, cone), *shape, stray)
    return pixel


def _with_cone(matrix: np.ndarray, cone: np.ndarray) -> tuple[np.ndarray, float]:
    """The matrix with the cone's axis for a fourth row, and the cosine of the cone's angle."""
    return frozen(np.vstack([matrix, cone[:3]])), float(1 - cone[3] / 2)


def angles_of(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """RA and Dec in degrees, from vectors (3, ...) of any length."""
    x, y, z = vectors
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def displaced(ra: np.ndarray, dec: np.ndarray, by: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Directions (timelines, samples), with a small vector for each sample, (3, samples), added to them."""
    new_ra, new_dec = np.empty(ra.shape), np.empty(ra.shape)
    if _displace(new_ra, new_dec, frozen(ra), frozen(dec), frozen(by)):
        with np.errstate(invalid="ignore"):
            return angles_of(unit_vectors(ra, dec) + by[:, np.newaxis])
    return new_ra, new_dec


@kernel
def _displace(new_ra: np.ndarray, new_dec: np.ndarray, ra: np.ndarray, dec: np.ndarray, by: np.ndarray) -> int:
    """To second order. Returns how many samples move too far for that, as they do next to a pole."""
    too_far = 0
    for row in range(len(ra)):
        for i in range(ra.shape[1]):
            sin_ra, cos_ra = _sin_cos(ra[row, i])
            sin_dec, cos_dec = _sin_cos(dec[row, i])
            outward = by[0, i] * cos_ra + by[1, i] * sin_ra
            east = by[1, i] * cos_ra - by[0, i] * sin_ra
            north = by[2, i] * cos_dec - outward * sin_dec
            length = 1 + by[2, i] * sin_dec + outward * cos_dec
            turn = east / (cos_dec + outward)
            new_ra[row, i] = ra[row, i] + turn * (180 / np.pi)
            new_dec[row, i] = dec[row, i] + (north / length - 0.5 * turn * east * sin_dec) * (180 / np.pi)
            too_far += abs(east) + abs(north) > _SMALL_ANGLE * abs(cos_dec)
    return too_far


@kernel
def _sin_cos(degrees: float) -> tuple[float, float]:
    """Exact to rounding, and free of calls and branches, so that loops over it vectorise as libm's do not."""
    turns = np.floor(degrees * (1 / 180) + 0.5)
    x = (degrees - 180 * turns) * (np.pi / 360)  # half the angle, within +-45 degrees
    q = x * x
    sin = -1 / 1307674368000 * q + 1 / 6227020800
    sin = (((((sin * q - 1 / 39916800) * q + 1 / 362880) * q - 1 / 5040) * q + 1 / 120) * q - 1 / 6) * q * x + x
    cos = (1 / 20922789888000 * q - 1 / 87178291200) * q + 1 / 479001600
    cos = ((((cos * q - 1 / 3628800) * q + 1 / 40320) * q - 1 / 720) * q + 1 / 24) * q * q - 0.5 * q + 1
    sign = 1 - 2 * (turns - 2 * np.floor(0.5 * turns))
    return sign * 2 * sin * cos, sign * (cos - sin) * (cos + sin)


@kernel
def _new_work() -> np.ndarray:
    """Two rows for x and y, and one for each product of the matrix with a boresight's axis."""
    return np.empty((2 + 4 * 3, _CHUNK))


@lean_kernel
def _enter_chunk(work: np.ndarray, start: int, stop: int, axes: np.ndarray, matrix: np.ndarray) -> None:
    """Project the axes at these times, once for all detectors."""
    for k in range(4):
        for axis in range(3):
            out, u, v, w = (
                work[2 + 3 * k + axis],
                axes[axis, 0, start:stop],
                axes[axis, 1, start:stop],
                axes[axis, 2, start:stop],
            )
            a, b, c = matrix[k]
            for i in range(len(u)):
                out[i] = a * u[i] + b * v[i] + c * w[i]


@lean_kernel
def _divided(x: float, y: float, depth: float, is_stray: bool) -> tuple[float, float]:
    scale = 1 / depth if depth > 0 else np.nan
    return np.inf if is_stray else x * scale, np.inf if is_stray else y * scale


@lean_kernel
def _place(
    xs: np.ndarray, ys: np.ndarray, work: np.ndarray, row: int, start: int, ra: np.ndarray, dec: np.ndarray,
    offsets: np.ndarray, matrix: np.ndarray, cosine: float,
) -> None:  # fmt: skip
    """Fill `xs` and `ys` for one timeline's samples in the chunk that was entered at `start`."""
    if len(ra):
        longitude, latitude = ra[row, start:], dec[row, start:]
        (a, b, c), (d, e, f), (g, h, j), (k, m, n) = matrix[0], matrix[1], matrix[2], matrix[3]
        for i in range(len(xs)):
            sin_ra, cos_ra = _sin_cos(longitude[i])
            w, cos_dec = _sin_cos(latitude[i])
            u, v = cos_dec * cos_ra, cos_dec * sin_ra
            is_stray = k * u + m * v + n * w < cosine
            xs[i], ys[i] = _divided(a * u + b * v + c * w, d * u + e * v + f * w, g * u + h * v + j * w, is_stray)
    else:
        y, z = offsets[row]
        least = cosine * np.sqrt(1 + y**2 + z**2)
        for i in range(len(xs)):
            is_stray = _projected(work, 3, i, y, z) < least
            xs[i], ys[i] = _divided(
                _projected(work, 0, i, y, z), _projected(work, 1, i, y, z), _projected(work, 2, i, y, z), is_stray
            )


@lean_kernel
def _projected(work: np.ndarray, k: int, i: int, y: float, z: float) -> float:
    """Row k of the matrix, times the direction that lies y and z off the boresight."""
    return work[2 + 3 * k, i] + y * work[3 + 3 * k, i] + z * work[4 + 3 * k, i]


@kernel
def _to_plane(
    x: np.ndarray, y: np.ndarray, ra: np.ndarray, dec: np.ndarray, axes: np.ndarray, offsets: np.ndarray,
    matrix: np.ndarray, cosine: float,
) -> None:  # fmt: skip
    work = _new_work()
    for start in range(0, x.shape[1], _CHUNK):
        stop = min(start + _CHUNK, x.shape[1])
        _enter_chunk(work, start, stop, axes, matrix)
        for row in range(len(x)):
            _place(x[row, start:stop], y[row, start:stop], work, row, start, ra, dec, offsets, matrix, cosine)


@kernel
def _extent(
    least: np.ndarray, ra: np.ndarray, dec: np.ndarray, axes: np.ndarray, offsets: np.ndarray, matrix: np.ndarray,
    cosine: float, flags: np.ndarray, exclude: int,
) -> None:  # fmt: skip
    work, flag_stride, samples = _new_work(), flags.shape[1] > 1, max(ra.shape[1], axes.shape[2])
    for start in range(0, samples, _CHUNK):
        stop = min(start + _CHUNK, samples)
        xs, ys = work[0, : stop - start], work[1, : stop - start]
        _enter_chunk(work, start, stop, axes, matrix)
        for row in range(len(flags)):
            _place(xs, ys, work, row, start, ra, dec, offsets, matrix, cosine)
            left, bottom, right, top, beyond = least[0], least[1], -least[2], -least[3], 0
            for i in range(stop - start):  # this vectorises, and most chunks end here
                beyond += (xs[i] < left) | (xs[i] > right) | (ys[i] < bottom) | (ys[i] > top)
            for i in range(stop - start if beyond else 0):
                if abs(xs[i]) < np.inf and not flags[row, (start + i) * flag_stride] & exclude:
                    least[0], least[1] = min(least[0], xs[i]), min(least[1], ys[i])
                    least[2], least[3] = min(least[2], -xs[i]), min(least[3], -ys[i])


@kernel
def _to_pixels(
    pixel: np.ndarray, ra: np.ndarray, dec: np.ndarray, axes: np.ndarray, offsets: np.ndarray, matrix: np.ndarray,
    cosine: float, height: int, width: int, stray: int,
) -> None:  # fmt: skip
    work = _new_work()
    for start in range(0, pixel.shape[1], _CHUNK):
        stop = min(start + _CHUNK, pixel.shape[1])
        xs, ys = work[0, : stop - start], work[1, : stop - start]
        _enter_chunk(work, start, stop, axes, matrix)
        for row in range(len(pixel)):
            _place(xs, ys, work, row, start, ra, dec, offsets, matrix, cosine)
            out = pixel[row, start:stop]
            for i in range(stop - start):
                x, y = np.floor(xs[i] + 0.5), np.floor(ys[i] + 0.5)
                index = y * width + x if (x >= 0) & (x < width) & (y >= 0) & (y < height) else -1.0
                out[i] = np.int32(stray if x == np.inf else index)
