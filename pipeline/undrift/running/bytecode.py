"""What a function's instructions read: the values, attributes and modules that they name."""

import dis
import importlib.util
import sys
import types
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from itertools import takewhile
from typing import Any

from undrift.running import libraries

_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")
_ONLY_ADD = ("append", "extend", "add")  # methods that take nothing from their list or set
_DYNAMIC = ("eval", "exec", "__import__", "import_module")


def parts_of(code: types.CodeType) -> list[Any]:
    """What decides the behaviour of some code; not its file or its line numbers."""
    return [
        code.co_code,
        code.co_exceptiontable,
        code.co_consts,
        (code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars),
        (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags),
    ]


@lru_cache(maxsize=1024)
def _instructions(code: types.CodeType) -> list[tuple[str, Any]]:
    """(operation, argument) for the code, and for the functions, lambdas and comprehensions in it."""
    found = [(each.opname, each.argval) for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            found += _instructions(constant)
    return found


def uses(code: types.CodeType, name: str) -> bool:
    """Whether the code reads a global or a built-in of that name."""
    return ("LOAD_GLOBAL", name) in _instructions(code)


def dynamic_lookup(code: types.CodeType) -> str | None:
    """The name of a function with which the code may read what its instructions do not show, if it calls one."""
    if uses(code, "sys") and ("LOAD_ATTR", "modules") in _instructions(code):
        return "sys.modules"
    if any((operation, "import_module") in _instructions(code) for operation in _ATTRIBUTE):
        return "import_module"
    return next((name for name in _DYNAMIC if uses(code, name)), None)


def values_read(code: types.CodeType, names: Mapping[str, Any], operations: Collection[str]) -> dict[str, Any]:
    """Those of `names` that the code loads by these operations. Of a user's module, just the attributes it takes."""
    found = {}
    instructions = _instructions(code)
    for number, (operation, name) in enumerate(instructions):
        if operation not in operations or name not in names:
            continue
        value = names[name]
        following = takewhile(lambda pair: pair[0] in _ATTRIBUTE, instructions[number + 1 : number + 10])
        for _, attribute in following:
            if type(value) in (list, set) and attribute in _ONLY_ADD:
                value = None
            elif _is_users_module(value) and attribute in vars(value):
                value = vars(value)[attribute]
            else:
                break
            name = f"{name}.{attribute}"
        found[name] = value
    return found


def modules_imported(code: types.CodeType, package: str | None) -> list[Any]:
    """What the code imports as it runs. The user's modules are imported now, as they would be then."""
    found: list[Any] = []
    for name, attributes in _imports(code, package):
        if libraries.is_library(name):
            found.append([name, libraries.stamp(name)])
            continue
        try:
            top = __import__(name, fromlist=attributes)
        except Exception:  # the step will meet the same error, and may expect it
            found.append(None)
        else:
            found.append([top, sys.modules.get(name)])
    return found


def _imports(code: types.CodeType, package: str | None) -> Iterator[tuple[str, tuple[str, ...]]]:
    instructions = _instructions(code)
    for number, (operation, name) in enumerate(instructions):
        if operation == "IMPORT_NAME":
            (_, level), (_, attributes) = instructions[number - 2 : number]
            if package or not level:
                yield importlib.util.resolve_name("." * level + name, package), attributes or ()


def _is_users_module(value: Any) -> bool:
    return isinstance(value, types.ModuleType) and not libraries.is_library(value.__name__)
