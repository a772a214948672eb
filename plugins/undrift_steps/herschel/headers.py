"""The conventions of the FITS headers that HIPE writes."""

from typing import Any

from undrift_steps.toolkit import text_of


def metadata(header: Any) -> dict[str, Any]:
    """A header's values by lower-case name, including those that HIPE keeps as META_n with a name elsewhere."""
    values = {key.lower(): value for key, value in header.items() if key}
    for key, name in list(values.items()):
        if key.startswith("key.") and key[4:] in values:
            values[text_of(name).lower()] = values[key[4:]]
    return {key: text_of(value) if isinstance(value, str) else value for key, value in values.items()}


def unit_of(hdu: Any) -> str | None:
    """The unit that an HDU declares."""
    return text_of(hdu.header.get("QTTY____") or hdu.header.get("BUNIT")) or None
