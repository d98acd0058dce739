"""The task behind `threshold`, `quantize` and `compare`: render a page for each frame, and stream them into a file."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

from entropy_cli.batch.results import InputResult
from entropy_cli.batch.rows import withdraw_result
from entropy_cli.batch.tasks.base import Job, Task
from entropy_cli.batch.tasks.frames import FrameResult, FrameView, FrameWork, ThresholdSpread
from entropy_cli.batch.tasks.staging import SpooledPages, stage_image
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Layout, Metadata, Page, Picture
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.inputs import OpenInput


class RenderingTask(Task):
    """A task whose image is written frame by frame. A subclass names the view that makes a frame's page and rows."""

    view_type: ClassVar[type[FrameView]]

    def process(self, job: Job, image: OpenInput) -> InputResult:
        """Process an input's frames, write the output image to `job.staged_path` as it goes, and return the rows."""
        settings, layout, result = self.settings, image.find_chosen_layout(self.settings), InputResult(job.name)
        writes_image, has_any_result = bool(job.staged_path) and isinstance(image.data, Picture), False
        overlays = SpooledPages(layout.frames) if writes_image and self.options.overlay else None
        spread = ThresholdSpread(layout, settings)
        metadata_by_row: list[Metadata | None] = []
        if self.report_side:
            from entropy_cli.report.budget import PictureBudget

            budget = PictureBudget()  # so that a long stack cannot fill the memory

        def generate_pages() -> Iterator[Page]:
            """Yield each frame of the output image to the writer, and then add that frame's rows and notes to `result`.

            The rows come second because the pixels are counted while they are written.
            """
            nonlocal has_any_result
            for frame in self._process_frames(job, image):
                if overlays and frame.overlay:
                    overlays.add(frame.overlay)
                refusals: list[str] = []  # the PDF writer's reason, if it leaves the scan as it is
                if frame.page:
                    yield replace(frame.page, decline=refusals.append)
                notes = frame.make_notes()
                has_any_result |= notes.has_result
                result.extras.update(enumerate(notes.extras, start=len(result.rows)))
                metadata_by_row.extend(notes.metadata for _ in notes.rows)
                result.rows += (withdraw_result(row, *refusals) if refusals else row for row in notes.rows)
                result.summaries += filter(None, [notes.summary])
                if section := notes.summary and notes.summary.report_section:
                    budget.add(section.pictures, section.trouble)
                result.tracebacks += notes.tracebacks
                spread.add(notes.slice_threshold)

        pages = generate_pages()
        if writes_image:
            sheet_count = layout.frames * len(settings.for_each_count())
            output_layout = Layout("montage", sheet_count) if self.options.montage else layout
            extension = stage_image(job.staged_path, self.choose_extension(layout), output_layout, pages)
        for _ in pages:  # the frames that no writer has asked for still need their rows
            pass
        if writes_image and has_any_result:
            result.staged_path, result.extension = job.staged_path, extension
            result.companions = overlays.stage_as_overlay(job.staged_path) if overlays else {}
        result.hints = spread.make_hints()
        self.warn_of_lost_metadata(result, metadata_by_row)
        return result

    def _process_frames(self, job: Job, image: OpenInput) -> Iterator[FrameResult]:
        """Threshold the input's frames, and yield a `FrameResult` with the output image and rows of each, in order.

        If several numbers of classes were asked for, all frames come for each number in turn.
        """
        for settings in self.settings.for_each_count():
            tracked_image, pool = self.find_pool(image, settings)
            yield from tracked_image.distribute_frames(self._plan_frame_work(job, image, settings, pool), settings)

    def _plan_frame_work(self, job: Job, image: OpenInput, settings: Settings, pool: Pool | None) -> FrameWork:
        """Return the callable that thresholds a frame of this input, and makes its output image and rows.

        `pool` holds the thresholds common to all frames, or is None if each frame gets a separate threshold.
        """
        layout, truth = image.find_chosen_layout(settings), image.truth
        has_fewer_truths = truth is not None and truth.picture.layout.frames < layout.frames
        return FrameWork(
            self.view_type,
            job.name,
            settings,
            self.options,
            pool,
            layout,
            writes_image=bool(job.staged_path),
            is_image_requested=bool(self.extension or settings.bilevel or self.options.montage),
            keeps_photographs=settings.keep_pictures and self.extension == "pdf",
            finishes_early=image.can_parallelise_frames,
            report_side=self.report_side,
            is_truth_shared=has_fewer_truths and image.has_several_channels(settings),
            warnings=job.warnings,
        )
