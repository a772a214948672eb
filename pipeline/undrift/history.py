"""A step's entry in the history of its product, and what the step can add to it."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any

import pydantic

from undrift.errors import UndriftWarning
from undrift.verdict import Check

_entry: ContextVar[dict[str, Any] | None] = ContextVar("history_entry", default=None)
_name: ContextVar[str | None] = ContextVar("step_name", default=None)
_in_recipe: ContextVar[bool] = ContextVar("in_recipe", default=False)


@contextmanager
def recording(step: str, module: str, parameters: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """A new entry, which takes the notes and warnings that are given inside the `with`."""
    entry: dict[str, Any] = {
        "step": step,
        "parameters": json.loads(to_json({name: plain(value) for name, value in parameters.items()})),
        "versions": versions_of(module.partition(".")[0]),
        "status": {},
        "notes": [],
        "warnings": [],
    }
    token = _entry.set(entry)
    try:
        yield entry
    finally:
        _entry.reset(token)


def warn(message: str) -> None:
    """From a step: warn the user, and keep the warning in the product's history.

    Parameters
    ----------
    message : str
        What needs care, and what to do about it.
    """
    if (entry := _entry.get()) is not None:
        entry["warnings"].append(message)
        if "topic" in entry and _in_recipe.get():
            return  # a later step may supersede it; the run warns at its end
    warnings.warn(message, UndriftWarning, stacklevel=2)


def supersede(topic: str) -> None:
    """From a step, before it warns: say that it does anew what earlier steps on this topic did.

    Their warnings stay in the history, but no longer reach the user: only those of the last such step do.

    Parameters
    ----------
    topic : str
        Any name that those steps agree on.
    """
    if (entry := _entry.get()) is not None:
        entry["topic"] = topic


@contextmanager
def in_recipe() -> Iterator[None]:
    """Hold back the warnings that a later step may supersede."""
    token = _in_recipe.set(True)
    try:
        yield
    finally:
        _in_recipe.reset(token)


@contextmanager
def named(name: str) -> Iterator[None]:
    """Inside the `with`, this is the recipe's name for the running step."""
    token = _name.set(name)
    try:
        yield
    finally:
        _name.reset(token)


def step_name() -> str:
    """From a step: the name by which `--set` reaches it, for a remedy that can be pasted.

    Returns
    -------
    str
        Its name in the recipe; outside a recipe, the step's own.
    """
    return _name.get() or (_entry.get() or {}).get("step", "")


def give_verdict(summary: str, checks: Sequence[Check] = ()) -> None:
    """From a step: say whether its result can be trusted.

    The verdict goes into the history, and from there to `product.verdict`, `run.verdict` and the terminal. Each
    check that failed is also a warning, and makes a strict run fail.

    Parameters
    ----------
    summary : str
        What can be trusted, in a few sentences. It may be empty.
    checks : sequence of Check
    """
    if (entry := _entry.get()) is not None:
        entry["verdict"] = json.loads(to_json({"summary": summary, "checks": [asdict(check) for check in checks]}))
    for check in checks:
        if not check.passed:
            warn(str(check))


def note(message: str = "", **status: Any) -> None:
    """From a step: put a sentence or named values in the history, the run's summary and the report.

    Parameters
    ----------
    message : str, optional
    **status
        Values such as `iterations=12`. `converged=False` also reaches the verdict and the FITS header.
    """
    if (entry := _entry.get()) is not None:
        if message and message not in entry["notes"]:
            entry["notes"].append(message)
        if entry["status"].get("converged") is False:
            status.pop("converged", None)  # a later solve of the same step does not make up for one that fell short
        entry["status"] |= json.loads(to_json(status))


def to_json(value: Any) -> str:
    """JSON for a history. NumPy values become plain ones, and what JSON has no form for becomes its text."""

    def stand_in(item: Any) -> Any:
        return item.tolist() if hasattr(item, "tolist") and not hasattr(item, "unit") else str(item)

    return json.dumps(value, default=stand_in)


def plain(value: Any) -> Any:
    """Parameters as the history keeps them."""
    if isinstance(value, pydantic.BaseModel):
        return plain(dict(value))
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return f"<array of shape {value.shape}>" if hasattr(value, "shape") and value.size > 100 else value


@cache
def versions_of(package: str) -> dict[str, str]:
    """The versions of a package and of the libraries that results depend on.

    Parameters
    ----------
    package : str
        The name of a distribution.

    Returns
    -------
    dict
        The version of each that is installed, by name.
    """
    versions = {}
    for name in ("undrift", package, "numpy", "scipy", "astropy", "numba"):
        for distribution in metadata.distributions(name=name):
            versions[name] = distribution.version
    return versions
