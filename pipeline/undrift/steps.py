"""Steps: typed functions whose parameters are checked, and whose products carry a history."""

import inspect
import time
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any, overload

from undrift import docstrings
from undrift.errors import UsageError, counted, suggest
from undrift.history import History, recording
from undrift.parallel.workspace import Sizes, workspace
from undrift.parameters import FileRole, map_paths
from undrift.products.product import Product
from undrift.signatures import Parameters

MemoryNeed = Callable[[Sizes, Mapping[str, Any]], float]
LOADED_AT: dict[str, float] = {}
"""When each package that has steps was imported. Its files are not its code if they have changed since."""


@dataclass(frozen=True)
class Input:
    """A product that a step takes."""

    name: str
    kinds: tuple[type[Product], ...]
    required: bool


class Step[**P, R]:
    # A function that a recipe can run, made by `@undrift.step`. Each has a docstring of its own, written on demand.
    __doc__ = property(lambda step: step.docstring())

    def __init__(
        self,
        function: Callable[P, R],
        memory: MemoryNeed | Sequence[MemoryNeed] = (),
        depends_on: Callable[[Mapping[str, Any]], Any] | None = None,
        passes_on_to: Callable[[], Iterable[Any]] = tuple,
    ) -> None:
        update_wrapper(self, function, assigned=("__module__", "__name__", "__qualname__", "__annotations__"))
        LOADED_AT.setdefault(function.__module__.partition(".")[0], time.time())
        self.function = function
        self.name = function.__name__
        self.memory = [memory] if callable(memory) else list(memory)
        self.depends_on = depends_on
        self.passes_on_to = passes_on_to
        self.hints = typing.get_type_hints(function, include_extras=True)
        self.declared = Parameters.of(self.name, function, self.hints)
        self.parameters = self.declared.declared
        self.inputs: list[Input] = []
        self.more_inputs: Input | None = None  # of a function with `*more: Kind`
        for name, parameter in inspect.signature(function).parameters.items():
            if name in self.parameters or (parameter.kind is parameter.VAR_KEYWORD and passes_on_to is not tuple):
                continue
            if not (kinds := _product_kinds(self.hints.get(name))):
                raise TypeError(
                    f"Step '{self.name}': '{name}' must be annotated as a product, such as undrift.Timelines, "
                    "or be a parameter, which comes after a '*'."
                )
            wanted = Input(name, kinds, required=parameter.default is parameter.empty)
            if parameter.kind is parameter.VAR_POSITIONAL:
                self.more_inputs = wanted
            else:
                self.inputs.append(wanted)
        self.returns = _product_kinds(self.hints.get("return"))
        self.may_give_none = type(None) in typing.get_args(self.hints.get("return"))

    def passed_on(self) -> list[Parameters]:
        """The further parameters that the step takes on behalf of others, such as readers."""
        others = [other.parameters for other in self.passes_on_to()]
        return [other.only(other.declared.keys() - self.parameters.keys()) for other in others]

    def hint(self, name: str) -> Any:
        """The annotation of a parameter, or None if the step has none of that name."""
        return next((each.hints[name] for each in (self.declared, *self.passed_on()) if name in each.hints), None)

    def check(self, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
        """All the parameters, converted and with defaults; and a message for each one that is wrong.

        A parameter that is passed on is among them only if it is given, since its takers may differ in their defaults.
        """
        values, faults = self.declared.check({name: given[name] for name in given if name in self.parameters})
        others = self.passed_on()
        for name in [name for name in given if name not in self.parameters]:
            results = [other.only([name]).check({name: given[name]}) for other in others if name in other.declared]
            accepted = [checked[name] for checked, fault in results if not fault]
            if not results:
                known = [known for each in (self.declared, *others) for known in each.declared]
                faults[name] = f"{self.name} has no parameter '{name}'. {suggest(name, known)}"
            elif not accepted:
                faults[name] = results[0][1][name]
            else:
                # Takers that convert it differently must each start from what was given.
                values[name] = accepted[0] if len(set(map(repr, accepted))) == 1 else given[name]
        return ({} if faults else values), faults

    def memory_needed(self, sizes: Sizes, parameters: Mapping[str, Any]) -> float:
        """The most bytes that the step has declared it will hold at once."""
        return max((need(sizes, parameters) for need in self.memory), default=0)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.apply(args, kwargs)[0]

    def apply(self, args: Sequence[Any], keywords: Mapping[str, Any]) -> tuple[Any, History]:
        """Check the call and make it. Returns the result, and its history, which ends in the step's entry."""
        given = dict(keywords)
        products = [*args, *(given.pop(wanted.name, None) for wanted in self.inputs[len(args) :])]
        expected = list(self.inputs)
        if self.more_inputs:
            expected += [self.more_inputs] * (len(products) - len(self.inputs))
        if len(products) > len(expected):
            raise UsageError(f"{self.name} takes {counted(len(self.inputs), 'product')}. Pass its parameters by name.")
        for wanted, product in zip(expected, products, strict=True):
            if not isinstance(product, wanted.kinds) and (wanted.required or product is not None):
                raise UsageError(
                    f"{self.name} needs {kinds_text(wanted.kinds)} as '{wanted.name}', not {type(product).__name__}."
                )
        parameters, faults = self.check(given)
        if faults:
            raise UsageError("\n".join(faults.values()))
        with recording(self.name, self.function.__module__, parameters) as record, workspace().during_step():
            if self.memory:
                sizes = Sizes.of(products)
                workspace().require(self.memory_needed(sizes, parameters), *sizes.refusal(self.name))
            result = self.function(*products, **parameters)
            inputs = [product.history for product in products if product is not None]
            history = record.finish(inputs, result.history if isinstance(result, Product) else ())
        return (result._with(history=history) if isinstance(result, Product) else result), history

    def map_paths(self, parameters: Mapping[str, Any], change: Callable[[Path, FileRole], Any]) -> dict[str, Any]:
        """The parameters with `change(path, role)` in place of each path that the step reads or writes."""
        return {name: map_paths(value, [self.hint(name)], change) for name, value in parameters.items()}

    def convert(self, name: str, value: Any) -> Any:
        """The value of one parameter, whatever is wrong with the others; None if it is wrong itself."""
        owner = next(each for each in (self.declared, *self.passed_on()) if name in each.declared)
        return owner.only([name]).check({name: value})[0].get(name)

    def docstring(self) -> str:
        """The function's docstring, with sections for its parameters and its result."""
        entries = []
        for wanted in self.inputs:
            default = inspect.Parameter.empty if wanted.required else None
            entries.append(docstrings.entry(wanted.name, kinds_text(wanted.kinds), "It is left unchanged.", default))
        if more := self.more_inputs:
            entries.append(docstrings.entry(f"*{more.name}", kinds_text(more.kinds), "Any number more."))
        for parameters in (self.declared, *self.passed_on()):
            for name, kind, _, description in parameters.rows():
                if parameters is not self.declared:
                    description = f"For {parameters.owner}. {description}"
                entries.append(docstrings.entry(name, kind, description, parameters.declared[name].default))
        written = inspect.getdoc(self.function) or ""
        generated = {"Parameters": entries, "Returns": [kinds_text(self.returns)]}
        return written + "".join(docstrings.section(*part) for part in generated.items())

    @property
    def __signature__(self) -> inspect.Signature:
        """The function's signature without the annotations of its parameters, which the docstring gives in words."""
        signature = inspect.signature(self.function)
        shown = [
            parameter.replace(annotation=parameter.empty) if name in self.parameters else parameter
            for name, parameter in signature.parameters.items()
        ]
        return signature.replace(parameters=shown)

    def __get__(self, instance: Any, owner: type | None = None) -> Step[P, R]:
        return self  # with this method, `help` takes a step for a function

    def __repr__(self) -> str:
        return f"<undrift step {self.name}>"

    def __reduce__(self) -> Any:
        """By its name. A worker may lack a notebook's step, so cloudpickle is given its function, to send whole."""
        name = vars(self)["__qualname__"]
        if self.__module__ != "__main__" or self.memory or self.depends_on or self.passes_on_to is not tuple:
            return name
        self.function.__qualname__ = f"{name}.function"  # where plain pickle will find it
        return Step, (self.function,)


@overload
def step[**P, R](function: Callable[P, R]) -> Step[P, R]: ...
@overload
def step[**P, R](
    *,
    memory: MemoryNeed | Sequence[MemoryNeed] = (),
    depends_on: Callable[[Mapping[str, Any]], Any] | None = None,
    passes_on_to: Callable[[], Iterable[Any]] = tuple,
) -> Callable[[Callable[P, R]], Step[P, R]]: ...
def step(
    function: Callable[..., Any] | None = None,
    *,
    memory: MemoryNeed | Sequence[MemoryNeed] = (),
    depends_on: Callable[[Mapping[str, Any]], Any] | None = None,
    passes_on_to: Callable[[], Iterable[Any]] = tuple,
) -> Any:
    """Make a function a step, as `@step` or as `@step(memory=..., depends_on=...)`.

    Parameters
    ----------
    function : callable
        Its products are positional and annotated with their kinds; `*more: Kind` takes any number. Its
        parameters are keyword-only.
    memory : callable or list of callables, optional
        `memory(sizes, parameters)` gives the bytes that the step holds at once beside its blocks, such as its maps,
        from an `undrift.sdk.Sizes`. Of a list, the largest counts. The step gets that much of the budget, and a run
        refuses too small a budget as soon as the sizes are known, not when it reaches the step.
    depends_on : callable, optional
        `depends_on(parameters)` gives whatever else decides the result: values, functions, or a `Path`, which counts
        by its content. A run computes the step again when any of it changes.
    passes_on_to : callable, optional
        `passes_on_to()` gives readers. The step accepts and checks their parameters too, and its function gets those
        that are given as `**keywords`.

    Returns
    -------
    callable
        The step. It checks each call, and adds an entry to the history of the product that it returns.
    """
    make = partial(Step, memory=memory, depends_on=depends_on, passes_on_to=passes_on_to)
    return make if function is None else make(function)


def kinds_text(kinds: Iterable[type]) -> str:
    """Kinds of product in words: 'Timelines or SkyMap'."""
    return " or ".join(kind.__name__ for kind in kinds)


def _product_kinds(hint: Any) -> tuple[type[Product], ...]:
    options = typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)
    return tuple(option for option in options if isinstance(option, type) and issubclass(option, Product))
