"""Several float64 as one value, for kernels that scatter and gather: the compiler cannot vectorise those itself.

They are held in the processor's registers if this numba allows, which rests on its internals. If not, or if the
environment variable UNDRIFT_PLAIN_VECTORS is set, they are tuples: the results are the same, and come more slowly.

Vectors add, subtract, multiply and divide element by element. Indices count elements of a C-ordered array, whatever
its shape, and are not checked.
"""

import importlib
import os
import warnings
from types import ModuleType

import numpy as np

from undrift_steps.numerics.compiled import CACHE_TAGS, lean_kernel


def _choose() -> ModuleType:
    if not os.environ.get("UNDRIFT_PLAIN_VECTORS"):
        try:
            registers = importlib.import_module("undrift_steps.numerics.register_vectors")
            registers.check()
            return registers
        except Exception as error:  # whatever a change to numba's internals may raise
            warnings.warn(
                f"undrift's fast kernels do not work with this numba, so it will be slower: {error!r:.200}",
                stacklevel=2,
            )
    CACHE_TAGS.append("plain")
    return importlib.import_module("undrift_steps.numerics.plain_vectors")


_vectors = _choose()

WIDTH: int = _vectors.WIDTH
"""How many samples a kernel takes at a time."""
LANES: int = _vectors.LANES
"""How many timelines a recursive filter takes at a time."""
in_lanes, load_lanes = _vectors.in_lanes, _vectors.load_lanes
gather_lanes, scatter_lanes = _vectors.gather_lanes, _vectors.scatter_lanes
quad, load_quad = _vectors.quad, _vectors.load_quad
repeated, load, store, total = _vectors.repeated, _vectors.load, _vectors.store, _vectors.total
gather_pairs, scatter_pairs, prefetch = _vectors.gather_pairs, _vectors.scatter_pairs, _vectors.prefetch
# An upgrade leaves release 0.1.0's kernel caches behind, and numba looks this name up before it finds them stale.
Vector = getattr(_vectors, "Vector", None)
_AHEAD = 2  # rows


@lean_kernel
def fetch_ahead(array: np.ndarray, row: int, sample: int) -> None:
    """Ask for a later row's sample. The processor does not foresee the jump from row to row."""
    prefetch(array, (row + _AHEAD) * array.shape[1] + sample)
