"""Opening the positions of the inputs for the page, and reading any window of them, to threshold or to display.

A *position* is the frames of all channels at one page, slice or time point of an input. An *overview* is a shrunken
copy of a whole frame, which the page shows until the user zooms in.
"""

from __future__ import annotations

import math
import weakref
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from entropy_cli.batch.inputs import Input
from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, Strip
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Blocks, Frame, Picture
from entropy_cli.paint.layers import Window
from entropy_cli.pipeline.channels import Channel, composite_on_white, extract_channel, is_channel_match
from entropy_cli.pipeline.inputs import OpenInput, make_channels, open_data
from entropy_cli.report.preview import find_display_range, scale_to_uint8
from entropy_cli.tuning.examples import list_channel_choices

OVERVIEW_SIDE = 1600  # pixels; the limit to an overview's longer side
_CONTRAST_PIXELS = 1 << 18  # about so many of an overview's pixels, or a few times more, set its contrast
# White is at most so many times as far from black as that percentile is, or a bright speck would leave all else dark.
_MAX_HEADROOM = 5
_USUAL_PERCENTILE = 99
_COLOUR_TITLE = "colour"  # in the page's menu of channels, for an RGB frame in its colours


class PositionKey(NamedTuple):
    """The two numbers by which the page names a position. The fields' names are keys of its JSON."""

    input: int  # the index in the list of inputs
    position: int  # the index within that input


class Contrast(NamedTuple):
    """How the user has changed the contrast with which a channel is shown at first."""

    brightness: float = 0  # each unit halves the range from black to white
    black: float = 0  # the fraction of that range, from its lower end, that is shown as black too


class DisplayChannel(NamedTuple):
    """An entry of the page's menu of channels."""

    title: str
    frame: Frame
    channel: str | None  # what to take from the frame, as `--channel` names it; None for all three colours
    option: str | None  # the `--channel` that gives it from the input; None if it needs none


