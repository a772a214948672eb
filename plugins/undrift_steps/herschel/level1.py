"""The reader of Level 1 timelines, as the Herschel Science Archive delivers them.

One reader serves PACS and SPIRE, because in parallel mode a download holds both, and the band decides between them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from undrift import InUnit, Reader, Timelines, UsageError, note, warn
from undrift.sdk import counted, files_in
from undrift_steps.herschel import pacs_files, spire
from undrift_steps.herschel.calibration import Calibration, calibration_beside, calibration_kind
from undrift_steps.herschel.headers import metadata
from undrift_steps.herschel.observations import NotLevel1, TimelineFile, warn_of_unsuited_modes, warn_of_unsure_bands
from undrift_steps.herschel.pacs import read_frames
from undrift_steps.herschel.speed import SpeedCut
from undrift_steps.toolkit import Band, choose_band, is_archive, primary_header, unpacked

Speed = Annotated[float, InUnit("arcsec/s")]
_LEAST_SPEED = {"PACS": 0.0, "SPIRE": 5.0}  # arcsec/s; SPIRE's is that of the archive's mapper


@dataclass
class Survey:
    """A download's files by what their headers say. `refusals` tell why the others are of no use."""

    timelines: list[TimelineFile] = field(default_factory=list)
    lists: list[TimelineFile] = field(default_factory=list)
    calibration: list[Path] = field(default_factory=list)
    refusals: list[NotLevel1] = field(default_factory=list)


def survey(paths: Sequence[Path]) -> Survey:
    """Sort the files that this reader recognises, from their headers."""
    found = Survey()
    for path in paths:
        meta = metadata(primary_header(path) or {})
        try:
            if calibration_kind(path, meta):
                found.calibration.append(path)
            elif pacs_files.is_pacs(meta):
                file = pacs_files.identify(path, meta)
                (found.timelines if file.length else found.lists).append(file)
            elif spire.is_spire(meta):
                found.timelines.append(spire.identify(path, meta))
        except NotLevel1 as refusal:
            found.refusals.append(refusal)
    return found


def _recognises(path: Path) -> bool:
    meta = metadata(primary_header(path) or {})
    return bool(pacs_files.is_pacs(meta) or spire.is_spire(meta) or calibration_kind(path, meta))


def _read(
    paths: Sequence[Path],
    band: str | None,
    instrument: str | None,
    calibration: Sequence[Path] | None,
    *,
    min_speed: Annotated[
        Speed | None,
        Field(ge=0, description="Flag slower samples. Default: 5 for SPIRE, as in the archive; 0 for PACS."),
    ] = None,
    max_speed: Annotated[Speed | None, Field(gt=0, description="Flag faster samples.")] = None,
    relative_gains: Annotated[
        bool, Field(description="For extended emission with SPIRE: divide each detector by its relative gain.")
    ] = False,
) -> Timelines | None:
    if max_speed is not None and max_speed <= (min_speed or 0):
        raise UsageError(f"read's max_speed, {max_speed:g}, must be above its min_speed, {min_speed:g}.")
    found = survey(paths)
    if not found.timelines:
        if found.lists:
            raise NotLevel1(_lost_frames(found.lists[0]))
        if found.refusals:
            raise found.refusals[0]
        return None
    chosen, files = _choose(found, band, instrument)
    cut = SpeedCut(_LEAST_SPEED[chosen.instrument] if min_speed is None else min_speed, max_speed or np.inf)
    named = files_in(calibration or ())
    with unpacked(filter(is_archive, named)) as members:
        products = Calibration.among(found.calibration, [*named, *members])
        if chosen.instrument == "SPIRE":
            return spire.read_legs(files, chosen, products, cut, relative_gains)
        if relative_gains:
            warn("relative_gains was not used: it is for SPIRE, and PACS's Level 1 has its flat field applied.")
        return read_frames(files, chosen, products, cut)


def _choose(found: Survey, wanted: str | None, instrument: str | None) -> tuple[Band, list[TimelineFile]]:
    """The band and its files, with a word on whatever is left out."""
    pairs = [(file.observation, name) for file in found.timelines for name in file.bands_given(wanted)]
    band = choose_band(pairs, wanted, instrument)
    files = [file for file in found.timelines if band.name in file.bands_given(wanted)]
    if instrument not in (None, band.instrument) and (wanted or "shortest").lower() == "shortest":
        warn(f"The input has no {instrument} timelines, so those of {band.instrument} were taken.")
    warn_of_unsure_bands(files, band, wanted)
    warn_of_unsuited_modes(files)
    observed = {file.observation for file in files}
    for listing in found.lists:
        if band.name in listing.bands and listing.meta.get("obs_id") and listing.observation not in observed:
            warn(_lost_frames(listing))
    if left_out := dict.fromkeys(str(name) for name, _ in pairs if name not in observed):
        note(f"Left out for lack of the band {band.name}: {', '.join(left_out)}.")
    if others := len(found.timelines) - len(files) + len(found.lists) + len(found.refusals):
        note(f"Passed over {counted(others, 'Herschel file')} of another band or level, or without timelines.")
    return band, files


def _lost_frames(listing: TimelineFile) -> str:
    return (
        f"{listing.path} only lists Level 1 frames, and the input lacks those frames. They belong in the folder "
        "herschel.pacs.signal.Frames beside it."
    )


level1_reader = Reader("Herschel Level 1", _recognises, _read, calibration_beside)
