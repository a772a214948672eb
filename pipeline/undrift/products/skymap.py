"""A map of the sky."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from undrift.errors import UndriftError
from undrift.products.conversion import as_numbers
from undrift.products.grid import Grid
from undrift.products.product import Product
from undrift.products.units import parse_unit, unit_text

MAIN_LAYERS = ("image", "error", "coverage")


@dataclass(frozen=True, eq=False, repr=False)
class SkyMap(Product):
    """A map of the sky.

    Parameters
    ----------
    image, error : ndarray, shape (ny, nx)
        The brightness and its 1-sigma error; NaN where nothing was observed.
    coverage : ndarray, shape (ny, nx)
        The number of samples in each pixel.
    grid : Grid
    unit : str or astropy.units.Unit, optional
    meta : dict, optional
        Facts such as ``band``, ``beam_fwhm`` (arcsec) and ``beam_area`` (square arcsec).
    layers : dict of ndarray, optional
        Further images in the map's unit, by name: each (ny, nx), or a stack (n, ny, nx).
    """

    kind = "sky_map"
    image: np.ndarray
    error: np.ndarray
    coverage: np.ndarray
    grid: Grid
    unit: Any = None
    meta: dict[str, Any] = field(default_factory=dict)
    layers: dict[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "unit", parse_unit(self.unit))
        if self.unit is None:
            object.__setattr__(self, "unit", getattr(self.image, "unit", None))
        for name in MAIN_LAYERS:
            object.__setattr__(self, name, self._checked(name, getattr(self, name)))
        for name in self.layers:
            if not isinstance(name, str) or not name or name.lower() in MAIN_LAYERS:
                raise UndriftError(f"A map's further layers need names of their own, and {name!r} is none.")
        object.__setattr__(self, "layers", {name: self._checked(name, values) for name, values in self.layers.items()})

    def _checked(self, name: str, values: Any) -> np.ndarray:
        if name == "coverage":
            array = np.asarray(np.ma.filled(values, 0))
        elif type(values) is np.ndarray and values.dtype.kind in "biuf":
            array = values
        else:
            array = as_numbers(values, f"The {name}", None, self.unit).copy()
        is_stack = name not in MAIN_LAYERS and array.ndim == 3
        if (array.shape[1:] if is_stack else array.shape) != self.grid.shape:
            raise UndriftError(f"The {name} has shape {array.shape}, but the grid has {self.grid.shape}.")
        return array

    def scale(self, factor: Any, *, unit: Any = None) -> "SkyMap":
        """The map times a positive `factor`, one number or one for each pixel, with its error and layers.

        `unit` is that of the result; by default it stays.
        """
        if np.any(np.less_equal(factor, 0)):
            raise UndriftError("A map can only be scaled by a positive factor.")
        layers = {
            name: (values * factor).astype(np.result_type(values, np.float32)) for name, values in self.layers.items()
        }
        return self.replace(
            image=self.image * factor,
            error=self.error * factor,
            layers=layers,
            unit=self.unit if unit is None else unit,
        )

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
        """Draw 'image', 'error', 'coverage' or one of `layers` on sky axes, and return the axes.

        Of a stack, the first image is drawn. `style` goes to `imshow`.
        """
        images = {name: getattr(self, name) for name in MAIN_LAYERS} | self.layers
        if layer not in images:
            raise UndriftError(f"This map has the layers {', '.join(images)}, not '{layer}'.")
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(layout="constrained")
        values = images[layer][0] if images[layer].ndim == 3 else images[layer]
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
