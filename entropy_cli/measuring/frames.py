"""Measuring an input: its masks become labels, frame by frame or volume by volume, and the labels become tables.

This module drives the others of the package. A frame's *position* is its scene, time and slice. Objects are found in
one channel, but their intensities are measured in the unfiltered values of every channel at that position.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.errors import InputError
from entropy_cli.core.machine import measure_usable_memory
from entropy_cli.core.options import Stage
from entropy_cli.core.planes import Array, Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import DERIVED_CHANNELS, Settings
from entropy_cli.core.spool import Spool
from entropy_cli.images.model import Frame, Picture
from entropy_cli.measuring.labelling import estimate_labelling_bytes, name_costliest_option, postpone_object_clean_up
from entropy_cli.measuring.properties import IntensityStatistics
from entropy_cli.measuring.tables import MeasuredObjects, tabulate_objects
from entropy_cli.measuring.volumes import (
    GivenLabels,
    VolumeLayout,
    VolumePosition,
    VolumeState,
    add_slice,
    label_volume,
    sum_object_shapes,
)
from entropy_cli.methods.registry import LABELS_METHOD
from entropy_cli.methods.solution import Solution
from entropy_cli.pipeline.channels import Channel, extract_channel
from entropy_cli.pipeline.fits import FilteredImage, Fit, Pool
from entropy_cli.pipeline.inputs import OpenInput, PositionReader
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.steps import process_frame

# Frames whose splitting needs more than this are labelled in turn, as memory is set aside for a single frame only.
_MAX_THREADED_FRAME_BYTES = 1 << 29


@record
class LabelledFrame:
    """The label image of a frame or of a volume's slice, with what is needed to write it out."""

    channel: Channel  # in which the objects were found
    labels: Plane  # 0 is background; labels that the user gave keep their numbers
    volume_position: VolumePosition  # which frame or volume it belongs to, and which slice of that it is
    highest_label: int  # the highest label in its frame or volume
    pixel_size: PixelSize
    is_segmented: bool  # whether the method made a mask; if not, all labels are 0
    measurements: MeasuredObjects | None  # the table of objects; in a volume, None for every slice but the last


def measure_frames(image: OpenInput, settings: Settings, pool: Pool | None) -> Iterator[LabelledFrame]:
    """Label and measure the objects of an input, and yield each frame's labels and measurements.

    With `--volume`, the frames come volume by volume, whatever their order in the file. With `--labels`, the objects
    are taken from `image.truth`. `pool` holds pooled thresholds; with None, the frames are not pooled.
    """
    assert isinstance(image.data, Picture)
    if settings.seeds:
        settings = settings.reset(Stage.SPLIT)
    volume_layout, positions = VolumeLayout(image.data.layout, settings.volume), PositionReader(image.data)
    for channel, volume, volume_position in _label_frames(image, settings, pool, volume_layout):
        labels, user_labels, shapes = (
            volume.labelling.planes[volume_position.z],
            volume.labelling.user_labels,
            volume.shapes,
        )
        for name, plane in _list_intensity_planes(channel, positions, settings.named_columns):
            if name not in volume.intensities:
                volume.intensities[name] = IntensityStatistics(
                    shapes.highest_label, plane.dtype, settings.property_names
                )
            volume.intensities[name].add(labels, plane)
            if volume.rings:
                volume.rings.add(name, volume_position.z, plane)
        assert channel.frame
        channel_frames = positions.read_position(channel.frame)
        volume.channel_names = {
            str(frame.channel): frame.name for frame in channel_frames if str(frame.channel) in volume.intensities
        }
        measured = (
            tabulate_objects(volume, volume_position.volume_number, image, settings)
            if volume_position.z == volume_position.depth - 1
            else None
        )
        highest_label = shapes.highest_label if user_labels is None else int(user_labels[-1])
        yield LabelledFrame(
            channel,
            _restore_user_labels(labels, user_labels),
            volume_position,
            highest_label,
            volume.pixel_size,
            volume.slice_results.representative.can_render,
            measured,
        )


