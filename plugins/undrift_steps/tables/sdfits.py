"""SDFITS: a table of spectra, with a row for each time, feed, band and state of the noise diode.

By its convention a keyword stands for a column that has one value, and CTYPEn says what each axis of DATA is.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from undrift import UndriftError, note
from undrift.sdk import parse_unit
from undrift_steps.tables.contents import Column, Table, Values, as_text
from undrift_steps.tables.long_form import by_detector
from undrift_steps.tables.plain import Placer, averaged, header_meta, note_roles
from undrift_steps.tables.request import Request
from undrift_steps.tables.roles import Roles, need_signal, row_columns
from undrift_steps.tables.samples import Samples, chosen_rows, one_unit, samples_of
from undrift_steps.tables.session import Activity, Session, purpose_of
from undrift_steps.tables.spectra import Axis, chosen_channels, mean_frequency

_AXES = {
    "frequency": "FREQ.*",
    "lon": "(RA|GLON|ELON|AZ|HA)(-.*)?",
    "lat": "(DEC|GLAT|ELAT|EL)(-.*)?",
    "stokes": "STOKES",
}
_INTENSITIES = {1: "I", -1: "RR", -2: "LL", -5: "XX", -6: "YY"}
_CROSS_PRODUCTS = {2: "Q", 3: "U", 4: "V", -3: "RL", -4: "LR", -7: "XY", -8: "YX"}
_KELVIN = {"ta": "Ta", "ta'": "Ta'", "ta*": "Ta*", "tr*": "Tr*", "tmb": "Tmb", "tb": "Tmb"}
_BANDS = ("ifnum", "if")
_ACTIVITY = ("object", "obsmode", "proctype", "calposition", "procscan")
_FACTS = re.compile(r"(ctype|crval|crpix|cdelt|tdim|tunit)\d+|cal|tcal|sig|tambient|telescop|obsfreq|bmaj|if(num)?")
_STOKES = Column(-1, "polarization", "polarization", "")


def is_sdfits(table: Table) -> bool:
    names = {column.name for column in table.columns}
    return table.name.upper() == "SINGLE DISH" or {"data", "crval2", "crval3"} <= names


@dataclass
class _Rows:
    """Some rows of a table, in which a keyword may stand for a column."""

    table: Table
    values: Values

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def get(self, name: str, default: Any = np.nan) -> np.ndarray:
        column = next((column for column in self.values if column.name == name), None)
        if column is not None:
            return self.values[column]
        value = self.table.header.get(name)
        return np.full(len(self), value if isinstance(value, str | int | float) else default)

    def text(self, name: str) -> np.ndarray:
        return as_text(self.get(name, ""))

    def take(self, rows: np.ndarray) -> _Rows:
        return _Rows(self.table, {column: cells[rows] for column, cells in self.values.items()})


def activities_in(table: Table, request: Request) -> Counter[Activity]:
    """How many of the rows that the user allows are of each activity."""
    found: Counter[Activity] = Counter()
    for rows in _allowed_rows(table, [], [], request):
        found.update(_activities(rows))
    return found


def set_up_of(table: Table, activity: Activity) -> tuple[dict[tuple[str, int], float], bool]:
    """The frequency of each band of an activity, by its column and number; and whether a known diode was fired."""
    facts = [column for column in table.columns if _FACTS.fullmatch(column.name)]
    bands: dict[tuple[str, int], float] = {}
    fired, frequency = False, f"crval{_axes(table).get('frequency')}"
    for rows in _allowed_rows(table, facts, facts, Request()):
        rows = rows.take(np.array([each == activity for each in _activities(rows)]))
        for name in filter(table.find, _BANDS):
            bands |= {(name, int(band)): at for band, at in zip(rows.get(name), rows.get(frequency), strict=True)}
        fired |= bool(np.isin(rows.text("cal"), ["T", "True", "1"]).any() and (rows.get("tcal") > 0).any())
    return bands, fired


def sdfits_samples(table: Table, request: Request, placer: Placer, session: Session) -> Iterator[Samples]:
    """The total intensity in the session's chosen rows, as a timeline for each feed and polarisation."""
    axes = _axes(table)
    roles = _roles(table, axes, request, placer)
    note_roles(roles, request)
    spread = replace(roles, detector=[*roles.detector, _STOKES]) if "stokes" in axes and roles.time else roles

    def pieces() -> Iterator[Samples]:
        for rows in _allowed_rows(table, roles.wanted, roles.labels, request):
            rows = rows.take(np.array([activity in session.taken for activity in _activities(rows)]))
            rows = _in_band(_without_reference_beam(rows, request), axes, roles, request)
            if len(rows) and len(rows := _intensities(rows, axes, roles, request)):
                yield _samples(rows, axes, spread if _STOKES in rows.values else roles, request, placer)

    return by_detector(table, pieces(), request)


