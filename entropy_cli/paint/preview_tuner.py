"""Turning the strokes into examples for `tune_quickly`, and keeping those whose strokes have not changed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.threads import raise_if_cancelled
from entropy_cli.images.model import Frame
from entropy_cli.models import registry
from entropy_cli.paint.layers import Layer, Window
from entropy_cli.paint.positions import OpenPosition, PositionCache, PositionKey
from entropy_cli.paint.strokes import StrokeStore
from entropy_cli.tuning.examples import MAX_EXAMPLES, Example, WholePosition
from entropy_cli.tuning.label_files import make_stroke_labels
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.tune import tune_quickly

MAX_WHOLE_PIXELS = 1 << 21  # a larger frame would keep the page waiting, and is taken in windows
_WINDOW_SIDE = 1024  # pixels, of those that are learned from


class MissingBrush(Exception):
    """Nothing can be learned until both brushes have been used. Its text is the one that has not."""


@record
class _PaintedWindow:
    """A frame with strokes, or a square of a large one."""

    strokes: Array  # (y, x), as `make_stroke_labels` takes them
    example: Example


class PreviewTuner:
    """Finds settings from the strokes within a second. It is for use by one thread."""

    def __init__(self, positions: PositionCache, strokes: StrokeStore, options: TuningOptions) -> None:
        self.positions, self.strokes, self.options = positions, strokes, options
        self._trainer = registry.make_trainers()[0]
        # Each with the layer that it was read from; None for a window without strokes.
        self._windows: dict[tuple[PositionKey, Window], tuple[Layer, _PaintedWindow | None]] = {}

    def find_settings(self) -> Settings:
        """Quickly tune on the brush strokes painted so far, and return the settings for the preview's outlines.

        Raise `MissingBrush` if there is no stroke on an object yet, or none on the background.
        """
        painted = sorted(islice(self._read_painted_windows(), MAX_EXAMPLES), key=lambda window: window.example.name)
        self._windows = {key: known for key, known in self._windows.items() if known[1] in (None, *painted)}
        examples = [window.example for window in painted]
        if not any(example.labels.class_sizes.objects for example in examples):
            raise MissingBrush("object")
        if not any(example.labels.class_sizes.background for example in examples):
            raise MissingBrush("background")
        return tune_quickly(examples, self.options, self._trainer)

    def adapt_to_position(self, settings: Settings, key: PositionKey, image: OpenPosition) -> Settings:
        """Return the settings with their model, if any, made to predict any crop of `image` as it would the whole."""
        if not settings.model:
            return settings
        frame = self._describe_whole(key, image).select_channels(settings.model.channels, self.options.mask_settings)
        return replace(settings, model=self._trainer.adapt_to_frame(settings.model, frame))

    def _read_painted_windows(self) -> Iterator[_PaintedWindow]:
        """Yield each frame, or square of a large one, that has brush strokes, as an example to tune on.

        Those of the input that was painted last come first. Inputs that cannot be read are skipped.
        """
        for input_index in self.strokes.painted_inputs:
            try:
                for position in self.strokes.load_layers(input_index):
                    yield from self._read_windows_at(PositionKey(input_index, position))
            except (InputError, OSError):  # which the page tells on that image, and Save too
                continue

    def _read_windows_at(self, key: PositionKey) -> Iterator[_PaintedWindow]:
        """Yield the frame that `key` names, or each square of a large one, as an example if it has brush strokes.

        Where the strokes have not changed, the same object is yielded as before, so that work on it can be cached.
        """
        image = self.positions.open(*key)
        layer = self.strokes.load_layer(key, image)
        for window in _list_windows(layer):
            raise_if_cancelled()
            earlier_layer, painted = self._windows.get((key, window), (None, None))
            if earlier_layer is not layer:
                painted = self._update_window(key, image, window, layer.read(window), painted)
                self._windows[key, window] = layer, painted
            if painted:
                yield painted

    def _update_window(
        self, key: PositionKey, image: OpenPosition, window: Window, strokes: Array, earlier: _PaintedWindow | None
    ) -> _PaintedWindow | None:
        """Return a rectangle of `image` as an example labelled by `strokes`; None if nothing is painted in it.

        `earlier` is its last version, which is returned if the strokes are the same, and otherwise lends its pixels.
        """
        if not strokes.any():
            return None
        if earlier and np.array_equal(earlier.strokes, strokes):
            return earlier
        labels = make_stroke_labels(strokes)
        frames = earlier.example.position if earlier else self._read_frames(image, window)
        labelled, uncropped = [(frame, labels) for frame in frames], self._describe_whole(key, image)
        example = Example.from_frames(f"{key} {window}", labelled, image.file, self.options.settings, uncropped)
        return _PaintedWindow(strokes, example)

    def _describe_whole(self, key: PositionKey, image: OpenPosition) -> WholePosition:
        """Return a lazy reader of the image's uncropped frames, identified by `key`. It also keeps the file open."""
        return WholePosition(key, lambda: self._read_frames(image, image.whole_window))

    def _read_frames(self, image: OpenPosition, window: Window) -> list[Frame]:
        """Return the image's frames cropped to `window`: those of all channels, or the one that `--channel` names."""
        if not self.options.settings.channel:
            return image.crop_frames(window)
        frame = image.read_channel(window, self.options.mask_settings).frame
        assert frame
        return [frame]


def _list_windows(layer: Layer) -> Iterator[Window]:
    """Yield the rectangles in which to look for strokes: the whole of the layer, or if it is large, squares.

    Rows of squares in which nothing is painted are skipped.
    """
    height, width = layer.shape
    side = _WINDOW_SIDE if math.prod(layer.shape) > MAX_WHOLE_PIXELS else max(layer.shape)
    for top in sorted({top - top % side for top in layer.bands}):
        for left in range(0, width, side):
            yield Window(top, left, min(top + side, height), min(left + side, width))
