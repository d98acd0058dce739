"""What every way of running jobs has in common.

Jobs in the command's own process, where a debugger can reach them.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from contextvars import ContextVar
from typing import Any, Protocol

from entropy_cli.core.records import record

TICK = 0.1  # seconds between signs of life while nothing finishes
LOOK_AHEAD = 64  # results per worker that may wait for an earlier, slower job


Event = tuple[int, Any] | float  # a job's index and result; or the work done on unfinished jobs, counted in jobs


@record
class Lost:
    """The result of a job whose worker died."""

    reason: str


class Executor(Protocol):
    def run(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Generator[Event]:
        """Yield each job's result as it comes, and progress in between. Closing the iterator stops the work."""


class Link:
    """A job's line to whoever runs it. This one leads nowhere."""

    def reserve(self, memory: int) -> None:
        """Wait until this many bytes may be used."""

    def progress(self, share: float) -> None:
        """Tell how much of the job is done."""

    def threads(self) -> int:
        """How many the job may use by now."""
        return 1

    def partners(self) -> int:
        """Among how many workers of a cluster the job may be shared."""
        return 1

    def share(self, function: Callable[[Any], Any], parts: Sequence[Any]) -> Iterator[Any]:
        """As `map`, on those workers."""
        return map(function, parts)


def divert_output(show: bool) -> None:
    """Keep what C libraries and plugins print out of the rows, and unless it is to be shown, off the progress bar."""
    if not show:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
    os.dup2(2, 1)


LINK: ContextVar[Link] = ContextVar("link", default=Link())  # noqa: B039


class Serial(Link):
    def __init__(self, report_progress: Callable[[float], None], show_output: bool) -> None:
        self.report_progress, self.show_output, self.finished = report_progress, show_output, 0

    def progress(self, share: float) -> None:
        self.report_progress(self.finished + share)

    def run(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Generator[Event]:
        for self.finished, job in enumerate(jobs):
            with self._as_worker():
                result = function(job)
            yield self.finished, result

    @contextmanager
    def _as_worker(self) -> Iterator[None]:
        """What Python code prints, a debugger's prompt included, goes to stderr. What C libraries print is diverted."""
        token, saved = LINK.set(self), (os.dup(1), os.dup(2))
        with open(saved[1], "w", buffering=1) as stderr:
            visible = stderr if sys.stderr is sys.__stderr__ else sys.stderr
            try:
                divert_output(self.show_output)
                with redirect_stdout(visible), redirect_stderr(visible):
                    yield
            finally:
                os.dup2(saved[0], 1)
                os.dup2(saved[1], 2)
                os.close(saved[0])
                LINK.reset(token)
