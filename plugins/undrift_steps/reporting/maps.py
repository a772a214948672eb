"""The report's maps. Only the first has sky axes, which take longer to draw than all the others together."""

import io
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave

from undrift import SkyMap, Timelines
from undrift.sdk import counted, unit_text
from undrift_steps.model.drift_fits import standing_fits
from undrift_steps.reporting.colour_scale import ColourScale
from undrift_steps.reporting.map_figure import draw_beam
from undrift_steps.reporting.pictures import Picture, address_of, rendered
from undrift_steps.reporting.timelines import factor_to_map
from undrift_steps.toolkit import Drift
from undrift_steps.toolkit.sky_plane import pixel_axes

_MOST_PIXELS = 600  # a side
_BACKGROUND = 30  # the percentile of a map that stands for its empty sky
_BELOW, _ABOVE, _LINEAR = 4, 8, 4  # in units of the noise: the least range about the background, and its linear part
_DIFFERENCE_SIGMAS = 4
_PANEL = 4.2  # inches
_MARGINS = np.array([[1.05, 0.62], [0.35, 0.1]])  # inches to the left and below, and to the right and above
_AXES = {"RA": "Right ascension", "DEC": "Declination", "GLON": "Galactic longitude", "GLAT": "Galactic latitude"}
_AXES |= {"ELON": "Ecliptic longitude", "ELAT": "Ecliptic latitude"}
_HOURS = ("\u02b0", "\u1d50", "\u02e2")  # a raised h, m and s as letters: the parser of formulas is slow to start
_ASSUMED = np.array([70, 130, 220])  # the colour of sky that was taken for empty
_CAPTIONS = {
    "Before": "The plain average, as the first drift fit saw it. It has the next picture's scale, and may exceed it.",
    "After": "The map, stretched down to its noise. Any stripes that are left show here.",
    "Removed": (
        "Before minus after. It should follow the scan. Broad sky can show too, where offsets had taken it, and so can "
        "a bright source, whose samples have been weighed anew."
    ),
    "Half-difference": (
        "One half of the data less the other, so that the sky cancels. A pattern here is also an error in the map. A "
        "bright source leaves a mark if the passes over it differ in gain or place, or sample it differently. "
        "It is zero where only one half saw the sky."
    ),
    "Coverage": "The good samples in each pixel.",
}


