"""Small pictures of one frame and of every method's result, for the montage and the report.

A result is kept as a *layer* and its *shades*. The layer is a small uint8 picture of codes, and the shades give the
gray that each code is shown in. Results that are plain cuts of the image all use one layer, whose codes number the
intervals between all their thresholds, so that each further method costs only its shades.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from entropy_cli.core.planes import Array, Floats, Number, Plane, Strip
from entropy_cli.core.records import lazy, record
from entropy_cli.metrics.totals import classify_values
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.compare import Comparison, ScoredResult
from entropy_cli.pipeline.quantize import compute_means_in_image_units
from entropy_cli.report.ranking import MethodPairs, find_similar_pairs, group_similar_methods
from entropy_cli.stats.gather import ImageValues

MONTAGE_PREVIEW_SIDE = 1000  # pixels: the limit to a preview's longer side, if no report sets it
MASKED_CODE = 255  # stands for a masked pixel in a layer
_CHOICE_SIDE = 512  # pixels: the side of the thumbnails by which a model's channels are compared
_STRUCTURE_WEIGHT = 0.1  # in that comparison; small, so that it decides only where the model finds nothing
_HISTOGRAM_MASK_PIXELS = 1 << 16  # a histogram has no masks, so for grouping they are made up, with this many pixels

# In RGB. Colour-blind eyes can tell these apart too.
FALSE_OBJECT_COLOUR = (230, 97, 1)  # orange: in the mask, but not in the truth
MISSED_OBJECT_COLOUR = (40, 130, 255)  # blue: in the truth, but not in the mask
MASKED_COLOUR = (150, 150, 150)  # gray: masked, and so not scored


@record
class Tile:
    """One method's result on the frame, as the montage and the report show it."""

    row: Mapping[str, Any]
    layer: int | None  # an index into the preview's layers; None if the method has no result, or there are no pixels
    shades: Array  # uint8: the gray for each of the layer's codes
    curve: tuple[Array, Floats] | None  # the candidate thresholds, and the criterion's score for each
    in_image_units: bool  # its thresholds are values of the image itself, not of a filtered one
    searched_values: ImageValues | None  # the image that its thresholds were sought in, if they were sought


