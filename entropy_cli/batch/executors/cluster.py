"""Jobs on a Dask cluster whose workers share this machine's file system."""

from __future__ import annotations

import logging
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from entropy_cli.batch.executors.base import LOOK_AHEAD, TICK, Event, Lost
from entropy_cli.core.errors import EntthreshError, UsageError, cause_of

_CONNECT_SECONDS = 4
_DISCONNECTED = "lost the connection to the Dask scheduler; --skip-existing finishes the run"


class Cluster:
    def __init__(self, client: Any, warn: Callable[[str], None]) -> None:
        self.client, self.warn = client, warn

    def run(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Generator[Event]:
        import distributed

        threads = sum(self.client.nthreads().values())
        if not threads and jobs:
            self.warn("the cluster has no workers yet: waiting for one")
        running: dict[Any, int] = {}
        issued = 0
        try:
            while running or issued < len(jobs):
                if self.client.status != "running":
                    raise EntthreshError(_DISCONNECTED)
                while issued < min(len(jobs), min(running.values(), default=issued) + LOOK_AHEAD * max(1, threads)):
                    running[self.client.submit(function, jobs[issued], key=f"entthresh-{uuid.uuid4()}")] = issued
                    issued += 1
                with suppress(TimeoutError, CancelledError):
                    distributed.wait(list(running), timeout=TICK, return_when="FIRST_COMPLETED")
                for future in [future for future in running if future.status in ("finished", "error", "cancelled")]:
                    try:
                        result = future.result(timeout=_CONNECT_SECONDS)
                    except TimeoutError:  # its worker has died since; the scheduler is running the job again
                        continue
                    except (OSError, CancelledError):
                        raise EntthreshError(_DISCONNECTED) from None
                    except Exception as error:
                        result = Lost(f"the cluster could not run it: {cause_of(error)}")
                    yield running.pop(future), result
                yield 0.0
        finally:
            for future in running:
                future.release()


@contextmanager
def connect(address: str, warn: Callable[[str], None]) -> Iterator[Cluster]:
    try:
        import distributed
    except ImportError:
        raise UsageError('--scheduler needs Dask: in the clone, run pip install ".[dask]"') from None
    # It logs tracebacks of what is reported here in one line, and its client sets a level of its own.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except Exception as error:
        raise EntthreshError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    try:
        yield Cluster(client, warn)
    finally:
        with suppress(Exception):
            client.close(timeout=0.5)
