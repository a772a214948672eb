"""The step `read`, which hands each file to the reader of its format."""

import inspect
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from undrift import InputPaths, Reader, Timelines, UndriftError, note, step, warn
from undrift.sdk import counted, files_in, readers
from undrift_steps.toolkit import (
    FitsFile,
    MissingBand,
    bands_named,
    check_whole,
    combine,
    is_archive,
    of_band,
    primary_header,
    text_of,
    unpacked,
)

_TABLE_NAME = re.compile(r"\.(csv|tsv|ecsv|txt|dat|tbl|ipac|vot|votable|h5|hdf5)(\.(gz|bz2|xz))?$", re.IGNORECASE)


def _companions(reader: Reader, paths: Sequence[Path]) -> list[Path]:
    return sorted(set(reader.companions(paths))) if reader.companions else []


def _all_companions(parameters: Mapping[str, Any]) -> list[Path]:
    return [path for reader in readers() for path in _companions(reader, parameters["paths"])]


@step(passes_on_to=readers, depends_on=_all_companions)
def read(
    *,
    paths: Annotated[InputPaths, Field(min_length=1, description="Files, folders to search, or tar or zip archives.")],
    band: Annotated[
        str | int | None, Field(description="Where the files hold several: 70, 100, 160, PSW, PMW, PLW or shortest.")
    ] = None,
    calibration: Annotated[
        InputPaths | None, Field(description="Herschel's calibration files or their folder, if the download has none.")
    ] = None,
    instrument: Annotated[
        Literal["PACS", "SPIRE"] | None, Field(description="Whose bands to choose from, if the input has both.")
    ] = None,
    **options: Any,
) -> Timelines:
    """Read timelines, choosing a reader for each file by its content.

    Built in are undrift's own files, PACS Level 1 frames, SPIRE Level 1 timelines and Unimap input, the last three
    also as .gz. A download from the Herschel Science Archive is read as it comes, packed or unpacked. Other files in a
    folder are passed over, unless they are damaged. All the observations go into one product, which has one band, and
    the same data count once.
    """
    wanted = None if band is None else str(band)
    common = {"band": wanted, "calibration": calibration, "instrument": instrument}
    taken: dict[Reader, list[Path]] = defaultdict(list)
    others = _assign(files_in(paths), taken)
    with unpacked(filter(is_archive, others)) as members:
        others = [path for path in others if not is_archive(path)] + _assign(members, taken)
        foreign = [path for path in others if not _herschel_type(path)]
        # A shell pattern may name the other products of a download too, so those are passed over like a folder's.
        if named := [path for path in foreign if path in paths]:
            raise _refusal(named)
        if taken:
            for path in foreign:
                check_whole(path)
        parts = _read_parts(taken, paths, common, options)
        if not parts:
            raise _refusal(others) if others else UndriftError(f"There are no timelines in {_listed(paths)}.")
        tables = [path for path in foreign if _is_fits_table(path) or path.suffix.lower() in (".csv", ".ecsv")]
    for name in options.keys() - {name for reader in taken for name in reader.parameters.declared}:
        warn(f"'{name}' was not used: it is a parameter of a reader that found no files here.")
    if others:
        note(f"Passed over {counted(len(others), 'other file')}, such as {others[0].name}.")
    if tables:
        note(f"Among them are tables, such as {tables[0].name}, which the step read_table reads.")
    if wanted is not None and wanted.lower() == "shortest":
        parts = of_band(parts, wanted, instrument)
    return combine(_each_observation_once(parts))


def _assign(files: Iterable[Path], taken: dict[Reader, list[Path]]) -> list[Path]:
    """Add each file to those of the reader that recognises it, and return the rest."""
    # A plugin's reader comes first, so that it can take a format over.
    formats = sorted(readers(), key=lambda reader: reader.read.__module__.startswith("undrift_steps."))
    others = []
    for path in files:
        if reader := next((reader for reader in formats if reader.recognises(path)), None):
            taken[reader].append(path)
        else:
            others.append(path)
    return others


