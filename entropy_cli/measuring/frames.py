"""Measuring an input: masks become labels, frame by frame or volume by volume, and labels become a table.

The original values of every channel at a position, for the objects' intensities.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.errors import InputError
from entropy_cli.core.machine import usable_memory
from entropy_cli.core.planes import Array, Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import DERIVED_CHANNELS, Settings
from entropy_cli.core.spool import Spool
from entropy_cli.images.model import Frame, Picture
from entropy_cli.measuring.labelling import for_each_plane, whole_in_memory
from entropy_cli.measuring.properties import Intensities
from entropy_cli.measuring.tables import Measured, table_of
from entropy_cli.measuring.volumes import Place, Stacking, Whole, add_shapes, add_slice, label_whole
from entropy_cli.methods.registry import GIVEN_LABELS
from entropy_cli.methods.solution import Solution
from entropy_cli.pipeline.channels import Channel, pixel_channel
from entropy_cli.pipeline.fits import Filtered, Fit, Pool
from entropy_cli.pipeline.inputs import OpenInput, Positions
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.steps import run


def originals_beside(channel: Channel, positions: Positions, by_name: bool) -> Iterator[tuple[str, Plane]]:
    """Each with the name that its columns end in. A channel derived from colour is added if it was chosen."""
    frame = channel.frame
    assert frame
    if frame.channel is not None:
        position = positions.around(frame)
        names = [one.name.strip() for one in position]
        for one, name in zip(position, names, strict=True):
            is_usable = by_name and name and names.count(name) == 1 and not name.isdigit()
            yield name if is_usable else str(one.channel), _plane(one, "luma")
        return
    if by_name and frame.name.strip() and not (frame.rgb or frame.extras):
        yield frame.name.strip(), _plane(frame, "luma")
        return
    first_extra = frame.colours + frame.alpha
    names = [*("rgb" if frame.rgb else ["gray"]), *map(str, range(first_extra, first_extra + frame.extras))]
    if frame.rgb and channel.name in DERIVED_CHANNELS:
        names.append(channel.name)
    yield from ((name, _plane(frame, "luma" if name == "gray" else name)) for name in names)


def _plane(frame: Frame, name: str) -> Plane:
    plane = pixel_channel(frame, name, Settings()).sample.plane
    assert plane
    return plane


_LIGHT_BYTES = 1 << 29


@record
class LabelledFrame:
    channel: Channel
    labels: Plane
    place: Place
    highest: int  # of the labels in its frame or volume
    size: PixelSize
    is_drawn: bool
    measured: Measured | None  # with a volume's last slice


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
        measured = table_of(whole, place.whole, image, settings) if place.z == place.depth - 1 else None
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


def _labelled_frame(result: ChannelResult, settings: Settings, are_labels: bool = False) -> Whole:
    whole = Whole()
    if settings.splits and result.mask:  # it is read several times
        result = replace(result, mask=result.mask.cached())
    add_slice(whole, result, result.fit.channel.border(), lambda plane: plane)
    label_whole(whole, settings, are_labels, None)
    return whole


def _labelled(
    image: OpenInput, settings: Settings, pool: Pool | None, stacking: Stacking
) -> Iterator[tuple[Channel, Whole, Place]]:
    """Each frame with the whole that it is part of, and its place there."""

    def are_labels() -> bool:
        return bool(settings.labels and image.truth and image.truth.meaning.numbers_objects)

    def alone(channels: list[Channel]) -> tuple[Channel, Whole, Place]:
        channel, whole = channels[0], _labelled_frame(_result(channels[0], settings, pool), settings, are_labels())
        assert channel.frame
        add_shapes(whole, settings)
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
        part, spool, whole = replace(image, part=ordinals), Spool(), Whole()
        for result in part.each_frame(spooled, settings):
            channel = result.fit.channel
            assert channel.frame
            place, border = stacking.place(channel.frame.index), channel.border()
            is_face = place.z in (0, place.depth - 1)
            add_slice(whole, result, Plane.of(np.broadcast_to(True, border.shape)) if is_face else border, spool.keep)
        if not whole.masks:  # its channel was not chosen
            continue
        if len(whole.masks) != place.depth:
            raise InputError("its slices differ in their channels")
        whole.warnings = place.warnings
        label_whole(whole, settings, are_labels(), spool)
        add_shapes(whole, settings)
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


def _renumbered(labels: Plane, numbers: Array | None) -> Plane:
    return labels if numbers is None else labels.map(lambda strip: numbers.take(strip.filled()), numbers.dtype)