class ComparisonPreview:
    """Small pictures of one frame, of its truth, and of each method's result, at most `side` pixels a side."""

    def __init__(self, comparison: Comparison, title: str, side: int) -> None:
        self.comparison, self.title, self.side = comparison, title, side
        self.layers: list[Array] = []
        self.tiles: list[Tile] = []
        plane, truth = comparison.channel.values.plane, comparison.channel.truth
        self.full_size = plane.shape[::-1] if plane else None  # the frame's width and height; None for a histogram
        self.truth = make_thumbnail(truth, side).values if truth else None
        self.original: Array | None = None  # uint8; for a model, the input that shows its objects best
        self.shown_channel = choose_shown_channel(comparison.channel)
        self.groups: dict[str, list[str]] = {}  # after `group_masks`: the methods that are shown, and those like them
        if plane:
            self._thumbnail = make_thumbnail(plane, side)
            self._value_range = find_display_range(self._thumbnail)
            shown_plane = self.shown_channel.values.plane
            if shown_plane and shown_plane is not plane:
                shown = make_thumbnail(shown_plane, side)
                self.original = scale_to_uint8(shown.filled(), find_display_range(shown))
            else:
                self.original = scale_to_uint8(self._thumbnail.filled(), self._value_range)

    def add(self, scored: ScoredResult, row: Mapping[str, Any]) -> None:
        """Add one method's result to the preview, as a small picture with its `row` of thresholds and scores."""
        result = scored.result
        has_picture = result.mask and result.can_render
        layer, shades = self._encode_result(scored) if has_picture else (None, np.zeros(0, np.uint8))
        curve, searched_values = result.solution.curve, result.fit.searched_values
        self.tiles.append(Tile(row, layer, shades, curve, result.is_in_image_units, searched_values))

    def shrink(self, side: int) -> ComparisonPreview:
        """Return the finished preview with pictures of at most `side` pixels a side; itself, if they are so small."""
        if self.original is None or max(self.original.shape) <= side:
            return self
        step = -(-max(self.original.shape) // side)  # rounded up
        small, kept = copy.copy(self), np.s_[::step, ::step]
        small.side, small.original, small._thumbnail = side, self.original[kept], self._thumbnail[kept]
        small.layers = [layer[kept] for layer in self.layers]
        small.truth = None if self.truth is None else self.truth[kept]
        return small

    def group_masks(self) -> MethodPairs:
        """Put the methods whose masks are nearly the same into `groups`, and return all such pairs of methods."""

        def flatten_mask(tile: Tile) -> Array:
            """Return the valid pixels of one method's small mask as a 1-D array, nonzero where it is white."""
            if tile.layer is None:  # a histogram's masks lie within one another, so only their size matters
                return np.arange(pixel_count) < tile.row["foreground"] * pixel_count
            return self._thumbnail.select(tile.shades.take(self.layers[tile.layer], mode="clip"))

        pixel_count = self._thumbnail.select(self._thumbnail.values).size if self.full_size else _HISTOGRAM_MASK_PIXELS
        with_masks = (tile for tile in self.tiles if tile.row.get("foreground") is not None)
        pairs = find_similar_pairs(
            {tile.row["method"]: np.packbits(flatten_mask(tile)) for tile in with_masks}, pixel_count
        )
        self.groups = group_similar_methods([tile.row["method"] for tile in self.tiles], pairs)
        return pairs

    @property
    def shown_tiles(self) -> list[Tile]:
        """The methods' results to show: all, or if similar masks are grouped, one of each group, the largest first."""
        if not self.groups:
            return self.tiles
        tiles = (tile for tile in self.tiles if tile.row["method"] in self.groups)
        return sorted(tiles, key=lambda tile: -len(self.groups[tile.row["method"]]))

    def draw_tile(self, tile: Tile) -> Array:
        """Return one method's small result as uint8 RGB (y, x, 3), with errors against any ground truth coloured."""
        assert tile.layer is not None
        layer = self.layers[tile.layer]
        gray = tile.shades.take(layer, mode="clip")
        picture = np.repeat(gray[..., None], 3, axis=2)
        if self.truth is not None:
            picture[(gray > 0) & ~self.truth] = FALSE_OBJECT_COLOUR
            picture[(gray == 0) & self.truth] = MISSED_OBJECT_COLOUR
        picture[layer == MASKED_CODE] = MASKED_COLOUR
        return picture

    def _encode_result(self, scored: ScoredResult) -> tuple[int, Array]:
        """Encode a method's result as a small picture of codes (a layer), and a lookup table of each code's gray.

        Return the layer's index in `layers`, and the table. Global thresholds on the unfiltered image share one layer.
        """
        comparison, result, small = self.comparison, scored.result, self._thumbnail
        cuts, all_cuts = comparison.get_cuts(result), comparison.scorer.sorted_thresholds
        if comparison.has_masks:
            # Beside a truth the objects are always white, so that errors can be told by comparing the two.
            is_ink = result.is_written_black and self.truth is None
            is_first_class_white = is_ink if scored.classes else result.settings.invert
            class_shades = np.array([255, 0] if is_first_class_white else [0, 255], np.uint8)
        else:
            class_shades = scale_to_uint8(compute_means_in_image_units(result), self._value_range)
        if not scored.classes and len(all_cuts) < MASKED_CODE:
            return self._shared_layer, class_shades[np.searchsorted(cuts, [*all_cuts, np.inf])]
        # Any other result gets a layer to itself, whose codes are its grays.
        classes = (
            make_thumbnail(scored.classes, self.side).values if scored.classes else classify_values(small.values, cuts)
        )
        grays = np.minimum(class_shades.take(classes.astype(np.intp)), MASKED_CODE - 1)
        shades = np.array([0, 255], np.uint8) if comparison.has_masks else np.arange(MASKED_CODE, dtype=np.uint8)
        return self._add_layer(grays), shades

    @lazy
    def _shared_layer(self) -> int:
        """The index in `layers` of the thumbnail that codes each pixel by its interval among all methods' thresholds.

        It serves every global threshold on the unfiltered image, and is added when it is first needed.
        """
        return self._add_layer(classify_values(self._thumbnail.values, self.comparison.scorer.sorted_thresholds))

    def _add_layer(self, codes: Array) -> int:
        """Append a small picture of codes to `layers`, with `MASKED_CODE` at masked pixels, and return its index."""
        self.layers.append(Strip(codes.astype(np.uint8), self._thumbnail.valid).filled(MASKED_CODE))
        return len(self.layers) - 1


def choose_shown_channel(channel: Channel) -> Channel:
    """Return the channel to show under outlines: this one, or that of a model's inputs which shows its objects best.

    That is the one which correlates most with the model's probabilities, or else the least noisy.
    """
    if len(channel.sources) == 1 or (channel.frame and channel.frame.rgb):
        return channel.sources[0]
    assert channel.values.plane
    probabilities = make_thumbnail(channel.values.plane, _CHOICE_SIDE)

    def score_source(source: Channel) -> float:
        """Return a channel's absolute correlation with the probabilities, plus a little of that with its neighbours."""
        assert source.values.plane
        values = probabilities.select(make_thumbnail(source.values.plane, _CHOICE_SIDE).values)
        agreement = abs(_correlate(values, probabilities.select(probabilities.values)))
        return agreement + _STRUCTURE_WEIGHT * _correlate(values[1:], values[:-1])

    return max(channel.sources, key=score_source)


def name_channel(channel: Channel) -> str:
    """Return what to call a channel of a file that has several, such as "channel 1 (GFP)"; otherwise ""."""
    frame = channel.frame
    if not frame or frame.channel is None:
        return ""
    return f"channel {frame.channel}" + (f" ({frame.name.strip()})" if frame.name.strip() else "")


def _correlate(first: Array, second: Array) -> float:
    """Return Pearson's correlation of two 1-D arrays, or 0 if it is undefined, as for constant ones."""
    if len(first) < 2:
        return 0.0
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.corrcoef(first, second)[0, 1]))


