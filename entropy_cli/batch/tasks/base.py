"""What every command's work on one input has in common: opening it, reporting progress, and catching its failure.

A `Job` names one input with its masks. A `Task` holds what is the same for all inputs, and is called with each job,
usually in a worker process. It returns rows, and *stages* its images: it writes them into a staging folder, from where
the command installs them.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import field, replace
from functools import partial
from itertools import count
from typing import Any, ClassVar

from entropy_cli.batch.executors.base import EXECUTOR_LINK
from entropy_cli.batch.options import STDOUT, RunOptions
from entropy_cli.batch.pairing import MaskMatch
from entropy_cli.batch.results import InputResult
from entropy_cli.batch.rows import add_warnings, make_error_rows
from entropy_cli.batch.tasks.debug_log import collect_log
from entropy_cli.batch.tasks.frames import format_tracebacks
from entropy_cli.core.errors import InputError, RowWarning, describe_error
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.threads import use_threads
from entropy_cli.images.model import Frame, Layout, Metadata, Picture
from entropy_cli.images.writing import warn_of_metadata_loss
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.inputs import OpenInput, open_data
from entropy_cli.pipeline.masks.frames import PARENT_LABELS_ROLE, SEEDS_ROLE, LabelFrames, MaskFrames
from entropy_cli.pipeline.pools import PoolKey, PoolPass, solve_input_pool

_WORKING_BYTES_PER_PIXEL = 24  # the memory that a job reserves for the work on a frame
_MAX_WORKING_BYTES = 400 << 20  # the limit to that, since a large frame is worked on in strips
_POOLING_FRACTION = 0.6  # of a job's progress, that is put down to pooling its file's frames


@record
class Job:
    """One input as a worker gets it: where to read it and its masks, and where to stage its image."""

    name: str  # as its rows give it
    path: str  # absolute, since a cluster's workers start elsewhere
    content: bytes | None  # the file's bytes, if it came through a pipe
    staged_path: str  # where to write its image; empty if none is wanted
    mask: MaskMatch | None  # its file from --mask
    truth: MaskMatch | None  # its file from --truth, or for `measure`, from --labels
    slices: tuple[str, ...] = ()  # the files of a volume
    within: MaskMatch | None = None  # its file from --within
    seeds: MaskMatch | None = None  # its file from --seeds
    input_warnings: tuple[RowWarning, ...] = ()  # about the input itself

    @property
    def warnings(self) -> tuple[RowWarning, ...]:
        """The warnings that every row gets: those about the input, and about how its masks were matched to it."""
        matches = filter(None, (self.mask, self.truth, self.within, self.seeds))
        return (*self.input_warnings, *(warning for match in matches for warning in match.warnings))


@record
class PoolContribution:
    """The statistics that an input adds to the common thresholds of `--scope batch`, and what was logged meanwhile."""

    name: str  # of the input
    sums: dict[PoolKey, Any]
    log_lines: list[str]


@record
class Task:
    """What a command does to every input. It is sent to the workers, so it holds nothing that is open."""

    settings: Settings
    options: RunOptions
    extension: str | None  # of the output images; None: PNG or TIFF, as each image needs
    report_side: int = 0  # the longer side of the report's pictures, in pixels; 0 for no report
    pools: dict[int | None, Pool] = field(default_factory=dict)  # of --scope batch, by the number of classes

    # What messages call a job's `truth`, and the class that reads it.
    truth_kind: ClassVar[tuple[str, type[MaskFrames]]] = "truth mask", MaskFrames

    def process(self, job: Job, image: OpenInput) -> InputResult:
        """Do the command's work on an open input, write its image to `job.staged_path`, and return its result rows.

        Subclasses implement this. What it raises becomes the input's error.
        """
        raise NotImplementedError

    def estimate_memory(self, image: OpenInput) -> int:
        """Return how many bytes the command needs for work that cannot be done a few rows at a time; by default 0."""
        return 0

    def __call__(self, job: Job) -> InputResult:
        """Open an input and process it. If that fails, return error rows instead of raising."""
        with collect_log(self.options.is_debugging) as log_lines:
            try:
                with self._open(job) as image:
                    result = self.process(job, self._distribute_if_large(job, image))
            except Exception as error:  # whatever happens to one input, the batch goes on
                with suppress(OSError):
                    os.unlink(job.staged_path)
                result = self._make_error_result(job, error)
        return replace(result, log_lines=log_lines)

    def run_pooling_pass(self, pooling_pass: PoolPass, job: Job) -> PoolContribution | InputResult:
        """Read an input to gather its statistics for the thresholds that `--scope batch` makes common to all inputs.

        `pooling_pass` says what to extract from each frame, such as its histogram. Return the totals over the input's
        frames, or an `InputResult` with error rows if it fails.
        """
        with collect_log(self.options.is_debugging) as log_lines:
            try:
                with self._open(job) as image:
                    sums = pooling_pass.run_on_input(
                        _track_progress(self._distribute_if_large(job, image), 0, 1), self.settings
                    )
            except Exception as error:
                return replace(self._make_error_result(job, error), log_lines=log_lines)
        return PoolContribution(job.name, sums, log_lines)

    def find_pool(self, image: OpenInput, settings: Settings) -> tuple[OpenInput, Pool | None]:
        """Return the input, set up to report progress as it is read, and the thresholds common to its frames.

        Thresholds for a single file (`--scope file`) are computed here, and those for the batch are looked up. They are
        None if each frame is to get a separate threshold.
        """
        if settings.pools_each_file and image.find_chosen_layout(settings).frames > 1:
            after_pooling = _track_progress(image, _POOLING_FRACTION, 1)
            return after_pooling, solve_input_pool(_track_progress(image, 0, _POOLING_FRACTION), settings)
        return _track_progress(image, 0, 1), self.pools.get(settings.levels)

    def choose_extension(self, layout: Layout) -> str | None:
        """Return the file extension for the output of an input with this layout, or None to leave it to the writer.

        Zarr would give Zarr, which is a folder and cannot go to stdout, so there it gives TIFF.
        """
        is_folder_on_stdout = layout.format == "zarr" and self.options.output == STDOUT and not self.extension
        return "tif" if is_folder_on_stdout else self.extension

    def warn_of_lost_metadata(self, result: InputResult, metadata_by_row: Sequence[Metadata | None]) -> None:
        """Add warnings to a result's rows about metadata of the input that the output image's format cannot keep.

        `metadata_by_row` holds the metadata of each row's frame, or None.
        """
        extension = self.extension or result.extension
        for index, (row, metadata) in enumerate(zip(result.rows, metadata_by_row, strict=True)):
            if metadata and result.staged_path and not self.options.montage:
                warnings = warn_of_metadata_loss(metadata, extension, is_label_image=self.settings.command == "measure")
                result.rows[index] = add_warnings(row, *warnings)

    def _make_error_result(self, job: Job, error: Exception) -> InputResult:
        """Return the result of an input that failed: its error rows, and with -vv the traceback."""
        rows = make_error_rows(job.name, self.settings, describe_error(error))
        return InputResult(job.name, rows, tracebacks=format_tracebacks([error], self.options))

    @contextmanager
    def _open(self, job: Job) -> Iterator[OpenInput]:
        """Open an input with its masks, wait for the memory that it needs, and let the block use the job's threads."""
        max_pixels = self.options.max_pixels
        with ExitStack() as resources:

            def open_mask(
                match: MaskMatch | None, role: str, kind: type[MaskFrames], invert: bool
            ) -> MaskFrames | None:
                """Open the mask files that were matched to the input, with the class `kind`; None if `match` is None.

                `role` is what messages call the mask. Raise `InputError` if the matching failed.
                """
                if match and match.problem:
                    raise InputError(match.problem)
                if match and match.slices:
                    return kind.from_slices(match.slices, role, max_pixels)
                return kind.from_file(match.path, role, max_pixels, resources, invert) if match else None

            scans_only = self.extension == "pdf" and self.settings.command in ("threshold", "quantize")
            data = resources.enter_context(
                open_data(job.path, self.settings, max_pixels, job.content, job.slices, scans_only)
            )
            image = OpenInput(data, open_mask(job.mask, "mask", MaskFrames, False))
            working_bytes = self.estimate_memory(image)
            truth = open_mask(job.truth, *self.truth_kind, self.options.invert_truth)
            within = open_mask(job.within, PARENT_LABELS_ROLE, LabelFrames, False)
            seeds = open_mask(job.seeds, SEEDS_ROLE, LabelFrames, False)
            image = replace(image, truth=truth, within=within, seeds=seeds)
            if isinstance(data, Picture):
                working_bytes += min(_MAX_WORKING_BYTES, _WORKING_BYTES_PER_PIXEL * image.frame_pixels)
                working_bytes += self.settings.model.working_bytes if self.settings.model else 0
                mask_bytes = sum(mask.picture.memory for mask in (image.mask, truth, within, seeds) if mask)
                EXECUTOR_LINK.get().reserve_memory(working_bytes + data.memory + mask_bytes)
            with use_threads(EXECUTOR_LINK.get().get_thread_count):
                yield image

    def _distribute_if_large(self, job: Job, image: OpenInput) -> OpenInput:
        """Return the input in a form that distributes its work, if it is a large file and a cluster has room for it."""
        if EXECUTOR_LINK.get().get_worker_count() < 2 or job.content is not None:
            return image
        from entropy_cli.batch.tasks.distributing import distribute_if_large

        return distribute_if_large(image, partial(self._open, job))


