"""Find the scan on a PDF's page: which images make it up, and where its pixels lie.

A *group* is a candidate for the scan: images that are painted one after another and make a single picture. An image is
painted *plainly* where the page shows it at full opacity, and neither blends, crops nor hides it.
"""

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
from entropy_cli.images.pdf.content import UNIT_SQUARE, ImageLayer, Mark, invert_matrix, list_content
from entropy_cli.images.pdf.thumbnails import LayerAppearance, probe_painting

_MAX_STAMP_BYTES = 400  # of text over a scan; more makes the picture a background
_MAX_SEAM_FRACTION = 0.1  # of a strip's area, which may lie on its neighbour
_MIN_INK_OPACITY = 0.9  # a layer of ink reaches this somewhere, and a watermark nowhere

Appearances = dict[ImageLayer, LayerAppearance]  # empty if the page was not probed: all images then count as plain


@record
class Scan:
    """A scanned page: a single image, or several where a scanner has cut it into strips or into text and background."""

    layers: list[ImageLayer]  # from the bottom to the top
    colours: dict[ImageLayer, tuple[int, ...]]  # RGB, in which its stencils are painted
    shape: tuple[int, int]  # upright, in pixels
    page_to_pixels: Matrix  # from the page to columns, and to rows that count from the bottom
    pixels_per_unit: tuple[float, float]  # of the page, across and down
    is_alone: bool  # the page paints nothing else
    is_large: bool  # it covers over half of the page

    @property
    def page_to_indices(self) -> Matrix:
        """The matrix from the page to the scan's columns and rows, with the centre of the top left pixel at 0."""
        return self.page_to_pixels @ Matrix(1, 0, 0, -1, -0.5, self.shape[0] - 0.5)


def find_scan(page: pikepdf.Page, document: pikepdf.Pdf | None = None) -> Scan | None:
    """Return the image or images that make up a scanned PDF page, or None for a page of real text and drawings.

    Such a page may have smaller pictures too. Given the page's `document`, this finds the scan that may be replaced:
    several images then make a scan only if the page shows them unaltered, so that a watermark, or what is cropped or
    hidden, never becomes part of it.
    """
    try:
        content, box = list_content(page), Rectangle(page.cropbox)
    except (pikepdf.PdfError, TypeError, ValueError, IndexError):  # its content makes no sense
        return None
    # Some programs paint a mask as a dot, only to have it in the file.
    shown = [item for item in content if isinstance(item, Mark) or item.area > 1]
    images = [item for item in shown if isinstance(item, ImageLayer)]
    half_page_area = box.width * box.height / 2
    could_be_scan = len(images) == len(shown) or sum(layer.area for layer in images) > half_page_area
    appearances: Appearances = {}
    if document is not None and could_be_scan and _is_probing_needed(images):
        appearances = probe_painting(document, page, [item for item in content if isinstance(item, ImageLayer)])
    for layers in _group_images(shown, appearances, half_page_area):
        on_top = shown[shown.index(layers[-1]) + 1 :]
        is_alone, is_large = len(layers) == len(shown), sum(layer.area for layer in layers) > half_page_area
        if not (is_alone or (is_large and _is_visible_on_most_of_page(layers, on_top, appearances))):
            continue
        is_pattern = len({layer.names for layer in layers}) < len(layers)  # an image is repeated
        if is_pattern or sum(item.text_bytes for item in on_top if isinstance(item, Mark)) > _MAX_STAMP_BYTES:
            return None
        colours = {layer: appearances[layer].colour for layer in layers if appearances and layer.is_stencil}
        return Scan(layers, colours, *_find_pixel_grid(layers, int(page.get("/Rotate", 0))), is_alone, is_large)
    return None


def _is_probing_needed(images: Sequence[ImageLayer]) -> bool:
    """Return whether a PDF page needs trial renderings to tell how it shows these images (cropped, blended or hidden).

    It does if any is a 1-bit image mask, or if there are several that overlap or have transparency. It does not for a
    lone image, or for opaque strips side by side, since each of those is replaced separately.
    """
    if any(layer.is_stencil or (len(images) > 1 and not layer.is_opaque) for layer in images):
        return True
    boxes = [layer.matrix.transform(UNIT_SQUARE) for layer in images]
    corners = np.reshape([(box.llx, box.lly, box.urx, box.ury) for box in boxes], (-1, 2, 2))
    for index, (low, high) in enumerate(corners):
        earlier = corners[:index]
        overlaps = (np.minimum(high, earlier[:, 1]) - np.maximum(low, earlier[:, 0])).clip(0).prod(axis=1)
        smaller_areas = np.minimum(np.prod(high - low), np.diff(earlier, axis=1)[:, 0].prod(axis=1))
        if (overlaps > _MAX_SEAM_FRACTION * smaller_areas).any():
            return True
    return False


def _group_images(
    shown: Sequence[ImageLayer | Mark], appearances: Appearances, half_page_area: float
) -> Iterator[list[ImageLayer]]:
    """Yield the candidates for a PDF page's scan: each run of consecutive images that together make a single picture.

    `shown` is what the page paints, in order, and `appearances` says where each image shows unaltered. An image that is
    pasted inside another, and is smaller than `half_page_area`, is skipped.
    """
    group: list[ImageLayer] = []
    is_on_paper = True  # nothing lies beneath the group
    for item in shown:
        if isinstance(item, ImageLayer) and _is_painted_plainly(item, group, appearances):
            is_pasted = not item.has_holes and any(map(item.is_inside, group))
            if is_pasted and item.area < half_page_area:
                continue
            # A result is opaque, and must hide nothing that showed through.
            hides_nothing = item.is_opaque or is_on_paper or _is_backed_by_group(item, group, appearances)
            if hides_nothing and not (is_pasted and item.is_opaque) and _is_cropped_alike(item, group, appearances):
                group.append(item)
                continue
        if group:
            yield group
        group, is_on_paper = [], False
        if isinstance(item, ImageLayer) and item.is_opaque and _is_painted_plainly(item, group, appearances):
            group.append(item)
    if group:
        yield group


