"""`quantize` on one input: a picture for each frame, and a row for each of its colours."""

from __future__ import annotations

from entropy_cli.batch.rows import Row, add_columns, row_of, warned
from entropy_cli.batch.tasks.drawing import DrawingTask
from entropy_cli.batch.tasks.frames import View, plain_cut_of
from entropy_cli.core.errors import RowWarning
from entropy_cli.images.model import Page
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.quantize import quantized_page

_UNDRAWN = RowWarning("undrawn", "not drawn, since another colour of the frame has no partition")


class QuantizedView(View):
    def page(self) -> Page:
        return quantized_page(self.results, self.work.settings.values)

    def plain_cut(self) -> Pool | None:
        return None if self.work.settings.values == "cells" else plain_cut_of(self.results)

    def rows(self) -> list[Row]:
        rows = [row_of(self.work.name, result) for result in self.results]
        if self.work.options.scores and self.is_drawn:
            from entropy_cli.pipeline.compare import picture_scores

            return [add_columns(row, scores) for row, scores in zip(rows, picture_scores(self.results), strict=True)]
        undrawn = (result.is_drawable and not self.is_drawn for result in self.results)
        return [warned(row, _UNDRAWN) if is_undrawn else row for row, is_undrawn in zip(rows, undrawn, strict=True)]


class QuantizeTask(DrawingTask):
    view = QuantizedView
