"""The report's figures, each as the address of an inline PNG; None where there is nothing to show."""

import base64
import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from undrift import Grid, SkyMap, Timelines
from undrift_steps.numerics.spectra import model_spectrum
from undrift_steps.toolkit import Drift

_MOST_PIXELS = 800  # a side


def _inline(figure: Figure) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=130, metadata={"Software": None})
    figure.clear()
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _literal(text: object) -> str:
    """Text that matplotlib will not take for a formula."""
    return str(text).replace("$", r"\$")


def _shrunk(image: np.ndarray) -> tuple[np.ndarray, int]:
    """The image averaged down to what a page can show, and by what factor."""
    factor = -(-max(image.shape) // _MOST_PIXELS)
    padded = np.pad(image * 1.0, [(0, -length % factor) for length in image.shape], constant_values=np.nan)
    cells = padded.reshape(len(padded) // factor, factor, -1, factor)
    seen = np.isfinite(cells)
    counts = seen.sum(axis=(1, 3))
    return cells.sum(axis=(1, 3), where=seen) / np.where(counts > 0, counts, np.nan), factor


def _draw(sky: SkyMap, values: np.ndarray, name: str) -> str:
    values, factor = _shrunk(np.where(np.isfinite(sky.image), values, np.nan))
    wcs = sky.grid.wcs if sky.grid.wcs is None or factor == 1 else sky.grid.wcs[::factor, ::factor]
    figure = Figure((6.2, 5), layout="constrained")
    shown = SkyMap(values, values, values, Grid(values.shape, wcs), sky.unit)
    finite = values[np.isfinite(values)]
    low, usual, high = np.percentile(finite, [1, 90, 99.8]) if len(finite) else (0, 0, 0)
    if name != "image":
        shown.plot(name, figure=figure, cmap="viridis", **({"vmax": 2 * usual} if high > 2 * usual > 0 else {}))
    elif high - low > 8 * (usual - low) > 0:  # bright sources would leave the rest black
        shown.plot(figure=figure, norm=AsinhNorm(max(abs(low), abs(usual)), low, high))
    else:
        shown.plot(figure=figure)
    return _inline(figure)


def layer(sky: SkyMap, name: str) -> str:
    return _draw(sky, getattr(sky, name), name)


def before(sky: SkyMap, fits: Sequence[Drift]) -> str | None:
    image = fits[0].map_before if fits else None
    return None if image is None or image.shape != sky.grid.shape else _draw(sky, image, "image")


def timelines(fits: Mapping[str, Drift], unit: str | None) -> str | None:
    """A row for the first two fits and the last, and a column for each of the first two scans."""
    shown = [(name, drift) for name, drift in fits.items() if drift.examples]
    if not (shown := shown[:2] + shown[2:][-1:]):
        return None
    figure, columns = Figure((12, 2.3 * len(shown) + 0.3), layout="constrained"), min(2, len(shown[0][1].examples))
    for row, (name, drift) in zip(figure.subplots(len(shown), columns, squeeze=False), shown, strict=True):
        for axes, example in zip(row, drift.examples, strict=False):
            axes.plot(example["time"], example["signal"], ".", ms=1.5, color="0.55", label="data")
            axes.plot(example["time"], example["drift"], color="C3", lw=1.2, label="fitted drift")
            axes.set_title(_literal(f"{name}: scan {example['scan']}, detector {example['detector']}"), size=10)
            axes.set(xlabel="time (s)", ylabel=_literal(unit or ""))
    figure.axes[0].legend(markerscale=5, fontsize=9)
    return _inline(figure)


def convergence(fits: Mapping[str, Drift]) -> str | None:
    if not (paths := {name: drift.residuals for name, drift in fits.items() if np.any(drift.residuals > 0)}):
        return None
    figure = Figure((6.2, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="iteration", ylabel="relative residual")
    for name, path in paths.items():
        axes.semilogy(np.append(1, path), label=_literal(name))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend(fontsize=9)
    return _inline(figure)


def weak_modes(drift: Drift) -> str:
    assert drift.weak_maps is not None
    figure = Figure((12, 2.4), layout="constrained")
    for number, image in enumerate(drift.weak_maps, 1):
        axes = figure.add_subplot(1, max(len(drift.weak_maps), 4), number, xticks=[], yticks=[], title=f"mode {number}")
        axes.imshow(_shrunk(image)[0], origin="lower", cmap="RdBu_r", vmin=-1, vmax=1)
    return _inline(figure)


def spectra(data: Timelines) -> str | None:
    if not (scans := [(n, scan) for n, scan in enumerate(data.scans) if scan.meta.get("noise_spectrum")][:6]):
        return None
    figure = Figure((6.2, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="frequency (Hz)", ylabel="power (variance of a sample)")
    for colour, (number, scan) in enumerate(scans):
        frequency, power = (scan.meta["noise_spectrum"][name] for name in ("frequency", "power"))
        if not np.any(power > 0):
            continue
        usual = [np.median(scan.detectors[f"noise_{name}"]) for name in ("white", "knee", "slope")]
        axes.loglog(frequency, power, "o", ms=3, color=f"C{colour}", label=f"scan {number}")
        axes.loglog(frequency, model_spectrum(frequency, *usual), color=f"C{colour}", lw=1)
        if common := scan.meta.get("common_noise"):
            level = model_spectrum(frequency, **common) - common["white"] ** 2
            axes.loglog(frequency, level, "--", color=f"C{colour}", lw=1, scaley=False)
    if not axes.lines:
        return None
    axes.grid(alpha=0.3)
    axes.legend(fontsize=9)
    return _inline(figure)
