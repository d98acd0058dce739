"""Running a plan, and committing the results in the order of the inputs.

Whether a column such as mean_1 means the same marker in all the files of a run.
"""

from __future__ import annotations

import io
import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, redirect_stdout
from dataclasses import replace
from functools import partial
from typing import IO, Any, Protocol

from entropy_cli.batch.executors.base import Executor, Lost
from entropy_cli.batch.plan import Plan
from entropy_cli.batch.results import InputResult
from entropy_cli.batch.rows import Row, as_csv, csv_line, error_rows, warned
from entropy_cli.batch.tasks.base import Job, Task
from entropy_cli.core.errors import OutputError, RowWarning, cause_of
from entropy_cli.core.files import whole_file
from entropy_cli.pipeline.channels import comparable_name
from entropy_cli.pipeline.pools import Pass, PoolKey, add_up, solve_pool


class ChannelNames:
    def __init__(self) -> None:
        self._first: dict[str, tuple[str, str]] = {}  # by a channel's number: its name, and the file that had it

    def checked(self, row: Row) -> Row:
        """With a warning if it names a channel otherwise than an earlier row did."""
        for number, name in row.pop("channel_names", {}).items():
            if not name.strip():
                continue
            usual, file = self._first.setdefault(number, (name, row["file"]))
            if name.strip().casefold() != usual.strip().casefold():
                advice = f"mean_{number} is {name} here, but {usual} in {file}; --named-columns keeps them apart"
                return warned(row, RowWarning("channels", advice))
        return row


_COMMIT_SECONDS = 0.1  # results are committed in groups, at least this far apart
_COMMIT_SHARE = 10  # and far enough apart for commits to take a tenth of the time, however large the CSV is


class Listener(Protocol):
    def start(self, columns: Sequence[str], inputs: int) -> None: ...

    def stage(self, name: str, total: int) -> None: ...

    def progress(self, done: float) -> None: ...

    def finished(self, batch: Sequence[InputResult]) -> None: ...

    def remark(self, text: str) -> None: ...

    def close(self, remarks: Sequence[str]) -> None: ...


def run_plan(plan: Plan, kind: type[Task], listener: Listener, report_side: int = 0) -> None:
    stopped = None
    with ExitStack() as resources:
        executor = _executor(plan, listener, resources)
        try:
            plan.destination.open(plan.inputs, resources)
        except OSError as error:
            raise OutputError(f"cannot write to {plan.output}: {cause_of(error)}") from error
        copy = resources.enter_context(whole_file(plan.options.csv)) if plan.options.csv else None
        listener.start(plan.columns, len(plan.inputs))
        run = _Run(
            plan,
            kind(plan.settings, plan.options, plan.extension, report_side),
            executor,
            listener,
            copy,
        )
        try:
            run.work()
            plan.destination.finish()
        except BaseException as error:  # however the run ends, the rows so far still reach --csv
            stopped = error
    listener.close([*plan.destination.remarks(), *(() if stopped else run.remarks())])
    if stopped:
        raise stopped


def _executor(plan: Plan, listener: Listener, resources: ExitStack) -> Executor:
    options = plan.options
    if options.scheduler:
        from entropy_cli.batch.executors.cluster import connect

        return resources.enter_context(connect(options.scheduler, listener.remark))
    # In this process a crashing decoder would end the batch, so that takes a lone input or a user who is debugging.
    if options.jobs == 1 and (len(plan.inputs) == 1 or options.debugging or ("bdb" in sys.modules and sys.gettrace())):
        from entropy_cli.batch.executors.base import Serial

        return Serial(listener.progress, options.debugging)
    from entropy_cli.batch.executors.processes import Processes
    from entropy_cli.core.machine import usable_cores, usable_memory

    return Processes(options.jobs or usable_cores(), usable_memory(), options.debugging)


