"""`compare` on one input: for each frame, a scored row for each method, a montage and a section of the report."""

from __future__ import annotations

import numpy as np

from entropy_cli.batch.results import FrameSummary, RowExtras
from entropy_cli.batch.rows import Row, add_columns, add_warnings, make_row
from entropy_cli.batch.tasks.frames import FrameView, FrameWork
from entropy_cli.batch.tasks.rendering import RenderingTask
from entropy_cli.core.errors import RowWarning
from entropy_cli.images.model import Frame, Layout, Page
from entropy_cli.pipeline.channels import get_comparable_name
from entropy_cli.pipeline.compare import Comparison
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.report.preview import MONTAGE_PREVIEW_SIDE, ComparisonPreview, is_in_report

_SHARED_TRUTH_WARNING = RowWarning(
    "shared", "every channel is scored against the same truth; --channel picks the one that it shows"
)


class ComparisonView(FrameView):
    """All methods' results on one frame. Its page is the montage."""

    groups_masks = False  # whether to find the masks that are nearly the same

    def __init__(self, work: FrameWork, results: list[ChannelResult]) -> None:
        """Score each result, and make the small pictures that the montage, the report or the grouping needs."""
        super().__init__(work, results)
        input_name, layout, report_side = work.input_name, work.layout, work.report_side
        self.has_result = any(result.can_render for result in results)
        comparison, channel = Comparison(results), results[0].fit.channel
        frame, classes = channel.frame, results[0].settings.levels
        title = _make_title(input_name, frame, layout, classes)
        is_reported = report_side and (frame is None or is_in_report(frame.index, layout.frames))
        needs_preview = work.writes_image or is_reported or self.groups_masks
        preview_side = report_side or MONTAGE_PREVIEW_SIDE
        self._preview = ComparisonPreview(comparison, title, preview_side) if needs_preview else None

        self._rows = []
        for scored in comparison:
            seconds = round(scored.result.solution.seconds + scored.result.fit.seconds, 6)
            row = make_row(input_name, scored.result, scored.scores.get("foreground"))
            # The scores' foreground is the objects' fraction, and the row's is the fraction that is written as white.
            row = add_columns(row, scored.scores) | {"foreground": row["foreground"], "seconds": seconds}
            self._rows.append(add_warnings(row, _SHARED_TRUTH_WARNING) if work.is_truth_shared else row)
            if self._preview:
                self._preview.add(scored, row)

        section, similar_pairs = b"", None
        self.extras = [RowExtras(classes)] * len(self._rows)
        if self._preview and self.groups_masks:
            similar_pairs, groups = self._preview.group_masks(), self._preview.groups
            self.extras = [RowExtras(classes, groups.get(row["method"])) for row in self._rows]
        if self._preview and is_reported:
            from entropy_cli.report import html

            section = html.format_section(self._preview)
        best_f_measure = comparison.scorer.find_best_f_measure()
        self.summary = FrameSummary(get_comparable_name(channel.name), best_f_measure, section, similar_pairs)

    def make_page(self) -> Page:
        """Return the montage: an RGB contact sheet of the methods' results."""
        from entropy_cli.report.montage import draw_montage

        assert self._preview
        sheet = draw_montage(self._preview)
        return Page((sheet.shape[0], sheet.shape[1]), 3, np.dtype(np.uint8), [sheet])

    def make_rows(self) -> list[Row]:
        """Return the frame's rows for the result table: one for each compared method, with its scores."""
        return self._rows


class GroupedComparisonView(ComparisonView):
    """All methods' results on one frame, with the masks that are nearly the same put into groups."""

    groups_masks = True


class CompareTask(RenderingTask):
    """The work of `compare` on each input."""

    view_type = ComparisonView


class GroupingCompareTask(CompareTask):
    """The work of `compare` with similar masks grouped, which is worth its time only if someone will look."""

    view_type = GroupedComparisonView


def _make_title(input_name: str, frame: Frame | None, layout: Layout, classes: int | None) -> str:
    """Return the heading of a frame's montage and report section, such as "a.tif, frame 2, 4 classes"."""
    title = input_name
    if frame and layout.frames > 1:
        title += f", frame {frame.index}" + ("" if frame.channel is None else f", channel {frame.channel}")
    if classes:
        title += f", {classes} classes"
    return title
