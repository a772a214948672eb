"""Turn the arrays that users have into the plain ones that steps and kernels take."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from undrift.errors import UndriftError
from undrift.storage.rows import read_only


def as_numbers(values: Any, name: str, dtype: DTypeLike | None, unit: Any = None) -> np.ndarray:
    """A read-only, native, C-ordered array; a copy only if `values` is not one already.

    A Quantity is converted to `unit`. Masked entries become NaN, or -1 among integers. With no `dtype`, float32
    stays float32 and all else becomes float64.
    """
    mask = getattr(values, "mask", None)
    values = getattr(values, "unmasked", values)
    if isinstance(values, np.ma.MaskedArray):
        values = getattr(values, "quantity", values.data) if getattr(values, "unit", None) else values.data
    if getattr(values, "unit", None) is not None and unit is not None:
        try:
            values = getattr(values, "quantity", values).to_value(unit)
        except ValueError:
            raise UndriftError(f"{name} is in {values.unit}, which cannot be converted to {unit}.") from None
    try:
        array = np.asarray(values)
    except ValueError:
        raise UndriftError(f"The rows of {name} differ in length. Give each length a Scan of its own.") from None
    if array.dtype.kind not in "biuf":
        raise UndriftError(f"{name} must hold real numbers, not {array.dtype}.")
    target: Any = np.dtype(float_type(array.dtype) if dtype is None else dtype)
    if isinstance(mask, np.ndarray) and mask.any():
        array = np.where(mask, np.nan if target.kind == "f" else np.int64(-1), array)
    if target.kind == "i" and array.dtype != target and array.size:
        whole = array.dtype.kind != "f" or (array == np.round(array)).all()
        if not whole or array.min() < np.iinfo(target).min or array.max() > np.iinfo(target).max:
            raise UndriftError(f"{name} must hold whole numbers that fit in {target}.")
    return read_only(np.require(array, target, ["C", "A"]))


def float_type(dtype: np.dtype) -> type:
    """The type that a signal is kept in."""
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64
