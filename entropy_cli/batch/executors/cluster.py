"""Jobs on a Dask cluster whose workers share this machine's file system."""

from __future__ import annotations

import logging
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from entropy_cli.batch.executors.base import LINK, LOOK_AHEAD, TICK, Event, Link, Lost
from entropy_cli.core.errors import EntthreshError, UsageError, cause_of, silence_harmless_warnings
from entropy_cli.core.installing import installation_of
from entropy_cli.core.text import counted

_CONNECT_SECONDS, _CENSUS_SECONDS = 4, 1


class _Disconnected(Exception):
    pass


class Cluster:
    def __init__(self, client: Any, warn: Callable[[str], None]) -> None:
        self.client, self.warn = client, warn
        self._known_threads: int | None = None
        self._census_due = 0.0

    def run(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Generator[Event]:
        import distributed

        running: dict[Any, int] = {}
        issued = 0
        try:
            while running or issued < len(jobs):
                if self.client.status != "running":
                    raise _Disconnected
                threads = max(1, self._threads())
                while issued < min(len(jobs), min(running.values(), default=issued) + LOOK_AHEAD * threads):
                    # While many jobs remain, every worker has one of its own.
                    partners = threads if len(jobs) - issued <= 2 * threads else 1
                    running[self.client.submit(_work, function, jobs[issued], partners, key=_key())] = issued
                    issued += 1
                with suppress(TimeoutError, CancelledError):
                    distributed.wait(list(running), timeout=TICK, return_when="FIRST_COMPLETED")
                for future in [future for future in running if future.status in ("finished", "error", "cancelled")]:
                    try:
                        result = future.result(timeout=_CONNECT_SECONDS)
                    except TimeoutError:  # its worker has died since; the scheduler is running the job again
                        continue
                    except Exception as error:
                        if future.status != "error":  # so it is not the job that failed
                            raise _Disconnected from None
                        result = Lost(f"the cluster could not run it: {cause_of(error)}")
                    yield running.pop(future), result
                yield 0.0
        except _Disconnected:
            left = f"{len(jobs) - issued + len(running)} of {counted(len(jobs), 'input')}"
            raise EntthreshError(
                f"lost the connection to the Dask scheduler with {left} to do; --skip-existing finishes the run"
            ) from None
        finally:
            for future in running:
                future.release()

    def _threads(self) -> int:
        """Of all the workers, counted again now and then."""
        if time.monotonic() >= self._census_due:
            try:
                threads = sum(self.client.nthreads().values())
            except Exception:
                raise _Disconnected from None
            if not threads and self._known_threads is None:
                self.warn("the cluster has no workers yet: waiting for one")
            elif not threads and self._known_threads:
                self.warn("the cluster has lost its last worker: waiting for another; Ctrl-C keeps what is finished")
            self._known_threads, self._census_due = threads, time.monotonic() + _CENSUS_SECONDS
        return self._known_threads or 0


def _key() -> str:
    return f"entthresh-{uuid.uuid4()}"


def _work(function: Callable[[Any], Any], job: Any, partners: int) -> Any:
    silence_harmless_warnings()
    with ExitStack() as resources:
        resources.callback(LINK.reset, LINK.set(_ClusterLink(partners, resources)))
        return function(job)


class _ClusterLink(Link):
    def __init__(self, partners: int, resources: ExitStack) -> None:
        self._partners, self._resources = partners, resources
        self._client: Any = None

    def partners(self) -> int:
        return self._partners

    def share(self, function: Callable[[Any], Any], parts: Sequence[Any]) -> Iterator[Any]:
        import distributed

        # This gives up the job's place on its worker, which can then take parts too.
        self._client = self._client or self._resources.enter_context(distributed.worker_client())
        futures = deque[Any]()
        for part in parts:
            futures.append(self._client.submit(_work, function, part, 1, key=_key(), priority=1))
            if len(futures) > 2 * self._partners:
                yield futures.popleft().result()
        while futures:
            yield futures.popleft().result()


@contextmanager
def connect(address: str, warn: Callable[[str], None]) -> Iterator[Cluster]:
    try:
        import distributed
    except ImportError:
        raise UsageError(f"--scheduler needs Dask: in the clone, run {installation_of('dask')}") from None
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
