"""What a table holds, whatever the format of its file."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from undrift import UndriftError
from undrift.sdk import suggest

_BRACKETS = re.compile(r"\s*[\[(]([^\])]*)[\])]")
_FRAME_WORD = re.compile(r"icrs|fk[45]|[jb]? ?(19|20)\d\d(\.\d*)?|app|apparent|galactic|ecliptic", re.IGNORECASE)


class NoSuchTable(UndriftError):
    """The file holds no table of the kind that was asked for."""


@dataclass(frozen=True)
class Column:
    """A column: its place from 0, its heading as written, its name in lower case without brackets, and its unit.

    `frame` is given only for an angle whose frame is beyond doubt, as that of a SkyCoord is.
    """

    index: int
    heading: str
    name: str
    unit: str
    frame: str = ""

    @classmethod
    @lru_cache(maxsize=4096)  # the files of a scan have the same columns
    def headed(cls, index: int, heading: str, unit: str = "") -> Column:
        """The column under a heading such as `RA (J2000) [deg]`. A `unit` that the file declares comes first."""
        heading = " ".join(heading.replace("\u200b", "").split())
        remarks = [part.strip() for bracket in _BRACKETS.findall(heading) for part in re.split("[,;]", bracket)]
        units = [remark for remark in remarks if not _FRAME_WORD.fullmatch(remark)]
        return cls(index, heading, _BRACKETS.sub("", heading).lower().strip(), unit or (units[-1] if units else ""))

    @cached_property
    def words(self) -> list[str]:
        """The words of the name: `MNT_AZ` has two."""
        return re.findall(r"[^\W_]+", self.name)


Values = dict[Column, np.ndarray]


@dataclass
class Table:
    """One table of a file.

    `pieces(wanted, labels)` gives the wanted columns, some rows at a time, with NaN for nulls. Those among `labels`
    may hold text. `header` has the file's keywords in lower case, and `lines` the line of each row of a text file.
    """

    path: Path
    columns: list[Column]
    pieces: Callable[[Collection[Column], Collection[Column]], Iterator[Values]]
    name: str = ""
    number: int | None = None
    """Its place in a file that can hold several."""
    header: Mapping[str, Any] = field(default_factory=dict)
    header_line: int | None = None
    lines: list[int] = field(default_factory=list)

    def where(self, row: int | None = None) -> str:
        """For messages: the file, and in a text file the line of that row or of the header."""
        line = self.header_line if row is None or not self.lines else self.lines[row]
        return f"{self.path}:{line}" if line else str(self.path)

    def answers_to(self, hdu: int | str | None) -> bool:
        """Whether this is the table of that name or number. The only table of a text answers to any."""
        return hdu is None or self.number is None or str(hdu).upper() in (self.name.upper(), str(self.number))

    def find(self, name: str) -> Column | None:
        """The column of that heading or name, in any letter case."""
        found = columns_named(self.columns, name)
        if len(found) > 1:
            remedy = "Rename one" if found[0].heading.lower() == found[1].heading.lower() else "Give its whole heading"
            raise UndriftError(f"{self.where()}: the column '{name.lower()}' is there twice. {remedy}.")
        return found[0] if found else None

    def need(self, name: str) -> Column:
        if (column := self.find(name)) is None:
            headings = [column.heading for column in self.columns if column.heading]
            raise UndriftError(f"{self.where()}: there is no column '{name}'. {suggest(name, headings)}")
        return column

    def whole(self, wanted: Collection[Column], labels: Collection[Column] = ()) -> Values:
        """All the rows of some columns."""
        pieces = [{column: piece[column].copy() for column in wanted} for piece in self.pieces(wanted, labels)]
        return {column: np.concatenate([piece[column] for piece in pieces] or [np.zeros(0)]) for column in wanted}

    def numbers(self, values: Values, column: Column) -> np.ndarray:
        """A column's values, which must be numbers."""
        if values[column].dtype.kind not in "biuf":
            raise UndriftError(f"{self.path}: the column '{column.heading}' must hold numbers.")
        return values[column]


def columns_named(columns: Sequence[Column], name: str) -> list[Column]:
    """The columns with that whole heading, or else with that name."""
    name = " ".join(name.lower().split())
    return [column for column in columns if column.heading.lower() == name] or [
        column for column in columns if column.name == name
    ]


def is_text(values: np.ndarray) -> bool:
    return values.dtype.kind in "US"


def as_text(values: np.ndarray) -> np.ndarray:
    """Any column as text without padding."""
    return np.char.strip(values.astype(str))