def _read_parts(
    taken: Mapping[Reader, list[Path]], named: Sequence[Path], common: Mapping[str, Any], options: Mapping[str, Any]
) -> list[Timelines]:
    parts: list[Timelines] = []
    lacking = []
    for reader, files in taken.items():
        try:
            parts += _read_part(reader, files_in([*files, *_companions(reader, named)]), common, options)
        except MissingBand as error:
            lacking.append(error)  # another reader's files may have it
    if lacking and not any("band" in part.meta for part in parts):
        raise lacking[0]
    if lacking:
        note(f"Passed over files that lack the band {common['band']}.")
    return parts


def _read_part(
    reader: Reader, files: list[Path], common: Mapping[str, Any], options: Mapping[str, Any]
) -> list[Timelines]:
    part = reader.call(files, common, options)
    if part is None:
        return []
    if not isinstance(part, Timelines):
        raise UndriftError(f"The reader '{reader.name}' must return Timelines, not {type(part).__name__}.")
    # A reader that takes `band` may have words of its own for bands, which only it can judge.
    herschel_bands = bands_named(common["band"] or "") and bands_named(str(part.meta.get("band")))
    if "band" in inspect.signature(reader.read).parameters and not herschel_bands:
        return [part]
    return of_band([part], common["band"], common["instrument"])


def _each_observation_once(parts: Sequence[Timelines]) -> list[Timelines]:
    """What several readers gave, less the scans of each observation that an earlier one gave in another format."""
    if len({str(part.meta["band"]) for part in parts if "band" in part.meta}) > 1:
        return list(parts)  # other data of the same observation, which `combine` refuses
    kept: list[Timelines] = []
    seen: set[str] = set()
    for part in parts:
        ids = [str(scan.meta.get("obs_id") or "") for scan in part.scans]
        if again := sorted(seen.intersection(ids)):
            warn(f"The input holds observation {', '.join(again)} in two formats. Only the first was taken.")
            scans = [scan for scan, obs_id in zip(part.scans, ids, strict=True) if obs_id not in seen]
            kept += [part.replace(scans=scans, drifts=())] if scans else []
        else:
            kept.append(part)
        seen.update(filter(None, ids))
    return kept


def _refusal(files: Sequence[Path]) -> UndriftError:
    """The error for files that no reader takes. It names the one that tells the most."""
    for path in files:
        if _is_fits_table(path):
            return _table_refusal(path)
    products = sorted(filter(_herschel_type, files), key=lambda path: "map" not in _herschel_type(path).lower())
    if products:
        return UndriftError(
            f"{products[0]} is a product of type '{_herschel_type(products[0])}', not Level 1 timelines"
            f"{', and the input has none' if len(files) > 1 else ''}. In a Herschel download, those are under level1: "
            "ask the archive for the whole observation."
        )
    for path in files:
        if _TABLE_NAME.search(path.name):
            return _table_refusal(path)
    more = f" Nor {'is' if len(files) == 2 else 'are'} {counted(len(files) - 1, 'more file')}." if files[1:] else ""
    return UndriftError(
        f"{files[0]} is not in a format that 'read' knows.{more} For tables, use the step read_table. The readers here "
        f"are: {', '.join(reader.name for reader in readers())}."
    )


def _table_refusal(path: Path) -> UndriftError:
    return UndriftError(
        f"{path} is not in a format that 'read' knows, but seems to be a table. For tables, use the step read_table, "
        "as the recipe single_dish does."
    )


def _herschel_type(path: Path) -> str:
    """The TYPE of a product of Herschel's software; empty for any other file."""
    header = primary_header(path) or {}
    is_herschel = "HCSS____" in header or text_of(header.get("INSTRUME")).upper() in ("PACS", "SPIRE", "HIFI")
    return text_of(header.get("TYPE")) or "unknown" if is_herschel else ""


def _is_fits_table(path: Path) -> bool:
    if primary_header(path) is None or _herschel_type(path):
        return False
    with FitsFile(path) as file:
        return any(not hdu.is_image for hdu in file.hdus)


def _listed(paths: Iterable[Path]) -> str:
    return ", ".join(map(str, paths))
