"""The command line."""

from undrift.cli.commands import main

__all__ = ["main"]
