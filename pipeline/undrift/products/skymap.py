"""A map of the sky."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from undrift.errors import UndriftError
from undrift.parallel.workspace import workspace
from undrift.products.beam import Beam, with_beam
from undrift.products.conversion import as_numbers
from undrift.products.grid import Grid
from undrift.products.handover import hand_over
from undrift.products.product import Product, has_fits_name
from undrift.products.units import parse_unit, unit_text
from undrift.storage.saving import save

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
        Facts such as ``band``, ``frequency`` (Hz) and ``calibration_error`` (relative). The `beam` is kept here too.
    layers : dict of ndarray, optional
        Further images in the map's unit, by name: each (ny, nx), or a stack (n, ny, nx).
    """

    kind = "sky_map"
    since_format_2 = ("layers",)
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

    @property
    def beam(self) -> Beam | None:
        """The map's beam, if it is known. Set it with ``replace(beam=...)``."""
        return Beam.from_meta(self.meta)

    def scale(self, factor: Any, *, unit: Any = None) -> SkyMap:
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

    def replace(self, **changes: Any) -> SkyMap:
        """A map with some fields or its `beam` changed, sharing the others."""
        if "beam" in changes:
            changes["meta"] = with_beam(changes.get("meta", self.meta), changes.pop("beam"))
        return replace(self, **changes)._with(history=self.history)

    def to_tree(self) -> dict[str, Any]:
        return super().to_tree() | {"unit": unit_text(self.unit)}

    def summary(self) -> dict[str, Any]:
        return {"grid": repr(self.grid)[6:-1], "observed": f"{np.isfinite(self.image).mean():.1%}"}

    def __repr__(self) -> str:
        facts = self.summary()
        return f"<SkyMap {facts['grid']}, {facts['observed']} observed, {unit_text(self.unit) or 'no unit'}>"

    def _repr_html_(self) -> str:
        return hand_over("SkyMap.html", self)

    def plot(
        self,
        layer: str = "image",
        *,
        figure: Any = None,
        position: Any = 111,
        ax: Any = None,
        beam: bool = True,
        scale_bar: Any = True,
        contours: Any = None,
        contours_of: SkyMap | None = None,
        apertures: Any = None,
        colorbar: bool = True,
        **style: Any,
    ) -> Any:
        """Draw the map on sky axes.

        Parameters
        ----------
        layer : str
            'image', 'error', 'coverage' or one of `layers`. Of a stack, the first image is drawn.
        figure : matplotlib.figure.Figure, optional
            By default a new one.
        position : int or SubplotSpec
            The place in the figure.
        ax : matplotlib.axes.Axes, optional
            Axes to draw in, in place of those two. Make them with ``projection=sky.grid.wcs``, or with another map's
            WCS; plain axes show pixel numbers.
        beam : bool
            Whether to draw the beam's half-power ellipse, if it is known.
        scale_bar : bool, float or Quantity
            Its length in arcsec. True chooses one.
        contours : list of float or int, optional
            Their levels, or about how many to draw.
        contours_of : SkyMap, optional
            Another map, on any grid, to take the contours from.
        apertures : optional
            A table of `photometry` or `fit_source`, or regions as `photometry` takes them. Backgrounds are dashed.
        colorbar : bool
            Whether to draw one. It ends in an arrow where values lie beyond it.
        **style
            For `imshow`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        marks = {"beam": beam, "scale_bar": scale_bar, "apertures": apertures, "colorbar": colorbar}
        marks |= {"contours": contours, "contours_of": contours_of}
        return hand_over("SkyMap.plot", self, layer, figure, position, ax, marks, style)

    def save(self, path: str | Path, *, format: Literal["fits", "hdf5"] | None = None) -> None:
        """Write the map atomically, to a file that `undrift.load` reads back.

        Parameters
        ----------
        path : str or Path
        format : {'fits', 'hdf5'}, optional
            By default FITS for a name that ends in .fits, .fit or .fts, also with .gz, and HDF5 for any other.
        """
        if format not in ("fits", "hdf5", None):
            raise UndriftError(f"A map's format is 'fits' or 'hdf5', not {format!r}.")
        if format == "fits" or (format is None and has_fits_name(path)):
            workspace().comm.on_root(lambda: hand_over("SkyMap.save_fits", self, Path(path)))
        else:
            save(self, path)

    def to_hdulist(self) -> Any:
        """The map as the `astropy.io.fits.HDUList` that `write_fits` writes."""
        return hand_over("SkyMap.to_hdulist", self)

    @classmethod
    def from_hdulist(cls, hdus: Any, *, hdu: int | str | None = None) -> SkyMap:
        """The map in an `astropy.io.fits.HDUList`, as `read_map` finds it. `hdu` is the number or name of its image.

        A missing error is NaN, and a missing coverage 1 wherever the image has a value.
        """
        fields, history = hand_over("SkyMap.from_hdulist", hdus, hdu)
        return cls(**fields)._with(history=tuple(history))

    def to_ccddata(self) -> Any:
        """A copy as `astropy.nddata.CCDData`, with its error, WCS and header. Unobserved pixels are masked."""
        return hand_over("SkyMap.to_ccddata", self)

    @classmethod
    def from_ccddata(cls, ccd: Any) -> SkyMap:
        """The map in an `astropy.nddata.CCDData`. Masked pixels become NaN, and the others get a coverage of 1."""
        return cls(**hand_over("SkyMap.from_ccddata", ccd))
