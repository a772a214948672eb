"""Fingerprints of values and of code: equal only if the things are.

The user's own code counts as it is loaded: a function by its compiled code and by the values that it names, however
deep, and a module by all its values. A library counts by its version or its files.
"""

import copyreg
import dis
import enum
import functools
import hashlib
import math
import sys
import threading
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pydantic

from undrift.products.product import Product
from undrift.running import libraries
from undrift.running.libraries import NoFingerprint
from undrift.steps import Step
from undrift.storage.raw import bytes_of
from undrift.storage.rows import Rows

_PIECE_BYTES = 1 << 23  # of an array that is read at a time
_LITERALS = (type(None), type(...), bool, int, float, complex, str, bytes, range)
_WITHOUT_STATE = (
    type(threading.Lock()),
    type(threading.RLock()),
    types.MemberDescriptorType,
    types.GetSetDescriptorType,
)
_HEAP_TYPE = 1 << 9  # the flag of a class that is not built into Python
_CODE_PARTS = (  # all but its name, file and line numbers
    *("code", "exceptiontable", "consts", "names", "varnames", "freevars", "cellvars"),
    *("argcount", "posonlyargcount", "kwonlyargcount", "flags"),
)
_UNTRACEABLE = {"eval", "exec", "globals", "__import__", "import_module"}  # they find values by text
_OF_ONE_RUN = ("seconds", "reused", "recipe")  # what a history says of the run, not of the result


def fingerprint(value: Any, content_of: Callable[[Path], str] | None = None) -> str:
    """The fingerprint of anything. With `content_of`, a path counts by its last name and `content_of(path)`."""
    try:
        return _Walk(content_of).of(value).hex()
    except RecursionError:
        raise NoFingerprint("values that are nested too deep") from None
    except (AttributeError, TypeError) as error:  # an object that does not keep Python's conventions
        raise NoFingerprint(f"an object that cannot be inspected ({error})") from None


def _hash(kind: str, parts: Iterable[bytes | memoryview]) -> bytes:
    """Each part goes in after its length, so that no two sequences of parts read the same."""
    state = hashlib.sha256(kind.encode() + b"\0")
    for part in parts:
        state.update(len(part).to_bytes(8, "little"))
        state.update(part)
    return state.digest()


class _Walk:
    """One walk over a value and all that it refers to."""

    def __init__(self, content_of: Callable[[Path], str] | None) -> None:
        self._content_of = content_of
        self._done: dict[int, tuple[Any, bytes]] = {}  # the value is kept, or its id might be used again
        self._open: list[int] = []

    def of(self, value: Any) -> bytes:
        if type(value) in _LITERALS:
            return _hash(type(value).__name__, [(hex(value) if type(value) is int else ascii(value)).encode()])
        if id(value) in self._done:
            return self._done[id(value)][1]
        if id(value) in self._open:
            return _hash("circle", [self.of(len(self._open) - self._open.index(id(value)))])
        self._open.append(id(value))
        digest = self._of_new(value)
        self._open.pop()
        self._done[id(value)] = value, digest
        return digest

    def _of_all(self, kind: str, parts: Iterable[Any]) -> bytes:
        return _hash(kind, map(self.of, parts))

    def _of_new(self, value: Any) -> bytes:
        kind = type(value)
        if kind in (list, tuple):
            return self._of_all(kind.__name__, value)
        if kind in (dict, types.MappingProxyType):
            return self._of_all("dict", (part for item in list(value.items()) for part in item))
        if kind in (set, frozenset):
            return _hash("set", sorted(map(self.of, value)))
        if isinstance(value, Rows | np.ndarray | np.generic):
            return _hash("array", self._array_parts(value))
        if isinstance(value, types.ModuleType):
            return self._of_all("module", _module_parts(value))
        if isinstance(value, types.FunctionType):
            return self._of_all("function", _function_parts(value))
        if isinstance(value, types.CodeType):
            return self._of_all("code", [getattr(value, f"co_{part}") for part in _CODE_PARTS])
        if isinstance(value, type):
            return self._of_all("class", _class_parts(value))
        if isinstance(value, PurePath):
            return self._of_all(
                "path", [value.name, self._content_of(Path(value))] if self._content_of else value.parts
            )
        return self._of_all("object", [kind, *_object_parts(value)])

    def _array_parts(self, array: Any) -> Iterator[bytes | memoryview]:
        extras = [getattr(array, name, None) for name in ("unit", "mask", "name")]
        if not libraries.is_library(type(array).__module__):
            extras += [type(array), getattr(array, "__dict__", None)]
        yield self.of([str(array.dtype.descr), array.shape, isinstance(array, np.generic), extras])
        if array.dtype.hasobject:
            yield self.of(np.asarray(array).tolist())
        elif array.size:
            rows = array if isinstance(array, Rows) else np.atleast_1d(np.asarray(array))
            stride = math.ceil(_PIECE_BYTES * len(rows) / max(rows.nbytes, 1))
            for start in range(0, len(rows), stride):
                yield bytes_of(rows[start : start + stride])


def _module_parts(module: types.ModuleType) -> list[Any]:
    if libraries.is_library(module.__name__):
        return [module.__name__, libraries.stamp(module.__name__)]
    return [libraries.compiled_file(module.__name__), _namespace(vars(module))]


