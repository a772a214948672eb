"""A column of angles, in degrees."""

import re

import numpy as np

from undrift import UndriftError, note
from undrift.sdk import parse_unit
from undrift_steps.tables.contents import Column, Table, as_text, is_text

_HOURS = ("h", "hr", "hrs", "hour", "hours", "hourangle", "hms", "h:m:s", "hh:mm:ss")
_DEGREES = ("\u00b0", "d", "dms", "d:m:s", "dd:mm:ss")
_UNIT_ENDING = re.compile(r"(deg|degrees?|rad|radians?|h|hrs?|hours?|hms|dms|arcsec|arcmin)")
# astropy's Angle parses the same, but takes a tenth of a millisecond for each cell.
_SEXAGESIMAL = re.compile(
    r"(?P<sign>[-+]?)\s*(?P<whole>\d+(?:\.\d*)?)\s*(?P<mark>[hd\u00b0:\s])\s*"
    r"(?:(?P<minutes>[0-5]?\d(?:\.\d*)?)\s*(?:[m'\u2032:\s]\s*"
    r"(?:(?P<seconds>(?:[0-5]?\d|60)(?:\.\d*)?)\s*(?:[s\"\u2033]|'')?)?)?)?"
)


def unit_of_angle(table: Table, column: Column, given: str | None) -> str:
    """The unit that the user, the file or the end of the name gives, or '' if none does."""
    last = column.words[-1] if len(column.words) > 1 else "".join(column.words).removeprefix("ra").removeprefix("dec")
    in_header = table.header.get(f"tcuni{column.index + 1}") or ("deg" if column.name.startswith("crval") else "")
    unit = given or column.unit or in_header or (last if _UNIT_ENDING.fullmatch(last) else "")
    return "hourangle" if is_hours(unit) else "deg" if unit.lower() in _DEGREES else unit


def is_hours(unit: str) -> bool:
    return unit.lower().partition(".")[0] in _HOURS


def degrees(table: Table, column: Column, values: np.ndarray, unit: str, right_ascension: bool) -> np.ndarray:
    """Numbers in `unit`, or sexagesimal text, as degrees."""
    if is_text(values):
        return _sexagesimal(table, column, as_text(values), unit, right_ascension)
    parsed = parse_unit(unit or "deg")
    if not parsed.is_equivalent("deg"):
        raise UndriftError(f"{table.path}: the unit '{unit}' cannot be converted to deg. Give read_table angle_unit.")
    return table.numbers({column: values}, column).astype(float) * float(parsed.to("deg"))


def _sexagesimal(table: Table, column: Column, cells: np.ndarray, unit: str, right_ascension: bool) -> np.ndarray:
    angles, marks = np.full(len(cells), np.nan), set()
    for row, cell in enumerate(cells.tolist()):
        if match := _SEXAGESIMAL.fullmatch(cell.lower().replace(",", ".")):
            size = float(match["whole"]) + float(match["minutes"] or 0) / 60 + float(match["seconds"] or 0) / 3600
            angles[row] = -size if match["sign"] == "-" else size
            marks.add(match["mark"])
        elif cell:
            raise UndriftError(
                f"{table.where(row)}: '{cell:.40}' in the column '{column.name}' is not a number, "
                "nor an angle like 05:35:12.0 or -5d24m00s."
            )
    if "h" in marks and len(marks) > 1:
        raise UndriftError(f"{table.path}: only some angles of the column '{column.name}' are marked as hours.")
    if marks & {"h", "d", "\u00b0"}:
        in_hours = "h" in marks
    elif unit:
        in_hours = unit == "hourangle"
    elif in_hours := right_ascension and not (angles > 24).any():
        note(f"Took the sexagesimal '{column.heading}' as hours; angle_unit can say otherwise.")
    return angles * 15 if in_hours else angles
