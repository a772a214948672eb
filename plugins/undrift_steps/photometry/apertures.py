"""An aperture with its background, and the weights that it gives to the pixels of a map."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from undrift import UndriftError
from undrift_steps.model.shapes import Zone

Window = tuple[slice, slice]
_MOST_SIZE = 4  # times the map's side; a larger aperture is a slip of the unit


@dataclass(frozen=True)
class Aperture:
    """The `zone` that is summed, and those whose level is subtracted, if any."""

    zone: Zone
    background: tuple[Zone, ...] = ()

    @property
    def centre(self) -> tuple[float, float]:
        return self.zone.edge.x, self.zone.edge.y

    def typical(self) -> Aperture:
        """About the pixel (0, 0), and equal to like apertures elsewhere."""
        return Aperture(self.zone.typical(*self.centre), tuple(zone.typical(*self.centre) for zone in self.background))

    def extent(self) -> tuple[range, range]:
        """The rows and columns that it touches, on the map or not."""
        points = np.concatenate([zone.edge.outline for zone in (self.zone, *self.background)])
        rows, columns = (
            range(int(np.floor(v.min())) - 1, int(np.ceil(v.max())) + 2) for v in (points.imag, points.real)
        )
        return rows, columns

    def shares(self, rows: range, columns: range) -> tuple[np.ndarray, np.ndarray]:
        """How much of each pixel is in the zone, and in the background."""
        inside = self.zone.shares(rows, columns)
        around = sum((zone.shares(rows, columns) for zone in self.background), np.zeros(inside.shape))
        return inside, np.minimum(around, 1 - inside).clip(min=0)

    def kernel(self) -> np.ndarray:
        """The weights of the pixels, if all are observed."""
        inside, around = self.shares(*self.extent())
        return inside - around * inside.sum() / (around.sum() or 1.0)


@dataclass(frozen=True)
class Footprint:
    """An aperture on a map. `inside` and `around` are the shares of the observed pixels in the map's `window`."""

    window: Window
    inside: np.ndarray
    around: np.ndarray
    centres: np.ndarray
    """True for the observed pixels whose centres are in the background."""
    has_background: bool
    missing: float
    """The share of the aperture that was not observed."""

    @property
    def is_empty(self) -> bool:
        return not self.inside.any() or (self.has_background and not self.around.any())

    def level(self, values: np.ndarray, statistic: str = "mean") -> float:
        """The background of values in the window."""
        if not self.has_background:
            return 0.0
        if statistic == "median":
            return float(np.median(values[self.centres])) if self.centres.any() else np.nan
        return float(np.average(values[self.around > 0], weights=self.around[self.around > 0]))

    def total(self, values: np.ndarray, statistic: str = "mean", areas: np.ndarray | float = 1.0) -> float:
        """The sum of values in the window, above their background and times the pixels' `areas`."""
        used = self.inside > 0
        return float((values[used] - self.level(values, statistic)) @ (self.inside * areas)[used])

    def weights(self, areas: np.ndarray | float = 1.0) -> np.ndarray:
        """Those that give `total`, for the mean. The background's are negative."""
        inside = self.inside * areas
        return inside - self.around * inside.sum() / (self.around.sum() or 1.0)


def place(aperture: Aperture, observed: np.ndarray, excluded: Sequence[Zone] = ()) -> Footprint:
    """Lay an aperture on a map. What is `excluded` counts neither in it, nor in its background, nor as missing."""
    nothing = np.zeros((0, 0))
    off_the_map = Footprint((slice(0), slice(0)), nothing, nothing, nothing > 0, bool(aperture.background), 1.0)
    if not all(zone.is_placed for zone in (aperture.zone, *aperture.background)):
        return off_the_map
    whole = aperture.extent()
    rows, columns = (range(max(s.start, 0), min(s.stop, n)) for s, n in zip(whole, observed.shape, strict=True))
    if not rows or not columns:
        return off_the_map
    if (size := max(map(len, whole))) > _MOST_SIZE * max(observed.shape):
        raise UndriftError(
            f"An aperture with its background is {size:,} pixels across, and the map has {observed.shape[0]} x "
            f"{observed.shape[1]}. Plain numbers are in arcsec; in a DS9 region they are in degrees."
        )
    if aperture.background and sum(zone.area for zone in aperture.background) < 1:
        raise UndriftError("An aperture's background is smaller than one pixel. Plain numbers are in arcsec.")
    window = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
    inside, around = aperture.shares(rows, columns)
    beyond_edge = 0.0 if (rows, columns) == whole else aperture.zone.shares(*whole).sum() - inside.sum()
    wanted = np.ones(inside.shape)
    for zone in excluded:
        wanted *= 1 - zone.shares(rows, columns)
    usable = wanted * observed[window]
    centres = sum((zone.shares(rows, columns, centres=True) for zone in aperture.background), 0 * inside) > 0
    missing = 1 - (inside * usable).sum() / ((inside * wanted).sum() + beyond_edge or 1.0)
    centres &= (usable > 0.5) & (inside < 0.5)
    return Footprint(window, inside * usable, around * usable, centres, bool(aperture.background), round(missing, 9))
