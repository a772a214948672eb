"""The reader of SPIRE Level 1 timelines."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from undrift import Flag, Reader, Rows, Scan, Timelines, UndriftError, note, warn
from undrift.sdk import parse_unit
from undrift_steps.herschel.observations import observations_meta
from undrift_steps.toolkit import Band, FitsFile, Spool, choose_band, columns_of, joined, metadata, primary_header

_WHAT = "SPIRE Level 1 timelines"
_LEG, _BETWEEN_LEGS = 0xA103, 0xAF00
_CHANNEL = re.compile(r"(P[SML]W)[A-J][0-9]+", re.IGNORECASE)
# The mask bits that make a sample bad, with their values in 2010. A file's own values come first.
_BAD_BITS = {
    "maskmaster": (1, Flag.INPUT),
    "maskuncorrectedtruncation": (16, Flag.SATURATED),
    "maskdead": (128, Flag.DEAD),
    "masknoisy": (256, Flag.DEAD),
    "masknotchoppedtosky": (512, Flag.OFF_SCAN),
    "maskglitchl1detected": (2048, Flag.GLITCH),
    "maskglitchl1notremoved": (4096, Flag.GLITCH),
    "maskglitchl2detected": (8192, Flag.GLITCH),
    "maskglitchl2notremoved": (16384, Flag.GLITCH),
    "maskslow": (32768, Flag.DEAD),
}


def _recognises(path: Path) -> bool:
    meta = metadata(primary_header(path) or {})
    return "bbid" in meta and str(meta.get("instrume", "SPIRE")).upper() == "SPIRE"


@dataclass
class _Leg:
    meta: dict[str, Any]
    band: Band
    time: np.ndarray
    channels: list[str]
    arrays: dict[str, Rows]
    thermistors: dict[str, np.ndarray]


class _NotLevel1(UndriftError):
    pass


def _read(paths: Sequence[Path], band: str | None) -> Timelines:
    observations: dict[Any, dict[float, _Leg]] = defaultdict(dict)
    spool, refusals = Spool(), []
    for path in paths:
        try:
            with FitsFile(path) as file:
                leg = _read_leg(file, band, spool)
            observations[leg.meta.get("obs_id")].setdefault(leg.time[0], leg)  # not also its .gz copy
        except _NotLevel1 as refusal:
            refusals.append(refusal)
    if not observations:
        raise refusals[0]
    legs = [[by_time[start] for start in sorted(by_time)] for by_time in observations.values()]
    chosen = choose_band([{leg.band.name} for group in legs for leg in group], band)
    scans = [_join(group) for group in sorted(legs, key=lambda group: group[0].time[0])]
    note(f"Took {chosen.name} from {sum(map(len, legs))} SPIRE files, of {len(scans)} observations.")
    if refusals:
        note(f"Passed over {len(refusals)} SPIRE files that are not Level 1 scans. The first: {refusals[0]}")
    return Timelines(scans, unit="Jy/beam", meta=observations_meta(chosen, scans))


def _read_leg(file: FitsFile, wanted: str | None, spool: Spool) -> _Leg:
    meta = metadata(file.hdus[0].header)
    table = file.find("signal")
    if table is None and file.find("ra") is None and len(file.hdus) > 1:
        raise _NotLevel1(f"{file.path} has no 'signal' extension, which {_WHAT} must have.")
    if int(meta["bbid"]) >> 16 not in (0, _LEG, _BETWEEN_LEGS):
        raise _NotLevel1(f"{file.path} is building block {int(meta['bbid']) >> 16:#x}, not a scan's leg or turnaround.")
    signal = file.table(table := file.need("signal", _WHAT))
    present = {name: match[1].upper() for name in signal if (match := _CHANNEL.fullmatch(name))}
    units = {unit for name, unit in columns_of(table) if name.lower() in present} - {""}
    if not present or any(parse_unit(unit) not in ("Jy/beam", "Jy") for unit in units):
        found = f", but in {min(units)}" if units else ""
        raise _NotLevel1(f"{file.path} has no sky channels in Jy/beam{found}. undrift needs Level 1.")
    band = choose_band([set(present.values())], wanted)
    channels = sorted(
        (name for name in present if present[name] == band.name), key=lambda name: (name[3], int(name[4:]))
    )
    if "sampletime" not in signal:
        raise UndriftError(f"{file.path} has no column 'sampleTime' in its signal, which {_WHAT} must have.")
    time = signal["sampletime"].astype(float)

    def stacked(name: str) -> np.ndarray:
        columns = signal if name == "signal" else file.table(file.need(name, _WHAT))
        if missing := [channel for channel in channels if len(columns.get(channel, ())) != len(time)]:
            raise UndriftError(f"{file.path}: its '{name}' table lacks {missing[0].upper()}, or some of its rows.")
        return np.array([columns[channel] for channel in channels])

    arrays = {name: stacked(name) for name in ("signal", "ra", "dec")}
    if file.find("mask") is None:
        warn(f"{file.path.name} has no 'mask' table, so all its samples count as good.")
    arrays["reasons"] = _reasons(stacked("mask") if file.find("mask") else np.zeros(arrays["ra"].shape), meta)
    sensors = signal | (file.table(hdu) if (hdu := file.find("temperature")) is not None and hdu.size else {})
    thermistors = {
        name.upper(): values.astype(float)
        for name, values in sensors.items()
        if re.fullmatch(rf"{band.name}T\d+", name.upper()) and len(values) == len(time)
    }
    return _Leg(meta, band, time, channels, {name: spool.keep(values) for name, values in arrays.items()}, thermistors)


def _reasons(mask: np.ndarray, meta: Mapping[str, Any]) -> np.ndarray:
    declared = {name: value for name, value in meta.items() if name.startswith("mask") and isinstance(value, int)}
    mask, reasons = mask.astype(np.int64), np.zeros(mask.shape, np.uint16)
    for name, (default, reason) in _BAD_BITS.items():
        bit = declared.get(name, 0 if default in declared.values() else default)
        reasons |= (mask & bit != 0) * np.uint16(reason)
    return reasons


def _join(legs: Sequence[_Leg]) -> Scan:
    channels = sorted({name for leg in legs for name in leg.channels}, key=lambda name: (name[3], int(name[4:])))
    on_leg = np.array([int(leg.meta["bbid"]) >> 16 != _BETWEEN_LEGS for leg in legs])
    arrays: dict[str, Any] = {name: joined([_aligned(leg, name, channels) for leg in legs]) for name in legs[0].arrays}
    thermistors = sorted(set.intersection(*(set(leg.thermistors) for leg in legs)))
    return Scan(
        **arrays,
        time=np.concatenate([leg.time for leg in legs]),
        leg=np.repeat(np.cumsum(on_leg) * on_leg, [len(leg.time) for leg in legs]),
        detectors={"name": [name.upper() for name in channels]},
        waveforms={name: np.concatenate([leg.thermistors[name] for leg in legs]) for name in thermistors},
        meta={"obs_id": legs[0].meta.get("obs_id"), "object": legs[0].meta.get("object")},
    )


def _aligned(leg: _Leg, name: str, channels: list[str]) -> Rows:
    """One of the leg's arrays with a row for each of `channels`; those that the leg lacks are flagged as dead."""
    array = leg.arrays[name]
    if leg.channels == channels:
        return array
    empty = np.full(array.shape[1], Flag.DEAD if name == "reasons" else 0, array.dtype)

    def read(rows: slice) -> np.ndarray:
        return np.array([array[leg.channels.index(c)] if c in leg.channels else empty for c in channels[rows]])

    return Rows((len(channels), array.shape[1]), array.dtype, read)


spire_reader = Reader("SPIRE Level 1", _recognises, _read)
