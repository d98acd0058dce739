"""A frame's results as each command presents them: a page of the output image, and rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from entropy_cli.batch.store.rows import Row, row_of, warned
from entropy_cli.core.errors import RowWarning
from entropy_cli.core.records import record
from entropy_cli.images.model import Layout, Page
from entropy_cli.pipeline.channels import comparable_name
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.quantize import quantized_page
from entropy_cli.pipeline.results import ChannelResult

_UNDRAWN = RowWarning("undrawn", "not drawn, since another colour of the frame has no partition")
_ONE_TRUTH = RowWarning(
    "shared", "every channel is scored against the same truth; --channel picks the one that it shows"
)


@record
class FrameSummary:
    """What a comparison's ranking and report need beyond the rows."""

    channel: str
    best_f_measure: float | None
    section: bytes


class MaskView:
    summary: FrameSummary | None = None

    def __init__(self, name: str, results: list[ChannelResult]) -> None:
        self.name, self.results = name, results
        self.is_drawn = all(result.is_drawable for result in results)

    def page(self) -> Page:
        return self.results[0].mask_page()

    def plain_cut(self) -> Pool | None:
        settings = self.results[0].settings
        if settings.command == "compare" or settings.values == "cells":
            return None
        if not all(one.is_plain_cut for one in self.results):
            return None
        return Pool({(comparable_name(one.fit.channel.name), one.fit.method.text): one.split for one in self.results})

    def overlay(self) -> Page:
        from entropy_cli.report.overlay import overlay_page

        result = self.results[0]
        assert result.mask
        mask = result.mask.cached()  # which the page needs again
        self.results = [replace(result, mask=mask)]
        is_black = result.fit.has_black_objects(result.settings) and result.is_drawable
        return overlay_page(result.fit.channel, mask.map(lambda strip: strip.values != is_black, bool))

    def rows(self) -> list[Row]:
        """Asked for after the page is written, by when its pixels have been counted."""
        return [row_of(self.name, result, result.foreground()) for result in self.results]


class QuantizedView(MaskView):
    def __init__(self, name: str, results: list[ChannelResult], with_scores: bool) -> None:
        super().__init__(name, results)
        self.with_scores = with_scores and self.is_drawn

    def page(self) -> Page:
        return quantized_page(self.results, self.results[0].settings.values)

    def rows(self) -> list[Row]:
        rows = [row_of(self.name, result) for result in self.results]
        if self.with_scores:
            from entropy_cli.pipeline.compare import picture_scores

            return [row | scores for row, scores in zip(rows, picture_scores(self.results), strict=True)]
        undrawn = (result.is_drawable and not self.is_drawn for result in self.results)
        return [warned(row, _UNDRAWN) if is_undrawn else row for row, is_undrawn in zip(rows, undrawn, strict=True)]


class ComparisonView(MaskView):
    def __init__(
        self, name: str, results: list[ChannelResult], layout: Layout, montage: bool, report_side: int, one_truth: bool
    ) -> None:
        from entropy_cli.pipeline.compare import Comparison
        from entropy_cli.report.preview import MONTAGE_SIDE, MOST_FRAMES, Preview

        super().__init__(name, results)
        self.is_drawn = any(result.is_drawable for result in results)
        comparison, channel = Comparison(results), results[0].fit.channel
        frame, title = channel.frame, name
        if frame and layout.frames > 1:
            title += f", frame {frame.index}" + ("" if frame.channel is None else f", channel {frame.channel}")
        classes = results[0].settings.levels
        title += f", {classes} classes" * bool(classes)
        in_report = report_side and (frame is None or frame.index % -(-layout.frames // MOST_FRAMES) == 0)
        self._preview = Preview(comparison, title, report_side or MONTAGE_SIDE) if montage or in_report else None
        self._rows = []
        for scored in comparison:
            seconds = round(scored.result.split.seconds + scored.result.fit.seconds, 6)
            row = (
                row_of(name, scored.result, scored.scores.get("foreground"))
                | scored.scores
                | {"seconds": seconds, "classes": classes}
            )
            self._rows.append(warned(row, _ONE_TRUTH) if one_truth else row)
            if self._preview:
                self._preview.add(scored, row)
        section = b""
        if self._preview and in_report:
            from entropy_cli.report import html

            section = html.section(self._preview)
        self.summary = FrameSummary(comparable_name(channel.name), comparison.scorer.best_f_measure(), section)

    def page(self) -> Page:
        from entropy_cli.report.montage import montage

        assert self._preview
        sheet = montage(self._preview)
        return Page((sheet.shape[0], sheet.shape[1]), 3, np.dtype(np.uint8), [sheet])

    def rows(self) -> list[Row]:
        return self._rows
