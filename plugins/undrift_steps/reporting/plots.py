"""Pictures of timelines, and what all pictures share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from undrift import Block, Flag, Scan
from undrift.sdk import BAD

_IMAGE_ROWS, _IMAGE_COLUMNS = 512, 1500  # more than a screen shows
_TRACK_POINTS = 20_000
_MOST_LEGS_IN_TIME, _MOST_LEGS_ON_SKY = 30, 12  # labels; more would overlap
_GAP = 5  # times the usual interval between samples; no line is drawn across a longer one
_FLAG_COLOURS = {
    Flag.INPUT: "tab:red",
    Flag.NOT_FINITE: "black",
    Flag.DEAD: "tab:brown",
    Flag.SATURATED: "gold",
    Flag.OFF_SCAN: "tab:gray",
    Flag.POINTING: "tab:olive",
    Flag.GLITCH: "magenta",
    Flag.JUMP: "tab:purple",
    Flag.UNFITTED: "tab:cyan",
    Flag.PLUGIN: "tab:pink",
    Flag.MASKED: "tab:green",
}


def new_figure(size: tuple[float, float] | None = None) -> Any:
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


@dataclass(frozen=True)
class Line:
    """One timeline, and what it was earlier, if that is known."""

    detector: int
    signal: np.ndarray
    flags: np.ndarray
    before: np.ndarray | None


def lines_of(block: Block, detectors: Sequence[int], before: Scan | None) -> list[Line]:
    """Those of the `detectors` that are in the block."""
    lines = []
    for row in detectors:
        if block.rows.start <= row < block.rows.stop:
            line = Block(block.scan, block.index, slice(row, row + 1))
            lines.append(Line(row, line.signal[0], line.flags[0], None if before is None else before.signal[row]))
    return lines


def image_rows(block: Block) -> np.ndarray:
    """The block's rows of a detector-by-time image: each less its median, and averaged in time. NaN where bad."""
    detectors, samples = block.scan.shape
    every = math.ceil(detectors / _IMAGE_ROWS)
    rows = slice(-block.rows.start % every, None, every)
    good = block.good[rows]
    signal = np.where(good, block.signal[rows], 0.0)
    for line, use in zip(signal, good, strict=True):
        line[use] -= np.median(line[use]) if use.any() else 0
    starts = np.arange(0, samples, math.ceil(samples / _IMAGE_COLUMNS))
    counts = np.add.reduceat(good, starts, axis=1, dtype=int)
    return np.add.reduceat(signal, starts, axis=1) / np.where(counts, counts, np.nan)


def track_of(block: Block) -> list[np.ndarray]:
    """If the block has its scan's middle detector: some of its positions, as rows of x, y and leg."""
    scan = block.scan
    middle = scan.shape[0] // 2
    if not block.rows.start <= middle < block.rows.stop:
        return []
    line = Block(scan, block.index, slice(middle, middle + 1))
    if scan.has_positions:
        x, y = line.coordinates()
    elif scan.pixel is not None and scan.grid is not None:
        y, x = np.divmod(np.where(line.pixel >= 0, line.pixel, np.nan), scan.grid.shape[1])
    else:
        return []
    x = np.where(line.flags & Flag.POINTING, np.nan, x)
    return [np.array([x[0], y[0], scan.leg])[:, :: math.ceil(scan.shape[1] / _TRACK_POINTS)]]


def draw_line(axes: Any, scan: Scan, line: Line, unit: str) -> None:
    """A timeline, with its flagged samples by reason."""
    time = _elapsed(scan)
    good = line.flags & BAD == 0
    if line.before is None:
        shown = line.signal
        _draw_curve(axes, time, np.where(good, shown, np.nan), lw=0.6, color="C0")
    else:
        shown = line.before
        level = np.median(line.signal[good]) if good.any() else 0.0
        _draw_curve(axes, time, np.where(good, shown, np.nan), lw=0.6, color="C0", label="before")
        removed = np.where(good, shown - line.signal + level, np.nan)
        _draw_curve(axes, time, removed, lw=1.2, color="C1", label="removed")
    limits = axes.get_ylim() if good.any() else None  # a bad sample may be anything
    reasons = np.where(good, line.flags, line.flags & BAD)  # that a bad sample is also masked means nothing
    present = [flag for flag in Flag if (reasons & flag).any()]
    for flag in present:
        flagged = reasons & flag != 0
        values = np.clip(np.nan_to_num(shown[flagged], nan=-np.inf), *limits) if limits else shown[flagged]
        colour = _FLAG_COLOURS.get(flag, "black")
        label = str(flag.name).lower().replace("_", " ")
        axes.plot(time[flagged], values, ".", ms=3, color=colour, label=label, clip_on=False, in_layout=False)
    axes.set_ylim(limits)
    axes.set_ylabel(f"detector {line.detector}\n{unit}".strip(), parse_math=False)
    if present or line.before is not None:
        axes.legend(loc="upper right", fontsize="x-small", ncols=4)


def draw_fit(axes: Any, examples: Sequence[Mapping[str, Any]]) -> None:
    """A timeline as the first of successive fits found it, and the sum of the drifts that they took from it."""
    first = examples[0]
    drift = np.sum([example["drift"] for example in examples], axis=0)
    residual = first["signal"] - drift
    level = np.nanmedian(residual) if np.isfinite(residual).any() else 0.0  # no fit can know the zero level
    _draw_curve(axes, first["time"], first["signal"], lw=0.6, color="0.55", label="before the fits")
    _draw_curve(axes, first["time"], drift + level, lw=1.2, color="C1", label="fitted drift")
    axes.set_ylabel(f"detector {first['detector']}")
    axes.legend(loc="upper right", fontsize="x-small", ncols=2)


