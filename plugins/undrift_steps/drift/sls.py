"""The steps that fit drifts: by Subspace Least Squares, and with no regard for the sky."""

from functools import partial
from typing import Annotated, Literal

from pydantic import Field

from undrift import OneOrMore, Timelines, note, step, workspace
from undrift.sdk import supersede
from undrift_steps.drift.findings import describe, examples
from undrift_steps.drift.model import Model
from undrift_steps.drift.operators import Operators
from undrift_steps.drift.projection import project_data
from undrift_steps.drift.system import SLS_MAPS, TimelineSystem, normal_equations
from undrift_steps.drift.terms import Basis, GroupBy, KnotSpacing, Order, Per, Term, Waveforms
from undrift_steps.numerics.sls import DirectSolver, IterativeSolver, Solution
from undrift_steps.toolkit import Drift

Also = Annotated[
    list[Term] | None,
    Field(description="More terms to fit jointly: mappings of order, group_by, per, basis, knot_spacing, waveforms."),
]
WeakModes = Annotated[
    Literal["settle", "fit"],
    Field(description="Settle weak modes by the most plausible drift, or fit them as the paper does."),
]
Prior = Annotated[
    Literal["auto"] | Annotated[list[Annotated[float, Field(gt=0)]], OneOrMore(), Field(min_length=1)] | None,
    Field(description="The expected rms of the coefficients, for each order; or 'auto' to take it from the data."),
]


@step(memory=SLS_MAPS)
def sls_direct(
    data: Timelines,
    *,
    order: Order = 3,
    group_by: GroupBy = "array",
    per: Per = "scan",
    basis: Basis = "polynomial",
    knot_spacing: KnotSpacing = None,
    waveforms: Waveforms = None,
    also: Also = None,
    weak_modes: WeakModes = "settle",
    prior: Prior = None,
) -> Timelines:
    """Remove drifts common to groups of detectors, by the direct SLS estimate.

    The sky passes unchanged. The drift that is removed has a weighted mean of zero, so the map keeps the mean of the
    data. A group never spans two scans. For more than 4,096 coefficients, use sls_iterative.
    """
    term = Term(order=order, group_by=group_by, per=per, basis=basis, knot_spacing=knot_spacing, waveforms=waveforms)
    supersede("drift")
    system, sums = normal_equations(data, Model(data, [term, *(also or ())]), direct=True)
    settle = weak_modes == "settle"
    if system.through_sky is None:
        note("The matrix would take too many passes in this memory, so the same estimate was found by iterating.")
        return _subtract(system, IterativeSolver(system, 1e-9, 2000).solve(sums, settle, prior), "iterative")
    return _subtract(system, DirectSolver(system).solve(sums, settle, prior), "direct")


@step(memory=SLS_MAPS)
def sls_iterative(
    data: Timelines,
    *,
    order: Order = 3,
    group_by: GroupBy = "detector",
    per: Per = "scan",
    basis: Basis = "polynomial",
    knot_spacing: KnotSpacing = None,
    waveforms: Waveforms = None,
    also: Also = None,
    weak_modes: WeakModes = "settle",
    prior: Prior = None,
    tolerance: Annotated[float, Field(gt=0, lt=1, description="On the residual's norm, relative.")] = 1e-6,
    max_iterations: Annotated[int, Field(ge=1, description="Stop here, with a warning.")] = 2000,
) -> Timelines:
    """Remove a drift from each timeline, or from any grouping, by SLS with conjugate gradients.

    The estimate is that of sls_direct. It counts as converged once the residual is below the tolerance and the map
    is within 0.1% of its noise of the exact one; a tolerance above the default loosens that too, up to 10%.
    """
    term = Term(order=order, group_by=group_by, per=per, basis=basis, knot_spacing=knot_spacing, waveforms=waveforms)
    supersede("drift")
    with workspace().progress("iterating", None) as advance:
        system, sums = normal_equations(data, Model(data, [term, *(also or ())]))
        solver = IterativeSolver(system, tolerance, max_iterations, partial(advance, 1))
        return _subtract(system, solver.solve(sums, weak_modes == "settle", prior), "iterative")


def _subtract(system: TimelineSystem, solution: Solution, method: str) -> Timelines:
    coefficients = system.whitening.coefficients(solution.x[None])[0]
    cleaned = system.operators.subtract(coefficients, system.whitening.factor)
    return cleaned.replace(drifts=(*cleaned.drifts, describe(system, solution, method, cleaned, coefficients)))


@step
def subtract_baseline(
    data: Timelines,
    *,
    order: Order = 3,
    group_by: GroupBy = "detector",
    per: Per = "scan",
    basis: Basis = "polynomial",
    knot_spacing: KnotSpacing = None,
    waveforms: Waveforms = None,
) -> Timelines:
    """Fit and subtract a baseline with no regard for the sky, which loses the part of the sky that resembles it.

    This is the projection X (X'WX)^-1 X'W d into the drift subspace: the usual method, to compare SLS with.
    """
    term = Term(order=order, group_by=group_by, per=per, basis=basis, knot_spacing=knot_spacing, waveforms=waveforms)
    model = Model(data, [term])
    operators = Operators(data, model, on_sky=False)
    sums = project_data(operators)
    whitening = sums.whitening()
    coefficients = whitening.coefficients(whitening.coordinates(sums.projected[None]))[0]
    cleaned = operators.subtract(coefficients, whitening.factor)
    note(coefficients=model.size)
    drift = Drift("baseline", [term.model_dump()], coefficients, model.columns(), examples=examples(data, cleaned))
    return cleaned.replace(drifts=(*data.drifts, drift))
