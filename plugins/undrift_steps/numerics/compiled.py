"""How kernels are compiled, and the form in which they take flags and weights.

Kernels release the GIL and use no threads of their own: the caller runs them on blocks, from as many as it likes.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Sums may be reordered, which lets them be vectorised, but NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` at its first call, and cache it on disk if there is a place that can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only, C-ordered view. To numba that is a type of its own, so inputs must be one or the other always."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def compact(array: np.ndarray) -> np.ndarray:
    """Flags or weights for a kernel: (timelines, 1) where they are broadcast along time, else as they are."""
    return frozen(array[:, :1] if array.strides[1] == 0 else array)
