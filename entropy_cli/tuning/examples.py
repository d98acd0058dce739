"""The labelled frames that `tune` learns from, and loading them from files or arrays.

In a label file of several planes, those with nothing painted are unlabelled. If the whole file is blank, it says that
its image has no object, and gives *negative* examples.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from entropy_cli.core.errors import InputError, RowWarning, UsageError
from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.core.records import lazy, record
from entropy_cli.core.settings import DERIVED_CHANNELS, Settings, normalise_channel_name
from entropy_cli.images.model import Frame, Picture
from entropy_cli.models.base import Model
from entropy_cli.models.labels import Labels
from entropy_cli.models.training import TrainingImage, WholeFrame
from entropy_cli.pipeline.channels import Channel, extract_channel, is_channel_match
from entropy_cli.pipeline.inputs import OpenInput, make_channels
from entropy_cli.pipeline.model_channel import read_model_planes

T = TypeVar("T")

MAX_EXAMPLES = 24  # more would cost time and memory, and add little
# What is tried on an RGB picture; None is its luma. L* is nearly the same, and so is not tried.
_COLOUR_CHANNELS = (None, "r", "g", "b", *(name for name in DERIVED_CHANNELS if name != "lab-l"))


@record
class WholePosition:
    """The full-sized frames of a position, of which the painting page takes only a window at a time."""

    key: Hashable  # what tells it from the other positions of all inputs
    read_frames: Callable[[], Sequence[Frame]]

    def select_channels(self, channels: tuple[str, ...], settings: Settings) -> WholeFrame:
        """Return a lazy reader of these channels of the uncropped image, as the planes that a model takes."""
        return WholeFrame(self.key, lambda: read_model_planes(self.read_frames(), channels, settings))


@record
class Example:
    """One labelled position of one input, with every channel that tuning may choose."""

    name: str  # of its input
    index: int  # of its position
    frames: dict[str | None, tuple[Frame, Plane]]  # by `--channel`: the frame, and its labels as in `Labels.plane`
    cut_from: WholePosition | None = None
    model: Model | None = None
    predicted: Channel | None = None  # what that model makes of it, which then takes the place of all channels

    @staticmethod
    def from_frames(
        name: str,
        labelled: Sequence[tuple[Frame, Plane]],
        picture: Picture,
        settings: Settings,
        cut_from: WholePosition | None = None,
    ) -> Example:
        """Return a labelled example from the (frame, labels) of each channel at one page or slice of a file.

        `name` is the input's. If the frames are crops, `cut_from` reads the uncropped image.
        """
        frames = {choice: pair for pair in labelled for choice in list_channel_choices(pair[0], picture, settings)}
        return Example(name, labelled[0][0].index, frames, cut_from)

    @property
    def title(self) -> str:
        """The example's name for a user: its input's, with the frame's number if that is not the first."""
        return f"{self.name}, frame {self.index}" if self.index else self.name

    @property
    def position(self) -> list[Frame]:
        """The example's frames (2-D images), one for each channel, in the channels' order."""
        return sorted({frame for frame, _ in self.frames.values()}, key=lambda frame: frame.channel or 0)

    def get_labels(self, channel: str | None = None) -> Plane:
        """Return the user's labels for a value of `--channel`, or else the first channel's, which a model learns."""
        return self.frames.get(channel, next(iter(self.frames.values())))[1]

    @lazy
    def labels(self) -> Labels:
        """The user's labels on the example's first channel, with the sizes of their classes and objects."""
        return Labels(self.get_labels())

    @property
    def is_negative(self) -> bool:
        """Whether the labels mark only background."""
        return not self.labels.class_sizes.objects

    def read_channel(self, settings: Settings) -> Channel:
        """Return the channel that a command with these settings would threshold, with the labels as its truth."""
        if self.predicted:
            return self.predicted
        position = self.position if settings.model and not settings.channel else [self.frames[settings.channel][0]]
        return make_channels(position, settings, None, self.get_labels(settings.channel).map(_is_object, bool))[0]

    def apply_model(self, settings: Settings) -> Example:
        """Return a copy of the example that holds the probabilities which `settings.model` predicts for it.

        Those then take the place of its channels, whatever settings are tried on the copy.
        """
        channel = self.read_channel(settings)
        channel.find_border()  # which computes the prediction, here and not in several threads at once
        return replace(self, predicted=channel, model=settings.model)

    def restrict_labels(self, region: Plane) -> Example:
        """Return a copy of the example whose labels count only where the boolean image `region` is true."""
        parts = {labels: _restrict(labels, region).cached() for _, labels in self.frames.values()}
        return replace(self, frames={name: (frame, parts[labels]) for name, (frame, labels) in self.frames.items()})

    def as_training_image(self, channels: tuple[str, ...], settings: Settings) -> TrainingImage:
        """Return these channels of the example, with its labels and pixel size, as a model's trainer takes them.

        The same channels give the same object, so a trainer can cache its work.
        """
        if channels not in self._training_images:
            pixel_size = self.position[0].metadata.pixel_size
            self._training_images[channels] = TrainingImage(
                partial(read_model_planes, self.position, channels, settings),
                self.labels,
                pixel_size.microns if pixel_size else None,
                self.cut_from.select_channels(channels, settings) if self.cut_from else None,
            )
        return self._training_images[channels]

    @lazy
    def _training_images(self) -> dict[tuple[str, ...], TrainingImage]:
        """The cache of `as_training_image`: the example in a trainer's form, by the tuple of channels."""
        return {}


