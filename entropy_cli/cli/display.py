"""Showing a run as it goes: rows on stdout, and progress, remarks and errors on stderr.

A terminal gets the rows as a table, and a pipe gets CSV, unless `--json` is given.
"""

from __future__ import annotations

import os
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from entropy_cli.batch.inputs import describe_unread_files
from entropy_cli.batch.options import STDOUT, RunOptions
from entropy_cli.batch.plan import BatchPlan
from entropy_cli.batch.results import InputResult, RowExtras
from entropy_cli.batch.rows import FIRST_COLUMNS, Row, format_csv_line, format_csv_row, format_json_row, get_remarks
from entropy_cli.batch.run import run_plan
from entropy_cli.batch.tasks.base import Task
from entropy_cli.cli.terminal import (
    can_fit_in_terminal,
    is_stdout_terminal,
    open_progress_bar,
    print_message,
    print_table,
    print_text,
)
from entropy_cli.core.files import write_to_stdout
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import abbreviate_thresholds, format_count, join_notes

_ROWS_PER_TABLE = 100  # a table's widths depend on its rows, so a long one is printed in pieces of about this many
_MAX_HINTS = 3  # in a run, however many inputs have one
_MAX_MESSAGES_PER_INPUT = 3  # in its line on stderr
_MAX_SHOWN_THRESHOLDS = 16  # in a table's entry
_MAX_SHOWN_FRACTIONS = 4  # so many phases fit in a table's entry; the fractions of more shades are only in the CSV
# A column that holds nothing but these entries tells nothing, and is dropped from the table; so is any empty one.
_USUAL_ENTRIES = {"frame": {"0", ""}, "channel": {"gray", "luma", ""}, "status": {"ok"}}
_FLOAT_FORMATS = {"score": ".6g", "psnr": ".2f", "drd": ".2f", "area": ".6g", "volume": ".6g"}  # the others get .4f


