"""`threshold` on one input: a mask and a row for each frame."""

from __future__ import annotations

from dataclasses import replace

from entropy_cli.batch.store.rows import Row, row_of
from entropy_cli.batch.tasks.drawing import DrawingTask
from entropy_cli.batch.tasks.frames import View, plain_cut_of
from entropy_cli.images.model import Page
from entropy_cli.pipeline.fits import Pool


class MaskView(View):
    def page(self) -> Page:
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
        return [row_of(self.work.name, result, result.object_share()) for result in self.results]


class ThresholdTask(DrawingTask):
    view = MaskView
