"""Getting the records of the logger `entropy_cli` to the user, for `-vv`.

The work on an input may run in another process or on another machine. So its records are collected as lines of text,
which travel back with its result and are shown under its name. A context variable holds the list of lines: that keeps
apart the inputs that run side by side on a cluster's worker, and the threads of `core/threads.py` inherit it. Records
made outside any input are shown as they come.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

_LOGGER_NAME = "entropy_cli"
_collected_lines: ContextVar[list[str] | None] = ContextVar("collected_lines", default=None)


class _LogStream:
    """The stream that the logger writes to, for as long as anything in this process wants its records."""

    def __init__(self) -> None:
        self.show_line: Callable[[str], None] | None = None  # gets the lines that nothing collects
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    def write(self, text: str) -> None:
        """Add a record's lines to those being collected, or else show them. The handler lets in a thread at a time."""
        collected = _collected_lines.get()
        if collected is not None:
            collected.extend(text.splitlines())
        elif self.show_line:
            for line in text.splitlines():
                self.show_line(line)

    @contextmanager
    def attach(self) -> Iterator[None]:
        """Send the logger's records here, and nowhere else, until the last block that asked for them has ended."""
        import logging

        with self._lock:
            if not self._users:
                logger, handler = logging.getLogger(_LOGGER_NAME), logging.StreamHandler(self)
                # A cluster's worker outlives the run, so the logger is left as it was found.
                self._undo.callback(logger.removeHandler, handler)
                self._undo.callback(logger.setLevel, logger.level)
                self._undo.callback(setattr, logger, "propagate", logger.propagate)
                logger.addHandler(handler)
                logger.setLevel(logging.DEBUG)
                logger.propagate = False
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


_stream = _LogStream()


@contextmanager
def show_log(show_line: Callable[[str], None]) -> Iterator[None]:
    """Within the block, pass each line that is logged outside `collect_log` to `show_line`, from whichever thread."""
    _stream.show_line = show_line
    try:
        with _stream.attach():
            yield
    finally:
        _stream.show_line = None


@contextmanager
def collect_log(is_wanted: bool) -> Iterator[list[str]]:
    """Yield a list that fills with the lines logged within the block. It stays empty unless `is_wanted`."""
    lines: list[str] = []
    if not is_wanted:
        yield lines
        return
    token = _collected_lines.set(lines)
    try:
        with _stream.attach():
            yield lines
    finally:
        _collected_lines.reset(token)


def is_collecting_log() -> bool:
    """Return whether log lines are being gathered into a list here, by an enclosing `collect_log(True)`."""
    return _collected_lines.get() is not None


def replay_log(lines: Iterable[str]) -> None:
    """Treat lines that were collected in another process as if they had just been logged here."""
    for line in lines:
        _stream.write(line)
