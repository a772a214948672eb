"""A drift fit that learns from the data how large each waveform is and, if asked, where the sky is empty."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from undrift import Timelines, note
from undrift_steps.drift.design import DriftModel
from undrift_steps.drift.destriping.common_modes import numbered
from undrift_steps.drift.destriping.destriper import Destriper, start_destriper
from undrift_steps.drift.destriping.empty_sky import cell_side, find_empty_sky, wide_bright_sources
from undrift_steps.drift.destriping.findings import tell_empty_sky, tell_uncertain_drift, uncertainty_of
from undrift_steps.drift.destriping.kernels import REALISATIONS
from undrift_steps.drift.destriping.prior import needed
from undrift_steps.drift.destriping.simulations import Sums, sum_realisations
from undrift_steps.drift.destriping.steep_sky import downweight_steep_sky
from undrift_steps.drift.findings import examples, tell_status
from undrift_steps.drift.iteration import Stopping
from undrift_steps.drift.operators import Operators
from undrift_steps.drift.refit import restore_drifts
from undrift_steps.model.drift_terms import Term
from undrift_steps.model.residual import flattened
from undrift_steps.numerics.binning import WEIGHT
from undrift_steps.toolkit import Circle, Drift, Maps, bin_moments, grid_of, inside, measure_motion, stretches

DESTRIPER_MAPS = Maps(per_thread=4 * REALISATIONS, shared=40 * REALISATIONS)
_HIGHEST_ORDER = 23  # beyond it, a drift along a leg of a usual length looks like a point source
_SAMPLES_A_WAVEFORM = 6
_LEARNING_ROUNDS = 5
# For every solve but the last: to 3% of the map's noise in each realisation. Each goes on from the one before.
_LEARNING_TOLERANCE, _LEARNING_ITERATIONS = 4.3e-5 * REALISATIONS**0.5, 20
_CROSSED = 0.5  # the legs' alignment below which they cross well: two equal scans 60 degrees apart
_WEAK = 1.1  # times the white noise: the error of a map whose drift the prior has had a say in
_UNKNOWN_BYTES = 8 * (30 * REALISATIONS + 200)  # for each coefficient: the solver's vectors, and the smooth skies


def highest_order(data: Timelines, per: str) -> int:
    """The highest order that is worth trying."""
    lengths = [span.stop - span.start for scan in data.scans for span in stretches(scan, per)]
    return int(np.clip(np.median(lengths or [0]) // _SAMPLES_A_WAVEFORM, 1, _HIGHEST_ORDER))


def fit_with_prior(
    data: Timelines,
    terms: list[Term],
    stop: Stopping,
    *,
    sky: str,
    choose_order: bool,
    learn_prior: bool,
    given: Sequence[float] | None,
    sources: Sequence[Circle] = (),
    has_weak_modes: bool = False,
) -> Timelines:
    """Subtract the drift under the prior that makes the data most probable, or whose rms is `given` for each waveform.

    The prior is learnt from differences between legs on the same sky, so that no sky can pass for drift. If
    the `sky` is 'empty', it is then drawn toward zero but where the map has emission that such drifts cannot explain,
    and in the `sources`. If the terms are known to have weak modes, gls_map is to keep the fit and not make it anew.
    """
    fitted, empty_sky = flattened(data) if sky == "smooth" else data, sky == "empty"
    restored = restore_drifts(data, terms[0])
    data, fitted = restored, restored if fitted is data else restore_drifts(fitted, terms[0])
    grid, model, motion = grid_of(data), DriftModel(data, terms), measure_motion(data)
    DESTRIPER_MAPS.require(grid, extra=model.size * (_UNKNOWN_BYTES + 100 * model.first_width))
    fitted, steep = downweight_steep_sky(data, motion) if empty_sky else (fitted, None)
    sums = sum_realisations(Operators(fitted, model))

    # The air and the ground give all legs much the same slope, which their differences do not show.
    free_orders = 2 if empty_sky and terms[0].per == "leg" else 1
    crossed = motion.alignment < _CROSSED
    destriper = start_destriper(sums, crossed, empty_sky, free_orders if learn_prior else model.size, given)
    learning = replace(stop, tolerance=_LEARNING_TOLERANCE, max_iterations=_LEARNING_ITERATIONS)
    side = cell_side(data, sums, motion) if empty_sky else 1
    bright = wide_bright_sources(sums, grid.shape, side, free_orders)
    basis = destriper.sky(bright, side)
    for _ in range(_LEARNING_ROUNDS):
        destriper.learn(basis, learning)
    assumed = None
    if steep is not None:
        known = steep | bright
        if sources:
            known |= inside(list(sources), grid)
        assumed = find_empty_sky(destriper, known, side, learning)
        basis = destriper.sky(assumed.emission, side, assumed.zero_weight)
    order = _drop_needless(destriper, free_orders) if choose_order else terms[0].order
    destriper.solve(basis, stop)

    coefficients = destriper.coefficients()[:, 0]
    if assumed is None or assumed.emission.ravel()[sums.weight > 0].all():
        coefficients = _without_mean(coefficients, sums)
    # Only a stretch with no sample in the fit has an unknown drift: the prior gives the rest.
    has_samples = np.where(sums.gram.diagonal()[: model.first_size, None] > 0, np.inf, 0.0)
    cleaned = Operators(data, model).subtract(coefficients, has_samples)
    drift = _product(destriper, coefficients, order)
    drift = replace(drift, examples=examples(data, cleaned))
    tell_status(data, drift, destriper.fit.error)
    if choose_order:
        note(order=order)
    precision = sums.weight.reshape(grid.shape) / destriper.variance
    size, over_white = uncertainty_of(destriper.maps()[1:], precision)
    # The errors of a drift that is well determined are among those that gls_map allows for.
    if assumed is not None or model.per_leg or has_weak_modes or over_white > _WEAK:
        seen = np.where(sums.weight > 0, 1, np.nan).reshape(grid.shape)
        drift = replace(drift, noise_maps=(_noise_maps(destriper, data) * seen).astype(np.float32))
    if assumed is not None:
        drift = replace(drift, empty_sky=~assumed.emission)
        tell_empty_sky(data, assumed, np.asarray(drift.noise_maps), destriper.crossed)
    else:
        tell_uncertain_drift(data, size, over_white)
    return cleaned.replace(drifts=(*data.drifts, drift))


def _drop_needless(destriper: Destriper, free_orders: int) -> int:
    """Take out the waveforms of the basis above the last that the data need, and return its number."""
    assert destriper.powers is not None
    model, columns = destriper.sums.operators.model, destriper.unknowns.columns
    shared = (columns["term"] >= len(model.given)) & (model.terms[0] is model.given[0])
    in_basis = ((columns["term"] == 0) | shared) & (columns["waveform"] <= model.given[0].order)
    kinds = numbered(columns["term"], columns["waveform"])
    wanted = needed(destriper.powers, kinds)[kinds] | (columns["waveform"] < free_orders)
    highest = int(columns["waveform"][in_basis & wanted].max(initial=0))
    destriper.prior.start[in_basis & (columns["waveform"] > highest)] = 0.0
    return highest


def _without_mean(coefficients: np.ndarray, sums: Sums) -> np.ndarray:
    """The same drift with a weighted mean of zero, so that the map keeps the mean of the data."""
    model = sums.operators.model
    constant = np.pad(model.kinds() == 0, (0, model.size - model.first_size)) * 1.0
    weights = sums.gram @ constant
    return coefficients - constant * (weights @ coefficients) / (weights @ constant)


def _noise_maps(destriper: Destriper, data: Timelines) -> np.ndarray:
    """The errors that the simulations are left with, in a map that has the data's own weights."""
    sums, coefficients = destriper.sums, destriper.coefficients()
    weight = bin_moments(data)[:, WEIGHT]
    drifts = sums.sloped.scatter(coefficients, sums.weight > 0)[:, 0, 1:].T
    noise = np.sqrt(destriper.variance) * sums.binned[:, 0, 1:].T
    with np.errstate(divide="ignore", invalid="ignore"):
        return (noise / np.sqrt(sums.weight * weight) - drifts / sums.weight).reshape(-1, *destriper.shape)


def _product(destriper: Destriper, coefficients: np.ndarray, order: int) -> Drift:
    """The record of the fit, as one of the `order` that was chosen."""
    sums, fit = destriper.sums, destriper.fit
    model = sums.operators.model
    first, columns = model.given[0], model.columns()
    if first.nested and order < first.order:
        higher = (columns["term"] == 0) & (columns["waveform"] > order)
        kept = ~higher | (columns["waveform"] > first.order)  # the named waveforms follow the basis
        columns["waveform"][higher] -= first.order - order
        coefficients, columns = coefficients[kept], {name: values[kept] for name, values in columns.items()}
        first = first.model_copy(update={"order": order})
    before = sums.binned[:, 0, 0] / np.where(sums.weight > 0, sums.weight, np.nan)
    return Drift(
        "evidence",
        [term.model_dump() for term in (first, *model.given[1:])],
        coefficients,
        columns,
        converged=fit.converged,
        iterations=len(fit.residuals),
        residuals=np.array(fit.residuals),
        noise=float(np.sqrt(destriper.variance)),
        map_before=before.astype(np.float32).reshape(destriper.shape),
        breaks=model.recorded_breaks(),
    )
