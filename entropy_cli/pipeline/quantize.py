"""Render a frame's quantized picture, in which all the pixels of a class have the same value.

The functions take one result for each channel that was quantized, so three for RGB. Their argument `values` is the
option `--values`, which says what a class becomes: its "mean"; its number ("labels"); or one of some evenly spaced
shades ("spread"). With "cells", the thresholds of red, green and blue together cut the colours into boxes, the *cells*,
and each pixel becomes the mean colour of its cell.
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
    compute_strip_height,
    convert_to_dtype,
    get_dtype_limits,
    make_classifier,
    regroup_rows,
)
from entropy_cli.core.settings import DERIVED_CHANNELS
from entropy_cli.filters.colour import replace_hsv_value
from entropy_cli.images.model import Frame, Page, ValueMeaning
from entropy_cli.pipeline.results import ChannelResult

_MAX_CELLS = 128**3  # with more than 128 classes in each colour, cells would gain nothing


def render_quantized_page(results: Sequence[ChannelResult], values: str) -> Page:
    """Return a frame's quantized picture for an image writer, given the thresholding result of each channel.

    `values` says what a class's pixels become: its "mean", its number ("labels"), an evenly spaced shade ("spread"), or
    the mean colour of the pixels with the same classes in red, green and blue ("cells"). If any channel could not be
    cut into classes, the picture is all zeros.
    """
    frame, channel_name = _get_output_frame(results[0]), results[0].fit.channel.name
    tables = [_make_class_table(result, values, frame) for result in results]
    planes, keeps_units = _render_channels(results, tables, values, frame), values in ("mean", "cells")
    in_hsv = channel_name == "v" and values != "labels"  # a label has no hue
    with_alpha, dtype = frame.alpha and channel_name != "alpha", np.result_type(*tables)
    blocks = (block.astype(dtype, copy=False) for block in _assemble_blocks(frame, planes, in_hsv, with_alpha))
    if not all(result.can_render for result in results):
        blocks = (np.zeros_like(block) for block in blocks)
    sample_count = (3 if in_hsv else len(planes)) + with_alpha
    bits = _find_bit_depth(frame) if max(table.max() for table in tables) <= frame.limits[1] else None
    page = Page(frame.shape, sample_count, dtype, blocks, frame.metadata, bits, indexed=results[0].settings.indexed)
    if not keeps_units:
        return replace(
            page,
            meaning=ValueMeaning() if values == "spread" else None,
            coverage=results[0].fit.channel.make_coverage_reader(),
        )
    # Masked pixels keep their values, so the output needs only the mask that was stored with the input.
    stored_coverage = frame.coverage if frame.nodata is None else None
    coverage = (lambda: (block[..., 0] != 0 for block in stored_coverage(0))) if stored_coverage else None
    meaning = ValueMeaning(frame.meaning.profile) if results[0].fit.image.white else frame.meaning
    return replace(page, nodata=frame.nodata, meaning=meaning, coverage=coverage)


def pair_originals_with_quantized(results: Sequence[ChannelResult], values: str) -> list[list[tuple[Plane, Plane]]]:
    """Return, for each channel's result, the pairs of (original, quantized) images that PSNR and SSIM compare.

    A result has one pair, except that V of HSV has a pair for each of red, green and blue. `values` is `--values`;
    unless it is "cells", each class is rendered as its mean.
    """
    frame, values = _get_output_frame(results[0]), values if values == "cells" else "mean"
    planes = _render_channels(results, [_make_class_table(result, values, frame) for result in results], values, frame)
    originals = [result.fit.channel.values.plane for result in results]
    if results[0].fit.channel.name != "v":
        return [[(original, plane)] for original, plane in zip(originals, planes, strict=True) if original]

    def make_colour_plane(sample: int, is_quantized: bool) -> Plane:
        """Return the frame's red, green or blue (`sample` 0, 1 or 2), before or after V of HSV was quantized."""

        def read_strips() -> Iterator[Strip]:
            """Yield the red, green or blue values a few rows at a time, masked where the quantized V is."""
            blocks = regroup_rows(frame.blocks(0), compute_strip_height(frame.shape[1]))
            for block, value_strip in zip(blocks, planes[0].strips(), strict=True):
                yield Strip(
                    (replace_hsv_value(block, value_strip.values) if is_quantized else block)[..., sample],
                    value_strip.valid,
                )

        return Plane(frame.shape, frame.dtype, frame.limits, read_strips)

    return [[(make_colour_plane(sample, False), make_colour_plane(sample, True)) for sample in range(3)]]


