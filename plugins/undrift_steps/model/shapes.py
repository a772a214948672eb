"""Circles, ellipses, boxes and polygons on a map's pixels, for measuring and for drawing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from undrift import Grid, UndriftError
from undrift_steps.toolkit.sky_plane import wcs_of

_MOST_BEND = 0.05  # pixels by which a projection may bend an ellipse before it is taken as a polygon
_CORNERS = 72  # of that polygon
_POLYGON_TESTS = 3e7  # of a point against an edge, for one polygon: a tenth of a second
_SUBPIXELS = (4, 32)  # along each side of a pixel


@dataclass(frozen=True)
class Ellipse:
    """The centre, the two half axes, and the angle of the first from the x axis, in radians."""

    x: float
    y: float
    a: float
    b: float
    angle: float

    @property
    def area(self) -> float:
        return np.pi * self.a * self.b

    @property
    def outline(self) -> np.ndarray:
        """Points along the edge, as x + iy."""
        turn = np.linspace(0, 2 * np.pi, _CORNERS, endpoint=False)
        return self.x + 1j * self.y + (self.a * np.cos(turn) + 1j * self.b * np.sin(turn)) * np.exp(1j * self.angle)

    def scaled(self, factor: float) -> Ellipse:
        return Ellipse(self.x, self.y, factor * self.a, factor * self.b, self.angle)

    def typical(self, x: float, y: float) -> Ellipse:
        """As seen from that place, and rounded, so that like shapes all over a map are equal."""
        a, b = (float(f"{axis:.2g}") for axis in (self.a, self.b))
        return Ellipse(round(self.x - x), round(self.y - y), a, b, round(self.angle % np.pi, 1) if a != b else 0.0)

    def mask(self, centres: bool) -> Any:
        from photutils.aperture import CircularAperture, EllipticalAperture

        place = self.x, self.y
        if np.isclose(self.a, self.b, rtol=1e-6, atol=0):
            aperture = CircularAperture(place, np.sqrt(self.a * self.b))
        else:
            aperture = EllipticalAperture(place, self.a, self.b, theta=self.angle)
        return aperture.to_mask(method="center" if centres else "exact")


@dataclass(frozen=True)
class Polygon:
    """The corners, as x + iy."""

    corners: tuple[complex, ...]

    @property
    def outline(self) -> np.ndarray:
        return np.array(self.corners)

    @property
    def x(self) -> float:
        return float(self.outline.real.mean())

    @property
    def y(self) -> float:
        return float(self.outline.imag.mean())

    @property
    def area(self) -> float:
        return float(abs(np.vdot(self.outline, np.roll(self.outline, 1)).imag) / 2)

    def scaled(self, factor: float) -> Polygon:
        centre = self.outline.mean()
        return Polygon(tuple(centre + factor * (self.outline - centre)))

    def typical(self, x: float, y: float) -> Polygon:
        return Polygon(tuple(np.round(self.outline - complex(x, y), 1)))

    def mask(self, centres: bool) -> Any:
        from regions import PixCoord, PolygonPixelRegion

        region = PolygonPixelRegion(PixCoord(self.outline.real, self.outline.imag))
        if centres:
            return region.to_mask(mode="center")
        affordable = np.sqrt(_POLYGON_TESTS / (np.prod(region.bounding_box.shape) * len(self.corners)))
        return region.to_mask(mode="subpixels", subpixels=int(np.clip(affordable, *_SUBPIXELS)))


Shape = Ellipse | Polygon


@dataclass(frozen=True)
class Zone:
    """A shape, less the `hole` in it if it is an annulus."""

    edge: Shape
    hole: Shape | None = None

    @property
    def shapes(self) -> list[Shape]:
        return [self.edge] if self.hole is None else [self.edge, self.hole]

    @property
    def area(self) -> float:
        return self.edge.area - (self.hole.area if self.hole else 0.0)

    @property
    def is_placed(self) -> bool:
        """False beyond the edge of the projection."""
        return bool(np.isfinite(self.edge.outline).all())

    def typical(self, x: float, y: float) -> Zone:
        return Zone(*(shape.typical(x, y) for shape in self.shapes))

    def shares(self, rows: range, columns: range, centres: bool = False) -> np.ndarray:
        """How much of each of those pixels lies in it; or 1 where a pixel's centre does."""
        shares = np.zeros((len(rows), len(columns)))
        for sign, shape in zip((1, -1), self.shapes, strict=False):
            mask = shape.mask(centres)
            top, left = mask.bbox.iymin, mask.bbox.ixmin
            y = np.arange(max(rows.start, top), min(rows.stop, mask.bbox.iymax))
            x = np.arange(max(columns.start, left), min(columns.stop, mask.bbox.ixmax))
            shares[np.ix_(y - rows.start, x - columns.start)] += sign * mask.data[np.ix_(y - top, x - left)]
        return np.where(shares > 1e-9, shares, 0.0)


