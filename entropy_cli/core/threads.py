"""The one pool of threads on which all computing runs.

`use_threads` opens a pool for a block of code. Within it, `map_in_threads` and `run_tasks` hand work to the pool;
outside one, they do it in the calling thread. Results keep their order, so they never depend on the number of threads.

The calling thread works too, and waits only for work that another thread has already begun. So calls may nest to any
depth without a deadlock.
"""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_CHUNK_PIXELS = 1 << 20  # fewer are not worth handing to another thread
_CHUNK_SECONDS = 0.001  # nor is a chunk that takes less time
_AHEAD_PIXELS = 1 << 22  # that one call may hold at once, which bounds the memory however many threads there are


class Cancelled(BaseException):
    """The pool's work has been cancelled.

    It is no `Exception`, since the pipeline takes those for the failure of one method or input, and carries on.
    """


class _Chunk:
    """A few items, which the first thread to claim them works on."""

    def __init__(self, function: Callable[[Any], Any], items: Iterable[Any] = ()) -> None:
        self.function, self.context = function, copy_context()
        self.items, self.results = deque(items), deque[Any]()
        self.error: BaseException | None = None
        self.seconds = 0.0
        self._claim, self.unfinished = threading.Lock(), threading.Lock()
        self.unfinished.acquire()

    def run_if_unclaimed(self) -> bool:
        """Apply the function to this chunk's items and store the results or error, unless another thread was first.

        Return whether this call did the work.
        """
        if not self._claim.acquire(blocking=False):
            return False
        started = time.thread_time()
        try:
            self.context.run(raise_if_cancelled)
            while self.items:
                self.results.append(self.context.run(self.function, self.items.popleft()))
        except BaseException as error:  # it is raised again in its turn
            self.error = error
            if isinstance(error, KeyboardInterrupt) and threading.current_thread() is threading.main_thread():
                raise  # Ctrl-C waits for no turn
        finally:
            self.seconds = time.thread_time() - started
            self.unfinished.release()
        return True

    def discard(self) -> None:
        """Drop this chunk's items so that they are never processed, unless a thread has begun on them."""
        if self._claim.acquire(blocking=False):
            self.items.clear()


class _Pool:
    """Threads that take chunks from one queue. Each is started only when there is work for it."""

    def __init__(self, count_threads: Callable[[], int], cancel: threading.Event) -> None:
        self.count_threads, self.cancel = count_threads, cancel
        self._queue = SimpleQueue[_Chunk | None]()
        self._threads: list[threading.Thread] = []
        self._lock, self._is_open = threading.Lock(), True

    def offer(self, chunk: _Chunk) -> None:
        """Queue a chunk of work for any idle thread, and start another thread if the limit on threads allows it."""
        with self._lock:
            if self._is_open and len(self._threads) < self.count_threads() - 1:
                self._threads.append(threading.Thread(target=self._serve_queue, daemon=True))
                self._threads[-1].start()
        self._queue.put(chunk)

    def _serve_queue(self) -> None:
        """Take chunks of work from the queue and run them, until the pool is closed. Each worker thread runs this."""
        while (chunk := self._queue.get()) and self._is_open:
            chunk.run_if_unclaimed()
            del chunk  # or its arrays would stay in memory while this thread waits

    def close(self) -> None:
        """Let each thread finish the chunk that it has begun, and wait for it to end."""
        with self._lock:
            self._is_open = False
        for _ in self._threads:
            self._queue.put(None)
        for thread in self._threads:
            thread.join()


_POOL: ContextVar[_Pool | None] = ContextVar("pool", default=None)


@contextmanager
def use_threads(count: int | Callable[[], int], cancel: threading.Event | None = None) -> Iterator[None]:
    """Let the work in this block use `count` threads, the calling one included. No thread outlives the block.

    `count` may be a function, for a number that rises as other work ends. Once any thread sets `cancel`, the work
    raises `Cancelled` before its next strip, tile or task.
    """
    pool = _Pool(count if callable(count) else lambda: count, cancel or threading.Event())
    token = _POOL.set(pool)
    try:
        yield
    except BaseException:
        pool.cancel.set()  # nobody will ask for what the other threads are computing
        raise
    finally:
        _POOL.reset(token)
        pool.close()