def compute_class_fractions(result: ChannelResult) -> tuple[float, ...]:
    """Return each class's fraction of the frame's valid pixels, from the darkest; none if there are no classes.

    Thresholds that several frames have in common come with the counts of them all, so this frame is counted anew.
    """
    image, thresholds = result.fit.image.values, result.solution.thresholds
    if not (result.can_render and image.summary.total):
        return ()
    classes = np.arange(len(thresholds) + 1)
    if not result.is_pooled:
        counts = np.array(result.solution.counts)
    elif histogram := image.summary.histogram:
        classify = make_classifier(thresholds, histogram.levels.dtype, classes)
        counts = np.bincount(classify(histogram.levels), histogram.counts, len(classes))
    else:
        assert image.plane
        classify = make_classifier(thresholds, image.plane.dtype, classes)
        by_strip = image.plane.each_strip(
            lambda strip: np.bincount(classify(strip.select(strip.values)), minlength=len(classes))
        )
        counts = np.sum(list(by_strip), axis=0)
    return tuple((counts / counts.sum()).tolist())


def _get_output_frame(result: ChannelResult) -> Frame:
    """Return the frame whose dtype, black and white levels and metadata the quantized image is to have.

    That is the input's frame, adjusted for a channel derived from RGB, such as a stain, which has different units.
    """
    frame, source = result.fit.channel.frame, result.fit.channel.values.plane
    assert frame and source
    if frame.rgb and result.fit.channel.name in DERIVED_CHANNELS:
        return replace(
            frame, dtype=source.dtype, limits=source.limits, alpha=False, nodata=None, meaning=ValueMeaning()
        )
    return frame


def _render_channels(results: Sequence[ChannelResult], tables: list[Array], values: str, frame: Frame) -> list[Plane]:
    """Return each channel's quantized image, in which a pixel has its class's value from that channel's table.

    If `values` is "cells", it has instead the mean of the pixels that share its classes in red, green and blue.
    """
    planes = [
        _render_classes(result, table, values in ("mean", "cells"))
        for result, table in zip(results, tables, strict=True)
    ]
    if values != "cells" or len(results) == 1:  # in one plane, the cells are the classes
        return planes
    images = [result.fit.image.values.plane for result in results]
    cells, means = _compute_cell_means(
        [image for image in images if image], [result.solution.thresholds for result in results]
    )

    def render_cells(result: ChannelResult, plane: Plane, cell_means: Array) -> Plane:
        """Return red, green or blue with each pixel replaced by the mean of its cell, a box in RGB space.

        `cell_means` has this colour's mean for each cell. A pixel that is masked in any colour keeps its value in
        `plane`.
        """
        cell_means = _convert_to_image_units(cell_means, result)
        table = _avoid_nodata(convert_to_dtype(cell_means, frame.dtype), cell_means, frame)
        return plane.combine(cells, lambda by_class, cell: np.where(cell < 0, by_class, table.take(cell)), frame.dtype)

    return list(map(render_cells, results, planes, means))


def _compute_cell_means(colours: Sequence[Plane], thresholds: Sequence[tuple[Number, ...]]) -> tuple[Plane, Floats]:
    """Cut RGB space into boxes (cells) at each colour's thresholds, and find each cell's pixels and mean colour.

    Return an int32 plane of each pixel's cell, which is -1 where any colour is masked, and the means, which are
    shaped (3, cells).
    """
    class_counts = [len(cuts) + 1 for cuts in thresholds]
    if (cell_count := math.prod(class_counts)) > _MAX_CELLS:
        raise InputError("with over 128 classes per colour, --values cells would gain nothing: leave it out")
    # A cell's number is the sum of an offset for each colour's class, as in a flattened 3-D array.
    offsets = [
        math.prod(class_counts[axis + 1 :]) * np.arange(count, dtype=np.int32)
        for axis, count in enumerate(class_counts)
    ]
    classifiers = [
        make_classifier(cuts, plane.dtype, table)
        for cuts, plane, table in zip(thresholds, colours, offsets, strict=True)
    ]

    def assign_cells() -> Iterator[Strip]:
        """Yield, a few rows at a time, the number of the box of RGB space that each pixel lies in; -1 if masked."""
        for strips in zip(*(plane.strips() for plane in colours), strict=True):
            red, *others = (classify(strip.values) for classify, strip in zip(classifiers, strips, strict=True))
            cells = sum(others, red)
            for strip in strips:
                cells = Strip(cells, strip.valid).filled(-1)
            yield Strip(cells)

    cells, sums = replace(colours[0], dtype=np.dtype(np.int32), strips=assign_cells).cached(), np.zeros((4, cell_count))
    # Row 0 of the sums counts the pixels of each cell, and the other rows add up their colours.
    for cell_strip, *strips in zip(cells.strips(), *(plane.strips() for plane in colours), strict=True):
        valid = cell_strip.values >= 0
        sums += [
            np.bincount(cell_strip.values[valid], weights, cell_count)
            for weights in (None, *(strip.values[valid] for strip in strips))
        ]
    return cells, sums[1:] / np.maximum(sums[0], 1)


