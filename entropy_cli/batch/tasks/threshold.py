"""`threshold` on one input: a mask and a row for each frame."""

from __future__ import annotations

from dataclasses import replace

from entropy_cli.batch.rows import Row, add_remarks, add_warnings, make_row, make_unchanged_row
from entropy_cli.batch.tasks.frames import FrameView, gather_plain_thresholds
from entropy_cli.batch.tasks.rendering import RenderingTask
from entropy_cli.core.errors import RowWarning
from entropy_cli.images.model import Page
from entropy_cli.pipeline.channels import render_picture_page
from entropy_cli.pipeline.fits import Pool

_KEPT_SCAN_WARNING = RowWarning("picture", "this page looks like a photograph, so it keeps its scan")


class MaskView(FrameView):
    """One frame's result as `threshold` presents it. Its page is the mask."""

    _overlay_remark = ""  # names the channel that a model's outlines are drawn on

    @property
    def keeps_scan(self) -> bool:
        """Whether the frame looks like a photograph, and `--keep-pictures` keeps it from becoming a mask."""
        return self.work.keeps_photographs and self.results[0].is_photograph

    def make_page(self) -> Page:
        """Return this frame of the output: the mask, or the picture itself if `--keep-pictures` keeps a photograph."""
        if self.keeps_scan:  # an input that is a PDF has the scan already, and needs nothing replaced
            return replace(
                render_picture_page(self.results[0].fit.channel), has_result=not self.work.layout.is_of_scans
            )
        return self.results[0].render_mask_page()

    def get_plain_thresholds(self) -> Pool | None:
        """Return the threshold if the mask is just the unfiltered image cut at it, with no clean-up; otherwise None."""
        return gather_plain_thresholds(self.results)

    def make_overlay(self) -> Page:
        """Return the frame's picture with the mask's outlines drawn on it."""
        from entropy_cli.report.overlay import describe_backgrounds, draw_overlay_page

        result = self.results[0]
        assert result.mask
        mask = result.mask.cached()  # which the page needs again
        self.results = [replace(result, mask=mask)]
        page, channel_name = draw_overlay_page(result.fit.channel, mask)
        self._overlay_remark = describe_backgrounds([channel_name])
        return page

    def make_rows(self) -> list[Row]:
        """Return a list with the frame's result row, which has no threshold if `--keep-pictures` keeps a photograph."""
        channel = self.results[0].fit.channel
        if self.keeps_scan and channel.frame:
            row = make_unchanged_row(self.work.input_name, self.work.settings, channel.frame, channel.name)
            return [add_warnings(row, _KEPT_SCAN_WARNING)]
        rows = (make_row(self.work.input_name, result, result.compute_object_fraction()) for result in self.results)
        return [add_remarks(row, self._overlay_remark) for row in rows]


class ThresholdTask(RenderingTask):
    """The work of `threshold` on each input."""

    view_type = MaskView