class Display:
    """Runs a batch command and shows what comes of it. It is the `RunListener` that `batch/run.py` reports to."""

    failing_statuses: tuple[str, ...] = ("error", "none")  # a row with one of these makes its input count as failed
    table_columns: tuple[str, ...] = tuple(column for column in FIRST_COLUMNS if column not in ("levels", "message"))
    dispensable_columns = ("method", "output", "score")  # dropped in this order, if the terminal is too narrow

    def __init__(self, options: RunOptions) -> None:
        self.options = options
        self.row_format = _choose_row_format(options)
        self.unprinted_rows: list[tuple[Row, RowExtras]] = []  # for the next table
        self.bar: Any = None  # tqdm's progress bar, while there is one
        self.input_counts: Counter[str] = Counter()  # of those that are "done", "skipped" and "failed"
        self.warning_counts: Counter[str] = Counter()  # by the warning's word
        self.warned_row_count = self.hint_count = 0

    def run(self, task_type: type[Task], inputs: Sequence[str], settings: Settings) -> int:
        """Plan the batch, run the task on each input, and return the exit status."""
        plan = BatchPlan(inputs, settings, self.options, self.remark)
        self.task_type, self.unread = task_type, plan.unread
        self.execute(plan)
        fails_strict_check = self.options.strict and (self.warned_row_count or plan.unread)
        return int(bool(self.input_counts["failed"] or fails_strict_check))

    def execute(self, plan: BatchPlan) -> None:
        """Run the planned batch. A command that writes a report overrides this."""
        run_plan(plan, self.task_type, self)

    def start(self, columns: Sequence[str], input_count: int) -> None:
        """Note the run's columns and its number of inputs, and print the header if the rows are to be CSV."""
        self.columns, self.input_total = columns, input_count
        if "fractions" in columns:
            self.table_columns += ("fractions",)
        if self.options.scores:
            self.table_columns += ("psnr", "ssim")
        if self.row_format == "csv":
            self._write_lines([format_csv_line(columns)])

    def start_stage(self, name: str, total: int) -> None:
        """Start a new progress bar that runs to `total` inputs. `name` labels it, as "pooling" does, or is empty."""
        self._close_bar()
        if total and not (self.options.quiet or self.options.is_debugging):
            self.bar = open_progress_bar(name, total)

    def show_progress(self, completed: float) -> None:
        """Advance the progress bar to `completed` inputs, which may include fractions of those being worked on."""
        if self.bar is not None:
            self.bar.update(max(0.0, completed - self.bar.n))

    def remark(self, text: str) -> None:
        """Print a line on stderr, unless -q was given."""
        if not self.options.quiet:
            self._clear_bar()
            print_message(text)

    def show_results(self, batch: Sequence[InputResult]) -> None:
        """Show inputs whose outputs have just been stored: their messages on stderr, and their rows on stdout."""
        self._clear_bar()
        for result in batch:
            self._report_input(result)
        if self.row_format == "table":
            self.unprinted_rows += (pair for result in batch for pair in result.pair_rows_with_extras())
            if len(self.unprinted_rows) >= _ROWS_PER_TABLE:
                self._flush_table()
        elif self.row_format:
            format_row = format_json_row if self.row_format == "json" else format_csv_row
            self._write_lines(format_row(row, self.columns) for result in batch for row in result.rows)
        if self.bar is not None:
            self.bar.refresh()

    def close(self, remarks: Sequence[str]) -> None:
        """End the output with the last rows, the command's summary, the remarks, and a count of inputs and warnings."""
        self._close_bar()
        self._flush_table()
        self.print_summary()
        for text in remarks:
            self.remark(text)
        if self.unread and (self.options.strict or not self.options.quiet):
            print_message(describe_unread_files(self.unread))
        self._print_tally()

    def print_summary(self) -> None:
        """Print whatever the command adds after its rows. By default, that is nothing."""

    def print_rows(self, rows_with_extras: list[tuple[Row, RowExtras]]) -> None:
        """Print rows as a table that fits the terminal, with their messages under it."""
        rows = [row for row, _ in rows_with_extras]
        entries = format_table_columns(rows, self.table_columns)
        outputs = list(dict.fromkeys(filter(None, entries.get("output", ()))))
        for column in self.dispensable_columns:
            if not can_fit_in_terminal(entries):
                entries.pop(column, None)
        print_table(list(entries), zip(*entries.values(), strict=True), wrapped_columns=["thresholds"])
        self.print_messages(rows, [column for column in ("file", "frame", "channel") if column in entries])
        if outputs and "output" not in entries:
            print_text(f"output: {outputs[0] if len(outputs) == 1 else os.path.commonpath(outputs) + os.sep}")

    def print_messages(self, rows: list[Row], label_columns: Sequence[str]) -> None:
        """Print each distinct message in the result rows once, prefixed by the rows that have it.

        A row is named by its entries in `label_columns`, such as its file and frame.
        """
        labels_by_message: dict[str, list[str]] = defaultdict(list)
        for row in rows:
            label = " ".join(_format_table_entry(column, row) for column in label_columns)
            labels_by_message[self._shorten_message(row)].append(label)
        for message, labels in labels_by_message.items():
            if message:
                print_text(f"{'all' if len(labels) == len(rows) > 1 else ', '.join(labels)}: {message}")

    def _shorten_message(self, row: Row) -> str:
        """Return the part of a result row's message to show: the notes on filters and processing stay only with -v.

        A failed row gives "", since its message has been printed on stderr.
        """
        if row["status"] in self.failing_statuses:
            return ""  # already on stderr
        # A row that was read back no longer tells which part of its message is a recipe's notes.
        details = "" if self.options.verbose else row.get("details", "" if row["warning"] else row["message"])
        return join_notes(row.get("advice", ""), get_remarks(row).removeprefix(details).removeprefix("; "))

    def _report_input(self, result: InputResult) -> None:
        """Add a finished input and its warnings to the run's counts, and print its log, errors and hints on stderr."""
        causes = dict.fromkeys(row["message"] for row in result.rows if row["status"] in self.failing_statuses)
        self.input_counts["failed" if causes else "skipped" if result.is_skipped else "done"] += 1
        self.warned_row_count += sum(bool(row["warning"]) for row in result.rows)
        self.warning_counts.update(word for row in result.rows for word in row["warning"].split())
        for line in result.log_lines:
            print_message(f"{result.name}: {line}")
        print(*result.tracebacks, sep="", end="", file=sys.stderr)
        for cause in causes:
            print_message(f"{result.name}: {cause}")
        for hint in result.hints if self.hint_count < _MAX_HINTS else ():
            self.remark(f"{result.name}: {hint}")
            self.hint_count += 1
        # With the image on stdout there are no rows to carry the messages.
        if not causes and (self.options.verbose or not (self.row_format or self.options.quiet)):
            self._print_outcome(result)

    def _print_outcome(self, result: InputResult) -> None:
        """Print a line on stderr for an input that did not fail: with -v what was done, and then its first messages."""
        notes = []
        if self.options.verbose:
            output = result.rows[0].get("output") if result.rows else ""
            notes.append("skipped: its output exists" if result.is_skipped else f"wrote {output}" if output else "done")
        if self.row_format != "table":  # which has the messages under it
            messages = dict.fromkeys(filter(None, map(self._shorten_message, result.rows)))
            notes += list(messages)[:_MAX_MESSAGES_PER_INPUT]
        if notes:
            print_message(f"{result.name}: {'; '.join(notes)}")

    def _print_tally(self) -> None:
        """Print how many inputs were done, skipped and failed, and how many warnings there were, if that is of use."""
        options, counts = self.options, self.input_counts
        line = ", ".join(f"{counts[outcome]} {outcome}" for outcome in ("done", "skipped", "failed"))
        if unreached := self.input_total - counts.total():
            line += f", {unreached} not reached"
        if self.warned_row_count:
            words = ", ".join(f"{count} {word}" for word, count in self.warning_counts.most_common())
            line += f"; {format_count(self.warning_counts.total(), 'warning')} ({words})"
        # In a log, a run that was stopped ends with the reason alone.
        is_worth_a_line = (
            options.verbose or (self.warned_row_count and not unreached) or (counts.total() > 1 and sys.stderr.isatty())
        )
        if (is_worth_a_line and not options.quiet) or (options.strict and self.warned_row_count):
            print_message(line)

    def _write_lines(self, lines: Iterable[bytes]) -> None:
        """Write lines of CSV or JSON to stdout, all at once."""
        write_to_stdout([b"".join(lines)])

    def _flush_table(self) -> None:
        """Print the result rows gathered since the last table as a table on the terminal, if there are any."""
        rows_with_extras, self.unprinted_rows = self.unprinted_rows, []
        if rows_with_extras:
            self.print_rows(rows_with_extras)

    def _clear_bar(self) -> None:
        """Wipe the progress bar off its line until it next advances, so that text can be printed there."""
        if self.bar is not None:
            self.bar.clear()

    def _close_bar(self) -> None:
        """Remove the progress bar for good, if there is one."""
        if self.bar is not None:
            self.bar.close()
            self.bar = None


