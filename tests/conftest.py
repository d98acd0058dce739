import multiprocessing
import os
import pickle
import signal
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from entropy_cli.batch import run
from entropy_cli.batch.executors.base import SerialExecutor

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_runtest_setup(item):
    if os.name != "posix" and item.get_closest_marker("posix"):
        pytest.skip("is about POSIX")
    if "czi" in item.name.lower() and not find_spec("pylibCZIrw"):
        pytest.skip("pylibCZIrw is not made for this Python and system")


@pytest.fixture(params=["fork", "spawn"] if sys.platform == "linux" else ["spawn"])
def each_way_of_starting_workers(request, monkeypatch):
    """Linux forks them, and macOS and Windows spawn them."""
    monkeypatch.setattr("entropy_cli.batch.executors.processes._CONTEXT", multiprocessing.get_context(request.param))
    return request.param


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
def in_one_process(monkeypatch):
    """For tests that are not about workers, since starting those takes most of a small run's time.

    Tasks, jobs and results are still pickled, as on their way to a worker and back.
    """

    def sent(value):
        return pickle.loads(pickle.dumps(value))

    class Sending(SerialExecutor):
        def run(self, function, jobs):
            return super().run(lambda job: sent(sent(function)(sent(job))), jobs)

    def make_executor(plan, listener, resources, real=run._make_executor):
        return real(plan, listener, resources) if plan.options.scheduler else Sending(listener.show_progress, False)

    monkeypatch.setattr(run, "_make_executor", make_executor)


@pytest.fixture(autouse=True)
def without_needless_spawning(request):
    """A spawned worker takes a second to start, and lacks what a test has patched."""
    if sys.platform != "linux" and "each_way_of_starting_workers" not in request.fixturenames:
        request.getfixturevalue("in_one_process")


@pytest.fixture
def small_strips(monkeypatch):
    """A switch that sends small images down the paths of huge ones. Forked workers inherit it."""

    def switch():
        monkeypatch.setattr("entropy_cli.core.planes.STRIP_PIXELS", 1000)
        monkeypatch.setattr("entropy_cli.core.planes.CACHE_BYTES", 0)
        monkeypatch.setattr("entropy_cli.cleanup.components._MAX_SINGLE_SLAB_STRIPS", 9)
        monkeypatch.setattr("entropy_cli.images.readers.tiff.storage.MAX_CACHED_PAGE_BYTES", 0)
        monkeypatch.setattr("entropy_cli.images.writers.tiff._MIN_TILED_PIXELS", 10000)

    return switch


@pytest.fixture(autouse=True, scope="session")
def heeding_ctrl_c():
    """A shell's background job ignores Ctrl-C, and so would the programs that the tests start and then interrupt."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="module")
def browser():
    from drawing import chromium

    with chromium() as launched:
        yield launched
