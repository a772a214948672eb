"""Work on maps a strip of rows at a time: the threads share it, and its temporary arrays stay in cache."""

import threading
from collections.abc import Callable

import numpy as np

from undrift_steps.toolkit import each_in_threads

_STRIP_PIXELS = 60_000
_ROWS_PER_REACH = 8  # at least, so that the margins add a quarter of the work at most


def by_strips(function: Callable[..., np.ndarray], *maps: np.ndarray, reach: int = 0) -> np.ndarray:
    """`function(*maps)`, which gives a map or a stack of them. A pixel may depend on others up to `reach` rows away."""
    height, width = maps[0].shape
    rows = max(_STRIP_PIXELS // width, _ROWS_PER_REACH * reach, 1)
    if rows >= height:
        return function(*maps)
    whole: list[np.ndarray] = []
    lock = threading.Lock()

    def fill(top: int) -> None:
        first = max(top - reach, 0)
        strip = function(*(image[first : top + rows + reach] for image in maps))
        with lock:
            if not whole:
                whole.append(np.empty((*strip.shape[:-2], height, strip.shape[-1]), strip.dtype))
        whole[0][..., top : top + rows, :] = strip[..., top - first : top - first + rows, :]

    each_in_threads(fill, range(0, height, rows))
    return whole[0]
