"""`threshold` on one input: a mask and a row for each frame."""

from __future__ import annotations

from dataclasses import replace

from entropy_cli.batch.rows import Row, row_of, unchanged_row, warned
from entropy_cli.batch.tasks.drawing import DrawingTask
from entropy_cli.batch.tasks.frames import View, plain_cut_of
from entropy_cli.core.errors import RowWarning
from entropy_cli.images.model import Page
from entropy_cli.pipeline.channels import picture_page
from entropy_cli.pipeline.fits import Pool

_KEPT = RowWarning("picture", "it looks like a photograph, and keeps its scan")


class MaskView(View):
    @property
    def keeps_scan(self) -> bool:
        return self.work.keeps_pictures and self.results[0].is_picture

    def page(self) -> Page:
        if self.keeps_scan:  # a PDF still has it
            return replace(picture_page(self.results[0].fit.channel), has_result=not self.work.layout.is_of_scans)
        return self.results[0].mask_page()

    def plain_cut(self) -> Pool | None:
        return plain_cut_of(self.results)

    def overlay(self) -> Page:
        from entropy_cli.report.overlay import overlay_page

        result = self.results[0]
        assert result.mask
        mask = result.mask.cached()  # which the page needs again
        self.results = [replace(result, mask=mask)]
        return overlay_page(result.fit.channel, mask)

    def rows(self) -> list[Row]:
        channel = self.results[0].fit.channel
        if self.keeps_scan and channel.frame:
            return [warned(unchanged_row(self.work.name, self.work.settings, channel.frame, channel.name), _KEPT)]
        return [row_of(self.work.name, result, result.object_share()) for result in self.results]


class ThresholdTask(DrawingTask):
    view = MaskView
