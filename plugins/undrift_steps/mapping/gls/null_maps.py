"""Null maps: the residuals of one half of the data less those of the other, which leaves noise and no sky."""

from collections.abc import Sequence

import numpy as np

from undrift_steps.mapping.gls.kernels import NOTHING, Unknowns, carry
from undrift_steps.mapping.gls.samples import Batch
from undrift_steps.mapping.gls.solver import Solver
from undrift_steps.mapping.gls.system import Problem
from undrift_steps.model.splits import Split, splits_of


def null_maps(solver: Solver, problems: Sequence[Problem]) -> dict[str, np.ndarray]:
    """For each way of halving the data that exists, a stack with each problem's null map.

    They are made with the preconditioner in place of a full solve. So only their ratio, that of the data's to that of
    a noise draw's, is exact.
    """
    system, preconditioner = solver.system, solver.preconditioner
    splits = splits_of(system.samples.data)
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
    return {name: np.array(stacks.pop(name)) for name in splits}


def _binned_halves(solver: Solver, problem: Problem, splits: list[Split]) -> list[np.ndarray]:
    system, misfit = solver.system, problem.misfit(solver.system)

    def add(sinks: list[Unknowns], batch: Batch) -> None:
        lines = system.weigh(batch, *misfit, NOTHING)
        pointing, couplings = system.samples.pointing(batch), system.shared[batch.scan].couplings_of(batch)
        signed = np.empty(lines.shape)
        for split, sink in zip(splits, sinks, strict=True):
            signs = split.signs[batch.scan]
            signs = signs.T if len(signs) == 1 else batch.tiled(signs)
            carry(np.multiply(lines, signs, out=signed), pointing, couplings, NOTHING, sink)

    return system.accumulate([system.map.size] * len(splits), add)
