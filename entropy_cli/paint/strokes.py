"""Keeping the strokes that the user paints, in memory and in their folder.

The folder has a TIFF file for each painted input, with a page for each position, as `--scribbles` reads it. A pixel
there is 0 where nothing is painted, 1 for background and 2 for object. Its description says which image it was
painted on.
"""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np
import tifffile

from entropy_cli.batch.inputs import Input
from entropy_cli.batch.tasks.tune import TuningPlan
from entropy_cli.core.errors import InputError, OutputError, UsageError, describe_error
from entropy_cli.core.files import write_atomically
from entropy_cli.core.options import require
from entropy_cli.core.planes import Array, Floats, Strip
from entropy_cli.images.model import Frame, Picture
from entropy_cli.images.reading import open_picture
from entropy_cli.paint.layers import BAND_ROWS, Layer
from entropy_cli.paint.positions import OpenPosition, PositionCache, PositionKey
from entropy_cli.tuning.examples import pair_with_labels
from entropy_cli.tuning.label_files import BACKGROUND, OBJECT
from entropy_cli.tuning.stroke_origins import Origin, read_origin

BRUSHES = {"object": OBJECT, "background": BACKGROUND, "eraser": 0}  # the pixel value that each brush paints
_SUBPIXEL_BITS = 4  # OpenCV takes a line's points as integers, of which so many bits are fractions of a pixel
MAX_UNDO_STEPS = 500  # each holds only the bands that its stroke has changed

StrokeLayers = dict[int, Layer]  # an input's strokes by position, for only the positions that have any


class Edit(NamedTuple):
    """A stroke, as undo and redo need it."""

    key: PositionKey
    before: Layer
    after: Layer
    start: tuple[float, float]  # the x and y of its first point


class StrokeStore:
    """The strokes on all inputs, with their history for undo. A change is written to disk before memory shows it."""

    def __init__(self, folder: str, positions: PositionCache) -> None:
        self.folder, self.positions, self.inputs = folder, positions, positions.inputs
        _check_input_names(self.inputs)
        self.paths = [os.path.join(folder, f"{source.relative_path}.tif") for source in self.inputs]
        self.version = 0  # rises with each change
        painted = [index for index, path in enumerate(self.paths) if os.path.exists(path)]
        # The indices of the inputs that have strokes. The input that was painted last comes first.
        self.painted_inputs = sorted(painted, key=lambda index: -os.stat(self.paths[index]).st_mtime_ns)
        self.lock = threading.RLock()
        self.done, self.undone = deque[Edit](maxlen=MAX_UNDO_STEPS), deque[Edit]()  # on all inputs; the latest is last
        self._layers: dict[int, StrokeLayers] = {}  # by the input's index, for those that have been read
        self._origins: dict[int, Origin] = {}  # likewise, for those that have been written

    def check_origins(self) -> None:
        """Raise `UsageError` if the folder has strokes under an input's name that were painted on another image."""
        for index in sorted(self.painted_inputs):
            name, origin = self.inputs[index].name, read_origin(self.paths[index])
            with suppress(InputError, OSError):  # nothing is laid on an image that cannot be read
                if origin and not origin.is_image(name, partial(self._open_picture, index)):
                    advice = f"to start without them, give another -o, or move {self.folder} away"
                    raise UsageError(f"the strokes {self.paths[index]} {origin.describe_mismatch(name)}: {advice}")

    def _open_picture(self, input_index: int) -> Picture:
        """Return an input's picture, which stays open until another is opened."""
        return self.positions.open(input_index, None).file

    def load_layers(self, input_index: int) -> StrokeLayers:
        """Return an input's brush strokes, as a compressed image by page or slice. The file is read only once."""
        with self.lock:
            if input_index not in self._layers:
                is_painted = input_index in self.painted_inputs
                self._layers[input_index] = _read_stroke_file(self.paths[input_index]) if is_painted else {}
            return self._layers[input_index]

    def load_layer(self, key: PositionKey, image: OpenPosition) -> Layer:
        """Return the brush strokes on the frame that `key` names, as a compressed image, which is blank for none.

        Raise `InputError` if their file does not fit `image` in size or in its number of pages.
        """
        layers = self.load_layers(key.input)
        layer = layers.get(key.position) or Layer(image.shape, {})
        if layer.shape != image.shape or max(layers, default=0) >= image.position_count:
            raise InputError(f"its strokes in {self.paths[key.input]} are of another size: move that file away")
        return layer

    def paint(self, key: PositionKey, image: OpenPosition, brush: str, width: float, points: Floats) -> None:
        """Paint a line of `width` pixels through the points with one of `BRUSHES`, and store it if it changes a pixel.

        `points` has the shape (n, 2). It holds x and y in pixels from the image's corner, so that the first pixel's
        centre is (0.5, 0.5).
        """
        # The first point is doubled, so that a click paints a dot.
        line = np.rint((np.concatenate([points[:1], points]) - 0.5) * 2**_SUBPIXEL_BITS).astype(np.int32)
        thickness = max(1, 2 * int(width / 2))  # OpenCV's lines are as wide as the next odd number

        def paint_band(band: Array, top: int) -> None:
            """Paint the line, in place, on the band that starts at row `top`."""
            line_in_band = line - np.array([0, top << _SUBPIXEL_BITS], np.int32)
            cv2.polylines(band, [line_in_band], False, BRUSHES[brush], thickness, cv2.LINE_8, _SUBPIXEL_BITS)

        with self.lock:
            before = self.load_layer(key, image)
            top, bottom = int(points[:, 1].min() - width) - 1, int(points[:, 1].max() + width) + 2
            after = before.edit_bands(top, bottom, paint_band)
            if after.bands != before.bands:
                self.store(key.input, {key.position: after}, image.file)
                self.done.append(Edit(key, before, after, tuple(points[0].tolist())))
                self.undone.clear()

    def undo(self) -> Edit | None:
        """Take back the last stroke of this run, whichever image it is on, and return it; None if there is none."""
        return self._replay(self.done, self.undone, lambda edit: edit.before)

    def redo(self) -> Edit | None:
        """Paint the stroke that was last taken back again, and return it; None if there is none."""
        return self._replay(self.undone, self.done, lambda edit: edit.after)

    def _replay(self, source: deque[Edit], target: deque[Edit], get_layer: Callable[[Edit], Layer]) -> Edit | None:
        """Store one side of the last edit in `source`, move that edit to `target`, and return it."""
        with self.lock:
            if not source:
                return None
            edit = source[-1]
            image = self.positions.open(*edit.key)
            self.store(edit.key.input, {edit.key.position: get_layer(edit)}, image.file)
            target.append(source.pop())
            return edit

    def import_labels(self, plan: TuningPlan) -> Iterator[str]:
        """Copy the label files that `plan` pairs with the inputs into the strokes of each input that has none yet.

        Yield a message for each input that fails.
        """
        for input_index, source in enumerate(self.inputs):
            if input_index in self.painted_inputs or plan.labels[source.name].is_missing:
                continue
            try:
                with ExitStack() as resources:
                    image, layers = plan.open_labelled(source, resources), StrokeLayers()
                    assert isinstance(image.data, Picture)
                    for frame, labels in pair_with_labels(image, plan.settings):
                        # A position takes the labels of the first of its channels that has any.
                        if not (frame.index in layers and layers[frame.index].bands):
                            layers[frame.index] = Layer.from_blocks(
                                labels.shape, map(_convert_to_strokes, labels.strips())
                            )
                    self.store(input_index, layers, image.data)
            except Exception as error:  # whatever happens to this input, the rest still serve
                yield f"{source.name}: {describe_error(error)}"

    def store(self, input_index: int, changed_layers: StrokeLayers, picture: Picture) -> None:
        """Replace the strokes on some pages or slices of an input, first in its TIFF file and then in memory.

        `picture` is the input's. Raise `OutputError` if the file cannot be written.
        """
        merged = self.load_layers(input_index) | changed_layers
        layers = {position: layer for position, layer in merged.items() if layer.bands}
        if input_index not in self._origins:
            self._origins[input_index] = Origin.from_image(self.inputs[input_index].name, picture)
        try:
            position_count = picture.layout.position_count
            _write_stroke_file(self.paths[input_index], layers, position_count, self._origins[input_index])
        except OSError as error:
            raise OutputError(f"cannot write {self.paths[input_index]}: {describe_error(error)}") from error
        others = [index for index in self.painted_inputs if index != input_index]
        self._layers[input_index], self.painted_inputs = layers, [input_index, *others] if layers else others
        self.version += 1


