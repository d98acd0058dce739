"""Small pictures of one frame and of every method's result, for the montage and the report."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from entropy_cli.core.planes import Array, Floats, Number, Plane, Strip
from entropy_cli.core.records import lazy, record
from entropy_cli.metrics.totals import classes_of
from entropy_cli.pipeline.compare import Comparison, ScoredResult
from entropy_cli.pipeline.quantize import means_in_image_units
from entropy_cli.report.ranking import Pairs, groups, nearly_same

MONTAGE_SIDE = 1000
MOST_FRAMES = 12  # of one file, in a report
LEFT_OUT = 255  # in a layer
# Apart for colour-blind eyes too.
FALSE_OBJECT, MISSED_OBJECT, NOT_SCORED = (230, 97, 1), (40, 130, 255), (150, 150, 150)


@record
class Tile:
    """One method's result: a layer of groups, and the gray that each group is drawn in."""

    row: Mapping[str, Any]
    layer: int | None  # None: the method has no result
    shades: Array
    curve: tuple[Array, Floats] | None
    on_image: bool  # its thresholds are values of the image itself, not of a filtered one


class Preview:
    """A comparison in small. Results that are plain cuts of the image share one layer."""

    def __init__(self, comparison: Comparison, title: str, side: int) -> None:
        self.comparison, self.title, self.side = comparison, title, side
        self.layers: list[Array] = []
        self.tiles: list[Tile] = []
        plane, truth = comparison.channel.sample.plane, comparison.channel.truth
        self.size = plane.shape[::-1] if plane else None
        self.truth = thumbnail(truth, side).values if truth else None
        self.original: Array | None = None
        self.groups: dict[str, list[str]] = {}  # if they are grouped: the methods that are shown, and those like them
        if plane:
            self._small = thumbnail(plane, side)
            self._shown = display_range(self._small)
            self.original = to_gray(self._small.filled(), self._shown)

    def add(self, scored: ScoredResult, row: Mapping[str, Any]) -> None:
        result = scored.result
        layer, shades = self._drawn(scored) if result.mask and result.is_drawable else (None, np.zeros(0, np.uint8))
        self.tiles.append(Tile(row, layer, shades, result.solution.curve, result.in_image_units))

    def _drawn(self, scored: ScoredResult) -> tuple[int, Array]:
        comparison, result, small = self.comparison, scored.result, self._small
        cuts, edges = comparison.cuts_of(result), comparison.scorer.edges
        if comparison.of_masks:
            # Beside a truth the objects are always white, so that errors can be told by comparing the two.
            is_ink = result.is_written_black and self.truth is None
            is_turned = is_ink if scored.classes else result.settings.invert
            shades = np.array([255, 0] if is_turned else [0, 255], np.uint8)
        else:
            shades = to_gray(means_in_image_units(result), self._shown)
        if not scored.classes and len(edges) < LEFT_OUT:
            return self._shared_layer, shades[np.searchsorted(cuts, [*edges, np.inf])]
        classes = thumbnail(scored.classes, self.side).values if scored.classes else classes_of(small.values, cuts)
        grays = np.minimum(shades.take(classes.astype(np.intp)), LEFT_OUT - 1)
        own_shades = np.array([0, 255], np.uint8) if comparison.of_masks else np.arange(LEFT_OUT, dtype=np.uint8)
        return self._add_layer(grays), own_shades

    @lazy
    def _shared_layer(self) -> int:
        return self._add_layer(classes_of(self._small.values, self.comparison.scorer.edges))

    def _add_layer(self, groups: Array) -> int:
        self.layers.append(Strip(groups.astype(np.uint8), self._small.valid).filled(LEFT_OUT))
        return len(self.layers) - 1

    def group(self) -> Pairs:
        """Group the masks, and return which are nearly the same."""

        def white(tile: Tile) -> Array:
            if tile.layer is None:  # a histogram's masks lie within one another
                return np.arange(pixels) < tile.row["foreground"] * pixels
            return self._small.select(tile.shades.take(self.layers[tile.layer], mode="clip"))

        pixels = self._small.select(self._small.values).size if self.size else 1 << 16
        drawn = (tile for tile in self.tiles if tile.row.get("foreground") is not None)
        pairs = nearly_same({tile.row["method"]: np.packbits(white(tile)) for tile in drawn}, pixels)
        self.groups = groups([tile.row["method"] for tile in self.tiles], pairs)
        return pairs

    @property
    def shown(self) -> list[Tile]:
        """If they are grouped, one of each group, and the largest groups first."""
        if not self.groups:
            return self.tiles
        tiles = (tile for tile in self.tiles if tile.row["method"] in self.groups)
        return sorted(tiles, key=lambda tile: -len(self.groups[tile.row["method"]]))

    def picture(self, tile: Tile) -> Array:
        """A tile in RGB, with its errors coloured if there is truth."""
        assert tile.layer is not None
        layer = self.layers[tile.layer]
        gray = tile.shades.take(layer, mode="clip")
        picture = np.repeat(gray[..., None], 3, axis=2)
        if self.truth is not None:
            picture[(gray > 0) & ~self.truth] = FALSE_OBJECT
            picture[(gray == 0) & self.truth] = MISSED_OBJECT
        picture[layer == LEFT_OUT] = NOT_SCORED
        return picture


def report_side(inputs: int) -> int:
    """The more images a report has, the smaller its pictures."""
    return 720 if inputs <= 20 else 480 if inputs <= 200 else 256


def thumbnail(plane: Plane, side: int) -> Strip:
    """Every n-th pixel, unmixed, so that a threshold means in the thumbnail what it means in the plane."""
    step, top, parts = -(-max(plane.shape) // side), 0, []
    for strip in plane.strips():
        part = strip[-top % step :: step, ::step]
        parts.append(part.copy())
        top += len(strip)
    return Strip.join(parts)


def display_range(small: Strip) -> tuple[Number, Number]:
    values = small.select(small.values)
    low, high = np.percentile(values.astype(np.float64), [0.1, 99.9]) if values.size else (0, 1)
    return (low, high) if low < high else (min(0, low), max(255, high))


def to_gray(values: Array, shown: tuple[Number, Number]) -> Array:
    with np.errstate(all="ignore"):
        scaled = (np.asarray(values, np.float64) - shown[0]) / (shown[1] - shown[0])
    return np.rint(255 * np.clip(np.nan_to_num(scaled), 0, 1)).astype(np.uint8)
