"""Showing a comparison: the rows, the ranking and the report."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import IO

from entropy_cli.batch.output.destinations import Finished
from entropy_cli.cli.display import Display
from entropy_cli.cli.options import BatchOptions
from entropy_cli.cli.terminal import print_table
from entropy_cli.core.text import printable
from entropy_cli.report.ranking import Ranking


class ComparisonDisplay(Display):
    failing_statuses = ("error",)
    label_columns = ("method",)

    def __init__(self, options: BatchOptions, columns: Sequence[str], sections: IO[bytes] | None) -> None:
        super().__init__(options, columns)
        self.ranking, self.sections = Ranking(bool(options.truth)), sections
        unneeded = (
            ("score", "uniformity", "iou", "misclassification", "precision", "recall") if options.truth else ("score",)
        )
        self.hidden_columns = ("levels", "output", "seconds", *unneeded)

    def finished(self, batch: Sequence[Finished]) -> None:
        for done in batch:
            for row in done.rows:
                self.ranking.add(row)
            for details in done.details:
                self.ranking.add_frame(details.best_f_measure)
                if self.sections:
                    self.sections.write(details.section)
            if self.sections and not done.details and done.rows:
                from entropy_cli.report.html import failure

                self.sections.write(failure(done.input.name, done.rows[0]["message"]))
        super().finished(batch)

    def print_rows(self, cells: dict[str, list[str]]) -> None:
        """A table per image, while there are few; the ranking speaks for many."""
        if self.total > 3 or self.ranking.frames > 3:
            return
        keys = list(
            zip(*(cells.pop(column) for column in ("file", "frame", "channel") if column in cells), strict=True)
        )
        for key in dict.fromkeys(keys):
            print(printable(" ".join(key)))
            super().print_rows(
                {
                    column: [text for text, own in zip(texts, keys, strict=True) if own == key]
                    for column, texts in cells.items()
                }
            )

    def start(self, inputs: int, copy: IO[bytes] | None) -> None:
        self.total = inputs
        super().start(inputs, copy)

    def close(self) -> None:
        super().close()
        ranking, beside_rows = self.ranking, sys.stderr.isatty() and not self.options.quiet
        if self.form != "table" and not beside_rows:
            return
        if ranking.frames > 1:
            print_table(
                ranking.header,
                ranking.lines(),
                ranking.title,
                ranking.caption,
                ("method",),
                stderr=self.form != "table",
            )
        elif ranking.frames and ranking.with_truth:
            best = (
                f"best: {ranking.order()[0]}; F-measure of the best possible single threshold: {ranking.best_sum:.4f}"
            )
            print(best, file=sys.stdout if self.form == "table" else sys.stderr)
