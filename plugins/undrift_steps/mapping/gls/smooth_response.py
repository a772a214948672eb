"""How much weight GLS has for each wave on the sky, if the map were covered evenly and without end."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from undrift_steps.mapping.gls.samples import Samples
from undrift_steps.mapping.gls.system import GlsSystem
from undrift_steps.model.geometry import scan_ranks
from undrift_steps.toolkit import grid_of
from undrift_steps.toolkit.motion import measure_velocities

_WAVENUMBERS = 24  # along each axis, spaced evenly in their logarithm; the rest are interpolated
_MOST_SCANS = 12  # that stand for all


class ScanGeometry(NamedTuple):
    """In pixels, as x + iy."""

    places: np.ndarray
    """Of each detector, at one time near the middle of the scan."""
    velocities: np.ndarray
    """A few that stand for all, for each sample."""


def measure_geometry(samples: Samples) -> dict[int, ScanGeometry]:
    """Where the detectors lie and how they move, in some scans that stand for all. This reads little of the data."""
    data, width = samples.data, grid_of(samples.data).shape[1]
    live = [int(scan) for scan in np.argsort(scan_ranks(data)) if samples.scans[scan].live_times.any()]
    chosen = live[:: len(live) // _MOST_SCANS | 1]
    middles = {
        scan: int(np.quantile(np.flatnonzero(samples.scans[scan].live_times), 0.5, method="lower")) for scan in chosen
    }
    pixels: list[list[Any]] = data.collect(
        lambda block: block.pixel[:, middles[block.index]].copy() if block.index in middles else []
    )
    velocities, geometry = measure_velocities(data), {}
    for scan in chosen:
        y, x = np.divmod(np.concatenate(pixels[scan]), width)
        geometry[scan] = ScanGeometry(x + 1j * y, _typical(velocities[scan]))
    return geometry


def smooth_response(system: GlsSystem, geometry: dict[int, ScanGeometry], with_shared: bool) -> np.ndarray:
    """The weight of each of the map's cosines, over that of a single pixel."""
    shape = system.map.shape
    cosines = [np.unique([0, *np.round(np.geomspace(1, length - 1, _WAVENUMBERS))]) for length in shape]
    ky, kx = cosines[0] / (2 * shape[0]), cosines[1] / (2 * shape[1])
    response, total = np.zeros((len(ky), len(kx))), 0.0
    for number, (places, velocities) in geometry.items():
        own, shared, packed = system.own[number], system.shared[number], system.samples.scans[number]
        weight = own.weights.sum() * packed.live_times.sum()
        if not weight:
            continue
        weighted = sparse.csr_array(shared.couplings.T * own.weights)
        for sign in (1, -1):
            if shared.count and with_shared:
                along_y, along_x = (
                    np.exp(2j * np.pi * np.outer(at, k)).astype(np.complex64)
                    for k, at in zip((ky, sign * kx), (places.imag, places.real), strict=True)
                )
                sums = np.hstack([weighted @ (wave[:, None] * along_x) for wave in along_y.T]).T
            for y, x in zip(velocities.imag, velocities.real, strict=True):
                # No leg is longer than the map, so none sees a wave as quite constant.
                wave = np.hypot(np.add.outer(ky * y, sign * kx * x), np.hypot(y, x) / (2 * max(shape))).ravel()
                frequency = np.maximum(abs((wave + 0.5) % 1 - 0.5), 0.5 / packed.clock.length)
                seen = own.response(frequency)
                if shared.count and with_shared:
                    seen = seen * np.maximum(1 - shared.mimicked(sums, frequency), 0)
                response += weight / len(velocities) * seen.reshape(response.shape)
                total += weight / len(velocities)
    # Rounding to pixels scatters some of each wave to all frequencies.
    rounding = np.minimum((2 * np.pi) ** 2 * np.add.outer(ky**2, kx**2) / 12, 0.5)
    response = np.log(response / total * (1 - rounding) + rounding + 1e-8)
    rows, columns = (_interpolation(known, length) for known, length in zip(cosines, shape, strict=True))
    return np.exp(rows @ response @ columns.T)


def _interpolation(known: np.ndarray, length: int) -> np.ndarray:
    """The matrix that interpolates from some cosines to all, linearly in the logarithm of their number."""
    return np.array([np.interp(np.log1p(np.arange(length)), np.log1p(known), x) for x in np.eye(len(known))]).T


def _typical(velocities: np.ndarray) -> np.ndarray:
    """Four velocities that stand for all, back and forth being alike."""
    if len(velocities) < 4:
        return np.sort(velocities) if len(velocities) else np.zeros(1, complex)
    axis = np.exp(0.5j * np.angle(np.exp(2j * np.angle(velocities)).sum()))
    along = velocities / axis
    along *= np.where(along.real < 0, -1, 1)
    return axis * np.median(abs(along)) * np.exp(1j * np.quantile(np.angle(along), [1 / 8, 3 / 8, 5 / 8, 7 / 8]))
