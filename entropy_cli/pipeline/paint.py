"""From thresholds to a quantized plane."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np

from entropy_cli.core.errors import UsageError
from entropy_cli.core.planes import Array, Number, Plane, Strip, limits_of, to_type
from entropy_cli.methods.solve import Split

Values = Literal["mean", "labels", "spread"]


def classifier(thresholds: tuple[Number, ...], dtype: np.dtype[np.generic], table: Array) -> Callable[[Array], Array]:
    """A function from pixels of a type to the entry of `table` for each one's class."""
    edges = np.array(thresholds, np.float64 if dtype.kind == "f" else None)
    if dtype == np.uint64 and edges.dtype.kind != "u":  # mixing it with signed numbers would go through floats
        table, edges = table[sum(t < 0 for t in thresholds) :], np.array([int(t) for t in thresholds if t >= 0], dtype)
    if dtype.kind == "f" or dtype.itemsize > 2:
        return lambda values: table.take(np.searchsorted(edges, values))
    bits = np.dtype(f"u{dtype.itemsize}")
    lookup = table[np.searchsorted(edges, np.arange(256**dtype.itemsize, dtype=bits).view(dtype))]
    return lambda values: lookup.take(values.view(bits))


def class_values(split: Split, values: Values, dtype: np.dtype[np.generic], limits: tuple[Number, Number]) -> Array:
    """What each class is drawn with."""
    count = len(split.thresholds) + 1
    if values not in ("mean", "labels", "spread"):
        raise UsageError(f"values must be mean, labels or spread, not '{values}'")
    if values == "labels":
        return np.arange(count).astype(dtype if dtype.kind == "f" or count - 1 <= limits_of(dtype)[1] else np.uint16)
    if values == "spread" and count > 1:
        return to_type(np.linspace(float(limits[0]), float(limits[1]), count), dtype)
    return to_type(np.array(split.means or [0], np.float64), dtype)


def paint(plane: Plane, split: Split, table: Array, keep_left_out: bool) -> Plane:
    """Each pixel as its class's entry in `table`. Pixels that are left out stay as they are, or become 0."""
    draw = classifier(split.thresholds, plane.dtype, table)

    def painted(strip: Strip) -> Array:
        drawn = draw(strip.values)
        if strip.valid is None:
            return drawn
        rest = strip.values if strip.values.dtype == table.dtype else to_type(strip.filled(), table.dtype)
        return np.where(strip.valid, drawn, rest if keep_left_out else 0)

    return plane.map(painted, table.dtype)
