"""Steps that put a map on other pixels."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from undrift import Angle, Grid, InputPath, OneOrMore, SkyMap, UndriftError, UsageError, note, step, warn
from undrift.sdk import counted
from undrift_steps.finishing.mixing import Mixing, mixed
from undrift_steps.model.map_errors import Correlation
from undrift_steps.toolkit import Maps, pixel_areas, read_grid
from undrift_steps.toolkit.beams import turned
from undrift_steps.toolkit.positions import Positions
from undrift_steps.toolkit.sky_plane import icrs_north, middle_of, pixel_axes, wcs_of

_MAPS = Maps(per_thread=0, shared=60)
_ROUNDING = 1e-4  # of a pixel's area, in reproject's overlaps
_NUDGE = np.array([1e-5, 0.6e-5])  # pixels; reproject's overlaps go wrong where edges of the two grids coincide
_WHOLE = 0.99  # of a pixel: it takes edges for great circles, so pixels of a degree do not quite add up
_TRIAL_PIXELS = 200  # give the mean effect on the noise to 2%, whatever the phases of the two grids
_TRIAL_POINTS = 24  # along each side of such a pixel; and four for each old pixel in it, if that is more


@step
def cut_out(
    sky: SkyMap,
    *,
    size: Annotated[
        Annotated[list[Annotated[Angle, Field(gt=0)]], OneOrMore()],
        Field(min_length=1, max_length=2, description="The side, or [width, height], along the map's own axes."),
    ],
    centre: Annotated[
        Positions | None,
        Field(min_length=1, max_length=1, description="[ra, dec] in ICRS degrees, or text. Default: the map's middle."),
    ] = None,
) -> SkyMap:
    """Cut a rectangle out of a map, with all its layers. The pixels stay as they are.

    Photometry measures the noise on the map that it is given, so its errors are more exact on the whole map.
    """
    from astropy.coordinates import SkyCoord
    from astropy.nddata import Cutout2D, NoOverlapError

    wcs = wcs_of(sky.grid)
    x, y = wcs.world_to_pixel(SkyCoord(*centre[0], unit="deg")) if centre else middle_of(sky.grid)
    sides = np.linalg.norm(pixel_axes(sky.grid, x, y), axis=0)
    try:
        shape = tuple(max(1, round(length)) for length in (np.array(size) / sides)[::-1])
        part = Cutout2D(sky.image, (float(x), float(y)), shape, wcs=wcs, mode="trim")
    except NoOverlapError, ValueError:  # the second beyond the edge of the projection
        raise UndriftError("The cut-out lies off the map. Its centre is in ICRS degrees.") from None
    if part.shape != shape:
        note(f"The map's edge limits the cut-out to {part.shape[0]} x {part.shape[1]} pixels.")
    if not np.isfinite(part.data).any():
        raise UndriftError("No pixel of the cut-out was observed. Its centre is in ICRS degrees.")
    window = (..., *part.slices_original)
    images = {name: getattr(sky, name)[window].copy() for name in ("image", "error", "coverage")}
    layers = {name: values[window].copy() for name, values in sky.layers.items()}
    return sky.replace(**images, layers=layers, grid=Grid(part.shape, part.wcs))


@step(memory=_MAPS)
def regrid_map(
    sky: SkyMap,
    onto: SkyMap | Grid | None = None,
    *,
    like: Annotated[
        InputPath | None, Field(description="A FITS image whose pixels to take, in place of those of `onto`.")
    ] = None,
    min_overlap: Annotated[
        float, Field(gt=0, le=1, description="The share of a new pixel that must have been observed.")
    ] = 1.0,
) -> SkyMap:
    """Put a map on the pixels of another, with its errors and noise maps. Fluxes are kept in any unit.

    Each new pixel is the mean of the old ones by their exact overlap, from reproject. That widens the beam a little,
    and the map's beam follows. To compare two maps, first give them one beam with smooth_map.
    """
    from reproject import reproject_exact

    if like is None and (onto is None or onto is sky):
        raise UsageError("regrid_map needs the pixels to go to: a FITS image as 'like', or a second map.")
    grid: Any = read_grid(like) if like else getattr(onto, "grid", onto)
    if grid == sky.grid:
        note("The map has those pixels already.")
        return sky
    old, new = wcs_of(sky.grid), wcs_of(grid)
    _MAPS.require(grid)
    nudged = new.deepcopy()
    nudged.wcs.crpix = new.wcs.crpix + _NUDGE

    def overlapping(stack: np.ndarray) -> np.ndarray:
        """The mean over each whole new pixel, with zero for what lies off the old map."""
        means, footprints = reproject_exact((np.asarray(stack, float), old), nudged, shape_out=grid.shape)
        return np.nan_to_num(means * np.where(footprints > _WHOLE, 1, footprints))

    observed = np.isfinite(sky.image)
    share, density = overlapping(np.array([observed, observed * sky.coverage / pixel_areas(sky.grid)]))
    kept = share >= max(min_overlap - _ROUNDING, _ROUNDING)
    _tell_of_blanks(share, kept)
    share = np.where(kept, share, np.nan)

    rows, columns = np.nonzero(kept)
    x, y = columns[len(rows) // 2], rows[len(rows) // 2]
    place, before = new.pixel_to_world(x, y), Correlation.of(sky)
    to_new = _steps_between(sky.grid, grid, place)
    gain, spread = _effect_of_overlaps(sky.grid, grid, rows, columns, before, np.linalg.inv(to_new))
    axes = pixel_axes(grid, x, y) @ to_new
    mixing = Mixing(
        grid,
        mean=lambda stack: overlapping(stack) / share,
        variance=lambda stack: gain * overlapping(stack) / share**2,
        correlation=Correlation.matching(
            to_new @ (before.spread + 2 * spread) @ to_new.T, before.pixels * abs(np.linalg.det(to_new)) / gain
        ),
        widening=axes @ spread @ axes.T,
    )
    if sky.beam is not None:
        sky = sky.replace(beam=turned(sky.beam, icrs_north(grid, place) - icrs_north(sky.grid, place)))
    result = mixed(sky, mixing, density * pixel_areas(grid))
    if result.beam is not None:
        note(f"On the new pixels the beam is {result.beam}.")
    return result.replace(meta={key: value for key, value in result.meta.items() if key != "pixel_size"})


def _tell_of_blanks(share: np.ndarray, kept: np.ndarray) -> None:
    partial = int(np.count_nonzero((share > _ROUNDING) & ~kept))
    if not kept.any() and not partial:
        raise UndriftError("The new pixels lie off the observed map. Are the two maps of one field?")
    message = (
        f"{counted(partial, 'new pixel')} that the map covers only in part stay blank. Lower min_overlap for them."
    )
    if not kept.any():
        raise UndriftError(message)
    if partial:
        (warn if partial > kept.sum() else note)(message)


def _steps_between(old: Grid, new: Grid, place: Any) -> np.ndarray:
    """The matrix that turns steps in the old pixels into steps in the new, at a SkyCoord."""
    around = np.array(old.wcs.world_to_pixel(place))[:, None] + np.array([[0.5, -0.5, 0, 0], [0, 0, 0.5, -0.5]])
    ends = np.array(new.wcs.world_to_pixel(old.wcs.pixel_to_world(*around)))
    return ends[:, ::2] - ends[:, 1::2]


def _effect_of_overlaps(
    old: Grid, new: Grid, rows: np.ndarray, columns: np.ndarray, correlation: Correlation, to_old: np.ndarray
) -> tuple[float, np.ndarray]:
    """The factor on the white noise's variance, and the spread added to the beam in square old pixels.

    Both depend on how the edges of the two grids meet, so they are averaged over some of the new pixels.
    """
    chosen = np.random.default_rng(0).choice(len(rows), _TRIAL_PIXELS)
    centres = np.array(old.wcs.world_to_pixel(new.wcs.pixel_to_world(columns[chosen], rows[chosen]))).T
    count = max(_TRIAL_POINTS, 4 * round(abs(to_old).max()))
    along = (np.arange(count) + 0.5) / count - 0.5
    points = to_old @ np.reshape(np.meshgrid(along, along), (2, -1))
    gains, spreads = [], []
    for centre in centres:
        pixels = np.round(centre[:, None] + points).astype(int)
        offsets = pixels - centre[:, None]
        spreads.append(offsets @ offsets.T / count**2)
        x, y = pixels - pixels.min(axis=1, keepdims=True)
        weights = np.zeros((y.max() + 1, x.max() + 1))
        np.add.at(weights, (y, x), 1 / count**2)
        gains.append(correlation.variance(weights))
    return float(np.mean(gains)), np.mean(spreads, axis=0)
