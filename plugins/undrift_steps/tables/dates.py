"""Dates and clock times that are written as text."""

import re
from datetime import datetime

import numpy as np

from undrift import UndriftError
from undrift_steps.tables.contents import Column, Table
from undrift_steps.tables.offline import offline

_STAMP = re.compile(
    r"(?P<date>.*?)[T\s_,]*"
    r"(?:(?<![\d:+])(?P<first>\d\d?):(?P<second>\d\d)(?::(?P<third>\d\d))?(?P<fraction>[.,]\d*)?"
    r"\s*(?P<half>[AP]M)?\s*(?:Z|UTC?|GMT)?\s*(?:(?P<sign>[-+])(?P<zone>\d\d?):?(?P<zone_minutes>\d\d)?)?)?"
)
_COMPACT = re.compile(r"^(\d{8})T(\d\d)(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?) (\d\d?) (\d\d|\d{4})")
_DATE_FORMS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d", "%d %b %y")


class NoTimes(UndriftError):
    """A column cannot be read as times."""


def split_stamps(table: Table, column: Column, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's date as text, or ''; and its seconds since midnight in UTC, or NaN."""
    dates, seconds = [], np.full(len(cells), np.nan)
    for row, cell in enumerate(cells.tolist()):
        stamp = _STAMP.fullmatch(_COMPACT.sub(r"\1T\2:\3:\4", cell.upper()))
        if stamp is None or ":" in stamp["date"] or int(stamp["second"] or 0) > 59 or int(stamp["third"] or 0) > 60:
            raise _unreadable(table, column, row, cell)
        dates.append(stamp["date"])
        if stamp["first"]:
            seconds[row] = _seconds_of_day(stamp)
    return np.array(dates), seconds


def _seconds_of_day(stamp: re.Match[str]) -> float:
    first, second = int(stamp["first"]), int(stamp["second"])
    fraction = float("0" + (stamp["fraction"] or "").replace(",", "."))
    if stamp["fraction"] and not stamp["third"]:
        return 60 * first + second + fraction  # spreadsheets show a time with tenths as minutes and seconds
    if stamp["half"]:
        first = first % 12 + (12 if stamp["half"] == "PM" else 0)
    zone = 3600 * int(stamp["zone"] or 0) + 60 * int(stamp["zone_minutes"] or 0)
    return 3600 * first + 60 * second + int(stamp["third"] or 0) + fraction + (zone if stamp["sign"] == "-" else -zone)


def midnights(table: Table, column: Column, dates: np.ndarray, order: str | None) -> np.ndarray:
    """The Unix time at which each date begins; NaN for an empty one."""
    distinct, first_rows, places = np.unique(dates, return_index=True, return_inverse=True)
    texts = [" ".join(re.findall(r"[^\W_]+", date)) for date in distinct.tolist()]
    forms = list(_DATE_FORMS)
    if year_last := [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]:
        row = int(first_rows[texts.index(year_last[0][0])])
        day_and_month = "%d %m" if _day_is_first(table, row, dates[row], year_last, order) else "%m %d"
        forms += [f"{day_and_month} %Y", f"{day_and_month} %y"]
    unix = np.full(len(distinct), np.nan)
    for number in np.argsort(first_rows):
        if text := texts[number]:
            if (day := _parsed(text, forms)) is None:
                raise _unreadable(table, column, int(first_rows[number]), distinct[number])
            unix[number] = (day - datetime(1970, 1, 1)).total_seconds()
    return unix[places]


def leap_seconds(unix: np.ndarray) -> np.ndarray:
    """TAI less UTC on the day of each Unix time; 0 where that is not finite."""
    from astropy.time import Time

    days, places = np.unique(np.nan_to_num(unix) // 86400 * 86400, return_inverse=True)
    with offline():
        return np.round(Time(days, format="unix").unix_tai - days)[places]


def _day_is_first(table: Table, row: int, example: str, dates: list[re.Match[str]], order: str | None) -> bool:
    if order:
        return order == "dmy"
    if "." in example or any(int(date[1]) > 12 for date in dates) or all(int(d[1]) == int(d[2]) for d in dates):
        return True
    if any(int(date[2]) > 12 for date in dates):
        return False
    raise NoTimes(
        f"{table.where(row)}: the date '{example}' may have the day or the month first. "
        "Say which, with date_order: dmy or mdy."
    )


def _parsed(text: str, forms: list[str]) -> datetime | None:
    for form in forms:
        try:
            return datetime.strptime(text, form)
        except ValueError:
            continue
    return None


def _unreadable(table: Table, column: Column, row: int, cell: str) -> NoTimes:
    return NoTimes(
        f"{table.where(row)}: '{cell:.40}' in the column '{column.name}' is neither a number nor a time like "
        "2014-06-03T09:11:16 or 09:11:16. To read the table without times, give time: false."
    )
