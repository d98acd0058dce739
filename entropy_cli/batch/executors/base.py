"""What every way of running jobs has in common."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator, Iterator, Sequence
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
