"""Tell PACS Level 1 frames, and their filter, from the files that look like them."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from undrift import UndriftError
from undrift_steps.herschel.observations import NotLevel1, TimelineFile
from undrift_steps.toolkit import BANDS, FitsFile, extension_header, text_of

WHAT = "PACS Level 1 frames"
_FILTERS = {
    **dict.fromkeys(("blue1", "blue70um", "blue", "bs", "70", "70.0", "70um"), "70"),
    **dict.fromkeys(("blue2", "green100um", "green", "bl", "100", "100.0", "100um"), "100"),
}
_BLUE_BANDS = ("70", "100")


def is_pacs(meta: Mapping[str, Any]) -> bool:
    """Whether the header is that of the photometer's frames, of any level, or of a list of them."""
    return str(meta.get("type", "")).upper().startswith("HPPAVG")


def identify(path: Path, meta: dict[str, Any]) -> TimelineFile:
    """What a file holds. A list of frames has a length of 0."""
    in_name = re.search(r"_(\d\d)hppavg", path.name)
    level = str(meta.get("level", in_name[1] if in_name else "1"))
    if level.lower().removeprefix("level").strip() not in ("1", "10", "1.0"):
        raise NotLevel1(f"{path} holds PACS frames of level '{level}'. undrift needs Level 1, calibrated in Jy.")
    signal = extension_header(path, "Signal")
    if signal is None:
        with FitsFile(path) as file:
            if file.find("bridges") is None and not re.search("Sliced|Context", str(meta.get("class___"))):
                file.need("Signal", WHAT)
        return TimelineFile(path, meta, _bands(path, meta, None), 0)
    unit = text_of(signal.get("QTTY____") or signal.get("BUNIT"))
    if unit and not unit.lower().startswith("jy"):
        raise NotLevel1(f"{path} holds PACS frames in '{unit}'. undrift needs Level 1, calibrated in Jy.")
    if signal.get("NAXIS") != 3 or not signal["NAXIS1"]:
        raise UndriftError(f"{path}: Signal is not a cube (rows, columns, frames).")
    bands = _bands(path, meta, (signal["NAXIS3"], signal["NAXIS2"]))
    if len(bands) > 1:
        with FitsFile(path) as file:
            bands = _commonest(filters_of_frames(file.table(file.need("Status", WHAT)))) or bands
    return TimelineFile(path, meta, bands, signal["NAXIS1"], unsure=len(bands) > 1)


def filters_of_frames(status: Mapping[str, np.ndarray]) -> np.ndarray:
    """'70' or '100' for each frame whose Status names the blue camera's filter, and '' for the others."""
    words, where = np.unique(np.asarray(status.get("band", [])).astype(str), return_inverse=True)
    return np.array([_FILTERS.get(text_of(word).lower(), "") for word in words], str)[where]


def _commonest(filters: np.ndarray) -> tuple[str, ...]:
    names, counts = np.unique(filters[filters != ""], return_counts=True)
    return (str(names[counts.argmax()]),) if len(names) else ()


def _bands(path: Path, meta: Mapping[str, Any], detectors: tuple[int, int] | None) -> tuple[str, ...]:
    """The band that the header names, or both of the blue camera's if it names none."""
    kind = meta["type"].upper()
    # The red camera's files name the blue camera's filter too.
    if kind.startswith("HPPAVGR") or "red" in str(meta.get("camname")).lower() or detectors == BANDS["160"].detectors:
        return ("160",)
    words = {key: str(meta.get(key)).lower() for key in ("blue", "blueband", "filter", "wavelength", "wavelnth")}
    named = {_FILTERS[word]: key for key, word in words.items() if word in _FILTERS}
    if len(named) > 1:
        raise UndriftError(f"{path} names two filters: 70 um in '{named['70']}' and 100 um in '{named['100']}'.")
    # HPPAVGBS says nothing of the filter: its S stands for a slice.
    return tuple(named) or (("100",) if kind == "HPPAVGBL" else _BLUE_BANDS)
