"""The drift model: which waveforms, for which detectors, over which stretches of time."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from undrift import Block, Duration, OneOrMore, Scan, Timelines, UndriftError, UsageError, workspace
from undrift.sdk import plugins, suggest
from undrift_steps.numerics.bases import spline
from undrift_steps.numerics.compiled import frozen
from undrift_steps.numerics.drift_layout import LONGEST_PIECE, Design, padded
from undrift_steps.toolkit import stretches


def _known_basis(name: str) -> str:
    known = [*plugins().offers["bases"], "spline"]
    if name not in known:
        raise ValueError(f"there is no such basis. {suggest(name, known)}")
    return name


Order = Annotated[int, Field(ge=0, le=200, description="The degree of the polynomials or splines; the last cosine.")]
GroupBy = Annotated[str, Field(description="Who shares a drift: 'array', 'detector', or a detector column.")]
Per = Annotated[Literal["scan", "leg"], Field(description="A drift for each scan, or for each leg.")]
Basis = Annotated[str, AfterValidator(_known_basis), Field(description="polynomial, cosine, spline, or a plugin's.")]
KnotSpacing = Annotated[Duration | None, Field(gt=0, description="The time between a spline's knots.")]
Waveforms = Annotated[
    Annotated[list[str], OneOrMore()] | None, Field(description="The scans' own waveforms to add, by name.")
]


class Term(BaseModel):
    """One part of a drift model. The fields mean what the parameters of the SLS steps do."""

    model_config = ConfigDict(extra="forbid")
    order: Order = 3
    group_by: GroupBy = "array"
    per: Per = "scan"
    basis: Basis = "polynomial"
    knot_spacing: KnotSpacing = None
    waveforms: Waveforms = None


@dataclass
class _Part:
    """One term on one scan."""

    waves: np.ndarray  # (width, samples)
    offset: np.ndarray  # (samples,): the column of the first waveform, within a group's columns
    stretch: np.ndarray  # for each of a group's columns, the number of its stretch
    group: np.ndarray  # for each track

    @property
    def size(self) -> int:
        return len(self.stretch) * (int(self.group.max()) + 1)


class Model:
    """The matrix X for some timelines. Coefficients go by term, scan, group, stretch and waveform.

    The term with the most coefficients comes first, whatever its place among those given.
    """

    def __init__(self, data: Timelines, terms: Sequence[Term]) -> None:
        for term in terms:
            if (term.basis == "spline") != (term.knot_spacing is not None):
                raise UsageError("The basis 'spline' needs a knot_spacing, and no other basis takes one.")
            if term.basis == "spline" and term.waveforms:
                raise UsageError("Splines and waveforms cannot share a term. Give one of them under 'also'.")
        width = sum(term.order + 1 + len(term.waveforms or ()) for term in terms)
        workspace().require(24 * width * sum(scan.shape[1] for scan in data.scans), "The drift's waveforms")
        self._tracks = [_tracks(scan) for scan in data.scans]
        parts = [[_part(term, scan, own) for scan, own in zip(data.scans, self._tracks, strict=True)] for term in terms]
        self.order = sorted(range(len(terms)), key=lambda number: -sum(part.size for part in parts[number]))
        self.terms, self._parts = [terms[n] for n in self.order], [parts[n] for n in self.order]
        sizes = np.array([[part.size for part in own] for own in self._parts])
        self.size, self.first_size = int(sizes.sum()), int(sizes[0].sum())
        self.first_width = len(self._parts[0][0].waves)
        if len({tuple(len(own[n].waves) for own in self._parts) for n in range(len(data.scans))}) > 1:
            raise UndriftError("A drift basis must give the same number of waveforms for every scan.")
        starts = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)
        self.designs = [self._design(number, starts[:, number]) for number in range(len(data.scans))]
        self.per_leg = any(term.per == "leg" for term in terms)
        self._blocks: dict[tuple[int, int, int], Design] = {}

    def _design(self, number: int, starts: np.ndarray) -> Design:
        parts = [own[number] for own in self._parts]
        changes = np.flatnonzero(np.any([np.diff(part.offset) for part in parts], axis=0)) + 1
        bounds = np.array([0, *changes, len(parts[0].offset)])
        edges = np.concatenate([*(np.arange(*run, LONGEST_PIECE) for run in pairwise(bounds)), bounds[-1:]])
        offset = np.hstack([part.offset[edges[:-1], None] + np.arange(len(part.waves)) for part in parts])
        bases = [start + part.group * len(part.stretch) for start, part in zip(starts, parts, strict=True)]
        base = np.repeat(np.array(bases).T, [len(part.waves) for part in parts], axis=1)
        waves = padded(np.vstack([part.waves for part in parts]))
        return Design(frozen(waves), *(frozen(x.astype(np.int64)) for x in (edges, offset, self._tracks[number], base)))

    def tracks_of(self, block: Block) -> slice:
        """The block's part of its scan's tracks."""
        return slice(*np.searchsorted(self._tracks[block.index][:, 0], [block.rows.start, block.rows.stop]))

    def on(self, block: Block) -> Design:
        """X on one block."""
        key = (block.index, block.rows.start, block.rows.stop)
        if key not in self._blocks:
            design, own = self.designs[block.index], self.tracks_of(block)
            tracks = frozen(design.tracks[own] - [block.rows.start, 0, 0])
            self._blocks[key] = design._replace(tracks=tracks, base=design.base[own])
        return self._blocks[key]

    def columns(self) -> dict[str, np.ndarray]:
        """For each coefficient: its term, scan, group, stretch and waveform, each counted from 0."""
        tables = []
        for term, parts in zip(self.order, self._parts, strict=True):
            for scan, part in enumerate(parts):
                group, column = np.divmod(np.arange(part.size, dtype=np.int32), len(part.stretch))
                stretch = part.stretch[column]
                waveform = column - np.searchsorted(part.stretch, stretch)
                tables.append(np.array(np.broadcast_arrays(term, scan, group, stretch, waveform), np.int32))
        return dict(zip(("term", "scan", "group", "stretch", "waveform"), np.hstack(tables), strict=True))

    def kinds(self) -> np.ndarray:
        """For the first term's coefficients, which are alike in size: those of one waveform, or all splines."""
        return np.arange(self.first_size) % (1 if self.terms[0].basis == "spline" else self.first_width)


