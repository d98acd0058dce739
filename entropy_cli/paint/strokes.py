"""The strokes, and their folder: for each input a TIFF with a page for each position, as `--scribbles` reads it."""

from __future__ import annotations

import os
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress

import cv2
import numpy as np
import tifffile

from entropy_cli.batch.inputs import Input
from entropy_cli.batch.tasks.tune import TuningPlan
from entropy_cli.core.errors import InputError, OutputError, UsageError, cause_of
from entropy_cli.core.files import whole_file
from entropy_cli.core.options import require
from entropy_cli.core.planes import Array, Floats, Strip
from entropy_cli.images.model import Frame, Picture
from entropy_cli.images.reading import open_picture
from entropy_cli.paint.layers import BAND_ROWS, Layer
from entropy_cli.paint.scenes import Place, Scene
from entropy_cli.tuning.examples import pair_with_labels
from entropy_cli.tuning.label_files import BACKGROUND, OBJECT

BRUSHES = {"object": OBJECT, "background": BACKGROUND, "eraser": 0}
_FRACTION_BITS = 4  # of a pixel, in OpenCV's coordinates
_MOST_UNDONE = 200

Pages = dict[int, Layer]  # by position; only those that have strokes


class Strokes:
    """A change is on the disk before it is anywhere else."""

    def __init__(self, folder: str, inputs: Sequence[Input]) -> None:
        _check_names(inputs)
        self.inputs, self.paths = inputs, [os.path.join(folder, f"{one.relative}.tif") for one in inputs]
        self.version = 0  # rises with each change
        self.painted = [number for number, path in enumerate(self.paths) if os.path.exists(path)]  # the latest first
        self.lock = threading.RLock()
        self._pages: dict[int, Pages] = {}
        self._earlier: dict[Place, list[Layer]] = defaultdict(list)

    def pages(self, number: int) -> Pages:
        with self.lock:
            if number not in self._pages:
                self._pages[number] = _read(self.paths[number]) if number in self.painted else {}
            return self._pages[number]

    def on(self, place: Place, scene: Scene) -> Layer:
        pages = self.pages(place.input)
        layer = pages.get(place.position) or Layer(scene.shape, {})
        if layer.shape != scene.shape or max(pages, default=0) >= scene.positions:
            raise InputError(f"its strokes in {self.paths[place.input]} are of another size: move that file away")
        return layer

    def paint(self, place: Place, scene: Scene, brush: str, width: float, points: Floats) -> None:
        """The points are x and y, from the image's corner."""
        line = np.rint((np.concatenate([points[:1], points]) - 0.5) * 2**_FRACTION_BITS).astype(np.int32)
        thickness = max(1, 2 * int(width / 2))  # OpenCV's lines are as wide as the next odd number

        def draw(band: Array, top: int) -> None:
            moved = line - np.array([0, top << _FRACTION_BITS], np.int32)
            cv2.polylines(band, [moved], False, BRUSHES[brush], thickness, cv2.LINE_8, _FRACTION_BITS)

        with self.lock:
            before = self.on(place, scene)
            after = before.edited(int(points[:, 1].min() - width) - 1, int(points[:, 1].max() + width) + 2, draw)
            if after.bands != before.bands:
                self.store(place.input, {place.position: after}, scene.positions)
                self._earlier[place] = [*self._earlier[place][-_MOST_UNDONE:], before]

    def undo(self, place: Place, scene: Scene) -> None:
        with self.lock:
            if earlier := self._earlier[place]:
                self.store(place.input, {place.position: earlier[-1]}, scene.positions)
                earlier.pop()

    def start_from(self, plan: TuningPlan) -> Iterator[str]:
        """Copy its labels for the inputs that have no strokes yet. It yields what went wrong."""
        for number, one in enumerate(self.inputs):
            if number in self.painted or plan.labels[one.name].missing:
                continue
            try:
                with ExitStack() as resources:
                    image, pages = plan.open_labelled(one, resources), Pages()
                    assert isinstance(image.data, Picture)
                    for frame, labels in pair_with_labels(image, plan.settings):
                        if not (frame.index in pages and pages[frame.index].bands):
                            pages[frame.index] = Layer.of(labels.shape, map(_numbers, labels.strips()))
                    self.store(number, pages, image.data.layout.position_count)
            except Exception as error:  # whatever happens to one input, the rest still serve
                yield f"{one.name}: {cause_of(error)}"

    def store(self, number: int, changed: Pages, positions: int) -> None:
        pages = {at: layer for at, layer in (self.pages(number) | changed).items() if layer.bands}
        try:
            _write(self.paths[number], pages, positions)
        except OSError as error:
            raise OutputError(f"cannot write {self.paths[number]}: {cause_of(error)}") from error
        others = [one for one in self.painted if one != number]
        self._pages[number], self.painted = pages, [number, *others] if pages else others
        self.version += 1


def _check_names(inputs: Sequence[Input]) -> None:
    seen: dict[str, str] = {}
    for one in inputs:
        require(not one.relative.startswith("."), f"{one.name} is hidden, as its strokes would be: rename it")
        if (other := seen.setdefault(one.relative.lower(), one.name)) != one.name:
            raise UsageError(
                f"{other} and {one.name} have one name, and would share their strokes: name a folder that holds both"
            )


def _numbers(labels: Strip) -> Array:
    return Strip(np.where(labels.values, OBJECT, BACKGROUND), labels.valid).filled()


def _write(path: str, pages: Pages, positions: int) -> None:
    if not pages:
        with suppress(FileNotFoundError):
            os.unlink(path)
        return
    blank = Layer(pages[min(pages)].shape, {})
    with whole_file(path) as file:
        with tifffile.TiffWriter(file) as tiff:
            for layer in (pages.get(at, blank) for at in range(positions)):
                form = {"shape": layer.shape, "dtype": np.uint8, "rowsperstrip": BAND_ROWS, "compression": "zlib"}
                tiff.write(layer.tiff_strips(), metadata=None, **form)
        file.flush()
        os.fsync(file.fileno())


def _read(path: str) -> Pages:
    def checked(frame: Frame) -> Iterator[Array]:
        for block in frame.blocks(0):
            if block.shape[2] > 1 or block.dtype.kind == "f" or block.min() < 0 or block.max() > OBJECT:
                raise InputError("it must hold only the numbers 0, 1 and 2")
            yield block[..., 0]

    try:
        with open_picture(path, max_pixels=1 << 40) as picture:
            layers = (Layer.of(frame.shape, checked(frame)) for frame in picture.frames(0))
            return {at: layer for at, layer in enumerate(layers) if layer.bands}
    except (InputError, OSError) as error:
        raise InputError(f"the strokes {path}: {cause_of(error)}") from error
