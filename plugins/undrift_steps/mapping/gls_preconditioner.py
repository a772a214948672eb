"""The preconditioner of GLS: the diagonal, and a second level for smooth maps.

A smooth map changes the timelines slowly, which 1/f noise forgives. It costs even less when the gaps' values and the
common noise follow it. The diagonal knows none of that, and alone would take hundreds of iterations over a gradient.
"""

import numpy as np
from scipy import fft

from undrift import Block, workspace
from undrift_steps.mapping.gls_system import GlsSystem, on_cosines
from undrift_steps.mapping.unknowns import Unknowns, room
from undrift_steps.numerics import gls_kernels as kernels
from undrift_steps.numerics.compiled import frozen
from undrift_steps.toolkit import Motion

_SNAPSHOTS = 15  # times at which the array's footprint is measured


class Preconditioner:
    """D^-1 + U S^-1 U', where U adds to a map the gaps and common noise that follow it, and S filters maps."""

    def __init__(self, system: GlsSystem) -> None:
        self._system, weight = system, system.weight
        self._diagonal = Unknowns(np.ones(system.size), room(system.gap_count))
        np.divide(weight > 0, np.where(weight > 0, weight, 1), out=self._diagonal.shared[: len(weight)])
        shapes = system.data.accumulate(lambda: np.zeros((len(system.filters), _SNAPSHOTS, 3, 3)), self._measure)
        self._timelines = np.maximum(system.timelines, 1)
        self._following = [
            None if own.common_weight is None else gain / (gain + own.common_weight)
            for gain, own in zip(system.gains, system.filters, strict=True)
        ]
        gaps = sum(workspace().comm.allgather(system.gap_count))
        self._alone = not gaps and all(following is None for following in self._following)
        self._excess = self._smooth_inverse([_footprint(shape) for shape in shapes])
        self._scale = _smooth_scale(weight.reshape(system.grid.shape))

    def _measure(self, shapes: np.ndarray, block: Block) -> None:
        """Fill in the diagonal for the gaps, and add up the moments of the detectors' places at a few times."""
        system, index = self._system, self._system.index(block)
        counts = np.count_nonzero(index >= system.grid.size, axis=1)
        self._diagonal.gaps[system.gap_span(block)] = 1 / np.repeat(system.diagonal(block), counts)
        pixel = block.pixel[:, np.linspace(0, block.shape[1] - 1, _SNAPSHOTS).astype(int)]
        places = np.array([pixel >= 0, *np.divmod(np.maximum(pixel, 0), system.grid.shape[1])], float)
        shapes[block.index] += np.einsum("idt,jdt->tij", places, places)

    def _smooth_inverse(self, footprints: list[np.ndarray]) -> np.ndarray | None:
        """For each cosine of the map: how much more than the diagonal says it takes to undo N^-1."""
        system, shape = self._system, self._system.grid.shape
        ky, kx = np.arange(shape[0])[:, None] / (2 * shape[0]), np.arange(shape[1]) / (2 * shape[1])
        response, total = np.zeros(shape), 0.0
        scans = zip(system.gains, self._following, footprints, Motion(system.data).velocities, strict=True)
        for gain, following, footprint, velocities in scans:
            frequencies = np.linspace(0, 0.5, len(gain))
            # The share of a wave that the detectors see alike; on the high side, since a plane is all alike.
            alike = np.exp(-2 * np.pi**2 * (footprint[0] * ky**2 + footprint[1] * kx**2))
            for y, x in _typical(velocities):
                for wave in (ky * y + kx * x, ky * y - kx * x):
                    # No leg is longer than the map, so none sees a wave as quite constant.
                    frequency = abs((np.hypot(wave, np.hypot(y, x) / (2 * max(shape))) + 0.5) % 1 - 0.5)
                    seen = np.interp(frequency, frequencies, gain)
                    if following is not None:
                        seen *= 1 - alike * np.interp(frequency, frequencies, following)
                    response, total = response + len(gain) * seen, total + len(gain) * gain.mean()
        if not total:
            return None
        # Rounding to pixels scatters some of each wave to all frequencies.
        rounding = np.minimum((2 * np.pi) ** 2 * (ky**2 + kx**2) / 12, 0.5) + 1e-6
        excess = np.maximum(1 / (np.maximum(response, 0) / total * (1 - rounding) + rounding) - 2, 0)
        excess[0, 0] = 0 if all(own.free_level for own in system.filters) else excess[0, 0]
        return excess if excess.any() else None

    def __call__(self, residual: Unknowns) -> Unknowns:
        system, result = self._system, residual * self._diagonal
        for scan, (gain, own) in enumerate(zip(system.gains, system.filters, strict=True)):
            if own.common_weight is not None:
                common, live = system.common(result.shared, scan), system.live[scan]
                common[:] = live * on_cosines(common * live, 1 / (gain + own.common_weight))
        if self._excess is not None:
            cosines = fft.dctn(self._restrict(residual).reshape(system.grid.shape) * self._scale, norm="ortho")
            self._extend(result, (fft.idctn(cosines * self._excess, norm="ortho") * self._scale).ravel())
        return result

    def _restrict(self, residual: Unknowns) -> np.ndarray:
        """U' r."""
        system, size = self._system, self._system.grid.size
        if self._alone:
            return residual.shared[:size]
        totals = [
            frozen(self._follow(scan, system.common(residual.shared, scan) * live))
            for scan, live in enumerate(system.live)
        ]

        def add(image: np.ndarray, block: Block) -> None:
            gaps = frozen(residual.gaps[system.gap_span(block)])
            kernels.untrace(image, totals[block.index], gaps, system.index(block))

        return residual.shared[:size] + system.data.accumulate(lambda: np.zeros(size), add)

    def _extend(self, result: Unknowns, image: np.ndarray) -> None:
        """result += U m."""
        result.shared[: len(image)] += image
        if self._alone:
            return
        system, gaps, image = self._system, room(self._system.gap_count), frozen(image)

        def add(totals: np.ndarray, block: Block) -> None:
            span = system.gap_span(block)
            values = np.empty(span.stop - span.start)
            kernels.trace(system.common(totals, block.index), values, system.index(block), image)
            gaps[span] = result.gaps[span] + values

        totals = system.data.accumulate(lambda: np.zeros(system.size), add)
        result.gaps = gaps
        for scan, live in enumerate(system.live):
            system.common(result.shared, scan)[:] += live * self._follow(scan, system.common(totals, scan))

    def _follow(self, scan: int, total: np.ndarray) -> np.ndarray:
        """The common noise that best cancels a sum of timelines. It is its own transpose."""
        following = self._following[scan]
        return 0 * total if following is None else -on_cosines(total, following) / self._timelines[scan]


