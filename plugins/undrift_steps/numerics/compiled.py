"""How kernels are compiled, and the form in which they take flags and weights.

Kernels release the GIL and use no threads of their own: the caller runs them on blocks, from as many as it likes.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Sums may be reordered, which lets them be vectorised, but NaN and infinity keep their meaning.
# Only numba's isfinite is lost, which is x - x: compare with infinity instead.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` at its first call, and cache it on disk if there is a place that can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS, **options)(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing. It counts no references to arrays, which threads would contend for."""
    return kernel(function, _nrt=False, forceinline=True)


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only, C-ordered view. To numba that is a type of its own, so inputs must be one or the other always."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def compact(array: np.ndarray) -> np.ndarray:
    """Flags or weights for a kernel: (timelines, 1) where they are broadcast along time, else as they are."""
    return frozen(array[:, :1] if array.strides[1] == 0 else array)


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that start on a cache line. Adding four numbers that straddle two lines takes several times as long."""
    room = np.zeros(math.prod(shape) + 7)
    return room[-room.ctypes.data % 64 // 8 :][: len(room) - 7].reshape(shape)
