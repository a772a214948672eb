"""The frequency and width of a line that keeps its phase for long, from its amplitudes in pieces of the timelines.

A spectrum cannot tell them: its resolution is too coarse, and gaps give even a pure tone wide wings.
Times are in sample intervals.
"""

import numpy as np

Line = tuple[float, float, float]
"""Its frequency, its full width, and its variance."""

PIECES = 12
_COHERENT = 0.7  # the least correlation from one piece to the next; a line with less is as wide as its spectrum says
_NARROWEST = 0.02  # over the scan's length
_TRIALS = 801  # frequencies, within half a cycle for each piece


def piece_edges(live: np.ndarray) -> np.ndarray:
    """The first sample of each piece. They share the samples that are `live` evenly."""
    return np.searchsorted(np.cumsum(live), np.arange(PIECES) * live.sum() / PIECES, "right").clip(max=len(live) - 1)


def piece_products(lines: np.ndarray, good: np.ndarray, wave: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Summed over the timelines: the products of the complex `wave`'s amplitudes in each two pieces."""
    amplitudes = _amplitudes(lines, good, wave, edges)
    return 2 * amplitudes.T @ amplitudes.conj()


def without_tone(lines: np.ndarray, good: np.ndarray, wave: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The timelines less the complex `wave`, fitted to each piece."""
    piece = np.searchsorted(edges, np.arange(len(wave)), "right") - 1
    return lines - 2 * (_amplitudes(lines, good, wave, edges)[:, piece] * wave).real


def _amplitudes(lines: np.ndarray, good: np.ndarray, wave: np.ndarray, edges: np.ndarray) -> np.ndarray:
    counts = np.add.reduceat(good, edges, axis=1, dtype=float)
    return np.add.reduceat(lines * good * wave.conj(), edges, axis=1) / np.maximum(counts, 1)


def sharpened(line: Line, frequency: float, products: np.ndarray, times: np.ndarray) -> Line:
    """The `line` as the mean `products` at that `frequency` show it, if it is steady. `times` are the pieces'."""
    lags = np.subtract.outer(times, times)
    if not (step := np.median(np.diff(times))) > 0:
        return line
    trials = np.linspace(-0.5, 0.5, _TRIALS) / step
    turned = products * np.exp(-2j * np.pi * trials[:, None, None] * lags)
    best = int(turned.real.sum(axis=(1, 2)).argmax())
    # The noise is in each piece's product with itself alone.
    alone, near, far = (np.diagonal(turned[best].real, apart).mean() for apart in (0, 1, PIECES // 2))
    if not (near > _COHERENT * alone and far > 0):
        return line
    longer = np.diagonal(lags, -(PIECES // 2)).mean() - step
    width = max(np.log(near / far) / (np.pi * longer), _NARROWEST / (PIECES * step))
    return (frequency + trials[best], width, near * np.exp(np.pi * width * step)) if width < line[1] else line
