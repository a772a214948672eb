"""A table's times, in seconds."""

from dataclasses import dataclass, replace

import numpy as np

from undrift import UndriftError
from undrift.sdk import parse_unit
from undrift_steps.tables.contents import Column, Table, Values, as_text, is_text
from undrift_steps.tables.dates import NoTimes, leap_seconds, midnights, split_stamps
from undrift_steps.tables.request import Request

DAY = 86400.0
LONGEST_DAYS = 365  # a stamp that is farther from the rest of its file is wrong
_UNIX_MJD = 40587.0
_TT_LESS_TAI = 32.184
_COUNTS = {
    "mjd": (DAY, 0.0),
    "dmjd": (DAY, 0.0),
    "jd": (DAY, -2_400_000.5),
    "serial": (DAY, 15018.0),
    "unix": (1.0, _UNIX_MJD),
    "unix ms": (1e-3, _UNIX_MJD),
    "unix us": (1e-6, _UNIX_MJD),
    "unix ns": (1e-9, _UNIX_MJD),
}
"""For each count of time from a known day: the seconds in its unit, and the MJD of its zero."""
_SPELLINGS = {"hours": "h", "hour": "h", "minutes": "min", "secs": "s", "day": "d", "utc": "", "ut": "", "tai": ""}
_SPELLINGS |= {"hh:mm:ss": "hhmmss", "hms": "hhmmss"}
_STAMP = "yyyymmddhhmmss"
_FASTEST_STEP = 2e-4  # no total-power detector is read at 5 kHz, while 2e-4 days are 17 s
_DOUBTFUL_STEP = 9e-4  # read at over 1 kHz, or in days or hours
_FASTEST_HOURS = 0.01  # 36 s
_DAY_COUNTS = (("d", 15_000, 50_000), ("MJD", 50_000, 80_000), ("JD", 2.4e6, 2.5e6))  # a serial of 50,000 is in 2036
_UNIX_YEARS = (6e8, 4e9)  # 1989 to 2096


@dataclass(frozen=True)
class Clock:
    """Times in seconds, from the MJD `zero` if that is known. With `leaps`, they count leap seconds too."""

    seconds: np.ndarray
    zero: float | None = None
    leaps: bool = False
    scale: str = "utc"

    @property
    def is_absolute(self) -> bool:
        return self.zero is not None

    def mjd(self) -> np.ndarray:
        assert self.zero is not None
        return self.zero + self.without_leaps() / DAY

    def without_leaps(self) -> np.ndarray:
        """The seconds less the leap seconds before the first, so that dates give Unix times that never repeat."""
        known = self.seconds[np.isfinite(self.seconds)]
        if not self.leaps or not len(known):
            return self.seconds
        first = known.min(keepdims=True)
        return self.seconds - leap_seconds(first - leap_seconds(first) - 1)

    def as_unix(self) -> Clock | None:
        """These seconds as Unix times, if they are of that size."""
        plausible = _UNIX_YEARS[0] < np.median(np.nan_to_num(self.seconds)) < _UNIX_YEARS[1]
        return replace(self, zero=_UNIX_MJD) if plausible else None

    def ahead_of_utc(self) -> float:
        """The seconds by which this clock's time scale is ahead of UTC."""
        if self.scale in ("utc", "ut1") or self.zero is None:
            return 0.0
        unix = (np.nanmedian(self.mjd(), keepdims=True) - _UNIX_MJD) * DAY
        return float(leap_seconds(unix)[0]) + (0.0 if self.scale == "tai" else _TT_LESS_TAI)

    def take(self, rows: np.ndarray) -> Clock:
        return replace(self, seconds=self.seconds[rows])


