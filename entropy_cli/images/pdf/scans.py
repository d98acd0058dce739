"""The scan on a PDF's page: which images make it up, and where its pixels lie."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import reduce
from operator import or_

import numpy as np
import pikepdf
from pikepdf import Matrix, Rectangle

from entropy_cli.core.planes import Bools
from entropy_cli.core.records import record
from entropy_cli.images.pdf.content import UNIT_SQUARE, Layer, Mark, invert, list_content
from entropy_cli.images.pdf.sketches import Painting, probe_painting

_LONGEST_STAMP = 400  # bytes of text over a scan; more makes the picture a background
_SEAM = 0.1  # the share of a strip that may lie on its neighbour
_SOLID = 0.9  # the opacity that ink reaches somewhere, and a watermark nowhere

Paintings = dict[Layer, Painting]  # empty if they were not looked at: all images then count as painted plainly


@record
class Scan:
    """One image; or several, where a scanner has cut the page into strips, or into text and background."""

    layers: list[Layer]
    colours: dict[Layer, tuple[int, ...]]  # RGB, in which its stencils are painted
    shape: tuple[int, int]  # upright, in pixels
    to_pixels: Matrix  # from the page to columns, and to rows that count from the bottom
    pixels_per_unit: tuple[float, float]  # of the page, across and down
    is_alone: bool  # the page draws nothing else
    is_large: bool  # it covers over half of the page

    @property
    def to_indices(self) -> Matrix:
        """From the page to columns and rows, with the centre of the top left pixel at 0."""
        return self.to_pixels @ Matrix(1, 0, 0, -1, -0.5, self.shape[0] - 0.5)


def find_scan(page: pikepdf.Page, document: pikepdf.Pdf | None = None) -> Scan | None:
    """None for a page of real text and drawings, which may have smaller pictures among them.

    Given the page's `document`, it finds the scan that may be replaced. Several images then make one scan only if the
    page paints them plainly, so that a watermark, or what is cropped or hidden, never becomes part of it.
    """
    try:
        content, box = list_content(page), Rectangle(page.cropbox)
    except (pikepdf.PdfError, TypeError, ValueError, IndexError):  # its content makes no sense
        return None
    # Some programs draw a mask as a dot, only to have it in the file.
    shown = [item for item in content if isinstance(item, Mark) or item.area > 1]
    images, half_page = [item for item in shown if isinstance(item, Layer)], box.width * box.height / 2
    could_be_scan = len(images) == len(shown) or sum(layer.area for layer in images) > half_page
    paintings: Paintings = {}
    if document is not None and could_be_scan and _may_be_merged(images):
        paintings = probe_painting(document, page, [item for item in content if isinstance(item, Layer)])
    for layers in _find_runs(shown, paintings, half_page):
        later = shown[shown.index(layers[-1]) + 1 :]
        is_alone, is_large = len(layers) == len(shown), sum(layer.area for layer in layers) > half_page
        if not (is_alone or (is_large and _shows_on_most_of_the_page(layers, later, paintings))):
            continue
        is_pattern = len({layer.names for layer in layers}) < len(layers)
        if is_pattern or sum(item.text for item in later if isinstance(item, Mark)) > _LONGEST_STAMP:
            return None
        colours = {layer: paintings[layer].colour for layer in layers if paintings and layer.is_stencil}
        return Scan(layers, colours, *_find_grid(layers, int(page.get("/Rotate", 0))), is_alone, is_large)
    return None


def _may_be_merged(images: Sequence[Layer]) -> bool:
    """False for a lone image, and for opaque strips side by side, since each of those only takes its own place."""
    if any(layer.is_stencil or (len(images) > 1 and not layer.is_opaque) for layer in images):
        return True
    boxes = [layer.matrix.transform(UNIT_SQUARE) for layer in images]
    corners = np.reshape([(box.llx, box.lly, box.urx, box.ury) for box in boxes], (-1, 2, 2))
    for at, (low, high) in enumerate(corners):
        overlaps = (np.minimum(high, corners[:at, 1]) - np.maximum(low, corners[:at, 0])).clip(0).prod(axis=1)
        if (overlaps > _SEAM * np.minimum(np.prod(high - low), np.diff(corners[:at], axis=1)[:, 0].prod(axis=1))).any():
            return True
    return False


def _find_runs(shown: Sequence[Layer | Mark], paintings: Paintings, half_page: float) -> Iterator[list[Layer]]:
    """Each run of images that are drawn one after another and make one picture, without those pasted on it."""
    run: list[Layer] = []
    is_on_paper = True  # nothing lies beneath the run
    for item in shown:
        if isinstance(item, Layer) and _is_painted_plainly(item, run, paintings):
            is_pasted = not item.has_holes and any(map(item.lies_in, run))
            if is_pasted and item.area < half_page:
                continue
            # A result is opaque, and must hide nothing that showed through.
            hides_nothing = item.is_opaque or is_on_paper or _lies_on(item, run, paintings)
            if hides_nothing and not (is_pasted and item.is_opaque) and _are_cropped_alike(item, run, paintings):
                run.append(item)
                continue
        if run:
            yield run
        run, is_on_paper = [], False
        if isinstance(item, Layer) and item.is_opaque and _is_painted_plainly(item, run, paintings):
            run.append(item)
    if run:
        yield run


def _is_painted_plainly(layer: Layer, run: Sequence[Layer], paintings: Paintings) -> bool:
    return not paintings or (bool(paintings[layer].plain.any()) and not (run and _is_watermark(layer)))


def _is_watermark(layer: Layer) -> bool:
    """Whether it has a soft mask that makes all of it translucent."""
    mask = layer.image.get("/SMask")
    if isinstance(mask, pikepdf.Stream) and mask.get("/BitsPerComponent") != 1:
        with suppress(Exception):  # whatever cannot be decoded here is still checked once it is replaced
            return bool(np.asarray(pikepdf.PdfImage(mask).as_pil_image().convert("L")).max() < _SOLID * 255)
    return False


def _lies_on(layer: Layer, run: Sequence[Layer], paintings: Paintings) -> bool:
    if not (paintings and run):
        return any(map(layer.lies_in, run))
    return not (paintings[layer].outline & paintings[layer].plain & ~_where_shown(run, paintings)).any()


def _where_shown(run: Sequence[Layer], paintings: Paintings) -> Bools:
    return reduce(or_, (paintings[layer].plain for layer in run))


def _are_cropped_alike(layer: Layer, run: Sequence[Layer], paintings: Paintings) -> bool:
    """Whether the page shows both or neither, wherever the image lies on the run."""
    if not (paintings and run):
        return True
    overlap = paintings[layer].outline & reduce(or_, (paintings[below].outline for below in run))
    return not (overlap & (paintings[layer].plain != _where_shown(run, paintings))).any()


def _shows_on_most_of_the_page(run: Sequence[Layer], later: Sequence[Layer | Mark], paintings: Paintings) -> bool:
    if not paintings:
        return True
    shows = _where_shown(run, paintings)
    for cover in (item for item in later if isinstance(item, Layer) and item.is_opaque):
        shows = shows & ~paintings[cover].plain
    return bool(shows.mean() > 0.5)


def _find_grid(layers: Sequence[Layer], rotation: int) -> tuple[tuple[int, int], Matrix, tuple[float, float]]:
    """A scan's `shape`, `to_pixels` and `pixels_per_unit`: upright, and as fine as its finest layer."""
    # The largest layer's own axes are the scan's, so that a slanted one is not resampled.
    to_base = invert(max(layers, key=lambda layer: layer.area).matrix)
    turned = to_base @ _quarter_turns(invert(to_base) @ Matrix().rotated(-rotation))
    fineness = np.max([_pixels_per_unit(layer.matrix @ turned, layer.shape) for layer in layers], axis=0)
    boxes = [(layer.matrix @ turned @ Matrix().scaled(*fineness)).transform(UNIT_SQUARE) for layer in layers]
    left, bottom = min(box.llx for box in boxes), min(box.lly for box in boxes)
    width, height = max(box.urx for box in boxes) - left, max(box.ury for box in boxes) - bottom
    to_pixels = turned @ Matrix(fineness[0], 0, 0, fineness[1], -left, -bottom)
    pixel = invert(to_pixels)
    per_unit = 1 / math.hypot(pixel.a, pixel.b), 1 / math.hypot(pixel.c, pixel.d)
    return (max(1, round(height)), max(1, round(width))), to_pixels, per_unit


def _quarter_turns(matrix: Matrix) -> Matrix:
    """The nearest matrix that only turns by right angles, or mirrors."""
    a, b, c, d = (math.copysign(1, value) for value in matrix.shorthand[:4])
    return Matrix(a, 0, 0, d, 0, 0) if abs(matrix.a) >= abs(matrix.b) else Matrix(0, b, c, 0, 0, 0)


def _pixels_per_unit(matrix: Matrix, shape: tuple[int, int]) -> tuple[float, float]:
    """Across and down, of an image that is placed by the matrix."""
    along_rows, along_columns = shape[1] / math.hypot(matrix.a, matrix.b), shape[0] / math.hypot(matrix.c, matrix.d)
    return (along_rows, along_columns) if abs(matrix.a) >= abs(matrix.b) else (along_columns, along_rows)