def raise_if_cancelled() -> None:
    """Raise `Cancelled` if the work of the enclosing `use_threads` block has been cancelled."""
    if (pool := _POOL.get()) and pool.cancel.is_set():
        raise Cancelled


def map_in_threads(
    function: Callable[[T], R], items: Iterable[T], pixels: int, ahead: int = _AHEAD_PIXELS
) -> Iterator[R]:
    """Yield `function(item)` for each item, in order and lazily, as `map` does, but on the pool's threads.

    `pixels` is the rough size of one item, and at most `ahead` pixels are read before their results are asked for. Only
    the calling thread reads `items`.
    """
    pool, items = _POOL.get(), iter(items)
    chunk_length = max(1, _CHUNK_PIXELS // max(1, pixels))
    max_chunks = ahead // max(1, chunk_length * pixels)
    while pool is None or max_chunks < 2 or pool.count_threads() < 2:
        raise_if_cancelled()
        try:
            item = next(items)
        except StopIteration:
            return
        yield function(item)
        del item
    yield from _map_in_chunks(pool, function, items, chunk_length, max_chunks)


def run_tasks(
    function: Callable[[T], R], items: Sequence[T], report_progress: Callable[[float], None] | None = None
) -> list[R]:
    """Return `function(item)` for each item, where each call is a long task with a small result.

    Unlike `map_in_threads`, this offers all items to the pool at once. `report_progress` gets the fraction that is
    finished.
    """
    pool, results = _POOL.get(), []
    chunks = deque(_Chunk(function, [item]) for item in items)
    try:
        if pool and pool.count_threads() > 1:
            for chunk in list(chunks)[1:]:
                pool.offer(chunk)
        while chunks:
            chunk = _finish_first(chunks)
            if chunk.error:
                raise chunk.error
            results.append(chunk.results.popleft())
            if report_progress:
                report_progress(len(results) / len(items))
    finally:
        for chunk in chunks:
            chunk.discard()
    return results


def _map_in_chunks(
    pool: _Pool, function: Callable[[T], R], items: Iterator[T], chunk_length: int, max_chunks: int
) -> Iterator[R]:
    """Yield `function(item)` for each item, in order, computed by the pool's threads in chunks of `chunk_length` items.

    At most `max_chunks` are queued at once. After a chunk that took too little time to be worth handing over, the
    calling thread does the next by itself.
    """
    chunks, has_more, is_quick = deque[_Chunk](), True, False
    try:
        while has_more or chunks:
            while has_more and len(chunks) < (1 if is_quick else min(max_chunks, 2 * pool.count_threads())):
                chunk = _Chunk(function)
                try:
                    while len(chunk.items) < chunk_length:
                        chunk.items.append(next(items))
                except Exception as error:  # the items before it still come first
                    has_more, chunk.error = False, None if isinstance(error, StopIteration) else error
                chunks.append(chunk)
                if chunk.items and not is_quick and (has_more or len(chunks) > 1):
                    pool.offer(chunk)
            chunk = _finish_first(chunks)
            is_quick = chunk.seconds < _CHUNK_SECONDS
            while chunk.results:
                yield chunk.results.popleft()
            if chunk.error:
                raise chunk.error
    finally:
        for chunk in chunks:
            chunk.discard()


def _finish_first(chunks: deque[_Chunk]) -> _Chunk:
    """Wait until the first chunk of work is finished, and remove and return it.

    In the meantime, this thread runs that chunk or any later one that no other thread has begun.
    """
    while chunks[0].unfinished.locked() and any(chunk.run_if_unclaimed() for chunk in chunks):
        pass
    with chunks[0].unfinished:
        return chunks.popleft()
