"""The scans that calibrate the data, a skydip's or a calibrator's: reading them, and taking them apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from undrift import Block, InputPaths, SkyMap, Timelines, UndriftError, UsageError, load, step, workspace
from undrift_steps.dish.calibrators import calibrator_named
from undrift_steps.files.own_files import own_reader
from undrift_steps.files.read_map import read_map
from undrift_steps.tables.green_bank import companions
from undrift_steps.tables.reading import read_files
from undrift_steps.tables.request import Request
from undrift_steps.tables.table import read_table
from undrift_steps.toolkit import FitsFile, is_fits, stretches
from undrift_steps.toolkit.combining import SAME_BAND

ReadOptions = Annotated[
    dict[str, Any] | None, Field(description="read_table's parameters for those files, where the data's do not suit.")
]
Wanted = Literal["skydip", "known calibrator", "other target"]
_LONGEST_PAUSE = 300.0  # s; after more, the pointing and the weather may be others
_SAMPLE_BYTES = 100


def watched(paths: Sequence[Path] | None) -> list[Path]:
    """The files beside those paths on which a result depends."""
    return sorted(set(companions(paths or [])))


def read_others(
    data: Timelines, paths: Sequence[Path] | None, options: dict[str, Any] | None, wanted: Wanted
) -> list[Timelines | SkyMap]:
    """The products and maps among the paths; and the tables, read together and as the data were."""
    products = {path: held for path in paths or [] if (held := _product(path)) is not None}
    found = list(products.values())
    if tables := [path for path in paths or [] if path not in products]:
        like_data = data.scans[0].meta.get("read_table", {})
        if options and isinstance(options.get("rows"), dict):
            options = options | {"rows": like_data.get("rows", {}) | options["rows"]}
        target = str(data.meta.get("object", ""))
        found.append(read_beside(paths=tables, options=like_data | (options or {}), wanted=wanted, target=target))
    elif options:
        raise UsageError("read_options is for files of tables, and none was given.")
    return found


def _product(path: Path) -> Timelines | SkyMap | None:
    """What the file holds, unless it is tables."""
    if path.is_dir():
        return None
    if own_reader.recognises(path):
        if not isinstance(stored := load(path), Timelines | SkyMap):
            raise UndriftError(f"{path} holds a {stored.kind}, and neither timelines nor a map.")
        return stored
    if not is_fits(path):
        return None
    with FitsFile(path) as file:
        is_map = any(part.is_image and part.size for part in file.parts)
    return read_map(paths=[path]) if is_map else None


@step
def read_beside(*, paths: InputPaths, options: dict[str, Any], wanted: Wanted, target: str) -> Timelines:
    """read_table for another part of a session than its map. As a step, it keeps its notes to itself."""
    parameters, faults = read_table.check(options | {"paths": paths})
    if faults:
        raise UsageError("\n".join(f"In read_options: {fault}" for fault in faults.values()))

    def prefer(name: str, procedure: str) -> bool:
        if wanted == "skydip":
            return procedure.lower() in ("tip", "skydip")
        return calibrator_named(name) is not None if wanted == "known calibrator" else name != target

    return read_files(
        parameters.pop("paths"), Request(**parameters, prefer=prefer, several_targets=wanted != "other target")
    )


def check_band(data: Timelines, other: Timelines | SkyMap, what: str) -> None:
    ours, theirs = data.meta.get("frequency"), other.meta.get("frequency")
    if ours and theirs and abs(theirs / ours - 1) > SAME_BAND:
        raise UndriftError(f"The {what} is at {theirs / 1e9:.4g} GHz, and the data are at {ours / 1e9:.4g} GHz.")


@dataclass(frozen=True)
class Leg:
    """The good samples of one detector on one leg."""

    scan: int
    detector: int
    time: np.ndarray
    ra: np.ndarray
    dec: np.ndarray
    elevation: np.ndarray
    signal: np.ndarray


def legs_of(data: Timelines) -> list[Leg]:
    workspace().require(_SAMPLE_BYTES * data.size, "The samples of a skydip or a calibrator")

    def take_apart(block: Block) -> list[Leg]:
        scan, good, signal = block.scan, block.good, block.signal.astype(float)
        ra, dec = block.coordinates() if scan.has_positions else np.full((2, *block.shape), np.nan)
        elevation = scan.waveforms.get("elevation", np.full(scan.shape[1], np.nan))
        legs = []
        for row, span in product(range(block.shape[0]), stretches(scan, "leg")):
            if (use := good[row, span]).any():
                arrays = (each[span][use] for each in (scan.time, ra[row], dec[row], elevation, signal[row]))
                legs.append(Leg(block.index, block.rows.start + row, *arrays))
        return legs

    return [leg for blocks in data.collect(take_apart) for legs in blocks for leg in legs]


def visits_of(legs: Sequence[Leg]) -> list[list[Leg]]:
    """The legs in order of time, in groups that were observed without a long pause."""
    visits: list[list[Leg]] = []
    end = -np.inf
    for leg in sorted(legs, key=lambda leg: leg.time[0]):
        if leg.time[0] > end + _LONGEST_PAUSE:
            visits.append([])
        visits[-1].append(leg)
        end = max(end, leg.time[-1])
    return visits
