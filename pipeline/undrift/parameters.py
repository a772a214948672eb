"""Types for the parameters of steps. Each gives a recipe and a Python call the same spellings and checks."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import GetCoreSchemaHandler, GetJsonSchemaHandler
from pydantic_core import core_schema

from undrift.products.units import parse_unit

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_SIGNS = {'"': "arcsec", "''": "arcsec", "\u2033": "arcsec", "'": "arcmin", "\u2032": "arcmin", "\u00b0": "deg"}


@dataclass(frozen=True)
class InUnit:
    """In `Annotated[float, InUnit("s")]`: a bare number is in that unit; text or a Quantity is converted to it."""

    unit: str

    def convert(self, value: Any) -> Any:
        if isinstance(value, str):
            if not (match := _QUANTITY.fullmatch(value)):
                raise ValueError(f"write a number and a unit, like '6 {self.unit}'")
            number, unit = float(match[1]), parse_unit(_SIGNS.get(match[2], match[2]))
        else:
            number, unit = getattr(value, "value", value), getattr(value, "unit", None)
        if unit is not None:
            if not unit.is_equivalent(self.unit):
                raise ValueError(f"'{unit}' cannot be converted to {self.unit}")
            number = float(f"{unit.to(self.unit, number):.15g}")  # so that 0.1 arcmin is exactly 6 arcsec
        if isinstance(number, bool) or (isinstance(number, float) and not math.isfinite(number)):
            raise ValueError(f"give a finite number of {self.unit}")
        return number

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        return core_schema.no_info_before_validator_function(self.convert, handler(source))

    def __get_pydantic_json_schema__(self, schema: Any, handler: GetJsonSchemaHandler) -> Any:
        return handler(schema) | {"type": ["number", "string"], "unit": self.unit}


@dataclass(frozen=True)
class FileRole:
    """Marks a path as one that a step reads, or one that it writes."""

    writes: bool


class OneOrMore:
    """In `Annotated[list[str], OneOrMore()]`: one value may stand for a list of one."""

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        def as_list(value: Any) -> Any:
            return [value] if isinstance(value, str | int | float | os.PathLike) else value

        return core_schema.no_info_before_validator_function(as_list, handler(source))

    def __get_pydantic_json_schema__(self, schema: Any, handler: GetJsonSchemaHandler) -> Any:
        several = handler(schema)
        return {"anyOf": [several.get("items", {}), several]}


Angle = Annotated[float, InUnit("arcsec")]
Duration = Annotated[float, InUnit("s")]
InputPath = Annotated[Path, FileRole(writes=False)]
"""A file or folder that the step reads. A run checks that it exists, and reruns the step when its content changes."""
InputPaths = Annotated[list[Path], OneOrMore(), FileRole(writes=False)]
OutputPath = Annotated[Path, FileRole(writes=True)]
"""A file that the step writes. In a run it is relative to the output folder."""
