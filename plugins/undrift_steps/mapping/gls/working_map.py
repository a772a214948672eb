"""A map that starts as the naive one, and that rough GLS solves improve."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from undrift import Scan, Timelines, workspace
from undrift_steps.mapping.gls.own_noise import FINDINGS, measured_white
from undrift_steps.mapping.gls.reference_sky import ReferenceSky
from undrift_steps.mapping.gls.samples import pack_samples
from undrift_steps.mapping.gls.smooth_response import measure_geometry
from undrift_steps.mapping.gls.solver import Solver, StoppingRule, make_solver
from undrift_steps.mapping.gls.system import Problem
from undrift_steps.model.noise import usual_noise, white_noise
from undrift_steps.model.robust_map import RobustMap
from undrift_steps.model.scatter import IN_PIXEL, ROUNDING
from undrift_steps.model.smooth_sky import MISFIT_REPEATS
from undrift_steps.toolkit import Maps, grid_of
from undrift_steps.toolkit.beams import NAIVE_STRIPES

MAPS = Maps(per_thread=7, shared=24)
ROUGHLY = StoppingRule(change=0.5, share=0.1, most_iterations=30)
STEEP_STRIPES = "steep_stripes"
"""In a scan's metadata: whether the noise puts slopes in the naive map that matter within pixels, if that is known."""
_NEGLIGIBLE = 0.1  # of a sample's white variance
_BEYOND = 3.0  # times the rms of the timelines
_SLOPE_SPAN = 3  # pixels; steps from one pixel to the next are mostly noise
_kept: list[tuple[list[int], WorkingMap, object]] = []  # one at most, since it is as large as the timelines


def _identity(data: Timelines) -> list[int]:
    parts = (*data.scans, data.grid, data.meta, data.drifts, workspace().comm)
    return [*map(id, parts), *("inverse_noise" in scan.detectors for scan in data.scans)]


class WorkingMap:
    """The map is the reference sky of the `samples`, plus a flat `change` too gentle to matter within pixels."""

    def __init__(self, data: Timelines, earlier: Mapping[str, Any] | None = None) -> None:
        """It starts from the stripes in an `earlier` one's record, if that is of these very samples."""
        self.data, self._flat = data, RobustMap.of(data)
        self.count = self._flat.count
        if earlier and self._continues(earlier):
            self._stripes = earlier["stripes"]
            self._lay_out(earlier["white"])
        else:
            self._stripes = np.zeros(self.count.shape, np.float32)
            self._lay_out(usual_noise(white_noise(data)))
        self._geometry = measure_geometry(self.samples)

    @classmethod
    def of(cls, data: Timelines) -> WorkingMap:
        """One on the reference sky that estimate_noise ended with: as it was kept, or else from its record."""
        for key, working, _ in _kept.copy():
            _kept.clear()
            if key == _identity(data):
                working.data = working.samples.data = data
                # Started from the rough solve's change, the iteration would stall and stop early.
                working.change = np.zeros(working.change.size)
                return working
        return cls(data, data.meta.get(NAIVE_STRIPES))

    def handed_on(self, described: Timelines) -> Timelines:
        """These timelines, with their noise `described`, and with the record from which `of` goes on.

        For as long as they exist, the samples stay laid out too.
        """
        meta = {key: value for key, value in described.meta.items() if key != NAIVE_STRIPES}
        if self._stripes.any():
            meta[NAIVE_STRIPES] = {"stripes": self._stripes, "white": self._white, "sums": self._sums(self._stripes)}
        described = described.replace(meta=meta)
        watchers = [weakref.ref(scan, lambda _: _kept.clear()) for scan in described.scans]
        _kept[:] = [(_identity(described), self, watchers)]
        return described

    def _sums(self, stripes: np.ndarray) -> list[float]:
        """Numbers that any change of the samples, their unit or their pixels would alter."""
        return [self._flat.squares, float(np.nansum(self._flat.level * stripes))]

    def _continues(self, record: Mapping[str, Any]) -> bool:
        if record["stripes"].shape != self.count.shape:
            return False
        return np.allclose(self._sums(record["stripes"]), record["sums"], rtol=ROUNDING, atol=0)

    def _lay_out(self, white: float) -> None:
        self.samples = pack_samples(self.data, ReferenceSky.fit(self.data, self._flat, self._stripes, white))
        self.change, self._white = np.zeros(self._stripes.size), float(white)

    def is_striped(self, scans: Sequence[Scan]) -> bool:
        """Whether the noise that `scans` describe leaves errors in the naive map that matter to a single sample."""
        if any(scan.meta.get(key) for scan in scans for key in FINDINGS):
            return True
        if not (white := measured_white(scans)) or not any(np.any(s.detectors.get("noise_knee")) for s in scans):
            return False
        # Each detector's own slow noise widens the scatter in a pixel, and at best averages down as white noise does.
        slow = self.samples.sky.scatter - white**2
        return bool(slow * np.count_nonzero(self.count) / self.count.sum() > _NEGLIGIBLE * white**2)

    def is_beyond_the_data(self, step: np.ndarray) -> bool:
        """Whether this would take the map further from the naive one than any noise in the timelines could."""
        seen = self._flat.count > 0
        size = np.std(self._flat.level[seen]) + np.sqrt(self._flat.squares / self._flat.weight.sum())
        return bool(np.std(((self.change + step).reshape(seen.shape) - self._stripes)[seen]) > _BEYOND * size)

    def solver(self, scans: Sequence[Scan]) -> Solver:
        """The solver under the noise that `scans` describe."""
        return make_solver(self.samples, scans, self._geometry)

    def problem(self, size: int, earlier: np.ndarray | None = None) -> Problem:
        """The data's, for a system of that size. It starts from this map, and an `earlier` solution's shared noise."""
        start = np.zeros(size) if earlier is None else earlier.copy()
        start[: self.samples.map.size] = self.samples.map.pad(self.change)
        return Problem(self.samples.residual, start)

    def move(self, step: np.ndarray, white: float) -> bool:
        """Add to the map. Returns whether its slopes changed so much that the samples were laid out anew."""
        self.change = self.change + step
        image = np.where(self.samples.sky.weight > 0, self.change, np.nan).reshape(grid_of(self.data).shape)
        coarse = image[::_SLOPE_SPAN, ::_SLOPE_SPAN] / _SLOPE_SPAN
        slopes = np.concatenate([np.diff(coarse, axis=axis).ravel() for axis in (0, 1)])
        misfits = 2 * (IN_PIXEL * slopes[np.isfinite(slopes)]) ** 2
        if len(misfits) and MISFIT_REPEATS * misfits.mean() < _NEGLIGIBLE * white**2:
            return False
        self.take_in(self.change, white)
        return True

    def take_in(self, change: np.ndarray, white: float) -> None:
        """Make the reference sky that of the samples plus this `change`, slopes and all, and lay them out anew."""
        self._stripes = self._stripes - change.reshape(self._stripes.shape).astype(np.float32)
        del self.samples  # they take as much room as the timelines
        self._lay_out(white)
