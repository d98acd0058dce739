"""Small pictures of one frame and of every method's result, for the montage and the report."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from entropy_cli.core.planes import Array, Floats, Number, Plane, Strip

LEFT_OUT = 255  # in a layer
FALSE_OBJECT, MISSED_OBJECT, NOT_SCORED = (
    (230, 97, 1),
    (40, 130, 255),
    (150, 150, 150),
)  # apart for colour-blind eyes too


@dataclass(frozen=True)
class Tile:
    """One method's result: a layer of cells, and the gray that each cell is drawn in."""

    row: Mapping[str, Any]
    layer: int | None = None  # None: the method has no result
    shades: Array = field(default_factory=lambda: np.zeros(0, np.uint8))
    curve: tuple[Array, Floats] | None = None
    on_image: bool = True  # its thresholds are values of the image itself, not of a filtered one


@dataclass
class Preview:
    title: str
    size: tuple[int, int] | None = None  # width and height
    original: Array | None = None  # uint8
    truth: Array | None = None  # booleans
    layers: list[Array] = field(default_factory=list)
    tiles: list[Tile] = field(default_factory=list)
    histogram: tuple[Array, Array] | None = None  # values and counts
    entropies: dict[str, float] = field(default_factory=dict)

    def add_layer(self, cells: Strip) -> int:
        self.layers.append(Strip(cells.values.astype(np.uint8), cells.valid).filled(LEFT_OUT))
        return len(self.layers) - 1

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
