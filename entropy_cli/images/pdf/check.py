"""Whether a page still shows what it showed, and no more, once its scan is replaced.

A method may turn any part of the scan black or white, so the page before and after cannot simply be compared. It is
also drawn with a white scan and with a black one. Those two tell what the rest of the page does to each pixel of the
scan, and so what the page should look like with the scan as it was read, and with the result.
"""

from __future__ import annotations

import math

import cv2
import numpy as np
import pikepdf
from pikepdf import Matrix

from entropy_cli.core.planes import Array, Bools
from entropy_cli.images.pdf.content import Images, invert, make_swatch
from entropy_cli.images.pdf.scans import Scan
from entropy_cli.images.pdf.sketches import Sketch, sketch_page

_SIDE = 600  # of the drawings, in pixels; a line of small print is then a gray band
_RESAMPLING = 12  # gray levels, by which two ways of shrinking an image may differ
_WIDEST_MARK = 15  # in the drawings' pixels; what is wider is a cover, such as a pasted picture or a margin
_WORD, _LEAST_INK = 31, 3  # the side of a window that holds a word, and the pixels that the least letter covers
_MUCH_INK = 0.01  # of the page, which no stamp covers
_LEGIBLE, _FADING = 64, 3  # a mark's least contrast in gray levels, and the factor by which it may fall


def find_harm(
    document: pikepdf.Pdf, page: pikepdf.Page, images: Images, scan: Scan, original: Array, result: Array
) -> str:
    """What the page would suffer from these `images` in place of its scan, in words; empty if nothing.

    `original` and `result` are previews of the scan as it was read, and of what takes its place.
    """
    if scan.is_alone and len(scan.layers) == 1 and scan.layers[0].is_opaque and not page.get("/Annots"):
        return ""  # the page does to the new image just what it did to the old one, and has nothing else to lose

    def draw(substitutes: Images) -> tuple[Array, Sketch]:
        with sketch_page(document, page, substitutes, _SIDE) as sketch:
            return cv2.cvtColor(sketch.draw(), cv2.COLOR_RGBA2GRAY), sketch

    def draw_with_even_scan(gray: int) -> Array:
        return draw([(layer, make_swatch(document, (gray,) * 3)) for layer in scan.layers])[0]

    page.remove_unreferenced_resources()
    (before, sketch), (after, _) = draw([]), draw(images)
    on_black = draw_with_even_scan(0)
    passed = cv2.subtract(draw_with_even_scan(255), on_black)  # 255 where the scan shows fully
    if np.mean(passed > 127) <= (0 if scan.is_alone else 0.5):
        return "its image is mostly cropped, covered or faint"

    to_drawing = invert(scan.to_indices) @ sketch.to_indices
    scans = [_place(preview, scan.shape, to_drawing, before.shape) for preview in (original, result)]
    expected = [cv2.add(on_black, cv2.multiply(passed, placed, scale=1 / 255)) for placed in scans]
    # PDFium moves an image's edges onto whole pixels. That shifts all of it a little, and may hide a thin dark rim.
    reach = 1 + math.ceil(max(map(abs, to_drawing.shorthand[:4])))  # by more, if the scan's pixels are large
    if len(scan.layers) > 1 and all(layer.is_opaque for layer in scan.layers):
        reach *= 2  # where two strips meet, it hides a row of each
    inside, rim = sketch.outline(*scan.layers).view(np.uint8), np.ones((8 * reach + 1,) * 2, np.uint8)
    on_edge = cv2.morphologyEx(inside, cv2.MORPH_GRADIENT, rim, borderValue=0).view(bool)
    pairs = zip((before, after), expected, strict=True)
    if any(_difference(drawn, foreseen, reach, on_edge) > _RESAMPLING for drawn, foreseen in pairs):
        return "its images are combined in a way that one black-and-white image cannot show"

    cover = 255 - passed
    ink = cover * _is_narrow(cover)
    if ink.mean() > _MUCH_INK * 255 and np.ptp(np.percentile(scans[0], [0.5, 99.5])) < _LEGIBLE:
        return "its image is only a pale background to what is drawn on it"
    return _find_harm_to_marks(ink, *map(cv2.absdiff, expected, scans)) if ink.any() else ""


def _place(preview: Array, scan_shape: tuple[int, int], to_drawing: Matrix, shape: tuple[int, ...]) -> Array:
    """A scan's preview where the scan lies on a drawing of that shape."""
    sides = np.hypot(*np.reshape(to_drawing.shorthand[:4], (2, 2)).T) * scan_shape[::-1]
    columns, rows = np.clip(np.rint(sides), 1, preview.shape[::-1]).astype(int).tolist()
    across, down = scan_shape[1] / columns, scan_shape[0] / rows
    placed = Matrix(across, 0, 0, down, (across - 1) / 2, (down - 1) / 2) @ to_drawing
    shrunk = cv2.resize(preview, (columns, rows), interpolation=cv2.INTER_AREA)
    mapping = np.reshape(placed.shorthand, (3, 2)).T
    return cv2.warpAffine(shrunk, mapping, (shape[1], shape[0]), borderMode=cv2.BORDER_REPLICATE)


def _difference(first: Array, second: Array, reach: int, ignored: Bools) -> int:
    """The most gray levels by which either is darker or lighter than anything in the other, `reach` pixels around."""
    near, wide = np.ones((2 * reach + 1,) * 2, np.uint8), (4 * reach - 1,) * 2
    first, second = (cv2.blur(cv2.blur(drawing, wide), wide) for drawing in (first, second))
    lighter = (cv2.subtract(a, cv2.dilate(b, near)) for a, b in ((first, second), (second, first)))
    darker = (cv2.subtract(cv2.erode(b, near), a) for a, b in ((first, second), (second, first)))
    return max(int((excess * ~ignored).max()) for excess in (*lighter, *darker))


def _is_narrow(cover: Array) -> Bools:
    """Where what lies on the scan, with that opacity, is text or a line."""
    square = np.ones((_WIDEST_MARK,) * 2, np.uint8)
    padded, inner = np.pad(cover, _WIDEST_MARK, constant_values=255), slice(_WIDEST_MARK, -_WIDEST_MARK)
    return cv2.morphologyEx(padded, cv2.MORPH_TOPHAT, square)[inner, inner] > cover // 2


def _find_harm_to_marks(ink: Array, before: Array, after: Array) -> str:
    """Text and lines on a scan are seen only by their contrast with it.

    `ink` is their opacity, and `before` and `after` are the gray levels by which they differ from the scan beneath.
    """
    left, top, width, height = cv2.boundingRect(ink)
    ink, before, after = (values[top : top + height, left : left + width] for values in (ink, before, after))
    legible = cv2.convertScaleAbs(ink, alpha=_LEGIBLE / 255)
    changes = {
        "text or lines on its picture would no longer show": (before > legible) & (after < before // _FADING),
        "text or lines that are hidden on its picture would show": (after > legible) & (before < legible // _FADING),
    }
    # A stamp across a line of print may lose some of its pixels, but no word of it most.
    least = np.maximum(_sum_over_words(ink) / 2, 255 * _LEAST_INK)
    return next((harm for harm, changed in changes.items() if (_sum_over_words(ink * changed) > least).any()), "")


def _sum_over_words(values: Array) -> Array:
    return cv2.boxFilter(values, cv2.CV_32F, (_WORD, _WORD), normalize=False, borderType=cv2.BORDER_CONSTANT)
