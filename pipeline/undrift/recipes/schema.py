"""Describe the steps: as a JSON Schema for editors, and as tables for people."""

import inspect
import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from undrift.plugins import Plugins
from undrift.steps import Step


class _Lenient(GenerateJsonSchema):
    """A parameter that only Python can give, such as an array, is described as any value."""

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> dict[str, Any]:
        return {}

    def emit_warning(self, kind: Any, detail: str) -> None:
        pass


def _parameters_schema(step: Step[..., Any]) -> dict[str, Any]:
    return step.model.model_json_schema(schema_generator=_Lenient, ref_template=f"#/$defs/{step.name}.{{model}}")


def recipe_schema(plugins: Plugins) -> dict[str, Any]:
    """A JSON Schema of recipes that use these plugins' steps."""
    definitions: dict[str, Any] = {}
    cases, names = [], []
    for name, _, step in plugins.everything("steps"):
        schema = _parameters_schema(step)
        definitions |= {f"{name}.{model}": part for model, part in schema.pop("$defs", {}).items()}
        schema["properties"] |= {"step": {"description": summary_of(step)}, "as": {}, "from": {}}
        schema["required"] = [key for key in schema.get("required", []) if key != "paths"]  # a run's INPUTs give it
        cases.append({"if": {"properties": {"step": {"const": name}}, "required": ["step"]}, "then": schema})
        names.append(name)
    common = {
        "step": {"type": "string", "examples": sorted(names)},
        "as": {"type": "string", "description": "A name for this step."},
        "from": {"type": ["string", "array", "object"], "description": "The earlier step whose product to take."},
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "undrift recipe",
        "type": "object",
        "required": ["steps"],
        "additionalProperties": False,
        "properties": {
            "description": {"type": "string"},
            "plugins": {"type": ["array", "string"], "description": "Files beside the recipe, or module names."},
            "steps": {
                "type": "array",
                "minItems": 1,
                "items": {"type": "object", "required": ["step"], "properties": common, "allOf": cases},
            },
        },
        # A recipe with plugins of its own may use steps that this schema cannot know.
        "if": {"not": {"required": ["plugins"]}},
        "then": {"properties": {"steps": {"items": {"properties": {"step": {"enum": sorted(set(names))}}}}}},
        "$defs": definitions,
    }


def summary_of(step: Step[..., Any]) -> str:
    """The first line of the step's docstring."""
    return (inspect.getdoc(step.function) or "").partition("\n")[0]


def products_of(step: Step[..., Any]) -> str:
    """What the step takes and gives: 'Timelines -> SkyMap'."""
    takes = ", ".join(" or ".join(kind.__name__ for kind in wanted.kinds) for wanted in step.inputs)
    gives = " or ".join(kind.__name__ for kind in step.returns)
    return f"{takes or 'nothing'} -> {gives or 'nothing'}"


def parameter_rows(step: Step[..., Any]) -> list[tuple[str, str, str, str]]:
    """(name, type with unit and range, default, description) for each parameter."""
    rows = []
    for name, schema in _parameters_schema(step)["properties"].items():
        required = step.parameters[name].default is inspect.Parameter.empty
        default = "required" if required else json.dumps(schema.get("default")).replace('"', "")
        rows.append((name, _type_text(schema), default.replace("null", "none"), schema.get("description", "")))
    return rows


def _type_text(schema: dict[str, Any]) -> str:
    if "anyOf" in schema:
        texts = [_type_text(option) for option in schema["anyOf"] if option.get("type") != "null"]
        return " or ".join(dict.fromkeys(texts))
    if "enum" in schema or "const" in schema:
        return ", ".join(map(str, schema.get("enum") or [schema["const"]]))
    if schema.get("type") == "array":
        return f"list of {_type_text(schema['items'])}" if "items" in schema else "list"
    kind = schema.get("unit") or schema.get("format") or ("mapping" if "$ref" in schema else schema.get("type", "any"))
    limits = {"minimum": ">=", "ge": ">=", "exclusiveMinimum": ">", "gt": ">"}
    limits |= {"maximum": "<=", "le": "<=", "exclusiveMaximum": "<", "lt": "<"}
    words = {"string": "text", "object": "mapping", "boolean": "true, false"}
    return " ".join(
        [words.get(kind, kind), *(f"{sign} {schema[key]:g}" for key, sign in limits.items() if key in schema)]
    )
