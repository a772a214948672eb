"""Values that neither JSON nor a plain dataset holds whole, as groups of items that they do hold."""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

PREFIX = "undrift."  # of the `kind` of such a group


def is_json(value: Any) -> bool:
    """Whether JSON holds the value. Tuples come back as lists, and NumPy's scalars as Python's."""
    if isinstance(value, np.generic):
        return value.dtype.kind in "biufU" and value.dtype != np.longdouble
    if isinstance(value, list | tuple):
        return all(map(is_json, value))
    if is_plain_mapping(value):
        return all(map(is_json, value.values()))
    return value is None or isinstance(value, bool | int | float | str)


def is_plain_mapping(value: Any) -> bool:
    """Whether the value is a mapping whose keys are all text."""
    if not isinstance(value, Mapping) or _is_a(value, "astropy.io.fits", "Header"):
        return False
    return all(isinstance(key, str) for key in value)


def is_dataset(value: Any) -> bool:
    """Whether the value is an array that an HDF5 dataset holds whole."""
    if not isinstance(value, np.ndarray) or getattr(value, "unit", None) is not None or hasattr(value, "mask"):
        return False
    if value.dtype.kind == "O":
        return all(isinstance(item, str) for item in value.flat)
    return value.dtype.kind in "biufcSU"


def take_apart(value: Any) -> tuple[str, dict[str, Any]] | None:
    """The kind and the items of the group that stands for `value`; None if there is no way to store it."""
    if isinstance(value, np.ndarray):
        found = _array_parts(value)
    elif isinstance(value, PurePath):
        found = "path", {"text": str(value)}
    elif _is_a(value, "astropy.io.fits", "Header"):
        found = "header", {"text": value.tostring()}
    elif isinstance(value, Mapping):
        found = "pairs", {"keys": list(value), "values": list(value.values())}
    elif _is_a(value, "astropy.table", "Table"):
        columns = {name: value[name] for name in value.colnames}
        quantities = _is_a(value, "astropy.table", "QTable")
        found = "table", {"columns": columns, "meta": dict(value.meta), "quantities": quantities}
    else:
        found = _as_yaml(value)
    return None if found is None else (PREFIX + found[0], found[1])


def put_together(kind: str, items: dict[str, Any]) -> Any:
    """The value that `take_apart` gave this kind and these items for."""
    return _BUILDERS[kind.removeprefix(PREFIX)](**items)


def _is_a(value: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing a module that nothing has used."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _array_parts(array: Any) -> tuple[str, dict[str, Any]] | None:
    unit = getattr(array, "unit", None)
    if _is_a(array, "astropy.utils.masked", "Masked"):
        return "astropy_masked", {"data": array.unmasked, "mask": np.asarray(array.mask)}
    if _is_a(array, "astropy.table", "Column") and (unit is not None or hasattr(array, "mask")):
        return "column", {"data": array.data, "unit": None if unit is None else str(unit)}
    if array is np.ma.masked:
        array = np.ma.MaskedArray(0.0, True)
    if isinstance(array, np.ma.MaskedArray):
        return "masked", {"data": array.data, "mask": np.ma.getmaskarray(array), "fill": np.array(array.fill_value)}
    if unit is not None:
        is_quantity = type(array) is sys.modules["astropy.units"].Quantity
        return ("quantity", {"value": np.asarray(array), "unit": str(unit)}) if is_quantity else _as_yaml(array)
    if array.dtype.names:
        return "records", {"shape": array.shape, "fields": {name: array[name] for name in array.dtype.names}}
    if array.dtype.kind in "mM":
        return "times", {"counts": np.asarray(array).astype(np.int64), "dtype": array.dtype.name}
    return None


def _as_yaml(value: Any) -> tuple[str, dict[str, Any]] | None:
    """astropy's YAML holds times, coordinates, units, dates, sets and more, and runs nothing when it is loaded."""
    from astropy.io.misc import yaml

    try:
        text = yaml.dump(value)
        yaml.load(text)
    except Exception:  # any class may fail in its own way
        return None
    return "yaml", {"text": text}


def _from_yaml(text: str) -> Any:
    from astropy.io.misc import yaml

    return yaml.load(text)


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key


def _quantity(value: np.ndarray, unit: str) -> Any:
    from astropy import units

    return units.Quantity(value, units.Unit(unit, parse_strict="silent"), dtype=value.dtype)


def _astropy_masked(data: Any, mask: np.ndarray) -> Any:
    from astropy.utils.masked import Masked

    return Masked(data, mask=mask)


def _column(data: Any, unit: str | None) -> Any:
    from astropy.table import Column, MaskedColumn

    return (MaskedColumn if hasattr(data, "mask") else Column)(data, unit=unit)


def _table(columns: dict[str, Any], meta: dict[str, Any], quantities: bool) -> Any:
    from astropy.table import QTable, Table

    return (QTable if quantities else Table)(columns, meta=meta)


def _header(text: str) -> Any:
    from astropy.io import fits

    return fits.Header.fromstring(text)


def _records(shape: list[int], fields: dict[str, np.ndarray]) -> np.ndarray:
    records = np.empty(shape, [(name, field.dtype, field.shape[len(shape) :]) for name, field in fields.items()])
    for name, field in fields.items():
        records[name] = field
    return records


_BUILDERS: dict[str, Callable[..., Any]] = {
    "astropy_masked": _astropy_masked,
    "column": _column,
    "header": _header,
    "masked": lambda data, mask, fill: np.ma.MaskedArray(data, mask, fill_value=fill),
    "pairs": lambda keys, values: dict(zip(map(_hashable, keys), values, strict=True)),
    "path": lambda text: Path(text),
    "quantity": _quantity,
    "records": _records,
    "table": _table,
    "times": lambda counts, dtype: counts.astype(dtype),
    "yaml": _from_yaml,
}