def _footprint(moments: np.ndarray) -> np.ndarray:
    """The variance of the detectors' places along y and x, in pixels."""
    count = np.maximum(moments[:, 0, :1], 1)
    return np.median(moments[:, [1, 2], [1, 2]] / count - (moments[:, 0, 1:] / count) ** 2, axis=0)


def _smooth_scale(weight: np.ndarray) -> np.ndarray:
    """1 / sqrt(weight), for the weight of the deeper pixels nearby. It must be smooth for smooth maps to stay so."""
    ky, kx = (np.arange(length) * max(weight.shape) / length for length in weight.shape)
    window = np.exp(-(ky[:, None] ** 2 + kx**2) / 10)
    squares, sums = (np.maximum(fft.idctn(fft.dctn(x) * window), 0) + 1e-2 * x.mean() for x in (weight**2, weight))
    return np.sqrt(sums / squares) * (weight > 0)


def _typical(velocities: np.ndarray) -> list[np.ndarray]:
    """Four velocities that stand for all, back and forth being alike."""
    if len(velocities) < 4:
        return list(velocities)
    turn = np.angle(np.exp(2j * np.arctan2(*velocities.T)).mean()) / 2
    along = velocities * np.where(velocities @ [np.sin(turn), np.cos(turn)] < 0, -1, 1)[:, None]
    across = np.arctan2(along @ [np.cos(turn), -np.sin(turn)], along @ [np.sin(turn), np.cos(turn)])
    return [np.median(part, axis=0) for part in np.array_split(along[np.argsort(across)], 4)]
