"""Angles that have no unit are taken as degrees. This watches for signs that they are not."""

import numpy as np

from undrift import warn
from undrift_steps.tables.angles import unit_of_angle
from undrift_steps.tables.contents import Table, Values, is_text
from undrift_steps.tables.frames import given_units
from undrift_steps.tables.request import Request
from undrift_steps.tables.roles import Roles, kind_of

_NARROW = (1 / 45, 1 / 5)  # hours taken as degrees make a field 15 times too narrow; allow it to be 3 times oblong


class Unitless:
    """The range of the longitudes and of the latitudes without a unit, over all the files."""

    def __init__(self) -> None:
        self._ranges: dict[str, tuple[float, float]] = {}

    def add(self, table: Table, roles: Roles, values: Values, request: Request) -> None:
        for axis, columns, given in zip(("lon", "lat"), (roles.lon, roles.lat), given_units(request), strict=True):
            column = columns[0]
            angles = np.zeros(0) if is_text(values[column]) else values[column][np.isfinite(values[column])]
            if len(angles) and not unit_of_angle(table, column, given):
                names = [axis, "ra"] if axis == "lon" and kind_of(column) in ("equatorial", None) else [axis]
                for name in names:
                    low, high = self._ranges.get(name, (np.inf, -np.inf))
                    self._ranges[name] = min(low, float(angles.min())), max(high, float(angles.max()))

    def warn(self) -> None:
        limits = {"lon": 2 * np.pi, "ra": 2 * np.pi, "lat": np.pi / 2}
        if self._ranges and all(max(map(abs, ends)) <= limits[name] for name, ends in self._ranges.items()):
            warn(
                "The angles have no unit and were taken as degrees, but could be radians. "
                "Give read_table an angle_unit."
            )
        elif {"ra", "lat"} <= self._ranges.keys():
            ra, dec = self._ranges["ra"], self._ranges["lat"]
            width, height = np.ptp(ra) * np.cos(np.radians(np.mean(dec))), np.ptp(dec)
            if ra[0] >= 0 and ra[1] <= 24 and _NARROW[0] * height < width < _NARROW[1] * height:
                warn(
                    "The right ascensions have no unit and were taken as degrees, but the field is as narrow as if "
                    "they were hours. Give read_table angle_unit: hourangle, or deg."
                )
