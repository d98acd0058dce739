"""Measuring an input: masks become labels, frame by frame or volume by volume, and labels become a table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.machine import usable_memory
from entropy_cli.core.planes import Array, Number, Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import VALUE_PROPERTIES, Settings
from entropy_cli.core.spool import Spool
from entropy_cli.images.maps import distortion
from entropy_cli.images.model import Metadata, Picture
from entropy_cli.methods.registry import GIVEN_LABELS
from entropy_cli.methods.solution import Solution
from entropy_cli.objects.labelling import Labelling, for_each_plane, keep_labels, label_masks, whole_in_memory
from entropy_cli.objects.parents import relate
from entropy_cli.objects.properties import Columns, Intensities, Shapes
from entropy_cli.objects.volumes import IN_PIXELS, Place, Stacking, voxel_size
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.fits import Filtered, Fit, Pool
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.measure.originals import originals_beside
from entropy_cli.pipeline.positions import Positions
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.stacks import StackResult
from entropy_cli.pipeline.steps import clean_up, run

_LIGHT_BYTES = 1 << 29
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
    def area(self) -> Number:
        return self.objects["area"].sum().item()

    @property
    def warnings(self) -> list[RowWarning]:
        return self.result.warnings(self.foreground, self.frame_warnings)


@record
class LabelledFrame:
    channel: Channel
    labels: Plane
    place: Place
    highest: int  # of the labels in its frame or volume
    size: PixelSize
    is_drawn: bool
    measured: Measured | None  # with a volume's last slice


@dataclass
class _Whole:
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


def label_type(highest: int) -> np.dtype[Any]:
    return np.dtype(np.uint16 if highest < 2**16 else np.uint32 if highest < 2**32 else np.uint64)


def measured_channel(image: OpenInput, settings: Settings) -> Settings:
    """Given labels that serve all channels of a position are measured once, and not once for each."""
    if not (settings.labels and image.truth and isinstance(image.data, Picture)):
        return settings
    is_repeated = image.has_several_channels(settings) and image.truth.pairing(image.data.layout).serves_all_channels
    return replace(settings, channel="0") if is_repeated else settings


def memory_needed(image: OpenInput, settings: Settings) -> int:
    """For what cannot be streamed. It refuses, from the header alone, what the machine cannot hold."""
    if not isinstance(image.data, Picture):
        raise InputError("measuring needs the pixels, and a histogram has none")
    pixels = image.frame_pixels * Stacking(image.data.layout, settings.volume).deepest
    needed = whole_in_memory(pixels, settings)
    if needed and needed > (usable := usable_memory()):
        flag = "--split" if settings.splits else "--volume"
        raise InputError(
            f"with {flag} it would need about {needed / 1e9:.1f} GB of memory, and {usable / 1e9:.1f} GB are free;"
            f" crop it, or leave out {flag}"
        )
    return needed


def measure_frames(image: OpenInput, settings: Settings, pool: Pool | None) -> Iterator[LabelledFrame]:
    """Volume by volume, whatever the order in the file. With `--labels`, the input's `truth` holds them."""
    assert isinstance(image.data, Picture)
    stacking, positions = Stacking(image.data.layout, settings.volume), Positions(image.data)
    for channel, whole, place in _labelled(image, settings, pool, stacking):
        labels, numbers, shapes = whole.labelling.planes[place.z], whole.labelling.numbers, whole.shapes
        for name, plane in originals_beside(channel, positions, settings.named_columns):
            if name not in whole.intensities:
                whole.intensities[name] = Intensities(shapes.highest, plane.dtype, settings.property_names)
            whole.intensities[name].add(labels, plane)
        assert channel.frame
        position = positions.around(channel.frame)
        whole.channel_names = {str(one.channel): one.name for one in position if str(one.channel) in whole.intensities}
        measured = _measured(whole, place.whole, image, settings) if place.z == place.depth - 1 else None
        highest = shapes.highest if numbers is None else int(numbers[-1])
        yield LabelledFrame(
            channel,
            _renumbered(labels, numbers),
            place,
            highest,
            whole.size,
            whole.slices.speaker.is_drawable,
            measured,
        )


def labels_of(result: ChannelResult) -> Plane:
    """Of one frame, whose mask has had the clean-up of `for_each_plane`."""
    return _labelled_frame(result, result.settings).labelling.planes[0]


def _labelled_frame(result: ChannelResult, settings: Settings, are_labels: bool = False) -> _Whole:
    whole = _Whole()
    if settings.splits and result.mask:  # it is read several times
        result = replace(result, mask=result.mask.cached())
    _add_slice(whole, result, result.fit.channel.border(), lambda plane: plane)
    _label(whole, settings, are_labels, None)
    return whole