def label_objects_in_result(result: ChannelResult) -> Plane:
    """Return the label image of a frame's mask, with objects split and dropped as the result's settings ask.

    The mask must have been made with the settings from `postpone_object_clean_up`, so that no object is dropped yet.
    """
    return _label_single_frame(result, result.settings, GivenLabels()).labelling.planes[0]


def choose_label_dtype(highest_label: int) -> np.dtype[Any]:
    """Return the smallest unsigned type, of at least 16 bits, that holds the labels up to `highest_label`."""
    return np.dtype(np.uint16 if highest_label < 2**16 else np.uint32 if highest_label < 2**32 else np.uint64)


def avoid_repeating_labels(image: OpenInput, settings: Settings) -> Settings:
    """Return the settings with channel 0 chosen if all channels share the labels of `--labels`; otherwise unchanged.

    Intensities are measured in every channel anyway, so the same objects would else be listed once for each channel.
    """
    if not (settings.labels and image.truth and isinstance(image.data, Picture)):
        return settings
    is_repeated = (
        image.has_several_channels(settings) and image.truth.pair_with(image.data.layout).is_shared_by_channels
    )
    return replace(settings, channel="0") if is_repeated else settings


def check_measuring_memory(image: OpenInput, settings: Settings) -> int:
    """Return the bytes needed for options that hold a whole frame or volume, such as `--split`; 0 without them.

    It reads only the header, and raises `InputError` if the machine has less memory free, or the input has no pixels.
    """
    if not isinstance(image.data, Picture):
        raise InputError("measuring needs the pixels, and a histogram has none")
    pixel_count = image.frame_pixels * VolumeLayout(image.data.layout, settings.volume).max_depth
    needed_bytes = estimate_labelling_bytes(pixel_count, settings)
    if needed_bytes and needed_bytes > (free_bytes := measure_usable_memory()):
        flag = name_costliest_option(settings)
        raise InputError(
            f"with {flag} it would need about {needed_bytes / 1e9:.1f} GB of memory,"
            f" and {free_bytes / 1e9:.1f} GB are free; crop it, or leave out {flag}"
        )
    return needed_bytes


def _label_frames(
    image: OpenInput, settings: Settings, pool: Pool | None, stacking: VolumeLayout
) -> Iterator[tuple[Channel, VolumeState, VolumePosition]]:
    """Segment and label an input, and sum up its objects' shapes.

    For each frame, yield its channel, the labelled frame or volume that it belongs to, and which slice of that it is.
    """

    def inspect_given_labels() -> GivenLabels:
        """Return whether `--labels` and `--seeds` gave label images, and not just masks."""
        return GivenLabels(
            bool(settings.labels and image.truth and image.truth.meaning.has_labels),
            bool(image.seeds and image.seeds.meaning.has_labels),
        )

    def label_separately(channels: list[Channel]) -> tuple[Channel, VolumeState, VolumePosition]:
        """Segment and label a frame that is not part of a volume, and sum up its objects' shapes."""
        channel = channels[0]
        volume = _label_single_frame(_segment_channel(channel, settings, pool), settings, inspect_given_labels())
        assert channel.frame
        sum_object_shapes(volume, settings)
        return channel, volume, VolumePosition(channel.frame.index)

    def segment_to_spool(channels: list[Channel]) -> ChannelResult:
        """Threshold a slice of a volume, and return the result with its mask moved to a temporary file."""
        result = _segment_channel(channels[0], settings, pool)
        return replace(result, mask=result.mask and spool.store_plane(result.mask))

    if not settings.volume:
        if estimate_labelling_bytes(image.frame_pixels, settings) > _MAX_THREADED_FRAME_BYTES:
            yield from map(label_separately, image.read_channels(settings))
        else:
            yield from image.map_frames(label_separately, settings)
        return
    assert isinstance(image.data, Picture)
    for ordinals in stacking.list_volume_ordinals(image.data):
        # Slices wait on disk until their volume is complete, and their labels until the intensities are read.
        volume_input, spool, volume = replace(image, wanted_ordinals=ordinals), Spool(), VolumeState()
        for result in volume_input.map_frames(segment_to_spool, settings):
            channel = result.fit.channel
            assert channel.frame
            volume_position, border = stacking.locate_frame(channel.frame.index), channel.find_border()
            is_face = volume_position.z in (
                0,
                volume_position.depth - 1,
            )  # every pixel of the first and last slices is border
            add_slice(
                volume, result, Plane.of(np.broadcast_to(True, border.shape)) if is_face else border, spool.store_plane
            )
        if not volume.masks:  # its channel was not chosen
            continue
        if len(volume.masks) != volume_position.depth:
            raise InputError("its slices differ in their channels")
        volume.warnings = volume_position.warnings
        label_volume(volume, settings, inspect_given_labels(), spool)
        sum_object_shapes(volume, settings)
        for (channel,) in replace(volume_input, truth=None, within=None, seeds=None).read_channels(settings):
            assert channel.frame
            yield channel, volume, stacking.locate_frame(channel.frame.index)


