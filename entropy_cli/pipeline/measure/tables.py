"""The objects of a labelled frame or volume, as columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from entropy_cli.core.calibration import FINEST_PRINT_DPI, PixelSize
from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Number
from entropy_cli.core.records import record
from entropy_cli.core.settings import VALUE_PROPERTIES, Settings
from entropy_cli.images.model import Metadata
from entropy_cli.objects.parents import relate
from entropy_cli.objects.properties import Columns
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.measure.wholes import Whole
from entropy_cli.pipeline.results import ChannelResult

_OBLONG = "the pixels are not square, so there is no perimeter or circularity"


@record
class Measured:
    """The objects of one channel of one frame, or of one volume."""

    result: ChannelResult
    index: int
    objects: Columns
    size: PixelSize
    foreground: float  # the objects' share of the valid pixels
    details: str  # how the objects were parted
    note: str
    valid_pixels: int
    frame_warnings: list[RowWarning]  # of its slices, and on their spacing
    added: Columns  # those that options have asked for, which come after all others
    parents: Columns | None  # of `--within`: a row for each larger object
    channel_names: dict[str, str]  # the file's own, by the numbers that columns end in

    @property
    def count(self) -> int:
        return len(self.objects["label"])

    @property
    def place(self) -> dict[str, int]:
        """Its scene, time and slice, as far as the file tells. A volume is no slice."""
        frame = self.result.fit.channel.frame
        assert frame
        return {name: at for name, at in frame.place.items() if not (name == "slice" and self.result.settings.volume)}

    @property
    def area(self) -> Number:
        return self.objects["area"].sum().item()

    @property
    def warnings(self) -> list[RowWarning]:
        return self.result.warnings(self.foreground, self.frame_warnings)


def table_of(whole: Whole, index: int, image: OpenInput, settings: Settings) -> Measured:
    shapes, numbers, size = whole.shapes, whole.labelling.numbers, whole.size
    objects = shapes.columns(size, settings.volume)
    of_volumes = {name: objects.pop(name) for name in ("z", "volume") if name in objects}
    while whole.intensities:  # each is let go as soon as its columns are made
        name = next(iter(whole.intensities))
        objects |= whole.intensities.pop(name).columns(name, objects["label"])
    spreads = [name for name in objects if name.partition("_")[0] in VALUE_PROPERTIES]
    added, parents = _shape_properties(whole, settings) | {name: objects.pop(name) for name in spreads}, None
    if image.within:
        are_labels = image.within.meaning.numbers_objects
        added["parent"], parents = relate(
            objects, whole.labelling.planes, whole.parents, are_labels, size, settings.volume
        )
    if numbers is not None:
        objects["label"] = numbers[objects["label"]]
    result = whole.slices.speaker
    fit = replace(result.fit, channel=replace(result.fit.channel, left_out=whole.left_out))
    is_oblong = not settings.volume and bool(np.isnan(objects["perimeter"]).any())
    return Measured(
        replace(result, fit=fit),
        index,
        objects | of_volumes,
        size,
        foreground=float(shapes.pixels.sum() / max(1, shapes.valid_pixels)),
        details=whole.labelling.note,
        note=_OBLONG if is_oblong else _passed_over(whole.metadata[0]),
        valid_pixels=shapes.valid_pixels,
        frame_warnings=[*whole.slices.frame_warnings, *whole.warnings],
        added=added,
        parents=parents,
        channel_names=whole.channel_names,
    )


def _passed_over(metadata: Metadata) -> str:
    if metadata.pixel_size or not metadata.dpi or metadata.dpi[0] <= FINEST_PRINT_DPI:
        return ""
    return f"its resolution of {metadata.dpi[0]:.0f} dpi was not taken for a calibration; --pixel-size gives one"


def _shape_properties(whole: Whole, settings: Settings) -> Columns:
    names = [name for name in settings.property_names if name not in VALUE_PROPERTIES]
    if not names:
        return {}
    from entropy_cli.objects.shape_properties import shape_columns

    return shape_columns(whole.labelling.planes, names, whole.size, settings.volume)