def _check_input_names(inputs: Sequence[Input]) -> None:
    """Raise `UsageError` if an input's file of strokes would be hidden, or have the same name as another input's."""
    name_by_path: dict[str, str] = {}
    for source in inputs:
        require(
            not source.relative_path.startswith("."),
            f"{source.name} is a hidden file, so its strokes would be hidden too: rename it",
        )
        if (other := name_by_path.setdefault(source.relative_path.lower(), source.name)) != source.name:
            raise UsageError(
                f"{other} and {source.name} have the same name, and would share their strokes: "
                "name a folder that holds both"
            )


def _convert_to_strokes(labels: Strip) -> Array:
    """Return a strip of labels as the pixel values of strokes: `OBJECT`, `BACKGROUND`, or 0 where it is masked."""
    return Strip(np.where(labels.values, OBJECT, BACKGROUND), labels.valid).filled()


def _write_stroke_file(path: str, layers: StrokeLayers, position_count: int, origin: Origin) -> None:
    """Write an input's strokes atomically, as a TIFF with a page for every position. With none, remove the file."""
    if not layers:
        with suppress(FileNotFoundError):
            os.unlink(path)
        return
    blank = Layer(layers[min(layers)].shape, {})
    with write_atomically(path) as file:
        with tifffile.TiffWriter(file) as tiff:
            for position in range(position_count):
                layer, description = layers.get(position, blank), None if position else origin.format_description()
                layout = {"shape": layer.shape, "dtype": np.uint8, "rowsperstrip": BAND_ROWS, "compression": "zlib"}
                tiff.write(layer.iterate_tiff_strips(), metadata=None, description=description, **layout)
        file.flush()
        os.fsync(file.fileno())


def _read_stroke_file(path: str) -> StrokeLayers:
    """Return the strokes in a file by position. Raise `InputError` if it is unreadable or holds anything else."""

    def read_stroke_blocks(frame: Frame) -> Iterator[Array]:
        """Yield a frame's blocks of (rows, width), after checking that each is gray and holds only 0, 1 and 2."""
        for block in frame.blocks(0):
            if block.shape[2] > 1 or block.dtype.kind == "f" or block.min() < 0 or block.max() > OBJECT:
                raise InputError("it must hold only the numbers 0, 1 and 2")
            yield block[..., 0]

    try:
        with open_picture(path, max_pixels=1 << 40) as picture:
            layers = (Layer.from_blocks(frame.shape, read_stroke_blocks(frame)) for frame in picture.frames(0))
            return {position: layer for position, layer in enumerate(layers) if layer.bands}
    except (InputError, OSError) as error:
        raise InputError(f"the strokes {path}: {describe_error(error)}") from error
