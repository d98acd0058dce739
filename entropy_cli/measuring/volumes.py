"""Group a file's frames into volumes, collect the masks of each volume, and label its objects.

Without `--volume`, each frame goes the same way, as a volume of a single slice. A frame's *index* is the number of its
position, which all channels there have in common, and its *ordinal* is its number among all the frames of the file.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.core.spool import Spool
from entropy_cli.images.maps import warn_of_area_distortion
from entropy_cli.images.model import Layout, Metadata, Picture
from entropy_cli.images.placing import measure_slice_tilt
from entropy_cli.measuring.labelling import (
    Labelling,
    adopt_user_labels,
    compute_spacing,
    drop_unwanted_objects,
    drops_objects_late,
    label_given_objects,
    label_masks,
    postpone_object_clean_up,
)
from entropy_cli.measuring.properties import IntensityStatistics, ShapeSums
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.stacks import StackResult
from entropy_cli.pipeline.steps import clean_up_mask

if TYPE_CHECKING:
    from entropy_cli.measuring.rings import Rings

_UNCALIBRATED = PixelSize(1, 1, "px", 1)  # with which sizes are reported in pixels or voxels
_MAX_STEP_SPREAD = 0.05  # slices are evenly spaced if their steps differ by less than this fraction of the mean step

_SINGLE_SLICE_WARNING = RowWarning("axes", "it has only one slice")
_TIME_AXIS_WARNING = RowWarning("axes", "the file calls its frames time points, but they were taken for slices")
_NO_SLICE_STEP_WARNING = RowWarning(
    "calibration",
    "the distance between slices is not known, so sizes are in voxels; give the distance with --pixel-size X,Y,Z",
)
_UNEVEN_SLICES_WARNING = RowWarning(
    "slices", "the slices are unevenly spaced or out of order, or one is missing; sizes are in voxels"
)
_REPEATED_SLICES_WARNING = RowWarning(
    "slices",
    "several slices have the same position, so they may be time points or separate series; sizes are in voxels",
)


class VolumePosition(NamedTuple):
    """Where a frame belongs: in which volume, and as which of its slices."""

    volume_number: int  # the number of its frame or volume
    z: int = 0  # the number of the slice
    depth: int = 1  # how many slices the volume has
    warnings: tuple[RowWarning, ...] = ()  # about the axis that was taken for Z


class VolumeLayout:
    """How the frames of a file make up volumes.

    Slices run along Z, or else along the last axis that is not the channels'. Each combination of coordinates on the
    other axes is a separate volume.
    """

    def __init__(self, layout: Layout, is_volume: bool) -> None:
        self.is_volume = is_volume
        self.max_depth = 1  # the number of slices in the deepest volume
        self._starts = [0]  # the index of each series' first position, and lastly the number of all positions
        # For each series: where its first frame belongs, and the step in the index from a slice to the next.
        self._series = list[tuple[VolumePosition, int]]()
        if is_volume and not (layout.series or layout.sizes) and layout.frames > 1 and layout.has_channels:
            raise InputError("its pages differ in their channels, so they cannot form a volume")
        volume_count = 0
        for series in (layout.series or [layout]) if is_volume else ():
            axes = [(axis, size) for axis, size in zip(series.axes, series.sizes, strict=True) if axis != "C"]
            letters = [axis for axis, _ in axes]
            sizes = [size for _, size in axes] or [series.frames // series.channels]
            slice_axis = letters.index("Z") if "Z" in letters else len(sizes) - 1
            warnings: tuple[RowWarning, ...] = (_SINGLE_SLICE_WARNING,) if sizes[slice_axis] == 1 else ()
            if letters and letters[slice_axis] == "T":
                warnings += (_TIME_AXIS_WARNING,)
            self._series.append(
                (VolumePosition(volume_count, 0, sizes[slice_axis], warnings), math.prod(sizes[slice_axis + 1 :]))
            )
            self._starts.append(self._starts[-1] + math.prod(sizes))
            volume_count += math.prod(sizes) // sizes[slice_axis]
            self.max_depth = max(self.max_depth, sizes[slice_axis])

    def list_volume_ordinals(self, picture: Picture) -> list[list[int]]:
        """Return, for each channel of each volume, a list of the numbers that its slices have among the file's frames.

        The lists are sorted by their highest number.
        """
        ordinals: dict[tuple[int, int], list[int]] = {}
        for index in range(self._starts[-1]):
            for channel, ordinal in enumerate(picture.ordinals_at(index)):
                ordinals.setdefault((self.locate_frame(index).volume_number, channel), []).append(ordinal)
        return sorted(ordinals.values(), key=max)

    def locate_frame(self, index: int) -> VolumePosition:
        """Return the volume and slice of a frame. `index` is its number in the file, not counting channels."""
        if not self.is_volume:
            return VolumePosition(index)
        series_number = bisect_right(self._starts, index) - 1
        first, stride = self._series[series_number]
        # `outer` counts along the axes up to and including that of the slices, and `inner` along the later axes.
        outer, inner = divmod(index - self._starts[series_number], stride)
        return first._replace(
            volume_number=first.volume_number + outer // first.depth * stride + inner, z=outer % first.depth
        )


def _find_voxel_size(slices: Sequence[Metadata]) -> tuple[PixelSize, tuple[RowWarning, ...]]:
    """Return the size of a volume's voxels, from its slices' metadata, and any warnings about that size.

    The step in Z comes from the slices' locations if they all state them, since a slice's thickness need not be the
    step between two. If the step is unknown or uneven, the size is 1 pixel each way.
    """
    size = slices[0].pixel_size
    if size is None:
        return _UNCALIBRATED, ()
    if any(metadata.pixel_size is None or metadata.pixel_size[:3] != size[:3] for metadata in slices):
        raise InputError("its slices differ in their pixel size")
    locations = [metadata.position for metadata in slices if metadata.position]
    if not len(locations) == len(slices) > 1:
        return (size, slices[0].step_doubts) if size.z else (_UNCALIBRATED, (_NO_SLICE_STEP_WARNING,))
    steps = np.diff(locations, axis=0)
    step_length = float(np.linalg.norm(step := steps.mean(axis=0)))
    if not np.ptp(steps, axis=0).max() < _MAX_STEP_SPREAD * step_length:
        return _UNCALIBRATED, (
            _UNEVEN_SLICES_WARNING if len(set(locations)) == len(locations) else _REPEATED_SLICES_WARNING,
        )
    directions = slices[0].directions
    tilt_cosine, warnings = measure_slice_tilt(directions[:3], directions[3:], step) if directions else (1, ())
    return size._replace(z=step_length * tilt_cosine), warnings


class GivenLabels(NamedTuple):
    """Which of the user's files are label images. The others are masks, or were not given."""

    objects: bool = False  # the file of `--labels`
    seeds: bool = False  # the file of `--seeds`


