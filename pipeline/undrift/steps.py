"""Steps: typed functions whose parameters are checked, and whose products carry a history."""

import inspect
import json
import re
import types
import typing
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from functools import cache, cached_property, update_wrapper
from importlib import metadata
from typing import Any, Generic, ParamSpec, TypeVar

import pydantic

from undrift.errors import UndriftWarning, UsageError, suggest
from undrift.parallel.workspace import workspace
from undrift.parameters import FileRole
from undrift.products.product import Product
from undrift.storage.store import to_json
from undrift.verdict import Check

P = ParamSpec("P")
R = TypeVar("R")
_TYPES = ("int", "float", "str", "bool")  # pydantic names the arms of a union in the place of a fault
_entry: ContextVar[dict[str, Any] | None] = ContextVar("history_entry", default=None)
_in_recipe: ContextVar[bool] = ContextVar("in_recipe", default=False)


@dataclass(frozen=True)
class Input:
    """A product that a step takes."""

    name: str
    kinds: tuple[type[Product], ...]
    required: bool


class Step(Generic[P, R]):
    """A function that a recipe can run. Made by `@undrift.step`."""

    def __init__(self, function: Callable[P, R]) -> None:
        update_wrapper(self, function)
        self.function, self.name = function, function.__name__
        self.signature = inspect.signature(function)
        self.hints = typing.get_type_hints(function, include_extras=True)
        self.inputs: list[Input] = []
        self.parameters: dict[str, inspect.Parameter] = {}
        for name, parameter in self.signature.parameters.items():
            if parameter.kind is parameter.KEYWORD_ONLY:
                self.parameters[name] = parameter
                telling = type(parameter.default) in (bool, float, str)
                self.hints.setdefault(name, type(parameter.default) if telling else Any)
            elif kinds := _product_kinds(self.hints.get(name)):
                self.inputs.append(Input(name, kinds, required=parameter.default is parameter.empty))
            else:
                raise TypeError(
                    f"Step '{self.name}': '{name}' must be annotated as a product, such as undrift.Timelines, "
                    "or be a parameter, which comes after a '*'."
                )
        self.returns = _product_kinds(self.hints.get("return"))
        self.may_give_none = type(None) in typing.get_args(self.hints.get("return"))

    @cached_property
    def model(self) -> type[pydantic.BaseModel]:
        """The parameters as a pydantic model. Fields go by aliases, so that a step may use any name."""
        fields: dict[str, Any] = {
            f"p{number}": (
                typing.Annotated[self.hints[name], pydantic.Field(alias=name)],
                ... if parameter.default is parameter.empty else parameter.default,
            )
            for number, (name, parameter) in enumerate(self.parameters.items())
        }
        config = pydantic.ConfigDict(
            extra="forbid",
            arbitrary_types_allowed=True,
            validate_default=True,
            allow_inf_nan=False,
        )
        return pydantic.create_model(self.name, __config__=config, **fields)

    def check(self, given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
        """All the parameters, converted and with defaults; and a message for each one that is wrong."""
        faults: dict[str, str] = {}
        try:
            checked = self.model.model_validate(given)
        except pydantic.ValidationError as error:
            for fault in error.errors():
                faults.setdefault(str(fault["loc"][0]), self._describe(fault))
            return {}, faults
        values = {name: getattr(checked, f"p{number}") for number, name in enumerate(self.parameters)}
        for name, value in given.items():
            if isinstance(value, bool) and not isinstance(values[name], bool):
                faults[name] = f"{self.name}: {name} cannot be {value}: it should be a number."
        return values, faults

    def _describe(self, fault: Any) -> str:
        name = ".".join(str(part) for part in fault["loc"] if re.fullmatch(r"\w+", str(part)) and part not in _TYPES)
        if fault["type"] == "extra_forbidden" and len(fault["loc"]) == 1:
            return f"{self.name} has no parameter '{name}'. {suggest(name, self.parameters)}"
        if fault["type"] == "missing":
            return f"{self.name} needs the parameter '{name}'."
        message = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        choices = re.findall("'([^']*)'", message) if fault["type"] == "literal_error" else []
        hint = suggest(fault["input"], choices) if choices else ""
        hint = f" {hint}" if hint.startswith("Did") else ""
        return f"{self.name}: {name} cannot be {fault['input']!r:.80}: {message.rstrip('.')}.{hint}"

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.apply(args, kwargs)[0]

    def apply(self, args: Sequence[Any], keywords: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Check the call and make it. Returns the result and the step's entry in its history."""
        given = dict(keywords)
        products = [*args, *(given.pop(wanted.name, None) for wanted in self.inputs[len(args) :])]
        if len(products) > len(self.inputs):
            raise UsageError(f"{self.name} takes {len(self.inputs)} product(s). Pass its parameters by name.")
        for wanted, product in zip(self.inputs, products, strict=True):
            if not isinstance(product, wanted.kinds) and (wanted.required or product is not None):
                kinds = " or ".join(kind.__name__ for kind in wanted.kinds)
                raise UsageError(f"{self.name} needs {kinds} as '{wanted.name}', not {type(product).__name__}.")
        parameters, faults = self.check(given)
        if faults:
            raise UsageError("\n".join(faults.values()))
        with self._recording(parameters) as entry, workspace().lent_to_step():
            result = self.function(*products, **parameters)
        if not isinstance(result, Product):
            return result, entry
        history: list[dict[str, Any]] = []
        for product in (*products, result):
            history += [past for past in getattr(product, "history", ()) if past not in history]
        return result._with(history=(*history, entry)), entry

    @contextmanager
    def _recording(self, parameters: dict[str, Any]) -> Iterator[dict[str, Any]]:
        entry: dict[str, Any] = {
            "step": self.name,
            "parameters": json.loads(to_json({name: plain(value) for name, value in parameters.items()})),
            "versions": versions_of(self.function.__module__.partition(".")[0]),
            "status": {},
            "notes": [],
            "warnings": [],
        }
        token = _entry.set(entry)
        try:
            yield entry
        finally:
            _entry.reset(token)

    def files(self, name: str) -> FileRole | None:
        """Whether the parameter names files, and if so whether the step reads or writes them."""
        hints = [self.hints[name]]
        for hint in hints:
            if isinstance(hint, FileRole):
                return hint
            hints += typing.get_args(hint)
        return None

    def __repr__(self) -> str:
        return f"<undrift step {self.name}>"

    def __reduce__(self) -> str:
        return self.function.__qualname__


def step(function: Callable[P, R]) -> Step[P, R]:
    """Make a function a step. Products are positional and annotated; parameters are keyword-only."""
    return Step(function)


def warn(message: str) -> None:
    """From a step: warn the user, and keep the warning in the product's history."""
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
    """From a step: put a sentence, or named values such as `converged`, in the history and the run's summary."""
    if (entry := _entry.get()) is not None:
        entry["notes"] += [message] if message and message not in entry["notes"] else []
        if entry["status"].get("converged") is False:
            status.pop("converged", None)  # a later solve of the same step does not make up for one that fell short
        entry["status"] |= json.loads(to_json(status))


def _product_kinds(hint: Any) -> tuple[type[Product], ...]:
    options = typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)
    return tuple(option for option in options if isinstance(option, type) and issubclass(option, Product))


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
    """The versions of a package and of the libraries that results depend on."""
    versions = {}
    for name in ("undrift", package, "numpy", "scipy", "astropy", "numba"):
        for distribution in metadata.distributions(name=name):
            versions[name] = distribution.version
    return versions