def _namespace(names: Mapping[str, Any]) -> dict[str, Any]:
    """The names of a module or class, but for the double-underscored data in which Python keeps its own records."""
    kept = {}
    for name in sorted(names):
        value = names[name]
        is_code = isinstance(value, types.FunctionType | staticmethod | classmethod | property)
        # The function that evaluates a class's annotations holds all of those records.
        if (is_code and name != "__annotate_func__") or not (name.startswith("__") or name == "_abc_impl"):
            kept[name] = value
    return kept


def _function_parts(function: types.FunctionType) -> list[Any]:
    code = function.__code__
    module = function.__globals__.get("__name__", "")
    cells = {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            cells[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    defaults = [function.__defaults__, function.__kwdefaults__]
    if libraries.is_library(module):
        place = [module, code.co_qualname, code.co_firstlineno, libraries.stamp(module)]
        if "__wrapped__" in vars(function) and libraries.is_library(function.__module__):
            return [place, vars(function)["__wrapped__"]]  # a library's own, under one of its decorators
        return [place, cells, defaults] if "<locals>" in code.co_qualname else place
    named, imported = _names_in(code)
    values = {name: function.__globals__[name] for name in sorted(named) if name in function.__globals__}
    stamps = [libraries.stamp(name) for name in sorted(imported)]
    return [code, defaults, cells, _namespace(vars(function)), values, stamps]


def _names_in(code: types.CodeType) -> tuple[set[str], set[str]]:
    """The globals that some code may read, and the libraries that it imports; also in the functions within it."""
    if untraceable := _UNTRACEABLE.intersection(code.co_names):
        raise NoFingerprint(f"{code.co_qualname}, which uses {min(untraceable)}")
    if {"sys", "modules"} <= set(code.co_names):
        raise NoFingerprint(f"{code.co_qualname}, which uses sys.modules")
    named, imported = set(), set()
    instructions = [each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]
    for number, each in enumerate(instructions):
        if each.opname == "IMPORT_NAME":
            level = instructions[number - 2].argval
            if level != 0 or not libraries.is_library(each.argval):
                raise NoFingerprint(f"{code.co_qualname}, which imports a module of yours as it runs")
            imported.add(each.argval)
        elif each.opcode in dis.hasname and "ATTR" not in each.opname and "METHOD" not in each.opname:
            named.add(each.argval)  # `sky.image` is not a notebook's `image`; any other use of a name may be
        elif isinstance(each.argval, types.CodeType):
            inner_named, inner_imported = _names_in(each.argval)
            named |= inner_named
            imported |= inner_imported
    return named, imported


def _class_parts(cls: type) -> list[Any]:
    if not isinstance(cls.__module__, str):  # a helper class of Cython's
        return [cls.__qualname__]
    if libraries.is_library(cls.__module__) and not _made_in_place(cls):
        return [cls.__module__, cls.__qualname__, libraries.stamp(cls.__module__)]
    parts = [cls.__qualname__, cls.__bases__, type(cls), libraries.compiled_file(cls.__module__)]
    if issubclass(cls, pydantic.BaseModel):
        parts.append({name: [field.default, field.default_factory] for name, field in cls.model_fields.items()})
    names = _namespace(vars(cls))
    names.pop("model_fields", None)
    return [*parts, names]


def _made_in_place(cls: type) -> bool:
    """Whether `exec` or a call such as `make_dataclass` made the class, which then bears the wrong module."""
    if cls.__module__ not in ("abc", "builtins", "types") or not cls.__flags__ & _HEAP_TYPE:
        return False
    return getattr(sys.modules[cls.__module__], cls.__name__, None) is not cls


def _object_parts(value: Any) -> list[Any]:
    if isinstance(value, Product):
        history = [{key: item for key, item in entry.items() if key not in _OF_ONE_RUN} for entry in value.history]
        return [value.to_tree(), history]
    if isinstance(value, Step):
        return [value.function]
    if isinstance(value, pydantic.BaseModel):
        return [dict(value), value.__pydantic_private__]
    if isinstance(value, enum.Enum):
        return [value.name, value.value]
    if isinstance(value, _WITHOUT_STATE):
        return []
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if libraries.is_library(type(value).__module__):
        if type(value).__module__.startswith("astropy.units") and hasattr(value, "bases"):
            return [repr(value)]  # a unit, whose attributes are caches
        wrapped = value.__wrapped__ if isinstance(value, staticmethod | classmethod) else None
        if wrapped := wrapped or getattr(value, "__dict__", {}).get("__wrapped__"):  # cached or compiled
            return [wrapped]
    return _pickled_parts(value)


def _pickled_parts(value: Any) -> list[Any]:
    """What pickle would rebuild the value from."""
    reducer = copyreg.dispatch_table.get(type(value))
    try:
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # any class may refuse in its own way
        raise NoFingerprint(f"an object of the type {type(value).__name__}") from None
    if isinstance(reduced, str):  # the name of a global
        module = getattr(value, "__module__", None) or type(value).__module__
        if libraries.is_library(module):
            return [module, reduced, libraries.stamp(module)]
        return [reduced, libraries.compiled_file(module), getattr(value, "__dict__", None)]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]
