"""What every way of running jobs has in common."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol

TICK = 0.1  # seconds between signs of life while nothing finishes
LOOK_AHEAD = 64  # results per worker that may wait for an earlier, slower job


@dataclass(frozen=True)
class Done:
    index: int
    result: Any


@dataclass(frozen=True)
class Lost:
    """The result of a job whose worker died."""

    reason: str


class Executor(Protocol):
    def run(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Generator[Done | float]:
        """Yield each job's result as it comes, and in between the work done on unfinished jobs, counted in jobs.

        Closing the iterator stops the work.
        """


class Link:
    """A job's line to whoever runs it. This one leads nowhere."""

    def reserve(self, memory: int) -> None:
        """Wait until this many bytes may be used."""

    def progress(self, share: float) -> None:
        """Tell how much of the job is done."""


LINK: ContextVar[Link] = ContextVar("link", default=Link())  # noqa: B039