def _labelled(
    image: OpenInput, settings: Settings, pool: Pool | None, stacking: Stacking
) -> Iterator[tuple[Channel, _Whole, Place]]:
    """Each frame with the whole that it is part of, and its place there."""

    def are_labels() -> bool:
        return bool(settings.labels and image.truth and image.truth.meaning.numbers_objects)

    def alone(channels: list[Channel]) -> tuple[Channel, _Whole, Place]:
        channel, whole = channels[0], _labelled_frame(_result(channels[0], settings, pool), settings, are_labels())
        assert channel.frame
        _add_shapes(whole, settings)
        return channel, whole, Place(channel.frame.index)

    def spooled(channels: list[Channel]) -> ChannelResult:
        result = _result(channels[0], settings, pool)
        return replace(result, mask=result.mask and spool.keep(result.mask))

    if not settings.volume:
        # Splitting takes so much memory that only one frame's worth has been set aside.
        is_heavy = whole_in_memory(image.frame_pixels, settings) > _LIGHT_BYTES
        yield from map(alone, image.frames(settings)) if is_heavy else image.each_frame(alone, settings)
        return
    assert isinstance(image.data, Picture)
    for ordinals in stacking.volumes(image.data):
        # Slices wait on disk until their volume is complete, and their labels until the intensities are read.
        part, spool, whole = replace(image, part=ordinals), Spool(), _Whole()
        for result in part.each_frame(spooled, settings):
            channel = result.fit.channel
            assert channel.frame
            place, border = stacking.place(channel.frame.index), channel.border()
            is_face = place.z in (0, place.depth - 1)
            _add_slice(whole, result, Plane.of(np.broadcast_to(True, border.shape)) if is_face else border, spool.keep)
        if not whole.masks:  # its channel was not chosen
            continue
        if len(whole.masks) != place.depth:
            raise InputError("its slices differ in their channels")
        whole.warnings = place.warnings
        _label(whole, settings, are_labels(), spool)
        _add_shapes(whole, settings)
        for (channel,) in replace(part, truth=None, within=None).frames(settings):
            assert channel.frame
            yield channel, whole, stacking.place(channel.frame.index)


def _result(channel: Channel, settings: Settings, pool: Pool | None) -> ChannelResult:
    """Its mask is true for the objects, or holds the given labels."""
    if settings.labels:
        assert channel.sample.plane and channel.truth
        given = channel.sample.plane.combine(channel.truth, lambda _, labels: labels, channel.truth.dtype)
        fit = Fit(GIVEN_LABELS, channel, Filtered(channel.sample), answer=Solution("ok"))
        return ChannelResult(fit, settings, Solution("ok"), False, given)
    (result,) = run([channel], for_each_plane(settings), pool)
    return replace(result, settings=settings)


def _add_slice(whole: _Whole, result: ChannelResult, border: Plane, keep: Callable[[Plane], Plane]) -> None:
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


def _label(whole: _Whole, settings: Settings, are_labels: bool, spool: Spool | None) -> None:
    masks, result = whole.masks, whole.slices.speaker
    whole.size, warnings = (
        voxel_size(whole.metadata) if settings.volume else (whole.metadata[0].pixel_size or IN_PIXELS, ())
    )
    whole.warnings += warnings
    if whole.metadata[0].geotags and whole.size.unit != "px" and not settings.pixel_size:
        whole.warnings += distortion(whole.metadata[0].geotags, masks[0].shape)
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


def _add_shapes(whole: _Whole, settings: Settings) -> None:
    for z, plane in enumerate(whole.labelling.planes):
        whole.shapes.add(plane, whole.borders[z], z, outlines=not settings.volume)


def _measured(whole: _Whole, index: int, image: OpenInput, settings: Settings) -> Measured:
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
        note=_OBLONG if is_oblong else "",
        valid_pixels=shapes.valid_pixels,
        frame_warnings=[*whole.slices.frame_warnings, *whole.warnings],
        added=added,
        parents=parents,
        channel_names=whole.channel_names,
    )


def _shape_properties(whole: _Whole, settings: Settings) -> Columns:
    names = [name for name in settings.property_names if name not in VALUE_PROPERTIES]
    if not names:
        return {}
    from entropy_cli.objects.shape_properties import shape_columns

    return shape_columns(whole.labelling.planes, names, whole.size, settings.volume)


def _renumbered(labels: Plane, numbers: Array | None) -> Plane:
    return labels if numbers is None else labels.map(lambda strip: numbers.take(strip.filled()), numbers.dtype)
