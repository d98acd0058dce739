"""The tasks that draw a page for each frame, and stream the pages into one image."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

from entropy_cli.batch.results import InputResult
from entropy_cli.batch.rows import declined_row
from entropy_cli.batch.tasks.base import Job, Task
from entropy_cli.batch.tasks.frames import FrameResult, FrameWork, SliceThresholds, View
from entropy_cli.batch.tasks.staging import HeldPages, stage_image
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Layout, Metadata, Page, Picture
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.inputs import OpenInput


class DrawingTask(Task):
    view: ClassVar[type[View]]

    def process(self, job: Job, image: OpenInput) -> InputResult:
        settings, layout, done = self.settings, image.layout(self.settings), InputResult(job.name)
        writes, any_drawn = bool(job.staged) and isinstance(image.data, Picture), False
        overlays = HeldPages(layout.frames) if writes and self.options.overlay else None
        thresholds = SliceThresholds(layout, settings)
        metadata_by_row: list[Metadata | None] = []

        def pages() -> Iterator[Page]:
            """Each frame is dropped as soon as the writer has taken its page, so its rows are noted here."""
            nonlocal any_drawn
            for frame in self._frames(job, image):
                if overlays and frame.overlay:
                    overlays.add(frame.overlay)
                declined: list[str] = []
                if frame.page:
                    yield replace(frame.page, decline=declined.append)
                notes = frame.notes()
                any_drawn |= notes.is_drawn
                done.extras.update(enumerate(notes.extras, start=len(done.rows)))
                metadata_by_row.extend(notes.metadata for _ in notes.rows)
                done.rows += (declined_row(row, *declined) if declined else row for row in notes.rows)
                done.summaries += filter(None, [notes.summary])
                done.tracebacks += notes.tracebacks
                thresholds.add(notes.cut)

        remaining = pages()
        if writes:
            sheets = layout.frames * len(settings.for_each_count())
            own_layout = Layout("montage", sheets) if self.options.montage else layout
            extension = stage_image(job.staged, self.staged_extension(layout), own_layout, remaining)
        for _ in remaining:
            pass
        if writes and any_drawn:
            done.staged, done.extension = job.staged, extension
            done.companions = overlays.stage_as_overlay(job.staged) if overlays else {}
        done.hints = thresholds.hints()
        self.warn_of_lost_metadata(done, metadata_by_row)
        return done

    def _frame_work(self, job: Job, image: OpenInput, settings: Settings, pool: Pool | None) -> FrameWork:
        layout, truth = image.layout(settings), image.truth
        has_fewer_truths = truth is not None and truth.picture.layout.frames < layout.frames
        return FrameWork(
            self.view,
            job.name,
            settings,
            self.options,
            pool,
            layout,
            writes=bool(job.staged),
            asks_for_image=bool(self.extension or settings.bilevel or self.options.montage),
            keeps_pictures=settings.keep_pictures and self.extension == "pdf",
            finishes_early=image.shares_frames,
            report_side=self.report_side,
            one_truth=has_fewer_truths and image.has_several_channels(settings),
            warnings=job.warnings,
        )

    def _frames(self, job: Job, image: OpenInput) -> Iterator[FrameResult]:
        for settings in self.settings.for_each_count():
            source, pool = self.pooled(image, settings)
            yield from source.spread(self._frame_work(job, image, settings, pool), settings)
