"""PDF, through pypdfium2. A page that is one scanned image is drawn at that image's resolution, pixel for pixel."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import pypdfium2 as pdfium
from pypdfium2 import raw

from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Array
from entropy_cli.images.model import (
    DEFAULT_DPI,
    Frame,
    Layout,
    Metadata,
    Picture,
    Source,
    check_size,
    without_needless_colour,
)

_POINTS_PER_INCH = 72
_MOST_RENDERED = 1 << 28  # pixels; A0 at 300 dpi has half of that
_PAGES_PER_OPENING = 8  # an open document keeps all that it has read
_INSET = 0.05  # of a pixel: the image's box is rounded outwards, and must not grow by one
_REPAIRED = RowWarning("damaged", "its index of objects is broken and was rebuilt; check that no page is missing")
_LOCK = threading.RLock()  # PDFium allows one caller at a time, whatever the document


def read(source: Source) -> Picture:
    source.file.seek(max(0, source.file.seek(0, 2) - 4096))
    if b"%%EOF" not in source.file.read():
        raise ValueError("it ends before its last line")
    with _LOCK, _opened(source) as document:
        layout = Layout(source.format, len(document))
        warnings = () if raw.FPDF_DocumentHasValidCrossReferenceTable(document) else (_REPAIRED,)
    areas = [math.prod(_size(page, number, source)[0]) for number, page in _pages(source, 0, layout.frames)]

    def frames(first: int) -> Iterator[Frame]:
        for number, page in _pages(source, first, layout.frames):
            with _LOCK:
                shape, scan = _size(page, number, source)
                dpi = [_as_meant(pixels, points) for pixels, points in zip(shape[::-1], page.get_size(), strict=True)]
                pixels = _drawn(page, shape, scan)
            yield Frame.of(pixels, index=number, metadata=Metadata((dpi[0], dpi[1])), warnings=warnings)

    return Picture(layout, frames, sum(areas), 12 * max(areas))


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    try:
        with _LOCK:
            document = pdfium.PdfDocument(source.path or source.file)
    except pdfium.PdfiumError as error:
        if error.err_code in (raw.FPDF_ERR_PASSWORD, raw.FPDF_ERR_SECURITY):
            raise InputError("the PDF is encrypted: save a copy without the password") from None
        raise
    try:
        yield document
    finally:
        with _LOCK:
            document.close()


def _pages(source: Source, first: int, count: int) -> Iterator[tuple[int, Any]]:
    for start in range(first, count, _PAGES_PER_OPENING):
        with _opened(source) as document:
            for number in range(start, min(count, start + _PAGES_PER_OPENING)):
                with _LOCK:
                    page = document[number]
                yield number, page
                with _LOCK:
                    page.close()


def _size(page: Any, number: int, source: Source) -> tuple[tuple[int, int], Any]:
    """The upright page's height and width in pixels, and its image if it is a scan."""
    with _LOCK:
        (width, height), scan = page.get_size(), _scan(page)
        across = down = (source.dpi or DEFAULT_DPI) / _POINTS_PER_INCH
        if scan:
            matrix, (columns, rows) = _on_page(scan), scan.get_px_size()
            across, down = columns / math.hypot(matrix.a, matrix.b), rows / math.hypot(matrix.c, matrix.d)
            if (abs(matrix.b) > abs(matrix.a)) != (page.get_rotation() in (90, 270)):
                across, down = down, across
    shape = max(1, round(height * down)), max(1, round(width * across))
    try:
        check_size(shape, source.max_pixels, None if scan else _MOST_RENDERED)
    except InputError as error:
        raise InputError(f"page {number + 1} is {width / 72:.0f} by {height / 72:.0f} inches: {error}") from None
    return shape, scan


def _scan(page: Any) -> Any:
    """The only thing that the page shows, if that is an image over most of it. OCR leaves invisible text."""
    shown = []
    for one in page.get_objects():
        is_text = one.type == raw.FPDF_PAGEOBJ_TEXT
        is_hidden = is_text and raw.FPDFTextObj_GetTextRenderMode(one) == raw.FPDF_TEXTRENDERMODE_INVISIBLE
        if one.type != raw.FPDF_PAGEOBJ_FORM and not is_hidden:
            shown.append(one)
        if len(shown) > 1:
            return None
    if not shown or shown[0].type != raw.FPDF_PAGEOBJ_IMAGE:
        return None
    matrix = _on_page(shown[0])
    return shown[0] if abs(matrix.a * matrix.d - matrix.b * matrix.c) > math.prod(page.get_size()) / 2 else None


def _on_page(one: Any) -> Any:
    return one.get_matrix().multiply(_on_page(one.container)) if one.container else one.get_matrix()


def _drawn(page: Any, shape: tuple[int, int], scan: Any) -> Array:
    is_exact = bool(scan) and _fit_to_pixels(page, scan, max(page.get_size()) / max(shape))
    with closing(pdfium.PdfBitmap.new_native(shape[1], shape[0], raw.FPDFBitmap_BGR, rev_byteorder=True)) as bitmap:
        bitmap.fill_rect((255, 255, 255, 255), 0, 0, shape[1], shape[0])
        flags = raw.FPDF_ANNOT | raw.FPDF_REVERSE_BYTE_ORDER
        if is_exact:
            flags |= raw.FPDF_RENDER_NO_SMOOTHIMAGE
        raw.FPDF_RenderPageBitmap(bitmap, page, 0, 0, shape[1], shape[0], 0, flags)
        pixels = np.array(without_needless_colour(bitmap.to_numpy()))
    if scan and pixels.min() == pixels.max():  # drawing passes over an image that cannot be decoded, and this does not
        scan.get_bitmap().close()
    return pixels


def _fit_to_pixels(page: Any, scan: Any, pixel: float) -> bool:
    """If the image fills the page to within a pixel, make it do so exactly, so that nothing is resampled."""
    (left, bottom, right, top), old = page.get_bbox(), scan.get_bounds()
    matrix = scan.get_matrix()
    is_square = min(abs(matrix.a) + abs(matrix.d), abs(matrix.b) + abs(matrix.c)) < _INSET * pixel
    if scan.container or not is_square or np.abs(np.subtract(old, (left, bottom, right, top))).max() > pixel:
        return False
    inset = _INSET * pixel
    scale = (right - left - 2 * inset) / (old[2] - old[0]), (top - bottom - 2 * inset) / (old[3] - old[1])
    scan.transform(pdfium.PdfMatrix().translate(-old[0], -old[1]).scale(*scale).translate(left + inset, bottom + inset))
    return True


def _as_meant(pixels: int, points: float) -> float:
    dpi = pixels / points * _POINTS_PER_INCH
    return round(dpi) if abs(dpi / max(1, round(dpi)) - 1) < 1e-5 else dpi
