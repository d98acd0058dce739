"""Showing a run as it goes: rows on stdout, and progress and errors on stderr."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import click

from entropy_cli.batch.output.destinations import Finished
from entropy_cli.batch.output.rows import Row, as_csv, as_json, csv_line
from entropy_cli.cli.options import BatchOptions
from entropy_cli.cli.terminal import on_terminal, print_table
from entropy_cli.core.text import printable, short_thresholds

_PAGE_ROWS = 100  # a table's widths depend on its rows, so a long one is printed page by page
_USUAL = {"frame": {"0", ""}, "channel": {"gray", "luma", ""}, "status": {"ok"}}
_BAR = "{desc}{percentage:3.0f}%|{bar}| {n:.0f}/{total} [{elapsed}<{remaining}]"


def warn(message: str) -> None:
    print(f"entthresh: {printable(message)}", file=sys.stderr, flush=True)


class Display:
    failing_statuses: tuple[str, ...] = ("error", "none")
    hidden_columns: tuple[str, ...] = ()
    label_columns: tuple[str, ...] = ("file", "frame", "channel")

    def __init__(self, options: BatchOptions, columns: Sequence[str]) -> None:
        self.options, self.columns = options, columns
        self.form = "" if options.output == "-" else "json" if options.as_json else "table" if on_terminal() else "csv"
        self.copy: IO[bytes] | None = None
        self.page: list[Row] = []
        self.bar: Any = None
        self.inputs = self.failures = self.skipped = 0

    def start(self, inputs: int, copy: IO[bytes] | None) -> None:
        self.copy = copy
        for stream in filter(None, (copy, sys.stdout.buffer if self.form == "csv" else None)):
            stream.write(csv_line(self.columns))
            stream.flush()

    def stage(self, name: str, total: int) -> None:
        self._close_bar()
        if total and sys.stderr.isatty() and not self.options.quiet:
            from tqdm import tqdm

            tqdm.monitor_interval = 0  # no thread, since workers are forked
            self.bar = tqdm(
                total=total,
                desc=name and f"{name} ",
                bar_format=_BAR,
                leave=False,
                miniters=0,
                smoothing=0,
                dynamic_ncols=True,
            )

    def progress(self, done: float) -> None:
        if self.bar is not None:
            self.bar.update(max(0.0, done - self.bar.n))

    def finished(self, batch: Sequence[Finished]) -> None:
        rows = [row for done in batch for row in done.rows]
        if self.copy:
            self.copy.writelines(as_csv(row, self.columns) for row in rows)
        with self._clear_of_bar():
            for done in batch:
                self._comment(done)
            if self.form == "table":
                self.page += rows
                if len(self.page) >= _PAGE_ROWS:
                    self._print_page()
            elif self.form:
                sys.stdout.buffer.writelines(
                    (as_json if self.form == "json" else as_csv)(row, self.columns) for row in rows
                )
                sys.stdout.buffer.flush()

    def close(self) -> None:
        self._close_bar()
        self._print_page()
        if not self.options.quiet and (self.options.verbose or (self.inputs > 1 and sys.stderr.isatty())):
            warn(f"{self.inputs - self.failures - self.skipped} done, {self.skipped} skipped, {self.failures} failed")

    def _comment(self, done: Finished) -> None:
        causes = dict.fromkeys(row["message"] for row in done.rows if row["status"] in self.failing_statuses)
        self.inputs, self.failures, self.skipped = (
            self.inputs + 1,
            self.failures + bool(causes),
            self.skipped + (done.skipped and not causes),
        )
        for cause in causes:
            warn(f"{done.input.name}: {cause}")
        # With the image on stdout there are no rows to carry remarks.
        if not causes and (self.options.verbose or not (self.form or self.options.quiet)):
            notes = list(filter(None, dict.fromkeys(row.get("message") for row in done.rows)))[:3]
            output = done.rows[0].get("output") if done.rows else ""
            if self.options.verbose:
                notes.insert(
                    0, "skipped: its output exists" if done.skipped else f"wrote {output}" if output else "done"
                )
            if notes:
                warn(f"{done.input.name}: {'; '.join(notes)}")

    def _print_page(self) -> None:
        rows, self.page = self.page, []
        if not rows:
            return
        cells = {
            column: [_brief(column, row) for row in rows]
            for column in self.columns
            if column not in self.hidden_columns
        }
        shown = [column for column, texts in cells.items() if not set(texts) <= _USUAL.get(column, {""})]
        self.print_rows({column: cells[column] for column in shown})

    def print_rows(self, cells: dict[str, list[str]]) -> None:
        """Messages go under the table, where they have room."""
        messages = cells.pop("message", [])
        print_table(list(cells), zip(*cells.values(), strict=True), flexible=("file", "thresholds", "output"))
        width = os.get_terminal_size(sys.stdout.fileno()).columns or 80
        labels = zip(*(cells[column] for column in self.label_columns if column in cells), strict=True)
        for label, message in dict.fromkeys(zip(labels, messages, strict=False)):
            if message:
                click.echo(click.wrap_text(printable(f"{' '.join(label)}: {message}"), width, subsequent_indent="  "))

    def _close_bar(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    @contextmanager
    def _clear_of_bar(self) -> Iterator[None]:
        if self.bar is not None:
            self.bar.clear()
        yield
        if self.bar is not None:
            self.bar.refresh()


def _brief(column: str, row: Row) -> str:
    value = row.get(column)
    if column == "thresholds":
        return short_thresholds(row, 16)
    if column == "message" and row["status"] == "error" and row.get("frame") is None:
        return ""  # already on stderr
    if isinstance(value, float):
        return format(value, {"score": ".6g", "psnr": ".2f", "drd": ".2f"}.get(column, ".4f"))
    return "" if value is None else str(value)
