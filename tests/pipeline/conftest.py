import pytest

from support import toy as toy_files
from undrift import plugins


@pytest.fixture
def toy(here):
    """A working folder with the toy plugin, its recipe and its input."""
    toy_files.set_up()
    return here


@pytest.fixture(autouse=True)
def forget_registered_plugins():
    before = plugins._global()[0]
    yield
    plugins._global()[0] = before