def _make_class_table(result: ChannelResult, values: str, frame: Frame) -> Array:
    """Return the value that each class gets in the quantized image, as a 1-D array.

    That is its number if `values` is "labels", an evenly spaced shade for "spread", and otherwise its mean.
    """
    class_count, dtype, (black, white) = len(result.solution.thresholds) + 1, frame.dtype, frame.limits
    if values == "labels":
        labels_fit = dtype.kind == "f" or class_count - 1 <= get_dtype_limits(dtype)[1]
        return np.arange(class_count).astype(dtype if labels_fit else np.uint16)
    if values == "spread" and class_count > 1:
        return convert_to_dtype(np.linspace(float(black), float(white), class_count), dtype)
    means = compute_means_in_image_units(result)
    return _avoid_nodata(convert_to_dtype(means, dtype), means, frame)


def _avoid_nodata(table: Array, means: Array, frame: Frame) -> Array:
    """Return a table of output values in which any that equals the frame's nodata value is moved just off it.

    Otherwise that class would vanish. It moves towards its exact mean, in `means`, unless the type ends there.
    """
    if frame.nodata is None:
        return table
    lowest, highest = get_dtype_limits(frame.dtype)
    moves_up = (means >= frame.nodata) & (frame.nodata != highest) | (frame.nodata == lowest)
    if frame.dtype.kind == "f":  # GDAL takes floats that are very close for equal
        step = max(abs(frame.nodata) * 1e-5, 1e-30)
        return np.where(
            table == frame.nodata, convert_to_dtype(means + np.where(moves_up, step, -step), frame.dtype), table
        )
    return np.where(table == frame.nodata, np.where(moves_up, table + 1, table - 1), table)


def compute_means_in_image_units(result: ChannelResult) -> Array:
    """Return the mean of each of a result's classes in the units of the original image, even if it was flattened."""
    return _convert_to_image_units(np.array(result.solution.means or [0], np.float64), result)


def _convert_to_image_units(means: Array, result: ChannelResult) -> Array:
    """Convert mean values from a background-corrected image to the original image's units, perhaps in place.

    They are returned as they are if the background was not flattened. Noise in a flattened image may pass black and
    white, so for an integer image the means are clipped.
    """
    plane = result.fit.channel.values.plane
    if not (plane and result.fit.image.white):
        return means
    if result.settings.invert:
        means *= plane.limits[1] / result.fit.image.white
    return means if plane.dtype.kind == "f" else means.clip(float(plane.limits[0]), float(plane.limits[1]))


def _render_classes(result: ChannelResult, table: Array, keep_masked: bool) -> Plane:
    """Return a lazy image in which each pixel is `table[its class]`, by the result's thresholds.

    Masked pixels keep their values if `keep_masked`, and otherwise become 0.
    """
    image, original = result.fit.image.values.plane, result.fit.channel.values.plane
    assert image and original
    classify = make_classifier(result.solution.thresholds, image.dtype, table)

    def render_strip(strip: Strip) -> Array:
        """Return some rows with each pixel as its class's entry in `table`; masked pixels are kept, or become 0."""
        classes = Strip(classify(strip.values), strip.valid)
        return classes.with_left_out_of(strip).values if keep_masked else classes.filled()

    plane = image.map(render_strip, table.dtype)
    # The type of a filtered image may not hold every value of the original.
    return plane.with_left_out_of(original) if keep_masked and image.dtype != original.dtype else plane


def _assemble_blocks(frame: Frame, planes: list[Plane], in_hsv: bool, with_alpha: bool) -> Iterator[Array]:
    """Stack the quantized planes into blocks of output rows, shaped (rows, width, samples).

    With `in_hsv`, the only plane is V, and hue and saturation come from the frame. `with_alpha` appends its alpha.
    """
    originals = (
        regroup_rows(frame.blocks(0), compute_strip_height(frame.shape[1]))
        if in_hsv or with_alpha
        else repeat(np.zeros(0))
    )
    for *strips, original in zip(*(plane.strips() for plane in planes), originals, strict=False):
        samples = [strip.values[..., None] for strip in strips]
        if in_hsv:
            samples = [replace_hsv_value(original, strips[0].values)]
        if with_alpha:
            samples.append(original[..., frame.colours, None])
        yield samples[0] if len(samples) == 1 else np.concatenate(samples, axis=2)


def _find_bit_depth(frame: Frame) -> int | None:
    """Return the bit depth of a frame that does not fill its unsigned type, such as 12 in uint16; otherwise None."""
    black, white = frame.limits
    bits = int(white).bit_length()
    is_narrow = frame.dtype.kind == "u" and (black, white) == (0, 2**bits - 1) and bits < 8 * frame.dtype.itemsize
    return bits if is_narrow else None
