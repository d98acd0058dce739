"""Strokes such as a user might paint, from a full mask: at random, or to correct what the page shows."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from entropy_cli.batch.inputs import Input
from entropy_cli.core.planes import Array, Bools
from entropy_cli.core.settings import Settings
from entropy_cli.paint.layers import Layer
from entropy_cli.paint.positions import PositionCache
from entropy_cli.paint.preview_tuner import PreviewTuner
from entropy_cli.paint.state import TrainedState
from entropy_cli.paint.strokes import StrokeStore
from entropy_cli.paint.workspace import make_learning_options
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.outcomes import threshold_channel

SHARE = 0.01  # of the pixels, half of them on objects
_PLAINLY = 4  # pixels deep, from which all errors catch the eye alike
STROKES_PER_IMAGE = 8  # with each brush in turn
LEARNING_OPTIONS = make_learning_options(Settings(), frozenset(), plain_only=False)


class Step(NamedTuple):
    """One stroke, and what the page made of it."""

    strokes: list[Array]  # on each image so far: 1 on background and 2 on objects
    trained: TrainedState
    right_before: float | None  # the fraction of the stroke's pixels; None if there were no outlines
    right_after: float | None


def strokes_on(truth: Bools, rng: np.random.Generator) -> Array:
    """1 on the background and 2 on objects. Straight strokes, 3 pixels wide, that keep a pixel clear of outlines."""
    strokes = np.zeros(truth.shape, np.uint8)
    for value, region in ((1, ~truth), (2, truth)):
        inner = cv2.erode(region.view(np.uint8), np.ones((3, 3), np.uint8)).view(bool)
        inner = inner if inner.sum() > region.sum() / 4 else region  # thin objects have no inside
        starts, wanted = np.argwhere(inner), min(SHARE / 2 * truth.size, inner.sum() / 2)
        while np.count_nonzero(strokes == value) < wanted:
            (y, x), angle, length = rng.choice(starts), rng.uniform(0, 2 * np.pi), min(truth.shape) / 10
            end = round(x + length * np.cos(angle)), round(y + length * np.sin(angle))
            strokes[(cv2.line(np.zeros_like(strokes), (int(x), int(y)), end, 1, 2) > 0) & inner] = value
    return strokes


def paint_while_watching(examples: Sequence[Example], rng: np.random.Generator) -> Iterator[Step]:
    """Paint on one image after the other, and yield each stroke once the page has learned from it."""
    inputs = [Input(example.name, str(number)) for number, example in enumerate(examples)]
    painted, settings = [np.zeros(example.get_labels().shape, np.uint8) for example in examples], None
    with tempfile.TemporaryDirectory() as folder:
        positions = PositionCache(inputs, Settings(), None)
        store = StrokeStore(folder, positions)
        tuner = PreviewTuner(positions, store, LEARNING_OPTIONS)
        for number, (example, strokes) in enumerate(zip(examples, painted, strict=True)):
            mask = settings and _make_mask(example, settings)
            for is_object in (True, False) * (STROKES_PER_IMAGE // 2):
                stroke = correction_on(example.get_labels().whole().values, mask, is_object, rng)
                strokes[stroke] = 1 + is_object
                store.store(number, {0: Layer.from_blocks(strokes.shape, [strokes])}, positions.open(number, 0).file)
                trained = tuner.learn(store.version)
                assert not trained.problem, trained.problem
                settings, before = trained.settings, mask
                mask = settings and _make_mask(example, settings)
                masks = (before, mask) if before is not None and stroke.any() else ()
                yield Step(painted, trained, *([np.mean(each[stroke] == is_object) for each in masks] or [None, None]))


def _make_mask(example: Example, settings: Settings) -> Bools:
    """Return the mask (y, x) that the settings give an image."""
    return threshold_channel(example.read_channel(settings), settings).mask.whole().values


def correction_on(truth: Bools, mask: Bools | None, is_object: bool, rng: np.random.Generator) -> Bools:
    """One stroke of a user who watches the outlines: it starts where the mask is plainly wrong, if it is anywhere."""
    region = truth == is_object
    depths = _depths(region)
    inner = depths > min(1.5, float(np.median(depths[region])) - 0.01) if region.any() else region
    errors = inner * (1 if mask is None else np.minimum(_depths(region & (mask != is_object)), _PLAINLY) ** 2)
    chances = (errors if errors.any() else inner).ravel().astype(float)
    if not chances.any():
        return inner
    y, x = np.unravel_index(rng.choice(truth.size, p=chances / chances.sum()), truth.shape)
    strokes = []
    for angle in rng.uniform(0, np.pi) + np.arange(4) * np.pi / 4:
        reach = min(truth.shape) / 20 * np.array([np.cos(angle), np.sin(angle)])
        start, end = (np.rint((x, y) + side * reach).astype(int).tolist() for side in (-1, 1))
        _, parts = cv2.connectedComponents(cv2.line(np.zeros(truth.shape, np.uint8), start, end, 1, 2) & inner)
        strokes.append((parts > 0) & (parts == parts[y, x]))
    return max(strokes, key=np.count_nonzero)


def _depths(region: Bools) -> Array:
    return cv2.distanceTransform(np.pad(region, 1).view(np.uint8), cv2.DIST_L2, 3)[1:-1, 1:-1]
