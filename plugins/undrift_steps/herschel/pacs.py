"""The reader of PACS Level 1 frames."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from undrift import Boresight, Flag, Reader, Rows, Scan, Timelines, UndriftError, note, warn
from undrift.sdk import files_in
from undrift_steps.herschel.observations import observations_meta
from undrift_steps.herschel.pacs_geometry import CALIBRATION_TYPES, detector_areas, detector_offsets
from undrift_steps.herschel.pacs_status import frame_times, legs_and_flags
from undrift_steps.numerics.gnomonic import unit_vectors
from undrift_steps.toolkit import (
    BANDS,
    Band,
    FitsFile,
    bands_named,
    by_observation,
    choose_band,
    metadata,
    pacs_columns,
    primary_header,
    text_of,
    unit_of,
)

_WHAT = "PACS Level 1 frames"
_ARCSEC = np.radians(1 / 3600)
_REASONS = {"BADPIX": Flag.DEAD, "BLIND": Flag.DEAD, "SATURAT": Flag.SATURATED, "GLITCH": Flag.GLITCH}


def _type_of(path: Path) -> str:
    return text_of((primary_header(path) or {}).get("TYPE"))


def _recognises(path: Path) -> bool:
    kind = _type_of(path)
    return kind.upper().startswith("HPPAVG") or kind in CALIBRATION_TYPES


def _read(paths: Sequence[Path], band: str | None, calibration: Sequence[Path] | None) -> Timelines | None:
    kinds = {path: _type_of(path) for path in (*paths, *files_in(calibration or ()))}
    # Names end in the version, so the newest comes last; those that the user named come after all others.
    order = sorted(kinds, key=lambda path: (path not in paths, len(path.name), path.name))
    products = {kinds[path]: path for path in order if kinds[path] in CALIBRATION_TYPES}
    if not (frames := [path for path in paths if kinds[path] not in CALIBRATION_TYPES]):
        return None
    bands, refusals = {}, []
    for path in frames:
        try:
            bands[path] = _band_of_level_1(path)
        except _WrongLevel as refusal:
            refusals.append(refusal)
    if not bands:
        raise refusals[0]
    chosen = choose_band(by_observation((primary_header(p).get("OBS_ID") or p, bands[p]) for p in bands), band)
    with ExitStack() as stack:
        scans: dict[Any, Scan] = {}
        for path in (path for path in bands if bands[path] == chosen.name):
            scan = _scan(stack.enter_context(FitsFile(path)), chosen, products)
            scans.setdefault((scan.meta["obs_id"] or path, scan.time[0], scan.shape), scan)  # not also its .gz copy
        note(f"Took PACS frames at {chosen.name} um from {', '.join(scan.meta['file'] for scan in scans.values())}.")
        if others := len(frames) - len(scans):
            note(f"Passed over {others} files of frames of another band or level, or copies.")
        return Timelines(list(scans.values()), unit="MJy/sr", meta=observations_meta(chosen, scans.values()))


class _WrongLevel(UndriftError):
    pass


def _band_of_level_1(path: Path) -> str:
    meta = metadata(primary_header(path))
    if (level := str(meta.get("level", "1"))).lower().removeprefix("level").strip() not in ("1", "10", "1.0"):
        raise _WrongLevel(f"{path} holds PACS frames of level '{level}'. undrift needs Level 1, calibrated in Jy.")
    with FitsFile(path) as file:
        signal = file.need("Signal", _WHAT)
        if (unit := unit_of(signal)) and not unit.lower().startswith("jy"):
            raise _WrongLevel(f"{path} holds PACS frames in '{unit}'. undrift needs Level 1, calibrated in Jy.")
        clues = [meta["type"].upper().removeprefix("HPPAVG").replace("RS", "R")]
        clues += [{"blue1": "70", "blue2": "100"}.get(str(meta.get("blue")).lower(), "")]
        if "red" in str(meta.get("camname", "")).lower():
            clues.insert(1, "160")
        if not any(map(bands_named, clues)):
            names = [text_of(name) for name in file.table(file.need("Status", _WHAT)).get("band", [])]
            clues += sorted(set(names), key=names.count, reverse=True)
    if not (found := next(filter(None, map(bands_named, clues)), ())) or BANDS[found[0]].instrument != "PACS":
        raise UndriftError(f"{path} does not say its band: not in TYPE, the metadata 'blue', or Status's BAND.")
    return found[0]


def _scan(file: FitsFile, band: Band, calibration: Mapping[str, Path]) -> Scan:
    cube, status = file.need("Signal", _WHAT), file.table(file.need("Status", _WHAT))
    cubes = [hdu for name in ("Ra", "Dec") if (hdu := file.find(name)) is not None and hdu.size]
    has_cubes = len(cubes) == 2
    for name in ("FINETIME", *(() if has_cubes else ("RaArray", "DecArray", "PaArray"))):
        if name.lower() not in status:
            raise UndriftError(f"{file.path} has no column '{name}' in its Status, which {_WHAT} must have.")
    for hdu in (cube, *cubes):
        if not hdu.is_image or len(hdu.shape) != 3 or hdu.shape != (*cube.shape[:2], len(status["finetime"])):
            raise UndriftError(
                f"{file.path}: {hdu.name} is not a cube (rows, columns, {len(status['finetime'])} frames)."
            )
    time, steps_back = frame_times(status["finetime"])
    if steps_back:
        warn(f"{file.path.name}: FINETIME steps back or stands still {steps_back} times; those frames were retimed.")
    leg, frame_flags, chop = legs_and_flags(status)
    pointing: dict[str, Any]
    if has_cubes:
        pointing = {"ra": _timelines(file, cubes[0]), "dec": _timelines(file, cubes[1])}
        areas = _areas_from_cubes(file, cubes, np.flatnonzero(frame_flags == 0))
    else:
        offsets = detector_offsets(calibration, band, chop, file.path)
        if offsets.shape[:2] != cube.shape[:2]:
            raise UndriftError(f"{file.path} has {cube.shape[:2]} detectors, but the calibration {offsets.shape[:2]}.")
        angles = (status[name] for name in ("raarray", "decarray", "paarray"))
        pointing, areas = {"boresight": Boresight(*angles, offsets.reshape(-1, 2))}, detector_areas(offsets)  # type: ignore[call-arg]
    if _has_fixed_pixel_size(file):
        note(f"{file.path.name} went through convertToFixedPixelSize: its detectors count as {band.pitch} arcsec wide.")
        areas = np.full(areas.shape, band.pitch**2)
    areas = np.where(areas > 0, areas, np.nanmedian(areas) if (areas > 0).any() else band.pitch**2).ravel()
    jansky, to_brightness = _timelines(file, cube), 1e-6 / (areas * _ARCSEC**2)
    meta = metadata(file.hdus[0].header)
    return Scan(
        Rows(jansky.shape, jansky.dtype, lambda rows: jansky.read(rows) * to_brightness[rows, None]),
        **pointing,
        time=time,
        leg=leg,
        reasons=_flags(file, cube.shape, frame_flags),
        detectors=pacs_columns(*np.indices(cube.shape[:2]).reshape(2, -1)) | {"area": areas},
        meta={"obs_id": meta.get("obs_id"), "object": meta.get("object"), "file": file.path.name},
    )


def _timelines(file: FitsFile, cube: Any) -> Rows:
    """A cube (rows, columns, n) as (detectors, n), read when asked for."""
    height, width, length = cube.shape

    def read(rows: slice) -> np.ndarray:
        parts = [
            file.image(cube, row, slice(max(rows.start - row * width, 0), min(rows.stop - row * width, width)))
            for row in range(rows.start // width, -(-rows.stop // width))
        ]
        return np.concatenate(parts)

    return Rows((height * width, length), np.float32 if cube.header["BITPIX"] == -32 else np.float64, read)


def _areas_from_cubes(file: FitsFile, cubes: Sequence[Any], good_frames: np.ndarray) -> np.ndarray:
    frames = good_frames[:: len(good_frames) // 16 + 1] if len(good_frames) else [0]
    rows = range(cubes[0].shape[0])
    ra, dec = (
        np.array([[file.image(cube, row, column)[frames] for column in range(cube.shape[1])] for row in rows], float)
        for cube in cubes
    )
    areas = np.ma.masked_invalid([detector_areas(places) for places in unit_vectors(ra, dec).transpose(3, 1, 2, 0)])
    return areas.mean(axis=0).filled(np.nan) / _ARCSEC**2


def _has_fixed_pixel_size(file: FitsFile) -> bool:
    tables = [hdu for name in ("HistoryTasks", "HistoryScript") if (hdu := file.find(name)) is not None and hdu.size]
    texts = [str(text) for hdu in tables for column in file.table(hdu).values() for text in column]
    return any("converttofixedpixelsize" in text.lower() for text in (*texts, *file.hdus[0].header.get("HISTORY", ())))


def _flags(file: FitsFile, shape: tuple[int, int, int], frame_flags: np.ndarray) -> Rows:
    packed, masks = (*shape[:2], -(-shape[2] // 32)), []
    if (parent := file.find("Mask")) is not None:
        later = file.hdus[file.hdus.index(parent) + 1 :]
        for hdu in file.children(parent) or [hdu for hdu in later if hdu.is_image and hdu.shape == packed]:
            if "deactivated" in text_of(hdu.header.get("INFO____")).lower() or not hdu.size:
                continue
            if not hdu.is_image or hdu.shape not in (packed, shape[:2]):
                raise UndriftError(f"{file.path}: the mask {hdu.name} is not a bit-packed cube of shape {packed}.")
            masks.append((hdu, next((bit for word, bit in _REASONS.items() if word in hdu.name.upper()), Flag.INPUT)))
    note(f"{file.path.name}: masks applied: {', '.join(hdu.name for hdu, _ in masks) or 'none'}.")

    def read(rows: slice) -> np.ndarray:
        flags = np.tile(frame_flags, (rows.stop - rows.start, 1))
        for hdu, reason in masks:
            if len(hdu.shape) == 2:
                bits = file.image(hdu).reshape(-1, 1)[rows] != 0
            else:
                words = _timelines(file, hdu).read(rows).astype(np.int64).astype("<u4")
                bits = np.unpackbits(words.view(np.uint8), axis=1, count=shape[2], bitorder="little")
            flags |= bits * np.uint16(reason)
        return flags

    return Rows((shape[0] * shape[1], shape[2]), np.uint16, read)


pacs_reader = Reader("PACS Level 1", _recognises, _read)
