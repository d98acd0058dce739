"""`quantize` on one input: a picture for each frame, and a row for each of its colour channels."""

from __future__ import annotations

from entropy_cli.batch.rows import Row, add_columns, add_warnings, make_row
from entropy_cli.batch.tasks.frames import FrameView, gather_plain_thresholds
from entropy_cli.batch.tasks.rendering import RenderingTask
from entropy_cli.core.errors import RowWarning
from entropy_cli.images.model import Page
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.quantize import compute_class_fractions, render_quantized_page

_UNRENDERED_WARNING = RowWarning(
    "undrawn", "this frame was not rendered, since no thresholds were found for one of its other colours"
)


class QuantizedView(FrameView):
    """One frame's results as `quantize` presents them. Its page is the picture in a few shades."""

    def make_page(self) -> Page:
        """Return the quantized picture, with each class in the shade that `--values` asks for."""
        return render_quantized_page(self.results, self.work.settings.values)

    def get_plain_thresholds(self) -> Pool | None:
        """Return the channels' thresholds if each output pixel follows from them and its value alone; otherwise None.

        It is None with `--values cells`, for example.
        """
        return None if self.work.settings.values == "cells" else gather_plain_thresholds(self.results)

    def make_rows(self) -> list[Row]:
        """Return a result row for each colour channel, with its classes' fractions, and with `--scores` PSNR and SSIM.

        If any channel failed, the rows of the others get a warning that no picture was made.
        """
        rows = [
            make_row(self.work.input_name, result) | {"fractions": compute_class_fractions(result)}
            for result in self.results
        ]
        if self.work.options.scores and self.has_result:
            from entropy_cli.pipeline.compare import score_quantized_picture

            return [
                add_columns(row, scores)
                for row, scores in zip(rows, score_quantized_picture(self.results), strict=True)
            ]
        return [
            add_warnings(row, _UNRENDERED_WARNING) if result.can_render and not self.has_result else row
            for row, result in zip(rows, self.results, strict=True)
        ]


class QuantizeTask(RenderingTask):
    """The work of `quantize` on each input."""

    view_type = QuantizedView