def _choose_row_format(options: RunOptions) -> str:
    """Return how the rows are to be printed: "json", "table" or "csv"; or "" if stdout is taken by the image."""
    if options.output == STDOUT:
        return ""
    if options.json:
        return "json"
    return "table" if is_stdout_terminal() else "csv"


def format_table_columns(rows: list[Row], columns: Sequence[str]) -> dict[str, list[str]]:
    """Return each column's entries as short text, without the columns that are empty or hold only the usual value."""
    entries = {column: [_format_table_entry(column, row) for row in rows] for column in columns}
    return {column: texts for column, texts in entries.items() if not set(texts) <= _USUAL_ENTRIES.get(column, {""})}


def _format_table_entry(column: str, row: Row) -> str:
    """Return a row's value in a column as short text for people. The status is followed by the row's warnings."""
    value = row.get(column)
    if column == "thresholds":
        return abbreviate_thresholds(row.get("thresholds") or (), _MAX_SHOWN_THRESHOLDS)
    if column == "fractions":
        fractions = row.get("fractions") or ()
        return " ".join(f"{fraction:.3f}" for fraction in fractions) if len(fractions) <= _MAX_SHOWN_FRACTIONS else ""
    if column == "status" and row["warning"]:
        return f"{value} ({row['warning']})"
    if isinstance(value, float):
        return format(value, _FLOAT_FORMATS.get(column, ".4f"))
    return "" if value is None else str(value)
