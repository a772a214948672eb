"""SPIRE's channels: their names, their mask bits, and what the calibration says of each."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from undrift import Flag, UndriftError
from undrift_steps.toolkit import FitsFile, text_of

_SKY_CHANNEL = re.compile(r"(P[SML]W)[A-J][0-9]+", re.IGNORECASE)
# The mask bits that the archive's mapper rejects, with their values in 2010. A file's own values come first.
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
    "masknorespdata": (131072, Flag.DEAD),
}
_GROUPS = {"jfet": "jfet", "lia": "lia_board"}  # how a calibration column's name starts, and the detector column
_PLAUSIBLE_GAINS = (0.5, 2.0)  # the beams of one array differ in area by several per cent


def band_of(channel: str) -> str | None:
    """The band of a channel that sees the sky; None for thermistors, resistors, dark pixels and other columns."""
    return match[1].upper() if (match := _SKY_CHANNEL.fullmatch(channel)) else None


def in_order(channels: Iterable[str]) -> list[str]:
    """Channels of one band, row by row."""
    return sorted(set(channels), key=lambda name: (name[3], int(name[4:])))


def reasons_of(mask: np.ndarray, meta: Mapping[str, Any]) -> np.ndarray:
    """The flags for a mask table's values, by the bits that the file's header declares."""
    declared = {name: value for name, value in meta.items() if name.startswith("mask") and isinstance(value, int)}
    mask, reasons = mask.astype(np.int64), np.zeros(mask.shape, np.uint16)
    for name, (default, reason) in _BAD_BITS.items():
        bit = declared.get(name, 0 if default in declared.values() else default)
        reasons |= (mask & bit != 0) * np.uint16(reason)
    return reasons


def relative_gains(path: Path, band: str) -> dict[str, float]:
    """The gain for extended emission of each channel of the band that the product has a usable one for."""
    columns = _columns_by_channel(path, band)
    numbers = [name for name, values in columns.items() if any(isinstance(value, float) for value in values.values())]
    candidates = [name for name in numbers if not re.search("err|uncert|sigma|dev", name)]
    candidates = [name for name in candidates if "gain" in name] or candidates
    if len(candidates) != 1:
        raise UndriftError(
            f"{path} should have a table with channel names and one column of gains. For {band}, its columns of "
            f"numbers are: {', '.join(numbers) or 'none'}."
        )
    least, most = _PLAUSIBLE_GAINS
    if gains := {channel: gain for channel, gain in columns[candidates[0]].items() if least < gain < most}:
        return gains
    raise UndriftError(f"{path} has no relative gains: no value of its column '{candidates[0]}' is near 1.")


def readout_groups(path: Path, channels: Sequence[str]) -> dict[str, np.ndarray]:
    """Detector columns for the electronics that channels share, as far as the channel-number product names them."""
    columns, groups = _columns_by_channel(path, channels[0][:3].upper()), {}
    for start, column in _GROUPS.items():
        if found := [values for name, values in columns.items() if name.startswith(start)]:
            labels = [str([values.get(channel) for values in found]) for channel in channels]
            groups[column] = np.unique(labels, return_inverse=True)[1]
    return groups


def _columns_by_channel(path: Path, band: str) -> dict[str, dict[str, Any]]:
    """{column: {channel: value}} from a product's tables, which have a row or a column for each channel."""
    found: dict[str, dict[str, Any]] = defaultdict(dict)
    with FitsFile(path) as file:
        hdus = [hdu for hdu in file.hdus if not hdu.is_image and not hdu.name.lower().startswith("history")]
        tables = [(hdu.name.lower(), file.table(hdu)) for hdu in hdus]
    for title, table in tables:
        columns = {name: values for name, values in table.items() if values.ndim == 1}
        for name, values in columns.items():
            if band_of(name) == band and len(values) == 1:
                found[title][name] = values.item()
            elif values.dtype.kind in "SU":
                channels = [text_of(text).lower() for text in values.astype(str)]
                rows = {channel: row for row, channel in enumerate(channels) if band_of(channel) == band}
                for column in columns if rows else ():
                    found[column] |= {channel: columns[column][row].item() for channel, row in rows.items()}
    return found
