"""The preconditioner of GLS: the diagonal, and a second level for smooth maps.

A smooth map changes the timelines slowly, which 1/f noise forgives. It costs even less when the shared noise follows
it. The diagonal knows none of that, and alone would take hundreds of iterations over a gradient.
"""

import numpy as np
from scipy import fft

from undrift import workspace
from undrift_steps.mapping.gls.kernels import Unknowns, carry
from undrift_steps.mapping.gls.samples import Batch
from undrift_steps.mapping.gls.smooth_response import ScanGeometry, smooth_response
from undrift_steps.mapping.gls.system import GlsSystem
from undrift_steps.numerics.conjugate_gradients import add_mixture
from undrift_steps.toolkit import each_in_threads

_LEAST_PLANE_WEIGHT = 1e-10  # of its weight under white noise
_DIAGONAL_SHARE = 1.5  # of the inverse response, which the diagonal is left to supply


class Preconditioner:
    """D^-1 + C^-1 + F (S^-1 + Z Z') F', where `weights` is D, and C is the shared noise's own matrix.

    F adds to a map the shared noise that best cancels it. S filters maps. Z holds the `planes`, which shared noise
    mimics far better than it does any cosine.
    """

    def __init__(self, system: GlsSystem, weights: np.ndarray, geometry: dict[int, ScanGeometry]) -> None:
        self._system, self._geometry = system, geometry
        self._observed = weights > 0
        self._diagonal = np.divide(1, weights, out=np.zeros(len(weights)), where=self._observed)
        self._scale = _smooth_scale(weights.reshape(system.map.shape))
        self.excess = self.smooth_excess(with_shared=True)
        self._sharing = [scan for scan, shared in enumerate(system.shared) if shared.count]
        self.planes = np.empty((0, system.map.size))
        """Flat maps, scaled so that noise gives each an independent amplitude of 1 rms."""
        self.plane_vectors: list[np.ndarray] = []
        """The same, with the shared noise that follows them."""

    def trial_planes(self) -> list[np.ndarray]:
        """A plane along each axis, with the shared noise that follows it; none if there is no shared noise."""
        system = self._system
        planes = system.map.centred_places(self._observed * 1.0) if self._sharing else ()
        return [self._followed(plane, np.zeros(system.size), np.zeros(system.size)) for plane in planes]

    def set_planes(self, vectors: list[np.ndarray], products: list[np.ndarray]) -> None:
        """Learn how firmly the equations fix the map's gradient, from the matrix's products with the trial planes."""
        planes = self._system.map.centred_places(self._observed * 1.0)
        values, turn = np.linalg.eigh([[one @ other for one in vectors] for other in products])
        # A plane that nothing fixes, as with a single scan direction, is left as the drift fit set it.
        fixed = values > _LEAST_PLANE_WEIGHT * (planes[:, self._observed] ** 2 / self._diagonal[self._observed]).sum()
        mixes = (turn[:, fixed] / np.sqrt(values[fixed])).T
        self.planes = mixes @ planes
        self.plane_vectors = [mix[0] * vectors[0] + mix[1] * vectors[1] for mix in mixes]

    def smooth_excess(self, with_shared: bool) -> np.ndarray:
        """For each cosine of the map: how much more than the diagonal says it takes to undo the equations."""
        response = smooth_response(self._system, self._geometry, with_shared)
        excess = np.maximum(1 / response - _DIAGONAL_SHARE, 0).astype(np.float32)
        if self._system.free_level:
            excess[0, 0] = 0
        return excess

    def rough_map(self, binned: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """An approximate GLS map from P'N^-1 d, with no pass over the data."""
        return binned * self._diagonal + self._smooth(binned, excess) * self._observed

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        system, size = self._system, self._system.map.size
        result = np.empty(system.size)
        np.multiply(residual[:size], self._diagonal, out=result[:size])
        if not self._sharing and not self.excess.any():
            return result
        restricted = self._following_transposed(residual)
        restricted += residual[:size]
        smooth = self._smooth(restricted, self.excess)
        add_mixture(smooth, self.planes @ restricted, self.planes)
        return self._followed(smooth, residual, result)

    def _followed(self, smooth: np.ndarray, residual: np.ndarray, result: np.ndarray) -> np.ndarray:
        """Add F `smooth` to the map in `result`, and set its shared series to those of that and of C^-1 `residual`."""
        system, size = self._system, self._system.map.size
        np.add(result[:size], smooth, out=result[:size], where=self._observed)
        sums = dict(zip(self._sharing, self._knot_sums(smooth), strict=True))

        def follow(scan: int) -> None:
            system.series(result, scan)[:] = system.shared[scan].precondition(system.series(residual, scan), sums[scan])

        each_in_threads(follow, self._sharing)
        return result

    def _smooth(self, image: np.ndarray, excess: np.ndarray) -> np.ndarray:
        options = {"norm": "ortho", "overwrite_x": True, "workers": workspace().threads}
        scaled = np.multiply(image.reshape(excess.shape), self._scale, out=np.empty(excess.shape, np.float32))
        cosines = fft.dctn(scaled, **options)
        cosines *= excess
        return (fft.idctn(cosines, **options) * self._scale).ravel()

    def _carry(self, batch: Batch, source: Unknowns, sink: Unknowns) -> None:
        """From a map to the shared series or back, at the knots, with the detectors' weights."""
        samples, shared = self._system.samples, self._system.shared[batch.scan]
        zeros = np.empty((batch.tiles.stop - batch.tiles.start, len(samples.scans[batch.scan].knots), 0))
        carry(zeros, samples.pointing(batch, knots=True), shared.couplings_of(batch, True), source, sink)

    def _knot_sums(self, image: np.ndarray) -> list[np.ndarray]:
        """U'W P m at the knots of each scan that has shared noise."""
        system, samples = self._system, self._system.samples
        if not self._sharing:
            return []
        source = system.source(image)

        def add(sums: list[np.ndarray], batch: Batch) -> None:
            if batch.scan in self._sharing:
                self._carry(batch, source[batch.scan], Unknowns(series=sums[self._sharing.index(batch.scan)]))

        shapes = [(system.shared[scan].count, len(samples.scans[scan].knots)) for scan in self._sharing]
        return samples.accumulate(lambda: [np.zeros(shape) for shape in shapes], add, knots=True)

    def _following_transposed(self, residual: np.ndarray) -> np.ndarray:
        """What the residual of the shared noise adds to that of a smooth map."""
        system = self._system
        if not self._sharing:
            return np.zeros(system.map.size)

        def follow(scan: int) -> np.ndarray:
            return np.ascontiguousarray(system.shared[scan].follow_transposed(system.series(residual, scan)))

        series = dict(zip(self._sharing, each_in_threads(follow, self._sharing), strict=True))

        def add(sinks: list[Unknowns], batch: Batch) -> None:
            if batch.scan in series:
                self._carry(batch, Unknowns(series=series[batch.scan]), sinks[0])

        return system.accumulate([system.map.size], add, knots=True)[0]


def _smooth_scale(weight: np.ndarray) -> np.ndarray:
    """1 / sqrt(weight), for the weight of the deeper pixels nearby. It must be smooth for smooth maps to stay so."""
    ky, kx = (np.arange(length) * max(weight.shape) / length for length in weight.shape)
    window = np.exp(-(ky[:, None] ** 2 + kx**2) / 10)
    unit = weight.max()
    weight, window = (weight / unit).astype(np.float32), window.astype(np.float32)

    def smoothed(image: np.ndarray) -> np.ndarray:
        return np.maximum(fft.idctn(fft.dctn(image) * window), 0) + 1e-2 * image.mean()

    return np.sqrt(smoothed(weight) / smoothed(weight**2), dtype=float) / np.sqrt(unit)
