"""`measure` on one input: its rows, and its staged label image, tables of objects, overlay and outlines.

There is a row for each channel of each frame, or with `--volume`, of each volume.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from entropy_cli.batch.results import InputResult, RowExtras
from entropy_cli.batch.rows import Row, add_remarks, add_warnings, format_channel_names, make_row_without_warnings
from entropy_cli.batch.store.names import OUTLINE_ENDINGS
from entropy_cli.batch.store.objects import OBJECTS_CSV, PARENTS_CSV, StagedObjects
from entropy_cli.batch.tasks.base import Job, Task
from entropy_cli.batch.tasks.frames import ThresholdSpread, format_tracebacks, get_slice_threshold
from entropy_cli.batch.tasks.staging import SpooledPages, stage_image
from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Layout, Metadata, Page, Picture
from entropy_cli.measuring.frames import (
    LabelledFrame,
    avoid_repeating_labels,
    check_measuring_memory,
    choose_label_dtype,
    measure_frames,
)
from entropy_cli.measuring.tables import MeasuredObjects
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.masks.frames import LabelFrames
from entropy_cli.report.overlay import describe_backgrounds, draw_overlay_page


class MeasureTask(Task):
    """The work of `measure` on each input."""

    truth_kind = "label image", LabelFrames

    def estimate_memory(self, image: OpenInput) -> int:
        """Return how many bytes measuring needs for work that cannot be done a few rows at a time.

        An input that cannot be measured raises an error here.
        """
        return check_measuring_memory(image, self.settings)

    def process(self, job: Job, image: OpenInput) -> InputResult:
        """Label and measure the objects in each frame of an input, and return its result rows.

        The label image, the tables of objects, and any overlay and outlines go to temporary files at `job.staged_path`.
        """
        settings, result = avoid_repeating_labels(image, self.settings), InputResult(job.name)
        layout = image.find_chosen_layout(settings)
        tracked_image, pool = self.find_pool(image, self.settings)
        outputs = _MeasureOutputs(
            result, layout, self.settings, job.staged_path, self.options.overlay, self.report_side
        )
        spread = ThresholdSpread(layout, settings)
        frames = measure_frames(tracked_image, settings, pool)
        if settings.outlines:
            frames = _stage_outlines(frames, image, settings, job.staged_path, result)
        metadata_by_row: list[Metadata | None] = []
        for measured in outputs.gather(frames):
            frame = measured.result.fit.channel.frame
            metadata_by_row.append(frame.metadata if frame else None)
            result.rows[-1] = add_warnings(result.rows[-1], *job.warnings)
            result.tracebacks += format_tracebacks([measured.result.solution.error], self.options)
            spread.add(get_slice_threshold(measured.result))
        outputs.stage_images(self.choose_extension(layout))
        result.hints = spread.make_hints()
        self.warn_of_lost_metadata(result, metadata_by_row)
        return result


def _stage_outlines(
    frames: Iterator[LabelledFrame], image: OpenInput, settings: Settings, staged_path: str, result: InputResult
) -> Iterator[LabelledFrame]:
    """Yield the labelled frames unchanged, and on the way write their objects' outlines as GeoJSON or ImageJ ROIs.

    The temporary file lies beside `staged_path`, and its path is noted in `result.companions`.
    """
    from entropy_cli.batch.tasks.outline_files import open_geojson_writer, open_roi_writer

    assert settings.outlines and isinstance(image.data, Picture)
    path, layout = f"{staged_path}.outlines", image.data.layout
    result.companions[OUTLINE_ENDINGS[settings.outlines]] = path
    open_writer = open_roi_writer if settings.outlines == "roi" else open_geojson_writer
    with open_writer(path, layout, image.has_several_channels(settings)) as write_outlines:
        for frame in frames:
            write_outlines(frame)
            yield frame


class _MeasureOutputs:
    """An input's rows, labels, overlays and objects, gathered into `result` as its frames come."""

    def __init__(
        self,
        result: InputResult,
        layout: Layout,
        settings: Settings,
        staged_path: str,
        wants_overlay: bool,
        report_side: int,
    ):
        self.result, self.layout, self.settings = result, layout, settings
        self.staged_path, self.reporter = staged_path, None
        if report_side:
            from entropy_cli.batch.tasks.measure_report import FrameReporter

            self.reporter = FrameReporter(layout.frames, report_side)
        self.labels = SpooledPages(layout.frames if staged_path else 0)
        self.overlays = SpooledPages(layout.frames) if wants_overlay else None
        tables = [OBJECTS_CSV, PARENTS_CSV] if settings.within else [OBJECTS_CSV]
        self.objects = {table: StagedObjects(table, f"{staged_path}.{table}") for table in tables if staged_path}
        self.highest_label = 0
        self.pixel_size = PixelSize(1, 1, "px")  # that of the first frame, once it has come
        self.has_any_result = False
        self._ordinals: list[int] = []  # each frame's number in the file, as they come, which is volume by volume
        self._overlay_channels: set[str] = set()  # that a model's outlines were drawn on, since the last row

    def gather(self, frames: Iterator[LabelledFrame]) -> Iterator[MeasuredObjects]:
        """Collect the labelled frames' images and object rows, and yield each frame's or volume's measurements.

        Each is yielded just after its summary row has been appended to `self.result.rows`.
        """
        for frame in frames:
            self._keep_pictures(frame)
            if measured := frame.measurements:
                row, extras = self._make_row(measured), RowExtras()
                if self.reporter:
                    extras = self.reporter.add_to_extras(extras, frame, row)
                self.result.extras[len(self.result.rows)] = extras
                self.result.rows.append(row)
                if OBJECTS_CSV in self.objects:
                    self.objects[OBJECTS_CSV].add_frame(row, measured.objects, measured.extra_columns)
                if PARENTS_CSV in self.objects and measured.parents:
                    self.objects[PARENTS_CSV].add_frame(row, measured.parents, {})
                yield measured

    def stage_images(self, extension: str | None) -> None:
        """Write the collected label image and overlay to temporary files, and note their paths in `self.result`.

        This comes last, since the labels' dtype depends on the highest label. With `extension` None, a format that
        suits is chosen. If no frame was segmented, nothing is written.
        """
        if not (self.staged_path and self.has_any_result):
            return
        for spooled in filter(None, (self.labels, self.overlays)):  # back into the order of the file's frames
            spooled.pages = [spooled.pages[index] for index in np.argsort(self._ordinals)]
        dtype, layout = choose_label_dtype(self.highest_label), self.layout
        pages = (
            replace(page, dtype=dtype, blocks=(block.astype(dtype) for block in page.blocks))
            for page in self.labels.pages
        )
        # A known pixel size is kept as OME-TIFF, unless the file has another way of keeping it.
        fits_imagej = layout.flavour == "imagej" and dtype == np.uint16  # ImageJ has no 32-bit whole numbers
        is_map, is_single_series = bool(self.labels.pages[0].metadata.geotags), not layout.series
        if self.pixel_size.unit != "px" and is_single_series and not (fits_imagej or is_map):
            calibration = layout.calibration if layout.flavour == "ome" else {}
            layout = replace(layout, flavour="ome", calibration=calibration | self.pixel_size.as_ome())
        self.result.extension = stage_image(self.staged_path, extension, layout, pages)
        self.result.staged_path, self.result.objects = self.staged_path, self.objects
        self.result.companions |= self.overlays.stage_as_overlay(self.staged_path) if self.overlays else {}

    def _keep_pictures(self, frame: LabelledFrame) -> None:
        """Keep a frame's label image, its overlay and its picture for the report, as far as each is wanted."""
        labels, source = frame.labels, frame.channel.frame
        assert source
        self._ordinals.append(frame.channel.ordinal)
        self.highest_label = max(self.highest_label, frame.highest_label)
        self.has_any_result = self.has_any_result or frame.is_segmented
        if self.staged_path:
            self.pixel_size = self.pixel_size if self.labels.pages else frame.pixel_size
            blocks = (strip.filled()[..., None] for strip in labels.strips())
            self.labels.add(
                Page(
                    labels.shape,
                    1,
                    labels.dtype,
                    blocks,
                    source.metadata,
                    coverage=frame.channel.make_coverage_reader(),
                )
            )
        if self.overlays:
            overlay, channel_name = draw_overlay_page(frame.channel, labels)
            self.overlays.add(overlay)
            self._overlay_channels.add(channel_name)
        if self.reporter:
            self.reporter.keep_if_middle(frame)

    def _make_row(self, measured: MeasuredObjects) -> Row:
        """Return the row of one frame or volume, with the number of its objects and their total size."""
        channel_result = measured.result
        row = make_row_without_warnings(self.result.name, channel_result, None, measured.splitting_note)
        row = add_remarks(row, measured.note, describe_backgrounds(self._overlay_channels))
        self._overlay_channels.clear()
        row |= {"frame": measured.index, "unit": measured.pixel_size.unit}
        row["slice"] = measured.position.get("slice")
        row["channel_names"] = format_channel_names(measured.channel_names)
        row["settings"] = self.settings.words(row["method"])
        if channel_result.can_render:
            row |= {"foreground": measured.foreground_fraction, "objects": measured.count, "area": measured.area}
            row["volume"] = measured.area if self.settings.volume else None
        return add_warnings(row, *measured.warnings)
