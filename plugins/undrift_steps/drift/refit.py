"""Put earlier fits back, so that a prior applies to the whole drift and not to what they left of it."""

import numpy as np

from undrift import Block, Flag, Timelines, UndriftError
from undrift_steps.drift.model import Model
from undrift_steps.drift.operators import Operators
from undrift_steps.drift.terms import Term
from undrift_steps.toolkit import Drift


def was_fitted(data: Timelines, terms: list[Term]) -> bool:
    """Whether these very terms have been fitted to the timelines before."""
    fields = [term.model_dump() for term in terms]
    return any(isinstance(drift, Drift) and drift.terms == fields for drift in data.drifts)


def restore_drifts(data: Timelines, term: Term) -> Timelines:
    """The timelines as they were before the latest fits that `term` can make anew. Later cleaning stays."""
    while data.drifts and _can_remake(term, drift := data.drifts[-1]):
        breaks = drift.breaks or [None] * len(data.scans)
        if len(breaks) != len(data.scans):
            break
        try:
            model = Model(data, [Term(**fields) for fields in drift.terms], breaks)
        except UndriftError:
            break  # the scans have lost what that fit used
        if model.size != len(drift.coefficients):
            break  # detectors or legs have been dropped since
        data = Operators(data, model).subtract(-drift.coefficients).replace(drifts=data.drifts[:-1])
        data = data.rewrite(_without_unfitted, unflag=True)
    return data


def _without_unfitted(block: Block) -> dict[str, np.ndarray]:
    unfitted = block.flags & np.uint16(Flag.UNFITTED)
    return {"flags": block.flags ^ unfitted} if unfitted.any() else {}


def _can_remake(term: Term, drift: object) -> bool:
    if not isinstance(drift, Drift) or drift.method == "baseline":
        return False
    return all(
        all(earlier[name] == getattr(term, name) for name in ("per", "basis", "knot_spacing"))
        and term.group_by in (earlier["group_by"], "detector")
        and set(earlier["waveforms"] or ()) <= set(term.waveforms or ())
        and (earlier["order"] == term.order or (earlier["order"] < term.order and not term.banded))
        for earlier in drift.terms
    )
