"""Read SPIRE Level 1 timelines, which come as a file for each leg."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from undrift import Flag, Rows, Scan, Timelines, UndriftError, note, warn
from undrift.sdk import Spool, counted, parse_unit
from undrift_steps.herschel.calibration import SPIRE_GAINS, SPIRE_WIRING, Calibration
from undrift_steps.herschel.observations import (
    NotLevel1,
    TimelineFile,
    newest_first,
    observations_meta,
    overlap,
    scan_meta,
    went_through,
)
from undrift_steps.herschel.speed import SpeedCut
from undrift_steps.herschel.spire_channels import band_of, in_order, readout_groups, reasons_of, relative_gains
from undrift_steps.toolkit import BANDS, Band, FitsFile, extension_header, text_of

_WHAT = "SPIRE Level 1 timelines"
_UNKNOWN_BLOCK, _LEG, _BETWEEN_LEGS = 0, 0xA103, 0xAF00  # the upper half of BBID


@dataclass
class _Leg:
    meta: dict[str, Any]
    time: np.ndarray
    channels: list[str]
    arrays: dict[str, Rows]
    thermistors: dict[str, np.ndarray]
    without_gain: list[str]


def is_spire(meta: Mapping[str, Any]) -> bool:
    """Whether the header is that of one of SPIRE's building blocks, of any level."""
    return "bbid" in meta and str(meta.get("instrume", "SPIRE")).upper() == "SPIRE"


def identify(path: Path, meta: dict[str, Any]) -> TimelineFile:
    """What a file holds."""
    if _block_of(meta) not in (_UNKNOWN_BLOCK, _LEG, _BETWEEN_LEGS):
        raise NotLevel1(f"{path} is building block {_block_of(meta):#x}, not a scan's leg or turnaround.")
    signal = extension_header(path, "signal")
    if signal is None:
        with FitsFile(path) as file:
            if file.find("ra") is not None or len(file.hdus) == 1:
                file.need("signal", _WHAT)
        raise NotLevel1(f"{path} has no 'signal' extension, which {_WHAT} must have.")
    columns = {n: band_of(text_of(signal.get(f"TTYPE{n}"))) for n in range(1, signal.get("TFIELDS", 0) + 1)}
    units = {text_of(signal.get(f"TUNIT{n}")) for n, band in columns.items() if band} - {""}
    bands = tuple(name for name in BANDS if name in columns.values())
    if not bands or any(parse_unit(unit) not in ("Jy/beam", "Jy") for unit in units):
        found = f", but in {min(units)}" if units else ""
        raise NotLevel1(f"{path} has no sky channels in Jy/beam{found}. undrift needs Level 1.")
    if not signal["NAXIS2"]:
        raise NotLevel1(f"{path} has no samples.")
    return TimelineFile(path, meta, bands, signal["NAXIS2"])


def read_legs(
    files: Sequence[TimelineFile], band: Band, calibration: Calibration, cut: SpeedCut, with_gains: bool
) -> Timelines:
    """A scan for each observation, in Jy/beam. Of files that cover the same time, the newest is taken."""
    gains = _gains(calibration, band) if with_gains else None
    observations: dict[Any, list[_Leg]] = {}
    spool = Spool()
    for entry in newest_first(files):
        legs = observations.setdefault(entry.meta.get("obs_id"), [])
        with FitsFile(entry.path) as file:
            signal = file.table(file.need("signal", _WHAT))
            if "sampletime" not in signal:
                raise UndriftError(f"{file.path} has no column 'sampleTime' in its signal, which {_WHAT} must have.")
            if not any(overlap(_span(signal["sampletime"]), _span(leg.time)) for leg in legs):
                legs.append(_read_leg(file, entry.meta, signal, band, cut, gains, spool))
    groups = [sorted(legs, key=lambda leg: _span(leg.time)) for legs in observations.values()]
    scans = [_join(legs, calibration) for legs in sorted(groups, key=lambda legs: _span(legs[0].time))]
    taken = [leg for legs in groups for leg in legs]
    note(f"Took {band.name} from {counted(len(taken), 'SPIRE file')}, of {counted(len(scans), 'observation')}.")
    if len(taken) < len(files):
        note(f"Passed over {counted(len(files) - len(taken), 'file')} with the same samples as another.")
    if lacking := in_order(name for leg in taken for name in leg.without_gain):
        warn(f"No relative gain is known for {', '.join(lacking).upper()}, which keep their gain for point sources.")
    cut.tell()
    return Timelines(scans, unit="Jy/beam", meta=observations_meta(band, files, scans))


