"""Docstrings in the numpydoc format, generated from signatures."""

import ast
import dataclasses
import inspect
import itertools
import re
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

C = TypeVar("C", bound=type)
_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
_WIDTH = 100


class Generated:
    """As the `__doc__` of a class: `text` for the class, and `make(instance)` for each instance, on demand."""

    def __init__(self, text: str, make: Callable[[Any], str]) -> None:
        self.text = text
        self.make = make

    def __get__(self, instance: Any, owner: type | None = None) -> str:
        return self.text if instance is None else self.make(instance)


def entry(name: str, kind: str, description: str = "", default: Any = inspect.Parameter.empty) -> str:
    """One item of a section such as Parameters."""
    head = " : ".join(filter(None, [name, kind]))
    if default is not inspect.Parameter.empty:
        head += ", optional" if default is None else f", default {default!r}"
    return "\n".join([head, *textwrap.wrap(description, _WIDTH, initial_indent="    ", subsequent_indent="    ")])


def sections_of(docstring: str) -> tuple[str, dict[str, str]]:
    """The text before the first heading, and the text below each heading."""
    opening, *rest = _HEADING.split(docstring)
    return opening.strip(), {heading: text.strip("\n") for heading, text in zip(rest[::2], rest[1::2], strict=True)}


def joined(opening: str, sections: dict[str, str]) -> str:
    """The docstring that `sections_of` takes apart. Empty sections are left out."""
    parts = [f"{heading}\n{'-' * len(heading)}\n{text}" for heading, text in sections.items() if text]
    return "\n\n".join([opening, *parts]).strip()


def step_docstring(written: str, parameters: Iterable[str], returns: str) -> str:
    """A step's docstring: its first paragraph, the generated sections, and then the rest of it as Notes."""
    opening, sections = sections_of(written)
    summary, _, method = opening.partition("\n\n")
    notes = "\n\n".join(filter(None, [method, sections.pop("Notes", "")]))
    return joined(summary, {"Parameters": "\n".join(parameters), "Returns": returns, "Notes": notes} | sections)


def documented(cls: C) -> C:
    """Make the Parameters section of a class's docstring follow its signature.

    Every argument is listed, in order, with its type and default. The descriptions, and any types that are written
    out, come from the section as it stands, or for a dataclass from Attributes or its fields' docstrings.

    Parameters
    ----------
    cls : type

    Returns
    -------
    type
        The same class, so that this can be a decorator.
    """
    opening, sections = sections_of(inspect.getdoc(cls) or "")
    heading = "Attributes" if "Parameters" not in sections and dataclasses.is_dataclass(cls) else "Parameters"
    written = _items(sections.pop(heading)) if heading in sections else _field_docstrings(cls)
    entries = []
    for name, parameter in inspect.signature(cls).parameters.items():
        if name.startswith("_"):
            continue
        kind, description = written.pop(name, ("", ""))
        kind = re.sub(r",\s*(optional|default\b.*)$", "", kind) or _annotation_text(parameter.annotation)
        is_plain = isinstance(parameter.default, bool | int | float | str | tuple)
        default = parameter.default if is_plain or parameter.default is parameter.empty else None
        entries.append(entry(name, kind, description, default))
    others = [entry(name, kind, description) for name, (kind, description) in written.items() if name]
    generated = {"Parameters": "\n".join(entries), "Attributes": "\n".join(others)}
    cls.__doc__ = joined(opening, generated | sections)
    return cls


def _items(section: str) -> dict[str, tuple[str, str]]:
    """The type and the description of each name in a section. One item may have several names."""
    items = {}
    for item in re.split(r"\n(?=\S)", section):
        head, _, description = item.partition("\n")
        names, _, kind = head.partition(":")
        for name in names.split(","):
            items[name.strip()] = kind.strip(), " ".join(description.split())
    return items


def _field_docstrings(cls: type) -> dict[str, tuple[str, str]]:
    """As `_items`, from the text below each field in the source of a dataclass."""
    if not dataclasses.is_dataclass(cls):
        return {}
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(cls))).body
    except (OSError, TypeError):  # a notebook's class, or one installed without its source
        return {}
    items = {}
    for field, below in itertools.pairwise(getattr(definition, "body", ())):
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr) and isinstance(below.value, ast.Constant):
            items[ast.unparse(field.target)] = "", " ".join(str(below.value.value).split())
    return items


def _annotation_text(annotation: Any) -> str:
    if annotation is inspect.Parameter.empty or annotation is Any:
        return "object"
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    return re.sub(r"(\w+\.)+(?=\w)", "", text).removesuffix(" | None").replace(" | ", " or ")
