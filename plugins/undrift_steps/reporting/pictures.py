"""What the report's maps and charts have in common."""

import base64
import io
from dataclasses import dataclass

from matplotlib.figure import Figure

_DOTS_PER_INCH = 150  # sharp on a phone


@dataclass(frozen=True)
class ColourBar:
    """CSS `colours` from left to right, and `ticks` as (per cent of the way along, label). The page draws it."""

    colours: list[str]
    ticks: list[tuple[float, str]]
    unit: str


@dataclass(frozen=True)
class Picture:
    """An inline PNG with its caption. The `pixels` of a bare map stay sharp when the page enlarges them."""

    title: str
    caption: str
    address: str
    bar: ColourBar | None = None
    pixels: bool = False


def address_of(png: io.BytesIO) -> str:
    """A PNG as the address of an inline image."""
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def rendered(figure: Figure) -> str:
    """The figure as the address of an inline image."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return address_of(png)


def literal(text: object) -> str:
    """Text that matplotlib will not take for a formula."""
    return str(text).replace("$", r"\$")
