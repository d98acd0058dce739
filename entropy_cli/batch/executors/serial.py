"""Jobs in the command's own process, where a debugger can reach them."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

from entropy_cli.batch.executors.base import LINK, Event, Link, divert_output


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