def _label_single_frame(result: ChannelResult, settings: Settings, kinds: GivenLabels) -> VolumeState:
    """Label the objects in a frame's mask, and return them as a volume of a single slice.

    If `kinds` says so, `result.mask` is a label image already.
    """
    volume = VolumeState()
    if settings.splits and result.mask:  # splitting reads the mask several times
        result = replace(result, mask=result.mask.cached())
    add_slice(volume, result, result.fit.channel.find_border(), lambda plane: plane)
    label_volume(volume, settings, kinds, None)
    return volume


def _segment_channel(channel: Channel, settings: Settings, pool: Pool | None) -> ChannelResult:
    """Run the method on a channel, and return a result whose mask is true for the objects.

    With `--labels`, no method runs, and the result's mask is the user's mask or label image.
    """
    if settings.labels:
        assert channel.values.plane and channel.truth
        # Combining gives the labels the channel's masked pixels.
        user_labels = channel.values.plane.combine(channel.truth, lambda _, labels: labels, channel.truth.dtype)
        fit = Fit(LABELS_METHOD, channel, FilteredImage(channel.values), known_solution=Solution("ok"))
        return ChannelResult(fit, settings, Solution("ok"), False, user_labels)
    (result,) = process_frame([channel], postpone_object_clean_up(settings), pool)
    return replace(result, settings=settings)


def _restore_user_labels(labels: Plane, user_labels: Array | None) -> Plane:
    """Return the label image with each label `i` replaced by `user_labels[i]`, or unchanged if that is None."""
    if user_labels is None:
        return labels
    return labels.map(lambda strip: user_labels.take(strip.filled()), user_labels.dtype)


def _list_intensity_planes(channel: Channel, positions: PositionReader, use_names: bool) -> Iterator[tuple[str, Plane]]:
    """Yield (column suffix, unfiltered image) for every channel at the same scene, time and slice as `channel`.

    The suffix is the C of `mean_C`: a number, "gray", "r", "g" or "b"; or with `use_names` the file's name for the
    channel, if that is unambiguous. A channel derived from colour, such as a stain, is added if `channel` is that.
    """
    frame = channel.frame
    assert frame
    if frame.channel is not None:
        channel_frames = positions.read_position(frame)
        names = [channel_frame.name.strip() for channel_frame in channel_frames]
        for channel_frame, name in zip(channel_frames, names, strict=True):
            is_usable = use_names and name and names.count(name) == 1 and not name.isdigit()
            yield name if is_usable else str(channel_frame.channel), _get_unfiltered_plane(channel_frame, "luma")
        return
    if use_names and frame.name.strip() and not (frame.rgb or frame.extras):
        yield frame.name.strip(), _get_unfiltered_plane(frame, "luma")
        return
    first_extra = frame.colours + frame.alpha
    names = [*("rgb" if frame.rgb else ["gray"]), *map(str, range(first_extra, first_extra + frame.extras))]
    if frame.rgb and channel.name in DERIVED_CHANNELS:
        names.append(channel.name)
    yield from ((name, _get_unfiltered_plane(frame, "luma" if name == "gray" else name)) for name in names)


def _get_unfiltered_plane(frame: Frame, channel_name: str) -> Plane:
    """Return the values of a frame's channel, such as "luma" or "r", untouched by any of the user's options."""
    plane = extract_channel(frame, channel_name, Settings()).values.plane
    assert plane
    return plane
