"""Running jobs in worker processes, on the computer's cores.

Workers are processes, so that a decoder that crashes costs a single input, and Ctrl-C stops even a long call at once.
Cores for which there is no job left go to the busy workers, as threads.

The command and each worker send (kind, value) messages through a pipe:

    to the worker     "job"       the next job
                      "threads"   how many threads it may use
                      "granted"   that it may use the memory that it asked for
    from the worker   "result"    what the job returned
                      "share"     the fraction of the job that is done
                      "wants"     how many bytes of memory the job needs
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

from entropy_cli.batch.executors.base import (
    EXECUTOR_LINK,
    LOOK_AHEAD_JOBS,
    POLL_SECONDS,
    Event,
    ExecutorLink,
    LostJob,
    divert_output,
)
from entropy_cli.core.errors import silence_harmless_warnings
from entropy_cli.core.locks import defer_interrupts
from entropy_cli.core.machine import keep_freed_memory

_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")  # how workers are started
_REPORT_SECONDS = 0.05  # the shortest time between a worker's reports of its progress
_MAX_WORKERS = 61 if sys.platform == "win32" else sys.maxsize  # Windows waits for no more pipes at once


@dataclass
class _Worker:
    """The command's record of a worker process. `share` and `wants` are set by the messages of those names."""

    process: Any
    pipe: Connection
    job: int | None = None  # the index of the job that it is running; None while it is idle
    share: float = 0.0  # the fraction of that job that is done
    wants: int = 0  # bytes of memory that it is waiting for
    reserved_bytes: int = 0  # memory that it has been granted for this job
    threads: int = 1