@record
class LoadedInput:
    """What came of loading one labelled input."""

    examples: Sequence[Example] = ()
    warnings: list[RowWarning] = field(default_factory=list)  # about its labels and its mask
    error: Exception | None = None


def load_examples(
    names: Sequence[str], open_input: Callable[[int], OpenInput], settings: Settings
) -> Iterator[tuple[int, LoadedInput]]:
    """Load up to `MAX_EXAMPLES` examples, evenly spread over the inputs and over each input's labelled positions.

    `open_input` takes an index into `names`, and returns that input with its labels as its `truth`. For each input that
    is used, this yields its index and what came of it. An error is yielded and not raised, so the rest can still serve.
    """
    chosen = choose_evenly(range(len(names)), MAX_EXAMPLES)
    for index in chosen:
        try:
            loaded = _load_input(names[index], open_input(index), settings, MAX_EXAMPLES // len(chosen))
        except Exception as error:
            loaded = LoadedInput(error=error)
        yield index, loaded


def read_examples(name: str, image: OpenInput, settings: Settings, max_count: int) -> list[Example]:
    """Return up to `max_count` of an input's labelled pages or slices, evenly spread, as examples to tune on.

    Raise `InputError` if the input is a histogram, or if one of those frames has no valid pixel.
    """
    return list(_load_input(name, image, settings, max_count).examples)


def _load_input(name: str, image: OpenInput, settings: Settings, max_count: int) -> LoadedInput:
    """Return the examples that `read_examples` describes, with what the user should know of the input's labels."""
    if not isinstance(image.data, Picture):
        raise InputError("it is a histogram, not an image")
    image.find_chosen_layout(settings)  # which checks the channel
    painted = _find_painted_planes(image, settings)
    indices = sorted({frame.index for frame, labels in _pair_frames(image, settings, painted) if _has_labels(labels)})
    positions: dict[int, list[tuple[Frame, Plane]]] = {index: [] for index in choose_evenly(indices, max_count)}
    for frame, labels in _pair_frames(image, settings, painted):
        if frame.index in positions:
            positions[frame.index].append((frame, labels))
    examples = [Example.from_frames(name, labelled, image.data, settings) for labelled in positions.values()]
    for example in examples:  # what cannot be decoded must fail now, under its input's name
        for frame in example.position:
            if not extract_channel(frame, settings.channel or "luma", settings).values.summary.total:
                raise InputError("it has no valid pixel")
    warnings = [warning for mask in (image.truth, image.mask) if mask for warning in mask.warnings]
    if painted and examples:
        warnings += (RowWarning("mask", text) for text in _describe_planes_used(image, painted, examples))
    return LoadedInput(examples, warnings)


def _describe_planes_used(
    image: OpenInput, painted: dict[int, list[int]], examples: Sequence[Example]
) -> Iterator[str]:
    """Yield remarks on which planes of an input's label file became `examples`, unless plainly all of them did.

    `painted` is from `_find_painted_planes`.
    """
    assert image.truth and isinstance(image.data, Picture)
    layout = image.data.layout
    if len(examples) < layout.position_count:
        rest = "; those with nothing painted count as unlabelled" if len(painted) < layout.position_count else ""
        yield f"{len(painted)} of its {layout.position_count} planes are painted, and {len(examples)} used{rest}"
    if image.truth.pair_with(layout).is_shared_by_channels:
        return
    if any(map(_has_differing_labels, examples)):
        yield "its channels have different labels, and each is scored against its own labels; choose one with --channel"
    elif layout.has_channels and all(len(ordinals) == 1 for ordinals in painted.values()):
        yield f"1 of its {layout.channels} channels is painted, and those labels are used for all of them"


def pair_with_labels(image: OpenInput, settings: Settings) -> Iterator[tuple[Frame, Plane]]:
    """Yield each labelled frame that `--channel` allows, with its labels as far as they lie within the input's mask.

    A frame whose plane of labels is blank takes those of the first painted channel at its position, if there is any.
    """
    return _pair_frames(image, settings, _find_painted_planes(image, settings))


def _pair_frames(image: OpenInput, settings: Settings, painted: dict[int, list[int]]) -> Iterator[tuple[Frame, Plane]]:
    """Yield the frames and labels that `pair_with_labels` describes, given the result of `_find_painted_planes`."""
    assert image.truth and isinstance(image.data, Picture)
    layout = image.data.layout
    for ordinal, frame in image.read_chosen_frames(settings):
        if ordinals := painted.get(frame.index) if painted else [ordinal]:
            labels = image.truth.read_plane_for(frame, ordinal if ordinal in ordinals else ordinals[0], layout)
            region = image.mask and image.mask.read_plane_for(frame, ordinal, layout)
            yield frame, _restrict(labels, region) if region else labels


def _find_painted_planes(image: OpenInput, settings: Settings) -> dict[int, list[int]]:
    """Return, by the index of the position, the ordinals of an input's frames whose labels have something painted.

    All channels are looked at, whatever `--channel` says. The result is empty if the label file has a single plane, or
    is blank throughout; every plane then counts as it is.
    """
    assert image.truth and isinstance(image.data, Picture)
    painted: dict[int, list[int]] = {}
    if image.truth.picture.layout.frames > 1:
        for ordinal, frame in image.read_chosen_frames(replace(settings, channel=None)):
            if _is_painted(image.truth.read_plane_for(frame, ordinal, image.data.layout), image.truth.invert):
                painted.setdefault(frame.index, []).append(ordinal)
    return painted


def list_channel_choices(frame: Frame, picture: Picture, settings: Settings) -> list[str | None]:
    """Return the values of `--channel` that lead to this frame of a picture. None stands for giving no `--channel`."""
    if settings.channel:
        return [settings.channel]
    if frame.channel is None:
        return list(_COLOUR_CHANNELS) if frame.rgb else [None]
    is_unique = len({name.casefold() for name in picture.layout.channel_names}) == picture.layout.channels
    has_usable_name = is_unique and (frame.name[:1].isalpha() or frame.name[:1] == "_")
    return [normalise_channel_name(frame.name), str(frame.channel)] if has_usable_name else [str(frame.channel)]


def find_common_channels(examples: Sequence[Example]) -> list[str | None]:
    """Return one value of `--channel` for each channel that all the examples have; `UsageError` if there is none.

    The value is the channel's name if that is the same throughout, since files may differ in their order; and otherwise
    its index. None stands for giving no `--channel`.
    """
    first = examples[0].frames
    common = [name for name in first if all(name in example.frames for example in examples)]
    if not common:
        raise UsageError("the labelled images have no channel in common: tune each kind of image on its own")
    if None in common and not any(_has_colour(example.frames[None][0]) for example in examples):
        return [None]
    named = {first[name][0] for name in common if is_channel_match(first[name][0].name, name)}
    return [name for name in common if not (name and name.isdigit() and first[name][0] in named)]


def choose_evenly(items: Sequence[T], max_count: int) -> list[T]:
    """Return at most so many of the items, in order and evenly spaced, beginning with the first."""
    if len(items) <= max_count:
        return list(items)
    return [items[i * len(items) // max_count] for i in range(max_count)]


def _is_object(labels: Strip) -> Array:
    """Return a strip of labels as booleans, which are true on any object."""
    return labels.values.astype(bool, copy=False)


def _has_colour(frame: Frame) -> bool:
    """Return whether a frame has a pixel that is not gray. Gray pictures are often saved as RGB."""
    return frame.rgb and any((block[..., 1:3] != block[..., :1]).any() for block in frame.blocks(0))


def _has_labels(labels: Plane) -> bool:
    """Return whether any pixel is labelled."""
    return any(strip.valid is None or strip.valid.any() for strip in labels.strips())


def _is_painted(labels: Plane, is_inverted: bool) -> bool:
    """Return whether a plane of labels marks an object, or marks only a part of the image as background, as strokes do.

    `is_inverted` stands for `--invert-truth`, under which a plane that was left black is all object, and still blank.
    """
    has_objects = has_background = has_unlabelled = False
    for strip in labels.strips():
        has_objects |= bool(strip.filled(False).any())
        has_background |= not strip.filled(True).all()
        has_unlabelled |= strip.valid is not None and not strip.valid.all()
    return has_objects + has_background + has_unlabelled > 1 or (has_objects and not is_inverted)


def _has_differing_labels(example: Example) -> bool:
    """Return whether an example's channels disagree on which pixels are objects."""
    first, *others = dict.fromkeys(labels for _, labels in example.frames.values())
    pairs = (pair for labels in others for pair in zip(first.strips(), labels.strips(), strict=True))
    return any(not np.array_equal(left.filled() != 0, right.filled() != 0) for left, right in pairs)


def _restrict(labels: Plane, region: Plane) -> Plane:
    """Return the labels, valid only where a boolean plane is true as well."""

    def read_strips() -> Iterator[Strip]:
        """Yield the labels in strips of rows, with the pixels outside `region` marked as invalid."""
        for labelled, inside in zip(labels.strips(), region.strips(), strict=True):
            yield Strip(labelled.values, inside.values if labelled.valid is None else inside.values & labelled.valid)

    return replace(labels, strips=read_strips)
