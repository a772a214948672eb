"""The hooks through which plugins extend undrift. The built-in steps use the same ones.

A plugin is a module or object. Mark its hook functions with `@undrift.hookimpl`. Steps, readers and product kinds
that stand at its top level are picked up without a hook.
"""

import inspect
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pluggy

from undrift.errors import UsageError
from undrift.signatures import Parameters

hookspec = pluggy.HookspecMarker("undrift")
hookimpl = pluggy.HookimplMarker("undrift")
"""The decorator that marks a plugin's function as a hook."""


@dataclass(frozen=True)
class Reader:
    """A file format for the step `read`.

    Parameters
    ----------
    name : str
        The format, as messages name it.
    recognises : callable
        `recognises(path)` looks at the start of a file, and says whether it is in this format.
    read : callable
        `read(paths)` gets every file that was recognised, and returns `Timelines`. Its keyword-only arguments are
        parameters of its own, declared like a step's: the step `read` accepts them, and checks them before a run.
        It also gets those parameters of the step itself, such as `band`, that it names.
    companions : callable, optional
        `companions(paths)` gets the files and folders that the user named, and gives the files outside them that
        belong to them, such as a calibration beside an observation. `read` gets those too, and a run watches them.
    """

    name: str
    recognises: Callable[[Path], bool]
    read: Callable[..., Any]
    companions: Callable[[Sequence[Path]], Iterable[Path]] | None = None

    @cached_property
    def parameters(self) -> Parameters:
        """The keyword-only parameters of `read`."""
        try:
            hints = typing.get_type_hints(self.read, include_extras=True)
        except NameError, TypeError:  # names that only a type checker imports, or a callable that is no function
            hints = {}
        return Parameters.of(f"the reader '{self.name}'", self.read, hints)

    def call(self, paths: Sequence[Path], common: Mapping[str, Any], given: Mapping[str, Any]) -> Any:
        """Read `paths`, with those of the step's `common` parameters and of the `given` ones that this reader names."""
        named = inspect.signature(self.read).parameters
        parameters = self.parameters.only(named.keys() - common.keys())
        values, faults = parameters.check({name: given[name] for name in given if name in parameters.declared})
        if faults:
            raise UsageError("\n".join(faults.values()))
        return self.read(paths, **values, **{name: common[name] for name in common if name in named})


@hookspec
def undrift_steps() -> Iterable[Any]:
    """Return steps, made with `@undrift.step`."""
    raise NotImplementedError


@hookspec
def undrift_readers() -> Iterable[Reader]:
    """Return readers of file formats."""
    raise NotImplementedError


@hookspec
def undrift_products() -> Iterable[type]:
    """Return subclasses of `undrift.Product`, so that their files can be opened."""
    raise NotImplementedError


@hookspec
def undrift_product_methods() -> Mapping[str, Callable[..., Any]]:
    """Return functions that the products' methods hand over to, by names such as 'SkyMap.plot'.

    The framework draws nothing, and knows no format but its own. The built-in plugin offers them all, and gives way.
    """
    raise NotImplementedError


@hookspec
def undrift_offer_kinds() -> Mapping[str, str]:
    """Return new kinds of thing that plugins may offer, as {plural: singular}.

    {'filters': 'filter'} adds the hook `undrift_filters()`, which returns filters by name. A step finds them with
    `undrift.sdk.offered('filters')`. A run computes a step again if one that its parameters name has changed.
    """
    raise NotImplementedError


@hookspec
def undrift_gives_way(kind: str, name: str) -> bool:
    """Return True if this plugin's offer of that kind and name is to give way to another plugin's, and not clash.

    A plugin says so of the names that it adds in later releases, which its users may have taken already. Its own
    recipes still get its own steps.
    """
    raise NotImplementedError


@hookspec
def undrift_recipes() -> Iterable[Path]:
    """Return recipe files. Each runs by its name without the suffix."""
    raise NotImplementedError


@hookspec
def undrift_describe(paths: list[Path]) -> str | None:
    """For `undrift info`: say what these raw files and folders hold, and which command maps it. None if not yours."""


@hookspec
def undrift_before_step(name: str, parameters: Mapping[str, Any]) -> None:
    """A run is about to compute the step `name`. Under MPI, watchers are called on the first rank."""


@hookspec
def undrift_after_step(name: str, product: Any, entry: Mapping[str, Any]) -> None:
    """A step is done. `entry` is its history entry, with `seconds` and `reused`; `product` may be None."""


@hookspec
def undrift_step_failed(name: str, error: BaseException) -> None:
    """The step raised `error`, and the run is about to end."""


@hookspec(firstresult=True)
def undrift_sum_up(folder: Path, runs: Mapping[str, Any]) -> tuple[list[dict[str, str]], dict[str, str]] | None:
    """After --table or --each: return the rows of the table to show, and the texts of files for `folder`, by name.

    `runs` has, by the name of its folder, what `undrift.run` would have returned, or the message of what ended it.
    """
