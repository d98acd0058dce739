"""The work on one frame, which any thread or any worker of a cluster may do.

Noticing that the slices of a stack got very different thresholds.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.results import FrameSummary, RowExtras
from entropy_cli.batch.rows import Row, unchanged_row, warned
from entropy_cli.core.errors import RowWarning, unused
from entropy_cli.core.planes import Number
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Frame, Layout, Metadata, Page
from entropy_cli.pipeline.channels import Channel, comparable_name
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.steps import run

_WIDELY = 0.25  # of the strongest contrast between a slice's classes

SliceCut = tuple[str, Number, Number]  # its channel, its threshold, and the contrast between its classes


def slice_cut(result: ChannelResult) -> SliceCut | None:
    solution = result.solution
    if result.pooled or len(solution.means) != 2 or not all(solution.counts):
        return None
    return result.fit.channel.name, solution.thresholds[0], solution.means[1] - solution.means[0]


class SliceThresholds:
    def __init__(self, layout: Layout, settings: Settings) -> None:
        may_be_slices = layout.frames > layout.channels and ("Z" in layout.axes or "T" not in layout.axes)
        self.applies = may_be_slices and layout.format != "pdf" and settings.command in ("threshold", "measure")
        self.by_channel: dict[str, list[tuple[Number, Number]]] = defaultdict(list)

    def add(self, cut: SliceCut | None) -> None:
        if self.applies and cut:
            self.by_channel[cut[0]].append(cut[1:])

    def hints(self) -> list[str]:
        for found in self.by_channel.values():
            thresholds, contrasts = zip(*found, strict=True)
            if max(thresholds) - min(thresholds) > _WIDELY * max(contrasts):
                spread = f"from {min(thresholds):.4g} to {max(thresholds):.4g}"
                return [f"its frames' thresholds vary {spread}; if they are slices, --scope file gives them one"]
        return []


HELD_PIXELS = 1 << 26  # a frame up to this size may be finished before its turn, and wait in memory
_NO_SCAN = "this page is no scan, and was left as it is"


@record
class FrameNotes:
    rows: list[Row]
    is_drawn: bool
    summary: FrameSummary | None
    tracebacks: list[str]
    cut: SliceCut | None
    metadata: Metadata | None = None
    extras: Sequence[RowExtras] = ()


@record
class FrameResult:
    """The pages are drawn as they are read. The `notes` come after that, when the pixels have been counted."""

    page: Page | None
    overlay: Page | None
    notes: Callable[[], FrameNotes]
    plain_cut: Pool | None = None

    def finished(self) -> FrameResult:
        """With all its work done, so that it no longer needs its input."""
        page, overlay, notes = _drawn(self.page), _drawn(self.overlay), self.notes()
        return FrameResult(page, overlay, lambda: notes)


def _drawn(page: Page | None) -> Page | None:
    if page is None:
        return None
    coverage = list(page.coverage()) if page.coverage else []
    return replace(page, blocks=list(page.blocks), coverage=partial(iter, coverage) if coverage else None)


class View:
    """A frame's results as a command presents them: a page of the output image, and rows."""

    summary: FrameSummary | None = None
    extras: Sequence[RowExtras] = ()  # for each row, or none at all

    def __init__(self, work: FrameWork, results: list[ChannelResult]) -> None:
        self.work, self.results = work, results
        self.is_drawn = all(result.is_drawable for result in results)

    def page(self) -> Page:
        raise NotImplementedError

    def rows(self) -> list[Row]:
        """Asked for after the page is written, by when its pixels have been counted."""
        raise NotImplementedError

    def overlay(self) -> Page | None:
        return None

    def plain_cut(self) -> Pool | None:
        """The thresholds, if any row of the page can be drawn from them alone."""
        return None


def plain_cut_of(results: list[ChannelResult]) -> Pool | None:
    if not all(one.is_plain_cut for one in results):
        return None
    return Pool({(comparable_name(one.fit.channel.name), one.fit.method.text): one.solution for one in results})


@record
class FrameWork:
    view: type[View]
    name: str  # of the input
    settings: Settings
    options: RunOptions
    pool: Pool | None
    layout: Layout
    writes: bool
    asks_for_image: bool  # by an option, and not only by default
    keeps_pictures: bool  # as they are, which only a PDF can
    finishes_early: bool  # since other frames are being worked on beside it
    report_side: int
    one_truth: bool  # serves several channels
    warnings: tuple[RowWarning, ...]  # for every row

    def __call__(self, channels: list[Channel]) -> FrameResult:
        frame = channels[0].frame
        if frame and frame.stays_as_it_is:
            return self._left_alone(frame, channels[0].name)
        results = run(channels, self.settings, self.pool)
        view = self.view(self, results)
        overlay = view.overlay() if frame and self.writes and self.options.overlay else None
        page = self._page(view, frame) if frame and self.writes else None

        def notes() -> FrameNotes:
            rows, errors = [self._noted(row, frame) for row in view.rows()], [one.solution.error for one in results]
            return FrameNotes(
                rows,
                view.is_drawn,
                view.summary,
                tracebacks(errors, self.options),
                slice_cut(results[0]),
                frame.metadata if frame else None,
                view.extras,
            )

        result = FrameResult(page, overlay, notes, view.plain_cut())
        return result.finished() if self.finishes_early and frame and math.prod(frame.shape) <= HELD_PIXELS else result

    def _page(self, view: View, frame: Frame) -> Page:
        page = view.page() if view.is_drawn else replace(view.page(), has_result=False)
        if not (page.has_result and self.layout.is_of_scans):
            return page
        from entropy_cli.images.previews import Preview

        (pixels,) = frame.blocks(0)
        return replace(page, original=Preview.of(pixels))

    def _left_alone(self, frame: Frame, channel: str) -> FrameResult:
        page = Page(frame.shape, 1, frame.dtype, list(frame.blocks(0)), has_result=False)
        is_explained = "unchanged" in dict(frame.warnings)
        row = unchanged_row(self.name, self.settings, frame, channel, "" if is_explained else _NO_SCAN)
        return FrameResult(
            page, page if self.options.overlay else None, lambda: FrameNotes([row], True, None, [], None)
        )

    def _noted(self, row: Row, frame: Frame | None) -> Row:
        warnings = self.warnings
        if self.writes and self.asks_for_image and not frame:
            warnings += (unused("asking for an image", "a histogram has no pixels"),)
        return warned(row, *warnings)


def tracebacks(errors: list[Exception | None], options: RunOptions) -> list[str]:
    if not options.debugging:
        return []
    from traceback import format_exception

    return ["".join(format_exception(error)) for error in errors if error]
