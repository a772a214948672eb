"""The terms of a drift model, and their waveforms on one scan."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field
from scipy import sparse

from undrift import Duration, OneOrMore, Scan, UndriftError, UsageError
from undrift.sdk import offered, suggest
from undrift_steps.toolkit import stretches


def _known_basis(name: str) -> str:
    if name not in offered("bases"):
        raise ValueError(f"there is no such basis. {suggest(name, offered('bases'))}")
    return name


Order = Annotated[
    int, Field(ge=0, le=200, description="The degree of the polynomials or splines, or the number of cosines.")
]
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

    @property
    def function(self) -> Callable[..., Any]:
        return offered("bases")[self.basis]

    @property
    def banded(self) -> bool:
        """Whether the basis has many waveforms, of which only a few neighbours are non-zero at any time."""
        return self.knot_spacing is not None

    @property
    def nested(self) -> bool:
        """Whether a lower order has the first waveforms of a higher one."""
        return self.basis in ("polynomial", "cosine")

    def includes(self, other: Term) -> bool:
        """Whether every drift of the other term is also one of this, whatever the scan."""
        if self.group_by not in (other.group_by, "detector") and other.group_by != "array":
            return False
        if (self.per, other.per) == ("scan", "leg") or not set(other.waveforms or ()) <= set(self.waveforms or ()):
            return False
        if other.nested and other.order == 0:  # every basis has the constant
            return True
        if (self.basis, self.knot_spacing) != (other.basis, other.knot_spacing):
            return False
        if self.per != other.per and self.basis != "polynomial":  # only a polynomial is one on each leg too
            return False
        return self.order >= other.order if self.nested else self.order == other.order

    def check(self) -> None:
        """Refuse fields that do not go together."""
        takes_spacing = "knot_spacing" in inspect.signature(self.function).parameters
        if takes_spacing and not self.banded:
            raise UsageError(f"The basis '{self.basis}' needs a knot_spacing.")
        if self.banded and not takes_spacing:
            raise UsageError(f"The basis '{self.basis}' takes no knot_spacing. The basis 'spline' does.")
        if self.banded and self.waveforms:
            raise UsageError("Splines and waveforms cannot share a term. Give one of them under 'also'.")


@dataclass
class Part:
    """One term on one scan."""

    waves: np.ndarray  # (width, samples): the waveforms that are non-zero at each sample; zero between legs
    offset: np.ndarray  # (samples,): the column of the first of them, within a group's columns
    stretch: np.ndarray  # for each of a group's columns, the number of its stretch
    group: np.ndarray  # for each track

    @property
    def size(self) -> int:
        return len(self.stretch) * (int(self.group.max()) + 1)

    def columns(self, term: int, scan: int) -> dict[str, np.ndarray]:
        """For each coefficient: its term, scan, group, stretch and waveform."""
        group, column = np.divmod(np.arange(self.size, dtype=np.int32), len(self.stretch))
        stretch = self.stretch[column]
        table = np.broadcast_arrays(term, scan, group, stretch, column - np.searchsorted(self.stretch, stretch))
        return dict(zip(("term", "scan", "group", "stretch", "waveform"), np.array(table, np.int32), strict=True))

    def matrix(self) -> Any:
        """X for one group, sparse: (samples, columns)."""
        wave, sample = np.indices(self.waves.shape).reshape(2, -1)
        shape = len(self.offset), len(self.stretch)
        return sparse.csr_array((self.waves.ravel(), (sample, self.offset[sample] + wave)), shape=shape)


def tracks_of(shape: tuple[int, int], breaks: np.ndarray | None) -> np.ndarray:
    """Rows of (detector, first sample, last sample + 1): the timelines, cut at their breaks."""
    detectors, samples = shape
    starts = np.arange(detectors) * samples
    if breaks is not None:
        starts = np.union1d(starts, breaks @ [samples, 1])
    stops = np.append(starts[1:], detectors * samples)
    row = starts // samples
    return np.column_stack([row, starts - row * samples, stops - row * samples])


def part_of(term: Term, scan: Scan, tracks: np.ndarray) -> Part:
    """The term's waveforms on each stretch of the scan, and which of its tracks share them."""
    for name in term.waveforms or ():
        if name not in scan.waveforms:
            raise UndriftError(f"A scan has no waveform '{name}'. {suggest(name, scan.waveforms)}")
    if term.banded and not scan.timed:
        raise UndriftError("knot_spacing is in seconds, but a scan has no times. Give it time=, or use cosines.")
    spans = stretches(scan, term.per)
    if not spans:
        raise UndriftError("per: leg needs legs, but every sample of a scan has leg 0. Use per: scan.")
    time = _filled(scan.time)
    named = [_filled(scan.waveforms[name]) for name in term.waveforms or ()]
    if term.banded:
        bands = [_band(term, time[span]) for span in spans]
    else:
        bands = [(_dense(term, time[span], [wave[span] for wave in named]), np.zeros(1, int)) for span in spans]
    if len({len(values) for values, _ in bands}) > 1:
        raise UndriftError(f"The basis '{term.basis}' must give the same number of waveforms for every leg.")
    waves = np.zeros((len(bands[0][0]), len(time)))
    offset = np.zeros(len(time), np.int64)
    counts: list[int] = []
    for span, (values, first) in zip(spans, bands, strict=True):
        waves[:, span] = values
        offset[span] = sum(counts) + first
        counts.append(int(first.max()) + len(values))
    return Part(waves, offset, np.repeat(np.arange(len(spans)), counts), _groups(term, scan, tracks))


