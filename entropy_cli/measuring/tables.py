"""The objects of a labelled frame or volume, as columns.

Which larger object each object lies in: the one that holds most of its pixels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from entropy_cli.core.calibration import FINEST_PRINT_DPI, PixelSize
from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Array, Number, Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import VALUE_PROPERTIES, Settings
from entropy_cli.images.model import Metadata
from entropy_cli.measuring.labelling import keep_labels, label_masks
from entropy_cli.measuring.properties import Columns, Shapes
from entropy_cli.measuring.volumes import Whole
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.results import ChannelResult


def relate(
    objects: Columns,
    slices: Sequence[Plane],
    given: Sequence[Plane],
    are_labels: bool,
    size: PixelSize,
    is_volume: bool,
) -> tuple[Array, Columns]:
    """Each object's parent, and a table of all the parents. `given` holds their labels, or else is their mask."""
    plain = Settings("measure", volume=is_volume)
    if are_labels:
        parents = keep_labels(given, [], plain)
    else:
        parents = label_masks([one.map(lambda strip: strip.values > 0, bool) for one in given], [], [], plain, size)
    shapes = Shapes()
    for plane in parents.planes:
        shapes.add(plane, None)
    own = shapes.columns(size, is_volume)
    numbers = np.arange(shapes.highest + 1) if parents.numbers is None else parents.numbers
    ranks = _by_overlap(slices, parents.planes, int(objects["label"].max(initial=0)))[objects["label"]]
    table = {
        "parent": numbers[own["label"]],
        "objects": np.bincount(ranks, minlength=len(numbers))[own["label"]],
        "area": np.bincount(ranks, objects["area"], len(numbers))[own["label"]].astype(objects["area"].dtype),
        "parent_area": own["area"],
    }
    return numbers[ranks], table


def _by_overlap(slices: Sequence[Plane], parent_slices: Sequence[Plane], highest: int) -> Array:
    """By label; 0 for an object that shares no pixel with any. The lower number wins a tie."""
    found = []
    for plane, parents in zip(slices, parent_slices, strict=True):
        for own, larger in zip(plane.strips(), parents.strips(), strict=True):
            labels = own.filled()
            both = (labels > 0) & (larger.values > 0)
            found.append(np.unique(labels[both].astype(np.int64) << 32 | larger.values[both], return_counts=True))
    pairs, counts = map(np.concatenate, zip(*found, strict=True))
    pairs, places = np.unique(pairs, return_inverse=True)
    pairs = pairs[np.argsort(-np.bincount(places, counts, len(pairs)), kind="stable")]
    children, firsts = np.unique(pairs >> 32, return_index=True)
    table = np.zeros(highest + 1, np.int64)
    table[children] = pairs[firsts] & (2**32 - 1)
    return table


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
    from entropy_cli.measuring.shape_properties import shape_columns

    return shape_columns(whole.labelling.planes, names, whole.size, settings.volume)