@dataclass(frozen=True)
class _Canvas:
    """How the layers of one map are shown: where it is observed, in cells of `factor` pixels a side."""

    observed: np.ndarray
    factor: int
    unit: str

    def shrunk(self, image: np.ndarray) -> np.ndarray:
        image = np.where(self.observed & np.isfinite(image), image, np.nan)
        if self.factor == 1:
            return image
        image = np.pad(image, [(0, -length % self.factor) for length in image.shape], constant_values=np.nan)
        total, count = np.zeros((2, len(image) // self.factor, image.shape[1] // self.factor))
        for row, column in np.ndindex(self.factor, self.factor):
            part = image[row :: self.factor, column :: self.factor]
            seen = ~np.isnan(part)
            np.add(total, part, out=total, where=seen)
            count += seen
        return total / np.where(count > 0, count, np.nan)


def _canvas(sky: SkyMap) -> _Canvas:
    return _Canvas(np.isfinite(sky.image), -(-max(sky.grid.shape) // _MOST_PIXELS), unit_text(sky.unit) or "")


def map_pictures(sky: SkyMap, data: Timelines | None) -> list[Picture]:
    """The whole map; then, as far as they are known, before, after, removed, half-difference, error and coverage."""
    canvas = _canvas(sky)
    image, error, coverage = (canvas.shrunk(layer) for layer in (sky.image, sky.error, sky.coverage))
    noise = _noise(image, error / canvas.factor)
    whole, faint = _sky_scales(image, noise)
    caption = "The scale reaches the brightest pixel, and grey is unobserved."
    if sky.beam and _is_on_sky(sky):
        caption += " The box in the corner shows the beam at half power."
    if canvas.factor > 1:
        caption += f" Each dot is the mean of {canvas.factor} x {canvas.factor} pixels."
    address = _on_sky_axes(sky, whole.paint(image), canvas.factor)
    pictures = [Picture("The map", caption, address, whole.bar(canvas.unit))]

    def add(title: str, values: np.ndarray, scale: ColourScale, unit: str = canvas.unit, caption: str = "") -> None:
        pictures.append(
            Picture(title, caption or _CAPTIONS[title], _png(scale.paint(values)), scale.bar(unit, values), True)
        )

    if (first := _map_before(sky, data)) is None:
        add("The faint sky", image, faint, caption=_CAPTIONS["After"])
    else:
        removed = canvas.shrunk(first) - image
        removed -= _percentiles(removed, 50)
        add("Before", image + removed, faint)
        add("After", image, faint)
        add("Removed", removed, ColourScale.about_zero(float(_percentiles(abs(removed), 98))))
    if "half_difference" in sky.layers:
        difference = canvas.shrunk(sky.layers["half_difference"].reshape(-1, *sky.grid.shape)[0])
        add("Half-difference", difference, ColourScale.about_zero(_DIFFERENCE_SIGMAS * noise))
        if "source_error" in sky.layers:
            pictures.append(_difference_in_errors(sky, canvas))
    caption = "One sigma in each pixel. It was not checked, and may leave out noise that neighbouring pixels share."
    if "source_error" in sky.layers:
        caption = "One sigma in each pixel: the noise, slow and shared noise included, and the errors on sources."
    add("Error", error, scale := _positive_scale(error), caption=caption + _beyond(error, scale))
    add(
        "Coverage",
        coverage,
        scale := _positive_scale(coverage),
        "samples",
        _CAPTIONS["Coverage"] + _beyond(coverage, scale),
    )
    return pictures + (_empty_sky(sky, data, faint) if data else [])


def _beyond(values: np.ndarray, scale: ColourScale) -> str:
    highest = float(_percentiles(values, 100))
    return f" The largest value, {float(f'{highest:.3g}'):g}, is beyond the scale." if highest > scale.high else ""


def _difference_in_errors(sky: SkyMap, canvas: _Canvas) -> Picture:
    """Whether the errors allow for what the half-difference shows."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = sky.layers["half_difference"].reshape(-1, *sky.grid.shape)[0] / sky.error
    known, scale = ratio[np.isfinite(ratio)], ColourScale.about_zero(_DIFFERENCE_SIGMAS)
    caption = (
        "The errors allow for whatever has faded into the noise here, such as the mark of a source. "
        f"Of {counted(len(known), 'pixel')}, {np.count_nonzero(abs(known) > _DIFFERENCE_SIGMAS):,} differ by more than "
        f"{_DIFFERENCE_SIGMAS} errors."
    )
    if canvas.factor > 1:
        caption += f" One pixel in {canvas.factor} is drawn along each axis."
    address = _png(scale.paint(ratio[:: canvas.factor, :: canvas.factor]))
    return Picture("Half-difference over the error", caption, address, scale.bar("", ratio), True)


def _empty_sky(sky: SkyMap, data: Timelines, faint: ColourScale) -> list[Picture]:
    """Where the last drift fit that did so took the sky for empty. It is drawn on the grid of that fit."""
    masks = [fit.drift.empty_sky for fit in standing_fits(data) if fit.drift.empty_sky is not None]
    if not masks:
        return []
    image = sky.image if data.grid == sky.grid and masks[-1].shape == sky.grid.shape else np.zeros(masks[-1].shape)
    canvas = _Canvas(np.isfinite(image), -(-max(image.shape) // _MOST_PIXELS), "")
    colours, empty = faint.paint(canvas.shrunk(image)), canvas.shrunk(masks[-1]) > 0.5
    colours[empty] = (colours[empty].mean(axis=-1, keepdims=True) + 2 * _ASSUMED) / 3
    caption = (
        "In the blue part the drift fit found no emission, and took the sky for zero, at least on average. Faint, wide "
        "emission there has been removed with the drift."
    )
    if not empty.any():
        caption = "Nowhere: the drift fit found emission all over the map."
    return [Picture("Where the sky was assumed empty", caption, _png(colours), pixels=True)]


def weak_mode_pictures(drift: Drift) -> list[Picture]:
    """The patterns that a fit could least tell from sky."""
    pictures = []
    for number, image in enumerate(() if drift.weak_maps is None else drift.weak_maps, 1):
        canvas = _Canvas(np.isfinite(image), -(-2 * max(image.shape) // _MOST_PIXELS), "")
        address = _png(ColourScale.about_zero(1).paint(canvas.shrunk(image)))
        pictures.append(Picture(f"Mode {number}", "", address, pixels=True))
    return pictures


def _map_before(sky: SkyMap, data: Timelines | None) -> np.ndarray | None:
    """The naive map that the first fit saw, in the unit of the finished one."""
    images = [drift.map_before for drift in (data.drifts if data else ()) if isinstance(drift, Drift)]
    factor = factor_to_map(data, sky) if data else None
    if factor is None or not images or images[0] is None or images[0].shape != sky.grid.shape:
        return None
    return images[0] * factor


def _percentiles(values: np.ndarray, levels: object) -> np.ndarray:
    finite = values[np.isfinite(values)]
    return np.percentile(finite if len(finite) else [0.0], levels)  # type: ignore[call-overload]


def _noise(image: np.ndarray, error: np.ndarray) -> float:
    """The usual noise of a dot: its error, unless neighbouring dots differ by less, or there is none."""
    between_neighbours = _percentiles(abs(np.diff(image, axis=0)), 50) / 0.954  # that median, for unit Gaussian noise
    options = [float(value) for value in (_percentiles(error, 50), between_neighbours) if value > 0]
    return min(options, default=float(np.ptp(_percentiles(image, [0, 100]))) / 100 or 1.0)


def _sky_scales(image: np.ndarray, noise: float) -> tuple[ColourScale, ColourScale]:
    """One that reaches the peak, and one for the faint sky."""
    lowest, background, bright, peak = map(float, _percentiles(image, [2, _BACKGROUND, 90, 100]))
    low = min(lowest, background - _BELOW * noise)
    high = max(bright, background + _ABOVE * noise)
    width = max(_LINEAR * noise, background - low)
    whole = ColourScale(low, max(peak, high), "inferno", background, max(width, (peak - background) / 300))
    return whole, ColourScale(low, high, "inferno", background, width)


def _positive_scale(values: np.ndarray) -> ColourScale:
    usual, highest = map(float, _percentiles(values, [90, 100]))
    return ColourScale(0.0, min(highest, 2 * usual) or highest or 1.0, "viridis")


def _png(colours: np.ndarray) -> str:
    png = io.BytesIO()
    imsave(png, colours[::-1].copy(), format="png", pil_kwargs={"compress_level": 2})
    return address_of(png)


def _is_on_sky(sky: SkyMap) -> bool:
    return sky.grid.wcs is not None and bool(np.isfinite(pixel_axes(sky.grid)).all())


def _on_sky_axes(sky: SkyMap, colours: np.ndarray, factor: int) -> str:
    height, width = sky.grid.shape
    size = np.array([_PANEL, np.clip(_PANEL * height / width, _PANEL / 4, _PANEL)])
    whole = size + _MARGINS.sum(axis=0)
    figure = Figure(tuple(whole))
    axes = figure.add_axes((*_MARGINS[0] / whole, *size / whole), projection=sky.grid.wcs)
    extent = (-0.5, colours.shape[1] * factor - 0.5, -0.5, len(colours) * factor - 0.5)
    axes.imshow(colours, origin="lower", extent=extent, interpolation="nearest")
    if sky.beam and _is_on_sky(sky):
        draw_beam(axes, sky.beam, pixel_axes(sky.grid))
    if sky.grid.wcs is not None:
        for axis, kind in zip(axes.coords, sky.grid.wcs.wcs.ctype, strict=True):  # type: ignore[attr-defined]
            axis.set_axislabel(_AXES.get(kind[:4].rstrip("-"), kind))
            axis.set_ticklabel(exclude_overlapping=True)
            if axis.coord_type == "longitude" and axis.get_format_unit() == "hourangle":
                axis.set_separator(_HOURS)
    return rendered(figure)