def _groups(term: Term, scan: Scan, tracks: np.ndarray) -> np.ndarray:
    if term.group_by == "detector":
        return np.arange(len(tracks))
    if term.group_by == "array":
        return np.zeros(len(tracks), int)
    if term.group_by not in scan.detectors:
        known = suggest(term.group_by, ["array", "detector", *scan.detectors])
        raise UndriftError(f"group_by: these timelines have no detector column '{term.group_by}'. {known}")
    of_detector = np.unique(scan.detectors[term.group_by], axis=0, return_inverse=True)[1].ravel()
    return of_detector[tracks[:, 0]]


def _filled(values: np.ndarray) -> np.ndarray:
    """The values, with those that are not finite interpolated."""
    finite = np.flatnonzero(np.isfinite(values))
    if len(finite) == len(values):
        return values
    if not len(finite):
        return np.zeros(len(values))
    return np.interp(np.arange(len(values)), finite, values[finite])


def _dense(term: Term, time: np.ndarray, named: list[np.ndarray]) -> np.ndarray:
    """The waveforms on one stretch: the constant, the rest of the basis, and the named ones less their means."""
    values = np.atleast_2d(np.asarray(term.function(time, term.order), float))
    _require_finite(term, values.shape, values, time)
    constant = [] if (values[0] == 1).all() else [np.ones(len(time))]
    return np.vstack([*constant, values, *(wave - wave.mean() for wave in named)])


def _band(term: Term, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A banded basis on one stretch: the order + 1 waveforms that each sample has, and the number of the first."""
    matrix = sparse.coo_array(term.function(time, term.order, knot_spacing=term.knot_spacing), dtype=float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    _require_finite(term, matrix.shape, matrix.data, time)
    if not np.allclose(matrix.sum(axis=0), 1):
        raise UndriftError(f"The waveforms of the banded basis '{term.basis}' must add up to 1 at every sample.")
    width = term.order + 1
    first = np.full(len(time), max(matrix.shape[0] - width, 0))
    np.minimum.at(first, matrix.col, matrix.row)
    place = matrix.row - first[matrix.col]
    if place.max() >= width:
        raise UndriftError(
            f"In the banded basis '{term.basis}', only order + 1 = {width} neighbouring waveforms may be non-zero "
            "at one sample."
        )
    values = np.zeros((width, len(time)))
    values[place, matrix.col] = matrix.data
    return values, first


def _require_finite(term: Term, shape: tuple[int, ...], values: np.ndarray, time: np.ndarray) -> None:
    if shape[1:] != (len(time),) or not np.isfinite(values).all():
        raise UndriftError(f"The basis '{term.basis}' must give finite values, shaped (waveforms, {len(time)}).")