def _track_progress(image: OpenInput, start: float, end: float) -> OpenInput:
    """Return a copy of the input whose frames, as they are read, move the job's progress from `start` to `end`.

    Both are fractions from 0 to 1. An input that is a histogram comes back as it is.
    """
    picture = image.data
    if not isinstance(picture, Picture):
        return image
    step = (end - start) / picture.layout.frames

    def track_frame(frame: Frame, ordinal: int) -> Frame:
        """Return the same frame, such that reading it reports progress. `ordinal` is its number among all frames."""
        rows_read = 0

        def read_blocks(top: int) -> Iterator[Array]:
            """Yield the frame's blocks of rows from row `top` on, and report the progress before each."""
            nonlocal rows_read
            for block in frame.blocks(top):
                rows_read += len(block)
                # Two passes are usual and filters add more, so the frame's fraction only approaches 1.
                EXECUTOR_LINK.get().report_progress(
                    start + step * (ordinal + math.tanh(rows_read / frame.shape[0] / 2))
                )
                yield block

        return replace(frame, blocks=read_blocks)

    def read_tracked_frames(first: int) -> Iterator[Frame]:
        """Return the input's frames from number `first` on, each set up to report progress as it is read."""
        return map(track_frame, picture.frames(first), count(first))

    return replace(image, data=replace(picture, frames=read_tracked_frames))