def read_clock(
    table: Table, time: Column, date: Column | None, values: Values, unit: str | None, request: Request
) -> Clock:
    """The times of a column of numbers or text, on the days of `date` if they are times of the day."""
    scale = str(table.header.get("timesys") or "utc").lower()
    scale = scale if scale in ("tai", "tt", "tdb", "ut1") else "utc"
    if is_text(values[time]):
        dates, seconds = split_stamps(table, time, as_text(values[time]))
        if np.isnan(seconds).all():
            midnights(table, time, dates, request.date_order)  # names the cell, if these are not even dates
            raise NoTimes(f"{table.path}: the column '{time.name}' has no time of day. Give read_table time, or false.")
        if (dates != "").any():
            return _dated(midnights(table, time, dates, request.date_order), seconds, scale)
        clock, of_the_day = Clock(seconds), True
    else:
        numbers = table.numbers(values, time).astype(float)
        numbers = numbers.reshape(len(numbers), -1).sum(axis=1)  # FITS may split a date in two parts
        unit = unit or _stated_unit(table, time) or _guessed_unit(table, time, numbers, request)
        if unit.lower() == _STAMP:
            days = _midnights_of(table, time, np.where(numbers > 0, numbers // 1e6, np.nan), request)
            return _dated(days, _clock_seconds(numbers % 1e6), scale)
        clock = replace(_counted(table, numbers, unit), scale=scale)
        of_the_day = unit == "hhmmss" or time.name in ("ut", "utc") or table.name == "SINGLE DISH"
    if date and not clock.is_absolute and (of_the_day or request.date):
        return _dated(_midnights_of(table, date, values[date], request), clock.seconds, scale)
    return clock


def _dated(midnight: np.ndarray, seconds: np.ndarray, scale: str) -> Clock:
    if scale != "utc":
        return Clock(midnight + seconds, _UNIX_MJD, scale=scale)
    return Clock(midnight + leap_seconds(midnight) + seconds, _UNIX_MJD, leaps=True)


def _midnights_of(table: Table, date: Column, cells: np.ndarray, request: Request) -> np.ndarray:
    if not is_text(cells):
        if not (cells > 1e7).any():  # not written as 20240301
            return (np.floor(cells) - _UNIX_MJD) * DAY
        cells = np.where(np.isfinite(cells), np.nan_to_num(cells).astype(np.int64).astype(str), "")
    return midnights(table, date, split_stamps(table, date, as_text(cells))[0], request.date_order)


def _stated_unit(table: Table, time: Column) -> str:
    """The unit that the file gives: with the column, in its name, or in the header."""
    unit = _SPELLINGS.get(time.unit.lower(), time.unit)
    for word in time.words:
        count = word.removeprefix("time").removesuffix("time")
        if count in (*_COUNTS, "hhmmss") and unit.lower() in ("", "s" if count == "unix" else "d", "days"):
            return count
    last = _SPELLINGS.get(time.words[-1], time.words[-1]) if time.words else ""
    in_name = last if last in ("s", "sec", "seconds", "ms", "us", "ns", "min", "h", "d", "days") else ""
    return unit or in_name or str(table.header.get("timeunit") or "")


def _guessed_unit(table: Table, time: Column, numbers: np.ndarray, request: Request) -> str:
    """Seconds, unless the numbers cannot be. Any other guess comes with a warning."""
    if time.name in request.guessed_time_units:
        return request.guessed_time_units[time.name]
    numbers = numbers[np.isfinite(numbers) & (numbers != 0)]
    if _are_stamps(numbers):
        return _STAMP
    steps = abs(np.diff(numbers))
    if not steps.any():
        return "s"
    middle, step = np.median(numbers), np.quantile(steps[steps > 0], 0.5, method="lower")
    unit = "hhmmss" if _is_hhmmss(numbers, step) else "s"
    for prefix, factor in (("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if _UNIX_YEARS[0] < middle / factor < _UNIX_YEARS[1]:
            unit = f"unix {prefix}"
    if step < _FASTEST_STEP:
        unit = next((name for name, low, high in _DAY_COUNTS if low <= middle < high), "s")
    if time.name in ("ut", "utc") and unit == "s" and numbers.max() <= 24 and step < _FASTEST_HOURS:
        unit = "hours"
    if unit != "s" or step < _DOUBTFUL_STEP:
        request.guessed_time_units[time.name] = unit
        request.warn_once(
            "time unit",
            f"The times of {table.path} have no unit. They are near {middle:.10g}, in steps of {step:.2g}, and were "
            f"taken as {'days' if unit == 'd' else unit}. Give read_table time_unit.",
        )
    return unit


def _are_stamps(numbers: np.ndarray) -> bool:
    """Whether the numbers are dates and times such as 20240301125959. As seconds they would be 600,000 years."""
    year, month, day = numbers // 1e10, numbers // 1e8 % 100, numbers // 1e6 % 100
    dated = (abs(year - 2000) < 100) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return bool(len(numbers) and dated.all() and _on_a_clock(numbers % 1e6))


def _on_a_clock(hhmmss: np.ndarray) -> bool:
    return bool(((hhmmss >= 0) & (hhmmss < 240000) & (hhmmss % 100 < 60) & (hhmmss % 10000 < 6000)).all())


def _is_hhmmss(numbers: np.ndarray, step: float) -> bool:
    """Whether the numbers skip from 59 to 100 as a clock does, and never lie between."""
    if not _on_a_clock(numbers):
        return False
    new_minute = np.diff(numbers // 100) != 0
    unbroken = abs(np.diff(_clock_seconds(numbers)) % DAY - step) < step / 2
    return bool((new_minute & unbroken).any())


def _clock_seconds(hhmmss: np.ndarray) -> np.ndarray:
    return hhmmss // 10000 * 3600 + hhmmss // 100 % 100 * 60 + hhmmss % 100


def _counted(table: Table, numbers: np.ndarray, unit: str) -> Clock:
    if unit.lower() == "hhmmss":
        return Clock(_clock_seconds(numbers))
    if unit.lower() in _COUNTS:
        factor, zero = _COUNTS[unit.lower()]
        return Clock(numbers * factor, zero)
    parsed = parse_unit(_SPELLINGS.get(unit.lower(), unit.lower() if unit.isupper() else unit) or "s")
    if not parsed.is_equivalent("s"):
        raise NoTimes(f"{table.path}: the unit '{unit}' cannot be converted to s. Give read_table time_unit.")
    return Clock(numbers * float(parsed.to("s")), _reference_day(table, numbers, parsed == "d"))


def _reference_day(table: Table, numbers: np.ndarray, in_days: bool) -> float | None:
    """The MJD from which the times count, if the header gives it or they are days that can only be MJD or JD."""
    header = table.header
    try:
        if "mjdref" in header or "mjdrefi" in header:
            return float(header.get("mjdref") or float(header.get("mjdrefi", 0)) + float(header.get("mjdreff", 0)))
    except TypeError, ValueError:
        raise UndriftError(f"{table.path}: MJDREF is not a number.") from None
    middle = np.median(np.nan_to_num(numbers))
    return next(
        (_COUNTS[name.lower()][1] for name, low, high in _DAY_COUNTS[1:] if in_days and low <= middle < high), None
    )
