"""From a frame's results to its quantized picture.

The boxes into which the classes of red, green and blue together cut the colours: `--values cells`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import repeat

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import (
    Array,
    Floats,
    Number,
    Plane,
    Strip,
    classifier,
    limits_of,
    regroup,
    strip_rows,
    to_type,
)
from entropy_cli.core.settings import DERIVED_CHANNELS
from entropy_cli.filters.colour import with_value
from entropy_cli.images.model import Frame, Meaning, Page
from entropy_cli.pipeline.results import ChannelResult

_MOST_BOXES = 128**3


def box_means(colours: Sequence[Plane], thresholds: Sequence[tuple[Number, ...]]) -> tuple[Plane, Floats]:
    """Each pixel's box, or -1 where any colour is left out; and for each colour, its mean in every box."""
    counts = [len(own) + 1 for own in thresholds]
    if (size := math.prod(counts)) > _MOST_BOXES:
        raise InputError("with over 128 classes a colour, --values cells would gain nothing: leave it out")
    steps = [math.prod(counts[at + 1 :]) * np.arange(count, dtype=np.int32) for at, count in enumerate(counts)]
    look_ups = [
        classifier(own, plane.dtype, table) for own, plane, table in zip(thresholds, colours, steps, strict=True)
    ]

    def strips() -> Iterator[Strip]:
        for parts in zip(*(plane.strips() for plane in colours), strict=True):
            red, *others = (look_up(part.values) for look_up, part in zip(look_ups, parts, strict=True))
            boxes = sum(others, red)
            for part in parts:
                boxes = Strip(boxes, part.valid).filled(-1)
            yield Strip(boxes)

    boxes, sums = replace(colours[0], dtype=np.dtype(np.int32), strips=strips).cached(), np.zeros((4, size))
    for own, *parts in zip(boxes.strips(), *(plane.strips() for plane in colours), strict=True):
        present = own.values >= 0
        sums += [
            np.bincount(own.values[present], weights, size)
            for weights in (None, *(one.values[present] for one in parts))
        ]
    return boxes, sums[1:] / np.maximum(sums[0], 1)


def quantized_page(results: Sequence[ChannelResult], values: str) -> Page:
    """A frame with each class painted as `values`. If any of its colours has no partition, it is all zeros."""
    frame, name = _frame_of(results[0]), results[0].fit.channel.name
    tables = [_class_values(result, values, frame) for result in results]
    planes, keeps_values = _painted(results, tables, values, frame), values in ("mean", "cells")
    in_hsv = name == "v" and values != "labels"  # a label has no hue
    with_alpha, dtype = frame.alpha and name != "alpha", np.result_type(*tables)
    blocks = (block.astype(dtype, copy=False) for block in _assembled(frame, planes, in_hsv, with_alpha))
    if not all(result.is_drawable for result in results):
        blocks = (np.zeros_like(block) for block in blocks)
    samples = (3 if in_hsv else len(planes)) + with_alpha
    bits = _own_bits(frame) if max(table.max() for table in tables) <= frame.limits[1] else None
    page = Page(frame.shape, samples, dtype, blocks, frame.metadata, bits, indexed=results[0].settings.indexed)
    if not keeps_values:
        return replace(
            page, meaning=Meaning() if values == "spread" else None, coverage=results[0].fit.channel.coverage()
        )
    # The pixels that are left out keep their values, so only the input's own mask is needed.
    stored = frame.coverage if frame.nodata is None else None
    coverage = (lambda: (block[..., 0] != 0 for block in stored(0))) if stored else None
    meaning = Meaning(frame.meaning.profile) if results[0].fit.image.white else frame.meaning
    return replace(page, nodata=frame.nodata, meaning=meaning, coverage=coverage)


def originals_and_pictures(results: Sequence[ChannelResult], values: str) -> list[list[tuple[Plane, Plane]]]:
    """For each result, the planes that its scores compare. Labels and spread shades are scored as their means."""
    frame, values = _frame_of(results[0]), values if values == "cells" else "mean"
    planes = _painted(results, [_class_values(result, values, frame) for result in results], values, frame)
    originals = [result.fit.channel.sample.plane for result in results]
    if results[0].fit.channel.name != "v":
        return [[(original, plane)] for original, plane in zip(originals, planes, strict=True) if original]

    def colour(sample: int, is_painted: bool) -> Plane:
        def strips() -> Iterator[Strip]:
            for block, own in zip(
                regroup(frame.blocks(0), strip_rows(frame.shape[1])), planes[0].strips(), strict=True
            ):
                yield Strip((with_value(block, own.values) if is_painted else block)[..., sample], own.valid)

        return Plane(frame.shape, frame.dtype, frame.limits, strips)

    return [[(colour(sample, False), colour(sample, True)) for sample in range(3)]]


