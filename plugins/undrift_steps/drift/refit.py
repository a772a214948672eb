"""How a new drift fit stands to the earlier ones: which it repeats, which it makes up for, and which it puts back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from undrift import Block, Flag, Timelines, UndriftError
from undrift.sdk import supersede
from undrift_steps.drift.design import DriftModel
from undrift_steps.drift.operators import Operators
from undrift_steps.model.drift_fits import DriftFit, drift_fits, includes
from undrift_steps.model.drift_terms import Term


def earlier_fits(data: Timelines, terms: Sequence[Term]) -> list[DriftFit]:
    """The fits of these very terms that have been subtracted from the timelines."""
    fields = [term.model_dump() for term in terms]
    return [fit for fit in drift_fits(data) if fit.drift.terms == fields]


def showed_no_weak_mode(fits: Sequence[DriftFit], data: Timelines) -> bool:
    """Whether the last of these was a plain SLS fit of all the scans, and came to its end without one."""
    if not fits or fits[-1].drift.method not in ("direct", "iterative"):
        return False
    return fits[-1].converged and len(fits[-1].scans) == len(data.scans) and not fits[-1].drift.weak_modes


def supersede_included(data: Timelines, terms: Sequence[Term]) -> None:
    """Withdraw the warnings of the earlier fits that a fit of these terms makes up for."""
    earlier = [entry for entry in data.history if entry.get("topic") == "drift"]
    supersede("drift", only=[entry for entry in earlier if includes(terms, _terms_of(entry))])


def _terms_of(entry: Mapping[str, Any]) -> list[Term]:
    """The terms that a step in a history fitted. None are known of a plugin's step."""
    if entry["step"] not in ("sls_direct", "sls_iterative", "destripe"):
        return []
    parameters = entry["parameters"]
    first = parameters | {"order": entry["status"].get("order", parameters["order"])}
    return [Term.model_construct(**fields) for fields in (first, *(parameters.get("also") or ()))]


def restore_drifts(data: Timelines, term: Term) -> Timelines:
    """The timelines as they were before each scan's latest fits that `term` can make anew. Later cleaning stays.

    A prior must apply to the whole drift, and not to what earlier fits left of it.
    """
    kept: set[int] = set()  # the scans whose earlier fits stay
    for fit in reversed(drift_fits(data)):
        restored = None if fit.scans & kept or not _can_remake(term, fit) else _put_back(data, fit)
        if restored is None:
            kept |= fit.scans
        else:
            data = restored
    return data


def _can_remake(term: Term, fit: DriftFit) -> bool:
    # A drift of the whole scan is also one of each leg, but it would swamp the legs' own in their prior.
    return not fit.is_baseline and all(term.includes(earlier) and term.per == earlier.per for earlier in fit.terms)


def _put_back(data: Timelines, fit: DriftFit) -> Timelines | None:
    """The timelines with the fit's drift added; None if the scans have lost what it used."""
    numbers = sorted(fit.scans)
    if not numbers:
        return None
    fitted = data.replace(scans=[data.scans[index] for index in numbers])
    try:
        model = DriftModel(fitted, fit.terms, [fit.breaks(index) for index in numbers])
        coefficients = [fit.coefficients(term, numbers[scan], part).ravel() for term, scan, part in model.parts()]
    except UndriftError:
        return None
    restored = Operators(fitted, model).subtract(-np.concatenate(coefficients)).rewrite(_without_unfitted, unflag=True)
    scans = dict(enumerate(data.scans)) | dict(zip(numbers, restored.scans, strict=True))
    drifts = tuple(drift for drift in data.drifts if drift is not fit.drift)
    return data.replace(scans=list(scans.values()), drifts=drifts)


def _without_unfitted(block: Block) -> dict[str, np.ndarray]:
    unfitted = block.flags & np.uint16(Flag.UNFITTED)
    return {"flags": block.flags ^ unfitted} if unfitted.any() else {}
