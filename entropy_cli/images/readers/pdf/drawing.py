"""Pixels, from PDFium."""

from __future__ import annotations

import io
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import pikepdf
import pypdfium2 as pdfium
from pikepdf import Matrix
from pypdfium2 import raw

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array
from entropy_cli.images.model import without_needless_colour
from entropy_cli.images.pdf_scans import Document, Scan

LOCK = threading.RLock()  # PDFium allows one caller at a time, whatever the document
_INSET = 0.05  # of a pixel: an image's box is rounded outwards, and must not grow by one


@contextmanager
def viewed(document: Document) -> Iterator[Any]:
    try:
        with LOCK:
            view = pdfium.PdfDocument(document)
            view.init_forms()
            if view.formenv:
                raw.FPDF_RemoveFormFieldHighlight(view.formenv)
    except pdfium.PdfiumError as error:
        if error.err_code in (raw.FPDF_ERR_PASSWORD, raw.FPDF_ERR_SECURITY):
            raise InputError("the PDF is encrypted: save a copy without the password") from None
        raise
    try:
        yield view
    finally:
        with LOCK:
            view.close()


def is_repaired(view: Any) -> bool:
    with LOCK:
        return not raw.FPDF_DocumentHasValidCrossReferenceTable(view)


def drawn_page(view: Any, number: int, shape: tuple[int, int], scan: Scan | None) -> Array:
    """With its annotations and filled fields. A scan that lies straight is not resampled."""
    with LOCK, closing(view[number]) as page:
        images = list(page.get_objects([raw.FPDF_PAGEOBJ_IMAGE])) if scan else []
        is_exact = bool(scan) and all(_fit_to_pixels(image, page, shape) for image in images)
        with closing(pdfium.PdfBitmap.new_native(shape[1], shape[0], raw.FPDFBitmap_BGR, rev_byteorder=True)) as bitmap:
            bitmap.fill_rect((255, 255, 255, 255), 0, 0, shape[1], shape[0])
            flags = raw.FPDF_ANNOT | raw.FPDF_REVERSE_BYTE_ORDER | (raw.FPDF_RENDER_NO_SMOOTHIMAGE if is_exact else 0)
            raw.FPDF_RenderPageBitmap(bitmap, page, 0, 0, shape[1], shape[0], 0, flags)
            if np.ptp(bitmap.to_numpy()) == 0:  # drawing passes over an image that cannot be decoded, and this does not
                for image in images:
                    image.get_bitmap().close()
            if view.formenv:
                raw.FPDF_FFLDraw(view.formenv, bitmap, page, 0, 0, shape[1], shape[0], 0, flags)
            return np.array(without_needless_colour(bitmap.to_numpy()))


def drawn_scan(scan: Scan) -> Array:
    """All of it, whatever the page crops or hides: its layers are drawn on a page of their own."""
    with pikepdf.new() as alone, io.BytesIO() as file:
        height, width = scan.shape
        page = alone.add_blank_page()
        page.MediaBox, content = [0, 0, width, height], []
        for number, layer in enumerate(scan.layers):
            page.add_resource(alone.copy_foreign(layer.image), pikepdf.Name.XObject, pikepdf.Name(f"/Layer{number}"))
            content.append(f"q {layer.fill} {(layer.matrix @ scan.to_pixels).encode().decode()} cm /Layer{number} Do Q")
        page.Contents = alone.make_stream("\n".join(content).encode())
        alone.save(file, compress_streams=False, stream_decode_level=pikepdf.StreamDecodeLevel.none)
        with viewed(file.getvalue()) as view:
            return drawn_page(view, 0, scan.shape, scan)


def _fit_to_pixels(image: Any, page: Any, shape: tuple[int, int]) -> bool:
    """Move an image that lies straight onto whole pixels, by less than one."""
    left, bottom, right, top = page.get_bbox()
    rows, columns = shape[::-1] if page.get_rotation() in (90, 270) else shape
    to_pixels = Matrix().translated(-left, -bottom) @ Matrix().scaled(columns / (right - left), rows / (top - bottom))
    around = _on_page(image.container) @ to_pixels
    placed = Matrix(*image.get_matrix().get()) @ around
    if min(abs(placed.a) + abs(placed.d), abs(placed.b) + abs(placed.c)) > _INSET:
        return False
    box = placed.transform(pikepdf.Rectangle(0, 0, 1, 1))
    width, height = max(1, round(box.width)), max(1, round(box.height))
    corner = round((box.llx + box.urx - width) / 2), round((box.lly + box.ury - height) / 2)
    scale = (width - 2 * _INSET) / box.width, (height - 2 * _INSET) / box.height
    fit = Matrix().translated(-box.llx, -box.lly) @ Matrix(scale[0], 0, 0, scale[1], *(at + _INSET for at in corner))
    image.set_matrix(pdfium.PdfMatrix(*(placed @ fit @ around.inverse()).shorthand))
    return True


def _on_page(form: Any) -> Matrix:
    return Matrix(*form.get_matrix().get()) @ _on_page(form.container) if form else Matrix()
