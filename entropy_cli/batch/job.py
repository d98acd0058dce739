"""The work on one input, from its file to rows and a staged image."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import field, replace
from functools import partial
from itertools import count
from typing import Any

from entropy_cli.batch.executors.base import LINK
from entropy_cli.batch.hints import SliceThresholds, slice_cut
from entropy_cli.batch.options import STDOUT, RunOptions
from entropy_cli.batch.output.rows import Row, error_rows, warned
from entropy_cli.batch.pairing import Match
from entropy_cli.batch.results import HELD_PIXELS, FrameNotes, FrameResult, InputResult
from entropy_cli.batch.staging import HeldPages, stage_image
from entropy_cli.batch.views import ComparisonView, MaskView, QuantizedView
from entropy_cli.core.errors import InputError, cause_of, unused
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.threads import threads
from entropy_cli.images.model import Frame, Layout, Page, Picture
from entropy_cli.images.reading import open_input
from entropy_cli.images.writing import losses
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.inputs import MaskFrames, OpenInput
from entropy_cli.pipeline.pools import Pass, PoolKey, pool_of_file
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.steps import run
from entropy_cli.stats.histogram import Histogram

_WORKING_BYTES_PER_PIXEL, _MOST_WORKING_BYTES = 24, 400 << 20
_POOLING_SHARE = 0.6  # of the work on a file whose frames are pooled


@record
class Job:
    name: str
    path: str  # absolute, since a cluster's workers start elsewhere
    content: bytes | None
    staged: str  # where to write its image; empty if none is wanted
    mask: Match | None
    truth: Match | None  # or for `measure`, the given labels
    slices: tuple[str, ...] = ()  # the files of a volume


@record
class _Outline:
    """What the work on one frame needs to know of its input."""

    layout: Layout
    one_truth: bool  # for several channels
    shares_frames: bool


@record
class Task:
    """What is done to every input."""

    settings: Settings
    options: RunOptions
    extension: str | None  # None: PNG or TIFF, as the image needs
    report_side: int = 0  # of the report's pictures; 0 for no report
    pools: dict[int | None, Pool] = field(default_factory=dict)  # of the batch, by the number of classes
    joins: bool = False  # its image is only a part of the output, and is staged as TIFF

    def __call__(self, job: Job) -> InputResult:
        try:
            with self._open(job) as image:
                image = self._shared(job, image)
                return (self._measure if self.settings.command == "measure" else self._process)(job, image)
        except Exception as error:  # whatever happens to one input, the batch goes on
            with suppress(OSError):
                os.unlink(job.staged)
            return self._failure(job, error)

    def pool_pass(self, one: Pass, job: Job) -> dict[PoolKey, Any] | InputResult:
        """This input's share of a batch's pool, or its failure."""
        try:
            with self._open(job) as image:
                return one.over(_watched(self._shared(job, image), 0, 1), self.settings)
        except Exception as error:
            return self._failure(job, error)

    def _failure(self, job: Job, error: Exception) -> InputResult:
        rows = error_rows(job.name, self.settings, cause_of(error))
        return InputResult(job.name, rows, tracebacks=self._tracebacks([error]))

    def _tracebacks(self, errors: list[Exception | None]) -> list[str]:
        if not self.options.debugging:
            return []
        from traceback import format_exception

        return ["".join(format_exception(error)) for error in errors if error]

    @contextmanager
    def _open(self, job: Job) -> Iterator[OpenInput]:
        limit = self.options.max_pixels
        with ExitStack() as resources:

            def open_mask(match: Match | None, role: str, kind: type[MaskFrames], invert: bool) -> MaskFrames | None:
                if match and match.problem:
                    raise InputError(match.problem)
                if match and match.slices:
                    return kind.open_slices(match.slices, role, limit)
                return kind.open(match.path, role, limit, resources, invert) if match else None

            data: Picture | Histogram
            if job.slices:
                from entropy_cli.images.slices import read_slices

                data = read_slices(job.slices, limit)
            else:
                data = resources.enter_context(open_input(job.path, limit, job.content, self.settings.dpi))
            image, working = OpenInput(data, open_mask(job.mask, "mask", MaskFrames, False)), 0
            if self.settings.command == "measure":
                from entropy_cli.pipeline.measure.frames import memory_needed
                from entropy_cli.pipeline.measure.given import LabelFrames

                working = memory_needed(image, self.settings)
                image = replace(image, truth=open_mask(job.truth, "label image", LabelFrames, False))
            else:
                image = replace(image, truth=open_mask(job.truth, "truth mask", MaskFrames, self.options.invert_truth))
            if isinstance(data, Picture):
                working += min(_MOST_WORKING_BYTES, _WORKING_BYTES_PER_PIXEL * image.frame_pixels)
                of_masks = sum(mask.picture.memory for mask in (image.mask, image.truth) if mask)
                LINK.get().reserve(working + data.memory + of_masks)
            with threads(LINK.get().threads):
                yield image

    def _shared(self, job: Job, image: OpenInput) -> OpenInput:
        if LINK.get().partners() < 2 or job.content is not None:
            return image
        from entropy_cli.batch.sharing import SharedInput

        return SharedInput.of(image, partial(self._open, job))

    def _pooled(self, image: OpenInput, settings: Settings) -> tuple[OpenInput, Pool | None]:
        """The input, watched for the rest of the work, and the thresholds that its frames share."""
        if settings.pools_each_file and image.layout(settings).frames > 1:
            return _watched(image, _POOLING_SHARE, 1), pool_of_file(_watched(image, 0, _POOLING_SHARE), settings)
        return _watched(image, 0, 1), self.pools.get(settings.levels)

    def _frame(
        self, job: Job, outline: _Outline, settings: Settings, pool: Pool | None, channels: list[Channel]
    ) -> FrameResult:
        results = run(channels, settings, pool)
        view, frame = self._view(job, results, outline), channels[0].frame
        overlay = view.overlay() if frame and job.staged and self.options.overlay else None
        page = view.page() if frame and job.staged else None

        def notes() -> FrameNotes:
            rows = [self._noted(job, row, results[0]) for row in view.rows()]
            tracebacks = self._tracebacks([result.split.error for result in results])
            return FrameNotes(rows, view.is_drawn, view.summary, tracebacks, slice_cut(results[0]))

        result = FrameResult(page, overlay, notes, view.plain_cut())
        is_held = outline.shares_frames and frame and math.prod(frame.shape) <= HELD_PIXELS
        return result.finished() if is_held else result

    def _frames(self, job: Job, image: OpenInput) -> Iterator[FrameResult]:
        layout, truth = image.layout(self.settings), image.truth
        one_truth = bool(
            image.has_several_channels(self.settings) and truth and truth.picture.layout.frames < layout.frames
        )
        outline = _Outline(layout, one_truth, image.shares_frames)
        for settings in self.settings.for_each_count():
            watched, pool = self._pooled(image, settings)
            yield from watched.spread(partial(self._frame, job, outline, settings, pool), settings)

    def _process(self, job: Job, image: OpenInput) -> InputResult:
        settings, layout, done = self.settings, image.layout(self.settings), InputResult(job.name)
        writes, any_drawn = bool(job.staged) and isinstance(image.data, Picture), False
        overlays = HeldPages(layout.frames) if writes and self.options.overlay else None
        thresholds = SliceThresholds(layout, settings)

        def pages() -> Iterator[Page]:
            """Each frame is dropped as soon as the writer has taken its page, so its rows are noted here."""
            nonlocal any_drawn
            for frame in self._frames(job, image):
                if overlays and frame.overlay:
                    overlays.add(frame.overlay)
                if frame.page:
                    yield frame.page
                notes = frame.notes()
                any_drawn |= notes.is_drawn
                done.rows += notes.rows
                done.summaries += filter(None, [notes.summary])
                done.tracebacks += notes.tracebacks
                thresholds.add(notes.cut)

        remaining = pages()
        if writes:
            own_layout = (
                Layout("montage", layout.frames * (1 + len(settings.more_levels))) if self.options.montage else layout
            )
            extension = stage_image(job.staged, self._staged_extension(layout), own_layout, remaining)
        for _ in remaining:
            pass
        if writes and any_drawn:
            done.staged, done.extension = job.staged, extension
            done.overlay = overlays.stage_as_overlay(job.staged) if overlays else None
        done.hints = thresholds.hints()
        return self._with_losses(done)

    def _measure(self, job: Job, image: OpenInput) -> InputResult:
        from entropy_cli.batch.measuring import Measuring
        from entropy_cli.pipeline.measure.frames import measure_frames, measured_channel

        settings, done = measured_channel(image, self.settings), InputResult(job.name)
        layout, (watched, pool) = image.layout(settings), self._pooled(image, self.settings)
        measuring = Measuring(done, layout, self.settings, job.staged, self.options.overlay, self.report_side)
        thresholds = SliceThresholds(layout, settings)
        for measured in measuring.results(measure_frames(watched, settings, pool)):
            done.rows[-1] = self._noted(job, done.rows[-1], measured.result)
            done.tracebacks += self._tracebacks([measured.result.split.error])
            thresholds.add(slice_cut(measured.result))
        measuring.stage(self._staged_extension(layout))
        done.hints = thresholds.hints()
        return self._with_losses(done)

    def _staged_extension(self, layout: Layout) -> str | None:
        is_folder_on_stdout = layout.format == "zarr" and self.options.output == STDOUT and not self.extension
        return "tif" if self.joins or is_folder_on_stdout else self.extension

    def _view(self, job: Job, results: list[ChannelResult], outline: _Outline) -> MaskView:
        if self.settings.command == "threshold":
            return MaskView(job.name, results)
        if self.settings.command == "quantize":
            return QuantizedView(job.name, results, self.options.scores)
        return ComparisonView(job.name, results, outline.layout, bool(job.staged), self.report_side, outline.one_truth)

    def _noted(self, job: Job, row: Row, result: ChannelResult) -> Row:
        frame, warnings = (
            result.fit.channel.frame,
            [one for match in (job.mask, job.truth) if match for one in match.warnings],
        )
        if job.staged and not frame and (self.extension or self.settings.bilevel or self.options.montage):
            warnings.append(unused("asking for an image", "a histogram has no pixels"))
        return warned(row | {"metadata": frame and frame.metadata}, *warnings)

    def _with_losses(self, done: InputResult) -> InputResult:
        """Which only the output's format can tell."""
        extension = self.extension or done.extension
        for at, row in enumerate(done.rows):
            if (metadata := row.pop("metadata", None)) and done.staged and not self.options.montage:
                done.rows[at] = warned(row, *losses(metadata, extension, of_labels=self.settings.command == "measure"))
        return done


def _watched(image: OpenInput, start: float, end: float) -> OpenInput:
    """The input, with reading it taking the job's progress from `start` to `end`."""
    picture = image.data
    if not isinstance(picture, Picture):
        return image
    step = (end - start) / picture.layout.frames

    def watched(frame: Frame, ordinal: int) -> Frame:
        rows_read = 0

        def blocks(top: int) -> Iterator[Array]:
            nonlocal rows_read
            for block in frame.blocks(top):
                rows_read += len(block)
                # Two passes are usual and filters add more, so the share only approaches 1.
                LINK.get().progress(start + step * (ordinal + math.tanh(rows_read / frame.shape[0] / 2)))
                yield block

        return replace(frame, blocks=blocks)

    def frames(first: int) -> Iterator[Frame]:
        return map(watched, picture.frames(first), count(first))

    return replace(image, data=replace(picture, frames=frames))
