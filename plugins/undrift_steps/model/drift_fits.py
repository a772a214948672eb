"""The record of the drift fits: which terms were fitted to which scans, and which fits still stand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from undrift import Scan, Timelines, UndriftError
from undrift_steps.model.drift_terms import Part, Term, part_of, tracks_of
from undrift_steps.toolkit.fitted_drift import Drift, on_scans

_RIDGE = 1e-13  # of X'X: just above rounding, for waveforms that the samples left cannot tell apart


@dataclass(frozen=True)
class DriftFit:
    """One of `Timelines.drifts`. After a merge, a fit has only some of the `scans`."""

    drift: Drift
    terms: tuple[Term, ...]
    scans: frozenset[int]

    @property
    def converged(self) -> bool:
        return self.drift.converged

    @property
    def is_baseline(self) -> bool:
        """Whether it was fitted with no regard for the sky."""
        return self.drift.method == "baseline"

    @property
    def per_leg(self) -> bool:
        return any(term.per == "leg" for term in self.terms)

    @property
    def is_final(self) -> bool:
        """Whether its drift is so like the sky that gls_map must keep it, and not fit it anew with no prior."""
        return self.per_leg or (self.drift.noise_maps is not None and self.drift.empty_sky is None)

    def breaks(self, scan: int) -> np.ndarray | None:
        """The scan's breaks at the time of the fit."""
        return self.drift.breaks[scan] if scan < len(self.drift.breaks) else None

    def coefficients(self, term: int, scan: int, part: Part) -> np.ndarray:
        """Those of one term on one scan, as (groups, columns). It is an error if they are not those of `part`."""
        columns = self.drift.columns
        if {"term", "scan"} <= columns.keys():
            values = self.drift.coefficients[(columns["term"] == term) & (columns["scan"] == scan)]
            if len(values) == part.size and np.isfinite(values).all():
                return values.reshape(-1, len(part.stretch))
        raise UndriftError("The scan has other detectors or legs than when its drift was fitted.")


def includes(terms: Sequence[Term], others: Sequence[Term]) -> bool:
    """Whether every drift of the `others` is also one of the `terms`."""
    return all(any(term.includes(other) for term in terms) for other in others)


def drift_fits(data: Timelines) -> list[DriftFit]:
    """The fits that have been subtracted from the timelines, in order."""
    every = range(len(data.scans))
    return [
        DriftFit(
            drift,
            # Unchecked, since a basis may be that of a plugin which is no longer installed.
            tuple(Term.model_construct(**fields) for fields in drift.terms),
            frozenset(np.unique(drift.columns.get("scan", every)).tolist()).intersection(every),
        )
        for drift in data.drifts
        if isinstance(drift, Drift)
    ]


def standing_fits(data: Timelines) -> list[DriftFit]:
    """The fits whose errors are still in the timelines, and in any map that is made of them.

    A later fit makes up for an earlier one if it is of the same scans and its terms include the earlier one's.
    """
    fits, standing = drift_fits(data), []
    for number, fit in enumerate(fits):
        later = [other for other in fits[number + 1 :] if not other.is_baseline and includes(other.terms, fit.terms)]
        if fit.scans.difference(*(other.scans for other in later)):
            standing.append(fit)
    return standing


def without_coefficients(drift: Drift) -> Drift:
    """The record of a fit whose detectors are gone. It still says what was fitted, but cannot be put back."""
    unknown = np.full(len(drift.coefficients), np.nan)
    return replace(drift, coefficients=unknown, breaks=[], examples=[], map_before=None, noise_maps=None)


@dataclass(frozen=True)
class Selection:
    """What is kept of one scan: the numbers of its `detectors` and `samples`, and the `scan` that they make."""

    detectors: np.ndarray
    samples: np.ndarray
    scan: Scan


def selected_drifts(data: Timelines, kept: Mapping[int, Selection]) -> tuple[Drift, ...]:
    """The `drifts` for a selection of the timelines, whose scans are numbered anew in the order of `kept`."""
    drifts = []
    for fit in drift_fits(data):
        if scans := {index: kept[index] for index in kept if index in fit.scans}:
            try:
                drift = _on_selection(fit, data, scans)
            except UndriftError, KeyError:  # the scans have lost what the fit used, or its basis is not installed
                drift = without_coefficients(fit.drift)
            drifts.append(on_scans(drift, {old: new for new, old in enumerate(kept)}, len(kept)))
    return tuple(drifts)


def _on_selection(fit: DriftFit, data: Timelines, kept: Mapping[int, Selection]) -> Drift:
    """The same drift, in the coefficients that its terms have on what is kept. The scans keep their numbers."""
    coefficients, columns = [], []
    breaks: list[np.ndarray | None] = [None] * len(data.scans)
    for index, selection in kept.items():
        scan = data.scans[index]
        breaks[index] = _kept_breaks(fit.breaks(index), selection)
        tracks, new_tracks = tracks_of(scan.shape, fit.breaks(index)), tracks_of(selection.scan.shape, breaks[index])
        starts = selection.detectors[new_tracks[:, 0]] * scan.shape[1] + selection.samples[new_tracks[:, 1]]
        old_track = np.searchsorted(tracks[:, :2] @ [scan.shape[1], 1], starts, "right") - 1
        for number, term in enumerate(fit.terms):
            part, new_part = part_of(term, scan, tracks), part_of(term, selection.scan, new_tracks)
            old_group = part.group[old_track[np.unique(new_part.group, return_index=True)[1]]]
            values = fit.coefficients(number, index, part)[old_group]
            if len(selection.samples) < scan.shape[1]:
                values = _refitted(values, part.matrix()[selection.samples], new_part.matrix())
            coefficients.append(values.ravel())
            columns.append(new_part.columns(number, index))
    return replace(
        fit.drift,
        coefficients=np.concatenate(coefficients),
        columns={name: np.concatenate([each[name] for each in columns]) for name in columns[0]},
        breaks=breaks,
        examples=_kept_examples(fit.drift, data, kept),
    )


def _kept_breaks(breaks: np.ndarray | None, selection: Selection) -> np.ndarray | None:
    if breaks is None:
        return None
    detector, sample = breaks[np.isin(breaks[:, 0], selection.detectors) & (breaks[:, 1] <= selection.samples[-1])].T
    return np.column_stack([selection.detectors.searchsorted(detector), selection.samples.searchsorted(sample)])


def _refitted(coefficients: np.ndarray, waves: Any, new_waves: Any) -> np.ndarray:
    """The coefficients of `new_waves` that come nearest to the same drifts.

    Waveforms are scaled to their stretch, so they change where that is cut short. Polynomials stay exact.
    """
    gram = new_waves.T @ new_waves
    ridge = np.where(gram.diagonal() > 0, _RIDGE * gram.diagonal(), 1.0)
    return splu(sparse.csc_array(gram + sparse.diags_array(ridge))).solve(new_waves.T @ waves @ coefficients.T).T


def _kept_examples(drift: Drift, data: Timelines, kept: Mapping[int, Selection]) -> list[dict[str, Any]]:
    """Those of the timelines that are kept whole."""
    examples = []
    for example in drift.examples:
        selection = kept.get(example["scan"])
        is_whole = selection is not None and len(selection.samples) == data.scans[example["scan"]].shape[1]
        if selection is not None and is_whole and example["detector"] in selection.detectors:
            examples.append(example | {"detector": int(selection.detectors.searchsorted(example["detector"]))})
    return examples
