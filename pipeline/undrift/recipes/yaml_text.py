"""YAML as people mean it: the plain values of YAML 1.2, with their lines, and nothing that can run or explode."""

import re
from dataclasses import dataclass
from typing import Any

import yaml

from undrift.errors import UsageError

MAX_BYTES = 1_000_000
MAX_DEPTH = 32
MAX_VALUES = 100_000

_INTEGER = re.compile(r"[-+]?\d{1,30}")
_FLOAT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False, ".inf": float("inf"), ".nan": float("nan")}
_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "map", "seq")} | {None, "!"}


@dataclass(frozen=True)
class Node:
    """A value and where it was written. `content` is text, a list or dict of nodes, or any Python value."""

    content: Any
    where: str
    plain: bool = False  # text without quotes, which may stand for a number, a truth value or null

    def value(self, as_text: bool = False) -> Any:
        """The Python value. With `as_text`, numbers stay as they were written: 070, 1e3."""
        if isinstance(self.content, list):
            return [item.value(as_text) for item in self.content]
        if isinstance(self.content, dict):
            return {key: item.value(as_text) for key, item in self.content.items()}
        if not self.plain or (as_text and _WORDS.get(self.content.lower(), True) is not None):
            return self.content
        if _INTEGER.fullmatch(self.content):
            return int(self.content)
        return float(self.content) if _FLOAT.fullmatch(self.content) else _WORDS.get(self.content.lower(), self.content)

    @classmethod
    def of(cls, value: Any, where: str) -> "Node":
        """The node of a Python value."""
        if isinstance(value, dict):
            return cls({key: cls.of(item, where) for key, item in value.items()}, where)
        return cls([cls.of(item, where) for item in value] if isinstance(value, list | tuple) else value, where)


def parse(text: str, source: str, faults: list[str], lines: bool = True, any_tag: bool = False) -> Node:
    """Read one YAML document. Keys given twice are added to `faults`; text that is not YAML raises UsageError."""

    def place(mark: Any) -> str:
        return f"{source}:{mark.line + 1}" if lines else source

    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                raise UsageError(f"{place(event.start_mark)}: values are nested more than {MAX_DEPTH} deep.")
            if (tag := getattr(event, "tag", None)) not in _TAGS and not any_tag:
                tag = str(tag).replace("tag:yaml.org,2002:", "!!")
                raise UsageError(f"{place(event.start_mark)}: the tag {tag} is refused; a recipe holds plain values.")
        root = yaml.compose(text, _Composer)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line = text.split("\n")[mark.line] if mark and mark.line <= text.count("\n") else ""
        problem = " ".join(filter(None, (error.context, error.problem)))
        if "\t" in line:
            problem = "this line has a tab, which YAML does not allow here. Use spaces"
        elif spaced := re.search("(?m)^[^#\n]*\xa0", text):
            number = text.count("\n", 0, spaced.end()) + 1
            problem += f". Line {number} has a no-break space, as text from a web page often has. Use plain spaces"
        raise UsageError(f"{place(mark) if mark else source}: this is not valid YAML: {problem}.") from None
    except yaml.YAMLError as error:
        raise UsageError(f"{source} is not a text file in YAML: {str(error).splitlines()[0]}.") from None
    budget = MAX_VALUES

    def convert(node: yaml.Node, depth: int, where: str) -> Node:
        nonlocal budget
        budget -= 1
        if budget < 0 or depth > MAX_DEPTH:
            raise UsageError(f"{where}: aliases expand to over {MAX_VALUES:,} values or {MAX_DEPTH} levels.")
        if isinstance(node, yaml.ScalarNode):
            return Node(node.value, where, plain=node.style is None and not node.tag.endswith(":str"))
        if isinstance(node, yaml.SequenceNode):
            return Node([convert(item, depth + 1, place(item.start_mark)) for item in node.value], where)
        merged: dict[str, Node] = {}
        own: dict[str, Node] = {}
        for key, item in node.value:
            child = convert(item, depth + 1, place(key.start_mark))
            if key.value == "<<":
                for other in child.content if isinstance(child.content, list) else [child]:
                    if not isinstance(other.content, dict):
                        raise UsageError(f"{child.where}: '<<' merges mappings, and this is not one.")
                    merged = other.content | merged
            elif not isinstance(key.value, str):
                raise UsageError(f"{child.where}: a key must be a plain name.")
            elif own.setdefault(key.value, child) is not child:
                faults.append(f"{child.where}: '{key.value}' is given twice, first at {own[key.value].where}.")
        return Node(merged | own, where)

    return Node(None, source) if root is None else convert(root, 0, place(root.start_mark))


class _Composer(yaml.BaseLoader):
    """Leaves untagged text untagged, so that an explicit !!str can be told from it."""

    DEFAULT_SCALAR_TAG = "untagged"  # type: ignore[misc]


class _Dumper(yaml.SafeDumper):
    """Quotes the text that `parse` would take for a number."""


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(f"{_FLOAT.pattern}$"), list("-+.0123456789"))


def dump(value: Any) -> str:
    """YAML that `parse` reads back as `value`."""
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=120)
