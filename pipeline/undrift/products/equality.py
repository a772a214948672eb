"""Whether two products hold the same."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from undrift.storage.rows import Rows
from undrift.storage.values import is_json, take_apart

_SAMPLES_AT_ONCE = 1 << 20


def same(one: Any, other: Any) -> bool:
    """Whether all that would be stored of two values is equal. NaN equals NaN."""
    if one is other:
        return True
    if hasattr(one, "to_tree") and hasattr(other, "to_tree"):
        return getattr(one, "kind", None) == getattr(other, "kind", None) and same(one.to_tree(), other.to_tree())
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(same(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(same, one, other, strict=True))
    if is_json(one) and is_json(other):
        return bool(one == other or (one != one and other != other))
    if isinstance(one, Rows) or isinstance(other, Rows):
        if np.shape(one) != np.shape(other):
            return False
        stride = 1 + _SAMPLES_AT_ONCE * len(one) // max(one.size, 1)
        parts = (slice(start, start + stride) for start in range(0, len(one), stride))
        return all(same(one[rows], other[rows]) for rows in parts)
    if any(pieces := [take_apart(one), take_apart(other)]):
        return same(*pieces)
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.array_equal(one, other, equal_nan={one.dtype.kind, other.dtype.kind} <= set("fc"))
    return type(one) is type(other) and bool(one == other)