def _allowed_rows(table: Table, wanted: list[Column], labels: list[Column], request: Request) -> Iterator[_Rows]:
    facts = [column for column in table.columns if column.name in _ACTIVITY] + row_columns(table, request)
    for values in table.pieces([*wanted, *facts] or table.columns[:1], [*labels, *facts]):
        if len(rows := _Rows(table, values).take(chosen_rows(table, values, request))):
            yield rows


def _activities(rows: _Rows) -> list[Activity]:
    words = list(zip(*(rows.text(name).tolist() for name in _ACTIVITY), strict=True))
    known = {}
    for target, mode, *more in set(words):
        procedure = mode.partition(":")[0]
        known[target, mode, *more] = Activity(target, procedure, purpose_of(target, procedure, *more))
    return [known[row] for row in words]


def _axes(table: Table) -> dict[str, int]:
    """The number of each axis that the table has: frequency, lon, lat and stokes."""
    columns = [column for column in table.columns if re.fullmatch(r"ctype\d", column.name)]
    first = next(table.pieces(columns, columns), {}) if columns else {}
    types = {key: str(value) for key, value in table.header.items() if re.fullmatch(r"ctype\d", key)}
    types |= {column.name: str(cells[0]) for column, cells in first.items()}
    return {
        role: int(key[-1])
        for role, pattern in _AXES.items()
        for key, kind in types.items()
        if re.fullmatch(pattern, kind.strip().upper())
    }


def _roles(table: Table, axes: dict[str, int], request: Request, placer: Placer) -> Roles:
    """The position is that of the two sky axes. A SCAN is one row of a map or a few, and not a whole map."""
    asked = request
    position = [f"crval{axes.get(role)}" for role in ("lon", "lat")]
    if not (request.ra or request.dec or request.frame == "altaz") and all(map(table.find, position)):
        asked = replace(request, ra=position[:1], dec=position[1:])
    roles = placer.roles(table, need_signal(table, request), asked)
    roles = replace(roles, facts=roles.facts + [column for column in table.columns if _FACTS.fullmatch(column.name)])
    if request.diode is None:
        roles = replace(roles, diode=table.find("cal"))
    if request.scan is None:
        roles = replace(roles, scan=None, leg=roles.leg or (roles.scan if request.leg is None else None))
    if request.detector is None and roles.time:
        detector = [column for column in roles.detector if column.name != "feed" or not table.find("fdnum")]
        roles = replace(roles, detector=detector + [column for column in table.columns if column.name == "sig"])
    return roles


def _without_reference_beam(rows: _Rows, request: Request) -> _Rows:
    """In beam switching half the rows look through another feed, and the table does not say where that one points."""
    modes = np.char.upper(rows.text("obsmode"))
    switched = (np.char.find(modes, "BSWITCH") >= 0) | (np.char.find(modes, "BEAMSW") >= 0)
    if not (reference := switched & np.isin(rows.text("sig"), ["F", "False"])).any():
        return rows
    request.warn_once(
        "reference beam",
        f"{rows.table.path} is beam-switched. The rows of the reference beam (SIG = F) have no sure position, and "
        "were left out.",
    )
    return rows.take(~reference)


def _shape(rows: _Rows, signal: Column, size: int) -> list[int]:
    """The lengths of the axes of a cell, in the order of their numbers."""
    stated = re.findall(r"\d+", str(rows.text(f"tdim{signal.index + 1}")[0]))
    stated = stated or [rows.table.header[key] for n in range(1, 10) if (key := f"maxis{n}") in rows.table.header]
    shape = [int(length) for length in stated]
    return shape if np.prod(shape) == size else [size]


def _frequency_axis(rows: _Rows, axes: dict[str, int]) -> Axis | None:
    number = axes.get("frequency")
    value, step, pixel = (rows.get(f"{key}{number}") for key in ("crval", "cdelt", "crpix"))
    start = value + (1 - np.where(np.isnan(pixel), 1, pixel)) * step
    return Axis(start, step) if np.isfinite(start).all() else None


def _in_band(rows: _Rows, axes: dict[str, int], roles: Roles, request: Request) -> _Rows:
    """The rows that have some of the frequencies that were asked for. They must be of one band."""
    if len(rows) and request.frequencies and (axis := _frequency_axis(rows, axes)):
        sizes = np.array([np.size(cell) for cell in rows.values[roles.signal[0]]])
        wanted = np.zeros(len(rows), bool)
        for size in np.unique(sizes):
            alike = sizes == size
            shape = _shape(rows.take(alike), roles.signal[0], size)
            count = size // _length(shape, axes.get("stokes"))
            wanted[alike] = chosen_channels(rows.table, count, Axis(*np.array(axis)[:, alike]), request).any(1)
        rows = rows.take(wanted)
    for name in _BANDS:
        bands, first = np.unique(rows.get(name, 0), return_index=True)
        if len(bands) > 1:
            centres = rows.get(f"crval{axes.get('frequency')}")[first]
            choices = [
                f"{band}" + (f" ({at / 1e9:.5g} GHz)" if at > 0 else "")
                for band, at in zip(bands, centres, strict=True)
            ]
            raise UndriftError(
                f"{rows.table.path} has the bands {name.upper()} = {', '.join(choices)}, and one map takes one. "
                f"Choose with read_table's rows: {{{name}: {bands[0]}}}."
            )
    return rows


