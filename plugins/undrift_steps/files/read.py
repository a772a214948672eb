"""The step `read`, and the reader of undrift's own files."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import h5py
from pydantic import Field

from undrift import InputPaths, Reader, Scan, Timelines, UndriftError, load, note, step, warn
from undrift.sdk import files_in, open_hdf5, readers, unit_text
from undrift_steps.toolkit import conversion_factor, primary_header, text_of


@step(passes_on_to=readers)
def read(
    *,
    paths: Annotated[InputPaths, Field(min_length=1, description="Files, or folders to search.")],
    band: Annotated[
        str | int | None, Field(description="Where the files hold several: 70, 100, 160, PSW, PMW, PLW or shortest.")
    ] = None,
    calibration: Annotated[
        InputPaths | None, Field(description="PACS's SubArrayArray and ArrayInstrument files, or their folder.")
    ] = None,
    **options: Any,
) -> Timelines:
    """Read timelines, choosing a reader for each file by its content.

    Built in are undrift's own files, PACS Level 1 frames, SPIRE Level 1 timelines and Unimap input, the last three
    also as .gz. Other files in a folder are passed over. All the observations go into one product.
    """
    # A plugin's reader comes first, so that it can take a format over.
    formats = sorted(readers(), key=lambda reader: reader.read.__module__.startswith("undrift_steps."))
    taken: dict[Reader, list[Path]] = defaultdict(list)
    passed = []
    for path in files_in(paths):
        if reader := next((reader for reader in formats if reader.recognises(path)), None):
            taken[reader].append(path)
        else:
            passed.append(path)
    common = {"band": None if band is None else str(band), "calibration": calibration}
    parts = []
    for reader, files in taken.items():
        if (part := reader.call(files, common, options)) is not None:
            if not isinstance(part, Timelines):
                raise UndriftError(f"The reader '{reader.name}' must return Timelines, not {type(part).__name__}.")
            parts.append(part)
    # A shell pattern may name the other products of a download too, so those are passed over like a folder's.
    if refused := [path for path in passed if not parts or (path in paths and not _herschel_type(path))]:
        more = f" Nor are {len(refused) - 1} more files." if len(refused) > 1 else ""
        known = ", ".join(reader.name for reader in formats)
        first = next(filter(_herschel_type, refused), refused[0])
        raise UndriftError(f"{first} {_describe(first)}.{more} The readers here are: {known}.")
    if not parts:
        raise UndriftError(f"There are no timelines in {', '.join(map(str, paths))}.")
    for name in options.keys() - {name for reader in taken for name in reader.parameters.declared}:
        warn(f"'{name}' was not used: it is a parameter of a reader that found no files here.")
    if passed:
        note(f"Passed over {len(passed)} other files, such as {passed[0].name}.")
    return combine(parts)


def _herschel_type(path: Path) -> str:
    header = primary_header(path) or {}
    return text_of(header.get("TYPE", "unknown")) if "HCSS____" in header or "INSTRUME" in header else ""


def _describe(path: Path) -> str:
    if kind := _herschel_type(path):
        return f"is a product of type '{kind}', not Level 1 timelines. In a Herschel download, those are under level1"
    if path.name.lower().endswith((".tar", ".tgz", ".tar.gz", ".zip")):
        return "is an archive. Unpack it, and name the folder"
    return "is not in a format that 'read' knows. For tables, use the step read_table"


def combine(parts: Sequence[Timelines]) -> Timelines:
    """One product of all the parts' scans, in the unit of the first. Different bands or grids are refused."""
    if len(parts) == 1:
        return parts[0]
    first = parts[0]
    scans: list[Scan] = []
    meta: dict[str, Any] = {}
    for part in parts:
        bands = {str(other.meta["band"]) for other in (first, part) if "band" in other.meta}
        if len(bands) > 1:
            raise UndriftError(f"The input mixes the bands {' and '.join(sorted(bands))}. One map takes one band.")
        if part.grid != first.grid:
            raise UndriftError(
                "The input's timelines have their pixels on different grids, so they cannot be combined."
            )
        if part.unit != first.unit:
            if None in (part.unit, first.unit):
                known = unit_text(part.unit or first.unit)
                raise UndriftError(f"Part of the input is in {known} and part has no unit, so they cannot be combined.")
            factor = conversion_factor(part.unit, first.unit, (first.meta | part.meta).get("beam_area"), None)
            note(f"Converted timelines from {unit_text(part.unit)} to {unit_text(first.unit)}.")
            part = part.scale(factor, unit=first.unit)
        scans += part.scans
        meta = part.meta | meta
    if ids := [obs_id for part in parts for obs_id in part.meta.get("obs_ids", [])]:
        meta["obs_ids"] = list(dict.fromkeys(ids))
    return first.replace(scans=scans, meta=meta, drifts=())


def _is_hdf5_product(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    try:
        with open_hdf5(path) as file:
            return "undrift_format" in file.attrs
    except OSError:
        return True  # cut short: `load` says so


def _read_products(paths: Sequence[Path]) -> Timelines | None:
    products = [load(path) for path in paths]
    if not (parts := [product for product in products if isinstance(product, Timelines)]):
        raise UndriftError(f"{paths[0]} holds a {products[0].kind}, not timelines.")
    note(f"Read {len(parts)} of undrift's own files.")
    return combine(parts)


own_reader = Reader("undrift", _is_hdf5_product, _read_products)
