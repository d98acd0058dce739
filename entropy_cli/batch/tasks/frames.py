"""The work on one frame, which any thread or any worker of a cluster may do, and what is gathered from it.

`FrameWork` runs the pipeline on a frame. A command's `FrameView` turns the results into rows and a *page*, which is one
frame of the output image. A page is rendered only as the writer reads it, and its pixels are counted on the way, so the
rows are made last.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.results import FrameSummary, RowExtras
from entropy_cli.batch.rows import Row, add_warnings, make_unchanged_row
from entropy_cli.core.errors import RowWarning, make_unused_option_warning
from entropy_cli.core.planes import Number
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Frame, Layout, Metadata, Page
from entropy_cli.pipeline.channels import Channel, get_comparable_name
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.steps import process_frame

MAX_HELD_PIXELS = 1 << 26  # a frame up to this size may be finished before its turn, and wait in memory
# Slices whose thresholds span more than this fraction of the strongest contrast between their classes get a hint.
_MAX_SPREAD_FRACTION = 0.25
_NO_SCAN_MESSAGE = "this page is not a scan, and was left as it is"


@record
class FrameNotes:
    """What is known of a frame once its page has been rendered: its rows, and what goes with them."""

    rows: list[Row]
    has_result: bool  # False if its page only holds the frame's place, as when no threshold was found
    summary: FrameSummary | None  # from `compare`
    tracebacks: list[str]
    slice_threshold: SliceThreshold | None
    metadata: Metadata | None = None  # that its page is to keep
    extras: Sequence[RowExtras] = ()  # for each row, or none at all


@record
class FrameResult:
    """A frame's output. Its pages are rendered as they are read, and `make_notes` is to be called after that."""

    page: Page | None  # None: no image is written
    overlay: Page | None  # the picture with the objects' outlines, with --overlay
    make_notes: Callable[[], FrameNotes]
    plain_thresholds: Pool | None = None  # if the page is just the input cut at these, pixel by pixel

    def finish(self) -> FrameResult:
        """Return a copy with its output image, overlay and rows computed now, so that the input can be closed."""
        page, overlay, notes = _render_in_memory(self.page), _render_in_memory(self.overlay), self.make_notes()
        return FrameResult(page, overlay, lambda: notes)


class FrameView:
    """A frame's results as a command presents them: a page of the output image, and rows."""

    summary: FrameSummary | None = None
    extras: Sequence[RowExtras] = ()  # for each row, or none at all

    def __init__(self, work: FrameWork, results: list[ChannelResult]) -> None:
        self.work, self.results = work, results
        self.has_result = all(result.can_render for result in results)

    def make_page(self) -> Page:
        """Return this frame of the output image, such as its mask. Subclasses implement this."""
        raise NotImplementedError

    def make_rows(self) -> list[Row]:
        """Return the frame's rows for the result table. Subclasses implement this.

        It is called after the frame's output image is written, by when its pixels have been counted.
        """
        raise NotImplementedError

    def make_overlay(self) -> Page | None:
        """Return the frame's picture with the objects' outlines, or None if the command has no such picture."""
        return None

    def get_plain_thresholds(self) -> Pool | None:
        """Return the frame's thresholds if its output is just the input cut at them, pixel by pixel; otherwise None.

        With such thresholds, a cluster's workers can render ranges of rows separately. The default is None.
        """
        return None


