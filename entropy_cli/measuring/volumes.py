"""A frame or a volume on its way from masks to labels.

Which frames make up a volume, and the size of its voxels.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.core.spool import Spool
from entropy_cli.images.maps import distortion
from entropy_cli.images.model import Layout, Metadata, Picture
from entropy_cli.images.placing import upright_share
from entropy_cli.measuring.labelling import Labelling, for_each_plane, keep_labels, label_masks
from entropy_cli.measuring.properties import Intensities, Shapes
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.stacks import StackResult
from entropy_cli.pipeline.steps import clean_up

IN_PIXELS = PixelSize(1, 1, "px", 1)
_ONE_SLICE = RowWarning("axes", "it has only one slice")
_TIME = RowWarning("axes", "its frames are called time points, and were taken for slices")
_NO_DEPTH = RowWarning(
    "calibration", "the distance between slices is not known, so sizes are in voxels; --pixel-size X,Y,Z gives it"
)
_UNEVEN = RowWarning("slices", "the slices are unevenly spaced or out of order, or one is missing; sizes are in voxels")
_REPEATED = RowWarning("slices", "several slices lie at one place, as time points or series do; sizes are in voxels")


class Place(NamedTuple):
    whole: int  # the number of its frame or volume
    z: int = 0
    depth: int = 1
    warnings: tuple[RowWarning, ...] = ()


class Stacking:
    """Slices run along Z, or else along the last axis that is no channel. Each place on the other axes is a volume."""

    def __init__(self, layout: Layout, is_volume: bool) -> None:
        self.is_volume, self.deepest = is_volume, 1
        self._starts, self._series = [0], list[tuple[Place, int]]()
        if is_volume and not (layout.series or layout.sizes) and layout.frames > 1 and layout.has_channels:
            raise InputError("its pages differ in their channels, so they make no volume")
        volumes = 0
        for series in (layout.series or [layout]) if is_volume else ():
            axes = [(axis, size) for axis, size in zip(series.axes, series.sizes, strict=True) if axis != "C"]
            letters, sizes = (
                [axis for axis, _ in axes],
                [size for _, size in axes] or [series.frames // series.channels],
            )
            along = letters.index("Z") if "Z" in letters else len(sizes) - 1
            doubts: tuple[RowWarning, ...] = (_ONE_SLICE,) if sizes[along] == 1 else ()
            if letters and letters[along] == "T":
                doubts += (_TIME,)
            self._series.append((Place(volumes, 0, sizes[along], doubts), math.prod(sizes[along + 1 :])))
            self._starts.append(self._starts[-1] + math.prod(sizes))
            volumes, self.deepest = volumes + math.prod(sizes) // sizes[along], max(self.deepest, sizes[along])

    def volumes(self, picture: Picture) -> list[list[int]]:
        """For each channel of each volume, its slices' ordinals in the file."""
        found: dict[tuple[int, int], list[int]] = {}
        for index in range(self._starts[-1]):
            for channel, ordinal in enumerate(picture.ordinals_at(index)):
                found.setdefault((self.place(index).whole, channel), []).append(ordinal)
        return sorted(found.values(), key=max)

    def place(self, index: int) -> Place:
        """Of the frames with this index."""
        if not self.is_volume:
            return Place(index)
        number = bisect_right(self._starts, index) - 1
        first, stride = self._series[number]
        outer, inner = divmod(index - self._starts[number], stride)
        return first._replace(whole=first.whole + outer // first.depth * stride + inner, z=outer % first.depth)


def voxel_size(slices: Sequence[Metadata]) -> tuple[PixelSize, tuple[RowWarning, ...]]:
    """The slices' own positions come first, since a slice's thickness need not be the step between two."""
    size = slices[0].pixel_size
    if size is None:
        return IN_PIXELS, ()
    if any(one.pixel_size is None or one.pixel_size[:3] != size[:3] for one in slices):
        raise InputError("its slices differ in their pixel size")
    positions = [one.position for one in slices if one.position]
    if not len(positions) == len(slices) > 1:
        return (size, slices[0].step_doubts) if size.z else (IN_PIXELS, (_NO_DEPTH,))
    steps = np.diff(positions, axis=0)
    length = float(np.linalg.norm(step := steps.mean(axis=0)))
    if not np.ptp(steps, axis=0).max() < 0.05 * length:
        return IN_PIXELS, (_UNEVEN if len(set(positions)) == len(positions) else _REPEATED,)
    directions = slices[0].directions
    share, doubts = upright_share(directions[:3], directions[3:], step) if directions else (1, ())
    return size._replace(z=length * share), doubts


@dataclass
class Whole:
    """A frame or a volume, on its way through the steps."""

    slices: StackResult = field(default_factory=StackResult)
    masks: list[Plane] = field(default_factory=list)
    splitting_planes: list[list[Plane]] = field(default_factory=list)
    parents: list[Plane] = field(default_factory=list)
    borders: list[Plane] = field(default_factory=list)
    metadata: list[Metadata] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)
    labelling: Labelling = field(default_factory=lambda: Labelling([]))
    size: PixelSize = IN_PIXELS
    warnings: tuple[RowWarning, ...] = ()
    shapes: Shapes = field(default_factory=Shapes)
    intensities: dict[str, Intensities] = field(default_factory=dict)
    channel_names: dict[str, str] = field(default_factory=dict)


