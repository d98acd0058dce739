"""`measure` on one input: its rows, its staged label image and its staged objects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from entropy_cli.batch.results import InputResult, RowExtras
from entropy_cli.batch.rows import Row, unwarned_row, warned
from entropy_cli.batch.store.names import OUTLINE_ENDINGS
from entropy_cli.batch.store.objects import OBJECTS, PARENTS, StagedObjects
from entropy_cli.batch.tasks.base import Job, Task
from entropy_cli.batch.tasks.frames import SliceThresholds, slice_cut, tracebacks
from entropy_cli.batch.tasks.staging import HeldPages, stage_image
from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.images.model import Layout, Metadata, Page, Picture
from entropy_cli.measuring.frames import (
    LabelledFrame,
    label_type,
    measure_frames,
    measured_channel,
    memory_needed,
)
from entropy_cli.measuring.tables import Measured
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.masks.frames import LabelFrames
from entropy_cli.report.gallery import jpeg
from entropy_cli.report.objects import size_bins
from entropy_cli.report.overlay import overlay_page, small_overlay
from entropy_cli.report.preview import MOST_FRAMES


class MeasureTask(Task):
    truth_kind = "label image", LabelFrames

    def memory_needed(self, image: OpenInput) -> int:
        return memory_needed(image, self.settings)

    def process(self, job: Job, image: OpenInput) -> InputResult:
        settings, done = measured_channel(image, self.settings), InputResult(job.name)
        layout, (source, pool) = image.layout(settings), self.pooled(image, self.settings)
        outputs = _Outputs(done, layout, self.settings, job.staged, self.options.overlay, self.report_side)
        thresholds = SliceThresholds(layout, settings)
        frames = measure_frames(source, settings, pool)
        if settings.outlines:
            frames = _outlined(frames, image, settings, job.staged, done)
        metadata_by_row: list[Metadata | None] = []
        for measured in outputs.results(frames):
            frame = measured.result.fit.channel.frame
            metadata_by_row.append(frame.metadata if frame else None)
            done.rows[-1] = warned(done.rows[-1], *job.warnings)
            done.tracebacks += tracebacks([measured.result.solution.error], self.options)
            thresholds.add(slice_cut(measured.result))
        outputs.stage(self.staged_extension(layout))
        done.hints = thresholds.hints()
        self.warn_of_lost_metadata(done, metadata_by_row)
        return done


def _outlined(
    frames: Iterator[LabelledFrame], image: OpenInput, settings: Settings, staged: str, done: InputResult
) -> Iterator[LabelledFrame]:
    """The same frames, with their outlines staged on the way."""
    from entropy_cli.batch.tasks.outline_files import geojson_file, roi_file

    assert settings.outlines and isinstance(image.data, Picture)
    path, layout = f"{staged}.outlines", image.data.layout
    done.companions[OUTLINE_ENDINGS[settings.outlines]] = path
    open_file = roi_file if settings.outlines == "roi" else geojson_file
    with open_file(path, layout, image.has_several_channels(settings)) as add:
        for frame in frames:
            add(frame)
            yield frame


class _Outputs:
    """An input's rows, labels, overlays and objects, gathered as its frames come."""

    def __init__(self, done: InputResult, layout: Layout, settings: Settings, staged: str, overlay: bool, side: int):
        self.done, self.layout, self.settings, self.staged, self.report_side = done, layout, settings, staged, side
        self.labels = HeldPages(layout.frames if staged else 0)
        self.overlays = HeldPages(layout.frames) if overlay else None
        tables = [OBJECTS, *[PARENTS] * bool(settings.within)] if staged else []
        self.objects = {table: StagedObjects(table, f"{staged}.{table}") for table in tables}
        self.highest, self.size, self.any_drawn = 0, PixelSize(1, 1, "px"), False
        self._ordinals: list[int] = []  # of the frames as they come, which is volume by volume
        self._pictures: dict[tuple[int, str], bytes] = {}

    def results(self, frames: Iterator[LabelledFrame]) -> Iterator[Measured]:
        """Each is yielded when its row is the last of the input's."""
        for frame in frames:
            self._draw(frame)
            if measured := frame.measured:
                picture = self._pictures.pop((frame.place.whole, frame.channel.name), b"")
                if self.report_side:
                    extras = RowExtras(picture=picture, size_histogram=size_bins(measured.objects["area"]))
                    self.done.extras[len(self.done.rows)] = extras
                self.done.rows.append(row := self._row(measured))
                if OBJECTS in self.objects:
                    self.objects[OBJECTS].add_frame(row, measured.objects, measured.added)
                if PARENTS in self.objects and measured.parents:
                    self.objects[PARENTS].add_frame(row, measured.parents, {})
                yield measured

    def stage(self, extension: str | None) -> None:
        """The labels' type depends on the highest of them all, so they are written last."""
        if not (self.staged and self.any_drawn):
            return
        for held in filter(None, (self.labels, self.overlays)):
            held.pages = [held.pages[at] for at in np.argsort(self._ordinals)]
        dtype, layout = label_type(self.highest), self.layout
        pages = (
            replace(page, dtype=dtype, blocks=(one.astype(dtype) for one in page.blocks)) for page in self.labels.pages
        )
        in_imagej = layout.flavour == "imagej" and dtype == np.uint16  # which has no 32-bit whole numbers
        is_map, is_one_series = bool(self.labels.pages[0].metadata.geotags), not layout.series
        if self.size.unit != "px" and is_one_series and not (in_imagej or is_map):
            own = layout.calibration if layout.flavour == "ome" else {}
            layout = replace(layout, flavour="ome", calibration=own | self.size.as_ome())
        self.done.extension = stage_image(self.staged, extension, layout, pages)
        self.done.staged, self.done.objects = self.staged, self.objects
        self.done.companions |= self.overlays.stage_as_overlay(self.staged) if self.overlays else {}

    def _draw(self, frame: LabelledFrame) -> None:
        labels, source, (index, z, depth, _) = frame.labels, frame.channel.frame, frame.place
        assert source
        self._ordinals.append(frame.channel.ordinal)
        self.highest, self.any_drawn = max(self.highest, frame.highest), self.any_drawn or frame.is_drawn
        if self.staged:
            self.size = self.size if self.labels.pages else frame.size
            blocks = (strip.filled()[..., None] for strip in labels.strips())
            self.labels.add(
                Page(labels.shape, 1, labels.dtype, blocks, source.metadata, coverage=frame.channel.coverage())
            )
        if self.overlays:
            self.overlays.add(overlay_page(frame.channel, labels))
        wholes = self.layout.frames // depth
        if self.report_side and z == depth // 2 and index % -(-wholes // MOST_FRAMES) == 0:
            self._pictures[index, frame.channel.name] = jpeg(small_overlay(frame.channel, labels, self.report_side))

    def _row(self, measured: Measured) -> Row:
        result = measured.result
        row = unwarned_row(self.done.name, result, None, measured.details)
        row |= {
            "frame": measured.index,
            "unit": measured.size.unit,
            "channel_names": measured.channel_names,
            "message": join_notes(row["message"], measured.note),
        }
        row["slice"] = measured.place.get("slice")
        row["settings"] = self.settings.words(row["method"])
        if result.is_drawable:
            row |= {"foreground": measured.foreground, "objects": measured.count, "area": measured.area}
            row["volume"] = measured.area if self.settings.volume else None
        return warned(row, *measured.warnings)
