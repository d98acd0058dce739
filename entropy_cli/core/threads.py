"""Sharing one input's work among threads. Results keep their order, so they never depend on the number of threads."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_SHARE_PIXELS, _SHARE_SECONDS = 1 << 20, 0.001  # less is not worth handing to another thread
_AHEAD_PIXELS = 1 << 22  # that one step may have in hand, which bounds the memory however many threads there are


class _Share:
    """A few items, worked on by the first thread to claim them."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function, self.context = function, copy_context()
        self.items, self.results = deque[Any](), deque[Any]()
        self.error: BaseException | None = None
        self.seconds = 0.0
        self._claim, self.unfinished = threading.Lock(), threading.Lock()
        self.unfinished.acquire()

    def work(self) -> bool:
        """False if another thread was first."""
        if not self._claim.acquire(blocking=False):
            return False
        started = time.thread_time()
        try:
            while self.items:
                self.results.append(self.context.run(self.function, self.items.popleft()))
        except BaseException as error:  # it is raised again in its turn
            self.error = error
        self.seconds = time.thread_time() - started
        self.unfinished.release()
        return True

    def cancel(self) -> None:
        if self._claim.acquire(blocking=False):
            self.items.clear()


class _Team:
    """Helpers are started when there is work for them."""

    def __init__(self, size: Callable[[], int]) -> None:
        self.size, self._waiting = size, SimpleQueue[_Share | None]()
        self._helpers: list[threading.Thread] = []
        self._lock, self._is_open = threading.Lock(), True

    def offer(self, share: _Share) -> None:
        with self._lock:
            if self._is_open and len(self._helpers) < self.size() - 1:
                self._helpers.append(threading.Thread(target=self._help, daemon=True))
                self._helpers[-1].start()
        self._waiting.put(share)

    def _help(self) -> None:
        while (share := self._waiting.get()) and self._is_open:
            share.work()
            del share

    def close(self) -> None:
        with self._lock:
            self._is_open = False
        for _ in self._helpers:
            self._waiting.put(None)
        for helper in self._helpers:
            helper.join()


_TEAM: ContextVar[_Team | None] = ContextVar("team", default=None)


@contextmanager
def threads(count: Callable[[], int]) -> Iterator[None]:
    """Let `in_order` use so many threads, this one included. No helper outlives the block.

    The count is asked for between items: so it may rise, and it may raise an error to give up the work.
    """
    team = _Team(count)
    token = _TEAM.set(team)
    try:
        yield
    finally:
        _TEAM.reset(token)
        team.close()


def in_order(
    function: Callable[[T], R], items: Iterable[T], pixels: int, ahead: int = _AHEAD_PIXELS, in_python: bool = False
) -> Iterator[R]:
    """As `map`, for items of about so many `pixels`. Calls may nest, and only the caller's thread reads `items`.

    Work that is partly `in_python` must take longer to be worth sharing, since threads take turns at that part.
    """
    team, items = _TEAM.get(), iter(items)
    count = max(1, _SHARE_PIXELS // max(1, pixels))
    most = ahead // max(1, count * pixels)
    while team is None or most < 2 or team.size() < 2:
        try:
            item = next(items)
        except StopIteration:
            return
        yield function(item)
        del item
    yield from _shared(team, function, items, count, most, _SHARE_SECONDS * (8 if in_python else 1))


def _shared(
    team: _Team, function: Callable[[T], R], items: Iterator[T], count: int, most: int, least_seconds: float
) -> Iterator[R]:
    shares, has_more, is_quick = deque[_Share](), True, False
    try:
        while has_more or shares:
            while has_more and len(shares) < (1 if is_quick else min(most, 2 * team.size())):
                share = _Share(function)
                try:
                    while len(share.items) < count:
                        share.items.append(next(items))
                except Exception as error:  # the items before it still come first
                    has_more, share.error = False, None if isinstance(error, StopIteration) else error
                shares.append(share)
                if share.items and not is_quick and (has_more or len(shares) > 1):
                    team.offer(share)
            share = shares[0]
            while share.unfinished.locked() and any(one.work() for one in shares):
                pass
            with share.unfinished:
                is_quick = shares.popleft().seconds < least_seconds
            while share.results:
                yield share.results.popleft()
            if share.error:
                raise share.error
    finally:
        for share in shares:
            share.cancel()
