"""Give every sample its pixel."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from undrift import (
    Angle,
    Block,
    Boresight,
    Flag,
    Grid,
    InputPath,
    Timelines,
    UndriftError,
    note,
    step,
    warn,
    workspace,
)
from undrift.sdk import BAD, counted, size_text
from undrift_steps.mapping.pixel_size import suitable_pixel_size
from undrift_steps.model.geometry import detector_ranks, scan_ranks
from undrift_steps.numerics.gnomonic import NO_CONE, STRAY, to_pixels, unit_vectors, widen_extent
from undrift_steps.toolkit import (
    Placer,
    grid_of,
    nothing_left,
    read_grid,
    require_room_to_finish,
    tangent_wcs,
    with_flag,
)
from undrift_steps.toolkit.pointing import boresight_directions

_STRAY_FACTOR = 5  # times the radius that holds nearly all of a scan, or most of it
_NEARLY_ALL = 98  # per cent; what lies far beyond these is stray in any case
_MOST = 85  # per cent; what lies far beyond these is stray if next to nothing lies between
_NEXT_TO_NOTHING = 0.1  # of the number that lie beyond
_VERY_NEAR, _NEAR = 100, 300  # pixels from a scan's centre within which nothing is stray, by those two rules
_DETECTORS, _SAMPLES = 16, 2000  # about how many of a scan's detectors, and of their samples, fix its centre
_LARGEST_GRID = 2e9  # pixels: indices have 32 bits
_SMALL_GRID, _PIXELS_PER_SAMPLE = 1e7, 100  # a grid that exceeds both of these is surely a mistake
_EDGE = 1e-6  # pixels by which a sample on an edge stays inside, however it is rounded later
_WIDEST = 80.0  # degrees from the centre; a gnomonic grid diverges at 90


@step
def project(
    data: Timelines,
    *,
    pixel_size: Annotated[
        Annotated[Angle, Field(gt=0)] | Literal["auto"] | None,
        Field(
            description="A bare number is arcsec; 'auto' is a round size that suits the beam, or else the legs. "
            "Default: the band's archive pixel."
        ),
    ] = None,
    frame: Annotated[Literal["icrs", "galactic"], Field(description="The grid's coordinates.")] = "icrs",
    like: Annotated[
        InputPath | None, Field(description="A FITS image or cube whose grid to use, in any frame and projection.")
    ] = None,
) -> Timelines:
    """Put the timelines on a gnomonic grid that fits them, or on the grid of a FITS image.

    Positions far from all the rest of their scan, up to 15% of it, are flagged and reported. Timelines that have
    their pixels already keep them, unless a parameter asks for another grid.
    """
    if isinstance(pixel_size, str):
        has_grid = like is not None or (frame == "icrs" and all(scan.pixel is not None for scan in data.scans))
        pixel_size = None if has_grid else suitable_pixel_size(data)
    if like is not None and (pixel_size is not None or frame != "icrs"):
        warn("'like' sets the whole grid, so pixel_size and frame were not used.")
    if (like, pixel_size, frame) == (None, None, "icrs") and all(scan.pixel is not None for scan in data.scans):
        require_room_to_finish(data, grid_of(data))
        note("The timelines have their pixels already.")
        return data
    if like is not None:
        grid, cones = read_grid(like), [NO_CONE] * len(data.scans)
    elif size := pixel_size or data.meta.get("pixel_size"):
        grid, cones = _fit_grid(data, size, frame)
    else:
        raise UndriftError("These timelines name no usual pixel size. Give project a pixel_size, like '6 arcsec'.")
    require_room_to_finish(data, grid)
    placer = Placer(grid)
    counts: list[tuple[np.integer, np.integer]] = []

    def place(block: Block) -> dict[str, np.ndarray]:
        if placer.matrix is not None:
            pixel = to_pixels(Placer.directions(block), placer.matrix, cones[block.index], grid.shape)
        else:
            pixel = grid.pixel_at(*block.coordinates())
        if pixel.min() >= 0:
            return {"pixel": pixel}
        counts.append((np.count_nonzero((pixel == STRAY) & block.good), np.count_nonzero(pixel < 0)))
        return {"pixel": np.maximum(pixel, -1)} | with_flag(block, pixel == STRAY, Flag.POINTING)

    def remake(index: int) -> dict[str, Callable[[slice], np.ndarray]]:
        scan = data.scans[index]
        if placer.matrix is None or scan.ra is not None or scan.boresight is None:
            return {}
        return {"pixel": partial(_pixels_again, scan.boresight, placer.matrix, cones[index], grid.shape)}

    projected = data.rewrite(place, "pixels", grid=grid, remake=remake)
    strays, outside = workspace().comm.allreduce(np.array([(0, 0), *counts]).sum(axis=0))
    if outside == data.size:
        raise UndriftError(f"No sample falls on the grid of {like}. Is it the same field?")
    if strays:
        warn(
            f"Flagged {counted(strays, 'stray position')}, far from the rest of the scan: "
            f"{100 * strays / data.size:.2g}% of the samples. Check the pointing."
        )
    if like is not None and outside:
        note(f"{outside / data.size:.1%} of the samples fall outside the grid of {like.name}.")
    note(grid=f"{grid.shape[0]} x {grid.shape[1]}")
    return projected


def _pixels_again(
    boresight: Boresight, matrix: np.ndarray, cone: np.ndarray, shape: tuple[int, int], rows: slice
) -> np.ndarray:
    """From a boresight that takes about as long as to read them from a disk."""
    return to_pixels(boresight_directions(boresight, rows), matrix, cone, shape, stray=-1)


def _fit_grid(data: Timelines, pixel_size: float, frame: str) -> tuple[Grid, list[np.ndarray]]:
    """The smallest grid that holds the good samples, and for each scan the cone outside which a sample is stray."""
    from astropy.coordinates import SkyCoord

    directions = _some_directions(data)
    cones = [_cone(scattered, pixel_size) for _, scattered in directions]
    in_order = np.argsort(scan_ranks(data))  # so that the centre is the same to the last digit
    lattice, scattered = (np.hstack([_within(cones[n], directions[n][which]) for n in in_order]) for which in (0, 1))
    if not scattered.size:
        raise nothing_left(data)
    mean = (lattice if lattice.size else scattered).mean(axis=1)
    if (mean @ np.hstack([lattice, scattered])).min() <= np.cos(np.radians(_WIDEST)) * np.linalg.norm(mean):
        raise UndriftError(
            f"The samples lie more than {_WIDEST:.0f} degrees from their centre, too far for a gnomonic grid. The "
            "likely cause: stray pointing in many of them, or a wrong unit of the angles. If they do cover so much "
            "sky, give 'like' a FITS image in another projection."
        )
    centre = SkyCoord(*mean, representation_type="cartesian").transform_to(frame).spherical
    wcs = tangent_wcs(centre.lon.deg, centre.lat.deg, pixel_size, frame)
    matrix = Placer(Grid((1, 1), wcs)).matrix
    if matrix is None:
        raise UndriftError(f"Pixels of {pixel_size:g} arcsec are too small to place samples in.")

    def add(least: np.ndarray, block: Block) -> None:
        widen_extent(least, Placer.directions(block), matrix, cones[block.index], block.flags, BAD)

    least = data.accumulate(lambda: np.full(4, np.inf), add, "extent", how="min")
    first = np.floor(least[:2] + 0.5 - _EDGE)
    width, height = np.floor(0.5 + _EDGE - least[2:]) - first + 1
    if width * height > min(max(_SMALL_GRID, _PIXELS_PER_SAMPLE * data.size), _LARGEST_GRID):
        raise UndriftError(
            f"The grid would have {height:,.0f} x {width:,.0f} pixels ({size_text(8 * width * height)} a layer) for "
            f"{data.size:,} samples. The likely cause: a pixel_size that is too small ({pixel_size:g} arcsec), scans "
            "of different fields, or stray pointing."
        )
    wcs.wcs.crpix = 1 - first
    wcs.wcs.set()
    return Grid((int(height), int(width)), wcs), cones


def _some_directions(data: Timelines) -> list[np.ndarray]:
    """For each scan, unit vectors of some good samples, (2, 3, n), the same for any blocks and order of detectors.

    The first set is evenly spaced. The second is not, so that a fault which comes every so many samples has its true
    share there.
    """
    ranks, chosen = detector_ranks(data), []
    for own, parts in zip(ranks, data.collect(lambda block: block.good.any(axis=1)), strict=True):
        alive = np.sort(own[np.concatenate(parts)])
        chosen.append(alive[:: len(alive) // _DETECTORS | 1])  # an odd stride meets every column of an array

    def sample(block: Block) -> list[tuple[int, np.ndarray]]:
        found, own = [], ranks[block.index]
        for row in block.rows.start + np.flatnonzero(np.isin(own[block.rows], chosen[block.index])):
            line = Block(block.scan, block.index, slice(row, row + 1))
            ra, dec = (angle[0] for angle in line.coordinates())
            good = np.flatnonzero(line.good)
            lattice = good[:: -(-len(good) // _SAMPLES)]
            scattered = np.random.default_rng(own[row]).choice(good, len(lattice), replace=False)
            found.append((own[row], np.array([unit_vectors(ra[at], dec[at]) for at in (lattice, scattered)])))
        return found

    by_rank = [dict(chain.from_iterable(parts)) for parts in data.collect(sample)]
    return [np.dstack([np.empty((2, 3, 0)), *(found[rank] for rank in sorted(found))]) for found in by_rank]


def _cone(vectors: np.ndarray, pixel_size: float) -> np.ndarray:
    """The unit vector of a scan's centre, and the square of the distance from it beyond which a position is stray."""
    if not vectors.size:
        return NO_CONE
    centre = np.median(vectors, axis=1)
    centre /= np.linalg.norm(centre) or 1.0
    distances = np.linalg.norm(vectors.T - centre, axis=1)
    most, nearly_all = _STRAY_FACTOR * np.percentile(distances, [_MOST, _NEARLY_ALL], method="lower")
    pixel = np.radians(pixel_size / 3600)
    radius, tighter = max(nearly_all, _VERY_NEAR * pixel), max(most, _NEAR * pixel)
    between = np.count_nonzero((distances > tighter / 2) & (distances <= tighter))
    if between < _NEXT_TO_NOTHING * np.count_nonzero(distances > tighter):
        radius = min(radius, tighter)
    return np.append(centre, radius**2)


def _within(cone: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return vectors[:, ((vectors.T - cone[:3]) ** 2).sum(axis=1) <= cone[3]]