@dataclass
class VolumeState:
    """All that is known so far about a volume, or a single frame, that is being measured.

    The lists have an entry for each slice. They are filled first, then the labelling, and lastly the measurements.
    """

    slice_results: StackResult = field(default_factory=StackResult)  # the slices' results, merged
    masks: list[Plane] = field(default_factory=list)
    splitting_planes: list[list[Plane]] = field(default_factory=list)
    parent_labels: list[Plane] = field(default_factory=list)  # the labels of `--within`; empty without it
    seed_labels: list[Plane] = field(default_factory=list)  # the labels of `--seeds`; empty without it
    borders: list[Plane] = field(default_factory=list)  # true where objects are cut off
    metadata: list[Metadata] = field(default_factory=list)
    masked_counts: Counter[str] = field(default_factory=Counter)  # the number of masked pixels, by reason
    labelling: Labelling = field(default_factory=lambda: Labelling([]))
    pixel_size: PixelSize = _UNCALIBRATED
    warnings: tuple[RowWarning, ...] = ()
    shapes: ShapeSums = field(default_factory=ShapeSums)
    intensities: dict[str, IntensityStatistics] = field(default_factory=dict)  # by the suffix of the channel's columns
    rings: Rings | None = None  # of `--ring`
    channel_names: dict[str, str] = field(default_factory=dict)  # the file's names, by the channels' numbers


