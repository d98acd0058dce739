"""Running jobs on a Dask cluster whose workers see the same file system as the command."""

from __future__ import annotations

import logging
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from entropy_cli.batch.executors.base import EXECUTOR_LINK, LOOK_AHEAD_JOBS, POLL_SECONDS, Event, ExecutorLink, LostJob
from entropy_cli.core.errors import EntthreshError, UsageError, describe_error, silence_harmless_warnings
from entropy_cli.core.installing import format_install_command
from entropy_cli.core.text import format_count

_TIMEOUT_SECONDS = 4  # for reaching the scheduler, and for fetching a finished job's result
_RECOUNT_SECONDS = 1  # between counts of the workers' threads, since workers may come and go


class _DisconnectedError(Exception):
    """The scheduler no longer answers."""


class ClusterExecutor:
    """An executor that submits jobs through a `distributed.Client`. `warn` tells the user if there are no workers."""

    def __init__(self, client: Any, warn: Callable[[str], None]) -> None:
        self.client, self.warn = client, warn
        self._thread_count: int | None = None  # None until they have been counted
        self._next_count_time = 0.0

    def run(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Generator[Event]:
        """Yield (index, `function(job)`) as each job ends, and 0.0 in between, since workers report no progress.

        A job that the cluster could not run gives a `LostJob`. Losing the scheduler raises `EntthreshError`.
        """
        import distributed

        running: dict[Any, int] = {}  # each job's index, by its future
        submitted = 0
        try:
            while running or submitted < len(jobs):
                if self.client.status != "running":
                    raise _DisconnectedError
                threads = max(1, self._count_cluster_threads())
                oldest_index = min(running.values(), default=submitted)
                while submitted < min(len(jobs), oldest_index + LOOK_AHEAD_JOBS * threads):
                    # While many jobs remain, every worker has a job to itself. Only the last are distributed.
                    worker_count = threads if len(jobs) - submitted <= 2 * threads else 1
                    future = self.client.submit(_run_job, function, jobs[submitted], worker_count, key=_make_task_key())
                    running[future] = submitted
                    submitted += 1
                with suppress(TimeoutError, CancelledError):
                    distributed.wait(list(running), timeout=POLL_SECONDS, return_when="FIRST_COMPLETED")
                for future in [future for future in running if future.status in ("finished", "error", "cancelled")]:
                    try:
                        result = future.result(timeout=_TIMEOUT_SECONDS)
                    except TimeoutError:  # its worker has died since; the scheduler is running the job again
                        continue
                    except Exception as error:
                        if future.status != "error":  # so it is not the job that failed
                            raise _DisconnectedError from None
                        result = LostJob(f"the cluster could not run it: {describe_error(error)}")
                    yield running.pop(future), result
                yield 0.0
        except _DisconnectedError:
            remaining = f"{len(jobs) - submitted + len(running)} of {format_count(len(jobs), 'input')}"
            raise EntthreshError(
                f"lost the connection to the Dask scheduler with {remaining} to do; --skip-existing finishes the run"
            ) from None
        finally:
            for future in running:
                future.release()

    def _count_cluster_threads(self) -> int:
        """Return the total number of threads of the Dask workers, asking the scheduler at most once a second.

        Warn the user if the cluster starts without workers, or loses its last.
        """
        if time.monotonic() >= self._next_count_time:
            try:
                threads = sum(self.client.nthreads().values())
            except Exception:
                raise _DisconnectedError from None
            if not threads and self._thread_count is None:
                self.warn("the cluster has no workers yet: waiting for one")
            elif not threads and self._thread_count:
                self.warn("the cluster has lost its last worker: waiting for another; Ctrl-C keeps what is finished")
            self._thread_count, self._next_count_time = threads, time.monotonic() + _RECOUNT_SECONDS
        return self._thread_count or 0


def _make_task_key() -> str:
    """Return a unique name for a Dask task."""
    return f"entthresh-{uuid.uuid4()}"


def _run_job(function: Callable[[Any], Any], job: Any, worker_count: int) -> Any:
    """Return `function(job)`, computed on a Dask worker.

    While it runs, the job may distribute parts of its work among `worker_count` workers, through `EXECUTOR_LINK`.
    """
    silence_harmless_warnings()
    with ExitStack() as resources:
        resources.callback(EXECUTOR_LINK.reset, EXECUTOR_LINK.set(_ClusterLink(worker_count, resources)))
        return function(job)


class _ClusterLink(ExecutorLink):
    """The link of a job on a cluster's worker, through which it can distribute parts of its work."""

    def __init__(self, worker_count: int, resources: ExitStack) -> None:
        self._worker_count, self._resources = worker_count, resources
        self._client: Any = None  # made when it is first needed

    def get_worker_count(self) -> int:
        """Return among how many of the cluster's workers the job may distribute its work."""
        return self._worker_count

    def distribute(self, function: Callable[[Any], Any], parts: Sequence[Any]) -> Iterator[Any]:
        """Yield `function(part)` for each part in order, with about two parts for each worker submitted at a time."""
        import distributed

        # This gives up the job's slot on its worker, which can then take parts too.
        self._client = self._client or self._resources.enter_context(distributed.worker_client())
        futures = deque[Any]()
        for part in parts:
            futures.append(self._client.submit(_run_job, function, part, 1, key=_make_task_key(), priority=1))
            if len(futures) > 2 * self._worker_count:
                yield futures.popleft().result()
        while futures:
            yield futures.popleft().result()


@contextmanager
def connect_to_cluster(address: str, warn: Callable[[str], None]) -> Iterator[ClusterExecutor]:
    """Connect to the Dask scheduler at `address`, and yield an executor that runs jobs there."""
    try:
        import distributed
    except ImportError:
        raise UsageError(
            f"--scheduler needs Dask: in entthresh's source folder, run {format_install_command('dask')}"
        ) from None
    # Dask logs tracebacks of what is reported here in a line, and its client sets a level for itself.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_TIMEOUT_SECONDS)
    except Exception as error:
        raise EntthreshError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    try:
        yield ClusterExecutor(client, warn)
    finally:
        with suppress(Exception):
            client.close(timeout=0.5)
