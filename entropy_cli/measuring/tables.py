"""The tables of a labelled frame or volume: a row for each object, and with `--within` a row for each parent.

A *parent* is one of the larger objects that `--within` gives. An object belongs to the parent that holds most of its
pixels. A table is a dict of equally long arrays, with the columns of objects.csv or parents.csv.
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
from entropy_cli.measuring.labelling import label_given_objects
from entropy_cli.measuring.parents import find_parents
from entropy_cli.measuring.properties import HULL_PROPERTIES, Columns, ShapeSums
from entropy_cli.measuring.volumes import VolumeState
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.results import ChannelResult

_OBLONG_PIXELS_NOTE = "the pixels are not square, so there is no perimeter or circularity"  # why those columns are NaN


@record
class MeasuredObjects:
    """The measurements of the objects that were found in a channel of a frame or of a volume."""

    result: ChannelResult  # the thresholding; for a volume, that of the slice that stands for all
    index: int  # the number of the frame or volume, for the column `frame`
    objects: Columns  # the columns that every run has
    pixel_size: PixelSize
    foreground_fraction: float  # the fraction of the valid pixels that lie in objects
    splitting_note: str  # how the objects were split
    note: str  # why there is no perimeter, or no calibration; usually empty
    valid_pixel_count: int
    frame_warnings: list[RowWarning]  # about its frames, their calibration and their spacing
    extra_columns: Columns  # the objects' columns that options have asked for, which come after all others
    parents: Columns | None  # a row for each parent; None without `--within`
    channel_names: dict[str, str]  # the file's names for its channels, by the numbers that columns end in

    @property
    def count(self) -> int:
        """The number of objects."""
        return len(self.objects["label"])

    @property
    def position(self) -> dict[str, int]:
        """The frame's "scene", "time" and "slice", from 0, as far as the file tells. A volume has no "slice"."""
        frame = self.result.fit.channel.frame
        assert frame
        return {
            axis: index for axis, index in frame.place.items() if not (axis == "slice" and self.result.settings.volume)
        }

    @property
    def area(self) -> Number:
        """The total area of the objects, or their total volume, in `pixel_size.unit` squared or cubed."""
        return self.objects["area"].sum().item()

    @property
    def warnings(self) -> list[RowWarning]:
        """All the warnings about this frame or volume: about its input, the area of its mask, and unused options."""
        return self.result.list_warnings(self.foreground_fraction, self.frame_warnings)


def tabulate_objects(whole: VolumeState, index: int, image: OpenInput, settings: Settings) -> MeasuredObjects:
    """Return the table of objects of a labelled frame or volume, and with `--within` that of the enclosing objects.

    `whole` holds its labels and each object's sums of shape and intensity, and `index` is its number in the file. This
    empties `whole.intensities`, so it can be called only once for each.
    """
    shapes, user_labels, size = whole.shapes, whole.labelling.user_labels, whole.pixel_size
    objects = shapes.compute_columns(size, settings.volume)
    volume_columns = {name: objects.pop(name) for name in ("z", "volume") if name in objects}  # go after intensities
    while whole.intensities:  # each is freed as soon as its columns are made
        name = next(iter(whole.intensities))
        objects |= whole.intensities.pop(name).compute_columns(name, objects["label"])
    std_and_median_names = [name for name in objects if name.partition("_")[0] in VALUE_PROPERTIES]
    extra_columns = _measure_requested_shapes(whole, settings)
    extra_columns |= {name: objects.pop(name) for name in std_and_median_names}
    parents = None
    if image.within:
        has_parent_labels = image.within.meaning.has_labels
        extra_columns["parent"], parents = _relate_to_parents(
            objects, whole.labelling.planes, whole.parent_labels, has_parent_labels, size, settings.volume
        )
    if whole.rings:
        extra_columns |= whole.rings.compute_columns(objects["label"], size, settings.volume)
    if user_labels is not None:
        objects["label"] = user_labels[objects["label"]]
    result = whole.slice_results.representative
    # The notes on masked pixels are to count those of all slices.
    fit = replace(result.fit, channel=replace(result.fit.channel, masked_counts=whole.masked_counts))
    is_oblong = not settings.volume and bool(np.isnan(objects["perimeter"]).any())
    return MeasuredObjects(
        replace(result, fit=fit),
        index,
        objects | volume_columns,
        size,
        foreground_fraction=float(shapes.pixel_counts.sum() / max(1, shapes.valid_pixel_count)),
        splitting_note=whole.labelling.note,
        note=_OBLONG_PIXELS_NOTE if is_oblong else _describe_unused_resolution(whole.metadata[0]),
        valid_pixel_count=shapes.valid_pixel_count,
        frame_warnings=[*whole.slice_results.frame_warnings, *whole.warnings, *whole.labelling.warnings],
        extra_columns=extra_columns,
        parents=parents,
        channel_names=whole.channel_names,
    )


def _measure_requested_shapes(whole: VolumeState, settings: Settings) -> Columns:
    """Return the shape columns that `--properties` asks for, if any, for a labelled frame or volume."""
    names = [name for name in settings.property_names if name not in VALUE_PROPERTIES]
    planes, size, columns = whole.labelling.planes, whole.pixel_size, Columns()
    if not settings.volume and set(names) & set(HULL_PROPERTIES):
        from entropy_cli.measuring.hulls import measure_hulls

        columns = measure_hulls(planes[0], (size.y, size.x))
    if others := [name for name in names if name not in columns]:
        from entropy_cli.measuring.shape_properties import measure_shape_properties

        columns |= measure_shape_properties(planes, others, size, settings.volume)
    return {name: columns[name] for name in names}


def _describe_unused_resolution(metadata: Metadata) -> str:
    """Return a note if a dpi too fine for print was not taken for the pixel size, and otherwise an empty string."""
    if metadata.pixel_size or not metadata.dpi or metadata.dpi[0] <= FINEST_PRINT_DPI:
        return ""
    return (
        f"its resolution of {metadata.dpi[0]:.0f} dpi was not taken for a calibration; to calibrate it, "
        "give --pixel-size"
    )


def _relate_to_parents(
    objects: Columns,
    slices: Sequence[Plane],
    parent_slices: Sequence[Plane],
    has_parent_labels: bool,
    size: PixelSize,
    is_volume: bool,
) -> tuple[Array, Columns]:
    """Assign each object to the larger object (its parent) that it overlaps most, and total the objects by parent.

    Return each object's parent label, 0 for none, and a table of each parent's area and its objects' number and area.
    `objects` is the table of the label image `slices`. `parent_slices` is a label image too if `has_parent_labels`, and
    otherwise a mask, whose connected components are the parents.
    """
    parents = label_given_objects(parent_slices, has_parent_labels, is_volume)
    shapes = ShapeSums()
    for plane in parents.planes:
        shapes.add(plane, None)
    parent_columns = shapes.compute_columns(size, is_volume)
    # The parents' planes hold consecutive ranks, in place of the user's labels.
    label_of_rank = np.arange(shapes.highest_label + 1) if parents.user_labels is None else parents.user_labels
    object_parents = find_parents(slices, parents.planes, int(objects["label"].max(initial=0)))[objects["label"]]
    ranks = parent_columns["label"]
    table = {
        "parent": label_of_rank[ranks],
        "objects": np.bincount(object_parents, minlength=len(label_of_rank))[ranks],
        "area": np.bincount(object_parents, objects["area"], len(label_of_rank))[ranks].astype(objects["area"].dtype),
        "parent_area": parent_columns["area"],
    }
    return label_of_rank[object_parents], table
