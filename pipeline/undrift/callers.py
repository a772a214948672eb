"""Remedies in the words of whoever is calling.

Messages are written for the command line. From Python their flags are turned into arguments.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

Caller = Literal["command line", "run", "step"]

_caller: ContextVar[Caller] = ContextVar("caller", default="step")
_VALUE = r"""'[^']*'|"[^"]*"|\[[^\]]*\]|\S*[^\s.,;:)]"""
_SETTING = re.compile(rf"--set ([\w-]+)\.(\w+)=({_VALUE})")
_FLAGS = re.compile(
    rf"(?P<command>\bundrift (?:run|check|info|clean) .*)"  # a whole command is for pasting, wherever it is read
    rf"|(?P<settings>{_SETTING.pattern}(?: {_SETTING.pattern})*)"
    r"|(?<![\w-])--(?P<switch>overwrite|strict|recompute)\b"
    r"|(?<![\w-])--(?P<limit>memory|threads)\b(?: (?P<amount>\d[\d.]*[A-Za-z]*))?"
)


@contextmanager
def called_from(caller: Caller) -> Iterator[None]:
    """Inside the `with`, word the remedies for that caller."""
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)


def for_caller(message: str) -> str:
    """The message, with the arguments of `undrift.run` or of a step in place of flags, unless on the command line."""
    return message if _caller.get() == "command line" else _FLAGS.sub(_as_arguments, message)


def _as_arguments(match: re.Match[str]) -> str:
    in_run = _caller.get() == "run"
    if match["command"]:
        return match[0]
    if match["switch"]:
        return f"{match['switch']}=True"
    if match["limit"]:
        argument = f"{match['limit']}={_literal(match['amount']) if match['amount'] else '...'}"
        return argument if in_run else f"undrift.resources({argument})"
    settings = _SETTING.findall(match["settings"])
    if in_run:
        items = ", ".join(f"'{name}.{parameter}': {_literal(value)}" for name, parameter, value in settings)
        return f"overrides={{{items}}}"
    return " and ".join(f"{name}(..., {parameter}={_literal(value)})" for name, parameter, value in settings)


def _literal(value: str) -> str:
    """A value of the command line, as Python writes it."""
    words = {"true": "True", "false": "False", "null": "None"}
    if value in words:
        return words[value]
    if re.fullmatch(r"""['"]?\[[^\]]*\]['"]?""", value):
        return value.strip("'\"")
    is_literal = value[0] in "'\"" or re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e-?\d+)?", value)
    return value if is_literal else repr(value)
