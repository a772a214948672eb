"""Say what Herschel files hold, for `undrift info`."""

import shlex
from collections.abc import Sequence
from math import prod
from pathlib import Path

from undrift.sdk import counted, files_in
from undrift_steps.herschel import unimap
from undrift_steps.herschel.level1 import survey
from undrift_steps.herschel.observations import TimelineFile, is_parallel
from undrift_steps.toolkit import BANDS, is_archive, unpacked


def describe(paths: Sequence[Path]) -> str | None:
    """A few lines for each observation, and the command that maps each band; None if there are no timelines."""
    named = files_in(paths)
    with unpacked(filter(is_archive, named)) as members:
        files = survey([*named, *members]).timelines
        files += [unimap.identify(path) for path in (*named, *members) if unimap.is_unimap(path)]
    observations: dict[object, list[TimelineFile]] = {}
    for file in {(file.observation, file.path.name.removesuffix(".gz")): file for file in files}.values():
        observations.setdefault(file.observation, []).append(file)
    if not observations:
        return None
    lines = [line for name, group in observations.items() for line in _observation(name, group)]
    inputs = shlex.join(map(str, paths))
    bands = [band for band in BANDS.values() if any(band.name in file.bands for file in files)]
    commands = [f"undrift run {band.instrument.lower()} {inputs} --set read.band={band.name}" for band in bands]
    for band, command in zip(bands[1:], commands[1:], strict=True):
        lines.append(f"For {band.wavelength} um: {command} -o out-{band.name}")
    lines.append(f"To map it: {commands[0] if commands else f'undrift run sls {inputs}'} -o out")
    return "\n".join(lines)


def _observation(name: object, files: Sequence[TimelineFile]) -> list[str]:
    meta = {key: value for file in reversed(files) for key, value in file.meta.items()}
    facts = [meta.get("object"), str(meta.get("date-obs", ""))[:10], "parallel mode" if is_parallel(meta) else None]
    if (angle := meta.get("mapscanangle")) is not None:
        reference = {"inst": "the array", "sky": "north"}.get(str(meta.get("mapscanangleref")))
        facts.append(f"legs at {angle} degrees" + (f" to {reference}" if reference else ""))
    elif direction := meta.get("scandirection"):
        facts.append(f"scan direction {direction}")
    if speed := meta.get("mapscanvelocity") or meta.get("scanvelocity"):
        facts.append(f"{speed} arcsec/s")
    lines = [", ".join([f"Herschel observation {name}", *(str(fact) for fact in facts if fact)])]
    for band in BANDS.values():
        if own := [file for file in files if band.name in (file.bands[:1] if file.unsure else file.bands)]:
            label = " or ".join(own[0].bands) if own[0].unsure else band.wavelength
            array = f" ({band.name})" if band.instrument == "SPIRE" else ""
            lines.append(
                f"  {band.instrument} {label} um{array}: {prod(band.detectors):,} detectors x "
                f"{counted(sum(file.length for file in own), 'sample')}, in {counted(len(own), 'file')}"
            )
    return lines