@record
class FrameWork:
    """The work on each frame of one input, as a function that can be sent to another thread or machine."""

    view_type: type[FrameView]
    input_name: str
    settings: Settings
    options: RunOptions
    pool: Pool | None  # the thresholds, if they are pooled
    layout: Layout
    writes_image: bool
    is_image_requested: bool  # by an option, and not only by default
    keeps_photographs: bool  # as they are, which only a PDF can
    finishes_early: bool  # since other frames are being worked on beside it
    report_side: int  # the longer side of the report's pictures, in pixels; 0 for no report
    is_truth_shared: bool  # one truth mask serves several channels
    warnings: tuple[RowWarning, ...]  # for every row

    def __call__(self, channels: list[Channel]) -> FrameResult:
        """Threshold the channels of one frame, and return its output image, its overlay and a function for its rows."""
        frame = channels[0].frame  # None for a histogram
        if frame and frame.stays_as_it_is:
            return self._pass_through(frame, channels[0].name)
        results = process_frame(channels, self.settings, self.pool)
        view = self.view_type(self, results)
        overlay = view.make_overlay() if frame and self.writes_image and self.options.overlay else None
        page = self._make_page(view, frame) if frame and self.writes_image else None

        def make_notes() -> FrameNotes:
            """Return the frame's result rows, with its threshold, metadata, tracebacks and report data."""
            return FrameNotes(
                [self._add_input_warnings(row, frame) for row in view.make_rows()],
                view.has_result,
                view.summary,
                format_tracebacks([result.solution.error for result in results], self.options),
                get_slice_threshold(results[0]),
                frame.metadata if frame else None,
                view.extras,
            )

        output = FrameResult(page, overlay, make_notes, view.get_plain_thresholds())
        if self.finishes_early and frame and math.prod(frame.shape) <= MAX_HELD_PIXELS:
            return output.finish()
        return output

    def _make_page(self, view: FrameView, frame: Frame) -> Page:
        """Return this frame of the output image, as `view` makes it, marked if it holds no result.

        If it is to replace a scan in a PDF, it carries a preview of that scan.
        """
        page = view.make_page() if view.has_result else replace(view.make_page(), has_result=False)
        if not (page.has_result and self.layout.is_of_scans):
            return page
        from entropy_cli.images.previews import ScanPreview

        (pixels,) = frame.blocks(0)
        return replace(page, original=ScanPreview.from_pixels(pixels))

    def _pass_through(self, frame: Frame, channel: str) -> FrameResult:
        """Return a placeholder image and a result row for a page of a PDF that has no scan to threshold."""
        page = Page(frame.shape, 1, frame.dtype, list(frame.blocks(0)), has_result=False)
        is_explained = "unchanged" in dict(frame.warnings)
        row = make_unchanged_row(
            self.input_name, self.settings, frame, channel, "" if is_explained else _NO_SCAN_MESSAGE
        )
        return FrameResult(
            page, page if self.options.overlay else None, lambda: FrameNotes([row], True, None, [], None)
        )

    def _add_input_warnings(self, row: Row, frame: Frame | None) -> Row:
        """Return the row with the warnings that hold for the whole input. `frame` is None for a histogram."""
        warnings = self.warnings
        if self.writes_image and self.is_image_requested and not frame:
            warnings += (make_unused_option_warning("asking for an image", "a histogram has no pixels"),)
        return add_warnings(row, *warnings)


class SliceThreshold(NamedTuple):
    """The threshold that one frame got by itself, for comparison with the other frames of its stack."""

    channel: str
    threshold: Number
    contrast: Number  # the difference between the means of its two classes


class ThresholdSpread:
    """Gathers the thresholds of a stack's frames, to suggest `--scope file` if they are slices and vary widely."""

    def __init__(self, layout: Layout, settings: Settings) -> None:
        may_be_slices = layout.frames > layout.channels and ("Z" in layout.axes or "T" not in layout.axes)
        self._applies = may_be_slices and layout.format != "pdf" and settings.command in ("threshold", "measure")
        self._by_channel: dict[str, list[tuple[Number, Number]]] = defaultdict(list)

    def add(self, of_frame: SliceThreshold | None) -> None:
        """Record a frame's threshold and contrast, for judging how much they vary across the stack. None is ignored."""
        if self._applies and of_frame:
            self._by_channel[of_frame.channel].append((of_frame.threshold, of_frame.contrast))

    def make_hints(self) -> list[str]:
        """Return a list with advice to use `--scope file` if the frames' thresholds vary widely, and otherwise []."""
        for pairs in self._by_channel.values():
            thresholds, contrasts = zip(*pairs, strict=True)
            if max(thresholds) - min(thresholds) > _MAX_SPREAD_FRACTION * max(contrasts):
                spread = f"from {min(thresholds):.4g} to {max(thresholds):.4g}"
                return [
                    f"its frames' thresholds vary {spread}; if they are slices, --scope file gives them one threshold"
                ]
        return []


def get_slice_threshold(result: ChannelResult) -> SliceThreshold | None:
    """Return a frame's threshold, with its channel and the difference between the means of its two classes.

    Return None if the threshold is common to several frames, or there are not exactly two classes with pixels.
    """
    solution = result.solution
    if result.is_pooled or len(solution.means) != 2 or not all(solution.counts):
        return None
    return SliceThreshold(result.fit.channel.name, solution.thresholds[0], solution.means[1] - solution.means[0])


def gather_plain_thresholds(results: list[ChannelResult]) -> Pool | None:
    """Return a frame's thresholds by channel and method, as a `Pool` that can be applied to any range of its rows.

    Return None unless each result is just the unfiltered image cut at its thresholds, with no clean-up.
    """
    if not all(result.is_plain_cut for result in results):
        return None
    return Pool(
        {(get_comparable_name(result.fit.channel.name), result.fit.method.text): result.solution for result in results}
    )


def format_tracebacks(errors: list[Exception | None], options: RunOptions) -> list[str]:
    """Return the traceback of each error as text, which can travel between processes. Without -vv, return none."""
    if not options.is_debugging:
        return []
    from traceback import format_exception

    return ["".join(format_exception(error)) for error in errors if error]


def _render_in_memory(page: Page | None) -> Page | None:
    """Return an output frame with its lazily made pixels and mask of valid pixels held in lists; None for None."""
    if page is None:
        return None
    coverage = list(page.coverage()) if page.coverage else []
    return replace(page, blocks=list(page.blocks), coverage=partial(iter, coverage) if coverage else None)
