"""One observation: detectors x samples on one time axis."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from undrift.errors import UndriftError, counted
from undrift.parallel.workspace import workspace
from undrift.products.boresight import Boresight
from undrift.products.conversion import as_numbers, float_type
from undrift.products.flags import Flag
from undrift.products.grid import Grid
from undrift.products.handover import hand_over
from undrift.products.times import times_for_scan
from undrift.products.units import parse_unit
from undrift.storage.rows import Array, Rows, read_only

SAMPLE_ARRAYS: dict[str, tuple[Any, str | None]] = {
    "signal": (None, None),
    "flags": (np.uint16, None),
    "ra": (np.float64, "deg"),
    "dec": (np.float64, "deg"),
    "pixel": (np.int32, None),
    "weights": (np.float64, None),
}
"""The arrays that may have a value for every sample of every detector, with their type and unit."""
_SMALL = ("time", "leg", "boresight", "leg_weights", "breaks", "detectors", "waveforms", "meta", "timed")


class Scan:
    """The timelines of one observation. Arrays are converted on entry, and shared where they need no conversion.

    Parameters
    ----------
    signal : array_like or Rows
        (detectors, samples), or (samples,) for one detector. Masked entries and NaN are flagged.
    ra, dec : array_like or Rows
        ICRS degrees, shaped like the signal.
    boresight : Boresight
        The pointing, in place of `ra` and `dec`.
    pixel : array_like or Rows
        Flat C-order indices into a grid, with -1 for none.
    time : array_like or astropy.time.Time
        Seconds, (samples,). By default the sample number.
    leg : array_like
        The straight sweep that each sample is in, (samples,): from 1, and 0 between legs.
    flags : array_like or Rows
        Shaped like the signal; non-zero is bad.
    reasons : array_like or Rows
        In place of `flags`: bits of `Flag`, which are kept.
    weights : array_like or Rows
        Inverse variances, (detectors,) or shaped like the signal.
    leg_weights : array_like
        (detectors, last leg + 1). They multiply the weights.
    breaks : array_like
        Rows of (detector, sample) at which that detector's drift starts anew.
    detectors : dict
        Named columns with a row for each detector, such as its sub-array.
    waveforms : dict
        Named arrays of (samples,), such as thermometers.
    unit : str or astropy.units.Unit
        The signal's unit, unless it is a Quantity.
    meta : dict
        Facts of this scan alone.
    """

    signal: Array
    flags: Array
    ra: Array | None
    dec: Array | None
    pixel: Array | None
    weights: Array | None
    time: np.ndarray
    leg: np.ndarray
    grid: Grid | None = None
    """The grid that `pixel` indexes; set when the scan joins a `Timelines`."""
    local_rows: range | None = None
    """The detectors that this rank works on; set when the scan joins a `Timelines`."""

    def __init__(
        self,
        signal: Any,
        *,
        ra: Any = None,
        dec: Any = None,
        boresight: Boresight | None = None,
        pixel: Any = None,
        time: Any = None,
        leg: Any = None,
        flags: Any = None,
        reasons: Any = None,
        weights: Any = None,
        leg_weights: Any = None,
        breaks: Any = None,
        detectors: Mapping[str, Any] | None = None,
        waveforms: Mapping[str, Any] | None = None,
        unit: Any = None,
        meta: Mapping[str, Any] | None = None,
    ) -> None:
        self.unit = parse_unit(getattr(signal, "unit", None) or unit)
        signal = _convert(signal, "signal")
        self.signal = signal[np.newaxis] if isinstance(signal, np.ndarray) and signal.ndim == 1 else signal
        if self.signal.ndim != 2 or not self.signal.size:
            raise UndriftError(f"The signal must have shape (detectors, samples) and not be empty; got {signal.shape}.")
        if (ra is None) != (dec is None):
            raise UndriftError("Give both ra and dec, or neither.")
        self.ra = self._per_sample(ra, "ra")
        self.dec = self._per_sample(dec, "dec")
        self.pixel = self._per_sample(pixel, "pixel")
        self.flags = self._flags(flags, reasons)
        self.boresight, self.timed = boresight, time is not None
        self.time = np.arange(self.shape[1]) if time is None else time
        self.leg = np.ones(self.shape[1], np.int32) if leg is None else leg
        self.weights, self.leg_weights, self.breaks = weights, leg_weights, breaks
        self.detectors = dict(detectors or {})
        self.waveforms = dict(waveforms or {})
        self.meta = dict(meta or {})
        self._check_small_arrays()
        self._mend_time()

    @property
    def shape(self) -> tuple[int, int]:
        """(detectors, samples)."""
        return self.signal.shape[0], self.signal.shape[1]

    @property
    def own(self) -> range | None:
        """Another name for `local_rows`."""
        return self.local_rows

    @property
    def has_flags(self) -> bool:
        """False if no room is taken for flags, because there are none."""
        return not _is_constant(self.flags)

    @property
    def has_positions(self) -> bool:
        """Whether the samples' places on the sky are known, as ra and dec or from a boresight."""
        return self.ra is not None or self.boresight is not None

    @property
    def has_weights(self) -> bool:
        """False if all samples count the same, because no weights were given or measured."""
        return self.weights is not None or self.leg_weights is not None

    def __repr__(self) -> str:
        pointing = {"ra/dec": self.ra, "boresight": self.boresight, "pixel": self.pixel}
        given = ", ".join(name for name, array in pointing.items() if array is not None) or "none"
        return (
            f"<Scan {counted(self.shape[0], 'detector')} x {counted(self.shape[1], 'sample')}, "
            f"{counted(len(np.unique(self.leg[self.leg > 0])), 'leg')}, pointing: {given}>"
        )

    def _repr_html_(self) -> str:
        return hand_over("Scan.html", self)

    def take(self, detectors: Any = slice(None), samples: Any = slice(None)) -> Scan:
        """A scan of some of the detectors and samples, in their old order, with all that belongs to them.

        Parameters
        ----------
        detectors, samples : slice, list of int or array of bool
            Which to keep; by default all. Legs keep their numbers.
        """
        rows = _indices(detectors, self.shape[0], "detector")
        columns = _indices(samples, self.shape[1], "sample")
        if (len(rows), len(columns)) == self.shape:
            return self
        changes: dict[str, Any] = {"time": self.time[columns], "leg": self.leg[columns]}
        for name in SAMPLE_ARRAYS:
            if (array := getattr(self, name)) is not None:
                changes[name] = _part_of(array, rows, columns)
        if self.boresight is not None:
            track = (self.boresight.ra[columns], self.boresight.dec[columns], self.boresight.angle[columns])
            changes["boresight"] = Boresight(*track, self.boresight.offsets[rows])
        if self.leg_weights is not None:
            changes["leg_weights"] = self.leg_weights[rows, : changes["leg"].max() + 1]
        if self.breaks is not None:
            kept = self.breaks[np.isin(self.breaks[:, 0], rows) & (self.breaks[:, 1] <= columns[-1])]
            changes["breaks"] = np.column_stack([rows.searchsorted(kept[:, 0]), columns.searchsorted(kept[:, 1])])
        if self.local_rows is not None:  # each rank keeps the detectors that it has
            changes["local_rows"] = range(*rows.searchsorted([self.local_rows.start, self.local_rows.stop]))
        changes["detectors"] = {name: column[rows] for name, column in self.detectors.items()}
        changes["waveforms"] = {name: values[columns] for name, values in self.waveforms.items()}
        scan = self._with(**changes)
        scan._check_small_arrays()
        if "time" in changes:
            scan._mend_time()
        return scan

    def to_table(self) -> Any:
        """The scan as an `astropy.table.Table`, with a row for each time.

        The columns are time, leg, signal, flags (bits of `Flag`), and where the scan has them ra and dec (or else
        pixel), weights and the waveforms. With several detectors, a cell holds a value for each. The detector
        columns, the breaks and the scan's metadata are in the table's `meta`.
        """
        return hand_over("Scan.to_table", self)

    @classmethod
    def from_table(cls, table: Any) -> Scan:
        """The scan in a table with the columns of `to_table`, of which only signal is needed.

        For files, and for columns with other names, use the step `read_table`.
        """
        return cls(**hand_over("Scan.from_table", table))

    def replace(self, **changes: Any) -> Scan:
        """A scan with other time, leg, boresight, weights, leg_weights, breaks, detectors, waveforms or meta."""
        if unknown := set(changes) - {*_SMALL, "weights"}:
            raise UndriftError(f"Scan.replace cannot change {', '.join(sorted(unknown))}. Use Timelines.rewrite.")
        if "time" in changes:
            changes["timed"] = True
        scan = self._with(**changes)
        scan._check_small_arrays()
        if "time" in changes:
            scan._mend_time()
        return scan

    def to_tree(self) -> dict[str, Any]:
        tree = {name: getattr(self, name) for name in (*SAMPLE_ARRAYS, *_SMALL)}
        return tree | ({} if self.has_flags else {"flags": None})

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> Scan:
        arguments = {name: tree[name] for name in (*SAMPLE_ARRAYS, *_SMALL)}
        timed, reasons = arguments.pop("timed"), arguments.pop("flags")
        time = arguments.pop("time")  # as it was stored, and not mended anew
        scan = cls(**arguments, reasons=reasons)._with(time=time, timed=timed)
        scan._check_small_arrays()
        return scan

    def _with(self, **attributes: Any) -> Scan:
        scan = object.__new__(type(self))
        vars(scan).update(vars(self) | attributes)
        return scan

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({} if self.has_flags else {"flags": None})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickle makes arrays writable, and would write out the flags of a scan that has none."""
        vars(self).update({name: read_only(each) if type(each) is np.ndarray else each for name, each in state.items()})
        if state["flags"] is None:
            self.flags = self._flags(None, None)

    def _per_sample(self, values: Any, name: str) -> Array | None:
        if values is None:
            return None
        array = _convert(values, name)
        if isinstance(array, np.ndarray) and self.shape[0] == 1 and array.ndim == 1:
            array = array[np.newaxis]
        if array.shape != self.shape:
            raise UndriftError(f"{name} has shape {array.shape}, but the signal has {self.shape}.")
        return array

    def _flags(self, flags: Any, reasons: Any) -> Array:
        if flags is not None and reasons is not None:
            raise UndriftError("Give flags or reasons, not both.")
        if isinstance(flags, Rows):
            reasons = Rows(flags.shape, np.uint16, lambda rows: flags.read(rows) != 0)
        elif flags is not None:
            reasons = np.ma.filled(np.ma.asarray(flags) != 0, Flag.INPUT)
        bits = self._per_sample(reasons, "flags")
        return np.broadcast_to(np.uint16(0), self.shape) if bits is None else bits

    def _mend_time(self) -> None:
        mended = times_for_scan(self.time)
        self.timed = self.timed and mended is not None
        self.time = read_only(np.arange(self.shape[1], dtype=float) if mended is None else mended)

    def _check_small_arrays(self) -> None:
        detectors, samples = self.shape
        time = self.time.unix_tai if hasattr(self.time, "unix_tai") else self.time
        self.time = _shaped(as_numbers(time, "time", np.float64, "s"), "time", (samples,))
        self.leg = _shaped(as_numbers(self.leg, "leg", np.int32), "leg", (samples,))
        if self.leg.min() < 0:
            raise UndriftError("Legs count from 1, and 0 is between legs; leg has a negative value.")
        if self.weights is not None and np.shape(self.weights) == (detectors,):
            self.weights = as_numbers(self.weights, "weights", np.float64)
        else:
            self.weights = self._per_sample(self.weights, "weights")
        if self.leg_weights is not None:
            weights = as_numbers(self.leg_weights, "leg_weights", np.float64)
            self.leg_weights = _shaped(weights, "leg_weights", (detectors, int(self.leg.max()) + 1))
        if self.breaks is not None:
            breaks = as_numbers(self.breaks, "breaks", np.int64)
            self.breaks = breaks if breaks.ndim == 2 else breaks.reshape(-1, 2)
            if ((self.breaks < 0) | (self.breaks >= self.shape)).any():
                raise UndriftError(f"breaks holds a (detector, sample) outside the scan's shape, {self.shape}.")
        if self.boresight is not None and (len(self.boresight.offsets), len(self.boresight.ra)) != self.shape:
            raise UndriftError(f"The boresight does not have the detectors and samples of the signal, {self.shape}.")
        self.detectors = {str(name): read_only(np.asarray(column)) for name, column in self.detectors.items()}
        for name, column in self.detectors.items():
            _shaped(column, f"The detector column '{name}'", (detectors, *column.shape[1:]))
        self.waveforms = {
            str(name): _shaped(as_numbers(values, name, np.float64), f"The waveform '{name}'", (samples,))
            for name, values in self.waveforms.items()
        }


def _convert(values: Any, name: str) -> Array:
    dtype, unit = SAMPLE_ARRAYS[name]
    if not isinstance(values, Rows):
        return as_numbers(values, name, dtype, unit)
    dtype = dtype or float_type(values.dtype)
    if type(values) is not Rows and values.dtype == dtype:
        return values
    return Rows(values.shape, dtype, lambda rows: as_numbers(values.read(rows), name, dtype, unit))


def _shaped(array: np.ndarray, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape != shape:
        raise UndriftError(f"{name} has shape {array.shape}, but this scan needs {shape}.")
    return array


def _is_constant(array: Array) -> bool:
    return isinstance(array, np.ndarray) and array.strides == (0, 0)


def _indices(chosen: Any, count: int, noun: str) -> np.ndarray:
    try:
        indices = np.unique(np.arange(count)[chosen])
    except IndexError:
        raise UndriftError(f"This scan has {counted(count, noun)}, from 0, and {chosen!r:.60} does not fit.") from None
    if not len(indices):
        raise UndriftError(f"A scan needs at least one {noun}.")
    return indices


def _part_of(array: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """Those rows and columns. Of an array that need not fit in memory, they are read when they are asked for."""
    shape = len(rows), len(columns)
    if array.ndim == 1:
        return np.asarray(array)[rows]
    if _is_constant(array):
        return np.broadcast_to(array[0, 0], shape)
    if isinstance(array, np.ndarray) and workspace().memory is None:
        return read_only(array[np.ix_(rows, columns)])

    def read(wanted: slice) -> np.ndarray:
        part = np.empty((wanted.stop - wanted.start, len(columns)), array.dtype)
        for line, row in zip(part, rows[wanted], strict=True):
            line[:] = array[row][columns]
        return part

    return Rows(shape, array.dtype, read)
