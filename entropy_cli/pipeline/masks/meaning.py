"""Decide what the values of a mask file mean, once, from all its frames.

A file may be a plain *mask* of two values; a *soft* mask, whose edges were smoothed; a *label image*, in which each
value is an object; or an image of *classes*, in which each value is a kind of object. A *void* value marks the pixels
that nobody labelled.

Each pixel is looked at in two ways. Its *brightness* is how far it is from black. Its *value* is a number that tells it
from other colours: its gray level, its index in the palette, or a code for its colour.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import (
    Array,
    Number,
    Plane,
    Strip,
    compute_strip_height,
    find_distinct_values,
    regroup_rows,
)
from entropy_cli.core.records import lazy
from entropy_cli.filters import colour
from entropy_cli.images.model import Frame

_WHITES = (1, 255, 65535)  # the values with which masks usually mark their objects
_FIRST_COLOUR_CODE = 1 << 16  # the codes of colours start here, above every gray level of 16 bits
_MAX_CLASSES = 32  # a file with more distinct values than this does not hold classes
_VOID_VALUE = 255  # the value with which training sets mark unlabelled pixels
_NEARLY_WHITE_FRACTION = 0.9  # a pixel with this fraction of white's brightness counts as white in a soft mask
_MAX_DIFFERING_FRACTION = 1 / 3  # the fraction of neighbouring pixels that may differ in a label image
_MAX_PIECES_PER_LABEL = 1.5  # with more connected pieces per value than this, the values are classes


class MaskMeaning:
    """What kind of mask or label image some frames hold, and how to convert them to masks or labels."""

    def __init__(self, frames: Sequence[Frame]) -> None:
        self._frames = frames
        self.is_lossy = any(frame.lossy for frame in frames)

    # What the file holds

    @lazy
    def _has_black(self) -> bool:
        """Return whether any pixel is black, which includes transparent and NaN."""
        return any((strip.values == 0).any() for strip in self._read_all_strips(self._make_brightness_plane))

    @lazy
    def _has_values_in_indices(self) -> bool:
        """Return whether the file has a palette whose indices, and not its colours, are the pixels' values.

        A palette's colours usually only display the indices. The exception is two entries of which one is black, since
        they may be in either order.
        """
        indices = [frame.indices for frame in self._frames if frame.indices]
        return bool(indices) and (not self._has_black or any(read().max() > 1 for read in indices))

    @lazy
    def _stored_zero(self) -> Number:
        """Return the stored number that stands for 0: the lowest of a signed type if that occurs, or else 0.

        IMOD stores 0 and 1 as the two lowest numbers of a signed type.
        """
        first = self._frames[0]
        is_signed = first.dtype.kind == "i" and not first.rgb
        lowest = min(block[..., 0].min() for frame in self._frames for block in frame.blocks(0)) if is_signed else 0
        return int(lowest) if lowest == first.limits[0] else 0

    @lazy
    def distinct_values(self) -> list[Number]:
        """Return the distinct values in the file, in ascending order.

        If there are too many to be classes, the list has only the lowest few dozen and the highest.
        """
        values = None
        for strip in self._read_all_strips(self._make_value_plane):
            in_strip = find_distinct_values(strip.values)
            values = in_strip if values is None else np.union1d(values, in_strip)
            if len(values) > _MAX_CLASSES + 2:
                values = np.delete(values, np.s_[_MAX_CLASSES + 1 : -1])
        return [] if values is None else values.tolist()

    @lazy
    def _has_whole_numbers(self) -> bool:
        """Return whether every sample is a whole number from 0 up. NaN counts as 0."""
        if self._frames[0].dtype.kind == "u":
            return True
        blocks = (np.nan_to_num(block, nan=0, posinf=-1) for frame in self._frames for block in frame.blocks(0))
        return not any(((samples < self._stored_zero) | (samples % 1 != 0)).any() for samples in blocks)

    @lazy
    def _max_brightness(self) -> float:
        """Return the brightness of the brightest pixel in the file."""
        return float(max(strip.values.max() for strip in self._read_all_strips(self._make_brightness_plane)))

    @lazy
    def _has_gradients(self) -> bool:
        """Return whether pixels of intermediate brightness often differ from their neighbours.

        In a label image, nearly every pixel equals its neighbours. On a slope or in ripples, few do.
        """
        if len(self.distinct_values) <= 3 and not self._frames[0].alpha:
            return False
        pair_count = differing_count = 0
        for strip in self._read_all_strips(self._make_brightness_plane):
            for brightness in (strip.values, strip.values.T):
                pixels, neighbours = brightness[:-1], brightness[1:]
                darker = np.minimum(pixels, neighbours)
                is_intermediate = (darker > 0) & (darker < self._max_brightness)
                pair_count += int(np.count_nonzero(is_intermediate))
                differing_count += int(np.count_nonzero(is_intermediate & (pixels != neighbours)))
        return bool(differing_count > _MAX_DIFFERING_FRACTION * pair_count)

    @lazy
    def is_soft(self) -> bool:
        """Return whether this is a mask with soft edges: black and white, or a full colour, with shades between."""
        if not self._has_gradients:
            return False
        if not any(_NEARLY_WHITE_FRACTION * white <= self._max_brightness <= white for white in _WHITES):
            return False
        # At least half of what would count as object must be nearly as bright as the brightest pixel.
        bright_count = white_count = 0
        for strip in self._read_all_strips(self._make_brightness_plane):
            bright_count += int(np.count_nonzero(strip.values > self._max_brightness / 2))
            white_count += int(np.count_nonzero(strip.values >= _NEARLY_WHITE_FRACTION * self._max_brightness))
        return 2 * white_count >= bright_count

    @lazy
    def has_void(self) -> bool:
        """Return whether 255 marks unlabelled pixels beside a few classes from 0, as it does in training sets."""
        values = self.distinct_values
        could_have_void = self._frames[0].dtype == np.uint8 and len(values) > 2
        return (
            could_have_void
            and values[-1] == _VOID_VALUE
            and values[-2] < _MAX_CLASSES
            and not (self.is_lossy or self.is_soft)
        )

    @property
    def has_labels(self) -> bool:
        """Return whether the values are labels, each of which is an object, as opposed to a plain mask.

        A single white, or a single colour, marks all the objects of a mask. A lone label such as 7 is one object, and
        keeps its number.
        """
        nonzero = [value for value in self.distinct_values if value]
        is_mask = not nonzero or (len(nonzero) == 1 and (nonzero[0] in _WHITES or nonzero[0] > _FIRST_COLOUR_CODE))
        return not (is_mask or self.is_lossy or self.is_soft)

    @property
    def has_several_classes(self) -> bool:
        """Return whether the values tell several kinds of object apart, such as the phases of an alloy."""
        class_count = sum(map(bool, self.distinct_values)) - self.has_void
        return class_count > 1 and self.has_labels and self._has_classes()

    # Converting its frames

    def make_mask(self, frame: Frame) -> Plane:
        """Return a frame of the mask file as a boolean plane that is true on the objects.

        A mask with soft edges or in a lossy format is cut at half of its greatest brightness. Where 255 stands for "not
        labelled", those pixels are false, and masked.
        """
        if self.is_lossy or self.is_soft:
            return self._make_brightness_plane(frame).map(lambda strip: strip.values > self._max_brightness / 2, bool)
        if self.has_void:
            return self.mask_void_pixels(self._make_value_plane(frame)).map(lambda strip: strip.filled() > 0, bool)
        source = (
            self._make_value_plane(frame)
            if frame.indices and not self._has_black
            else self._make_brightness_plane(frame)
        )
        return source.map(lambda strip: strip.values > 0, bool)

    def make_labels(self, frame: Frame) -> Plane:
        """Return a frame as a plane of unsigned integers: 0 for the background, or else a label or a colour's code."""
        plane = self._make_value_plane(frame)
        dtype = np.dtype(np.uint64 if plane.dtype.kind == "f" else f"u{plane.dtype.itemsize}")
        return plane.map(lambda strip: strip.values.astype(dtype, copy=False), dtype)

    def mask_void_pixels(self, plane: Plane) -> Plane:
        """Return a plane with its pixels of 255 masked if the file uses 255 for "not labelled", else unchanged."""
        if not self.has_void:
            return plane
        return replace(
            plane, strips=lambda: (Strip(strip.values, strip.values != _VOID_VALUE) for strip in plane.strips())
        )

    def check_whole_numbers(self) -> None:
        """Raise `InputError` unless all the values are whole numbers from 0 up, as labels must be."""
        if not self._has_whole_numbers:
            raise InputError("the labels must be whole numbers from 0 up; threshold a probability map first")

    # Warnings, each of which continues "the mask ..."

    def describe_mask_warning(self) -> str:
        """Return the text of a warning about using the file as a mask, or "" if its meaning is clear."""
        if self.is_lossy or len(self.distinct_values) < 2:
            return ""
        if self.is_soft:
            return self._soft_edges_warning
        if self.has_void:
            return f"has {self.values_text}, and {_VOID_VALUE} was taken for pixels that were not labelled"
        if not self._has_black and 0 not in self.distinct_values:
            return f"has {self.values_text} and no 0, so all of it counts as object"
        if self._has_values_in_indices and self._has_black and self._is_index_zero_visible():
            return "has a palette whose entry 0 is not black; black was taken for the background"
        has_grays_and_white = 2 < len(self.distinct_values) <= _MAX_CLASSES and self.distinct_values[-1] == _VOID_VALUE
        if self._has_gradients or has_grays_and_white or self.distinct_values[0] < 0:
            return f"has {self.values_text}, and all but 0 count as object; threshold it first if they should not"
        return ""

    def describe_labels_warning(self) -> str:
        """Return the text of a warning about using the file as labels, or "" if its meaning is clear."""
        if self.is_soft:
            return self._soft_edges_warning
        if not self.has_labels:
            return ""
        if self._has_classes():
            advice = f"to count the pieces, make it a mask with threshold -m fixed:t={self.distinct_values[0]:g}"
            return f"has {self.values_text} in many separate pieces, and each value is one object; {advice}"
        if self.has_void:
            return f"has {self.values_text}; {_VOID_VALUE} was taken for an object, but may mark unlabelled pixels"
        if self._has_gradients and len(self.distinct_values) > _MAX_CLASSES:
            return f"has {self.values_text}, which look more like a picture than like labels"
        return ""

    @property
    def _soft_edges_warning(self) -> str:
        """Return the text of the warning that the mask has soft edges and was cut at half."""
        return f"has soft edges, with {self.values_text}, and was thresholded at half of its highest value"

    @property
    def values_text(self) -> str:
        """Return a phrase that lists the file's values for a warning, such as "the values 0, 1, 255"."""
        values = self.distinct_values
        if values[-1] >= _FIRST_COLOUR_CODE and self._frames[0].rgb:
            return "several colours"
        if len(values) > 6:
            return f"values from {values[0]:g} to {values[-1]:g}"
        return f"the values {', '.join(f'{value:g}' for value in values)}"

    def _is_index_zero_visible(self) -> bool:
        """Return whether any pixel that uses the palette's entry 0 is not black."""
        pairs = zip(
            self._read_all_strips(self._make_value_plane),
            self._read_all_strips(self._make_brightness_plane),
            strict=True,
        )
        return any(brightness.values[indices.values == 0].any() for indices, brightness in pairs)

    def _has_classes(self) -> bool:
        """Return whether the values seem to number kinds of object, not objects: they are few, each in many patches."""
        if len(self.distinct_values) > _MAX_CLASSES:
            return False
        from skimage.measure import label

        piece_count = label_count = 0
        for strip in self._read_all_strips(self._make_value_plane):
            values = find_distinct_values(strip.values)
            piece_count += label(values.searchsorted(strip.values) + (strip.values != 0), return_num=True)[1]
            label_count += int(np.count_nonzero(values))
        return piece_count > _MAX_PIECES_PER_LABEL * label_count

    # From samples to one number for each pixel

    def _read_all_strips(self, make_plane: Callable[[Frame], Plane]) -> Iterator[Strip]:
        """Yield the strips of every frame, after `make_plane` has converted it to a plane."""
        return (strip for frame in self._frames for strip in make_plane(frame).strips())

    def _make_brightness_plane(self, frame: Frame) -> Plane:
        """Return a plane of how far from black each pixel is. What is transparent or NaN is black."""

        def compute_brightness(block: Array) -> Array:
            """Return the magnitude of each pixel's greatest colour, times its opacity, shaped (rows, width)."""
            samples = self._get_colour_samples(block, frame)
            samples = samples if samples.dtype.kind == "u" else np.abs(samples.astype(np.float64))
            brightness = colour.compute_hsv_value(samples) if frame.rgb else samples[..., 0]
            return brightness * (block[..., frame.colours] / frame.limits[1]) if frame.alpha else brightness

        return _map_frame(frame, compute_brightness)

    def _make_value_plane(self, frame: Frame) -> Plane:
        """Return a plane of each pixel's value: its palette index, its gray level, or a code for its colour."""
        if frame.indices and self._has_values_in_indices:
            return Plane.of(frame.indices())

        def compute_values(block: Array) -> Array:
            """Return the gray level or colour code of each pixel, or 0 if it is transparent, shaped (rows, width)."""
            samples = self._get_colour_samples(block, frame)
            values = samples[..., 0]
            if frame.rgb:
                integers = (
                    np.ceil(np.abs(samples)).astype(np.uint64) if samples.dtype.kind == "f" else samples.astype("u8")
                )
                # Red, green and blue are the digits of the code, in base (white + 1).
                code = _FIRST_COLOUR_CODE + integers @ np.uint64(frame.limits[1] + 1) ** np.arange(3, dtype=np.uint64)
                values = np.where((samples == samples[..., :1]).all(axis=2), integers[..., 0], code)
            return values * (block[..., frame.colours] != 0) if frame.alpha else values

        return _map_frame(frame, compute_values)

    def _get_colour_samples(self, block: Array, frame: Frame) -> Array:
        """Return a block's gray or RGB samples, shaped (rows, width, 1 or 3), with the background as 0.

        NaN becomes 0 and infinities become 1 or -1. Booleans that were stored inverted, and IMOD's offset, are undone.
        """
        samples = block[..., : frame.colours]
        if frame.black_is_true:
            return 1 - samples
        if samples.dtype.kind == "f":
            return np.nan_to_num(samples, nan=0, posinf=1, neginf=-1)
        return (
            (samples - samples.dtype.type(self._stored_zero)).view(f"u{samples.itemsize}")
            if self._stored_zero
            else samples
        )


def _map_frame(frame: Frame, convert_block: Callable[[Array], Array]) -> Plane:
    """Return a lazy plane from a function that turns a frame's (rows, width, samples) into (rows, width)."""

    def convert_strips() -> Iterator[Strip]:
        """Yield the frame a few rows at a time, after `convert_block` has reduced each pixel's samples to a number."""
        return (
            Strip(convert_block(block)) for block in regroup_rows(frame.blocks(0), compute_strip_height(frame.shape[1]))
        )

    probe = convert_block(np.zeros((1, 1, frame.colours + frame.alpha), frame.dtype))  # to learn the dtype
    return Plane(frame.shape, probe.dtype, (0, 1), convert_strips)
