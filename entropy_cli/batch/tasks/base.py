"""The work on one input, from its file to rows and a staged image.

Telling a job's progress from how far its input has been read.
"""

from __future__ import annotations

import math
import os
from collections.abc import ItemsView, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import field, replace
from functools import partial
from itertools import count
from typing import Any, ClassVar

from entropy_cli.batch.executors.base import LINK
from entropy_cli.batch.options import STDOUT, RunOptions
from entropy_cli.batch.pairing import Match
from entropy_cli.batch.results import InputResult
from entropy_cli.batch.rows import error_rows, warned
from entropy_cli.batch.tasks.debug_log import collect_log, replay_log
from entropy_cli.batch.tasks.frames import tracebacks
from entropy_cli.core.errors import InputError, RowWarning, cause_of
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.threads import threads
from entropy_cli.images.model import Frame, Layout, Metadata, Picture
from entropy_cli.images.writing import losses
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.inputs import OpenInput, open_data
from entropy_cli.pipeline.masks.frames import PARENTS, LabelFrames, MaskFrames
from entropy_cli.pipeline.pools import Pass, PoolKey, pool_of_file


def watched(image: OpenInput, start: float, end: float) -> OpenInput:
    """The input, with reading it taking the job's progress from `start` to `end`."""
    picture = image.data
    if not isinstance(picture, Picture):
        return image
    step = (end - start) / picture.layout.frames

    def counting(frame: Frame, ordinal: int) -> Frame:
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
        return map(counting, picture.frames(first), count(first))

    return replace(image, data=replace(picture, frames=frames))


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
    within: Match | None = None
    doubts: tuple[RowWarning, ...] = ()  # about the input itself

    @property
    def warnings(self) -> tuple[RowWarning, ...]:
        """For every row."""
        matches = filter(None, (self.mask, self.truth, self.within))
        return (*self.doubts, *(warning for match in matches for warning in match.warnings))


@record
class PoolContribution:
    """What one pass over an input adds to the batch's pool, and what was logged on the way."""

    name: str  # of the input
    sums: dict[PoolKey, Any]
    log_lines: list[str]

    def items(self) -> ItemsView[PoolKey, Any]:
        """Show the logged lines, and return the sums. The command calls this once, as it adds them to the pool."""
        replay_log(f"{self.name}: {line}" for line in self.log_lines)
        return self.sums.items()


@record
class Task:
    """What a command does to every input. It is sent to the workers, so it holds nothing that is open."""

    settings: Settings
    options: RunOptions
    extension: str | None  # None: PNG or TIFF, as the image needs
    report_side: int = 0  # of the report's pictures; 0 for no report
    pools: dict[int | None, Pool] = field(default_factory=dict)  # of the batch, by the number of classes

    truth_kind: ClassVar[tuple[str, type[MaskFrames]]] = "truth mask", MaskFrames  # what a job's `truth` is

    def process(self, job: Job, image: OpenInput) -> InputResult:
        """The input's rows, with its image written to `job.staged`. What it raises becomes the input's error."""
        raise NotImplementedError

    def memory_needed(self, image: OpenInput) -> int:
        """In bytes, for what cannot be streamed."""
        return 0

    def __call__(self, job: Job) -> InputResult:
        with collect_log(self.options.debugging) as log_lines:
            try:
                with self._open(job) as image:
                    result = self.process(job, self._shared(job, image))
            except Exception as error:  # whatever happens to one input, the batch goes on
                with suppress(OSError):
                    os.unlink(job.staged)
                result = self._failure(job, error)
        return replace(result, log_lines=log_lines)

    def pool_pass(self, one: Pass, job: Job) -> PoolContribution | InputResult:
        """This input's share of a batch's pool, or its failure."""
        with collect_log(self.options.debugging) as log_lines:
            try:
                with self._open(job) as image:
                    sums = one.over(watched(self._shared(job, image), 0, 1), self.settings)
            except Exception as error:
                return replace(self._failure(job, error), log_lines=log_lines)
        return PoolContribution(job.name, sums, log_lines)

    def _failure(self, job: Job, error: Exception) -> InputResult:
        rows = error_rows(job.name, self.settings, cause_of(error))
        return InputResult(job.name, rows, tracebacks=tracebacks([error], self.options))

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

            scans_only = self.extension == "pdf" and self.settings.command in ("threshold", "quantize")
            data = resources.enter_context(
                open_data(job.path, self.settings, limit, job.content, job.slices, scans_only)
            )
            image = OpenInput(data, open_mask(job.mask, "mask", MaskFrames, False))
            working = self.memory_needed(image)
            truth = open_mask(job.truth, *self.truth_kind, self.options.invert_truth)
            image = replace(image, truth=truth, within=open_mask(job.within, PARENTS, LabelFrames, False))
            if isinstance(data, Picture):
                working += min(_MOST_WORKING_BYTES, _WORKING_BYTES_PER_PIXEL * image.frame_pixels)
                of_masks = sum(mask.picture.memory for mask in (image.mask, image.truth, image.within) if mask)
                LINK.get().reserve(working + data.memory + of_masks)
            with threads(LINK.get().threads):
                yield image

    def _shared(self, job: Job, image: OpenInput) -> OpenInput:
        if LINK.get().partners() < 2 or job.content is not None:
            return image
        from entropy_cli.batch.tasks.sharing import SharedInput

        return SharedInput.of(image, partial(self._open, job))

    def pooled(self, image: OpenInput, settings: Settings) -> tuple[OpenInput, Pool | None]:
        """The input, watched for the rest of the work, and the thresholds that its frames share."""
        if settings.pools_each_file and image.layout(settings).frames > 1:
            return watched(image, _POOLING_SHARE, 1), pool_of_file(watched(image, 0, _POOLING_SHARE), settings)
        return watched(image, 0, 1), self.pools.get(settings.levels)

    def staged_extension(self, layout: Layout) -> str | None:
        is_folder_on_stdout = layout.format == "zarr" and self.options.output == STDOUT and not self.extension
        return "tif" if is_folder_on_stdout else self.extension

    def warn_of_lost_metadata(self, done: InputResult, metadata_by_row: Sequence[Metadata | None]) -> None:
        """Add to each row a warning for whatever of its frame's metadata the staged image's format cannot keep."""
        extension = self.extension or done.extension
        for at, (row, metadata) in enumerate(zip(done.rows, metadata_by_row, strict=True)):
            if metadata and done.staged and not self.options.montage:
                done.rows[at] = warned(row, *losses(metadata, extension, of_labels=self.settings.command == "measure"))
