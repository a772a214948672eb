"""The rows of a table as samples: a signal, a position, a time and flags."""

from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from undrift import UndriftError
from undrift.sdk import counted, parse_unit
from undrift_steps.tables.cells import TRUTHS
from undrift_steps.tables.clock import Clock, read_clock
from undrift_steps.tables.contents import Column, Table, Values, as_text, is_text
from undrift_steps.tables.dates import NoTimes
from undrift_steps.tables.request import Request
from undrift_steps.tables.roles import Roles

_USUAL_NULLS = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -32768, 9999, 99999, -1e30)
_NULL_BEYOND = 3.0  # times the range of all the other values, beyond which such a number is no measurement


@dataclass
class Samples:
    """Some rows of one table.

    `arrays` are (1 or detectors, rows): signal, ra, dec, and perhaps flags, weights and those of diode.py. `labels`
    are (rows,): leg, scan, and part, which like a file holds one leg or more. `keys` are (rows,) too, and tell the
    detector of each row where a table has a row for each.
    """

    arrays: dict[str, np.ndarray]
    clock: Clock | None
    labels: dict[str, np.ndarray]
    keys: dict[str, np.ndarray]
    waveforms: dict[str, np.ndarray]
    detectors: dict[str, list[Any]]
    unit: Any
    meta: dict[str, Any] = field(default_factory=dict)
    one_leg: bool = False
    """Whether the format has a file for each leg."""

    def __len__(self) -> int:
        return self.arrays["signal"].shape[1]

    def take(self, rows: np.ndarray) -> Samples:
        """Those rows. An array with one value for all of them stays so."""
        return replace(
            self,
            arrays={
                name: array[:, rows] if array.shape[1] == len(self) else array for name, array in self.arrays.items()
            },
            clock=self.clock.take(rows) if self.clock else None,
            labels={name: array[rows] for name, array in self.labels.items()},
            keys={name: array[rows] for name, array in self.keys.items()},
            waveforms={name: array[rows] for name, array in self.waveforms.items()},
        )

    def flag(self, bad: np.ndarray) -> None:
        if bad.any() or "flags" in self.arrays:
            self.arrays["flags"] = self.arrays.get("flags", False) | np.atleast_2d(bad)


def samples_of(table: Table, roles: Roles, values: Values, signal: np.ndarray, request: Request) -> Samples:
    """A signal with all that the other columns say of it, but for the position."""
    labels = {"leg": roles.leg, "scan": roles.scan}
    samples = Samples(
        {"signal": _without_nulls(table, signal, request)},
        clock_of(table, roles, values, request),
        labels={
            role: _label(values[column]) for role, column in labels.items() if column and _is_filled(values[column])
        },
        keys={column.name: _label(values[column]) for column in roles.detector},
        waveforms={
            name: table.numbers(values, column).astype(float)
            for name, column in zip(request.waveforms or [], roles.waveforms, strict=True)
        },
        detectors={},
        unit=None,
    )
    if roles.weight:
        samples.arrays["weights"] = stacked(table, [roles.weight], values)
    if roles.flag or roles.good:
        samples.arrays["flags"] = flags_of(table, roles, values, request)
    if roles.diode:
        samples.labels["diode"] = np.nan_to_num(truths(table, roles.diode, values)[0]) != 0
        samples.flag(samples.labels["diode"])
    return samples


def stacked(table: Table, columns: list[Column], values: Values) -> np.ndarray:
    """Columns of numbers or of vectors, as (detectors, rows)."""
    return np.concatenate([table.numbers(values, column).reshape(len(values[column]), -1).T for column in columns])


def one_unit(where: object, units: list[Any]) -> Any:
    found = [unit for unit in map(parse_unit, units) if unit is not None]
    if other := [unit for unit in found if unit != found[0]]:
        raise UndriftError(f"{where}: signals in {found[0]} and in {other[0]} cannot be combined. Convert one first.")
    return found[0] if found else None


