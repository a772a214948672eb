"""Give every sample its pixel."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from undrift import (
    Angle,
    Block,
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
from undrift_steps.numerics.gnomonic import NO_CONE, STRAY, to_pixels, unit_vectors, widen_extent
from undrift_steps.toolkit import (
    Placer,
    directions_of,
    gnomonic_matrix,
    grid_of,
    nothing_left,
    read_image,
    require_room_to_finish,
    tangent_wcs,
    with_flag,
)

_STRAY_FACTOR = 5  # times the radius that holds 98% of a scan
_WIDEST = 80.0  # degrees from the centre; a gnomonic grid diverges at 90


@step
def project(
    data: Timelines,
    *,
    pixel_size: Annotated[
        Angle | None, Field(gt=0, description="A bare number is arcsec. Default: the band's archive pixel.")
    ] = None,
    frame: Annotated[Literal["icrs", "galactic"], Field(description="The grid's coordinates.")] = "icrs",
    like: Annotated[InputPath | None, Field(description="A FITS image whose grid to use, in any projection.")] = None,
) -> Timelines:
    """Put the timelines on a gnomonic grid that fits them, or on the grid of a FITS image.

    A position far from all the rest of its scan is flagged and reported. Timelines that have their pixels already
    keep them, unless a parameter asks for another grid.
    """
    if like is not None and (pixel_size is not None or frame != "icrs"):
        warn("'like' sets the whole grid, so pixel_size and frame were not used.")
    if (like, pixel_size, frame) == (None, None, "icrs") and all(scan.pixel is not None for scan in data.scans):
        require_room_to_finish(data, grid_of(data))
        note("The timelines have their pixels already.")
        return data
    if like is not None:
        grid, cones = read_image(like).grid, [NO_CONE] * len(data.scans)
    elif size := pixel_size or data.meta.get("pixel_size"):
        grid, cones = _fit_grid(data, size, frame)
    else:
        raise UndriftError("These timelines name no usual pixel size. Give project a pixel_size, like '6 arcsec'.")
    require_room_to_finish(data, grid)
    placer = Placer(grid)
    counts: list[tuple[np.integer, np.integer]] = []

    def place(block: Block) -> dict[str, np.ndarray]:
        if placer.matrix is not None:
            pixel = to_pixels(directions_of(block), placer.matrix, cones[block.index], grid.shape)
        else:
            x, y = np.floor(np.add(placer(block), 0.5))
            pixel = np.where((x >= 0) & (x < grid.shape[1]) & (y >= 0) & (y < grid.shape[0]), y * grid.shape[1] + x, -1)
        if pixel.min() >= 0:
            return {"pixel": pixel}
        counts.append((np.count_nonzero((pixel == STRAY) & block.good), np.count_nonzero(pixel < 0)))
        return {"pixel": np.maximum(pixel, -1)} | with_flag(block, pixel == STRAY, Flag.POINTING)

    projected = data.rewrite(place, "pixels", grid=grid)
    strays, outside = workspace().comm.allreduce(np.array([(0, 0), *counts]).sum(axis=0))
    if outside == data.size:
        raise UndriftError(f"No sample falls on the grid of {like}. Is it the same field?")
    if strays:
        warn(f"Flagged {counted(strays, 'stray position')}, far from the rest of the scan. Check the pointing.")
    if like is not None and outside:
        note(f"{outside / data.size:.1%} of the samples fall outside the grid of {like.name}.")
    note(grid=f"{grid.shape[0]} x {grid.shape[1]}")
    return projected


def _fit_grid(data: Timelines, pixel_size: float, frame: str) -> tuple[Grid, list[np.ndarray]]:
    """The smallest grid that holds the good samples, and for each scan the cone outside which a sample is stray."""
    from astropy.coordinates import SkyCoord

    cones, kept = [], []
    for vectors in _some_directions(data):
        cones.append(_cone(vectors, pixel_size))
        kept.append(vectors[:, ((vectors.T - cones[-1][:3]) ** 2).sum(axis=1) <= cones[-1][3]])
    vectors = np.concatenate(kept, axis=1)
    if not vectors.size:
        raise nothing_left(data)
    mean = vectors.mean(axis=1)
    if (mean @ vectors).min() <= np.cos(np.radians(_WIDEST)) * np.linalg.norm(mean):
        raise UndriftError(
            f"The samples lie more than {_WIDEST:.0f} degrees from their centre, too far for a gnomonic grid. Check "
            "the unit of the angles, or give 'like' a FITS image in another projection."
        )
    centre = SkyCoord(*mean, representation_type="cartesian").transform_to(frame).spherical
    wcs = tangent_wcs(centre.lon.deg, centre.lat.deg, pixel_size, frame)
    matrix = gnomonic_matrix(wcs)
    if matrix is None:
        raise UndriftError(f"Pixels of {pixel_size:g} arcsec are too small to place samples in.")

    def add(least: np.ndarray, block: Block) -> None:
        widen_extent(least, directions_of(block), matrix, cones[block.index], block.flags, BAD)

    least = data.accumulate(lambda: np.full(4, np.inf), add, "extent", how="min")
    first = np.floor(least[:2] + 0.499999)  # a sample on an edge stays inside, however it is rounded later
    width, height = np.floor(0.500001 - least[2:]) - first + 1
    if width * height > min(max(1e7, 100 * data.size), 2e9):
        raise UndriftError(
            f"The grid would have {height:,.0f} x {width:,.0f} pixels ({size_text(8 * width * height)} a layer) for "
            f"{data.size:,} samples. The likely cause: a pixel_size that is too small ({pixel_size:g} arcsec), scans "
            "of different fields, or stray pointing."
        )
    wcs.wcs.crpix = 1 - first
    wcs.wcs.set()
    return Grid((int(height), int(width)), wcs), cones


def _some_directions(data: Timelines) -> list[np.ndarray]:
    """For each scan, unit vectors of a sparse lattice of good samples, the same however it is cut into blocks."""
    alive = [np.flatnonzero(np.concatenate(parts)) for parts in data.collect(lambda block: block.good.any(axis=1))]
    chosen = [rows[:: len(rows) // 16 | 1] for rows in alive]

    def sample(block: Block) -> np.ndarray:
        found, rows = [np.empty((3, 0))], chosen[block.index]
        for row in rows[(rows >= block.rows.start) & (rows < block.rows.stop)]:
            line = Block(block.scan, block.index, slice(row, row + 1))
            good = np.flatnonzero(line.good)
            good = good[:: -(-len(good) // 2000)]
            found.append(unit_vectors(*(angle[0, good] for angle in line.coordinates())))
        return np.concatenate(found, axis=1)

    return [np.concatenate(parts, axis=1) for parts in data.collect(sample)]


def _cone(vectors: np.ndarray, pixel_size: float) -> np.ndarray:
    if not vectors.size:
        return NO_CONE
    centre = np.median(vectors, axis=1)
    centre /= np.linalg.norm(centre) or 1.0
    radius = np.percentile(np.linalg.norm(vectors.T - centre, axis=1), 98, method="lower")
    return np.append(centre, max(_STRAY_FACTOR * radius, 100 * np.radians(pixel_size / 3600)) ** 2)
