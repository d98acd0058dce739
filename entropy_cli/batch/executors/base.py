"""What all executors have in common, and the simplest of them, which runs jobs in the command's process.

An *executor* runs a function on a list of jobs. While a job runs, it reaches its executor through a *link*: to report
progress, to reserve memory, or to ask for threads and other workers.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from contextvars import ContextVar
from typing import Any, Protocol

from entropy_cli.core.records import record

POLL_SECONDS = 0.1  # the longest wait for a result, after which an executor yields its progress instead
LOOK_AHEAD_JOBS = 64  # for each worker, how many results may pile up while an earlier, slower job is still running

# Either (a job's index, its result), or the progress of the unfinished jobs as the sum of their completed fractions.
Event = tuple[int, Any] | float


@record
class LostJob:
    """Stands for the result of a job whose worker died."""

    reason: str


class Executor(Protocol):
    """Runs a function on many jobs, in whatever order they can be finished."""

    def run(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Generator[Event]:
        """Yield (index, `function(job)`) as each job ends, and progress in between. Closing this stops the work."""


class ExecutorLink:
    """A running job's connection to its executor. This base class serves where there is none, and does nothing."""

    def reserve_memory(self, size_bytes: int) -> None:
        """Wait until the job may use this much memory."""

    def report_progress(self, fraction: float) -> None:
        """Tell the executor that runs the current job what fraction of that job is done, from 0 to 1."""

    def get_thread_count(self) -> int:
        """Return how many threads the job may use at this moment. The number can rise as other jobs end."""
        return 1

    def get_worker_count(self) -> int:
        """Return among how many workers of a cluster the job may distribute its work."""
        return 1

    def distribute(self, function: Callable[[Any], Any], parts: Sequence[Any]) -> Iterator[Any]:
        """Yield `function(part)` for each part in order, computed on the cluster's workers if there is a cluster."""
        return map(function, parts)


EXECUTOR_LINK: ContextVar[ExecutorLink] = ContextVar("link", default=ExecutorLink())  # of the job that is running  # noqa: B039


def divert_output(show: bool) -> None:
    """Send what C libraries and plugins print to stderr if `show` is true, and otherwise nowhere.

    On stdout it would end up among the rows, and on stderr it would garble the progress bar.
    """
    if not show:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
    os.dup2(2, 1)


class SerialExecutor(ExecutorLink):
    """An executor that runs jobs in turn in the command's process, where a debugger can reach them.

    It is also the link of those jobs. `on_progress` gets the number of jobs done, with the current job's fraction.
    """

    def __init__(self, on_progress: Callable[[float], None], show_output: bool, thread_count: int = 1) -> None:
        self.on_progress, self.show_output, self.thread_count = on_progress, show_output, thread_count
        self.job_index = 0

    def get_thread_count(self) -> int:
        """Return how many threads a job may use, which is the same throughout."""
        return self.thread_count

    def report_progress(self, fraction: float) -> None:
        """Call `on_progress` with the number of finished jobs plus the current job's completed `fraction`."""
        self.on_progress(self.job_index + fraction)

    def run(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Generator[Event]:
        """Yield (index, `function(job)`) for each job in order."""
        for index, job in enumerate(jobs):
            self.job_index = index
            with self._act_as_worker():
                result = function(job)
            yield index, result

    @contextmanager
    def _act_as_worker(self) -> Iterator[None]:
        """Within the block, let the running job report to this executor, and keep its printing off stdout.

        What Python code prints, a debugger's prompt included, goes to stderr. What C libraries print is discarded,
        unless `show_output` sends it to stderr too.
        """
        token = EXECUTOR_LINK.set(self)
        saved_stdout, saved_stderr = os.dup(1), os.dup(2)
        with open(saved_stderr, "w", buffering=1) as stderr:
            visible = stderr if sys.stderr is sys.__stderr__ else sys.stderr
            try:
                divert_output(self.show_output)
                with redirect_stdout(visible), redirect_stderr(visible):
                    yield
            finally:
                os.dup2(saved_stdout, 1)
                os.dup2(saved_stderr, 2)
                os.close(saved_stdout)
                EXECUTOR_LINK.reset(token)
