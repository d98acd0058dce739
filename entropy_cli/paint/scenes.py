"""One position of one input, open for the page: any part of it, as frames or as a picture."""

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
from entropy_cli.core.planes import Array, Number, Strip
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Blocks, Frame, Picture
from entropy_cli.paint.layers import Window
from entropy_cli.pipeline.channels import Channel, answers_to, on_white, pixel_channel
from entropy_cli.pipeline.inputs import OpenInput, open_data
from entropy_cli.report.preview import display_range, to_gray
from entropy_cli.tuning.examples import list_channel_choices

OVERVIEW_SIDE = 1600
_COLOUR = "colour"


class Place(NamedTuple):
    input: int
    position: int


class Scene:
    """Its file stays open for as long as anything refers to it. Without a position, it is the middle one."""

    def __init__(self, source: Input, position: int | None, settings: Settings, max_pixels: int | None) -> None:
        resources = ExitStack()
        weakref.finalize(self, resources.close)
        data = resources.enter_context(open_data(source.name, settings, max_pixels, source.content))
        if not isinstance(data, Picture):
            raise InputError("it is a histogram, not an image")
        self.file, self.positions = data, data.layout.position_count
        self.position = self.positions // 2 if position is None else position
        if self.position >= self.positions:
            raise InputError(f"it has no frame {self.position}")
        if data.layout.has_channels:
            self.frames = [frame for frame in data.frames(0) if frame.index == self.position]
        else:  # which spares a document's other pages
            self.frames = list(islice(data.frames(self.position), 1))
        self.shape = self.frames[0].shape
        self.whole = Window.whole(self.shape)
        self.views = self._views()
        self.first_view = self._view_of(settings.channel)
        self._overviews: dict[Frame, Frame] = {}

    def _views(self) -> list[tuple[str, Frame, str | None]]:
        """What can be shown: its title, its frame, and what to take from that."""
        first = self.frames[0]
        if first.rgb:
            names = list_channel_choices(first, self.file, Settings())
            return [(_COLOUR, first, None), *((name or "luma", first, name or "luma") for name in names)]
        if first.channel is None:
            return [("gray", first, "luma")]
        return [(frame.name or f"channel {frame.channel}", frame, "luma") for frame in self.frames]

    def _view_of(self, channel: str | None) -> int:
        for at, (title, frame, _) in enumerate(self.views):
            if answers_to(title, channel) or str(frame.channel) == (channel or ""):
                return at
        return 0

    def within(self, window: Window) -> list[Frame]:
        return self.frames if window == self.whole else [_cropped(frame, window) for frame in self.frames]

    def channel(self, window: Window, settings: Settings) -> Channel:
        """As the commands would get it, if the window were the image."""
        frames = self.within(window)
        image = OpenInput(replace(self.file, frames=lambda first: iter(frames[first:])))
        image.layout(settings)  # which checks the channel
        return next(image.frames(settings))[0]

    def picture(self, view: int, window: Window, side: int) -> Array:
        """In 8 bits, with the same contrast in every window."""
        _, frame, channel = self.views[view]
        if frame not in self._overviews:
            self._overviews[frame] = _cropped(frame, self.whole, self.whole.step_for(OVERVIEW_SIDE))
        overview = self._overviews[frame]
        if window == self.whole:
            frame, window = overview, Window.whole(overview.shape)
        shown = _values(_cropped(frame, window, window.step_for(side)), channel)
        return to_gray(shown.filled(), _contrast(overview, channel))


def _contrast(overview: Frame, channel: str | None) -> tuple[Number, Number]:
    step = max(1, math.isqrt(math.prod(overview.shape) >> 18))
    return display_range(_values(_cropped(overview, Window.whole(overview.shape), step), channel))


def _values(frame: Frame, channel: str | None) -> Strip:
    if channel is None:
        colours = np.concatenate(list(on_white(frame).blocks(0)))[..., :3]
        return Strip(colours, np.isfinite(colours))
    plane = pixel_channel(frame, channel, Settings()).sample.plane
    assert plane
    return plane.whole()


def _cropped(frame: Frame, window: Window, step: int = 1) -> Frame:
    def in_memory(blocks: Blocks) -> Blocks:
        pixels = window.cut_from(blocks(window.top), step)
        return lambda top: iter([pixels[top:]])

    height, width = (-(-side // step) for side in window.shape)
    coverage = frame.coverage and in_memory(frame.coverage)
    return replace(frame, shape=(height, width), blocks=in_memory(frame.blocks), coverage=coverage)


class Scenes:
    """The inputs by their numbers. A scene that is in use is not opened again."""

    def __init__(self, inputs: list[Input], settings: Settings, max_pixels: int | None) -> None:
        self.inputs, self.settings, self.max_pixels = inputs, settings, max_pixels
        self._in_use = weakref.WeakValueDictionary[tuple[int, int | None], Scene]()
        self._latest: Scene | None = None

    def at(self, number: int, position: int | None) -> Scene:
        scene = self._in_use.get((number, position))
        if scene is None:
            scene = Scene(self.inputs[number], position, self.settings, self.max_pixels)
            scene = self._in_use.setdefault((number, scene.position), scene)
        self._latest = scene  # since requests for one scene come in a row
        return scene
