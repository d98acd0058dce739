"""What `measure --report` takes from each frame of an input: the sizes of its objects, and perhaps its pictures."""

from __future__ import annotations

from dataclasses import replace

from entropy_cli.batch.results import RowExtras
from entropy_cli.batch.rows import Row
from entropy_cli.measuring.frames import LabelledFrame
from entropy_cli.report.budget import PictureBudget, is_sampled_frame
from entropy_cli.report.objects import count_sizes
from entropy_cli.report.page import describe_trouble
from entropy_cli.report.pictures import draw_pictures
from entropy_cli.report.preview import choose_shown_channel, name_channel


class FrameReporter:
    """Draws the frames of one input that have trouble, and a sample of the others. `side` is the small pictures'."""

    def __init__(self, frame_count: int, side: int) -> None:
        self.frame_count, self.side = frame_count, side
        self._budget = PictureBudget()  # so that a long stack cannot fill the memory
        self._middle_slices: dict[tuple[int, str], LabelledFrame] = {}  # awaiting their row, by volume and channel

    def keep_if_middle(self, frame: LabelledFrame) -> None:
        """Keep a frame until its row is known, unless it is a slice of a volume other than the middle one."""
        volume_number, z, depth, _ = frame.volume_position
        if z == depth // 2:
            self._middle_slices[volume_number, frame.channel.name] = frame

    def add_to_extras(self, extras: RowExtras, frame: LabelledFrame, row: Row) -> RowExtras:
        """Return `extras` with what the report needs of a row. `frame` is the one that has the measurements."""
        assert frame.measurements
        volume_number, _, depth, _ = frame.volume_position
        middle, trouble = self._middle_slices.pop((volume_number, frame.channel.name)), describe_trouble(row)
        extras = replace(extras, size_histogram=count_sizes(frame.measurements.objects["area"]))
        if not (trouble or is_sampled_frame(volume_number, self.frame_count // depth)):
            return extras
        shown = choose_shown_channel(middle.channel)
        pictures = draw_pictures(shown, middle.labels, self.side)
        self._budget.add(pictures, trouble)
        notes = name_channel(shown), f"slice {middle.volume_position.z} of {depth}" if depth > 1 else ""
        return replace(extras, pictures=pictures, picture_note=", ".join(filter(None, notes)))
