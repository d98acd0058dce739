"""Check that a page still shows what it showed, and no more, once its scan is replaced.

A method may turn any part of the scan black or white, so the page before and after cannot simply be compared. It is
also rendered with a white scan and with a black scan. Those two tell what the rest of the page does to each pixel of
the scan, and so what the page should look like with the scan as it was read, and with the result.

All of this is done on gray thumbnails of the page, in uint8. *Marks* are the text and lines that lie on the scan.
"""

from __future__ import annotations

import math

import cv2
import numpy as np
import pikepdf
from pikepdf import Matrix

from entropy_cli.core.planes import Array, Bools
from entropy_cli.images.pdf.content import Replacements, invert_matrix, make_swatch
from entropy_cli.images.pdf.scans import Scan
from entropy_cli.images.pdf.thumbnails import PageThumbnail, open_thumbnail

# Lengths and areas are in the thumbnails' pixels, and levels in gray levels from 0 to 255.
_THUMBNAIL_SIDE_PIXELS = 600  # the page's longer side; a line of small print is then a gray band
_RESAMPLING_TOLERANCE_LEVELS = 12  # by which two ways of shrinking an image may differ
_MAX_MARK_WIDTH_PIXELS = 15  # what is wider is a cover, such as a pasted picture or a margin
_WORD_WINDOW_PIXELS = 31  # the side of a square that holds a word
_MIN_LETTER_AREA_PIXELS = 3  # what the smallest letter covers
_MAX_STAMP_FRACTION = 0.01  # of the page; marks that cover more are not just a stamp
_LEGIBLE_CONTRAST_LEVELS = 64  # the lowest contrast at which an opaque mark counts as legible
_MAX_FADING_FACTOR = 3  # by which a mark's contrast may fall before the mark counts as lost


def find_harm(
    document: pikepdf.Pdf, page: pikepdf.Page, replacements: Replacements, scan: Scan, original: Array, result: Array
) -> str:
    """Return, in words, what harm it would do a PDF page to replace its scanned image; "" if none.

    Harm is, for example, text on top of the scan that would vanish. `replacements` pairs each of the scan's images with
    its new image. `original` and `result` are small gray copies of the scan as it was read, and of what takes its
    place.
    """
    if scan.is_alone and len(scan.layers) == 1 and scan.layers[0].is_opaque and not page.get("/Annots"):
        return ""  # the page does to the new image just what it did to the old, and has nothing else to lose

    def render_gray(substitutes: Replacements) -> tuple[Array, PageThumbnail]:
        """Render a gray thumbnail of the page with `substitutes` in place of its images; return it and its geometry."""
        with open_thumbnail(document, page, substitutes, _THUMBNAIL_SIDE_PIXELS) as thumbnail:
            return cv2.cvtColor(thumbnail.render(), cv2.COLOR_RGBA2GRAY), thumbnail

    def render_with_uniform_scan(gray: int) -> Array:
        """Return the page's gray thumbnail as it would be if the whole scan had this gray level."""
        return render_gray([(layer, make_swatch(document, (gray,) * 3)) for layer in scan.layers])[0]

    page.remove_unreferenced_resources()
    before, thumbnail = render_gray([])
    after, _ = render_gray(replacements)
    on_black = render_with_uniform_scan(0)
    visibility = cv2.subtract(render_with_uniform_scan(255), on_black)  # 255 where the scan shows fully
    if np.mean(visibility > 127) <= (0 if scan.is_alone else 0.5):
        return "its image is mostly cropped, covered or faint"

    # Predict the page with the original and with the result, and compare those with how it is rendered.
    scan_to_thumbnail = invert_matrix(scan.page_to_indices) @ thumbnail.page_to_indices
    scans = [_warp_preview(preview, scan.shape, scan_to_thumbnail, before.shape) for preview in (original, result)]
    expected = [cv2.add(on_black, cv2.multiply(visibility, warped, scale=1 / 255)) for warped in scans]
    # PDFium moves an image's edges onto whole pixels. That shifts all of it a little, and may hide a thin dark rim.
    max_shift = 1 + math.ceil(max(map(abs, scan_to_thumbnail.shorthand[:4])))  # more, if the scan's pixels are large
    if len(scan.layers) > 1 and all(layer.is_opaque for layer in scan.layers):
        max_shift *= 2  # where two strips meet, it hides a row of each
    inside = thumbnail.find_interior(*scan.layers).view(np.uint8)
    edge_window = np.ones((8 * max_shift + 1,) * 2, np.uint8)
    on_edge = cv2.morphologyEx(inside, cv2.MORPH_GRADIENT, edge_window, borderValue=0).view(bool)
    if any(
        _measure_difference(rendered, predicted, max_shift, on_edge) > _RESAMPLING_TOLERANCE_LEVELS
        for rendered, predicted in zip((before, after), expected, strict=True)
    ):
        return "its images are combined in a way that one black-and-white image cannot show"

    opacity = 255 - visibility  # of whatever lies on the scan
    marks = opacity * _find_marks(opacity)
    has_many_marks = marks.mean() > _MAX_STAMP_FRACTION * 255
    if has_many_marks and np.ptp(np.percentile(scans[0], [0.5, 99.5])) < _LEGIBLE_CONTRAST_LEVELS:
        return "its image is only a pale background to what is drawn on it"
    return _find_harm_to_marks(marks, *map(cv2.absdiff, expected, scans)) if marks.any() else ""


