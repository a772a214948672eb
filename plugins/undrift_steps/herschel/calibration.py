"""Find the calibration products that the readers need."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from undrift import note
from undrift_steps.herschel.headers import metadata
from undrift_steps.toolkit import primary_header

PACS_GEOMETRY = ("SubArrayArray", "ArrayInstrument")
SPIRE_GAINS, SPIRE_WIRING = "SCalPhotChanRelGain", "SCalPhotChanNum"
_KINDS = (*PACS_GEOMETRY, SPIRE_GAINS, SPIRE_WIRING)
_NAME = re.compile(rf"({'|'.join(_KINDS)}).*\.fits", re.IGNORECASE)
_DEEPEST = 5  # folders from a download's top to its frames: OBSID/level1/HPPAVGB/herschel.pacs.signal.Frames/FILE


def calibration_kind(path: Path, meta: Mapping[str, Any]) -> str | None:
    """Which of the needed products this is. PACS's spectrometer has one of the same TYPE, and is told by its class."""
    if "spectrometer" in str(meta.get("class___") or path.name).lower():
        return None
    return meta["type"] if meta.get("type") in _KINDS else None


def calibration_beside(paths: Sequence[Path]) -> Iterator[Path]:
    """The products in the download that these files and folders are part of."""
    folders = set()
    for path in paths:
        for start in {path.absolute(), path.resolve()}:
            for inner in (start, *start.parents)[:_DEEPEST]:
                if inner.name == "level1" or re.match(r"\d{10}", inner.name) or (inner / "level1").is_dir():
                    folders.add(inner.parent / "calibration")
    for folder in sorted(folders):
        yield from (file for file in folder.rglob("[!.]*") if _NAME.search(file.name) and file.is_file())


class Calibration:
    """The newest version of each product. Any that the user named outranks all that were found."""

    def __init__(self, products: Mapping[str, Path]) -> None:
        self._products = products

    @classmethod
    def among(cls, found: Iterable[Path], named: Iterable[Path]) -> Calibration:
        """Look at the headers of these files, and choose."""
        ranked = []
        for priority, paths in enumerate((found, named)):
            for path in paths:
                meta = metadata(primary_header(path) or {})
                if kind := calibration_kind(path, meta):
                    ranked.append((priority, _version(path, meta), _version(path, {}), path.name, kind, path))
        return cls({kind: path for *_, kind, path in sorted(ranked)})

    def __contains__(self, kind: str) -> bool:
        return kind in self._products

    def take(self, kind: str) -> Path:
        """The product's file, with a note of its version."""
        path = self._products[kind]
        version = _version(path, metadata(primary_header(path)))
        note(f"Took {kind} {f'version {version}' if version else 'of no stated version'} from {path.name}.")
        return path


def _version(path: Path, meta: Mapping[str, Any]) -> int:
    """The header's word for it, or else the name's; 0 for none."""
    in_name = re.search(r"_v(\d+)", path.name)
    for clue in (meta.get("calfileversion"), meta.get("calfilev"), meta.get("version"), in_name and in_name[1]):
        if str(clue).isdigit():
            return int(str(clue))
    return 0