def _is_painted_plainly(layer: ImageLayer, group: Sequence[ImageLayer], appearances: Appearances) -> bool:
    """Return whether a PDF page shows an image unaltered somewhere, and not as a watermark on the images in `group`.

    `appearances` holds what trial renderings found. If it is empty, the answer is True.
    """
    return not appearances or (bool(appearances[layer].plain.any()) and not (group and _is_watermark(layer)))


def _is_watermark(layer: ImageLayer) -> bool:
    """Return whether the image has a soft mask that makes all of it translucent."""
    mask = layer.image.get("/SMask")
    if isinstance(mask, pikepdf.Stream) and mask.get("/BitsPerComponent") != 1:
        with suppress(Exception):  # whatever cannot be decoded here is still checked once it is replaced
            return bool(np.asarray(pikepdf.PdfImage(mask).as_pil_image().convert("L")).max() < _MIN_INK_OPACITY * 255)
    return False


def _is_backed_by_group(layer: ImageLayer, group: Sequence[ImageLayer], appearances: Appearances) -> bool:
    """Return whether the images in `group` lie beneath all that shows of `layer`, so nothing else shows through."""
    if not (appearances and group):
        return any(map(layer.is_inside, group))
    return not (appearances[layer].interior & appearances[layer].plain & ~_find_plain_area(group, appearances)).any()


def _find_plain_area(group: Sequence[ImageLayer], appearances: Appearances) -> Bools:
    """Return where, on a PDF page's thumbnail, any of these images is opaque, and not blended, cropped or hidden."""
    return reduce(or_, (appearances[layer].plain for layer in group))


def _is_cropped_alike(layer: ImageLayer, group: Sequence[ImageLayer], appearances: Appearances) -> bool:
    """Return whether a PDF page shows both `layer` and the images in `group`, or neither, wherever they overlap."""
    if not (appearances and group):
        return True
    overlap = appearances[layer].interior & reduce(or_, (appearances[below].interior for below in group))
    return not (overlap & (appearances[layer].plain != _find_plain_area(group, appearances))).any()


def _is_visible_on_most_of_page(
    group: Sequence[ImageLayer], on_top: Sequence[ImageLayer | Mark], appearances: Appearances
) -> bool:
    """Return whether the images in `group` show on over half of a PDF page, where no opaque image `on_top` covers them.

    `appearances` holds what trial renderings found. If it is empty, the answer is True.
    """
    if not appearances:
        return True
    visible = _find_plain_area(group, appearances)
    for cover in (item for item in on_top if isinstance(item, ImageLayer) and item.is_opaque):
        visible = visible & ~appearances[cover].plain
    return bool(visible.mean() > 0.5)


def _find_pixel_grid(
    layers: Sequence[ImageLayer], rotation: int
) -> tuple[tuple[int, int], Matrix, tuple[float, float]]:
    """Return the upright grid of pixels that covers these images on a PDF page, and is as fine as the finest of them.

    The result is its (rows, columns), the matrix from the page to its pixels, and its pixels per unit of the page,
    across and down. `rotation` is the page's, in degrees.
    """
    # The scan takes the axes of its largest layer, so that a slanted scan is not resampled.
    to_largest = invert_matrix(max(layers, key=lambda layer: layer.area).matrix)
    to_upright = to_largest @ _snap_to_right_angles(invert_matrix(to_largest) @ Matrix().rotated(-rotation))
    density = np.max([_measure_pixels_per_unit(layer.matrix @ to_upright, layer.shape) for layer in layers], axis=0)
    boxes = [(layer.matrix @ to_upright @ Matrix().scaled(*density)).transform(UNIT_SQUARE) for layer in layers]
    left, bottom = min(box.llx for box in boxes), min(box.lly for box in boxes)
    width, height = max(box.urx for box in boxes) - left, max(box.ury for box in boxes) - bottom
    page_to_pixels = to_upright @ Matrix(density[0], 0, 0, density[1], -left, -bottom)
    to_page = invert_matrix(page_to_pixels)
    pixels_per_unit = 1 / math.hypot(to_page.a, to_page.b), 1 / math.hypot(to_page.c, to_page.d)
    return (max(1, round(height)), max(1, round(width))), page_to_pixels, pixels_per_unit


def _snap_to_right_angles(matrix: Matrix) -> Matrix:
    """Return the nearest matrix that only turns by right angles or mirrors, and neither scales nor shifts."""
    a, b, c, d = (math.copysign(1, value) for value in matrix.shorthand[:4])
    return Matrix(a, 0, 0, d, 0, 0) if abs(matrix.a) >= abs(matrix.b) else Matrix(0, b, c, 0, 0, 0)


def _measure_pixels_per_unit(matrix: Matrix, shape: tuple[int, int]) -> tuple[float, float]:
    """Return the pixels per unit of length, across and down, of an image of this shape that the matrix places."""
    along_rows, along_columns = shape[1] / math.hypot(matrix.a, matrix.b), shape[0] / math.hypot(matrix.c, matrix.d)
    return (along_rows, along_columns) if abs(matrix.a) >= abs(matrix.b) else (along_columns, along_rows)