def _block_of(meta: Mapping[str, Any]) -> int:
    return int(meta["bbid"]) >> 16 & 0xFFFF


def _span(time: np.ndarray) -> tuple[float, float]:
    """A leg's time, from stamps far enough from its ends that a few wrong ones do not count."""
    start, end = np.nanpercentile(time, [10, 90])
    return float(start), float(end)


def _gains(calibration: Calibration, band: Band) -> dict[str, float]:
    if SPIRE_GAINS not in calibration:
        raise UndriftError(
            f"relative_gains needs SPIRE's calibration product {SPIRE_GAINS}, which is part of the download of a whole "
            "observation. Put it among the inputs, or name it: --set read.calibration=FILE"
        )
    gains = relative_gains(calibration.take(SPIRE_GAINS), band.name)
    note(f"Divided each detector by its relative gain, from {min(gains.values()):.3f} to {max(gains.values()):.3f}.")
    return gains


def _read_leg(
    file: FitsFile,
    meta: dict[str, Any],
    signal: dict[str, np.ndarray],
    band: Band,
    cut: SpeedCut,
    gains: Mapping[str, float] | None,
    spool: Spool,
) -> _Leg:
    channels = in_order(name for name in signal if band_of(name) == band.name)
    time = signal["sampletime"].astype(float)

    def stacked(name: str) -> np.ndarray:
        columns = signal if name == "signal" else file.table(file.need(name, _WHAT))
        if missing := [channel for channel in channels if len(columns.get(channel, ())) != len(time)]:
            raise UndriftError(f"{file.path}: its '{name}' table lacks {missing[0].upper()}, or some of its rows.")
        return np.array([columns[channel] for channel in channels])

    arrays = {name: stacked(name) for name in ("signal", "ra", "dec")}
    if file.find("mask") is None:
        warn(f"{file.path.name} has no 'mask' table, so all its samples count as good.")
        reasons = np.zeros((len(channels), len(time)), np.uint16)
    else:
        reasons = reasons_of(stacked("mask"), meta)
    usable = np.count_nonzero((reasons == 0) & np.isfinite(arrays["ra"]), axis=1)
    arrays["reasons"] = reasons | cut.flags(arrays["ra"][usable.argmax()], arrays["dec"][usable.argmax()], time)
    without_gain = []
    if gains is not None and went_through(file, "applyRelativeGains"):
        note("Files that went through applyRelativeGains have their gains already, and were left as they are.")
    elif gains is not None:
        arrays["signal"] = arrays["signal"] / np.array(
            [[gains.get(name, 1)] for name in channels], arrays["signal"].dtype
        )
        without_gain = [name for name, count in zip(channels, usable, strict=True) if count and name not in gains]
    kept = {name: spool.keep(values) for name, values in arrays.items()}
    return _Leg(meta, time, channels, kept, _thermistors(file, signal, band), without_gain)


def _thermistors(file: FitsFile, signal: dict[str, np.ndarray], band: Band) -> dict[str, np.ndarray]:
    hdu = file.find("temperature")
    sensors = signal | (file.table(hdu) if hdu is not None and hdu.size else {})
    return {
        name.upper(): values.astype(float)
        for name, values in sensors.items()
        if re.fullmatch(rf"{band.name}T\d+", name.upper()) and len(values) == len(signal["sampletime"])
    }


def _join(legs: Sequence[_Leg], calibration: Calibration) -> Scan:
    channels = in_order(name for leg in legs for name in leg.channels)
    on_leg = np.array([_block_of(leg.meta) != _BETWEEN_LEGS for leg in legs])
    arrays: dict[str, Any] = {
        name: Spool.join([_aligned(leg, name, channels) for leg in legs]) for name in legs[0].arrays
    }
    thermistors = sorted(set.intersection(*(set(leg.thermistors) for leg in legs)))
    groups = readout_groups(calibration.take(SPIRE_WIRING), channels) if SPIRE_WIRING in calibration else {}
    return Scan(
        **arrays,
        time=np.concatenate([leg.time for leg in legs]),
        leg=np.repeat(np.cumsum(on_leg) * on_leg, [len(leg.time) for leg in legs]),
        detectors={"name": [name.upper() for name in channels]} | groups,
        waveforms={name: np.concatenate([leg.thermistors[name] for leg in legs]) for name in thermistors},
        meta=scan_meta(legs[0].meta),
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
