"""A history entry in words."""

from collections.abc import Mapping
from typing import Any


def outcome(entry: Mapping[str, Any]) -> str:
    """A step's status, and what its product says of itself, in a few words."""
    facts = dict(entry.get("summary", {}))
    words = []
    if flags := dict(facts.pop("flags", {})):
        bad, samples = flags.pop("bad"), facts.pop("samples")
        reasons = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in flags.items())
        words.append(f"{bad:,} of {samples:,} samples flagged{f' ({reasons})' if reasons else ''}")
        facts.pop("scans")
    status = []
    for name, value in (entry["status"] | facts).items():
        name = name.replace("_", " ")
        if isinstance(value, bool):
            status.append(name if value else f"not {name}")
        else:
            status.append(f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}")
    return "; ".join(filter(None, [", ".join(status), *words]))
