"""The labelled frames that `tune` learns from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from entropy_cli.core.errors import InputError, UsageError
from entropy_cli.core.planes import Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.core.settings import DERIVED_CHANNELS, Settings, channel_name
from entropy_cli.images.model import Frame, Picture
from entropy_cli.pipeline.channels import Channel, answers_to, pixel_channel
from entropy_cli.pipeline.inputs import OpenInput

T = TypeVar("T")
_OF_COLOUR = ("luma", "r", "g", "b", *(name for name in DERIVED_CHANNELS if name != "lab-l"))  # L is all but luma


@record
class Example:
    """One position of one input, with all of its channels that may be chosen."""

    name: str
    index: int
    frames: dict[str, tuple[Frame, Plane]]  # by `--channel`. The plane is true on objects, and valid where labelled.

    def channel(self, settings: Settings) -> Channel:
        frame, labels = self.frames[settings.channel or "luma"]
        return pixel_channel(frame, settings.channel or "luma", settings, truth=labels)


def examples_in(name: str, image: OpenInput, settings: Settings, most: int) -> list[Example]:
    """At most so many of the positions that have labels, evenly spread."""
    if not isinstance(image.data, Picture):
        raise InputError("it is a histogram, not an image")
    image.layout(settings)  # which checks the channel
    labelled = sorted({frame.index for frame, labels in _frames(image, settings) if _has_labels(labels)})
    examples = {index: Example(name, index, {}) for index in evenly_spread(labelled, most)}
    for frame, labels in _frames(image, settings):
        if frame.index in examples:
            examples[frame.index].frames.update(dict.fromkeys(_channels(frame, image.data, settings), (frame, labels)))
    for example in examples.values():  # what cannot be decoded must fail now, under its own name
        for frame in {frame for frame, _ in example.frames.values()}:
            if not pixel_channel(frame, settings.channel or "luma", settings).sample.summary.total:
                raise InputError("it has no valid pixel")
    return list(examples.values())


def common_channels(examples: Sequence[Example]) -> list[str]:
    """Each under one name: its own if it has the same throughout, since files may differ in their order."""
    first = examples[0].frames
    common = [name for name in first if all(name in example.frames for example in examples)]
    if not common:
        raise UsageError("the labelled images have no channel in common: tune each kind of image on its own")
    named = {first[name][0] for name in common if answers_to(first[name][0].name, name)}
    return [name for name in common if not (name.isdigit() and first[name][0] in named)]


def evenly_spread(items: Sequence[T], most: int) -> list[T]:
    return [items[at * len(items) // most] for at in range(most)] if len(items) > most else list(items)


def _frames(image: OpenInput, settings: Settings) -> Iterator[tuple[Frame, Plane]]:
    assert image.truth and isinstance(image.data, Picture)
    for ordinal, frame in image.chosen_frames(settings):
        labels = image.truth.plane_for(frame, ordinal, image.data.layout)
        yield frame, _within(labels, image.mask.plane_for(frame, ordinal, image.data.layout)) if image.mask else labels


def _within(labels: Plane, region: Plane) -> Plane:
    def strips() -> Iterator[Strip]:
        for labelled, inside in zip(labels.strips(), region.strips(), strict=True):
            yield Strip(labelled.values, inside.values if labelled.valid is None else inside.values & labelled.valid)

    return replace(labels, strips=strips)


def _has_labels(labels: Plane) -> bool:
    return any(strip.valid is None or strip.valid.any() for strip in labels.strips())


def _channels(frame: Frame, picture: Picture, settings: Settings) -> list[str]:
    if settings.channel:
        return [settings.channel]
    if frame.channel is None:
        return list(_OF_COLOUR) if frame.rgb else ["luma"]
    names = picture.layout.channel_names
    is_unique = len({name.casefold() for name in names}) == picture.layout.channels
    own = [channel_name(frame.name)] if is_unique and frame.name[:1].isalpha() else []
    return [*own, str(frame.channel)]
