"""What the user asked of read_table, and what the reading has to tell them."""

from dataclasses import dataclass, field
from typing import Literal

from undrift import warn

Choice = str | Literal[False] | None
"""A column's name; False for no column; None to look for one of the usual names."""


@dataclass
class Request:
    """The parameters of read_table, which describes them."""

    hdu: int | str | None = None
    signal: list[str] | None = None
    ra: list[str] | None = None
    dec: list[str] | None = None
    time: Choice = None
    date: Choice = None
    pointing_time: str | None = None
    leg: Choice = None
    scan: Choice = None
    flag: Choice = None
    good: Choice = None
    weight: Choice = None
    detector: list[str] | Literal[False] | None = None
    waveforms: list[str] | None = None
    rows: dict[str, str | float] | None = None
    channels: tuple[int, int] | None = None
    missing: list[float] | None = None
    frame: str | None = None
    equinox: str | float | None = None
    site: tuple[float, float, float] | None = None
    unit: str | None = None
    angle_unit: list[str] | None = None
    time_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    turnarounds: str = "keep"

    guessed_time_units: dict[str, str] = field(default_factory=dict)
    """By the column's name, so that all files are read alike."""
    _told: set[str] = field(default_factory=set)

    def warn_once(self, topic: str, message: str) -> None:
        """Warn of the first case of a kind, since a hundred files would each repeat it."""
        if topic not in self._told:
            self._told.add(topic)
            warn(message)
