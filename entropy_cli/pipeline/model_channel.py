"""A model in place of a channel: finding the channels that it reads, and whether an image is like its examples."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import field, replace
from typing import NamedTuple

import numpy as np

from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import format_count, join_notes
from entropy_cli.images.model import Frame
from entropy_cli.models.base import COLOUR, OBJECTS, Model, Prediction
from entropy_cli.pipeline.channels import (
    MODEL_CHANNEL,
    Channel,
    extract_channel,
    is_channel_match,
    is_custom_channel_name,
)
from entropy_cli.stats.gather import ImageValues

_MAX_PIXEL_RATIO = 1.25  # between the width of an image's pixels and the examples', beyond which it is `unlike`
_POSSIBLE_PROBABILITY = 0.2  # above it, a pixel may be an object
_CERTAIN_PROBABILITY = 0.8
_MAX_UNCERTAINTY = 0.6  # above it, most masks were bad; under a tenth of the good ones get there
_MIN_UNDECIDED_FRACTION = 0.002  # of the image; a sparse or empty field has fewer such pixels, and is not in doubt
_ADVICE = "check its mask, and tune again with a similar image among the examples"


class Uncertainty(NamedTuple):
    """How many pixels a model cannot decide: those with a probability between 0.2 and 0.8."""

    of_objects: float  # as a fraction of those that may be objects, with a probability over 0.2
    of_image: float  # as a fraction of the valid pixels


@record
class ModelChannel(Channel):
    """A channel whose plane is a model's probability that each pixel is an object."""

    model: Model = field(kw_only=True)
    prediction: Prediction = field(kw_only=True)
    inputs: Sequence[Channel] = field(kw_only=True)  # one for each of the model's channels
    position: Sequence[Frame] = field(kw_only=True)  # the frames that they were chosen from

    @property
    def sources(self) -> Sequence[Channel]:
        """The channels that the model reads."""
        return self.inputs

    @property
    def seed_planes(self) -> list[Plane]:
        """The images that the model predicts beside the objects' probability, from which touching objects are split."""
        return list(map(self.prediction.get_plane, self.model.seed_planes))

    @property
    def notes(self) -> Iterator[str]:
        """Remarks for the result's message: the hash that identifies the model, and how many pixels are masked."""
        yield f"model {self.model.digest}"
        assert self.frame
        if len(self.inputs) > 1 and not self.frame.rgb:  # each channel has different reasons
            if masked := math.prod(self.frame.shape) - self.values.summary.total:
                yield f"left out {format_count(masked, 'pixel')}"
        else:
            yield from self._describe_masked_pixels()

    def find_warnings(self) -> Iterator[RowWarning]:
        """Yield the input channels' warnings, and those on how the image differs from the model's examples.

        A different look alone is no reason for a warning, since most such images get good masks. The model's own
        uncertainty is, unless it learned from strokes: those show no outlines, so it is unsure even of good masks.
        """
        yield from self.warnings
        assert self.frame and self.values.plane
        channels, pixel_size = self.model.channels, self.frame.metadata.pixel_size
        microns, trained = pixel_size.microns if pixel_size else None, self.model.pixel_microns
        if len(channels) > 1 and any(map(is_custom_channel_name, channels)) and not any(f.name for f in self.position):
            order = f"its channels have no names, and were taken in the order {', '.join(channels)}"
            yield RowWarning("channels", f"{order}; if that is wrong, so is the mask")
        if microns and trained and max(microns / trained, trained / microns) > _MAX_PIXEL_RATIO:
            difference = f"its pixels are {microns:.3g} um wide, and the examples' {trained:.3g} um"
            yield RowWarning("unlike", f"{difference}; {_ADVICE}")
        elif len(self.position) > len(channels) > 1 and channels[0].isdigit():
            difference = f"it has {len(self.position)} channels, but the examples had {len(channels)}"
            yield RowWarning("unlike", f"{difference}; {_ADVICE}")
        elif not self.model.from_strokes:
            uncertainty = measure_uncertainty(self.values.plane)
            if uncertainty.of_objects > _MAX_UNCERTAINTY and uncertainty.of_image > _MIN_UNDECIDED_FRACTION:
                difference = self.model.describe_difference(_list_planes(self.inputs))
                doubt = f"the model is unsure of {uncertainty.of_objects:.0%} of what may be objects"
                yield RowWarning("unlike" if difference else "unsure", join_notes(difference, doubt, _ADVICE))


def measure_uncertainty(probabilities: Plane) -> Uncertainty:
    """Return how many of a plane's valid pixels are neither clearly objects nor clearly background."""
    valid = possible = certain = 0
    for strip in probabilities.strips():
        values = strip.select(strip.values)
        valid += values.size
        possible += int(np.count_nonzero(values > _POSSIBLE_PROBABILITY))
        certain += int(np.count_nonzero(values > _CERTAIN_PROBABILITY))
    return Uncertainty((possible - certain) / max(possible, 1), (possible - certain) / max(valid, 1))


