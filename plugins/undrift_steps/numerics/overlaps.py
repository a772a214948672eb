"""The exact overlap of a circle with the pixels of an image."""

import numpy as np


def circle_overlap(x: np.ndarray, y: np.ndarray, radius_x: float, radius_y: float) -> np.ndarray:
    """The share of each pixel that lies in a circle, (len(y), len(x)).

    `x` and `y` are the pixels' centres, one apart, measured from the circle's. The radius is given in pixels along
    each axis, since pixels need not be square.
    """
    if not (len(x) and len(y) and radius_x):
        return np.zeros((len(y), len(x)))
    edges_x = np.append(x - 0.5, x[-1] + 0.5) / radius_x
    edges_y = np.append(y - 0.5, y[-1] + 0.5) / radius_y
    areas = _area_up_to(edges_x[np.newaxis, :], edges_y[:, np.newaxis])
    shares = np.diff(np.diff(areas, axis=0), axis=1) * radius_x * radius_y
    nearest_x = np.maximum(abs(x) - 0.5, 0) / radius_x
    nearest_y = np.maximum(abs(y) - 0.5, 0) / radius_y
    touched = np.hypot(nearest_x[np.newaxis, :], nearest_y[:, np.newaxis]) < 1
    return np.where(touched, np.clip(shares, 0, 1), 0.0)


def _area_up_to(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The signed area of the unit circle within the rectangle from its centre to (x, y)."""
    width, height = np.minimum(abs(x), 1), np.minimum(abs(y), 1)
    under_top = np.minimum(width, np.sqrt(1 - height**2))  # from here on the arc is lower than the rectangle
    return np.sign(x) * np.sign(y) * (under_top * height + _under_arc(width) - _under_arc(under_top))


def _under_arc(x: np.ndarray) -> np.ndarray:
    return (x * np.sqrt(1 - x**2) + np.arcsin(x)) / 2
