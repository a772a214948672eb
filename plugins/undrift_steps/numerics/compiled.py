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
CACHE_TAGS: list[str] = []
"""Added to the names under which kernels are cached. numba does not notice a change in what a kernel calls."""


def _lean_options() -> dict[str, bool]:
    """Options that only add speed, if this numba has them. It does not promise to."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    wanted = {"_nrt": False, "forceinline": True}
    return {name: value for name, value in wanted.items() if hasattr(CPUTargetOptions, name)}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` at its first call, and cache it on disk if there is a place that can be written."""
    function.__qualname__ = "_".join([function.__qualname__, *CACHE_TAGS])
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS, **options)(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing. It counts no references to arrays, which threads would contend for."""
    return kernel(function, **_lean_options())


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
    size = math.prod(shape)
    buffer = np.zeros(size + 7)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + size].reshape(shape)
