"""The examples in the manual of the first release still run. They are in first_manual/, and never change."""

from pathlib import Path

import pytest

from support.examples import run_examples

PAGES = sorted((Path(__file__).parent / "first_manual").glob("*.txt"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples(page, here):
    run_examples(page)
