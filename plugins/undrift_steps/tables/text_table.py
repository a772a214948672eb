"""CSV as people and spreadsheets save it, and ECSV."""

import csv
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from undrift import UndriftError, workspace
from undrift.sdk import decode_text, parse, size_text, suggest

MAX_BYTES = 1_000_000_000
_HEADER_WITHIN = 1000  # lines
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "\u2013", "\u2014"}
_NAME_AND_UNIT = re.compile(r"(.*?)\s*[\[(](.*)[\])]")
_NUMBERS = {
    mark: re.compile(rf"[-+]?([1-9]\d{{0,2}}([{group} ']\d{{3}})+|\d*)(\{mark}\d*)?([eE][-+]?\d+)?")
    for mark, group in ((".", ","), (",", "."))
}
Columns = dict[str, np.ndarray]


class NoSuchTable(UndriftError):
    """The file holds no table of the kind that was asked for."""


def read_text_table(
    path: Path, required: Sequence[str], optional: Sequence[str], labels: Sequence[str], decimal: str | None
) -> tuple[Columns, dict[str, str]]:
    """The columns and their units, by lower-case name. `labels` may hold text; the others must hold numbers."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise UndriftError(f"{path} is larger than a text table may be ({size_text(MAX_BYTES)}). Save it as FITS.")
    workspace().require(15 * size, f"The text table {path}", "A FITS table needs far less.")
    text = decode_text(path.read_bytes())[0]
    if text.lstrip().startswith("# %ECSV"):
        return _read_ecsv(path, text.lstrip())
    lines = text.split("\n")
    start, delimiter, names, units = _find_header(path, lines, required)
    wanted = {name: names.index(name) for name in (*required, *optional) if name in names}
    if twice := [name for name in wanted if names.count(name) > 1]:
        raise UndriftError(f"{path}:{start + 1}: the column '{twice[0]}' is there twice. Rename one.")
    numbers: list[int] = []
    cells: dict[str, list[str]] = {name: [] for name in wanted}
    for number, line in enumerate(lines[start + 1 :], start + 2):
        row = [] if line.lstrip().startswith("#") else _split(line, delimiter)
        if not any(row) or line == lines[start]:
            continue
        if any(row[len(names) :]) or len(row) <= max(wanted.values()) or (delimiter == " " and len(row) < len(names)):
            hint = " Decimal commas need quotes, or ';' between values." if len(row) > len(names) else ""
            raise UndriftError(f"{path}:{number}: {len(row)} values, under {len(names)} column names.{hint}")
        numbers.append(number)
        for name, place in wanted.items():
            cells[name].append(row[place])
    if not numbers:
        raise UndriftError(f"{path} has a header and no rows.")
    return _to_numbers(path, numbers, cells, labels, decimal), units


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " " or '"' not in line:
        return [cell.strip().strip('"') for cell in line.split(None if delimiter == " " else delimiter)]
    return [cell.strip() for cell in next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))]


def _find_header(path: Path, lines: list[str], required: Sequence[str]) -> tuple[int, str, list[str], dict[str, str]]:
    """The first line that names every required column, with the delimiter that makes it do so."""
    best: tuple[int, int, list[str]] = (0, 0, [])
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in ",;\t| ":
            names, units = [], {}
            for cell in _split(line.lstrip("# ").replace("\0", ""), delimiter):
                name = " ".join(cell.lower().replace("\u200b", "").split())
                if name not in required and (match := _NAME_AND_UNIT.fullmatch(cell)):
                    name = match[1].lower()
                    units[name] = match[2]
                names.append(name)
            found = sum(name in names for name in required)
            following = next((text for text in lines[number + 1 : number + 50] if text.strip()), "")
            # A title may name the columns in a sentence; the header is as wide as the line below it.
            if found == len(required) and (delimiter != " " or len(following.split()) in (0, len(names))):
                return number, delimiter, names, units
            best = max(best, (found, -number, names), key=lambda option: option[:2])
    missing = next((name for name in required if name not in best[2]), required[0])
    if not best[0]:
        raise NoSuchTable(f"{path} has no header line with the columns {', '.join(required)}.")
    raise UndriftError(f"{path}:{1 - best[1]}: there is no column '{missing}'. {suggest(missing, best[2])}")


def _to_numbers(
    path: Path, lines: list[int], cells: dict[str, list[str]], labels: Sequence[str], decimal: str | None
) -> Columns:
    tidy = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
    texts = {
        name: ["nan" if cell.lower() in _MISSING else cell.translate(tidy) for cell in column]
        for name, column in cells.items()
    }
    firsts = {name: next((cell for cell in texts[name] if cell != "nan"), "0") for name in labels if name in texts}
    textual = {name for name, cell in firsts.items() if not any(n.fullmatch(cell) for n in _NUMBERS.values())}
    columns = {name: np.array(cells[name]) for name in textual}
    texts = {name: column for name, column in texts.items() if name not in textual}
    if decimal != ",":
        try:
            return columns | {name: np.array(column, float) for name, column in texts.items()}
        except ValueError:
            pass  # commas, or something that is no number: look closer
    misfits = {}
    for mark in decimal or ".,":
        rows = ((line, name, cell) for name, column in texts.items() for line, cell in zip(lines, column, strict=True))
        misfits[mark] = next((row for row in rows if _number(row[2], mark) is None), None)
    fitting = [mark for mark, misfit in misfits.items() if misfit is None]
    if not fitting:
        stubborn = [row for row in misfits.values() if row and all(_number(row[2], mark) is None for mark in misfits)]
        line, name, cell = (stubborn or [row for row in misfits.values() if row])[0]
        problem = "is not a number" if stubborn else "has another decimal mark than the rest of the table"
        raise UndriftError(f"{path}:{line}: '{cell:.40}' in the column '{name}' {problem}.")
    commas = (
        (line, cell) for column in texts.values() for line, cell in zip(lines, column, strict=True) if "," in cell
    )
    if len(fitting) > 1 and (unclear := next(commas, None)):
        raise UndriftError(
            f"{path}:{unclear[0]}: '{unclear[1]}' may have a decimal comma or a thousands separator. "
            "Say which, with decimal: ',' or '.'."
        )
    return columns | {name: np.array([_number(cell, fitting[0]) for cell in column]) for name, column in texts.items()}


def _number(cell: str, mark: str) -> float | None:
    if cell.lower().lstrip("+-") in ("nan", "inf", "infinity") or _NUMBERS[mark].fullmatch(cell):
        try:
            return float(re.sub("[, ']" if mark == "." else "[. ']", "", cell).replace(",", "."))
        except ValueError:
            pass
    return None


def _read_ecsv(path: Path, text: str) -> tuple[Columns, dict[str, str]]:
    from astropy.table import Table

    lines = text.split("\n")
    header = "\n".join(line[2:] for line in lines[1:] if line.startswith("# "))
    parse(f"\n{header}", str(path), [], any_tag=True)  # refuses nesting and aliases that would stall astropy
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = Table.read(lines, format="ascii.ecsv")
    except (ValueError, KeyError, TypeError) as error:
        raise UndriftError(f"{path} is not valid ECSV: {str(error).splitlines()[0]}") from None
    columns: Columns = {}
    units: dict[str, str] = {}
    for name, column in table.columns.items():
        if hasattr(column, "unix_tai"):
            columns[name.lower()] = column.unix_tai
        elif hasattr(column, "icrs"):
            columns |= {f"{name.lower()}.ra": column.icrs.ra.deg, f"{name.lower()}.dec": column.icrs.dec.deg}
            units |= {f"{name.lower()}.ra": "deg", f"{name.lower()}.dec": "deg"}
        else:
            masked = np.any(getattr(column, "mask", False)) and column.dtype.kind in "fiub"
            columns[name.lower()] = np.where(column.mask, np.nan, column) if masked else np.asarray(column)
            units |= {name.lower(): str(column.unit)} if getattr(column, "unit", None) else {}
    return columns, units
