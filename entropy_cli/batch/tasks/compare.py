"""`compare` on one input: for each frame, a scored row for each method, a montage and a section of the report."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from entropy_cli.batch.results import FrameSummary, RowExtras
from entropy_cli.batch.rows import Row, add_columns, add_warnings, make_row
from entropy_cli.batch.tasks.frames import FrameView, FrameWork
from entropy_cli.batch.tasks.rendering import RenderingTask
from entropy_cli.core.errors import RowWarning
from entropy_cli.images.model import Layout, Page
from entropy_cli.pipeline.channels import MODEL_CHANNEL, Channel, get_comparable_name
from entropy_cli.pipeline.compare import Comparison
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.report.preview import MONTAGE_PREVIEW_SIDE, ComparisonPreview
from entropy_cli.report.ranking import MethodPairs

if TYPE_CHECKING:
    from entropy_cli.report.comparison import Section

_SHARED_TRUTH_WARNING = RowWarning(
    "shared",
    "every channel is scored against the same truth; use --channel to pick the channel that the truth belongs to",
)


class ComparisonView(FrameView):
    """All methods' results on one frame. Its page is the montage."""

    groups_masks = False  # whether to find the masks that are nearly the same

    def __init__(self, work: FrameWork, results: list[ChannelResult]) -> None:
        """Score each result, and make the small pictures that the montage, the report or the grouping needs."""
        super().__init__(work, results)
        self.has_result = any(result.can_render for result in results)
        self._comparison, channel = Comparison(results), results[0].fit.channel
        classes = results[0].settings.levels
        self._title = _make_title(work.input_name, channel, work.layout, classes)
        self._preview: ComparisonPreview | None = None
        self._similar_pairs: MethodPairs | None = None
        section = None
        if work.report_side:
            section = self._score_for_report()
        else:
            self._score_results(MONTAGE_PREVIEW_SIDE if work.writes_image or self.groups_masks else 0)
            self._group_masks()
        if self._preview and self.groups_masks:
            self.extras = [RowExtras(classes, self._preview.groups.get(row["method"])) for row in self._rows]
        else:
            self.extras = [RowExtras(classes)] * len(self._rows)
        best_f_measure = self._comparison.scorer.find_best_f_measure()
        self.summary = FrameSummary(get_comparable_name(channel.name), best_f_measure, section, self._similar_pairs)

    def _score_results(self, preview_side: int) -> None:
        """Make each method's row, and a preview with pictures of at most `preview_side` pixels, unless that is 0."""
        self._preview = ComparisonPreview(self._comparison, self._title, preview_side) if preview_side else None
        self._rows: list[Row] = []
        for scored in self._comparison:
            seconds = round(scored.result.solution.seconds + scored.result.fit.seconds, 6)
            row = make_row(self.work.input_name, scored.result, scored.scores.get("foreground"))
            # The scores' foreground is the objects' fraction, and the row's is the fraction that is written as white.
            row = add_columns(row, scored.scores) | {"foreground": row["foreground"], "seconds": seconds}
            self._rows.append(add_warnings(row, _SHARED_TRUTH_WARNING) if self.work.is_truth_shared else row)
            if self._preview:
                self._preview.add(scored, add_warnings(self._rows[-1], *self.work.warnings))

    def _group_masks(self) -> None:
        """Find the preview's masks that are nearly the same, if this view groups them."""
        if self._preview and self.groups_masks:
            self._similar_pairs = self._preview.group_masks()

    def _score_for_report(self) -> Section | None:
        """Make the rows and the preview, and return the frame's section, if it has trouble or is among the sample."""
        from entropy_cli.report.budget import is_sampled_frame
        from entropy_cli.report.comparison import find_common_trouble, make_section
        from entropy_cli.report.pictures import choose_detail_side

        work, frame = self.work, self._comparison.channel.frame
        if frame and not is_sampled_frame(frame.index, work.layout.frames):
            # Most such frames are not shown, so the few with trouble are scored twice, rather than all drawn in detail.
            self._score_results(work.report_side if work.writes_image or self.groups_masks else 0)
            if not find_common_trouble(self._rows):
                self._group_masks()
                return None
        self._score_results(choose_detail_side(frame.shape) if frame else work.report_side)
        assert self._preview
        detailed, self._preview = self._preview, self._preview.shrink(work.report_side)
        self._group_masks()
        return make_section(self._preview, detailed)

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


def _make_title(input_name: str, channel: Channel, layout: Layout, classes: int | None) -> str:
    """Return the heading of a frame's montage and report section, such as "a.tif, frame 2, 4 classes"."""
    title, frame = input_name, channel.frame
    if frame and layout.frames > 1:
        is_numbered = frame.channel is not None and channel.name != MODEL_CHANNEL
        title += f", frame {frame.index}" + (f", channel {frame.channel}" if is_numbered else "")
    if classes:
        title += f", {classes} classes"
    return title
