"""Running a planned batch, and committing its results in the order of the inputs.

Workers finish in any order, and only write their images to a staging folder. To *commit* a result is to install its
image at the destination and record its rows, which happens here, in the command's process.
"""

from __future__ import annotations

import io
import os
import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, redirect_stdout, suppress
from dataclasses import replace
from functools import partial
from typing import IO, Any, Protocol

from entropy_cli.batch.executors.base import Executor, LostJob, SerialExecutor
from entropy_cli.batch.inputs import Input
from entropy_cli.batch.plan import BatchPlan
from entropy_cli.batch.results import InputResult
from entropy_cli.batch.rows import (
    Row,
    add_warnings,
    format_csv_line,
    format_csv_row,
    make_error_rows,
    parse_channel_names,
)
from entropy_cli.batch.tasks.base import Job, Task
from entropy_cli.batch.tasks.debug_log import replay_log
from entropy_cli.core.errors import OutputError, RowWarning, describe_error
from entropy_cli.core.files import write_atomically
from entropy_cli.core.machine import count_usable_cores, measure_usable_memory
from entropy_cli.pipeline.channels import get_comparable_name
from entropy_cli.pipeline.pools import PoolKey, PoolPass, solve_pool, sum_by_pool_key

_COMMIT_SECONDS = 0.1  # results are committed in groups, at least this far apart
# The wait between commits is also at least this many times the processor time of the last, so that commits take about
# a tenth of the run, however large the tables are.
_COMMIT_WAIT_FACTOR = 10
_PLAIN_EXTENSIONS = (".png", ".jpg", ".jpeg")  # whose decoders are so well tried that they need no process apart
_MAX_SMALL_BYTES = 1 << 20


class RunListener(Protocol):
    """Shows a run to the user as it goes."""

    def start(self, columns: Sequence[str], input_count: int) -> None:
        """Begin showing a run with this number of inputs, whose rows have these columns."""

    def start_stage(self, name: str, total: int) -> None:
        """Begin showing progress through `total` inputs.

        `name` is "pooling" while they are read to find a common threshold, and empty while they are processed.
        """

    def show_progress(self, inputs_done: float) -> None:
        """Show how many inputs of the current stage are done, counting those under way as fractions."""

    def show_results(self, results: Sequence[InputResult]) -> None:
        """Show the results of inputs whose outputs have just been stored."""

    def remark(self, text: str) -> None:
        """Show the user a line of text that is about the run, and not about a single result."""

    def close(self, remarks: Sequence[str]) -> None:
        """End the display with these remarks. This is also called if the run was stopped early."""


def run_plan(plan: BatchPlan, task_type: type[Task], listener: RunListener, report_side: int = 0) -> None:
    """Run a command's task on every input of the plan, store the results, and show them through `listener`.

    `report_side` is the longer side in pixels of the pictures to make for a report, or 0 if there is no report.
    """
    stopped_by = None
    with ExitStack() as resources:
        executor = _make_executor(plan, listener, resources)
        try:
            plan.destination.open(plan.inputs, resources)
        except OSError as error:
            raise OutputError(f"cannot write to {plan.output}: {describe_error(error)}") from error
        csv_file = resources.enter_context(write_atomically(plan.options.csv)) if plan.options.csv else None
        listener.start(plan.columns, len(plan.inputs))
        task = task_type(plan.settings, plan.options, plan.extension, report_side)
        runner = _BatchRunner(plan, task, executor, listener, csv_file)
        try:
            runner.run()
            plan.destination.finish()
        except BaseException as error:  # however the run ends, the rows so far still reach --csv
            stopped_by = error
    listener.close([*plan.destination.list_remarks(), *(() if stopped_by else runner.describe_ineffective_scope())])
    if stopped_by:
        raise stopped_by


def _make_executor(plan: BatchPlan, listener: RunListener, resources: ExitStack) -> Executor:
    """Return what will run the plan's jobs: a Dask cluster, this process, or worker processes."""
    options = plan.options
    if options.scheduler:
        from entropy_cli.batch.executors.cluster import connect_to_cluster

        return resources.enter_context(connect_to_cluster(options.scheduler, listener.remark))
    # In this process a crashing decoder would end the batch, so that takes a lone input or a user who is debugging.
    core_count, is_lone = options.jobs or count_usable_cores(), len(plan.inputs) == 1
    is_debugged = options.is_debugging or ("bdb" in sys.modules and sys.gettrace())
    if (options.jobs == 1 and (is_lone or is_debugged)) or (is_lone and _is_small_and_plain(plan.inputs[0])):
        return SerialExecutor(listener.show_progress, options.is_debugging, core_count)
    from entropy_cli.batch.executors.processes import ProcessExecutor

    return ProcessExecutor(core_count, measure_usable_memory(), options.is_debugging)