def _warp_preview(
    preview: Array, scan_shape: tuple[int, int], scan_to_thumbnail: Matrix, shape: tuple[int, ...]
) -> Array:
    """Resample a small gray copy of a scanned image to where that lies on the page's thumbnail, of that `shape`.

    The matrix maps the columns and rows of the scan, at its full `scan_shape`, to those of the thumbnail.
    """
    sides = np.hypot(*np.reshape(scan_to_thumbnail.shorthand[:4], (2, 2)).T) * scan_shape[::-1]
    columns, rows = np.clip(np.rint(sides), 1, preview.shape[::-1]).astype(int).tolist()
    across, down = scan_shape[1] / columns, scan_shape[0] / rows
    shrunk_to_thumbnail = Matrix(across, 0, 0, down, (across - 1) / 2, (down - 1) / 2) @ scan_to_thumbnail
    shrunk = cv2.resize(preview, (columns, rows), interpolation=cv2.INTER_AREA)
    mapping = np.reshape(shrunk_to_thumbnail.shorthand, (3, 2)).T
    return cv2.warpAffine(shrunk, mapping, (shape[1], shape[0]), borderMode=cv2.BORDER_REPLICATE)


def _measure_difference(first: Array, second: Array, max_shift: int, ignored: Bools) -> int:
    """Return the largest difference in gray levels between two thumbnails that a small shift cannot explain.

    Both are blurred. A pixel then differs by as much as it is darker or lighter than everything within `max_shift`
    pixels of it in the other thumbnail. Pixels that are `ignored` do not count.
    """
    window, blur_size = np.ones((2 * max_shift + 1,) * 2, np.uint8), (4 * max_shift - 1,) * 2
    first, second = (cv2.blur(cv2.blur(pixels, blur_size), blur_size) for pixels in (first, second))
    lighter = (cv2.subtract(a, cv2.dilate(b, window)) for a, b in ((first, second), (second, first)))
    darker = (cv2.subtract(cv2.erode(b, window), a) for a, b in ((first, second), (second, first)))
    return max(int((excess * ~ignored).max()) for excess in (*lighter, *darker))


def _find_marks(opacity: Array) -> Bools:
    """Return a mask of what is narrow enough to be text or a line, among what a PDF page paints over its scanned image.

    `opacity` is that of all that is painted over it, from 0 to 255.
    """
    width = _MAX_MARK_WIDTH_PIXELS
    square = np.ones((width,) * 2, np.uint8)
    padded, inner = np.pad(opacity, width, constant_values=255), slice(width, -width)
    return cv2.morphologyEx(padded, cv2.MORPH_TOPHAT, square)[inner, inner] > opacity // 2


def _find_harm_to_marks(marks: Array, before: Array, after: Array) -> str:
    """Return a message if replacing a page's scanned image would hide or reveal text or lines on top of it; else "".

    They are seen only by their contrast with the scan. `marks` is their opacity, and `before` and `after` are the gray
    levels by which they differ from the old and from the new image beneath them.
    """
    left, top, width, height = cv2.boundingRect(marks)
    marks, before, after = (values[top : top + height, left : left + width] for values in (marks, before, after))
    legible = cv2.convertScaleAbs(marks, alpha=_LEGIBLE_CONTRAST_LEVELS / 255)
    vanishes = (before > legible) & (after < before // _MAX_FADING_FACTOR)
    appears = (after > legible) & (before < legible // _MAX_FADING_FACTOR)
    changes = {
        "text or lines on its picture would no longer show": vanishes,
        "text or lines that are hidden on its picture would show": appears,
    }
    # A stamp across a line of print may lose some of its pixels, but none of its words may lose more than half.
    limit = np.maximum(_sum_in_word_windows(marks) / 2, 255 * _MIN_LETTER_AREA_PIXELS)
    return next(
        (harm for harm, changed in changes.items() if (_sum_in_word_windows(marks * changed) > limit).any()), ""
    )


def _sum_in_word_windows(values: Array) -> Array:
    """Return, in float32, the sum of the values in a square the size of a word around each pixel."""
    window = (_WORD_WINDOW_PIXELS, _WORD_WINDOW_PIXELS)
    return cv2.boxFilter(values, cv2.CV_32F, window, normalize=False, borderType=cv2.BORDER_CONSTANT)
