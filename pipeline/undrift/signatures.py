"""The keyword-only parameters of a function, checked and described from their annotations."""

import inspect
import json
import re
import typing
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import pydantic
from pydantic.json_schema import GenerateJsonSchema

from undrift.errors import suggest

_UNION_ARMS = ("int", "float", "str", "bool")  # pydantic puts these in the location of a fault
_CONFIG = pydantic.ConfigDict(extra="forbid", arbitrary_types_allowed=True, validate_default=True, allow_inf_nan=False)
_LIMITS = {
    "minimum": ">=",
    "ge": ">=",
    "exclusiveMinimum": ">",
    "gt": ">",
    "maximum": "<=",
    "le": "<=",
    "exclusiveMaximum": "<",
    "lt": "<",
}
_TYPE_WORDS = {"string": "text", "object": "mapping", "boolean": "true, false"}


class Parameters:
    """The parameters that follow the `*` of a function. `owner` names the function in messages."""

    def __init__(self, owner: str, declared: Mapping[str, inspect.Parameter], hints: Mapping[str, Any]) -> None:
        self.owner = owner
        self.declared = dict(declared)
        self.hints = {name: hints.get(name, _hint_from_default(parameter)) for name, parameter in declared.items()}

    @classmethod
    def of(cls, owner: str, function: Callable[..., Any], hints: Mapping[str, Any]) -> Parameters:
        everything = inspect.signature(function).parameters
        declared = {name: each for name, each in everything.items() if each.kind is each.KEYWORD_ONLY}
        return cls(owner, declared, hints)

    def only(self, names: typing.Iterable[str]) -> Parameters:
        """Those of these parameters that are among `names`."""
        names = set(names)
        return Parameters(self.owner, {name: each for name, each in self.declared.items() if name in names}, self.hints)

    @cached_property
    def model(self) -> type[pydantic.BaseModel]:
        """The parameters as a pydantic model. Fields go by aliases, so that a function may use any name."""
        fields: dict[str, Any] = {}
        for number, (name, parameter) in enumerate(self.declared.items()):
            default = ... if parameter.default is parameter.empty else parameter.default
            fields[f"p{number}"] = typing.Annotated[self.hints[name], pydantic.Field(alias=name)], default
        return pydantic.create_model(self.owner, __config__=_CONFIG, **fields)

    def check(self, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
        """All the parameters, converted and with defaults; and a message for each one that is wrong."""
        faults: dict[str, str] = {}
        try:
            checked = self.model.model_validate(dict(given))
        except pydantic.ValidationError as error:
            for fault in error.errors():
                faults.setdefault(str(fault["loc"][0]), self._describe(fault))
            return {}, faults
        values = {name: getattr(checked, f"p{number}") for number, name in enumerate(self.declared)}
        for name, value in given.items():
            if isinstance(value, bool) and not isinstance(values[name], bool):
                faults[name] = f"{self.owner}: {name} cannot be {value}: it should be a number."
        return values, faults

    def _describe(self, fault: Any) -> str:
        parts = [str(part) for part in fault["loc"] if re.fullmatch(r"\w+", str(part)) and part not in _UNION_ARMS]
        name = ".".join(parts)
        if fault["type"] == "extra_forbidden" and len(fault["loc"]) == 1:
            return f"{self.owner} has no parameter '{name}'. {suggest(name, self.declared)}"
        if fault["type"] == "missing":
            return f"{self.owner} needs the parameter '{name}'."
        reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        message = f"{self.owner}: {name} cannot be {fault['input']!r:.80}: {reason.rstrip('.')}."
        if fault["type"] == "literal_error":
            hint = suggest(fault["input"], re.findall("'([^']*)'", reason))
            if hint.startswith("Did"):
                return f"{message} {hint}"
        return message

    def schema(self, prefix: str = "") -> dict[str, Any]:
        """A JSON Schema of the parameters. The names of its definitions start with `prefix`."""
        return self.model.model_json_schema(schema_generator=_Lenient, ref_template=f"#/$defs/{prefix}{{model}}")

    def rows(self) -> list[tuple[str, str, str, str]]:
        """(name, type with unit and range, default, description) for each parameter."""
        rows = []
        for name, schema in self.schema()["properties"].items():
            if self.declared[name].default is inspect.Parameter.empty:
                default = "required"
            else:
                default = json.dumps(schema.get("default")).replace('"', "").replace("null", "none")
            rows.append((name, _type_text(schema), default, schema.get("description", "")))
        return rows


class _Lenient(GenerateJsonSchema):
    """A parameter that only Python can give, such as an array, is described as any value."""

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> dict[str, Any]:
        return {}

    def emit_warning(self, kind: Any, detail: str) -> None:
        pass


def _hint_from_default(parameter: inspect.Parameter) -> Any:
    # Not int: `factor=1` does not say that 1.5 is wrong.
    kind = type(parameter.default)
    return kind if kind in (bool, float, str) else Any


def _type_text(schema: dict[str, Any]) -> str:
    if "anyOf" in schema:
        texts = [_type_text(option) for option in schema["anyOf"] if option.get("type") != "null"]
        return " or ".join(dict.fromkeys(texts))
    if "enum" in schema or "const" in schema:
        return ", ".join(map(str, schema.get("enum") or [schema["const"]]))
    if schema.get("type") == "array":
        return f"list of {_type_text(schema['items'])}" if "items" in schema else "list"
    if isinstance(schema.get("type"), list) and "unit" not in schema:
        return " or ".join(_type_text(schema | {"type": each}) for each in schema["type"] if each != "null")
    kind = schema.get("unit") or schema.get("format") or ("mapping" if "$ref" in schema else schema.get("type", "any"))
    limits = [f"{sign} {schema[key]:g}" for key, sign in _LIMITS.items() if key in schema]
    return " ".join([_TYPE_WORDS.get(kind, kind), *limits])