class _Run:
    def __init__(self, plan: Plan, task: Task, executor: Executor, listener: Listener, copy: IO[bytes] | None) -> None:
        self.plan, self.task, self.executor, self.listener, self.copy = plan, task, executor, listener, copy
        self.waiting: dict[int, InputResult] = {}  # finished, and not yet committed
        self.channel_names = ChannelNames()
        self.last_frame = -1  # the highest number among all rows

    def work(self) -> None:
        plan, settings = self.plan, self.plan.settings
        if self.copy:
            self.copy.write(csv_line(plan.columns))
        self.waiting = {i: self._failure(i, one.problem) for i, one in enumerate(plan.inputs) if one.problem}
        if settings.scope == "batch" and not settings.labels:
            with redirect_stdout(sys.stderr if plan.options.debugging else io.StringIO()):  # plugins run here too
                pools = {own.levels: solve_pool(own, self._pool_pass) for own in settings.for_each_count()}
                self.task = replace(self.task, pools=pools)
        for i in self._pending() if plan.options.skip_existing else ():
            if plan.inputs[i].content is not None:  # a pipe's name tells nothing of what came through it
                continue
            rows = plan.destination.stored_rows(plan.inputs[i])
            if rows is not None and self._still_hold(rows):
                self.waiting[i] = InputResult(plan.inputs[i].name, rows, skipped=True)
        committed, due = 0, 0.0
        try:
            with closing(self._each("", self.task)) as events:
                for finished in events:
                    self.waiting |= finished
                    if committed in self.waiting and time.monotonic() >= due:
                        batch = []
                        while committed in self.waiting:
                            batch.append(self.waiting.pop(committed))
                            committed += 1
                        due = time.monotonic() + max(_COMMIT_SECONDS, _COMMIT_SHARE * self._commit(batch))
        finally:  # also after Ctrl-C, which keeps whatever is finished
            if self.waiting:
                self._commit([self.waiting[i] for i in sorted(self.waiting)])

    def remarks(self) -> Iterator[str]:
        scope = "" if self.plan.settings.volume else self.plan.settings.scope
        if scope == "file" and self.last_frame == 0:
            yield "--scope file has no effect: no input has several frames; --scope batch pools the inputs"
        if scope == "batch" and self.last_frame == 0 and len(self.plan.inputs) == 1:
            yield "--scope batch has no effect: there is only one frame"

    def _pending(self) -> list[int]:
        return [i for i in range(len(self.plan.inputs)) if i not in self.waiting]

    def _failure(self, index: int, message: str) -> InputResult:
        name = self.plan.inputs[index].name
        return InputResult(name, error_rows(name, self.plan.settings, message))

    def _each(self, stage: str, function: Callable[[Job], Any]) -> Generator[dict[int, Any]]:
        """Run the pending inputs. Yields results by input as they come, and nothing now and then in between."""
        pending, count = self._pending(), 0
        self.listener.stage(stage, len(pending))
        with closing(self.executor.run(function, list(map(self.plan.job_for, pending)))) as events:
            for event in events:
                if isinstance(event, tuple):
                    index, result, count = pending[event[0]], event[1], count + 1
                    yield {index: self._failure(index, result.reason) if isinstance(result, Lost) else result}
                else:
                    self.listener.progress(count + event)
                    yield {}

    def _pool_pass(self, one: Pass) -> dict[PoolKey, Any]:
        def parts() -> Iterator[tuple[PoolKey, Any]]:
            """In the inputs' order, so that sums of floats do not depend on the workers."""
            turns, early = self._pending()[::-1], dict[int, Any]()
            with closing(self._each("pooling", partial(self.task.pool_pass, one))) as events:
                for finished in events:
                    early |= finished
                    while turns and turns[-1] in early:
                        share = early.pop(index := turns.pop())
                        if isinstance(share, InputResult):  # what is not in the pool gets no threshold from it
                            self.waiting[index] = share
                        else:
                            yield from share.items()

        return add_up(parts())

    def _still_hold(self, rows: list[Row]) -> bool:
        """Whether stored rows are what this run would give. If in doubt, the work is done again."""
        settings, options = self.plan.settings, self.plan.options
        pool = self.task.pools.get(settings.levels)
        if options.scores and any(row.get("psnr") is None for row in rows):
            return False
        if options.report or options.truth:  # rows hold neither pictures nor which truth they were scored against
            return False
        for row in rows:
            solution = pool and pool.solutions.get((comparable_name(row["channel"]), row["method"]))
            if solution and (solution.thresholds, solution.score) != (row["thresholds"], row["score"]):
                return False
        return True

    def _commit(self, batch: list[InputResult]) -> float:
        started = time.process_time()
        for done in batch:
            done.rows = list(map(self.channel_names.checked, done.rows))
        try:
            if fresh := [done for done in batch if not done.skipped]:
                self.plan.destination.commit(fresh)
        finally:  # a signal that was put off during the commit arrives at its end
            if self.copy:
                self.copy.write(b"".join(as_csv(row, self.plan.columns) for done in batch for row in done.rows))
        spent = time.process_time() - started
        self.last_frame = max([self.last_frame, *(row.get("frame", -1) for done in batch for row in done.rows)])
        self.listener.finished(batch)
        return spent
