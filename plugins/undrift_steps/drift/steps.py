"""The steps that fit drifts: by Subspace Least Squares, by destriping, and with no regard for the sky."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from undrift import OneOrMore, Timelines, UsageError, note, step, workspace
from undrift.sdk import Sizes, step_name
from undrift_steps.drift.design import DriftModel
from undrift_steps.drift.destriping.fit import DESTRIPER_MAPS, fit_with_prior, highest_order
from undrift_steps.drift.findings import are_harmful, describe, examples, tell_status, tell_weak_modes
from undrift_steps.drift.iteration import DEFAULT_TOLERANCE, Stopping
from undrift_steps.drift.normal_matrix import TooManyPasses
from undrift_steps.drift.operators import Operators
from undrift_steps.drift.problem import Fit
from undrift_steps.drift.projection import project_data
from undrift_steps.drift.refit import earlier_fits, showed_no_weak_mode, supersede_included
from undrift_steps.drift.sls import solve_direct, solve_iterative
from undrift_steps.drift.timelines import SLS_MAPS, TimelineProblem
from undrift_steps.drift.weak_modes import Modes
from undrift_steps.model.drift_terms import Basis, GroupBy, KnotSpacing, Order, Per, Term, Waveforms
from undrift_steps.model.residual import MAPS, flattened
from undrift_steps.toolkit import Circle, Drift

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
    Field(description="The expected rms of the largest term's coefficients, for each order; or 'auto' to measure it."),
]
OrderOrAuto = Annotated[
    Order | Literal["auto"],
    Field(description="The degree of the polynomials or splines, or the number of cosines; 'auto' to choose it."),
]
Tolerance = Annotated[float, Field(gt=0, lt=1, description="On the residual's norm, relative.")]
MaxIterations = Annotated[int, Field(ge=1, description="Stop here, with a warning.")]
MaxOrder = Annotated[
    Order | None, Field(description="With order 'auto': the highest to try. Default: 23, or less for short legs.")
]
SkyAssumption = Annotated[
    Literal["free", "smooth", "empty"],
    Field(description="Take the sky as flat in each pixel, as smooth, or as zero wherever the data show no emission."),
]
Sources = Annotated[
    list[Circle] | None,
    Field(description="With sky 'empty': circles in which it is not assumed so. ICRS degrees, and arcsec."),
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
    terms = [term, *(also or ())]
    supersede_included(data, terms)
    problem, settle = TimelineProblem(data, DriftModel(data, terms), direct=True), weak_modes == "settle"
    try:
        return _subtract(data, problem, solve_direct(problem, problem.data, settle, prior), "direct")
    except TooManyPasses:
        note("The matrix would take too many passes in this memory, so the same estimate was found by iterating.")
    fit = solve_iterative(problem, problem.data, Stopping(1e-9, 2000), settle, prior)
    return _subtract(data, problem, fit, "iterative")


def _iterative_memory(sizes: Sizes, parameters: Mapping[str, Any]) -> float:
    is_destriping = parameters.get("order") == "auto" or parameters.get("sky") == "empty"
    maps = DESTRIPER_MAPS if is_destriping else MAPS if parameters.get("sky") == "smooth" else SLS_MAPS
    return maps(sizes, parameters)


@step(memory=_iterative_memory)
def sls_iterative(
    data: Timelines,
    *,
    order: OrderOrAuto = 3,
    group_by: GroupBy = "detector",
    per: Per = "scan",
    basis: Basis = "polynomial",
    knot_spacing: KnotSpacing = None,
    waveforms: Waveforms = None,
    also: Also = None,
    weak_modes: Annotated[
        Literal["settle", "fit", "destripe"],
        Field(description="Settle weak modes by the most plausible drift, fit them as the paper does, or destripe."),
    ] = "settle",
    prior: Prior = None,
    tolerance: Tolerance = DEFAULT_TOLERANCE,
    max_iterations: MaxIterations = 2000,
    max_order: MaxOrder = None,
    sky: SkyAssumption = "free",
    sources: Sources = None,
    recheck: Annotated[
        bool, Field(description="Look for weak modes even if the last fit of these terms found none.")
    ] = True,
) -> Timelines:
    """Remove a drift from each timeline, or from any grouping, by SLS with conjugate gradients.

    The estimate is that of sls_direct. It counts as converged once the residual is below the tolerance and the map is
    within 0.1% of its noise of the exact one; a tolerance above the default loosens that too, up to 10%. A repeat of
    an earlier fit stops as soon as the map is that near. Most of its passes then go to the search for weak modes,
    which `recheck: false` leaves out. That is for a fit that another will follow, since jumps and masks may bring some.

    On bright sky, what lies within a pixel leaks into the drift. `sky: smooth` prevents that, with a sky that is
    fitted to the timelines as they come. So it is for a second fit, after the drift has been roughly removed.

    With `order: auto` or `sky: empty` it hands over to destripe, which is another method. With
    `weak_modes: destripe` it does so only if the scan cannot tell this drift from the sky, as where each leg is a scan.
    `order` is then the highest that is tried, and only the drift that the data show is fitted.
    """
    if isinstance(order, str) or sky == "empty":
        arguments: dict[str, Any] = dict(locals(), weak_modes="fit" if weak_modes == "fit" else "settle")
        del arguments["recheck"]
        return destripe.function(**arguments)
    _refuse_unused(order, max_order, sky, sources)
    term = Term(order=order, group_by=group_by, per=per, basis=basis, knot_spacing=knot_spacing, waveforms=waveforms)
    terms = [term, *(also or ())]
    earlier, settle = earlier_fits(data, terms), weak_modes != "fit"
    with workspace().progress("iterating", None) as advance:
        problem = TimelineProblem(flattened(data) if sky == "smooth" else data, DriftModel(data, terms))
        stop = Stopping(tolerance, max_iterations, partial(advance, 1), repeat=bool(earlier))
        # With one direction, the warning of stripes needs the weakest mode that there is.
        search = recheck or not showed_no_weak_mode(earlier, data) or problem.motion.one_direction
        known = None if search else Modes.only(problem.constants(by_patch=False))
        fit = solve_iterative(problem, problem.data, stop, settle, prior, known)
    supersede_included(data, terms)
    if weak_modes == "destripe" and not knot_spacing and are_harmful(problem, fit):
        note("The scan cannot tell all of this drift from sky, so only what the data show was fitted, by destripe.")
        options = {"sky": sky, "choose_order": True, "learn_prior": True, "has_weak_modes": True}
        return _destripe(data, terms, prior, tolerance, max_iterations, **options)
    return _subtract(data, problem, fit, "iterative", can_assume_sky=True, searched=search)


def _subtract(
    data: Timelines,
    problem: TimelineProblem,
    fit: Fit,
    method: str,
    can_assume_sky: bool = False,
    searched: bool = True,
) -> Timelines:
    """d - X a, with the record of the fit."""
    coefficients = problem.whitening.coefficients(fit.a[None])[0]
    cleaned = Operators(data, problem.model).subtract(coefficients, problem.whitening.factor)
    drift = describe(problem, fit, method, coefficients, examples(data, cleaned))
    tell_status(cleaned, drift, fit.error / np.sqrt(problem.projection.weight.sum()))
    if searched:
        tell_weak_modes(problem, fit, can_assume_sky)
    return cleaned.replace(drifts=(*cleaned.drifts, drift))


@step(memory=_iterative_memory)
def destripe(
    data: Timelines,
    *,
    order: OrderOrAuto = "auto",
    group_by: GroupBy = "detector",
    per: Per = "leg",
    basis: Basis = "polynomial",
    knot_spacing: KnotSpacing = None,
    waveforms: Waveforms = None,
    also: Also = None,
    weak_modes: Annotated[
        Literal["settle", "fit"],
        Field(description="Settle weak modes by the prior; or fit them, by leaving each detector's own drift free."),
    ] = "settle",
    prior: Prior = None,
    tolerance: Annotated[
        float, Field(gt=0, lt=1, description="Stop within 700 times this of the map's noise, and 10% at most.")
    ] = DEFAULT_TOLERANCE,
    max_iterations: MaxIterations = 2000,
    max_order: MaxOrder = None,
    sky: SkyAssumption = "free",
    sources: Sources = None,
) -> Timelines:
    """Remove a baseline from each leg, and the common mode, by destriping with a prior that is learnt from the data.

    The size of the drift is learnt for each waveform, scan, detector and leg, and what is too small to measure is
    left alone. A drift that detectors share, such as the atmosphere's, is fitted from all of them. Earlier fits of
    the same kind are put back first, and this one takes their place.

    `sky: empty` is for legs that hardly cross, and for a drift per leg. The step finds the emission itself, and needs
    no mask. Where crossing legs show that the rest of the sky is not flat, they override the assumption.

    With a number for `order` and no empty sky there is nothing to choose or assume, and it hands over to sls_iterative.
    """
    if order != "auto" and sky != "empty":
        return sls_iterative.function(**locals())
    _refuse_unused(order, max_order, sky, sources)
    if order == "auto" and knot_spacing:
        raise UsageError("The order of splines cannot be 'auto'. Give a degree, or use polynomials or cosines.")
    if weak_modes == "fit" and prior is not None:
        raise UsageError("weak_modes 'fit' leaves the drift free, so it takes no prior. Give one or the other.")
    choose_order = order == "auto"
    if isinstance(order, str):
        order = highest_order(data, per) if max_order is None else max_order
    term = Term(order=order, group_by=group_by, per=per, basis=basis, knot_spacing=knot_spacing, waveforms=waveforms)
    terms = [term, *(also or ())]
    supersede_included(data, terms)
    options = {"sky": sky, "choose_order": choose_order, "learn_prior": weak_modes == "settle"}
    return _destripe(data, terms, prior, tolerance, max_iterations, sources=sources or (), **options)


def _destripe(
    data: Timelines, terms: list[Term], prior: Prior, tolerance: float, max_iterations: int, **options: Any
) -> Timelines:
    with workspace().progress("iterating", None) as advance:
        stop = Stopping(tolerance, max_iterations, partial(advance, 1))
        return fit_with_prior(data, terms, stop, given=None if isinstance(prior, str) else prior, **options)


def _refuse_unused(order: int | str, max_order: int | None, sky: str, sources: list[Circle] | None) -> None:
    if max_order is not None and order != "auto":
        raise UsageError(
            f"max_order limits the order that 'auto' chooses, but the order is {order}. Leave it out, or "
            f"--set {step_name()}.order=auto"
        )
    if sources and sky != "empty":
        raise UsageError(
            "sources protects circles from the assumption of an empty sky, but it is not made. Leave it out, or "
            f"--set {step_name()}.sky=empty"
        )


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
    model = DriftModel(data, [term])
    operators = Operators(data, model, on_sky=False)
    sums = project_data(operators)
    whitening = sums.whitening()
    coefficients = whitening.coefficients(whitening.coordinates(sums.projected[None]))[0]
    cleaned = operators.subtract(coefficients, whitening.factor)
    note(coefficients=model.size)
    drift = Drift(
        "baseline",
        [term.model_dump()],
        coefficients,
        model.columns(),
        examples=examples(data, cleaned),
        breaks=model.recorded_breaks(),
    )
    return cleaned.replace(drifts=(*data.drifts, drift))