class OpenPosition:
    """The frames of one position of an input, whose file stays open for as long as anything refers to this object.

    If `position` is None, the input's middle position is opened.
    """

    def __init__(self, source: Input, position: int | None, settings: Settings, max_pixels: int | None) -> None:
        resources = ExitStack()
        weakref.finalize(self, resources.close)
        data = resources.enter_context(open_data(source.name, settings, max_pixels, source.content))
        if not isinstance(data, Picture):
            raise InputError("it is a histogram, not an image")
        self.file, self.position_count = data, data.layout.position_count
        self.position = self.position_count // 2 if position is None else position
        if self.position >= self.position_count:
            raise InputError(f"it has no frame {self.position}")
        if data.layout.has_channels:
            self.frames = [frame for frame in data.frames(0) if frame.index == self.position]
        else:  # going straight to the frame avoids reading a document's other pages
            self.frames = list(islice(data.frames(self.position), 1))
        self.shape = self.frames[0].shape
        self.whole_window = Window.from_shape(self.shape)
        self.display_channels = self._list_display_channels()
        self._overviews: dict[Frame, Frame] = {}  # by the full-sized frame
        self._first_ranges: dict[int, tuple[float, float]] = {}  # by the index in `display_channels`

    def _list_display_channels(self) -> list[DisplayChannel]:
        """Return the web page's menu of channels: for RGB, the colours and each derived channel; else each frame."""
        first = self.frames[0]
        if first.rgb:
            names = list_channel_choices(first, self.file, Settings())
            gray_channels = (DisplayChannel(name or "luma", first, name or "luma", name or "luma") for name in names)
            return [DisplayChannel(_COLOUR_TITLE, first, None, None), *gray_channels]
        if first.channel is None:
            return [DisplayChannel("gray", first, "luma", None)]
        options = (list_channel_choices(frame, self.file, Settings())[0] for frame in self.frames)
        return [
            DisplayChannel(frame.name or f"channel {frame.channel}", frame, "luma", option)
            for frame, option in zip(self.frames, options, strict=True)
        ]

    def find_display_index(self, channel: str | None) -> int:
        """Return the index in `display_channels` of the channel that `--channel` names, or 0 if it names none."""
        for index, (title, frame, _, option) in enumerate(self.display_channels):
            if option == channel or is_channel_match(title, channel) or str(frame.channel) == (channel or ""):
                return index
        return 0

    def crop_frames(self, frames: list[Frame], window: Window) -> list[Frame]:
        """Return some of `self.frames`, cropped to the window. Unless that is the whole, they are read to memory."""
        return frames if window == self.whole_window else [_crop_frame(frame, window) for frame in frames]

    def read_channel(self, window: Window, settings: Settings) -> Channel:
        """Return the channel that a command with these settings would threshold, if the window were the whole image."""
        image, frames = OpenInput(self.file), self.frames
        image.find_chosen_layout(settings)  # this raises an error if the image has no such channel
        if self.file.layout.has_channels and (settings.channel or not settings.model):
            chosen = [frame.channel for _, frame in image.read_chosen_frames(settings) if frame.index == self.position]
            frames = [frame for frame in frames if frame.channel in chosen[:1]]
            if not frames:
                raise InputError(f"it has no channel {settings.channel} here")
        return make_channels(self.crop_frames(frames, window), settings, None, None)[0]

    def render_window(self, display_index: int, window: Window, max_side: int, contrast: Contrast) -> Array:
        """Return a rectangle of one of `display_channels` as uint8 (y, x) or (y, x, 3), at most `max_side` a side."""
        _, frame, channel, _ = self.display_channels[display_index]
        if window == self.whole_window:
            frame = self._read_overview(frame)
            window = Window.from_shape(frame.shape)
        values = _read_display_values(_crop_frame(frame, window, window.compute_step(max_side)), channel)
        return scale_to_uint8(values.filled(), self.find_contrast_range(display_index, contrast))

    def find_contrast_range(self, display_index: int, contrast: Contrast) -> tuple[float, float]:
        """Return the values of one of `display_channels` that are shown as black and as white, in the data's units.

        They come from a shrunken copy of the whole frame, so that they are the same in every rectangle.
        """
        if display_index not in self._first_ranges:
            self._first_ranges[display_index] = self._measure_first_range(display_index)
        low, high = self._first_ranges[display_index]
        span = (high - low) / 2**contrast.brightness
        return low + contrast.black * span, low + span

    def _measure_first_range(self, display_index: int) -> tuple[float, float]:
        """Return the values of one of `display_channels` that are black and white until the user changes that."""
        _, frame, channel, _ = self.display_channels[display_index]
        overview = self._read_overview(frame)
        step = max(1, math.isqrt(math.prod(overview.shape) // _CONTRAST_PIXELS))
        sample = _read_display_values(_crop_frame(overview, Window.from_shape(overview.shape), step), channel)
        low, high = map(float, find_display_range(sample))
        values = sample.select(sample.values)
        if values.size and (usual := float(np.percentile(values.astype(float), _USUAL_PERCENTILE))) > low:
            high = min(high, low + _MAX_HEADROOM * (usual - low))
        return low, high

    def _read_overview(self, frame: Frame) -> Frame:
        """Return the shrunken copy of one of the position's frames. It is made only once."""
        if frame not in self._overviews:
            step = self.whole_window.compute_step(OVERVIEW_SIDE)
            self._overviews[frame] = _crop_frame(frame, self.whole_window, step)
        return self._overviews[frame]


def _read_display_values(frame: Frame, channel: str | None) -> Strip:
    """Return a channel of a small frame, (y, x); or for None its colours on a white background, (y, x, 3)."""
    if channel is None:
        colours = np.concatenate(list(composite_on_white(frame).blocks(0)))[..., :3]
        return Strip(colours, np.isfinite(colours))
    plane = extract_channel(frame, channel, Settings()).values.plane
    assert plane
    return plane.whole()


def _crop_frame(frame: Frame, window: Window, step: int = 1) -> Frame:
    """Return a frame, held in memory, of every `step`-th row and column of a window of this frame."""

    def crop_blocks(blocks: Blocks) -> Blocks:
        """Read the window from a frame's `blocks` at once, and return a like function that yields it from memory."""
        pixels = window.cut_from(blocks(window.top), step)
        return lambda top: iter([pixels[top:]])

    height, width = (-(-side // step) for side in window.shape)
    coverage = frame.coverage and crop_blocks(frame.coverage)
    return replace(frame, shape=(height, width), blocks=crop_blocks(frame.blocks), coverage=coverage)


class PositionCache:
    """Opens the inputs' positions by number, and remembers each for as long as it is in use."""

    def __init__(self, inputs: list[Input], settings: Settings, max_pixels: int | None) -> None:
        self.inputs, self.settings, self.max_pixels = inputs, settings, max_pixels
        self._in_use = weakref.WeakValueDictionary[tuple[int, int | None], OpenPosition]()
        self._latest: OpenPosition | None = None

    def open(self, input_index: int, position: int | None) -> OpenPosition:
        """Return an input's frames at one page, slice or time point, opening the file unless they are still in use.

        A `position` of None stands for the middle one.
        """
        image = self._in_use.get((input_index, position))
        if image is None:
            image = OpenPosition(self.inputs[input_index], position, self.settings, self.max_pixels)
            image = self._in_use.setdefault((input_index, image.position), image)
        self._latest = image  # this keeps it open, since requests for the same position come in a row
        return image
