"""The options --set and --each."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from undrift.errors import UsageError
from undrift.recipes.yaml_text import Node, parse

_LONGEST_NAME = 60  # characters of one value in a folder's name


@dataclass(frozen=True)
class Variant:
    """One run of a command. `folder` is its own, below the output folder; it is empty if there is only this run."""

    folder: str
    overrides: dict[str, Node]


def variants(settings: Sequence[str], sweeps: Sequence[str]) -> list[Variant]:
    """A run for each combination of the values of the `sweeps`, each with all the `settings`."""
    fixed = {}
    for setting in settings:
        target, text = _split("--set", setting, "NAME.PARAM=VALUE")
        fixed[target] = _node(text, f"--set {target}")
    swept: dict[str, list[str]] = {}
    for sweep in sweeps:
        target, text = _split("--each", sweep, "NAME.PARAM=VALUE,VALUE")
        if target in fixed or target in swept:
            raise UsageError(f"--each {target}: that parameter is given twice.")
        swept[target] = _values(text)
        if "" in swept[target]:
            raise UsageError(f"--each {sweep}: a value is empty.")
    parameters = [target.partition(".")[2] for target in swept]
    labels = parameters if len(set(parameters)) == len(parameters) else list(swept)
    found: list[Variant] = []
    for values in itertools.product(*swept.values()):
        folder = "_".join(f"{_safe(label)}-{_safe(value)}" for label, value in zip(labels, values, strict=True))
        if any(folder.lower() == other.folder.lower() for other in found):
            raise UsageError(f"Two values of --each would share the folder {folder}. Give each value once.")
        chosen = {target: _node(value, f"--each {target}") for target, value in zip(swept, values, strict=True)}
        found.append(Variant(folder, fixed | chosen))
    return found


def _split(option: str, setting: str, form: str) -> tuple[str, str]:
    target, equals, text = setting.partition("=")
    if not equals:
        raise UsageError(f"{option} {setting}: write it as {form}.")
    return target.strip(), text


def _node(text: str, where: str) -> Node:
    is_structured = text.lstrip()[:1] in ("[", "{", "'", '"')
    return parse(text, where, [], lines=False) if is_structured else Node(text.strip(), where, True)


def _values(text: str) -> list[str]:
    """The parts between the commas that are outside brackets. One pair of brackets may enclose them all."""
    parts, depth = [""], 0
    for character in text.strip():
        depth += (character in "[{") - (character in "]}")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    if len(parts) == 1 and re.fullmatch(r"\[.*\]", parts[0]):
        return _values(parts[0][1:-1])
    return [part.strip() for part in parts]


def _safe(text: str) -> str:
    """Text as part of a folder's name."""
    return re.sub(r"[^\w.+-]+", "_", text).strip("_")[-_LONGEST_NAME:]