def add_slice(whole: Whole, result: ChannelResult, border: Plane, keep: Callable[[Plane], Plane]) -> None:
    frame = result.fit.channel.frame
    assert result.mask and frame
    if whole.masks and whole.masks[0].shape != frame.shape:
        raise InputError("its frames differ in size, so they make no volume")
    whole.masks.append(result.mask)
    whole.borders.append(keep(border))
    whole.splitting_planes.append(list(map(keep, result.splitting_planes)))
    if parents := result.fit.channel.parents:
        whole.parents.append(keep(parents))
    whole.metadata.append(frame.metadata)
    whole.left_out += result.fit.channel.left_out  # complete, since the border needed its summary
    whole.slices.add(result, result.frame_warnings)


def label_whole(whole: Whole, settings: Settings, are_labels: bool, spool: Spool | None) -> None:
    masks, result = whole.masks, whole.slices.speaker
    whole.size, warnings = (
        voxel_size(whole.metadata) if settings.volume else (whole.metadata[0].pixel_size or IN_PIXELS, ())
    )
    whole.warnings += warnings
    if (dpi := whole.size.screen_dpi) and not settings.pixel_size:
        advice = f"its pixel size is just {dpi} dpi, which may be a converter's default; --pixel-size replaces it"
        whole.warnings += (RowWarning("calibration", advice),)
    if whole.metadata[0].geotags and whole.size.unit != "px" and not settings.pixel_size:
        whole.warnings += distortion(whole.metadata[0].geotags, masks[0].shape)
    if settings.outlines:
        from entropy_cli.measuring.outlines import doubt_outlines

        whole.warnings += tuple(doubt_outlines(whole.metadata[0], settings.outlines))
    if are_labels:
        labelling = keep_labels(masks, whole.borders, settings)
    else:
        if settings.labels:
            masks = [one.map(lambda strip: (strip.values > 0) != settings.invert, bool) for one in masks]
            masks = [clean_up(one, result.fit.channel, for_each_plane(settings)) for one in masks]
        if not result.is_drawable:
            masks = [one.map(lambda strip: np.zeros(strip.values.shape, bool), bool) for one in masks]
        labelling = label_masks(masks, whole.splitting_planes, whole.borders, settings, whole.size)
    whole.labelling = replace(labelling, planes=list(map(spool.keep, labelling.planes))) if spool else labelling


def add_shapes(whole: Whole, settings: Settings) -> None:
    for z, plane in enumerate(whole.labelling.planes):
        whole.shapes.add(plane, whole.borders[z], z, outlines=not settings.volume)