def _is_small_and_plain(image: Input) -> bool:
    """Return whether an input is a small PNG or JPEG file, for which starting a worker would take most of the time."""
    with suppress(OSError):
        return image.name.lower().endswith(_PLAIN_EXTENSIONS) and os.path.getsize(image.name) <= _MAX_SMALL_BYTES
    return False


class _BatchRunner:
    """Hands a plan's inputs to an executor, and commits the results. `csv_file` is that of `--csv`, if any."""

    def __init__(
        self, plan: BatchPlan, task: Task, executor: Executor, listener: RunListener, csv_file: IO[bytes] | None
    ) -> None:
        self.plan, self.task, self.executor, self.listener, self.csv_file = plan, task, executor, listener, csv_file
        self.uncommitted: dict[int, InputResult] = {}  # finished results, by the index of their input
        self.channel_names = _ChannelNameChecker()
        self.max_frame_index = -1  # among all rows so far

    def run(self) -> None:
        """Process every input and store its results, after finding thresholds common to all if `--scope batch` asks."""
        plan, settings = self.plan, self.plan.settings
        if self.csv_file:
            self.csv_file.write(format_csv_line(plan.columns))
        self.uncommitted = {
            i: self._make_failed_result(i, image.problem) for i, image in enumerate(plan.inputs) if image.problem
        }
        if settings.scope == "batch" and not settings.labels:
            with redirect_stdout(sys.stderr if plan.options.is_debugging else io.StringIO()):  # plugins run here too
                pools = {
                    variant.levels: solve_pool(variant, self._run_pooling_pass) for variant in settings.for_each_count()
                }
                self.task = replace(self.task, pools=pools)
        if plan.options.skip_existing:
            self._reuse_stored_results()
        self._process_and_commit()

    def describe_ineffective_scope(self) -> Iterator[str]:
        """Yield a remark if `--scope` asked for a threshold common to several frames, but there was only one frame."""
        scope = "" if self.plan.settings.volume else self.plan.settings.scope
        if scope == "file" and self.max_frame_index == 0:
            yield "--scope file has no effect: no input has several frames; --scope batch pools the inputs"
        if scope == "batch" and self.max_frame_index == 0 and len(self.plan.inputs) == 1:
            yield "--scope batch has no effect: there is only one frame"

    def _reuse_stored_results(self) -> None:
        """For `--skip-existing`, take an earlier run's rows as the result of each input for which they still hold."""
        for i in self._list_pending():
            image = self.plan.inputs[i]
            if image.content is not None:  # a pipe's name tells nothing of what came through it
                continue
            rows = self.plan.destination.find_stored_rows(image)
            if rows is not None and self._can_reuse(rows):
                self.uncommitted[i] = InputResult(image.name, rows, is_skipped=True)

    def _process_and_commit(self) -> None:
        """Run the task on the inputs that have no result yet, and store and show all results in the inputs' order.

        Results are stored in groups as they arrive. Whatever is finished is stored even if the run is stopped.
        """
        next_index, next_commit_time = 0, 0.0
        try:
            with closing(self._run_pending("", self.task)) as events:
                for finished in events:
                    self.uncommitted |= finished
                    if next_index in self.uncommitted and time.monotonic() >= next_commit_time:
                        results = []
                        while next_index in self.uncommitted:
                            results.append(self.uncommitted.pop(next_index))
                            next_index += 1
                        commit_start = time.monotonic()
                        commit_seconds = self._commit(results)
                        next_commit_time = commit_start + max(_COMMIT_SECONDS, _COMMIT_WAIT_FACTOR * commit_seconds)
        finally:  # also after Ctrl-C, which keeps whatever is finished
            if self.uncommitted:
                self._commit([self.uncommitted[i] for i in sorted(self.uncommitted)])

    def _list_pending(self) -> list[int]:
        """Return the indices of the inputs that have no result yet. This holds only until results are first stored."""
        return [i for i in range(len(self.plan.inputs)) if i not in self.uncommitted]

    def _make_failed_result(self, index: int, message: str) -> InputResult:
        """Return a result whose rows report an error with this message for the input at `index`."""
        name = self.plan.inputs[index].name
        return InputResult(name, make_error_rows(name, self.plan.settings, message))

    def _run_pending(self, stage_name: str, function: Callable[[Job], Any]) -> Generator[dict[int, Any]]:
        """Run `function` on the job of each input that has no result yet, and show the progress.

        Yield {input's index: return value} as each job ends, and an empty dict now and then in between. A job whose
        worker died gives a failed `InputResult`.
        """
        pending = self._list_pending()
        finished_count = 0
        self.listener.start_stage(stage_name, len(pending))
        with closing(self.executor.run(function, list(map(self.plan.make_job, pending)))) as events:
            for event in events:
                if isinstance(event, tuple):
                    job_index, result = event
                    index = pending[job_index]
                    finished_count += 1
                    if isinstance(result, LostJob):
                        result = self._make_failed_result(index, result.reason)
                    yield {index: result}
                else:
                    self.listener.show_progress(finished_count + event)
                    yield {}

    def _run_pooling_pass(self, pooling_pass: PoolPass) -> dict[PoolKey, Any]:
        """Read every input that has no result yet, to gather statistics for the common thresholds of `--scope batch`.

        `pooling_pass` says what to extract from each frame, such as its histogram. Return the totals for each group of
        frames that is to get the same threshold. An input that fails here keeps that error as its result: what has not
        contributed to the threshold does not get it.
        """

        def gather_statistics() -> Iterator[tuple[PoolKey, Any]]:
            """Yield each input's statistics as (key of the frames that get a common threshold, statistics to add up).

            They come in the inputs' order, so that sums of floats do not depend on the workers. An input that fails
            yields nothing, and its error is kept as its result.
            """
            remaining = self._list_pending()[::-1]  # the next input to add is the last
            arrived: dict[int, Any] = {}
            with closing(self._run_pending("pooling", partial(self.task.run_pooling_pass, pooling_pass))) as events:
                for finished in events:
                    arrived |= finished
                    while remaining and remaining[-1] in arrived:
                        index = remaining.pop()
                        contribution = arrived.pop(index)
                        if isinstance(contribution, InputResult):
                            self.uncommitted[index] = contribution
                        else:
                            replay_log(f"{contribution.name}: {line}" for line in contribution.log_lines)
                            yield from contribution.sums.items()

        return sum_by_pool_key(gather_statistics())

    def _can_reuse(self, rows: list[Row]) -> bool:
        """Return whether an earlier run's rows are what this run would give. If in doubt, the answer is no."""
        settings, options = self.plan.settings, self.plan.options
        pool = self.task.pools.get(settings.levels)
        if options.scores and any(row.get("psnr") is None for row in rows):
            return False
        if options.report or options.truth:  # rows hold neither pictures nor which truth they were scored against
            return False
        for row in rows:
            solution = pool and pool.solutions.get((get_comparable_name(row["channel"]), row["method"]))
            if solution and (solution.thresholds, solution.score) != (row["thresholds"], row["score"]):
                return False
        return True

    def _commit(self, results: list[InputResult]) -> float:
        """Move finished results' images into place, write their rows to the tables and `--csv`, and show them.

        Return the processor seconds that the storing took.
        """
        started = time.process_time()
        for result in results:
            result.rows = list(map(self.channel_names.check_row, result.rows))
        try:
            if new_results := [result for result in results if not result.is_skipped]:
                self.plan.destination.commit(new_results)
        finally:  # a signal that was put off during the commit arrives at its end
            if self.csv_file:
                lines = (format_csv_row(row, self.plan.columns) for result in results for row in result.rows)
                self.csv_file.write(b"".join(lines))
        seconds = time.process_time() - started
        frame_indices = (row.get("frame", -1) for result in results for row in result.rows)
        self.max_frame_index = max([self.max_frame_index, *frame_indices])
        self.listener.show_results(results)
        return seconds


class _ChannelNameChecker:
    """Checks that a column such as mean_1 means the same marker in all the files of a run."""

    def __init__(self) -> None:
        self._first_seen: dict[str, tuple[str, str]] = {}  # by a channel's number: its name, and the file that had it

    def check_row(self, row: Row) -> Row:
        """Return a result row, with a warning if a channel's number has another name here than in an earlier file."""
        for number, name in parse_channel_names(row.get("channel_names", "")).items():
            first_name, file = self._first_seen.setdefault(number, (name, row["file"]))
            if name.casefold() != first_name.casefold():
                advice = f"mean_{number} is {name} here, but {first_name} in {file}; --named-columns keeps them apart"
                return add_warnings(row, RowWarning("channels", advice))
        return row