def chosen_rows(table: Table, values: Values, request: Request) -> np.ndarray:
    """Which rows have one of the wanted values in each of those columns. Text may have wildcards."""
    chosen = np.ones(len(next(iter(values.values()), [None])), bool)
    for name, wanted in (request.rows or {}).items():
        is_keyword = not table.find(name) and name.lower() in table.header
        cells = np.array([table.header[name.lower()]]) if is_keyword else values[table.need(name)]
        options = wanted if isinstance(wanted, list) else [wanted]
        if is_text(cells):
            words, places = np.unique(np.char.lower(as_text(cells)), return_inverse=True)
            chosen &= np.array([any(_is_meant(word, option) for option in options) for word in words], bool)[places]
            continue
        try:
            chosen &= np.isin(cells, [float(option) for option in options])
        except ValueError:
            raise UndriftError(f"{table.path}: the column '{name}' holds numbers, and never '{wanted}'.") from None
    return chosen


def _is_meant(word: str, option: str | float) -> bool:
    pattern = str(option).lower().removesuffix("" if isinstance(option, str) else ".0")
    return word == pattern or fnmatchcase(word, pattern)


def clock_of(table: Table, roles: Roles, values: Values, request: Request) -> Clock | None:
    """The times. A column that only might hold them, by its name, is passed over if it does not."""
    if roles.time is None:
        return None
    certain = request.time is not None or roles.time.name == "time"
    try:
        clock = read_clock(table, roles.time, roles.date, values, request.time_unit, request)
    except NoTimes as error:
        if certain:
            raise
        request.warn_once("no times", f"The samples are taken as evenly spaced in time. {error}")
        return None
    if not certain and roles.time.name == "t" and np.mean(np.diff(clock.seconds, prepend=-np.inf) < 0) > 0.1:
        return None  # a temperature
    return clock


def flags_of(table: Table, roles: Roles, values: Values, request: Request) -> np.ndarray:
    """Which samples the columns `flag` and `good` call bad, as (1 or detectors, rows)."""
    bad = np.zeros((1, 1), bool)
    if roles.flag:
        marks = truths(table, roles.flag, values)
        if not (marks == 0).any():
            marks = np.nan_to_num(marks)  # only the bad rows are filled in
        bad = marks != 0
        if request.flag is None and bad.mean() > 0.5:
            request.warn_once(
                "flags",
                f"The column '{roles.flag.heading}' of {table.path} flags {bad.mean():.0%} of the rows. "
                "If it marks the good ones, name it as read_table's good; to pass over it, give flag: false.",
            )
    if roles.good:
        bad = bad | (np.nan_to_num(truths(table, roles.good, values)) == 0)
    return bad


def truths(table: Table, column: Column, values: Values) -> np.ndarray:
    """A column of numbers or of words such as True and no, as numbers shaped (1 or detectors, rows)."""
    if not is_text(values[column]):
        return stacked(table, [column], values)
    words, first_rows, places = np.unique(as_text(values[column]), return_index=True, return_inverse=True)
    meanings = TRUTHS | {"0": 0.0, "1": 1.0, "": np.nan}
    for word, row in zip(words.tolist(), first_rows, strict=True):
        if word.lower() not in meanings:
            raise UndriftError(
                f"{table.where(row)}: '{word:.40}' in the column '{column.name}' is not a number, True or False. "
                "To pass over a column of flags, give flag: false."
            )
    return np.array([[meanings[word.lower()] for word in words.tolist()]])[:, places]


def _is_filled(values: np.ndarray) -> bool:
    return bool((as_text(values) != "").any() if is_text(values) else np.isfinite(values).any())


def _label(values: np.ndarray) -> np.ndarray:
    return as_text(values) if is_text(values) else values.astype(values.dtype.newbyteorder("="))


def _without_nulls(table: Table, signal: np.ndarray, request: Request) -> np.ndarray:
    """The signal with NaN for the numbers that stand for no value: those given, or else such as -999 if far off."""
    listed = np.array(_USUAL_NULLS if request.missing is None else request.missing)
    nulls = np.isin(signal, listed.astype(signal.dtype) if signal.dtype.kind == "f" else listed)
    if request.missing is None and nulls.any():
        rest = signal[~nulls & np.isfinite(signal)].astype(float)
        reach = _NULL_BEYOND * np.ptp(rest) if len(rest) else np.inf
        nulls &= (signal < rest.min(initial=np.inf) - reach) | (signal > rest.max(initial=-np.inf) + reach)
        if nulls.any():
            request.warn_once(
                "nulls",
                f"{table.path} has {counted(int(nulls.sum()), 'sample')} of {signal[nulls][0]:g}, flagged as having no "
                "value. Give read_table missing, with that number or with none.",
            )
    return np.where(nulls, np.nan, signal) if nulls.any() else signal