class ProcessExecutor:
    """An executor that runs jobs in up to `workers` processes, which together should fit into `memory` bytes."""

    def __init__(self, workers: int, memory: int, show_output: bool = False) -> None:
        self.cores, self.memory_bytes, self.show_output = workers, memory, show_output

    def run(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Generator[Event]:
        """Yield (index, `function(job)`) as each job ends, and the running jobs' progress in between.

        A job whose process dies gives a `LostJob`, and a new process takes over. Closing this kills all workers.
        """
        max_workers = min(self.cores, len(jobs), _MAX_WORKERS)
        # A job under this size just goes ahead. Together those take half of the memory, and larger jobs the rest.
        allowance_bytes = self.memory_bytes // (2 * max(1, max_workers))
        workers: list[_Worker] = []
        finished: list[Event] = []
        submitted = 0
        try:
            while True:
                oldest_index = min((worker.job for worker in workers if worker.job is not None), default=submitted)
                while submitted < min(len(jobs), oldest_index + LOOK_AHEAD_JOBS * max_workers):
                    idle = next((worker for worker in workers if worker.job is None), None)
                    if idle is None and len(workers) == max_workers:
                        break
                    if idle is None:
                        idle = _start(function, allowance_bytes, workers, self.show_output)
                        workers.append(idle)
                    idle.job = submitted
                    submitted += 1
                    idle.threads = max(idle.threads, self.cores // len(jobs))
                    if idle.threads > 1:
                        _send(idle, "threads", idle.threads)
                    _send(idle, "job", jobs[idle.job])
                self._grant_memory(workers)
                yield from finished
                busy = {worker.pipe: worker for worker in workers if worker.job is not None}
                if not busy:
                    return
                if submitted == len(jobs):
                    self._lend_idle_cores(list(busy.values()))
                yield sum(worker.share for worker in busy.values())
                ready = wait(list(busy), POLL_SECONDS)
                finished = [
                    event for pipe, worker in busy.items() if pipe in ready and (event := _receive(worker, workers))
                ]
        finally:
            for worker in workers:
                worker.process.kill()
            for worker in workers:
                worker.process.join()
                worker.pipe.close()

    def _grant_memory(self, workers: list[_Worker]) -> None:
        """Let workers that wait for memory go on, oldest job first, while all grants fit into half of `memory_bytes`.

        A request of any size is granted when nothing else is reserved, so that no job waits for ever.
        """
        for worker in sorted((worker for worker in workers if worker.wants), key=lambda worker: worker.job or 0):
            reserved_bytes = sum(other.reserved_bytes for other in workers)
            if reserved_bytes and reserved_bytes + worker.wants > self.memory_bytes // 2:
                return
            worker.reserved_bytes, worker.wants = worker.wants, 0
            _send(worker, "granted", None)

    def _lend_idle_cores(self, busy: list[_Worker]) -> None:
        """Give each unused core, as a further thread, to the busy worker that has the fewest threads."""
        for _ in range(self.cores - sum(worker.threads for worker in busy)):
            worker = min(busy, key=lambda candidate: candidate.threads)
            worker.threads += 1
            _send(worker, "threads", worker.threads)


def _send(worker: _Worker, kind: str, value: Any) -> None:
    """Send a message to a worker. If the worker has died, this does nothing: reading from its pipe will tell."""
    with suppress(OSError):
        worker.pipe.send((kind, value))


def _start(function: Callable[[Any], Any], allowance_bytes: int, others: list[_Worker], show_output: bool) -> _Worker:
    """Start a worker process that runs `function` on the jobs it is sent, and return the record of that worker.

    A job may use `allowance_bytes` of memory without asking. `others` are the workers already running, whose pipes the
    new process must close. `show_output` lets what it prints reach stderr.
    """
    parent_end, child_end = _CONTEXT.Pipe()
    inherited = [parent_end, *(other.pipe for other in others)] if _CONTEXT.get_start_method() == "fork" else []
    arguments = (function, child_end, allowance_bytes, inherited, show_output)
    process = _CONTEXT.Process(target=_serve_jobs, args=arguments, daemon=True)
    with defer_interrupts():  # or Ctrl-C could reach the worker before it has set its handlers
        process.start()
    child_end.close()
    return _Worker(process, parent_end)


def _receive(worker: _Worker, workers: list[_Worker]) -> Event | None:
    """Read a message from a busy worker. Return (job's index, result) if its job has ended, and otherwise None.

    A worker that has died is removed from `workers`, and its job's result is a `LostJob`.
    """
    assert worker.job is not None
    try:
        kind, value = worker.pipe.recv()
    except (EOFError, OSError):
        worker.process.join()
        worker.pipe.close()
        workers.remove(worker)
        code = worker.process.exitcode
        reason = "was killed, probably for lack of memory" if code == -9 else f"crashed (exit status {code})"
        return worker.job, LostJob(f"the process that worked on it {reason}")
    if kind != "result":
        setattr(worker, kind, value)
        return None
    event = worker.job, value
    worker.job, worker.share, worker.reserved_bytes = None, 0.0, 0
    return event


class _PipeLink(ExecutorLink):
    """The link of a job in a worker process. The job may use up to `allowance_bytes` of memory without asking."""

    def __init__(self, pipe: Connection, allowance_bytes: int) -> None:
        self.pipe, self.allowance_bytes, self.last_report_time = pipe, allowance_bytes, time.monotonic()
        self._thread_count, self._fraction_done, self._lock = 1, 0.0, threading.Lock()

    def wait_for_message(self, wanted_kind: str) -> Any:
        """Wait for the parent process's next message of that kind, such as "job" or "granted", and return its value.

        Any change of the allowed number of threads that arrives meanwhile is noted.
        """
        while True:
            kind, value = self.pipe.recv()
            if kind == "threads":
                self._thread_count = value
            if kind == wanted_kind:
                return value

    def get_thread_count(self) -> int:
        """Return how many threads the job may use at this moment, as last told by the parent process."""
        self._exchange_messages()
        return self._thread_count

    def reserve_memory(self, size_bytes: int) -> None:
        """Wait until the parent process grants the job this much memory, unless it is within the job's allowance."""
        if size_bytes > self.allowance_bytes:
            self.pipe.send(("wants", size_bytes))
            self.wait_for_message("granted")
            self.allowance_bytes = sys.maxsize  # a job asks only once

    def report_progress(self, fraction: float) -> None:
        """Note what fraction of the job is done, and send it to the parent process unless a report has just gone."""
        self._fraction_done = max(self._fraction_done, fraction)  # threads may report out of turn
        self._exchange_messages()

    def _exchange_messages(self) -> None:
        """Send the job's progress to the parent process and read any new thread count, unless that was just done.

        If the parent has died, end this process.
        """
        with self._lock:
            if time.monotonic() < self.last_report_time + _REPORT_SECONDS:
                return
            self.last_report_time = time.monotonic()
            try:
                self.pipe.send(("share", self._fraction_done))
                while self.pipe.poll():
                    self.wait_for_message("threads")
            except (EOFError, OSError):  # the command was killed
                os._exit(1)


def _serve_jobs(
    function: Callable[[Any], Any],
    pipe: Connection,
    allowance_bytes: int,
    inherited_pipes: list[Connection],
    show_output: bool,
) -> None:
    """Set up a worker process, then run `function` on each job from `pipe` and send back its result, for ever.

    A job may use `allowance_bytes` of memory without asking. `inherited_pipes` are the parent's ends, which came with
    the fork and are closed here. `show_output` lets what is printed reach stderr.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for inherited in inherited_pipes:  # or no worker would notice the command's death
        inherited.close()
    if cv2 := sys.modules.get("cv2"):  # its threads were not forked, and may have left their locks taken
        cv2.setNumThreads(0)
    keep_freed_memory()
    silence_harmless_warnings()
    divert_output(show_output)
    sys.stdout = sys.stderr  # stderr is not buffered, and a worker ends by being killed
    with suppress(EOFError, OSError):
        while True:
            link = _PipeLink(pipe, allowance_bytes)
            EXECUTOR_LINK.set(link)
            pipe.send(("result", function(link.wait_for_message("job"))))
