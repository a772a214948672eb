"""A map of the sky."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from undrift.errors import UndriftError
from undrift.products.grid import Grid
from undrift.products.product import Product
from undrift.products.units import parse_unit, unit_text


@dataclass(frozen=True, eq=False, repr=False)
class SkyMap(Product):
    """An `image` and its 1-sigma `error`, NaN where unobserved, and the `coverage` in samples; each (ny, nx)."""

    kind = "sky_map"
    image: np.ndarray
    error: np.ndarray
    coverage: np.ndarray
    grid: Grid
    unit: Any = None
    meta: dict[str, Any] = field(default_factory=dict)
    layers: dict[str, np.ndarray] = field(default_factory=dict)
    """Further images in the map's unit, by name: each (ny, nx), or a stack of them."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "unit", parse_unit(self.unit))
        for name in ("image", "error", "coverage"):
            object.__setattr__(self, name, array := np.asarray(getattr(self, name)))
            if array.shape != self.grid.shape:
                raise UndriftError(f"The {name} has shape {array.shape}, but the grid has {self.grid.shape}.")

    def replace(self, **changes: Any) -> "SkyMap":
        """A map with some fields changed, sharing the others."""
        return replace(self, **changes)._with(history=self.history)

    def to_tree(self) -> dict[str, Any]:
        return super().to_tree() | {"unit": unit_text(self.unit)}

    def summary(self) -> dict[str, Any]:
        return {"grid": repr(self.grid)[6:-1], "observed": f"{np.isfinite(self.image).mean():.1%}"}

    def __repr__(self) -> str:
        facts = self.summary()
        return f"<SkyMap {facts['grid']}, {facts['observed']} observed, {unit_text(self.unit) or 'no unit'}>"

    def plot(self, layer: str = "image", *, figure: Any = None, position: Any = 111, **style: Any) -> Any:
        """Draw 'image', 'error' or 'coverage' on sky axes, and return the axes. `style` goes to `imshow`."""
        if layer not in ("image", "error", "coverage"):
            raise UndriftError(f"A map has the layers image, error and coverage, not '{layer}'.")
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(layout="constrained")
        values = getattr(self, layer)
        if "norm" not in style and np.isfinite(values).any():
            low, high = np.percentile(values[np.isfinite(values)], [0.5, 99.5])
            style = {"vmin": low, "vmax": high} | style
        axes = figure.add_subplot(position, projection=self.grid.wcs)
        picture = axes.imshow(values, **{"origin": "lower", "cmap": "inferno"} | style)
        if self.grid.wcs is not None:
            names = {"RA": "Right ascension", "DEC": "Declination", "GLON": "Galactic longitude"}
            names |= {"GLAT": "Galactic latitude"}
            for axis, kind in zip(axes.coords, self.grid.wcs.wcs.ctype, strict=True):
                axis.set_axislabel(names.get(kind[:4].rstrip("-"), kind))
        label = "samples" if layer == "coverage" else unit_text(self.unit) or ""
        figure.colorbar(picture, ax=axes, shrink=0.8).set_label(label, parse_math=False)
        return axes
