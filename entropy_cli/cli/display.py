"""Showing a run as it goes: rows on stdout, and progress, remarks and errors on stderr."""

from __future__ import annotations

import os
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from entropy_cli.batch.inputs import unread_remark
from entropy_cli.batch.options import STDOUT, RunOptions
from entropy_cli.batch.plan import Plan
from entropy_cli.batch.results import InputResult, RowExtras
from entropy_cli.batch.rows import FIRST_COLUMNS, Row, as_csv, as_json, csv_line
from entropy_cli.batch.run import run_plan
from entropy_cli.batch.tasks.base import Task
from entropy_cli.cli.terminal import complain, fits_terminal, on_terminal, print_table, print_text, progress_bar
from entropy_cli.core.files import write_to_stdout
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import counted, short_thresholds

_PAGE_ROWS = 100  # a table's widths depend on its rows, so a long one is printed page by page
_MOST_HINTS = 3
_USUAL = {"frame": {"0", ""}, "channel": {"gray", "luma", ""}, "status": {"ok"}}
_FORMATS = {"score": ".6g", "psnr": ".2f", "drd": ".2f", "area": ".6g", "volume": ".6g"}


class Display:
    failing_statuses: tuple[str, ...] = ("error", "none")
    # On a terminal.
    shown: tuple[str, ...] = tuple(column for column in FIRST_COLUMNS if column not in ("levels", "message"))
    dispensable = ("method", "output", "score")  # in this order, if the terminal is too narrow

    def __init__(self, options: RunOptions) -> None:
        self.options = options
        self.form = "" if options.output == STDOUT else "json" if options.json else "table" if on_terminal() else "csv"
        self.page: list[tuple[Row, RowExtras]] = []
        self.bar: Any = None
        self.inputs: Counter[str] = Counter()  # done, skipped and failed
        self.warnings: Counter[str] = Counter()
        self.warned_rows = self.hints = 0

    def run(self, task: type[Task], inputs: Sequence[str], settings: Settings) -> int:
        """Do the work, and return the exit status."""
        plan = Plan(inputs, settings, self.options, self.remark)
        self.task, self.unread = task, plan.unread
        self.work(plan)
        return int(bool(self.inputs["failed"] or (self.options.strict and (self.warned_rows or plan.unread))))

    def work(self, plan: Plan) -> None:
        run_plan(plan, self.task, self)

    def start(self, columns: Sequence[str], inputs: int) -> None:
        self.columns, self.total = columns, inputs
        if self.options.scores:
            self.shown += ("psnr", "ssim")
        if self.form == "csv":
            self._write([csv_line(columns)])

    def stage(self, name: str, total: int) -> None:
        self._close_bar()
        if total and not (self.options.quiet or self.options.debugging):
            self.bar = progress_bar(name, total)

    def progress(self, done: float) -> None:
        if self.bar is not None:
            self.bar.update(max(0.0, done - self.bar.n))

    def remark(self, text: str) -> None:
        if not self.options.quiet:
            self._clear_bar()
            complain(text)

    def finished(self, batch: Sequence[InputResult]) -> None:
        self._clear_bar()
        for done in batch:
            self._comment(done)
        if self.form == "table":
            self.page += (pair for done in batch for pair in done.pair_rows_with_extras())
            if len(self.page) >= _PAGE_ROWS:
                self._flush_page()
        elif self.form:
            rows = [row for done in batch for row in done.rows]
            self._write((as_json if self.form == "json" else as_csv)(row, self.columns) for row in rows)
        if self.bar is not None:
            self.bar.refresh()

    def close(self, remarks: Sequence[str]) -> None:
        self._close_bar()
        self._flush_page()
        self.print_summary()
        for text in remarks:
            self.remark(text)
        if self.unread and (self.options.strict or not self.options.quiet):
            complain(unread_remark(self.unread))
        options, line = self.options, ", ".join(f"{self.inputs[kind]} {kind}" for kind in ("done", "skipped", "failed"))
        if unreached := self.total - self.inputs.total():
            line += f", {unreached} not reached"
        if self.warned_rows:
            words = ", ".join(f"{count} {word}" for word, count in self.warnings.most_common())
            line += f"; {counted(self.warnings.total(), 'warning')} ({words})"
        # In a log, a run that was stopped ends with the reason alone.
        worth_a_line = (
            options.verbose or (self.warned_rows and not unreached) or (self.inputs.total() > 1 and sys.stderr.isatty())
        )
        if (worth_a_line and not options.quiet) or (options.strict and self.warned_rows):
            complain(line)

    def print_summary(self) -> None:
        """What a command adds after its rows."""

    def print_rows(self, page: list[tuple[Row, RowExtras]]) -> None:
        rows = [row for row, _ in page]
        entries = entries_of(rows, self.shown)
        outputs = list(dict.fromkeys(filter(None, entries.get("output", ()))))
        for column in self.dispensable:
            if not fits_terminal(entries):
                entries.pop(column, None)
        print_table(list(entries), zip(*entries.values(), strict=True), prose=["thresholds"])
        self.print_messages(rows, [column for column in ("file", "frame", "channel") if column in entries])
        if outputs and "output" not in entries:
            print_text(f"output: {outputs[0] if len(outputs) == 1 else os.path.commonpath(outputs) + os.sep}")

    def print_messages(self, rows: list[Row], label_columns: Sequence[str]) -> None:
        """Under the table, where they have room. Each is said once, after the rows that it is about."""
        labels: dict[str, list[str]] = defaultdict(list)
        for row in rows:
            labels[self._message(row)].append(" ".join(_brief(column, row) for column in label_columns))
        for message, own in labels.items():
            if message:
                print_text(f"{'all' if len(own) == len(rows) > 1 else ', '.join(own)}: {message}")

    def _message(self, row: Row) -> str:
        if row["status"] in self.failing_statuses:
            return ""  # already on stderr
        # A row that was read back no longer tells which part of its message is a recipe's notes.
        details = "" if self.options.verbose else row.get("details", "" if row["warning"] else row["message"])
        return row["message"].removeprefix(details).removeprefix("; ")

    def _comment(self, done: InputResult) -> None:
        options = self.options
        causes = dict.fromkeys(row["message"] for row in done.rows if row["status"] in self.failing_statuses)
        self.inputs["failed" if causes else "skipped" if done.skipped else "done"] += 1
        self.warned_rows += sum(bool(row["warning"]) for row in done.rows)
        self.warnings.update(word for row in done.rows for word in row["warning"].split())
        for line in done.log_lines:
            complain(f"{done.name}: {line}")
        print(*done.tracebacks, sep="", end="", file=sys.stderr)
        for cause in causes:
            complain(f"{done.name}: {cause}")
        for hint in done.hints if self.hints < _MOST_HINTS else ():
            self.remark(f"{done.name}: {hint}")
            self.hints += 1
        # With the image on stdout there are no rows to carry remarks.
        if not causes and (options.verbose or not (self.form or options.quiet)):
            notes = [] if self.form == "table" else [*dict.fromkeys(filter(None, map(self._message, done.rows)))][:3]
            output = done.rows[0].get("output") if done.rows else ""
            if options.verbose:
                notes.insert(
                    0, "skipped: its output exists" if done.skipped else f"wrote {output}" if output else "done"
                )
            if notes:
                complain(f"{done.name}: {'; '.join(notes)}")

    def _write(self, lines: Iterable[bytes]) -> None:
        write_to_stdout([b"".join(lines)])

    def _flush_page(self) -> None:
        page, self.page = self.page, []
        if page:
            self.print_rows(page)

    def _clear_bar(self) -> None:
        if self.bar is not None:
            self.bar.clear()

    def _close_bar(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None


def entries_of(rows: list[Row], columns: Sequence[str]) -> dict[str, list[str]]:
    """The columns that say something, as short text. A warning is shown beside the status."""
    entries = {column: [_brief(column, row) for row in rows] for column in columns}
    return {column: texts for column, texts in entries.items() if not set(texts) <= _USUAL.get(column, {""})}


def _brief(column: str, row: Row) -> str:
    value = row.get(column)
    if column == "thresholds":
        return short_thresholds(row.get("thresholds") or (), 16)
    if column == "status" and row["warning"]:
        return f"{value} ({row['warning']})"
    if isinstance(value, float):
        return format(value, _FORMATS.get(column, ".4f"))
    return "" if value is None else str(value)
