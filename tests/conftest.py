import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of other people's images, which the project does not ship."""
    folder = os.environ.get("ENTTHRESH_TEST_DATA")
    if not folder:
        pytest.skip("ENTTHRESH_TEST_DATA is unset: it names the folder of real images and expected values")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_strips(monkeypatch):
    """A switch that sends small images down the paths of huge ones. Forked workers inherit it."""

    def switch():
        monkeypatch.setattr("entropy_cli.core.planes.STRIP_PIXELS", 1000)
        monkeypatch.setattr("entropy_cli.core.planes.CACHE_BYTES", 0)
        monkeypatch.setattr("entropy_cli.cleanup.components._STRIPS_AT_ONCE", 9)
        monkeypatch.setattr("entropy_cli.images.readers.tiff.storage.KEEP_BYTES", 0)
        monkeypatch.setattr("entropy_cli.images.writers.tiff._TILED_PIXELS", 10000)

    return switch
