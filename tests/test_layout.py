"""Imports run one way: a plugin -> the framework and the numerics."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILE_LIBRARIES = {"h5py", "astropy", "yaml", "pathlib", "io", "csv", "json", "gzip"}
PLUGINS = ["drift", "mapping", "cleaning", "files", "herschel", "tables", "calibration", "simulation", "reporting"]


def imports(folder):
    """Every module that the files below `folder` import, wherever they do it."""
    found = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                found |= {f"{node.module}.{alias.name}" for alias in node.names}
    assert found
    return found


def packages(folder):
    return {name.partition(".")[0] for name in imports(folder)}


def parts_of_the_steps(folder):
    return {name.split(".")[1] for name in imports(folder) if name.startswith("undrift_steps.")}


def test_the_framework_knows_no_built_in_step():
    assert not packages("pipeline") & {"undrift_steps", "numba", "scipy"}


def test_the_numerics_import_neither_the_framework_nor_a_file_library():
    assert not packages("plugins/undrift_steps/numerics") & {"undrift", *FILE_LIBRARIES}
    assert parts_of_the_steps("plugins/undrift_steps/numerics") == {"numerics"}


@pytest.mark.parametrize("plugin", [*PLUGINS, "toolkit"])
def test_no_plugin_imports_another(plugin):
    assert parts_of_the_steps(f"plugins/undrift_steps/{plugin}") <= {plugin, "numerics", "toolkit"}
