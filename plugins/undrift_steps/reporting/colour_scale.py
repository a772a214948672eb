"""Scales from a map's values to colours, with labels that are easy to read."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator

from undrift_steps.reporting.pictures import ColourBar

_COLOURS = 127  # an odd number has one for zero; more would only make the page larger
_UNOBSERVED = "#c9ced6"
_TICKS = (0.04, 0.27, 0.5, 0.73, 0.96)  # about where the labels stand, as shares of the bar
_CLOSEST_TICKS = 0.14


@dataclass(frozen=True)
class ColourScale:
    """From `low` to `high`: linear within `width` of `centre`, and logarithmic beyond."""

    low: float
    high: float
    palette: str
    centre: float = 0.0
    width: float = np.inf

    @classmethod
    def about_zero(cls, reach: float) -> ColourScale:
        """Blue below zero and red above."""
        return cls(-reach or -1.0, reach or 1.0, "RdBu_r")

    def paint(self, image: np.ndarray) -> np.ndarray:
        """The colour of each pixel, as bytes (ny, nx, 3)."""
        palette = colormaps[self.palette].resampled(_COLOURS).with_extremes(bad=_UNOBSERVED)
        return palette(self._share(image), bytes=True)[..., :3]

    def bar(self, unit: str, image: np.ndarray | None = None) -> ColourBar:
        """A colour bar whose labels are round numbers. The outer ones get an arrow if the image goes beyond it."""
        ticks: list[tuple[float, str]] = []
        for value, digits in self._round_values():
            share = float(self._share(value))
            if -0.005 <= share <= 1.005 and (not ticks or share - ticks[-1][0] / 100 >= _CLOSEST_TICKS):
                ticks.append((round(100 * share, 1), _label(value, digits)))
        if ticks and image is not None and (image < self.low).any():
            ticks[0] = ticks[0][0], f"\N{BLACK LEFT-POINTING SMALL TRIANGLE}{ticks[0][1]}"
        if ticks and image is not None and (image > self.high).any():
            ticks[-1] = ticks[-1][0], f"{ticks[-1][1]}\N{BLACK RIGHT-POINTING SMALL TRIANGLE}"
        return ColourBar([to_hex(colour) for colour in colormaps[self.palette](np.linspace(0, 1, 17))], ticks, unit)

    def _round_values(self) -> Iterator[tuple[float, int]]:
        """Values spread along the bar, each with as few decimals as tell it from its neighbours."""
        if np.isinf(self.width):
            values = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(self.low, self.high))
            precision = 1.001 * np.gradient(values)
        else:
            ends = self._stretched(np.array([self.low, self.high]))
            values = self.centre + self.width * np.sinh(ends[0] + np.array(_TICKS) * np.ptp(ends))
            precision = np.gradient(values) / 2
        for value, step in zip(values[precision > 0], precision[precision > 0], strict=True):
            digits = -int(np.floor(np.log10(step)))
            yield round(float(value), digits), digits

    def _share(self, values: Any) -> Any:
        low, high = self._stretched(self.low), self._stretched(self.high)
        return (self._stretched(values) - low) / ((high - low) or 1.0)

    def _stretched(self, values: Any) -> Any:
        return values - self.centre if np.isinf(self.width) else np.arcsinh((values - self.centre) / self.width)


def _label(value: float, digits: int) -> str:
    plain = f"{value:,.{max(digits, 0)}f}" if value else "0"
    short = f"{value:.12g}" if abs(value) < 1e-4 else np.format_float_scientific(value, 10, trim="-", exp_digits=1)
    return (plain if len(plain) <= max(7, len(short)) else short).replace("-", "\N{MINUS SIGN}")
