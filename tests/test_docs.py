"""The manual's examples run, its links lead somewhere, and its step reference is current."""

import re
from pathlib import Path

import pytest

from support.examples import examples, run_examples
from support.step_reference import step_reference

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


@pytest.mark.parametrize("page", [page for page in PAGES if examples(PAGES[page])])
def test_examples(page, here):
    run_examples(PAGES[page])


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text(encoding="utf-8")):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            assert anchor.replace("-", " ") in re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8").lower(), re.M)


def test_the_step_reference_is_current():
    assert PAGES["steps.md"].read_text(encoding="utf-8") == step_reference()
