"""The command `compare`, and how it shows its rows, ranking and report."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Literal

from entropy_cli.batch.inputs import list_input_arguments
from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.plan import BatchPlan
from entropy_cli.batch.results import InputResult, RowExtras
from entropy_cli.batch.rows import Row
from entropy_cli.batch.run import run_plan
from entropy_cli.batch.tasks.compare import CompareTask, GroupingCompareTask
from entropy_cli.cli.display import Display, format_table_columns
from entropy_cli.cli.options import declare_batch_command
from entropy_cli.cli.terminal import is_stdout_terminal, print_table, print_text
from entropy_cli.core.files import write_atomically
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import abbreviate_thresholds
from entropy_cli.pipeline.channels import get_comparable_name
from entropy_cli.report.ranking import BEST_POSSIBLE_LABEL, SIMILAR_HEADING, Ranking

if TYPE_CHECKING:
    from entropy_cli.report.comparison import ComparisonReport

_MAX_FRAME_TABLES = 3  # so many frames get a table each; for more, only the ranking is shown
# The figures in a frame's table, by the score that orders its methods.
_COLUMNS_BY_SCORE = {"f_measure": ("f_measure", "precision", "recall", "foreground"), "psnr": ("psnr", "ssim", "score")}
# The options that -h shows, with their short texts.
_ESSENTIALS = {
    "report": "Write a web page with the masks and scores.",
    "montage": "Write a contact sheet for each image.",
    "truth": "Rank the methods against your own masks.",
    "invert_truth": "Your masks have black objects on white.",
    "method": "Try only this method. May be repeated.",
    "invert": "The objects are darker than the background.",
    "channel": "A number from 0, a name such as DAPI, or a stain.",
    "flatten": "Even out the background first.",
    "mask": "Use only the pixels where this mask is not black.",
    "levels": "Compare quantizations into N classes, such as 3-6.",
    "csv": "Also write the table of results to this file.",
    "output": "The folder for compare.csv (default entthresh-out).",
}
# The texts for --help of the options that mean something else in this command.
_HELPS = {
    "levels": "In place of masks, compare quantizations into N classes, by PSNR and SSIM. You may give several "
    "numbers, as in 3-6 or 2,4,8.",
    "model": "Use the model that tune wrote to this file. It gives each pixel's probability of being an object, which "
    "the methods threshold in place of a channel.",
    "pixel_size": "With --model: the size of a pixel in the specimen, such as 0.65um, which replaces the size that the "
    "file states. There is a warning if the model learned from a very different size.",
    "output": "The folder for compare.csv and the montages; by default entthresh-out. For a single montage, you may "
    "also give an image's name, or - for stdout.",
    "format": "With --montage: the montage's format, such as png, tiff or pdf. The default is png, or tiff for stacks.",
    "suffix": "Keep these results apart from those of other settings in the same folder. TEXT goes into the montages' "
    "names, as in scan.TEXT.png.",
    "no_images": "Only print the table of results: write no folder.",
    "overwrite": "With --montage: replace a montage of the same name, even if it came from another input.",
    "skip_existing": "With --montage: finish an interrupted run, and skip the inputs that already have a montage with "
    "the same settings.",
}
# The headings that come first in --help, with the options that are moved under them.
_HEADINGS = {
    "Choosing what to compare": ("method", "levels", "invert", "model", "settings"),
    "Judging the results": ("report", "montage", "truth", "invert_truth"),
}


@declare_batch_command("compare", None, _ESSENTIALS, _HELPS, _HEADINGS)
def command(inputs: Sequence[str], settings: Settings, options: RunOptions) -> int:
    """Try many methods on each image, and score them against your own masks.

    \b
      entthresh compare img.png --report report.html     look at them all
      entthresh compare pages/ --truth masks/ --invert   rank them
      entthresh compare img.png -m kapur -m otsu -n 3-6  a paper's table
    """
    has_many_masks = not (options.truth or settings.methods or settings.quantizes)
    is_looked_at = options.montage or options.report or is_stdout_terminal() or sys.stderr.isatty()
    task_type = GroupingCompareTask if has_many_masks and is_looked_at else CompareTask
    return ComparisonDisplay(options).run(task_type, inputs, settings)


class ComparisonDisplay(Display):
    """Shows a run of `compare`: a table for each of a few frames, the methods' ranking, and perhaps a report."""

    failing_statuses = ("error",)  # among many methods, it is no failure that some find no threshold
    report: ComparisonReport | None = None
    score: Literal["f_measure", "psnr", "foreground"]  # the column that orders the methods

    def execute(self, plan: BatchPlan) -> None:
        """Run the planned comparison on all inputs, and with `--report`, write the HTML report at the end."""
        self.score = "f_measure" if self.options.truth else "psnr" if plan.settings.quantizes else "foreground"
        self.rankings: dict[tuple[str, int | None], Ranking] = {}  # by channel and number of classes
        self.runs_per_frame = 1 + len(plan.settings.more_levels)  # one for each number of classes in --levels
        if not self.options.report:
            run_plan(plan, self.task_type, self)
            return
        from entropy_cli.report.budget import choose_report_side
        from entropy_cli.report.comparison import ComparisonReport

        self.report = ComparisonReport(plan.settings, list_input_arguments(plan.arguments, self.options))
        # Opened now, so that a report that cannot be written fails before the work and not after it.
        with write_atomically(self.options.report) as file:
            run_plan(plan, self.task_type, self, choose_report_side(len(plan.inputs)))
            self.report.write(file, list(self.rankings.values()) or [Ranking(self.score)])

    def show_results(self, batch: Sequence[InputResult]) -> None:
        """Add the finished inputs to the rankings and to the report, and show their rows."""
        for result in batch:
            for row, extras in result.pair_rows_with_extras():
                if row.get("frame") is not None:  # an input that could not be read says nothing about any method
                    key = get_comparable_name(row["channel"]), extras.classes
                    self.rankings.setdefault(key, Ranking(self.score, *key)).add_row(row)
            for summary in result.summaries:
                if summary.best_f_measure is not None and (summary.channel, None) in self.rankings:
                    self.rankings[summary.channel, None].best_possible.append(summary.best_f_measure)
                if summary.similar_pairs is not None:
                    self.rankings[summary.channel, None].add_similar_pairs(summary.similar_pairs)
                if self.report and summary.report_section:
                    self.report.add_section(summary.report_section)
            if self.report and result.rows and "frame" not in result.rows[0]:
                self.report.add_failure(result.name, result.rows[0]["message"])
        super().show_results(batch)

    def print_rows(self, rows_with_extras: list[tuple[Row, RowExtras]]) -> None:
        """Print a table of the methods for each frame, unless the run has more than a few frames."""
        frame_count = sum(ranking.frame_count for ranking in self.rankings.values()) / self.runs_per_frame
        if max(self.input_total, frame_count) > _MAX_FRAME_TABLES:
            return
        readable = [(row, extras) for row, extras in rows_with_extras if row.get("frame") is not None]
        title_columns = format_table_columns([row for row, _ in readable], ("file", "frame", "channel"))
        titles = map(" ".join, zip(*title_columns.values(), strict=True))
        for title, group in groupby(zip(titles, readable, strict=True), lambda titled: titled[0]):
            self._print_frame_table(title, [pair for _, pair in group])

    def print_summary(self) -> None:
        """Print the rankings of the methods. If stdout has the rows as CSV or JSON, they go to stderr's terminal."""
        to_stderr = self.row_format != "table"
        if to_stderr and (self.options.quiet or not sys.stderr.isatty()):
            return
        has_several_channels = len(self.rankings) > self.runs_per_frame
        for ranking in self.rankings.values():
            if ranking.frame_count > 1 or has_several_channels or self.input_total > _MAX_FRAME_TABLES:
                print_text(ranking.title, to_stderr)
                print_table(ranking.header, ranking.format_lines(), [SIMILAR_HEADING], stderr=to_stderr)
            if ranking.best_possible:
                print_text(f"{BEST_POSSIBLE_LABEL}: F-measure {ranking.mean_best_possible:.4f}", to_stderr)
        for caption in {ranking.caption for ranking in self.rankings.values()}:
            print_text(caption, to_stderr)

    def _print_frame_table(self, title: str, rows_with_extras: list[tuple[Row, RowExtras]]) -> None:
        """Print one frame's methods, the best first. If the masks are grouped, each group gets a single line."""
        listed = [(row, extras) for row, extras in rows_with_extras if extras.similar_methods is not None]
        listed.sort(key=lambda pair: self._make_sort_key(*pair))
        rows, similar_by_row = [row for row, _ in listed], [extras.similar_methods or () for _, extras in listed]
        score_columns = _COLUMNS_BY_SCORE.get(self.score, ("foreground",))
        label_columns = ("method", "levels") if self.runs_per_frame > 1 else ("method",)
        entries = format_table_columns(rows, (*label_columns, "thresholds", *score_columns, "status"))
        if any(similar_by_row):
            labels = {row["method"]: _label_with_thresholds(row) for row, _ in rows_with_extras}
            entries[SIMILAR_HEADING] = [", ".join(labels[method] for method in methods) for methods in similar_by_row]
        print_text(title)
        print_table(list(entries), zip(*entries.values(), strict=True), wrapped_columns=["thresholds", SIMILAR_HEADING])
        self.print_messages(rows, ["method"])

    def _make_sort_key(self, row: Row, extras: RowExtras) -> tuple[float, ...]:
        """Return a key that orders rows by their number of classes, then by falling score, with the unscored last."""
        return extras.classes or 0, row.get(self.score) is None, -(row.get(self.score) or 0)


def _label_with_thresholds(row: Row) -> str:
    """Return a result row's method with its thresholds, as in "otsu=117", or the method alone if it has none."""
    return f"{row['method']}={abbreviate_thresholds(row['thresholds'])}".removesuffix("=")
