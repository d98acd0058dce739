"""Jobs on this machine's cores.

Workers are processes, so that a decoder that crashes costs one input, and Ctrl-C stops even a long call at once.
Cores for which there is no job left go to the busy workers, as threads.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any

from entropy_cli.batch.executors.base import LINK, LOOK_AHEAD, TICK, Event, Link, Lost, divert_output
from entropy_cli.core.errors import silence_harmless_warnings
from entropy_cli.core.locks import uninterrupted
from entropy_cli.core.machine import keep_freed_memory

_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
_NEWS_SECONDS = 0.05
_MOST_WORKERS = 61 if sys.platform == "win32" else sys.maxsize  # Windows waits for no more pipes at once


@dataclass
class _Worker:
    process: Any
    pipe: Connection
    job: int | None = None
    share: float = 0.0
    wants: int = 0  # bytes that it is waiting for
    holds: int = 0
    threads: int = 1


class Processes:
    def __init__(self, workers: int, memory: int, show_output: bool = False) -> None:
        self.workers, self.memory, self.show_output = workers, memory, show_output

    def run(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Generator[Event]:
        size, workers, issued = min(self.workers, len(jobs), _MOST_WORKERS), list[_Worker](), 0
        # A job under this size just goes ahead. Together those take half of the memory, and larger ones the rest.
        unasked = self.memory // (2 * max(1, size))
        finished: list[Event] = []
        try:
            while True:
                oldest = min((worker.job for worker in workers if worker.job is not None), default=issued)
                while issued < min(len(jobs), oldest + LOOK_AHEAD * size):
                    idle = next((worker for worker in workers if worker.job is None), None)
                    if idle is None and len(workers) == size:
                        break
                    if idle is None:
                        workers.append(idle := _start(function, unasked, workers, self.show_output))
                    idle.job, issued = issued, issued + 1
                    idle.threads = max(idle.threads, self.workers // len(jobs))
                    if idle.threads > 1:
                        _send(idle, "threads", idle.threads)
                    _send(idle, "job", jobs[idle.job])
                self._grant(workers)
                yield from finished
                busy = {worker.pipe: worker for worker in workers if worker.job is not None}
                if not busy:
                    return
                if issued == len(jobs):
                    self._lend_cores(list(busy.values()))
                yield sum(worker.share for worker in busy.values())
                ready = wait(list(busy), TICK)
                finished = [
                    done for pipe, worker in busy.items() if pipe in ready and (done := _receive(worker, workers))
                ]
        finally:
            for worker in workers:
                worker.process.kill()
            for worker in workers:
                worker.process.join()
                worker.pipe.close()

    def _grant(self, workers: list[_Worker]) -> None:
        for worker in sorted((worker for worker in workers if worker.wants), key=lambda worker: worker.job or 0):
            held = sum(other.holds for other in workers)
            if held and held + worker.wants > self.memory // 2:
                return
            worker.holds, worker.wants = worker.wants, 0
            _send(worker, "granted", None)

    def _lend_cores(self, busy: list[_Worker]) -> None:
        for _ in range(self.workers - sum(worker.threads for worker in busy)):
            worker = min(busy, key=lambda one: one.threads)
            worker.threads += 1
            _send(worker, "threads", worker.threads)


def _send(worker: _Worker, kind: str, value: Any) -> None:
    with suppress(OSError):  # if it has died, reading from it will tell
        worker.pipe.send((kind, value))


def _start(function: Callable[[Any], Any], unasked: int, others: list[_Worker], show_output: bool) -> _Worker:
    ours, theirs = _CONTEXT.Pipe()
    inherited = [ours, *(other.pipe for other in others)] if _CONTEXT.get_start_method() == "fork" else []
    process = _CONTEXT.Process(target=_serve, args=(function, theirs, unasked, inherited, show_output), daemon=True)
    with uninterrupted():  # or Ctrl-C could reach the worker before it has set its own handlers
        process.start()
    theirs.close()
    return _Worker(process, ours)


def _receive(worker: _Worker, workers: list[_Worker]) -> Event | None:
    assert worker.job is not None
    try:
        kind, value = worker.pipe.recv()
    except (EOFError, OSError):
        worker.process.join()
        worker.pipe.close()
        workers.remove(worker)
        code = worker.process.exitcode
        reason = "was killed, probably for lack of memory" if code == -9 else f"crashed (exit status {code})"
        return worker.job, Lost(f"the process that worked on it {reason}")
    if kind != "result":
        setattr(worker, kind, value)
        return None
    done = worker.job, value
    worker.job, worker.share, worker.holds = None, 0.0, 0
    return done


class _PipeLink(Link):
    def __init__(self, pipe: Connection, unasked: int) -> None:
        self.pipe, self.unasked, self.last_report = pipe, unasked, time.monotonic()
        self._threads, self._share, self._lock = 1, 0.0, threading.Lock()

    def wait_for(self, wanted: str) -> Any:
        while True:
            kind, value = self.pipe.recv()
            self._threads = value if kind == "threads" else self._threads
            if kind == wanted:
                return value

    def threads(self) -> int:
        self._exchange_news()
        return self._threads

    def reserve(self, memory: int) -> None:
        if memory > self.unasked:
            self.pipe.send(("wants", memory))
            self.wait_for("granted")
            self.unasked = sys.maxsize

    def progress(self, share: float) -> None:
        self._share = max(self._share, share)  # threads may tell of theirs out of turn
        self._exchange_news()

    def _exchange_news(self) -> None:
        with self._lock:
            if time.monotonic() < self.last_report + _NEWS_SECONDS:
                return
            self.last_report = time.monotonic()
            try:
                self.pipe.send(("share", self._share))
                while self.pipe.poll():
                    self.wait_for("threads")
            except (EOFError, OSError):  # the command was killed
                os._exit(1)


def _serve(
    function: Callable[[Any], Any], pipe: Connection, unasked: int, inherited: list[Connection], show_output: bool
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for other in inherited:  # or no worker would notice the command's death
        other.close()
    if cv2 := sys.modules.get("cv2"):  # its threads were not forked, and may have left their locks taken
        cv2.setNumThreads(0)
    keep_freed_memory()
    silence_harmless_warnings()
    divert_output(show_output)
    sys.stdout = sys.stderr  # which is not buffered, and a worker ends by being killed
    with suppress(EOFError, OSError):
        while True:
            LINK.set(link := _PipeLink(pipe, unasked))
            pipe.send(("result", function(link.wait_for("job"))))