def _length(shape: list[int], axis: int | None) -> int:
    return shape[axis - 1] if axis and axis <= len(shape) else 1


def _intensities(rows: _Rows, axes: dict[str, int], roles: Roles, request: Request) -> _Rows:
    """A row for each polarisation product that holds total intensity, with its name in a column of its own."""
    rows = _Rows(rows.table, {column: _regular(rows.table, cells) for column, cells in rows.values.items()})
    number, size = axes.get("stokes"), rows.values[roles.signal[0]][0].size
    if number is None or np.isnan(rows.get(f"crval{number}")).any():
        return rows
    shape = _shape(rows, roles.signal[0], size)
    count = _length(shape, number)
    value, pixel = rows.get(f"crval{number}"), rows.get(f"crpix{number}", 1)
    step = rows.get(f"cdelt{number}", np.sign(value[0]))
    codes = np.round(value[:, None] + (np.arange(1, count + 1) - pixel[:, None]) * step[:, None]).astype(int).ravel()

    def for_each_product(cells: np.ndarray) -> np.ndarray:
        if cells[0].size == size and count > 1:
            return np.moveaxis(cells.reshape(-1, *shape[::-1]), len(shape) + 1 - number, 1).reshape(len(codes), -1)
        return cells.ravel() if cells[0].size == count else np.repeat(cells, count, axis=0)

    if count > 1:
        rows = _Rows(rows.table, {column: for_each_product(cells) for column, cells in rows.values.items()})
    if not np.isin(codes, [*_INTENSITIES, *_CROSS_PRODUCTS]).all():
        return rows if count == 1 else _named(rows, codes)
    if not (wanted := np.isin(codes, list(_INTENSITIES))).all():
        request.tally["cross products"] += 1
        note("Left out the polarisation products that hold no total intensity: XY, YX, RL, LR, Q, U and V.")
    return _named(rows, np.array([_INTENSITIES.get(code, "") for code in codes.tolist()])).take(wanted)


def _named(rows: _Rows, products: np.ndarray) -> _Rows:
    return _Rows(rows.table, rows.values | {_STOKES: products})


def _regular(table: Table, cells: np.ndarray) -> np.ndarray:
    """A column of arrays of variable length, as one array."""
    if cells.dtype.kind != "O":
        return cells
    if len({np.size(cell) for cell in cells}) > 1:
        raise UndriftError(f"{table.path} has spectra of several lengths. Choose one kind with read_table's rows.")
    return np.array([np.ravel(cell) for cell in cells])


def _samples(rows: _Rows, axes: dict[str, int], roles: Roles, request: Request, placer: Placer) -> Samples:
    table, signal = rows.table, roles.signal[0]
    axis = _frequency_axis(rows, axes)
    chosen = chosen_channels(table, rows.values[signal][0].size, axis, request)
    means, roles = averaged(table, roles, rows.values, chosen, request)
    samples = samples_of(table, roles, rows.values, means, request)
    placer.place(table, roles, rows.values, samples)
    samples.detectors = {"name": request.signal or [column.name for column in roles.signal]}
    samples.meta = _meta(rows, axes) | (
        {"frequency": mean_frequency(chosen, axis)} if axis and chosen.any(1).all() else {}
    )

    stated = np.unique(rows.text(f"tunit{signal.index + 1}")).tolist()
    stated = [unit or signal.unit for unit in stated]
    units = ["K" if unit.lower() in _KELVIN else "Jy/beam" if unit.lower() == "jy" else unit for unit in stated]
    samples.unit = parse_unit(request.unit) or one_unit(table.path, units)
    if stated[0].lower() in _KELVIN and not request.unit:
        samples.meta["temperature_scale"] = _KELVIN[stated[0].lower()]
    if roles.diode:
        samples.arrays["diode_temperature"] = rows.get("tcal").reshape(len(rows), -1)[:, :1].T.astype(float)
    if "leg" in samples.labels and request.leg is None and not table.find("leg"):
        samples.labels["part"] = samples.labels.pop("leg")
    return samples


def _meta(rows: _Rows, axes: dict[str, int]) -> dict[str, Any]:
    meta = header_meta(rows.table)
    meta |= {
        name: word
        for name, key in (("object", "object"), ("telescope", "telescop"))
        if (word := str(rows.text(key)[0]))
    }
    for name in filter(rows.table.find, _BANDS):
        meta["band"] = f"{name.upper()} {rows.get(name)[0]}"
    frequency = f"crval{axes['frequency']}" if "frequency" in axes else "obsfreq"
    for name, key, factor in (
        ("frequency", frequency, 1),
        ("air_temperature", "tambient", 1),
        ("beam_fwhm", "bmaj", 3600),
    ):
        if rows.get(key).dtype.kind in "fi" and (value := float(np.median(rows.get(key)))) > 0:
            meta[name] = factor * value
    return meta
