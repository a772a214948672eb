"""A recipe's steps and groups, with what it extends and includes read in, and its changes made."""

import inspect
import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from undrift.errors import UsageError, suggest
from undrift.recipes.source import Source, read_recipe
from undrift.recipes.yaml_text import Node
from undrift.steps import Step

CHANGES = ("before", "after", "replace", "drop", "set")  # in the order in which they are made
TOP_KEYS = ("steps", "plugins", "description", "extends", *CHANGES)
GROUP_KEYS = ("group", "steps", "include", "as", "repeat", "until")
MOST_STEPS = 1000


@dataclass(eq=False)
class Entry:
    """A step, or a group if it has `members`. It answers to all its `names`, and is shown under the first."""

    names: list[str]
    where: str
    given: dict[str, Node]
    origin: str = ""
    """The plugin whose recipe has it."""
    members: list[Entry] | None = None
    is_test: bool = False
    """Whether it is the step that a group's `until` names."""


class Outline:
    """The `entries` of one recipe. Faults are added to `faults`, unless they make the rest pointless."""

    def __init__(self, recipe: Any, faults: list[str], within: tuple[Source, ...] = ()) -> None:
        self.source = read_recipe(recipe, faults, within[-1] if within else None)
        self.entries: list[Entry] = []
        self.plugins: dict[str, tuple[Path, str]] = {}  # a folder to import from and a place, for each file or module
        self.settings: list[tuple[str, Node]] = []  # those that name no entry, but may name a step of one round
        self.ambiguous: set[str] = set()
        self._faults, self._within = faults, (*within, self.source)
        self._taken: set[str] = set()
        root, file = self.source.root, self.source.file
        if not isinstance(root.content, dict):
            raise UsageError(f"{root.where}: a recipe has the key 'steps:', with a list of '- step: NAME' below it.")
        if file and any(outer.file and file.samefile(outer.file) for outer in within):
            raise UsageError(f"{file} extends or includes itself.")
        self._check_keys(root.content, TOP_KEYS, "a recipe")
        if base := root.content.get("extends"):
            self.entries += self._take_in(base)
        if "steps" in root.content or not base:
            self.entries += self._steps(root.content.get("steps", root))
        for item in root.content["plugins"].items() if "plugins" in root.content else ():
            name, folder = str(item.value(as_text=True)), self.source.folder
            self.plugins[os.path.normpath(folder / name) if name.endswith(".py") else name] = folder, item.where
        for change in CHANGES:
            if change in root.content:
                self._change(change, root.content[change])

    def set(self, target: str, node: Node) -> None:
        """Set 'NAME.PARAM'."""
        name, dot, parameter = target.partition(".")
        if not dot:
            self._faults.append(f"{node.where}: write the step's name and the parameter, as NAME.PARAM.")
        elif name not in self._taken:
            self.settings.append((target, node))
        for _, entry in self._find(name, node) if dot and name in self._taken else ():
            if entry.members is not None and parameter != "repeat":
                self._faults.append(f"{node.where}: '{name}' is a group, so only its 'repeat' can be set.")
            entry.given[parameter] = node

    def _check_keys(self, given: dict[str, Node], known: tuple[str, ...], owner: str) -> None:
        for key, node in given.items():
            if key not in known:
                self._faults.append(f"{node.where}: {owner} has no key '{key}'. {suggest(key, known)}")

    def _take_in(self, named: Node, prefix: str = "") -> list[Entry]:
        """The entries of another recipe, renamed with the prefix, and again where a name is taken."""
        try:
            other = Outline(str(named.value(as_text=True)), self._faults, self._within)
        except UsageError as error:
            raise UsageError(f"{named.where}: {error}") from None
        entries = [entry for _, entry in walk(other.entries)]
        names = {old: self._free_name(prefix + old) for old in dict.fromkeys(n for e in entries for n in e.names)}
        for entry in entries:
            entry.names = [names[name] for name in entry.names]
            entry.given |= {key: _renamed(entry.given[key], names) for key in ("from", "unless") if key in entry.given}
        self.plugins |= other.plugins
        self.settings += [(prefix + target, node) for target, node in other.settings]
        self.ambiguous |= {prefix + name for name in other.ambiguous}
        if len(self._taken) > MOST_STEPS:
            raise UsageError(f"{named.where}: with this the recipe has more than {MOST_STEPS} steps.")
        return other.entries

    def _steps(self, node: Node) -> list[Entry]:
        if isinstance(node.content, list) and node.content:
            return list(map(self._entry, node.content))
        self._faults.append(f"{node.where}: 'steps' must be a list of one or more '- step: NAME'.")
        return []

    def _entry(self, node: Node) -> Entry:
        given = (
            dict(node.content) if isinstance(node.content, dict) else {"step": node} if callable(node.content) else {}
        )
        if "step" in given:
            return self._step(given, node.where)
        if "steps" in given or "include" in given:
            return self._group(given, node.where)
        near = [key for key in given if suggest(key, ["step"]).startswith("Did")]
        hint = f"Did you mean 'step' for '{near[0]}'?" if near else "Write it as '- step: NAME'."
        if "group" in given:
            hint = "A group lists its own under 'steps:'."
        self._faults.append(f"{node.where}: this entry names no step. {hint}")
        return Entry([f"#{len(self._faults)}"], node.where, {})

    def _step(self, given: dict[str, Node], where: str) -> Entry:
        step = given["step"].value(as_text=True)
        if inspect.isfunction(step):
            raise UsageError(f"{step.__name__} is a plain function. Put @undrift.step above it.")
        names = self._chosen_names(given.pop("as", None))
        names = names or [self._free_name(step.name if isinstance(step, Step) else str(step))]
        return Entry(names, where, given, self.source.origin)

    def _group(self, given: dict[str, Node], where: str) -> Entry:
        self._check_keys(given, GROUP_KEYS, "a group")
        if {"steps", "include"} <= given.keys():
            self._faults.append(f"{where}: a group has 'steps' or 'include', not both.")
        names = self._chosen_names(given.get("as") or given.get("group"))
        if "include" in given:
            members = self._take_in(given["include"], f"{names[0]}_" if names else "")
            stem = Path(str(given["include"].value(as_text=True))).stem
            names = names or ([] if stem in self._taken else [self._free_name(stem)])
        else:
            members = self._steps(given["steps"])
        if test := given.get("until"):
            members.append(self._entry(test if isinstance(test.content, dict) else Node({"step": test}, test.where)))
            members[-1].is_test = True
        return Entry(names, where, given, members=members)

    def _chosen_names(self, node: Node | None) -> list[str]:
        """A step's own name must be new. Its further names may be shared, as those of the rounds of a group are."""
        names = [str(item.value(as_text=True)) for item in node.items()] if node else []
        for number, name in enumerate(names):
            if not re.fullmatch(r"[\w-][\w -]{0,59}", name):
                self._faults.append(
                    f"{node and node.where}: the name '{name}' must be up to 60 letters, digits, _ or -."
                )
            elif name in self._taken and number == 0:
                self._faults.append(f"{node and node.where}: the name '{name}' is taken by an earlier step.")
        self._taken.update(names)
        return names

    def _free_name(self, name: str) -> str:
        if name in self._taken:
            self.ambiguous.add(name)
            name = next(f"{name}_{n}" for n in itertools.count(2) if f"{name}_{n}" not in self._taken)
        self._taken.add(name)
        return name

    def _find(self, name: str, node: Node) -> list[tuple[list[Entry], Entry]]:
        """The entries of that name, each with the list that holds it."""
        found = [(siblings, entry) for siblings, entry in walk(self.entries) if name in entry.names]
        if not found:
            self._faults.append(f"{node.where}: no step of this recipe is named '{name}'. {suggest(name, self._taken)}")
        elif name in self.ambiguous and f"{name}_2" in self._taken:
            self._faults.append(several_steps(name, node.where))
        return found

    def _change(self, change: str, node: Node) -> None:
        if change == "drop":
            targets = {str(item.value(as_text=True)): item for item in node.items()}
        elif isinstance(node.content, dict):
            targets = node.content
        else:
            form = "NAME.PARAM: VALUE" if change == "set" else "NAME: STEPS"
            self._faults.append(f"{node.where}: '{change}' takes lines of the form '{form}' below it.")
            return
        for name, item in targets.items():
            if change == "set":
                self.set(name, item)
            for siblings, entry in self._find(name, item) if change != "set" else ():
                self._edit(change, siblings, entry, item)

    def _edit(self, change: str, siblings: list[Entry], entry: Entry, steps: Node) -> None:
        at = siblings.index(entry)
        if change in ("replace", "drop"):
            del siblings[at]
            self._taken -= {name for _, gone in walk([entry]) for name in gone.names}
        new = [] if change == "drop" else list(map(self._entry, steps.items()))
        at += change == "after"
        siblings[at:at] = new
        if change == "replace" and new:  # so that `from`, --set and run[name] reach the step that takes its place
            new[-1].names += [name for name in entry.names if name not in self._taken]
            new[-1].is_test = entry.is_test
            self._taken.update(entry.names)


def walk(entries: list[Entry]) -> Iterator[tuple[list[Entry], Entry]]:
    """Every entry, however deep in groups, with the list that holds it."""
    for entry in entries:
        yield entries, entry
        yield from walk(entry.members or [])


def several_steps(name: str, where: str) -> str:
    return f"{where}: the recipe has several steps '{name}'. Name the one you mean with 'as'."


def _renamed(node: Node, names: dict[str, str]) -> Node:
    if isinstance(node.content, dict):
        return replace(node, content={key: _renamed(item, names) for key, item in node.content.items()})
    if isinstance(node.content, list):
        return replace(node, content=[_renamed(item, names) for item in node.content])
    return replace(node, content=names.get(node.content, node.content))
