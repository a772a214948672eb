import pytest

from support import toy as toy_files


@pytest.fixture
def toy(here):
    """A working folder with the toy plugin, its recipe and its input."""
    toy_files.set_up()
    return here