def _tracks(scan: Scan) -> np.ndarray:
    """Rows of (detector, first sample, last sample + 1): the timelines, cut at their breaks."""
    detectors, samples = scan.shape
    starts = np.arange(detectors) * samples
    if scan.breaks is not None:
        starts = np.union1d(starts, scan.breaks @ [samples, 1])
    row, start = np.divmod(starts, samples)
    return np.column_stack([row, start, np.append(starts[1:], detectors * samples) - row * samples])


def _groups(term: Term, scan: Scan, tracks: np.ndarray) -> np.ndarray:
    if term.group_by in ("detector", "array"):
        return np.arange(len(tracks)) * (term.group_by == "detector")
    if term.group_by not in scan.detectors:
        known = suggest(term.group_by, ["array", "detector", *scan.detectors])
        raise UndriftError(f"group_by: these timelines have no detector column '{term.group_by}'. {known}")
    return np.unique(scan.detectors[term.group_by], axis=0, return_inverse=True)[1].ravel()[tracks[:, 0]]


def _filled(values: np.ndarray) -> np.ndarray:
    """The values, with those that are not finite interpolated."""
    finite = np.flatnonzero(np.isfinite(values))
    if len(finite) in (0, len(values)):
        return values if len(finite) else np.zeros(len(values))
    return np.interp(np.arange(len(values)), finite, values[finite])


def _part(term: Term, scan: Scan, tracks: np.ndarray) -> _Part:
    for name in term.waveforms or ():
        if name not in scan.waveforms:
            raise UndriftError(f"A scan has no waveform '{name}'. {suggest(name, scan.waveforms)}")
    if term.basis == "spline" and not scan.timed:
        raise UndriftError("knot_spacing is in seconds, but a scan has no times. Give it time=, or use cosines.")
    time, own = _filled(scan.time), [_filled(scan.waveforms[name]) for name in term.waveforms or ()]
    spans = stretches(scan, term.per)
    # Samples between legs keep zero waveforms.
    waves, offset, counts = np.zeros((1, len(time))), np.zeros(len(time), np.int64), [0]
    for span in spans:
        first: Any = 0
        if term.knot_spacing:
            values, first = spline(time[span], term.order, term.knot_spacing)
        else:
            values = _waveforms(term, time[span])
            values = np.vstack([values, *(waveform[span] - waveform[span].mean() for waveform in own)])
        if len(values) > len(waves):
            waves = np.pad(waves, [(0, len(values) - len(waves)), (0, 0)])
        if len(values) < len(waves) or (len(counts) > 1 and not term.knot_spacing and len(values) != counts[-1]):
            raise UndriftError(f"The basis '{term.basis}' must give the same number of waveforms for every leg.")
        waves[:, span], offset[span] = values, sum(counts) + first
        counts.append(int(np.max(first)) + len(values))
    if not spans:
        raise UndriftError("per: leg needs legs, but every sample of a scan has leg 0. Use per: scan.")
    return _Part(waves, offset, np.repeat(np.arange(len(spans)), counts[1:]), _groups(term, scan, tracks))


def _waveforms(term: Term, time: np.ndarray) -> np.ndarray:
    """A basis on one stretch, with the constant first."""
    values = np.atleast_2d(np.asarray(plugins().find("bases", term.basis)(time, term.order), float))
    if values.ndim != 2 or values.shape[1] != len(time) or not np.isfinite(values).all():
        raise UndriftError(f"The basis '{term.basis}' must give finite values, shaped (waveforms, {len(time)}).")
    return values if (values[0] == 1).all() else np.vstack([np.ones(len(time)), values])
