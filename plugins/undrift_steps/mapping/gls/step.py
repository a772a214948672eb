"""The step `gls_map`."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from undrift import SkyMap, Timelines, UsageError, note, step, warn, workspace
from undrift_steps.mapping.gls.null_maps import null_maps
from undrift_steps.mapping.gls.own_noise import COLUMNS, measured_white
from undrift_steps.mapping.gls.solver import Solver, StoppingRule
from undrift_steps.mapping.gls.system import Problem, noise_problem
from undrift_steps.mapping.gls.working_map import MAPS, STEEP_STRIPES, WorkingMap
from undrift_steps.mapping.noise.step import estimate_noise
from undrift_steps.model.geometry import detector_ranks, scan_ranks
from undrift_steps.model.record import Calibration
from undrift_steps.model.response import beam_without
from undrift_steps.model.sky import has_places
from undrift_steps.numerics.conjugate_gradients import Solve
from undrift_steps.toolkit import grid_of
from undrift_steps.toolkit.beams import meta_on_map

_MAP_CHANGE = 0.2  # of the white noise, in the last iterations; a third of it is left, which adds 0.2% to the noise
_PARTS = 8  # along each side; with a decay, a corner in which all scans start settles long after the rest of the map
_DRAW_CHANGE = 0.5  # a noise map only has to be right in its size
_GIVEN_FILTER_TOLERANCE = 1e-6  # such filters need not say how large the noise is
_VECTORS_PER_PROBLEM = 4  # that conjugate gradients hold, beside one for each thread
_MOST_TOGETHER = 3
_SHARE_FOR_VECTORS = 0.75  # of the spare memory; a pass that is shared saves more than timelines that stay in memory
_MOST_ROUNDS = 3  # of the reference sky


@step(memory=MAPS)
def gls_map(
    data: Timelines,
    *,
    tolerance: Annotated[
        float | None,
        Field(gt=0, lt=1, description="Iterate to this relative residual. Default: until the map is within its noise."),
    ] = None,
    max_iterations: Annotated[int, Field(ge=1, description="Stop here, with a warning.")] = 2000,
    noise_maps: Annotated[
        int, Field(ge=0, le=1000, description="Draws of the map's noise to make, for check_map and for your own use.")
    ] = 0,
    seed: Annotated[int, Field(ge=0, description="Of those draws.")] = 0,
) -> SkyMap:
    """Make the map that is best for slow and shared noise, by generalised least squares (GLS).

    The noise is that of estimate_noise, which is run if it has not been; or else the detector column `inverse_noise`
    gives filters of your own. Gaps are left out exactly, not filled. A pixel on a source takes the mean of its
    samples, less the slow noise that their neighbours in time foretell, so that sources get no crosses. A time constant
    that self_calibrate has found is undone.

    The error is that of the white noise alone. With `noise_maps`, the map also gets the layers `noise`, `downweighted`,
    and a null map `difference_...` for each way to halve the data. From these check_map makes the whole error.
    """
    if seed and not noise_maps:
        raise UsageError("The seed is that of the noise maps, and none are asked for. Give noise_maps too.")
    given = ["inverse_noise" in scan.detectors for scan in data.scans]
    if not all(own or COLUMNS[0] in scan.detectors for own, scan in zip(given, data.scans, strict=True)):
        data = estimate_noise.function(data)
    working = WorkingMap.of(data)
    has_decay = any(scan.meta.get("decay_time") for scan in data.scans)
    within_noise = StoppingRule(_MAP_CHANGE, max_iterations, parts=_PARTS if has_decay else 1)
    solver, problem = _start(working, within_noise)
    rule = replace(within_noise, residual=tolerance or (_GIVEN_FILTER_TOLERANCE if any(given) else None))
    solved, draws = _solve_with_draws(solver, problem, rule, noise_maps, seed)
    _tell_convergence(problem)

    differences = null_maps(solver, solved) if noise_maps else {}
    samples, grid = working.samples, grid_of(data)
    white_weight = samples.map.crop(solver.white_weight)
    del solver, solved
    observed = np.where(white_weight > 0, 1, np.nan).astype(np.float32)
    image = (samples.sky.image.reshape(observed.shape) + samples.map.crop(problem.x)) * observed
    if samples.sky.smooth and (response := Calibration.of(data.meta).response) and response.time_constant:
        image += samples.sky.smooth.without_time_constant(data, response).reshape(image.shape)
        data = data.replace(beam=beam_without(data, response.time_constant))
        note("The detectors' time constant was undone.")
    error = 1 / np.sqrt(white_weight * observed)
    layers = {}
    if noise_maps:
        layers = {"white_error": error, "noise": draws * observed}
        layers["downweighted"] = (samples.sky.downweight.reshape(image.shape) > 0) * observed
        layers |= {f"difference_{by}": maps * observed for by, maps in differences.items()}
    meta = meta_on_map(data, grid)
    return SkyMap(image, error, working.count.astype(np.int64), grid, data.unit, meta=meta, layers=layers)


def _start(working: WorkingMap, rule: StoppingRule) -> tuple[Solver, Problem]:
    """The solver and the data's problem, once the slopes of the reference sky are free of the naive map's stripes.

    A solve changes only flat pixels, so those slopes hold back about a tenth of its change on wide scales.
    """
    scans = working.data.scans
    solver, white = working.solver(scans), measured_white(scans)
    size = solver.system.size
    problem = working.problem(size)
    are_steep = any(scan.meta.get(STEEP_STRIPES, True) for scan in scans)
    if not (white and has_places(working.data) and are_steep and working.is_striped(scans)):
        return solver, problem
    for _ in range(_MOST_ROUNDS):
        solver.solve(problem, rule)
        solution = problem.x
        if solver.rms(solution) < 1:
            return solver, Problem(problem.lines, solution)
        del solver, problem  # they hold the samples
        working.take_in(working.samples.map.crop(solution), white)
        solver, problem = working.solver(scans), working.problem(size, solution)
    return solver, problem


def _solve_with_draws(
    solver: Solver, data: Problem, rule: StoppingRule, count: int, seed: int
) -> tuple[list[Problem], np.ndarray]:
    """The data's problem and the first draw's, and the maps of all draws. As many share the passes as memory allows."""
    system, space = solver.system, workspace()
    fixed = MAPS.require(grid_of(system.samples.data))
    each = 8 * system.size * (_VECTORS_PER_PROBLEM + space.threads)
    room = min(space.comm.allgather(space.spare_memory())) * _SHARE_FOR_VECTORS - fixed
    together = int(np.clip(1 + room // each, 1, min(_MOST_TOGETHER, count + 1)))
    shared_bytes = each * (1 - system.map.size / system.size)
    space.require(fixed + shared_bytes + each * (together - 1), "GLS with this shared noise")
    ranks = scan_ranks(system.samples.data), detector_ranks(system.samples.data)
    kept = [data]
    gradients: list[list[float]] = [[]] * count
    draws = np.empty((count, *system.map.grid_shape), np.float32)

    def drawing(number: int) -> Solve:
        problem = noise_problem(system, (seed, number + 1), ranks)
        yield from solver.solving(problem, StoppingRule(_DRAW_CHANGE, rule.most_iterations))
        draws[number], gradients[number] = system.map.crop(problem.x), problem.gradients
        if number == 0:
            kept.append(problem)

    solver.run([solver.solving(data, rule), *map(drawing, range(count))], together)
    _even_out_planes(solver, draws, np.array(gradients))
    return kept, draws


def _even_out_planes(solver: Solver, draws: np.ndarray, gradients: np.ndarray) -> None:
    """Give the draws' gradients exactly their expected variance, which a few draws would miss by far."""
    if gradients.size and len(draws) >= gradients.shape[1]:
        left, _, right = np.linalg.svd(gradients, full_matrices=False)
        for draw, change in zip(draws, np.sqrt(len(draws)) * left @ right - gradients, strict=True):
            draw += solver.system.map.crop(change @ solver.preconditioner.planes)


def _tell_convergence(problem: Problem) -> None:
    iterations = len(problem.residuals) - 1
    note(converged=problem.converged, iterations=iterations)
    if not problem.converged:
        warn(
            f"The GLS map is not converged after {iterations} iterations: the relative residual is "
            f"{problem.residuals[-1] / problem.residuals[0]:.2g}. Raise max_iterations."
        )
