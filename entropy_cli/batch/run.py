"""Running a task over all inputs, and committing the results in their order."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

from entropy_cli.batch import pooling
from entropy_cli.batch.executors.base import Done, Executor, Lost
from entropy_cli.batch.inputs import Input
from entropy_cli.batch.output.destinations import Destination, Finished
from entropy_cli.batch.subjects import Job
from entropy_cli.batch.task import Outcome, Task, attempt

_COMMIT_SECONDS = 0.1  # results are committed in groups, at least this far apart
_COMMIT_SHARE = 10  # and far enough apart for commits to take a tenth of the time, however large the CSV is


class Listener(Protocol):
    def stage(self, name: str, total: int) -> None: ...

    def progress(self, done: float) -> None: ...

    def finished(self, batch: Sequence[Finished]) -> None: ...


class Run:
    def __init__(self, executor: Executor, destination: Destination, listener: Listener) -> None:
        self.executor, self.destination, self.listener = executor, destination, listener

    def __call__(self, task: Task, inputs: Sequence[Input], job_for: Callable[[Input, str], Job]) -> None:
        """`job_for` makes a job from an input and the path at which to stage its image."""
        staging = self.destination.staging
        jobs = {
            i: job_for(one, staging and os.path.join(staging, str(i)))
            for i, one in enumerate(inputs)
            if not one.problem
        }
        if task.request.scope == "batch":
            task = replace(task, pooled=self._pooled(task, list(jobs.values())))
        ready = {}
        for i, one in enumerate(inputs):
            if one.problem:
                ready[i] = Finished(one, task.failure(one.name, one.problem).rows)
            elif task.writing.skip_existing and (rows := self.destination.existing_rows(one)) is not None:
                ready[i] = Finished(one, rows, skipped=True)
        pending = [i for i in jobs if i not in ready]

        def finish(done: Done) -> None:
            i = pending[done.index]
            outcome: Outcome = (
                task.failure(inputs[i].name, done.result.reason) if isinstance(done.result, Lost) else done.result
            )
            ready[i] = Finished(inputs[i], outcome.rows, jobs[i].staged, outcome.extension, outcome.details)

        committed, due = 0, 0.0
        try:
            with closing(self._events("", task, [jobs[i] for i in pending])) as events:
                for done in events:
                    if done:
                        finish(done)
                    if committed in ready and time.monotonic() >= due:
                        batch = []
                        while committed in ready:
                            batch.append(ready.pop(committed))
                            committed += 1
                        due = time.monotonic() + max(_COMMIT_SECONDS, _COMMIT_SHARE * self._commit(batch))
        finally:  # also after Ctrl-C, which keeps whatever is finished
            if ready:
                self._commit([ready[i] for i in sorted(ready)])

    def _commit(self, batch: list[Finished]) -> float:
        started = time.process_time()
        if fresh := [done for done in batch if not done.skipped]:
            self.destination.commit(fresh)
        spent = time.process_time() - started
        self.listener.finished(batch)
        return spent

    def _events(self, stage: str, function: Callable[[Job], Any], jobs: Sequence[Job]) -> Generator[Done | None]:
        self.listener.stage(stage, len(jobs))
        count = 0
        with closing(self.executor.run(function, jobs)) as events:
            for event in events:
                count += isinstance(event, Done)
                self.listener.progress(count if isinstance(event, Done) else count + event)
                yield event if isinstance(event, Done) else None

    def _pooled(self, task: Task, jobs: list[Job]) -> pooling.Solutions:
        def parts(stage: str, step: Callable[..., Any]) -> Iterator[Any]:
            """In the inputs' order, so that sums of floats do not depend on the workers."""
            waiting, turn = {}, 0
            with closing(self._events(stage, partial(attempt, step, task.request), jobs)) as events:
                for done in filter(None, events):
                    waiting[done.index] = done.result
                    while turn in waiting:
                        result, turn = waiting.pop(turn), turn + 1
                        yield from result.items() if isinstance(result, dict) else ()

        summaries = pooling.add_up(parts("counting", pooling.summaries_of))
        second_pass = partial(pooling.statistics_of, summaries=summaries)
        return pooling.solve_pooled(task.request, summaries, lambda: pooling.add_up(parts("measuring", second_pass)))