def _frame_of(result: ChannelResult) -> Frame:
    frame, source = result.fit.channel.frame, result.fit.channel.sample.plane
    assert frame and source
    if frame.rgb and result.fit.channel.name in DERIVED_CHANNELS:  # which have units of their own
        return replace(frame, dtype=source.dtype, limits=source.limits, alpha=False, nodata=None, meaning=Meaning())
    return frame


def _painted(results: Sequence[ChannelResult], tables: list[Array], values: str, frame: Frame) -> list[Plane]:
    planes = [_paint(result, table, values in ("mean", "cells")) for result, table in zip(results, tables, strict=True)]
    if values != "cells" or len(results) == 1:  # in one plane, the boxes are the classes
        return planes
    images = [result.fit.image.sample.plane for result in results]
    boxes, means = box_means([image for image in images if image], [result.solution.thresholds for result in results])

    def in_boxes(result: ChannelResult, plane: Plane, own_means: Array) -> Plane:
        own_means = _in_image_units(own_means, result)
        table = _off_nodata(to_type(own_means, frame.dtype), own_means, frame)
        return plane.combine(boxes, lambda by_class, box: np.where(box < 0, by_class, table.take(box)), frame.dtype)

    return list(map(in_boxes, results, planes, means))


def _class_values(result: ChannelResult, values: str, frame: Frame) -> Array:
    """What each class is painted with."""
    count, dtype, (black, white) = len(result.solution.thresholds) + 1, frame.dtype, frame.limits
    if values == "labels":
        return np.arange(count).astype(dtype if dtype.kind == "f" or count - 1 <= limits_of(dtype)[1] else np.uint16)
    if values == "spread" and count > 1:
        return to_type(np.linspace(float(black), float(white), count), dtype)
    means = means_in_image_units(result)
    return _off_nodata(to_type(means, dtype), means, frame)


def _off_nodata(painted: Array, means: Array, frame: Frame) -> Array:
    """A class that is painted with the nodata value would vanish, so it gets the next value."""
    if frame.nodata is None:
        return painted
    is_up = (means >= frame.nodata) & (frame.nodata != limits_of(frame.dtype)[1]) | (
        frame.nodata == limits_of(frame.dtype)[0]
    )
    if frame.dtype.kind == "f":  # GDAL takes floats that are very close for equal
        step = max(abs(frame.nodata) * 1e-5, 1e-30)
        return np.where(painted == frame.nodata, to_type(means + np.where(is_up, step, -step), frame.dtype), painted)
    return np.where(painted == frame.nodata, np.where(is_up, painted + 1, painted - 1), painted)


def means_in_image_units(result: ChannelResult) -> Array:
    return _in_image_units(np.array(result.solution.means or [0], np.float64), result)


def _in_image_units(means: Array, result: ChannelResult) -> Array:
    """A flattened image has a scale of its own, and noise that passes black and white."""
    plane = result.fit.channel.sample.plane
    if not (plane and result.fit.image.white):
        return means
    if result.settings.invert:
        means *= plane.limits[1] / result.fit.image.white
    return means if plane.dtype.kind == "f" else means.clip(float(plane.limits[0]), float(plane.limits[1]))


def _paint(result: ChannelResult, table: Array, keep_left_out: bool) -> Plane:
    """Each pixel as its class's entry in `table`. Pixels that are left out stay as they were, or become 0."""
    image, original = result.fit.image.sample.plane, result.fit.channel.sample.plane
    assert image and original
    look_up = classifier(result.solution.thresholds, image.dtype, table)

    def painted(strip: Strip) -> Array:
        classes = Strip(look_up(strip.values), strip.valid)
        return classes.with_left_out_of(strip).values if keep_left_out else classes.filled()

    plane = image.map(painted, table.dtype)
    # A filter's own type may not hold every value of the original's.
    return plane.with_left_out_of(original) if keep_left_out and image.dtype != original.dtype else plane


def _assembled(frame: Frame, planes: list[Plane], in_hsv: bool, with_alpha: bool) -> Iterator[Array]:
    originals = regroup(frame.blocks(0), strip_rows(frame.shape[1])) if in_hsv or with_alpha else repeat(np.zeros(0))
    for *strips, original in zip(*(plane.strips() for plane in planes), originals, strict=False):
        samples = [strip.values[..., None] for strip in strips]
        if in_hsv:
            samples = [with_value(original, strips[0].values)]
        if with_alpha:
            samples.append(original[..., frame.colours, None])
        yield samples[0] if len(samples) == 1 else np.concatenate(samples, axis=2)


def _own_bits(frame: Frame) -> int | None:
    """The depth of a frame that does not fill its type."""
    black, white = frame.limits
    bits = int(white).bit_length()
    is_narrow = frame.dtype.kind == "u" and (black, white) == (0, 2**bits - 1) and bits < 8 * frame.dtype.itemsize
    return bits if is_narrow else None