def add_slice(volume: VolumeState, result: ChannelResult, border: Plane, store_plane: Callable[[Plane], Plane]) -> None:
    """Append a slice's thresholding result to a volume: its mask, its border and the other images that labelling needs.

    All these planes but the mask go through `store_plane`, which may move them to disk. A slice of another size than
    the first raises `InputError`.
    """
    frame = result.fit.channel.frame
    assert result.mask and frame
    if volume.masks and volume.masks[0].shape != frame.shape:
        raise InputError("its frames differ in size, so they cannot form a volume")
    volume.masks.append(result.mask)
    volume.borders.append(store_plane(border))
    volume.splitting_planes.append(list(map(store_plane, result.splitting_planes)))
    if parents := result.fit.channel.parent_labels:
        volume.parent_labels.append(store_plane(parents))
    if seeds := result.fit.channel.seed_labels:
        volume.seed_labels.append(store_plane(seeds))
    volume.metadata.append(frame.metadata)
    volume.masked_counts += result.fit.channel.masked_counts  # complete, since finding the border read the plane
    volume.slice_results.add_frame(result, result.frame_warnings)


def label_volume(volume: VolumeState, settings: Settings, kinds: GivenLabels, spool: Spool | None) -> None:
    """Label the objects in a volume that has all its slices, and set its `labelling`, `pixel_size` and `warnings`.

    With a `spool`, a temporary file, the labels are stored there and not in memory.
    """
    masks, result = volume.masks, volume.slice_results.representative
    volume.pixel_size, warnings = (
        _find_voxel_size(volume.metadata) if settings.volume else (volume.metadata[0].pixel_size or _UNCALIBRATED, ())
    )
    volume.warnings += warnings
    if (dpi := volume.pixel_size.screen_dpi) and not settings.pixel_size:
        advice = f"its pixel size is just {dpi} dpi, which may be a converter's default; --pixel-size replaces it"
        volume.warnings += (RowWarning("calibration", advice),)
    if volume.metadata[0].geotags and volume.pixel_size.unit != "px" and not settings.pixel_size:
        volume.warnings += warn_of_area_distortion(volume.metadata[0].geotags, masks[0].shape)
    if settings.outlines:
        from entropy_cli.measuring.outlines import find_outline_warnings

        volume.warnings += tuple(find_outline_warnings(volume.metadata[0], settings.outlines))
    if kinds.objects:
        labelling = adopt_user_labels(masks, settings)
    else:
        if settings.labels:
            masks = [mask.map(lambda strip: (strip.values > 0) != settings.invert, bool) for mask in masks]
            masks = [clean_up_mask(mask, result.fit.channel, postpone_object_clean_up(settings)) for mask in masks]
        if not result.can_render:
            masks = [mask.map(lambda strip: np.zeros(strip.values.shape, bool), bool) for mask in masks]
        labelling = label_masks(masks, volume.splitting_planes, settings, volume.pixel_size)
    if settings.seeds and result.can_render:
        from entropy_cli.measuring.cells import divide_among_seeds

        seeds = label_given_objects(volume.seed_labels, kinds.seeds, settings.volume)
        labelling = divide_among_seeds(
            labelling, seeds, not kinds.objects, settings.fill_holes, compute_spacing(volume.pixel_size, len(masks))
        )
    if kinds.objects or drops_objects_late(settings):  # otherwise the mask has lost them already
        labelling = drop_unwanted_objects(labelling, volume.borders, settings)
    volume.labelling = replace(labelling, planes=list(map(spool.store_plane, labelling.planes))) if spool else labelling


def sum_object_shapes(volume: VolumeState, settings: Settings) -> None:
    """Accumulate the area, centroid and (in 2-D) perimeter of each labelled object in `volume.shapes`.

    With `--ring`, also find the rings around the objects, and set `volume.rings`.
    """
    for z, plane in enumerate(volume.labelling.planes):
        volume.shapes.add(plane, volume.borders[z], z, with_perimeters=not settings.volume)
    if settings.ring:
        from entropy_cli.measuring.rings import Rings

        spacing = compute_spacing(volume.pixel_size, len(volume.masks))
        volume.rings = Rings(volume.labelling, volume.shapes.highest_label, settings.ring, spacing)
