"""Numbers and truth values as people and spreadsheets write them."""

import re
from collections.abc import Callable, Collection, Mapping

import numpy as np

from undrift import UndriftError
from undrift_steps.tables.contents import Column, Values

MISSING = {"", "nan", "na", "n/a", "#n/a", "#num!", "#div/0!", "#value!", "null", "none", "nat"}
MISSING |= {"-", "--", "\u2013", "\u2014"}
TRUTHS = {"true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}
_PLAIN_SIGNS = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_NUMBERS = {
    mark: re.compile(rf"[-+]?(?=\{mark}?\d)([1-9]\d{{0,2}}([{group} ']\d{{3}})+|\d*)(\{mark}\d*)?([eEdD][-+]?\d+)?")
    for mark, group in ((".", ","), (",", "."))
}
Where = Callable[[int], str]


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with either decimal mark."""
    return any(_number(cell.translate(_PLAIN_SIGNS), mark) is not None for mark in _NUMBERS)


def to_values(
    cells: Mapping[Column, list[str]], labels: Collection[Column], decimal: str | None, where: Where
) -> Values:
    """The columns as numbers. One of `labels` stays text if it starts with text, and has '' for missing cells."""
    values: Values = {}
    numeric: dict[Column, list[str]] = {}
    for column, texts in cells.items():
        texts = ["nan" if cell.lower() in MISSING else cell.translate(_PLAIN_SIGNS) for cell in texts]
        first = next((cell for cell in texts if cell != "nan"), "0")
        if column in labels and not is_number(first):
            values[column] = np.array(["" if cell == "nan" else cell for cell in texts])
        else:
            numeric[column] = texts
    if decimal != ",":
        try:
            return values | {column: np.array(texts, float) for column, texts in numeric.items()}
        except ValueError:
            pass  # commas, or something that is no number: look closer
    mark = _decimal_mark(numeric, decimal, where)
    return values | {column: np.array([_number(cell, mark) for cell in texts]) for column, texts in numeric.items()}


def _decimal_mark(cells: Mapping[Column, list[str]], given: str | None, where: Where) -> str:
    """The one mark with which every cell is a number."""

    def first_cell(test: Callable[[str], bool]) -> tuple[int, Column, str] | None:
        every = ((row, column, cell) for column, texts in cells.items() for row, cell in enumerate(texts))
        return next((found for found in every if test(found[2])), None)

    def misfit(marks: str) -> tuple[int, Column, str] | None:
        return first_cell(lambda cell: all(_number(cell, mark) is None for mark in marks))

    marks = given or ".,"
    fitting = [mark for mark in marks if misfit(mark) is None]
    if not fitting:
        for tried, problem in ((marks, "is not a number"), (marks[0], "has another decimal mark than the rest")):
            if found := misfit(tried):
                row, column, cell = found
                raise UndriftError(f"{where(row)}: '{cell:.40}' in the column '{column.name}' {problem}.")
    if len(fitting) > 1 and (unclear := first_cell(lambda cell: "," in cell)):
        raise UndriftError(
            f"{where(unclear[0])}: '{unclear[2]}' may have a decimal comma or a thousands separator. "
            "Say which, with decimal: ',' or '.'."
        )
    return fitting[0]


def _number(cell: str, mark: str) -> float | None:
    cell = cell.lower()
    if cell in ("nan", "-nan", "inf", "+inf", "-inf", "infinity", "-infinity"):
        return float(cell)
    if not _NUMBERS[mark].fullmatch(cell):
        return None
    digits = re.sub("[, ']" if mark == "." else "[. ']", "", cell)
    return float(digits.replace(",", ".").replace("d", "e"))
