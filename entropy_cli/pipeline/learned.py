"""A model in place of a channel: the channels that it reads, and whether an image is like its examples."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import field

from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.learned_model import COLOUR
from entropy_cli.core.planes import Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import counted
from entropy_cli.filters.learned.channel import LearnedChannel
from entropy_cli.images.model import Frame
from entropy_cli.pipeline.channels import MODEL, Channel, answers_to, is_own_name, pixel_channel
from entropy_cli.stats.gather import Sample

_STRANGE = 0.25  # standard deviations
_OTHER_SIZE = 1.25
_CURE = "check its mask, and tune again with one like it among the examples"


@record
class ModelChannel(Channel):
    learned: LearnedChannel = field(kw_only=True)
    position: Sequence[Frame] = field(kw_only=True)

    @property
    def original(self) -> Plane | None:
        return self.learned.inputs[0]

    @property
    def cores(self) -> Plane | None:
        return self.learned.cores if self.learned.model.has_cores else None

    @property
    def notes(self) -> Iterator[str]:
        yield f"model {self.learned.model.digest}"
        assert self.frame
        if len(self.learned.inputs) > 1 and not self.frame.rgb:  # each channel has reasons of its own
            if missing := math.prod(self.frame.shape) - self.learned.valid_pixels:
                yield f"left out {counted(missing, 'pixel')}"
        else:
            yield from self._left_out_notes()

    def doubts(self) -> Iterator[RowWarning]:
        yield from self.warnings
        assert self.frame
        model, size = self.learned.model, self.frame.metadata.pixel_size
        own, usual = size.microns if size else None, model.pixel_microns
        if own and usual and max(own / usual, usual / own) > _OTHER_SIZE:
            yield RowWarning("unlike", f"its pixels are {own:.3g} um wide, and the examples' {usual:.3g} um; {_CURE}")
        elif len(self.position) > len(model.channels) > 1 and model.channels[0].isdigit():
            yield RowWarning("unlike", f"it has {len(self.position)} channels, and the examples {len(model.channels)}")
        elif self.learned.strangeness() > _STRANGE:
            yield RowWarning("unlike", f"it looks unlike the model's examples; {_CURE}")


def model_channel(position: Sequence[Frame], settings: Settings, region: Plane | None, truth: Plane | None) -> Channel:
    """From the frames of one position; under `--channel`, from that channel's."""
    model = settings.model
    assert model
    inputs = read_inputs(position, model.channels, settings, region)
    learned = LearnedChannel(model, [one.sample.plane for one in inputs if one.sample.plane])
    first, warnings = inputs[0], tuple(dict.fromkeys(warning for one in inputs for warning in one.warnings))
    sample = Sample(learned.objects)
    return ModelChannel(MODEL, sample, first.frame, warnings, first.left_out, truth, learned=learned, position=position)


def read_inputs(
    position: Sequence[Frame], channels: tuple[str, ...], settings: Settings, region: Plane | None = None
) -> list[Channel]:
    first = position[0]
    if settings.channel:
        return [pixel_channel(first, settings.channel, settings, region)]
    if channels == COLOUR:
        if not first.rgb:
            raise InputError("the model has learned from colour, and this is not an RGB picture")
        # The luma tells which pixels are left out, as it does without a model.
        colours = (pixel_channel(first, name, Settings()) for name in COLOUR[1:])
        return [pixel_channel(first, "luma", settings, region), *colours]
    return [pixel_channel(*_found(position, channels, at), settings, region) for at in range(len(channels))]


def input_planes(position: Sequence[Frame], channels: tuple[str, ...], settings: Settings) -> list[Plane]:
    return [one.sample.plane for one in read_inputs(position, channels, settings) if one.sample.plane]


def _found(position: Sequence[Frame], channels: tuple[str, ...], at: int) -> tuple[Frame, str]:
    """The frame that holds one of the model's channels, and what to take from it."""
    name, first, names = channels[at], position[0], [frame.name for frame in position]
    matches = [frame for frame in position if answers_to(frame.name, name) or str(frame.channel) == name]
    if len(matches) == 1:
        return matches[0], "luma"
    if matches:
        raise InputError(f"several of its channels are called {name}")
    if len(position) == len(channels) and not (any(names) or first.rgb) and (is_own_name(name) or len(channels) > 1):
        return position[at], "luma"  # without names, only the order can tell
    if len(position) == 1 and not is_own_name(name) and (first.rgb or name == "luma" or channels == ("0",)):
        return first, name
    if name == "luma":
        raise InputError("the model reads one channel, and it has several: choose one with --channel")
    own = ", ".join(names) if all(names) else "colour" if first.rgb else counted(len(position), "channel")
    raise InputError(f"it has no channel {name}: the model reads {', '.join(channels)}, and it has {own}")
