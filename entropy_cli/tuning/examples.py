"""The labelled frames that `tune` learns from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from entropy_cli.core.errors import InputError, UsageError
from entropy_cli.core.learned_model import Model
from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.core.records import lazy, record
from entropy_cli.core.settings import DERIVED_CHANNELS, Settings, channel_name
from entropy_cli.images.model import Frame, Picture
from entropy_cli.pipeline.channels import Channel, answers_to, pixel_channel
from entropy_cli.pipeline.inputs import OpenInput, channels_of
from entropy_cli.pipeline.masks.frames import MaskFrames
from entropy_cli.tuning.cores import TrueObjects

T = TypeVar("T")
_OF_COLOUR = (None, "r", "g", "b", *(name for name in DERIVED_CHANNELS if name != "lab-l"))  # L is all but luma


class ObjectFrames(MaskFrames):
    """Truth that numbers its objects, from 1 up. A mask's objects are its connected parts."""

    def plane_of(self, mask: Frame, image: Frame) -> Plane:
        from entropy_cli.measuring.labelling import numbers_in
        from entropy_cli.measuring.splitting import connected

        meaning = self.meaning
        is_mask_with_void = meaning.has_void and len(meaning.values) == 3
        if self.invert or is_mask_with_void or not meaning.numbers_objects:
            objects = super().plane_of(mask, image).whole()
            return Plane.of(connected(objects.filled(False)), objects.valid)
        meaning.check_whole_numbers()
        labels = meaning.without_void(meaning.labels(mask)).whole()
        numbers = numbers_in([Plane.of(labels.filled())])
        return Plane.of(numbers.searchsorted(labels.filled()).astype("i4"), labels.valid)

    def doubt(self) -> str:
        return self.meaning.doubt_as_mask() if self.meaning.has_void else self.meaning.doubt_as_labels()


@record
class Example:
    """One position of one input, with all of its channels that may be chosen."""

    name: str
    index: int
    # By `--channel`. The plane is not zero on objects, and valid where labelled.
    frames: dict[str | None, tuple[Frame, Plane]]
    known: Channel | None = None  # in place of all these: what the `model` makes of it
    model: Model | None = None

    @property
    def title(self) -> str:
        return f"{self.name}, frame {self.index}" if self.index else self.name

    @property
    def position(self) -> list[Frame]:
        return sorted({frame for frame, _ in self.frames.values()}, key=lambda frame: frame.channel or 0)

    def labels(self, channel: str | None = None) -> Plane:
        """A model goes by those of the first channel."""
        return self.frames.get(channel, next(iter(self.frames.values())))[1]

    def channel(self, settings: Settings) -> Channel:
        """As the commands get it."""
        if self.known:
            return self.known
        position = self.position if settings.model and not settings.channel else [self.frames[settings.channel][0]]
        return channels_of(position, settings, None, self.labels(settings.channel).map(_is_object, bool))[0]

    def judged_by(self, settings: Settings) -> Example:
        """With the channel of these settings' model in place of its own, whatever settings are then tried."""
        channel = self.channel(settings)
        channel.border()  # which computes it, here and not in several threads at once
        return replace(self, known=channel, model=settings.model)

    def within(self, region: Plane) -> Example:
        """With only that part of its labels."""
        parts = {labels: _within(labels, region).cached() for _, labels in self.frames.values()}
        return replace(self, frames={name: (frame, parts[labels]) for name, (frame, labels) in self.frames.items()})

    @lazy
    def objects(self) -> TrueObjects:
        return TrueObjects.of(self.labels())

    @lazy
    def class_sizes(self) -> tuple[int, int]:
        """The pixels that are labelled as background, and as objects."""
        sizes = np.zeros(2, int)
        for strip in self.labels().strips():
            labelled = strip.select(strip.values)
            sizes += labelled.size - np.count_nonzero(labelled), np.count_nonzero(labelled)
        return int(sizes[0]), int(sizes[1])


def _is_object(labels: Strip) -> Array:
    return labels.values.astype(bool, copy=False)


def examples_in(name: str, image: OpenInput, settings: Settings, most: int) -> list[Example]:
    """At most so many of the positions that have labels, evenly spread."""
    if not isinstance(image.data, Picture):
        raise InputError("it is a histogram, not an image")
    image.layout(settings)  # which checks the channel
    labelled = sorted({frame.index for frame, labels in labelled_frames(image, settings) if _has_labels(labels)})
    examples = {index: Example(name, index, {}) for index in evenly_spread(labelled, most)}
    for frame, labels in labelled_frames(image, settings):
        if frame.index in examples:
            examples[frame.index].frames.update(dict.fromkeys(choices_in(frame, image.data, settings), (frame, labels)))
    for example in examples.values():  # what cannot be decoded must fail now, under its own name
        for frame in {frame for frame, _ in example.frames.values()}:
            if not pixel_channel(frame, settings.channel or "luma", settings).sample.summary.total:
                raise InputError("it has no valid pixel")
    return list(examples.values())


def common_channels(examples: Sequence[Example]) -> list[str | None]:
    """Each under one name: its own if it has the same throughout, since files may differ in their order."""
    first = examples[0].frames
    common = [name for name in first if all(name in example.frames for example in examples)]
    if not common:
        raise UsageError("the labelled images have no channel in common: tune each kind of image on its own")
    if None in common and not any(_has_colour(example.frames[None][0]) for example in examples):
        return [None]
    named = {first[name][0] for name in common if answers_to(first[name][0].name, name)}
    return [name for name in common if not (name and name.isdigit() and first[name][0] in named)]


def _has_colour(frame: Frame) -> bool:
    """Gray pictures are often saved as RGB."""
    return frame.rgb and any((block[..., 1:3] != block[..., :1]).any() for block in frame.blocks(0))


def evenly_spread(items: Sequence[T], most: int) -> list[T]:
    return [items[at * len(items) // most] for at in range(most)] if len(items) > most else list(items)


def labelled_frames(image: OpenInput, settings: Settings) -> Iterator[tuple[Frame, Plane]]:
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


def choices_in(frame: Frame, picture: Picture, settings: Settings) -> list[str | None]:
    """The values of `--channel` that lead to this frame."""
    if settings.channel:
        return [settings.channel]
    if frame.channel is None:
        return list(_OF_COLOUR) if frame.rgb else [None]
    names = picture.layout.channel_names
    is_unique = len({name.casefold() for name in names}) == picture.layout.channels
    own = [channel_name(frame.name)] if is_unique and (frame.name[:1].isalpha() or frame.name[:1] == "_") else []
    return [*own, str(frame.channel)]
