"""YAML as people mean it: the plain values of YAML 1.2, with their lines, and nothing that can run or explode."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from undrift.errors import UsageError

MAX_BYTES = 1_000_000
MAX_DEPTH = 32
MAX_VALUES = 100_000

_INTEGER = re.compile(r"[-+]?\d{1,30}")
_FLOAT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_COMMENT = re.compile(r" +(#.*)")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False, ".inf": float("inf"), ".nan": float("nan")}
_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "map", "seq")} | {None, "!"}


@dataclass(frozen=True)
class Node:
    """A value and where it was written. `content` is text, a list or dict of nodes, or any Python value."""

    content: Any
    where: str
    plain: bool = False  # text without quotes, which may stand for a number, a truth value or null
    folder: Path | None = None  # where relative paths start, if a file holds the value
    comment: str = ""  # what follows it on its line

    def value(self, as_text: bool = False) -> Any:
        """The Python value. With `as_text`, numbers stay as they were written: 070, 1e3."""
        if isinstance(self.content, list):
            return [item.value(as_text) for item in self.content]
        if isinstance(self.content, dict):
            return {key: item.value(as_text) for key, item in self.content.items()}
        if not self.plain:
            return self.content
        word = _WORDS.get(self.content.lower(), self.content)
        if as_text:
            return None if word is None else self.content
        if _INTEGER.fullmatch(self.content):
            return int(self.content)
        return float(self.content) if _FLOAT.fullmatch(self.content) else word

    def items(self) -> list[Node]:
        """The items of a list, where one item may stand for a list of it, and null for none."""
        return self.content if isinstance(self.content, list) else [] if self.value() is None else [self]

    @classmethod
    def of(cls, value: Any, where: str) -> Node:
        """The node of a Python value."""
        if isinstance(value, dict):
            return cls({key: cls.of(item, where) for key, item in value.items()}, where)
        return cls([cls.of(item, where) for item in value] if isinstance(value, list | tuple) else value, where)


def parse(
    text: str, source: str, faults: list[str], lines: bool = True, any_tag: bool = False, folder: Path | None = None
) -> Node:
    """Read one YAML document. Keys given twice are added to `faults`; text that is not YAML raises UsageError."""
    parser = _Parser(text, source, faults, lines, folder)
    try:
        parser.check_events(any_tag)
        root = yaml.compose(text, _Composer)
    except yaml.MarkedYAMLError as error:
        place = parser.place(error.problem_mark) if error.problem_mark else source
        raise UsageError(f"{place}: this is not valid YAML: {_problem(error, text)}.") from None
    except yaml.YAMLError as error:
        raise UsageError(f"{source} is not a text file in YAML: {str(error).splitlines()[0]}.") from None
    return Node(None, source) if root is None else parser.convert(root, 0, parser.place(root.start_mark))


def check_yaml(text: str, source: str) -> None:
    """Refuse YAML that is invalid, or whose nesting or aliases would exhaust the library that is to load it.

    Parameters
    ----------
    text : str
    source : str
        Where it is from, for the message.
    """
    parse(text, source, [], any_tag=True)


def _problem(error: yaml.MarkedYAMLError, text: str) -> str:
    """What is wrong, with the two causes that YAML's own message does not name."""
    mark = error.problem_mark
    lines = text.split("\n")
    if mark and mark.line < len(lines) and "\t" in lines[mark.line]:
        return "this line has a tab, which YAML does not allow here. Use spaces"
    problem = " ".join(filter(None, (error.context, error.problem)))
    if spaced := re.search("(?m)^[^#\n]*\xa0", text):
        number = text.count("\n", 0, spaced.end()) + 1
        problem += f". Line {number} has a no-break space, as text from a web page often has. Use plain spaces"
    return problem


