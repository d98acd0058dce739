"""Turning the strokes into examples for `fit_to_strokes`, and keeping those whose strokes have not changed."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

from entropy_cli.core.errors import InputError, describe_error, describe_error_with_path
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.threads import raise_if_cancelled
from entropy_cli.images.model import Frame
from entropy_cli.models import registry
from entropy_cli.models.base import Model
from entropy_cli.paint.layers import Layer, Window
from entropy_cli.paint.positions import OpenPosition, PositionCache, PositionKey
from entropy_cli.paint.state import TrainedState
from entropy_cli.paint.stored_models import StoredModel
from entropy_cli.paint.strokes import MAX_UNDO_STEPS, StrokeStore
from entropy_cli.tuning.examples import Example, WholePosition
from entropy_cli.tuning.label_files import make_stroke_labels
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.tune import fit_to_strokes

MAX_WHOLE_PIXELS = 1 << 21  # a larger frame would keep the page waiting, and is taken in windows
_WINDOW_SIDE = 1024  # pixels, of those that are learned from
_MAX_WINDOWS = 48  # that are learned from, which bounds the time and the memory
_DIGEST_DIGITS = 16


@record
class _PaintedWindow:
    """A frame with strokes, or a square of a large one."""

    digest: str  # of its name and its strokes
    example: Example


class PreviewTuner:
    """Finds settings from the strokes within a second. It is for use by one thread."""

    def __init__(self, positions: PositionCache, strokes: StrokeStore, options: TuningOptions) -> None:
        self.positions, self.strokes, self.options = positions, strokes, options
        self._trainer = registry.make_trainers()[0]
        self._stored = StoredModel(strokes.folder, "classifier")
        self._learned: dict[str, Settings] = {}  # by the digest of the strokes; the latest is last
        self._last_model: Model | None = None
        # Each with the layer that it was read from; None for a window without strokes.
        self._windows: dict[tuple[PositionKey, Window], tuple[Layer, _PaintedWindow | None]] = {}

    def learn(self, strokes_version: int) -> TrainedState:
        """Return the settings that fit the strokes, which are now of that version; or else why there are none.

        Each classifier builds on the last. Strokes that were there before, as after an undo, get their old settings.
        """
        doubts: list[str] = []
        try:
            painted = self._list_painted_windows(doubts)
            examples = [window.example for window in painted]
            if missing_brush := _find_missing_brush(examples):
                self._last_model = None
                return TrainedState(strokes_version, missing_brush=missing_brush, doubts=doubts)
            hashed = "".join([*(window.digest for window in painted), self.options.mask_settings.words("")])
            digest = hashlib.sha256(hashed.encode()).hexdigest()[:_DIGEST_DIGITS]
            settings = self._learned.get(digest) or fit_to_strokes(
                examples, self.options, self._trainer, self._last_model
            )
        except Exception as error:  # the page tells it, and the next stroke may mend it
            return TrainedState(strokes_version, problem=describe_error(error), doubts=doubts)
        self._remember(digest, settings)
        if settings.model:
            try:
                self._stored.write(digest, settings)
            except OSError as error:
                doubts.append(
                    "the model could not be stored, so the outlines may differ after a restart: "
                    f"{describe_error_with_path(error)}"
                )
        return TrainedState(strokes_version, settings, examples, digest, doubts=doubts)

    def restore(self, complain: Callable[[str], None]) -> None:
        """Take up the last classifier of an earlier run, if there is one. `complain` is told if that cannot be done."""
        if stored := self._stored.read(self.options, self._trainer.blur, complain):
            self._remember(*stored)

    def _remember(self, digest: str, settings: Settings) -> None:
        """Keep the settings of the strokes with that digest, and make their model the one to build on."""
        self._learned.pop(digest, None)
        self._learned = dict([*self._learned.items(), (digest, settings)][-MAX_UNDO_STEPS - 1 :])
        self._last_model = settings.model

    def _list_painted_windows(self, doubts: list[str]) -> list[_PaintedWindow]:
        """Return the frames and squares to learn from, sorted by name. `doubts` is told of any that is left out."""
        painted = list(islice(self._read_painted_windows(doubts), _MAX_WINDOWS + 1))
        if len(painted) > _MAX_WINDOWS:
            doubts.append(f"only the strokes on the last {_MAX_WINDOWS} images (or squares of a large image) are used")
        painted = sorted(painted[:_MAX_WINDOWS], key=lambda window: window.example.name)
        self._windows = {key: known for key, known in self._windows.items() if known[1] in (None, *painted)}
        return painted

    def adapt_to_position(self, settings: Settings, key: PositionKey, image: OpenPosition) -> Settings:
        """Return the settings with their model, if any, made to predict any crop of `image` as it would the whole."""
        if not settings.model:
            return settings
        frame = self._describe_whole(key, image).select_channels(settings.model.channels, self.options.mask_settings)
        return replace(settings, model=self._trainer.adapt_to_frame(settings.model, frame))

    def _read_painted_windows(self, doubts: list[str]) -> Iterator[_PaintedWindow]:
        """Yield each frame, or square of a large one, that has brush strokes, as an example to tune on.

        Those of the input that was painted last come first. For an input that cannot be read, a line is
        appended to `doubts`.
        """
        for input_index in self.strokes.painted_inputs:
            try:
                for position in self.strokes.load_layers(input_index):
                    yield from self._read_windows_at(PositionKey(input_index, position))
            except (InputError, OSError) as error:
                doubts.append(f"{self.positions.inputs[input_index].name}: {describe_error(error)}")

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
        name = f"{self.positions.inputs[key.input].relative_path} {key.position} {window}"  # by which they are sorted
        digest = hashlib.sha256(ascii(name).encode() + strokes.tobytes()).hexdigest()
        if earlier and earlier.digest == digest:
            return earlier
        labels = make_stroke_labels(strokes)
        frames = earlier.example.position if earlier else self._read_frames(image, window)
        labelled, uncropped = [(frame, labels) for frame in frames], self._describe_whole(key, image)
        example = Example.from_frames(name, labelled, image.file, self.options.settings, uncropped)
        return _PaintedWindow(digest, example)

    def _describe_whole(self, key: PositionKey, image: OpenPosition) -> WholePosition:
        """Return a lazy reader of the image's uncropped frames, identified by `key`. It also keeps the file open."""
        return WholePosition(key, lambda: self._read_frames(image, image.whole_window))

    def _read_frames(self, image: OpenPosition, window: Window) -> list[Frame]:
        """Return the image's frames cropped to `window`: those of all channels, or the one that `--channel` names."""
        if not self.options.settings.channel:
            return image.crop_frames(image.frames, window)
        frame = image.read_channel(window, self.options.mask_settings).frame
        assert frame
        return [frame]


def _find_missing_brush(examples: Sequence[Example]) -> str:
    """Return the name of a brush that none of the examples has a stroke of, or "" if they have both."""
    sizes = [example.labels.class_sizes for example in examples]
    if not any(size.objects for size in sizes):
        return "object"
    return "" if any(size.background for size in sizes) else "background"


def _list_windows(layer: Layer) -> Iterator[Window]:
    """Yield the rectangles in which to look for strokes: the whole of the layer, or if it is large, squares.

    Rows of squares in which nothing is painted are skipped.
    """
    height, width = layer.shape
    side = _WINDOW_SIDE if math.prod(layer.shape) > MAX_WHOLE_PIXELS else max(layer.shape)
    for top in sorted({top - top % side for top in layer.bands}):
        for left in range(0, width, side):
            yield Window(top, left, min(top + side, height), min(left + side, width))
