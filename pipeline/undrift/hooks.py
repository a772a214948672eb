"""The hooks through which plugins extend undrift. The built-in steps use the same ones.

A plugin is a module or object. Mark its hook functions with `@undrift.hookimpl`. Steps, readers and product kinds
that stand at its top level are picked up without a hook.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pluggy

hookspec = pluggy.HookspecMarker("undrift")
hookimpl = pluggy.HookimplMarker("undrift")


@dataclass(frozen=True)
class Reader:
    """A file format for the step `read`.

    `recognises(path)` looks at the start of a file. `read(paths)` gets every file that it recognised, and returns
    `Timelines`; it also gets those parameters of `read`, such as `band`, that it names as keywords.
    """

    name: str
    recognises: Callable[[Path], bool]
    read: Callable[..., Any]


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
def undrift_bases() -> Mapping[str, Callable[..., Any]]:
    """Return drift bases by name. Each is `basis(time, order)`, and gives (waveforms, samples) for one stretch."""
    raise NotImplementedError


@hookspec
def undrift_recipes() -> Iterable[Path]:
    """Return recipe files. Each runs by its name without the suffix."""
    raise NotImplementedError


@hookspec
def undrift_before_step(name: str, parameters: Mapping[str, Any]) -> None:
    """A run is about to compute the step `name`. Under MPI, watchers are called on the first rank."""


@hookspec
def undrift_after_step(name: str, product: Any, entry: Mapping[str, Any]) -> None:
    """A step is done. `entry` is its history entry, with `seconds` and `reused`; `product` may be None."""


@hookspec
def undrift_step_failed(name: str, error: BaseException) -> None:
    """The step raised `error`, and the run is about to end."""