class _Parser:
    """Turns PyYAML's nodes into ours, and counts them."""

    def __init__(self, text: str, source: str, faults: list[str], lines: bool, folder: Path | None) -> None:
        self._text = text
        self._folder = folder
        self._source = source
        self._faults = faults
        self._lines = lines
        self._count = 0

    def place(self, mark: Any) -> str:
        return f"{self._source}:{mark.line + 1}" if self._lines else self._source

    def check_events(self, any_tag: bool) -> None:
        """Refuse tags, and nesting that would overflow the stack of PyYAML's composer."""
        depth = 0
        for event in yaml.parse(self._text, yaml.BaseLoader):
            place = self.place(event.start_mark)
            if isinstance(event, yaml.CollectionStartEvent):
                depth += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                depth -= 1
            if depth > MAX_DEPTH:
                raise UsageError(f"{place}: values are nested more than {MAX_DEPTH} deep.")
            tag = getattr(event, "tag", None)
            if tag not in _TAGS and not any_tag:
                tag = str(tag).replace("tag:yaml.org,2002:", "!!")
                raise UsageError(f"{place}: the tag {tag} is refused; a recipe holds plain values.")

    def convert(self, node: yaml.Node, depth: int, where: str) -> Node:
        self._count += 1
        if self._count > MAX_VALUES or depth > MAX_DEPTH:
            raise UsageError(f"{where}: aliases expand to over {MAX_VALUES:,} values or {MAX_DEPTH} levels.")
        if isinstance(node, yaml.ScalarNode):
            comment = _COMMENT.match(self._text, node.end_mark.index)
            is_plain = node.style is None and not node.tag.endswith(":str")
            return Node(node.value, where, is_plain, self._folder, comment[1] if comment else "")
        if isinstance(node, yaml.SequenceNode):
            items = [self.convert(item, depth + 1, self.place(item.start_mark)) for item in node.value]
            return Node(items, where, folder=self._folder)
        return Node(self._mapping(node, depth), where, folder=self._folder)

    def _mapping(self, node: yaml.Node, depth: int) -> dict[str, Node]:
        merged: dict[str, Node] = {}
        written: dict[str, Node] = {}
        for key, item in node.value:
            child = self.convert(item, depth + 1, self.place(key.start_mark))
            if key.value == "<<":
                for other in child.content if isinstance(child.content, list) else [child]:
                    if not isinstance(other.content, dict):
                        raise UsageError(f"{child.where}: '<<' merges mappings, and this is not one.")
                    merged = other.content | merged
            elif not isinstance(key.value, str):
                raise UsageError(f"{child.where}: a key must be a plain name.")
            elif key.value in written:
                first = written[key.value].where
                self._faults.append(f"{child.where}: '{key.value}' is given twice, first at {first}.")
            else:
                written[key.value] = child
        return merged | written


class _Composer(yaml.BaseLoader):
    """Leaves untagged text untagged, so that an explicit !!str can be told from it."""

    DEFAULT_SCALAR_TAG = "untagged"  # type: ignore[misc]


class _Dumper(yaml.SafeDumper):
    """Quotes the text that `parse` would take for a number."""


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(f"{_FLOAT.pattern}$"), list("-+.0123456789"))


def dump(value: Any) -> str:
    """YAML that `parse` reads back as `value`."""
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=120)


def as_written(node: Node) -> str:
    """A value on one line, spelt as it was, so that `parse` reads it back the same whether as text or not."""

    def for_yaml(node: Node) -> yaml.Node:
        if isinstance(node.content, list):
            return yaml.SequenceNode("tag:yaml.org,2002:seq", list(map(for_yaml, node.content)), flow_style=True)
        if isinstance(node.content, dict):
            pairs = [(for_yaml(Node(key, "", True)), for_yaml(item)) for key, item in node.content.items()]
            return yaml.MappingNode("tag:yaml.org,2002:map", pairs, flow_style=True)
        if not isinstance(node.content, str):
            return yaml.ScalarNode("tag:yaml.org,2002:str", json.dumps(node.content))
        if node.plain and "\n" not in node.content:
            return yaml.ScalarNode("tag:yaml.org,2002:str", node.content or "null")
        return yaml.ScalarNode("tag:yaml.org,2002:str", node.content, style='"')

    text = yaml.serialize(for_yaml(node), Dumper=yaml.BaseDumper, allow_unicode=True, width=MAX_BYTES)
    return text.partition("\n")[0]
