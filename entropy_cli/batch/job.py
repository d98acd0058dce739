"""The work on one input, from its file to rows and a staged image."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from entropy_cli.batch.executors.base import LINK
from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.output.rows import Row, error_rows, warned
from entropy_cli.batch.pairing import Match
from entropy_cli.batch.views import ComparisonView, FrameSummary, MaskView, QuantizedView
from entropy_cli.core.errors import InputError, OutputError, RowWarning, cause_of, unused
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Frame, Layout, Page, Picture
from entropy_cli.images.reading import open_input
from entropy_cli.images.writing import write_image
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.inputs import MaskFrames, OpenInput
from entropy_cli.pipeline.pools import Pass, PoolKey, pool_of_file
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.steps import fit_frames, run

_WORKING_BYTES_PER_PIXEL, _MOST_WORKING_BYTES = 24, 400 << 20
_POOLING_SHARE = 0.6  # of the work on a file whose frames are pooled


@record
class Job:
    name: str
    path: str  # absolute, since a cluster's workers start elsewhere
    content: bytes | None
    staged: str  # where to write its image; empty if none is wanted
    mask: Match | None
    truth: Match | None


@dataclass
class InputResult:
    name: str
    rows: list[Row] = field(default_factory=list)
    staged: str = ""  # its image, if it has one, waiting to be put in place
    extension: str = ""
    summaries: list[FrameSummary] = field(default_factory=list)
    tracebacks: list[str] = field(default_factory=list)
    skipped: bool = False


@record
class Task:
    """What is done to every input."""

    settings: Settings
    options: RunOptions
    extension: str | None  # None: PNG or TIFF, as the image needs
    report_side: int = 0  # of the report's pictures; 0 for no report
    pool: Pool | None = None

    def __call__(self, job: Job) -> InputResult:
        try:
            with self._open(job) as image:
                return self._process(job, image)
        except Exception as error:  # whatever happens to one input, the batch goes on
            with suppress(OSError):
                os.unlink(job.staged)
            return self._failure(job, error)

    def pool_pass(self, one: Pass, job: Job) -> dict[PoolKey, Any] | InputResult:
        """This input's share of a batch's pool, or its failure."""
        try:
            with self._open(job) as image:
                return one.over(fit_frames(_watched(image, 0, 1), self.settings, one.white), self.settings)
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

            def open_mask(match: Match | None, role: str, invert: bool) -> MaskFrames | None:
                if match and match.problem:
                    raise InputError(match.problem)
                return MaskFrames.open(match.path, role, limit, resources, invert) if match else None

            data = resources.enter_context(open_input(job.path, limit, job.content))
            masks = open_mask(job.mask, "mask", False), open_mask(job.truth, "truth mask", self.options.invert_truth)
            if isinstance(data, Picture):
                working = min(_MOST_WORKING_BYTES, _WORKING_BYTES_PER_PIXEL * data.pixels // data.layout.frames)
                LINK.get().reserve(working + data.memory + sum(mask.picture.memory for mask in masks if mask))
            yield OpenInput(data, *masks)

    def _process(self, job: Job, image: OpenInput) -> InputResult:
        settings, pool, start = self.settings, self.pool, 0.0
        layout, done = image.layout(settings), InputResult(job.name)
        if settings.scope == "file" and layout.frames > 1:
            pool, start = pool_of_file(_watched(image, 0, _POOLING_SHARE), settings), _POOLING_SHARE
        writes, any_drawn = bool(job.staged) and isinstance(image.data, Picture), False

        def pages() -> Iterator[Page]:
            """Each frame is dropped as soon as the writer has taken its page, so its rows are noted here."""
            nonlocal any_drawn
            for results in run(_watched(image, start, 1), settings, pool):
                view = self._view(job, results, image, layout)
                if writes:
                    yield view.page()
                any_drawn |= view.is_drawn
                done.rows += (warned(row, *self._warnings(job, results[0].fit.channel.frame)) for row in view.rows())
                done.summaries += filter(None, [view.summary])
                done.tracebacks += self._tracebacks([result.split.error for result in results])

        remaining = pages()
        if writes:
            try:
                with open(job.staged, "w+b") as file:
                    own_layout = Layout("montage", layout.frames) if self.options.montage else layout
                    extension = write_image(file, self.extension, own_layout, remaining)
            except OSError as error:
                raise OutputError(f"cannot write its output: {cause_of(error)}") from error
        for _ in remaining:
            pass
        if writes and any_drawn:
            done.staged, done.extension = job.staged, extension
        elif writes:
            os.unlink(job.staged)
        return done

    def _view(self, job: Job, results: list[ChannelResult], image: OpenInput, layout: Layout) -> MaskView:
        if self.settings.command != "compare":
            return (QuantizedView if self.settings.quantizes else MaskView)(job.name, results)
        all_channels = image.has_several_channels(self.settings)
        one_truth = bool(all_channels and image.truth and image.truth.picture.layout.frames < layout.frames)
        return ComparisonView(job.name, results, layout, bool(job.staged), self.report_side, one_truth)

    def _warnings(self, job: Job, frame: Frame | None) -> Iterator[RowWarning]:
        for match in filter(None, (job.mask, job.truth)):
            yield from match.warnings
        if job.staged and not frame and (self.extension or self.settings.bilevel or self.options.montage):
            yield unused("asking for an image", "a histogram has no pixels")
        loses_tags = job.staged and not self.options.montage and self.extension not in (None, "tif", "tiff")
        if loses_tags and frame and frame.metadata.geotags:
            yield RowWarning("metadata", f"{self.extension} cannot keep the georeferencing")


def _watched(image: OpenInput, start: float, end: float) -> OpenInput:
    """The input, with reading it taking the job's progress from `start` to `end`."""
    picture = image.data
    if not isinstance(picture, Picture):
        return image
    step, rows_read = (end - start) / picture.layout.frames, 0

    def blocks(frame: Frame, ordinal: int, top: int) -> Iterator[Array]:
        nonlocal rows_read
        for block in frame.blocks(top):
            rows_read += len(block)
            # Two passes are usual and filters add more, so the share only approaches 1.
            LINK.get().progress(start + step * (ordinal + math.tanh(rows_read / frame.shape[0] / 2)))
            yield block

    def frames(first: int) -> Iterator[Frame]:
        nonlocal rows_read
        for ordinal, frame in enumerate(picture.frames(first), first):
            rows_read = 0
            yield replace(frame, blocks=partial(blocks, frame, ordinal))

    return replace(image, data=replace(picture, frames=frames))
