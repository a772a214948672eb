"""A history in words."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

Entry = Mapping[str, Any]


def name_of(entry: Entry) -> str:
    """The step's name in its recipe, or else its own."""
    return str(entry.get("name", entry["step"]))


def outcomes(entries: Iterable[Entry]) -> Iterator[str]:
    """Each step's status and what its product says of itself, in a few words. Flags are told when they change."""
    told = ""
    for entry in entries:
        facts, flagged = dict(entry.get("summary", {})), told
        if {"flags", "samples", "scans"} <= facts.keys():
            flags, samples, _ = dict(facts.pop("flags")), facts.pop("samples"), facts.pop("scans")
            bad = flags.pop("bad")
            reasons = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in flags.items())
            flagged = f"{bad:,} of {samples:,} samples flagged{f' ({reasons})' if reasons else ''}"
        status = ", ".join(_fact(name.replace("_", " "), value) for name, value in (entry["status"] | facts).items())
        yield "; ".join(filter(None, [status, flagged * (flagged != told)]))
        told = flagged


def _fact(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return name if value else f"not {name}"
    return f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}"


def standing(entries: Iterable[Entry]) -> list[Entry]:
    """The entries that no later step on the same topic has superseded."""
    entries = list(entries)
    last = {entry["topic"]: entry for entry in entries if "topic" in entry}
    return [entry for entry in entries if "topic" not in entry or last[entry["topic"]] is entry]


def warnings_of(entries: Iterable[Entry]) -> dict[str, list[str]]:
    """Each warning that still stands, once, with the names of the steps that gave it."""
    found: dict[str, list[str]] = {}
    for entry in standing(entries):
        for warning in entry["warnings"]:
            found.setdefault(warning, []).append(name_of(entry))
    return found