def make_thumbnail(plane: Plane, side: int) -> Strip:
    """Return every n-th pixel of every n-th row of a plane, such that neither side is longer than `side`.

    Pixels are not mixed, so that a threshold means in the thumbnail what it means in the plane.
    """
    step = -(-max(plane.shape) // side)  # rounded up
    top, parts = 0, []
    for strip in plane.strips():
        part = strip[-top % step :: step, ::step]
        parts.append(part.copy())
        top += len(strip)
    return Strip.join(parts)


def find_display_range(small: Strip) -> tuple[Number, Number]:
    """Return the values to show as black and white: the 0.1 and 99.9 percentiles of a thumbnail's valid pixels.

    If those are equal, the range is 0 to 255, widened to hold them.
    """
    values = small.select(small.values)
    low, high = np.percentile(values.astype(np.float64), [0.1, 99.9]) if values.size else (0, 1)
    return (low, high) if low < high else (min(0, low), max(255, high))


def scale_to_uint8(values: Array, value_range: tuple[Number, Number]) -> Array:
    """Return values as uint8, with `value_range` stretched to 0-255. What lies outside it is clipped, and NaN is 0."""
    with np.errstate(all="ignore"):
        scaled = (np.asarray(values, np.float64) - value_range[0]) / (value_range[1] - value_range[0])
    return np.rint(255 * np.clip(np.nan_to_num(scaled), 0, 1)).astype(np.uint8)