def ellipses(grid: Grid, centres: Any, a: Any, b: Any = None, angle: float = 0.0) -> list[Shape]:
    """Circles or ellipses about the places of a SkyCoord, with half axes in arcsec.

    `angle` is that of `a`, in degrees from the north of the SkyCoord's frame through east.
    """
    centres = centres.reshape(-1, 1)
    a, b = (np.broadcast_to(axis, len(centres))[:, None] for axis in (a, a if b is None else b))

    def edge(rows: Any, points: int, size: float = 1.0) -> np.ndarray:
        turn = np.linspace(0, 2 * np.pi, points, endpoint=False)
        return _offset(grid, centres[rows], size * (a[rows] * np.cos(turn) + 1j * b[rows] * np.sin(turn)), angle)

    middles, ends = _pixels(grid, centres[:, 0]), edge(slice(None), 4)
    bends = abs((ends[:, :2] + ends[:, 2:]) / 2 - middles[:, None]).max(axis=1)
    shapes: list[Shape] = []
    for row, (middle, axes) in enumerate(zip(middles, (ends[:, :2] - ends[:, 2:]) / 2, strict=True)):
        if bends[row] <= _MOST_BEND:
            directions, lengths, _ = np.linalg.svd([axes.real, axes.imag])
            shapes.append(Ellipse(middle.real, middle.imag, lengths[0], lengths[1], np.arctan2(*directions[::-1, 0])))
        else:
            same_area = np.sinc(2 / _CORNERS) ** -0.5
            shapes.append(Polygon(tuple(edge(slice(row, row + 1), _CORNERS, same_area)[0])))
    return shapes


def zone_of(region: Any, grid: Grid) -> Zone:
    """A region of the package regions, on the sky or in pixels."""
    if hasattr(region, "vertices"):
        return Zone(Polygon(tuple(_pixels(grid, region.vertices))))
    kind = type(region).__name__
    if not kind.startswith(("Circle", "Ellipse", "Rectangle")):
        raise UndriftError(f"A {kind} is no aperture. Use circles, ellipses, boxes, their annuli, and polygons.")
    return Zone(*(_shape(region, part, grid) for part in (("outer_", "inner_") if "Annulus" in kind else ("",))))


def _shape(region: Any, part: str, grid: Grid) -> Shape:
    is_box = type(region).__name__.startswith("Rectangle")
    if hasattr(region, f"{part}radius"):
        a = b = getattr(region, f"{part}radius")
    else:
        a, b = getattr(region, f"{part}width") / 2, getattr(region, f"{part}height") / 2
    angle = region.angle.to_value("deg") if hasattr(region, "angle") else 0.0
    signs = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])
    if not hasattr(a, "unit"):
        if not is_box:
            return Ellipse(region.center.x, region.center.y, a, b, np.radians(angle))
        corners = (a * signs.real + 1j * b * signs.imag) * np.exp(1j * np.radians(angle))
        return Polygon(tuple(_pixels(grid, region.center) + corners))
    a, b, angle = a.to_value("arcsec"), b.to_value("arcsec"), angle - 90  # a region's angle counts from west
    if is_box:
        return Polygon(tuple(_offset(grid, region.center, a * signs.real + 1j * b * signs.imag, angle)))
    return ellipses(grid, region.center, a, b, angle)[0]


def _offset(grid: Grid, centres: Any, offsets: np.ndarray, angle: float) -> np.ndarray:
    """The pixel coordinates at offsets in arcsec, whose real part is toward that position angle."""
    from astropy import units

    turns = (angle + np.angle(offsets, deg=True)) * units.deg
    return _pixels(grid, centres.directional_offset_by(turns, abs(offsets) * units.arcsec))


def _pixels(grid: Grid, places: Any) -> np.ndarray:
    """x + iy of a SkyCoord or a PixCoord."""
    x, y = places.xy if hasattr(type(places), "xy") else wcs_of(grid).world_to_pixel(places)
    return np.asarray(x) + 1j * np.asarray(y)