def label_time(top: Any, bottom: Any, scan: Scan) -> None:
    """Name the time below the lowest panel, and number the legs above the highest."""
    bottom.set_xlabel(_time_label(scan))
    legs, starts, lengths = np.unique(scan.leg, return_index=True, return_counts=True)
    middles = _elapsed(scan)[starts + lengths // 2]
    shown = np.flatnonzero((legs > 0) & np.isfinite(middles))
    if len(shown) > 1:
        shown = shown[:: math.ceil(len(shown) / _MOST_LEGS_IN_TIME)]
        above = top.secondary_xaxis("top", xlabel="leg")
        above.set_xticks(middles[shown], legs[shown], fontsize="x-small")


def draw_detectors(axes: Any, scan: Scan, image: np.ndarray, unit: str) -> None:
    """The image from `image_rows`. Its columns are evenly spaced in samples, whatever gaps the time has."""
    _draw_rows(axes, image, (0, scan.shape[1], -0.5, scan.shape[0] - 0.5), unit)
    axes.set(xlabel="sample", ylabel="detector")
    axes.set_title("Each timeline less its median; grey is flagged", fontsize="medium")


def draw_legs(axes: Any, scan: Scan, line: Line, unit: str) -> None:
    """One timeline as an image with a row for each leg, in which a bad leg stands out."""
    legs, lengths = np.unique(scan.leg[scan.leg > 0], return_counts=True)
    columns = min(int(lengths.max()), _IMAGE_COLUMNS)
    image = np.full((legs[-1] - legs[0] + 1, columns), np.nan)
    signal = np.where(line.flags & BAD, np.nan, line.signal)
    for leg in legs:
        values = signal[scan.leg == leg]
        row = values[np.arange(columns) * len(values) // columns]
        if np.isfinite(row).any():
            image[leg - legs[0]] = row - np.nanmedian(row)
    _draw_rows(axes, image, (0, 1, legs[0] - 0.5, legs[-1] + 0.5), unit)
    axes.set(xlabel="fraction of the leg", ylabel="leg")
    axes.set_title("Each leg less its median; grey is flagged", fontsize="medium")


def _draw_rows(axes: Any, image: np.ndarray, extent: tuple[float, ...], unit: str) -> None:
    from matplotlib import colormaps
    from matplotlib.ticker import MaxNLocator

    colours = colormaps["viridis"].with_extremes(bad="0.8")
    style = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"} | colour_limits(image)
    picture = axes.imshow(image, extent=extent, cmap=colours, **style)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.figure.colorbar(picture, ax=axes, extend=clipped_ends(image, picture.norm)).set_label(unit, parse_math=False)


def draw_tracks(axes: Any, tracks: Mapping[int, np.ndarray], chosen: int, on_sky: bool) -> None:
    """The tracks of the scans, with the `chosen` one in colour and its legs numbered at their starts."""
    from matplotlib.ticker import MaxNLocator

    x, y, leg = tracks[chosen]
    placed = np.isfinite(x) & np.isfinite(y)
    if not placed.any():
        return
    centre = x[placed][placed.sum() // 2]

    def unwrapped(ra: np.ndarray) -> np.ndarray:
        return (ra - centre + 180) % 360 - 180 + centre if on_sky else ra

    for index, track in tracks.items():
        style = {"color": "C0", "zorder": 3} if index == chosen else {"color": "0.8"}
        axes.plot(unwrapped(track[0]), track[1], lw=0.6, **style)
    legs, starts = np.unique(leg[placed], return_index=True)
    every = math.ceil(len(legs) / _MOST_LEGS_ON_SKY)
    for number, start in zip(legs[::every], starts[::every], strict=True):
        if number > 0:
            place = unwrapped(x[placed][start]), y[placed][start]
            axes.annotate(f"{number:.0f}", place, fontsize="x-small", color="C3", zorder=4)
    axes.set_title("Track of the middle detector, with its legs", fontsize="medium")
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.ticklabel_format(useOffset=False)
    if on_sky:
        axes.set(xlabel="Right ascension (deg)", ylabel="Declination (deg)")
        axes.set_aspect(1 / max(np.cos(np.radians(np.median(y[placed]))), 0.01), adjustable="datalim")
        axes.invert_xaxis()
    else:
        axes.set(xlabel="x (pixels)", ylabel="y (pixels)")


def _draw_curve(axes: Any, time: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """A line that is broken at the gaps in time."""
    steps = np.diff(time)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    gaps = np.flatnonzero(steps > _GAP * usual) + 1
    axes.plot(np.insert(time, gaps, np.nan), np.insert(values, gaps, np.nan), **style)


def _elapsed(scan: Scan) -> np.ndarray:
    return scan.time - np.nanmin(scan.time)


def _time_label(scan: Scan) -> str:
    return "time from the start of the scan (s)" if scan.timed else "sample"


def colour_limits(values: np.ndarray) -> dict[str, float]:
    """Colour limits that a few outliers do not set."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return {}
    low, high = np.percentile(finite, [0.5, 99.5])
    return {"vmin": low, "vmax": high} if low < high else {"vmin": finite.min(), "vmax": finite.max()}


def clipped_ends(values: np.ndarray, norm: Any) -> str:
    """The ends of a colour bar that get an arrow, because values lie beyond them."""
    finite = values[np.isfinite(values)]
    if not finite.size or not norm.scaled():
        return "neither"
    return ("neither", "min", "max", "both")[int(finite.min() < norm.vmin) + 2 * int(finite.max() > norm.vmax)]
