"""`compare`, and how it shows its rows, ranking and report."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Sequence
from itertools import groupby
from typing import IO, Literal

from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.plan import Plan
from entropy_cli.batch.results import InputResult, RowExtras
from entropy_cli.batch.rows import Row
from entropy_cli.batch.run import run_plan
from entropy_cli.batch.tasks.compare import CompareTask, GroupingTask
from entropy_cli.cli.display import Display, entries_of
from entropy_cli.cli.options import batch_command
from entropy_cli.cli.terminal import on_terminal, print_table, print_text
from entropy_cli.core.files import whole_file
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import short_thresholds
from entropy_cli.pipeline.channels import comparable_name
from entropy_cli.report.preview import report_side
from entropy_cli.report.ranking import ALIKE, BEST_POSSIBLE, Ranking

_FEW = 3  # frames that get a table each; the ranking speaks for more
_SHOWN = {"f_measure": ("f_measure", "precision", "recall", "foreground"), "psnr": ("psnr", "ssim", "score")}
_ESSENTIALS = {
    "report": "Write a web page with the masks and scores.",
    "montage": "Write a contact sheet for each image.",
    "truth": "Rank the methods against your own masks.",
    "invert_truth": "Their objects are black on white.",
    "method": "Only this method. Repeats; the default is all.",
    "invert": "The objects are darker than the background.",
    "channel": "A number from 0, a name such as DAPI, or a stain.",
    "flatten": "Even out the background first.",
    "mask": "Look only where this mask is not black.",
    "levels": "Compare divisions into N classes, or 3-6.",
    "csv": "Write the rows to this file as well.",
    "output": "The folder for compare.csv (entthresh-out).",
}
_HELPS = {
    "levels": "Compare divisions into N classes, with PSNR and SSIM; also 3-6 or 2,4,8.",
    "output": "The folder for compare.csv and the montages (entthresh-out); for one montage also an image, or -.",
    "format": "Of the montage: png (the default; tiff for stacks), tiff, pdf, ...",
    "suffix": "Name the montages STEM.TEXT.EXT, so that several settings can share a folder.",
    "no_images": "Only print the rows: write no folder.",
    "skip_existing": "With --montage, finish an interrupted run: keep those made with the same settings.",
}


@batch_command("compare", None, _ESSENTIALS, _HELPS)
def command(inputs: Sequence[str], settings: Settings, options: RunOptions) -> int:
    """Try many methods on each image, and score them against your own masks.

    \b
      entthresh compare img.png --report report.html     look at them all
      entthresh compare pages/ --truth masks/ --invert   rank them
      entthresh compare img.png -m kapur -m otsu -n 3-6  a paper's table
    """
    has_many_masks = not (options.truth or settings.methods or settings.quantizes)
    is_looked_at = options.montage or options.report or on_terminal() or sys.stderr.isatty()
    return ComparisonDisplay(options).run(
        GroupingTask if has_many_masks and is_looked_at else CompareTask, inputs, settings
    )


def _with_threshold(row: Row) -> str:
    return f"{row['method']}={short_thresholds(row['thresholds'])}".removesuffix("=")


class ComparisonDisplay(Display):
    failing_statuses = ("error",)
    sections: IO[bytes] | None = None
    score: Literal["f_measure", "psnr", "foreground"]

    def work(self, plan: Plan) -> None:
        self.score = "f_measure" if self.options.truth else "psnr" if plan.settings.quantizes else "foreground"
        self.rankings: dict[tuple[str, int | None], Ranking] = {}  # by channel and number of classes
        self.counts = 1 + len(plan.settings.more_levels)
        if not self.options.report:
            run_plan(plan, self.task, self)
            return
        from entropy_cli.report.html import write_report

        # Opened now, so that a report that cannot be written fails before the work and not after it.
        with whole_file(self.options.report) as report, tempfile.TemporaryFile() as self.sections:
            run_plan(plan, self.task, self, report_side(len(plan.inputs)))
            write_report(report, list(self.rankings.values()) or [Ranking(self.score)], self.sections)

    def finished(self, batch: Sequence[InputResult]) -> None:
        for done in batch:
            for row, extras in done.pair_rows_with_extras():
                if row.get("frame") is not None:  # an input that could not be read says nothing about any method
                    channel = comparable_name(row["channel"])
                    key = channel, extras.classes
                    self.rankings.setdefault(key, Ranking(self.score, *key)).add(row)
            for summary in done.summaries:
                if summary.best_f_measure is not None and (summary.channel, None) in self.rankings:
                    self.rankings[summary.channel, None].best_possible.append(summary.best_f_measure)
                if summary.alike is not None:
                    self.rankings[summary.channel, None].add_likeness(summary.alike)
                if self.sections:
                    self.sections.write(summary.section)
            if self.sections and not done.summaries and done.rows:
                from entropy_cli.report.html import failure

                self.sections.write(failure(done.name, done.rows[0]["message"]))
        super().finished(batch)

    def print_rows(self, page: list[tuple[Row, RowExtras]]) -> None:
        if max(self.total, sum(ranking.frames for ranking in self.rankings.values()) / self.counts) > _FEW:
            return
        read = [(row, extras) for row, extras in page if row.get("frame") is not None]
        title_entries = entries_of([row for row, _ in read], ("file", "frame", "channel"))
        titles = map(" ".join, zip(*title_entries.values(), strict=True))
        for title, pairs in groupby(zip(titles, read, strict=True), lambda pair: pair[0]):
            of_frame = [pair for _, pair in pairs]
            listed = [(row, extras) for row, extras in of_frame if extras.similar_methods is not None]
            listed.sort(key=lambda pair: self._order(*pair))
            own, similar = [row for row, _ in listed], [extras.similar_methods or () for _, extras in listed]
            shown = _SHOWN.get(self.score, ("foreground",))
            naming = ("method", "levels") if self.counts > 1 else ("method",)
            entries = entries_of(own, (*naming, "thresholds", *shown, "status"))
            if any(similar):
                named = {row["method"]: _with_threshold(row) for row, _ in of_frame}
                entries[ALIKE] = [", ".join(map(named.__getitem__, methods)) for methods in similar]
            print_text(title)
            print_table(list(entries), zip(*entries.values(), strict=True), prose=["thresholds", ALIKE])
            self.print_messages(own, ["method"])

    def _order(self, row: Row, extras: RowExtras) -> tuple[float, ...]:
        return extras.classes or 0, row.get(self.score) is None, -(row.get(self.score) or 0)

    def print_summary(self) -> None:
        to_stderr = self.form != "table"
        if to_stderr and (self.options.quiet or not sys.stderr.isatty()):
            return
        for ranking in self.rankings.values():
            if ranking.frames > 1 or len(self.rankings) > self.counts or self.total > _FEW:
                print_text(ranking.title, to_stderr)
                print_table(ranking.header, ranking.lines(), [ALIKE], stderr=to_stderr)
            if ranking.best_possible:
                print_text(f"{BEST_POSSIBLE}: F-measure {ranking.mean_best_possible:.4f}", to_stderr)
        for caption in {ranking.caption for ranking in self.rankings.values()}:
            print_text(caption, to_stderr)
