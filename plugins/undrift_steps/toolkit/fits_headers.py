"""Find the HDUs of a FITS file, and their keywords.

astropy takes 7 ms to open a file of a few tables and parse its headers, and a dish writes one for each leg. Those
files share nearly all their cards, so here astropy parses each distinct card once.
"""

import math
import re
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any

BLOCK_BYTES = 2880  # the parts of a FITS file are padded to this
_UP_TO_END = re.compile(rb"(?:.{80})*?(?=END[^A-Z0-9_-])", re.DOTALL)
_CARD = re.compile(rb".{80}(?:CONTINUE.{72})*", re.DOTALL)


@dataclass(frozen=True)
class Part:
    """An HDU: its number, its values and comments by upper-case keyword, and the byte at which its data start."""

    number: int
    header: dict[str, Any]
    comments: dict[str, str]
    start: int

    @property
    def name(self) -> str:
        return str(self.header.get("EXTNAME", "" if self.number else "PRIMARY"))

    @property
    def is_image(self) -> bool:
        if not self.number:
            return self.header.get("GROUPS") is not True
        return self.header.get("XTENSION") == "IMAGE" or self.header.get("ZIMAGE") is True

    @property
    def size(self) -> int:
        """Of the data, in bytes."""
        header = self.header
        axes = [header[f"NAXIS{axis + 1}"] for axis in range(header.get("NAXIS", 0))]
        if not axes:
            return 0
        values = math.prod(axes[1:] if header.get("GROUPS") is True and not axes[0] else axes)
        return int(abs(header["BITPIX"]) // 8 * header.get("GCOUNT", 1) * (header.get("PCOUNT", 0) + values))


def parts_of(file: IO[bytes]) -> list[Part]:
    """Every HDU of the file. It raises OSError if the file is not whole."""
    length, start = file.seek(0, 2), 0
    parts: list[Part] = []
    while (cards := _cards_at(file, start)) is not None:
        values: dict[str, Any] = {}
        comments: dict[str, str] = {}
        for keyword, value, comment in map(_parsed, cards):
            if keyword not in values:
                values[keyword], comments[keyword] = value, comment
        parts.append(last := Part(len(parts), values, comments, file.tell()))
        if not 0 <= (size := last.size) <= length - last.start:
            raise OSError(f"the data of its HDU {last.name or last.number} end early")
        start = file.seek(last.start + size + -size % BLOCK_BYTES)
        if not file.read(8).strip(b"\0 "):
            return parts
    place = f"the header after its HDU {parts[-1].name or parts[-1].number}" if parts else "its first header"
    raise OSError(f"{place} is incomplete")


def _cards_at(file: IO[bytes], start: int) -> list[bytes] | None:
    """The cards of a header, each with those that continue it; None if there is no whole header."""
    file.seek(start)
    if file.read(8) not in (b"SIMPLE  ", b"XTENSION"):
        return None
    file.seek(start)
    blocks: list[bytes] = []
    while len(block := file.read(BLOCK_BYTES)) == BLOCK_BYTES:
        if last_cards := _UP_TO_END.match(block):
            return _CARD.findall(b"".join([*blocks, last_cards[0]]))
        blocks.append(block)
    return None


@lru_cache(maxsize=4096)
def _parsed(image: bytes) -> tuple[str, Any, str]:
    """The keyword, value and comment. A value that is missing or cannot be parsed is None."""
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"):
        card = fits.Card.fromstring(image.decode("ascii", "replace").replace("\ufffd", "?"))
        try:
            value, comment = card.value, card.comment
        except fits.VerifyError:
            value, comment = None, ""
        return card.keyword.upper(), None if isinstance(value, fits.Undefined) else value, comment
