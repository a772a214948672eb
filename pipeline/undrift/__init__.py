"""A small framework of steps, plugins and recipes for reducing scans. The science is in `undrift_steps`."""

from undrift.errors import UndriftError, UndriftWarning, UsageError
from undrift.execution.workspace import resources, workspace
from undrift.hooks import Reader, hookimpl
from undrift.parameters import Angle, Duration, InputPath, InputPaths, InUnit, OneOrMore, OutputPath
from undrift.plugins import register
from undrift.products.atomic import writing
from undrift.products.block import Block
from undrift.products.boresight import Boresight
from undrift.products.flags import Flag
from undrift.products.grid import Grid
from undrift.products.product import Product
from undrift.products.rows import Rows
from undrift.products.scan import Scan
from undrift.products.skymap import SkyMap
from undrift.products.store import load
from undrift.products.timelines import Timelines
from undrift.running.runner import run
from undrift.steps import note, step, warn

__all__ = [
    "Angle",
    "Block",
    "Boresight",
    "Duration",
    "Flag",
    "Grid",
    "InUnit",
    "InputPath",
    "InputPaths",
    "OneOrMore",
    "OutputPath",
    "Product",
    "Reader",
    "Rows",
    "Scan",
    "SkyMap",
    "Timelines",
    "UndriftError",
    "UndriftWarning",
    "UsageError",
    "hookimpl",
    "load",
    "note",
    "register",
    "resources",
    "run",
    "step",
    "warn",
    "workspace",
    "writing",
]
