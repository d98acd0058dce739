"""`compare` on one input: for each frame, a scored row for each method, a montage and a part of the report."""

from __future__ import annotations

import numpy as np

from entropy_cli.batch.results import FrameSummary, RowExtras
from entropy_cli.batch.rows import Row, add_columns, row_of, warned
from entropy_cli.batch.tasks.drawing import DrawingTask
from entropy_cli.batch.tasks.frames import FrameWork, View
from entropy_cli.core.errors import RowWarning
from entropy_cli.images.model import Page
from entropy_cli.pipeline.channels import comparable_name
from entropy_cli.pipeline.compare import Comparison
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.report.preview import MONTAGE_SIDE, MOST_FRAMES, Preview

_ONE_TRUTH = RowWarning(
    "shared", "every channel is scored against the same truth; --channel picks the one that it shows"
)


class ComparisonView(View):
    is_grouped = False

    def __init__(self, work: FrameWork, results: list[ChannelResult]) -> None:
        super().__init__(work, results)
        name, layout, report_side = work.name, work.layout, work.report_side
        self.is_drawn = any(result.is_drawable for result in results)
        comparison, channel = Comparison(results), results[0].fit.channel
        frame, title = channel.frame, name
        if frame and layout.frames > 1:
            title += f", frame {frame.index}" + ("" if frame.channel is None else f", channel {frame.channel}")
        classes = results[0].settings.levels
        if classes:
            title += f", {classes} classes"
        in_report = report_side and (frame is None or frame.index % -(-layout.frames // MOST_FRAMES) == 0)
        needs_preview = work.writes or in_report or self.is_grouped
        self._preview = Preview(comparison, title, report_side or MONTAGE_SIDE) if needs_preview else None
        self._rows = []
        for scored in comparison:
            seconds = round(scored.result.solution.seconds + scored.result.fit.seconds, 6)
            row = row_of(name, scored.result, scored.scores.get("foreground"))
            # The scores' foreground is the objects' fraction, and the row's is the fraction that is written as white.
            row = add_columns(row, scored.scores) | {"foreground": row["foreground"], "seconds": seconds}
            self._rows.append(warned(row, _ONE_TRUTH) if work.one_truth else row)
            if self._preview:
                self._preview.add(scored, row)
        section, alike = b"", None
        self.extras = [RowExtras(classes)] * len(self._rows)
        if self._preview and self.is_grouped:
            alike, groups = self._preview.group(), self._preview.groups
            self.extras = [RowExtras(classes, groups.get(row["method"])) for row in self._rows]
        if self._preview and in_report:
            from entropy_cli.report import html

            section = html.section(self._preview)
        best = comparison.scorer.best_f_measure()
        self.summary = FrameSummary(comparable_name(channel.name), best, section, alike)

    def page(self) -> Page:
        from entropy_cli.report.montage import montage

        assert self._preview
        sheet = montage(self._preview)
        return Page((sheet.shape[0], sheet.shape[1]), 3, np.dtype(np.uint8), [sheet])

    def rows(self) -> list[Row]:
        return self._rows


class CompareTask(DrawingTask):
    view = ComparisonView


class GroupedView(ComparisonView):
    is_grouped = True


class GroupingTask(CompareTask):
    """It also finds the masks that are nearly the same, which is worth its time only if someone will look."""

    view = GroupedView
