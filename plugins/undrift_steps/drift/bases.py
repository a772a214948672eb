"""Drift waveforms on one stretch of time. Each function gives (waveforms, samples)."""

from typing import Any

import numpy as np
from scipy import special


def _scaled(time: np.ndarray) -> np.ndarray:
    """Time from 0 to 1. The start is subtracted first, so that times near 1.7e9 s keep their precision."""
    elapsed = time - time.min()
    return elapsed / (elapsed.max() or 1.0)


def polynomial(time: np.ndarray, order: int) -> np.ndarray:
    """Legendre polynomials of degree 0 to `order`, on time scaled to [-1, 1]."""
    return special.legendre_p_all(order, 2 * _scaled(time) - 1)[0]


def cosine(time: np.ndarray, order: int) -> np.ndarray:
    """Cosines that make 0 to `order` half cycles over the stretch."""
    return np.cos(np.pi * np.arange(order + 1)[:, None] * _scaled(time))


def spline(time: np.ndarray, order: int, knot_spacing: float) -> Any:
    """B-splines of degree `order` on even knots about `knot_spacing` apart, as a sparse array."""
    from scipy.interpolate import BSpline  # slow to import

    intervals = int(np.clip(np.round(np.ptp(time) / knot_spacing), 1, len(time)))
    knots = np.clip(np.arange(-order, intervals + order + 1) / intervals, 0, 1)
    return BSpline.design_matrix(_scaled(time), knots, order).T
