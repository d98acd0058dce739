"""A frame or a volume on its way from masks to labels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.core.spool import Spool
from entropy_cli.images.maps import distortion
from entropy_cli.images.model import Metadata
from entropy_cli.objects.labelling import Labelling, for_each_plane, keep_labels, label_masks
from entropy_cli.objects.properties import Intensities, Shapes
from entropy_cli.objects.volumes import IN_PIXELS, voxel_size
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.stacks import StackResult
from entropy_cli.pipeline.steps import clean_up


@dataclass
class Whole:
    """A frame or a volume, on its way through the steps."""

    slices: StackResult = field(default_factory=StackResult)
    masks: list[Plane] = field(default_factory=list)
    guides: list[Plane] = field(default_factory=list)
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
    if guide := result.guide:
        whole.guides.append(keep(guide))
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
        from entropy_cli.pipeline.measure.exports import doubt_outlines

        whole.warnings += tuple(doubt_outlines(whole.metadata[0], settings.outlines))
    if are_labels:
        labelling = keep_labels(masks, whole.borders, settings)
    else:
        if settings.labels:
            masks = [one.map(lambda strip: (strip.values > 0) != settings.invert, bool) for one in masks]
            masks = [clean_up(one, result.fit.channel, for_each_plane(settings)) for one in masks]
        if not result.is_drawable:
            masks = [one.map(lambda strip: np.zeros(strip.values.shape, bool), bool) for one in masks]
        labelling = label_masks(masks, whole.guides, whole.borders, settings, whole.size)
    whole.labelling = replace(labelling, planes=list(map(spool.keep, labelling.planes))) if spool else labelling


def add_shapes(whole: Whole, settings: Settings) -> None:
    for z, plane in enumerate(whole.labelling.planes):
        whole.shapes.add(plane, whole.borders[z], z, outlines=not settings.volume)
