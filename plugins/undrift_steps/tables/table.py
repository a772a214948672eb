"""Timelines from tables that have a row for each sample."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from undrift import InputPaths, OneOrMore, Rows, Scan, Timelines, UndriftError, note, step, warn, workspace
from undrift.sdk import files_in, parse_unit, suggest
from undrift_steps.tables.text_table import Columns, NoSuchTable, read_text_table
from undrift_steps.toolkit import FitsFile, Spool, columns_of, find_legs, is_fits, joined, number_runs, text_of

Names = Annotated[list[str], OneOrMore(), Field(min_length=1)]
_TABLE_SUFFIXES = (".csv", ".tsv", ".ecsv")
_ROW_BYTES = 48  # a row's time and leg, which cannot be streamed, and their copies while they are joined


@step
def read_table(
    *,
    paths: Annotated[InputPaths, Field(min_length=1, description="FITS, ECSV or CSV files, or folders of them.")],
    hdu: Annotated[int | str | None, Field(description="The FITS table. Default: the first with the signal.")] = None,
    signal: Annotated[Names, Field(description="A column for each detector, or a vector column.")] = ["signal"],  # noqa: B006
    ra: Annotated[Names, Field(description="The longitude: one column, or one for each detector.")] = ["ra"],  # noqa: B006
    dec: Annotated[Names, Field(description="The latitude, likewise.")] = ["dec"],  # noqa: B006
    time: Annotated[str | None, Field(description="Numbers or ISO dates. Default: 'time', if it is there.")] = None,
    leg: Annotated[
        str | None, Field(description="A column whose value changes with the leg; 0 is between legs.")
    ] = None,
    scan: Annotated[str | None, Field(description="A column with a value for each scan.")] = None,
    flag: Annotated[str | None, Field(description="A column that is not zero on bad samples.")] = None,
    good: Annotated[str | None, Field(description="A column that is zero on bad samples.")] = None,
    weight: Annotated[str | None, Field(description="A column of weights.")] = None,
    waveforms: Annotated[Names | None, Field(description="Columns to keep as drift waveforms.")] = None,
    frame: Annotated[Literal["icrs", "galactic"], Field(description="The frame of the two angles.")] = "icrs",
    unit: Annotated[str | None, Field(description="The signal's unit. Default: the file's.")] = None,
    angle_unit: Annotated[str | None, Field(description="Default: the file's, or else degrees.")] = None,
    time_unit: Annotated[str | None, Field(description="Such as s or MJD. Default: the file's, or else s.")] = None,
    decimal: Annotated[Literal[".", ","] | None, Field(description="For CSV whose decimal mark is unclear.")] = None,
) -> Timelines:
    """Read timelines from tables with a row for each sample.

    A file is a leg and a folder is a scan, unless the columns `leg` and `scan` say otherwise. Legs are put in order
    of time. Column names may have any letter case.
    """
    single = {"time": time, "leg": leg, "scan": scan, "flag": flag, "good": good, "weight": weight}
    roles = {"signal": signal, "ra": ra, "dec": dec, "waveforms": waveforms or []}
    roles |= {role: [name] for role, name in single.items() if name}
    layout = _Layout(roles, hdu, frame, unit, angle_unit, time_unit, decimal)
    scans: dict[Any, list[_Stretch]] = defaultdict(list)
    spool, passed, row_count = Spool(), [], 0
    row_bytes = _ROW_BYTES + 16 * len(roles["waveforms"])
    most_rows = workspace().spare_memory() // row_bytes
    files = sorted(files_in(paths), key=lambda path: [part.zfill(20) for part in re.split(r"(\d+)", path.name)])
    for path in files:
        try:
            for columns, units in layout.pieces(path):
                labels = columns[scan.lower()] if scan else np.zeros(len(columns[signal[0].lower()]))
                row_count += len(labels)
                if row_count > most_rows:
                    continue  # only count the rest, so that the refusal can give the whole size
                if blank := np.count_nonzero(labels == "" if labels.dtype.kind == "U" else labels != labels):
                    raise UndriftError(f"{path}: the column '{scan}' is empty in {blank} rows. Give each its scan.")
                for label in labels[np.sort(np.unique(labels, return_index=True)[1])]:
                    rows = {name: values[labels == label] for name, values in columns.items()} if scan else columns
                    scans[label if scan else path.parent].append(layout.stretch(path, rows, units, spool))
        except NoSuchTable as error:
            if path in paths or path.suffix.lower() in _TABLE_SUFFIXES:
                raise
            passed.append((path, error))
    workspace().require(row_count * row_bytes, f"Keeping the times and legs of {row_count:,} rows")
    if not scans:
        raise UndriftError(str(passed[0][1]) if passed else f"There are no tables in {', '.join(map(str, paths))}.")
    order = list(scans) if scan else list(dict.fromkeys(p.parent for p in files_in(paths) if p.parent in scans))
    note(f"Read {len(files) - len(passed)} tables as {len(scans)} scans.")
    if passed:
        note(f"Passed over {len(passed)} other files, such as {passed[0][0].name}.")
    if layout.unitless_reach is not None and layout.unitless_reach <= 1:
        warn("The angles have no unit and were taken as degrees, but could be radians. Give read_table an angle_unit.")
    return Timelines([_join(scans[key], signal, str(getattr(key, "name", key))) for key in order])


@dataclass
class _Stretch:
    """Some consecutive rows of one file and one scan."""

    path: Path
    arrays: dict[str, Rows]
    along_time: dict[str, np.ndarray]
    waveforms: dict[str, np.ndarray]
    unit: Any


@dataclass
class _Layout:
    """Which columns hold what."""

    roles: dict[str, list[str]]
    hdu: int | str | None
    frame: str
    unit: str | None
    angle_unit: str | None
    time_unit: str | None
    decimal: str | None
    unitless_reach: float | None = None  # the largest angle without a unit, over the largest one in radians

    def pieces(self, path: Path) -> Iterator[tuple[Columns, dict[str, str]]]:
        required = list(dict.fromkeys(name.lower() for names in self.roles.values() for name in names))
        if not is_fits(path):
            if path.suffix.lower() not in (*_TABLE_SUFFIXES, ".txt", ".dat", ""):
                raise NoSuchTable(f"{path} is not named as a FITS, ECSV or CSV table. Export it as one of those.")
            labels = [name.lower() for role in ("leg", "scan", "time") for name in self.roles.get(role, [])]
            columns, units = read_text_table(path, required, ["time"], [*labels, "time"], self.decimal)
            _need_columns(path, required, list(columns))
            yield columns, units
            return
        with FitsFile(path) as file:
            hdu = self._table_in(file)
            units = {name.lower(): unit for name, unit in columns_of(hdu)}
            _need_columns(path, required, [name for name, _ in columns_of(hdu)])
            for columns in file.table_pieces(hdu):
                yield columns, units

    def _table_in(self, file: FitsFile) -> Any:
        tables = [hdu for hdu in file.hdus if not hdu.is_image]
        if self.hdu is None:
            first = self.roles["signal"][0].lower()
            found = [hdu for hdu in tables if first in (name.lower() for name, _ in columns_of(hdu))] or tables
        else:
            found = [hdu for hdu in tables if str(self.hdu).upper() in (hdu.name.upper(), str(file.hdus.index(hdu)))]
        if not found:
            named = f" '{self.hdu}'. {suggest(self.hdu, [hdu.name for hdu in tables])}" if self.hdu is not None else "."
            raise NoSuchTable(f"{file.path} has no table{named}")
        return found[0]

    def stretch(self, path: Path, columns: Columns, units: dict[str, str], spool: Spool) -> _Stretch:
        def stacked(role: str) -> np.ndarray:
            parts = [columns[name.lower()] for name in self.roles[role]]
            if any(part.dtype.kind not in "biuf" for part in parts):
                raise UndriftError(f"{path}: the column {', '.join(self.roles[role])} must hold numbers.")
            return np.concatenate([part.reshape(len(part), -1).T for part in parts])

        arrays = {role: stacked(role) for role in self.roles if role in ("signal", "flag", "good", "weight")}
        for role, most in (("ra", 2 * np.pi), ("dec", np.pi / 2)):
            angle, unit = stacked(role).astype(float), self.angle_unit or units.get(self.roles[role][0].lower())
            arrays[role] = angle * _factor(path, unit or "deg", "deg", "angle_unit")
            if not unit:
                self.unitless_reach = max(self.unitless_reach or 0, abs(np.nan_to_num(angle)).max() / most)
        if np.nanmedian(abs(np.nan_to_num(arrays["dec"]))) > 90:
            raise UndriftError(f"{path}: the latitudes pass 90 degrees. Check the columns ra and dec, and angle_unit.")
        if self.frame == "galactic":
            from astropy.coordinates import SkyCoord

            icrs = SkyCoord(arrays["ra"], arrays["dec"], unit="deg", frame="galactic").icrs
            arrays["ra"], arrays["dec"] = icrs.ra.deg, icrs.dec.deg
        shape = arrays["signal"].shape
        for role, values in arrays.items():
            if len(values) not in (1, shape[0]):
                raise UndriftError(f"{path}: '{role}' gives {len(values)} columns, for {shape[0]} detectors.")
        if "flag" in arrays or "good" in arrays:
            arrays["flags"] = np.logical_or(arrays.pop("flag", 0) != 0, arrays.pop("good", 1) == 0)
        along_time = {"leg": columns[self.roles["leg"][0].lower()].copy()} if "leg" in self.roles else {}
        if (name := self.roles.get("time", ["time"])[0].lower()) in columns:
            along_time["time"] = _seconds(path, columns[name], self.time_unit or units.get(name))
        return _Stretch(
            path,
            {role: spool.keep(np.broadcast_to(values, shape)) for role, values in arrays.items()},
            along_time,
            {name: columns[name.lower()].astype(float) for name in self.roles["waveforms"]},
            parse_unit(self.unit) or _one_unit(path, [units.get(name.lower()) for name in self.roles["signal"]]),
        )


def _need_columns(path: Path, required: Sequence[str], present: Sequence[str]) -> None:
    for name in required:
        if name not in [text_of(other).lower() for other in present]:
            raise UndriftError(f"{path} has no column '{name}'. {suggest(name, present)}")


def _one_unit(where: object, units: Sequence[Any]) -> Any:
    found = [unit for unit in map(parse_unit, units) if unit is not None]
    if other := [unit for unit in found if unit != found[0]]:
        raise UndriftError(f"{where}: signals in {found[0]} and in {other[0]} cannot be combined. Convert one first.")
    return found[0] if found else None


def _factor(path: Path, unit: str, target: str, parameter: str) -> float:
    parsed = parse_unit("d" if unit.upper() in ("MJD", "JD") else unit.replace("\u00b0", "deg"))
    if not parsed.is_equivalent(target):
        raise UndriftError(f"{path}: the unit '{unit}' cannot be converted to {target}. Give read_table {parameter}.")
    return float(parsed.to(target))


def _seconds(path: Path, values: np.ndarray, unit: str | None) -> np.ndarray:
    if values.dtype.kind in "iuf":
        values = values.astype(float).reshape(len(values), -1).sum(axis=1)  # FITS may split a date in two parts
        return values * _factor(path, unit or "s", "s", "time_unit")
    try:
        dates = np.char.rstrip(values.astype(str), "Z ").astype("datetime64[us]")
    except ValueError as error:
        raise UndriftError(
            f"{path}: the times are neither numbers nor dates like 2014-06-03T09:11:16 ({error})."
        ) from None
    return (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")


def _join(stretches: list[_Stretch], names: list[str], title: str) -> Scan:
    first = stretches[0]
    for other in stretches:
        if (other.along_time.keys(), len(other.arrays["signal"])) != (
            first.along_time.keys(),
            len(first.arrays["signal"]),
        ):
            raise UndriftError(f"{other.path} and {first.path} are of one scan, but differ in their columns.")
    if "time" in first.along_time:
        stretches = sorted(stretches, key=lambda stretch: np.fmin.reduce(stretch.along_time["time"]))
    arrays = {role: joined([stretch.arrays[role] for stretch in stretches]) for role in first.arrays}
    along = {role: np.concatenate([stretch.along_time[role] for stretch in stretches]) for role in first.along_time}
    if "leg" in along:
        leg = number_runs(along["leg"], True if along["leg"].dtype.kind in "US" else along["leg"] > 0)
    else:
        files = np.cumsum([True] + [a.path != b.path for a, b in zip(stretches, stretches[1:], strict=False)])  # noqa: RUF007
        leg = np.repeat(files, [stretch.arrays["signal"].shape[1] for stretch in stretches])
        ra, dec = (arrays[role].read(slice(0, 1))[0] for role in ("ra", "dec"))
        time = along.get("time", np.arange(len(leg)))
        found = [find_legs(ra[leg == n], dec[leg == n], time[leg == n]) for n in np.unique(leg)]
        leg = number_runs(leg * len(leg) + np.concatenate(found))
    count = len(arrays["signal"])
    return Scan(
        arrays["signal"],
        ra=arrays["ra"],
        dec=arrays["dec"],
        flags=arrays.get("flags"),
        weights=arrays.get("weight"),
        time=along.get("time"),
        leg=leg,
        detectors={"name": names if len(names) == count else [f"{names[0]}[{n}]" for n in range(count)]},
        waveforms={
            name: np.concatenate([stretch.waveforms[name] for stretch in stretches]) for name in first.waveforms
        },
        unit=_one_unit(first.path.parent, [stretch.unit for stretch in stretches]),
        meta={"name": title},
    )
