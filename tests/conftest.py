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
