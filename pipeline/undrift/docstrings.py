"""Write sections of docstrings in the numpydoc format."""

import inspect
import textwrap
from collections.abc import Iterable
from typing import Any

_WIDTH = 100


def entry(name: str, kind: str, description: str = "", default: Any = inspect.Parameter.empty) -> str:
    """One item of a section such as Parameters."""
    head = " : ".join(filter(None, [name, kind]))
    if default is not inspect.Parameter.empty:
        head += ", optional" if default is None else f", default {default!r}"
    return "\n".join([head, *textwrap.wrap(description, _WIDTH, initial_indent="    ", subsequent_indent="    ")])


def section(heading: str, entries: Iterable[str]) -> str:
    """A section, to be added to the end of a docstring; nothing if it has no entries."""
    text = "\n".join(entries)
    return f"\n\n{heading}\n{'-' * len(heading)}\n{text}" if text else ""


def documented[C: type](cls: C) -> C:
    """Give a class's docstring a Parameters section from its signature, unless it has one.

    Parameters
    ----------
    cls : type

    Returns
    -------
    type
        The same class, so that this can be a decorator.
    """
    written = inspect.getdoc(cls) or ""
    if "Parameters\n---" not in written:
        entries = [
            entry(name, _type_of(parameter), default=parameter.default)
            for name, parameter in inspect.signature(cls).parameters.items()
            if not name.startswith("_")
        ]
        cls.__doc__ = written + section("Parameters", entries)
    return cls


def _type_of(parameter: inspect.Parameter) -> str:
    return "object" if parameter.annotation is parameter.empty else inspect.formatannotation(parameter.annotation)
