"""The manual's examples run, its links lead somewhere, and its step reference is current."""

import re
import shlex
from pathlib import Path

import matplotlib
import pytest

from support.commands import cli
from support.step_reference import step_reference

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def examples(page):
    return re.findall(r"^```(python|sh|yaml)\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_examples(page, here):
    """A block whose first line names a file is saved under that name. The others run in order."""
    matplotlib.use("agg")
    names = {"__name__": "__main__"}
    for language, code in examples(page):
        if file := re.match(r"# (\S+\.(py|yaml))\n", code):
            Path(file[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page, "exec"), names)
        else:
            for program, *words in map(shlex.split, code.splitlines()):
                assert program == "undrift"
                cli(*(next(here.glob(word)) if "*" in word else word for word in words))


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text(encoding="utf-8")):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            assert anchor.replace("-", " ") in re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8").lower(), re.M)


def test_the_step_reference_is_current():
    assert PAGES["steps.md"].read_text(encoding="utf-8") == step_reference()
