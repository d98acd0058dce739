"""Outlines along the pixels' edges, so that drawing one gives back exactly its object."""

from __future__ import annotations

from collections.abc import Iterator

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Plane
from entropy_cli.objects.cutouts import cutouts

Polygon = list[Array]  # its outer ring and then its holes, each of corners as x and y, from the first pixel's top left


def outlines(labels: Plane) -> Iterator[tuple[int, list[Polygon]]]:
    """Each label with its polygons. Pixels that meet only at a corner are in different ones, so that all are valid."""
    for label, top, left, pixels in cutouts([labels]):
        _, parts, boxes, _ = cv2.connectedComponentsWithStats(pixels[0].astype(np.uint8), connectivity=4)
        polygons = []
        for part, (x, y, width, height, _) in enumerate(boxes[1:].tolist(), 1):
            rings = _rings(parts[y : y + height, x : x + width] == part)
            polygons.append([ring + np.array([left + x, top + y]) for ring in rings])
        yield label, polygons


def _rings(part: Bools) -> Polygon:
    """Of pixels that hang together by their sides.

    An outline turns where one or three of four pixels are inside, and twice where two opposite ones are. Along each row
    and each column, an edge runs from the first turn to the second, from the third to the fourth, and so on.
    """
    around = np.zeros((part.shape[0] + 2, part.shape[1] + 2), bool)
    around[1:-1, 1:-1] = part
    first, second, third, fourth = around[:-1, :-1], around[:-1, 1:], around[1:, :-1], around[1:, 1:]
    is_crossing = (first == fourth) & (second == third) & (first != second)
    rows, columns = np.nonzero((first ^ second ^ third ^ fourth) | is_crossing)
    turns = 1 + is_crossing[rows, columns]
    rows, columns = rows.repeat(turns), columns.repeat(turns)
    # At a crossing, each turn goes round a pixel that is outside. Then no ring touches itself.
    along_rows = np.arange(len(rows))
    by_column = np.lexsort((np.where(first[rows, columns], -along_rows, along_rows), rows, columns))
    above_or_below = np.empty_like(by_column)
    above_or_below[by_column] = by_column[along_rows ^ 1]
    following, seen, rings = above_or_below.tolist(), [False] * len(rows), []
    corners = np.stack([columns, rows], axis=1)
    for at in range(len(rows)):
        ring: list[int] = []
        while not seen[at]:
            seen[at] = seen[at ^ 1] = True
            ring += at, at ^ 1
            at = following[at ^ 1]
        if ring:
            rings.append(corners[ring])
    return rings