@record
class _CutPrediction(Prediction):
    """A prediction for a whole image, of which only a region is valid."""

    whole: Prediction
    region: Plane  # only which of its pixels are valid matters

    def get_plane(self, name: str) -> Plane:
        """Return one of the whole prediction's planes, masked outside the region."""
        plane = self.whole.get_plane(name)

        def read_strips() -> Iterator[Strip]:
            """Yield the plane's strips, valid only where the region's are too."""
            for strip, region in zip(plane.strips(), self.region.strips(), strict=True):
                masks = [valid for valid in (strip.valid, region.valid) if valid is not None]
                yield Strip(strip.values, np.logical_and.reduce(masks) if masks else None)

        return replace(plane, strips=read_strips)


def apply_model(position: Sequence[Frame], settings: Settings, region: Plane | None, truth: Plane | None) -> Channel:
    """Return a channel that holds each pixel's probability of being an object, by the model in the settings.

    `position` holds the frames of all channels at one scene, time and slice, or only that of `--channel`. Pixels
    outside `region` are masked, and `truth` is just passed on. Nothing is computed until the pixels are read.
    """
    assert settings.model
    channels = _read_model_inputs(position, settings.model.channels, settings, region)
    planes = _list_planes(channels)
    if region and settings.model.looks_beyond_region:
        whole = settings.model.predict(read_model_planes(position, settings.model.channels, settings))
        prediction: Prediction = _CutPrediction(whole.skip_outside(planes[0]), planes[0])
    else:
        prediction = settings.model.predict(planes)
    return ModelChannel(
        MODEL_CHANNEL,
        ImageValues(prediction.get_plane(OBJECTS)),
        channels[0].frame,
        tuple(dict.fromkeys(warning for channel in channels for warning in channel.warnings)),
        channels[0].masked_counts,
        truth,
        model=settings.model,
        prediction=prediction,
        inputs=channels,
        position=position,
    )


def read_model_planes(position: Sequence[Frame], names: tuple[str, ...], settings: Settings) -> list[Plane]:
    """Return a model's input images, one for each channel in `names`, from the frames at one scene, time and slice."""
    return _list_planes(_read_model_inputs(position, names, settings))


def _list_planes(channels: Sequence[Channel]) -> list[Plane]:
    """Return each channel's pixels, as a model takes them."""
    return [channel.values.plane for channel in channels if channel.values.plane]


def _read_model_inputs(
    position: Sequence[Frame], names: tuple[str, ...], settings: Settings, region: Plane | None = None
) -> list[Channel]:
    """Extract the channels `names`, which a model reads, from the frames at one scene, time and slice.

    `--channel` takes their place if it is given. Pixels outside `region` are masked. Raise `InputError` if a channel is
    missing.
    """
    first = position[0]
    if settings.channel:
        return [extract_channel(first, settings.channel, settings, region)]
    if names == COLOUR:
        if not first.rgb:
            raise InputError("the model has learned from colour, and this is not an RGB picture")
        # The luma tells which pixels are masked, as it does without a model.
        colours = (extract_channel(first, name, Settings()) for name in COLOUR[1:])
        return [extract_channel(first, "luma", settings, region), *colours]
    return [extract_channel(*_find_frame(position, names, index), settings, region) for index in range(len(names))]


def _find_frame(position: Sequence[Frame], names: tuple[str, ...], index: int) -> tuple[Frame, str]:
    """Return the frame that holds the model's channel `names[index]`, and the `--channel` to take from that frame.

    `position` holds the frames of all channels at one scene, time and slice. Raise `InputError` if none of them fits,
    or several do.
    """
    name, first, frame_names = names[index], position[0], [frame.name for frame in position]
    matches = [frame for frame in position if is_channel_match(frame.name, name) or str(frame.channel) == name]
    if len(matches) == 1:
        return matches[0], "luma"
    if matches:
        raise InputError(f"several of its channels are called {name}")
    if (
        len(position) == len(names)
        and not (any(frame_names) or first.rgb)
        and (is_custom_channel_name(name) or len(names) > 1)
    ):
        return position[index], "luma"  # without names, only the order can tell
    if len(position) == 1 and not is_custom_channel_name(name) and (first.rgb or name == "luma" or names == ("0",)):
        return first, name
    if name == "luma":
        raise InputError("the model reads one channel, and it has several: choose one with --channel")
    present = (
        ", ".join(frame_names)
        if all(frame_names)
        else "colour"
        if first.rgb
        else format_count(len(position), "channel")
    )
    raise InputError(f"it has no channel {name}: the model reads {', '.join(names)}, and it has {present}")
