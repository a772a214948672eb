"""Null maps: the residuals of one half of the data less those of the other, which leaves noise and no sky."""

from collections.abc import Callable, Sequence

import numpy as np

from undrift_steps.mapping.gls.samples import Batch, Samples
from undrift_steps.mapping.gls.smooth_response import ScanGeometry
from undrift_steps.mapping.gls.solver import Solver
from undrift_steps.mapping.gls.system import Problem
from undrift_steps.numerics import gls_kernels as kernels

Signs = Callable[[Batch], np.ndarray | float]
_LEAST_SHARE = 0.2  # of the samples that the smaller half must have


def null_maps(solver: Solver, problems: Sequence[Problem], geometry: list[ScanGeometry]) -> dict[str, np.ndarray]:
    """For each way of halving the data that exists, a stack with each problem's null map.

    They are made with the preconditioner in place of a full solve. So only their ratio, that of the data's to that of
    a noise draw's, is exact.
    """
    system, preconditioner = solver.system, solver.preconditioner
    splits = _splits(system.samples, geometry)
    if not splits:
        return {}
    # Shared noise cannot mimic a difference between neighbouring detectors, as it can one between times.
    filters = dict.fromkeys(splits, preconditioner.excess) | {"detectors": preconditioner.smooth_excess(False)}
    stacks: dict[str, list[np.ndarray]] = {name: [] for name in splits}
    for problem in problems:
        for name, binned in zip(splits, _binned_halves(solver, problem, list(splits.values())), strict=True):
            image = preconditioner.rough_map(binned, filters[name])
            image -= image @ solver.white_weight / solver.white_weight.sum()
            stacks[name].append(system.map.crop(image).astype(np.float32))
    return {name: np.array(stack) for name, stack in stacks.items()}


def _binned_halves(solver: Solver, problem: Problem, splits: list[Signs]) -> list[np.ndarray]:
    system, misfit = solver.system, problem.misfit(solver.system)

    def add(totals: list[np.ndarray], batch: Batch) -> None:
        lines, pointing = misfit(batch), system.samples.pointing(batch)
        system.inverse_noise(batch)(lines)
        for signs, image, slope in zip(splits, totals[::2], totals[1::2], strict=True):
            kernels.bin_sky((lines * signs(batch)).reshape(-1), pointing, image, slope)

    def start() -> list[np.ndarray]:
        return [array for _ in splits for array in (np.zeros(system.map.size), np.zeros(2))]

    totals = system.samples.accumulate(start, add)
    for image, slope in zip(totals[::2], totals[1::2], strict=True):
        system.map.add_slope(image, slope)
    return totals[::2]


def _splits(samples: Samples, geometry: list[ScanGeometry]) -> dict[str, Signs]:
    splits: dict[str, Signs] = {}
    live = [number for number, scan in enumerate(samples.scans) if scan.live_detectors.any()]
    if len(live) > 1:
        splits["scans"] = lambda batch: 1.0 - 2 * (np.searchsorted(live, batch.scan) % 2)

    forward = [_forward(scan.knots, own.velocities) for scan, own in zip(samples.scans, geometry, strict=True)]
    ahead = np.concatenate([forward[number][samples.scans[number].live_times > 0] > 0 for number in live]).mean()
    if _LEAST_SHARE < ahead < 1 - _LEAST_SHARE:
        splits["directions"] = lambda batch: forward[batch.scan][:, None]

    if all(samples.scans[number].live_detectors.sum() > 1 for number in live):
        alternate = [1.0 - 2 * (np.cumsum(scan.live_detectors) % 2) for scan in samples.scans]
        splits["detectors"] = lambda batch: batch.tiled(alternate[batch.scan])[:, None]
    return splits


def _forward(knots: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """For each sample: 1 where the scan moves one way along its main direction, and -1 where it moves back."""
    if not len(velocities):
        return np.ones(len(knots))
    main = np.linalg.eigh(velocities.T @ velocities)[1][:, -1]
    along = np.convolve(velocities @ main, np.ones(5))[2:-2]  # slow scans move less than a pixel between knots
    return np.where(np.interp(np.arange(knots[-1] + 1), (knots[1:] + knots[:-1]) / 2, along) >= 0, 1.0, -1.0)
