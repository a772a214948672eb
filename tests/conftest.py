import os

import pytest
from hypothesis import HealthCheck, settings

from undrift import plugins

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data(pytestconfig):
    """Finds a file or folder of the outside test data by its relative path."""
    root = os.environ.get("UNDRIFT_TEST_DATA")
    if not root:
        pytest.skip("UNDRIFT_TEST_DATA is not set, so the real data cannot be found")

    def find(name):
        path = (pytestconfig.invocation_params.dir / root / name).resolve()  # tests change the working folder
        assert path.exists(), f"UNDRIFT_TEST_DATA is set, but {path} is missing"
        return path

    return find


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(autouse=True)
def forget_registered_plugins():
    before = plugins._global()[0]
    yield
    plugins._global()[0] = before
