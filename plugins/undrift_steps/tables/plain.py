"""Samples from an ordinary table, or from SDFITS."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from undrift import UndriftError, note
from undrift.sdk import parse_unit
from undrift_steps.tables import sdfits
from undrift_steps.tables.contents import Table, Values
from undrift_steps.tables.frames import positions
from undrift_steps.tables.long_form import by_detector
from undrift_steps.tables.pointing_tables import PointingTables
from undrift_steps.tables.request import Request
from undrift_steps.tables.roles import Roles, find_roles, need_signal, position_columns
from undrift_steps.tables.samples import Samples, band_mean, chosen_rows, one_unit, samples_of, stacked
from undrift_steps.tables.unitless import Unitless

_SPECTRUM_WIDTH = 64  # a vector as long as this, at one position, is more likely a spectrum than so many detectors
_KEYWORDS = {"object": "object", "telescop": "telescope", "instrume": "instrument", "band": "band"}


def plain_samples(table: Table, request: Request, pointing: PointingTables, unitless: Unitless) -> Iterator[Samples]:
    """The samples of a table, in pieces."""
    signal = need_signal(table, request)
    placed = all(position_columns(table.columns, request, signal)) or not pointing.available()
    roles = find_roles(table, request, signal, with_position=placed)
    if sdfits.is_sdfits(table):
        roles = sdfits.adapt_roles(table, roles, request)
    note_roles(roles, request)
    pieces = (
        _piece(table, roles, values, request, pointing, unitless) for values in _chosen_pieces(table, roles, request)
    )
    return by_detector(table, pieces, request) if roles.detector else pieces


def note_roles(roles: Roles, request: Request) -> None:
    """Say which columns were taken without being named."""
    found = {"signal": roles.signal, "ra": roles.lon, "dec": roles.lat}
    found |= {role: [column] for role in ("time", "leg", "scan", "flag") if (column := getattr(roles, role))}
    taken = [
        f"{', '.join(column.heading for column in columns[:8])} as {role}"
        for role, columns in found.items()
        if columns and getattr(request, role) is None and (columns[0].name != role or role in ("leg", "scan", "flag"))
    ]
    if taken:
        note(f"Took the columns {'; '.join(taken)}.")


def _chosen_pieces(table: Table, roles: Roles, request: Request) -> Iterator[Values]:
    for values in table.pieces(roles.wanted, roles.labels):
        if request.rows:
            rows = chosen_rows(table, values, request.rows)
            values = {column: cells[rows] for column, cells in values.items()}
            table.lines[:] = np.array(table.lines)[rows].tolist() if table.lines else []
        if len(values[roles.signal[0]]):
            yield values


def _piece(
    table: Table, roles: Roles, values: Values, request: Request, pointing: PointingTables, unitless: Unitless
) -> Samples:
    signal = _signal(table, roles, values, request)
    samples = samples_of(table, roles, values, signal, request)
    if roles.lon:
        samples.arrays["ra"], samples.arrays["dec"] = positions(table, roles, values, samples.clock, request)
        unitless.add(table, roles, values, request)
    else:
        pointing.place(table, samples)
    for role, array in samples.arrays.items():
        if len(array) not in (1, len(signal)):
            raise UndriftError(f"{table.path}: '{role}' gives {len(array)} columns, for {len(signal)} detectors.")

    names = _names(roles, request)
    if len(names) != len(signal):
        _check_vectors(table, roles, samples, request)
        names = [f"{names[0]}[{number}]" for number in range(len(signal))]
    unit = parse_unit(request.unit) or one_unit(table.path, [column.unit for column in roles.signal])
    samples = replace(samples, detectors={"name": names}, unit=unit, meta=_meta(table))
    return sdfits.adapt_samples(table, roles, values, samples, request) if sdfits.is_sdfits(table) else samples


def _names(roles: Roles, request: Request) -> list[str]:
    given = request.signal or []
    if len(given) == len(roles.signal) and not any("*" in name or "?" in name for name in given):
        return given
    return [column.name for column in roles.signal]


def _signal(table: Table, roles: Roles, values: Values, request: Request) -> np.ndarray:
    if request.channels or sdfits.is_sdfits(table):
        return np.array([band_mean(table, stacked(table, [column], values).T, request) for column in roles.signal])
    return stacked(table, roles.signal, values)


def _check_vectors(table: Table, roles: Roles, samples: Samples, request: Request) -> None:
    """A vector column gives a detector for each value, which is wrong if it is a spectrum."""
    count = len(samples.arrays["signal"])
    if request.signal is None and roles.signal[0].name not in ("signal", "ch0"):
        raise UndriftError(
            f"{table.path}: the column '{roles.signal[0].heading}' has {count} values in a row. If they are a "
            f"spectrum, give read_table channels: [0, {count - 1}]. If they are detectors, name the column as signal."
        )
    if len(samples.arrays["ra"]) == 1 and count >= _SPECTRUM_WIDTH:
        request.warn_once(
            "vectors",
            f"The signal of {table.path} has {count} values in a row, taken as detectors at one position. "
            f"If they are a spectrum, average it with read_table's channels: [0, {count - 1}].",
        )


def _meta(table: Table) -> dict[str, Any]:
    meta: dict[str, Any] = {name: str(table.header[key]) for key, name in _KEYWORDS.items() if table.header.get(key)}
    if isinstance(width := table.header.get("bmaj"), float) and width > 0:
        meta["beam_fwhm"] = 3600 * width
    return meta
