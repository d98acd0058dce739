"""Open a document in PDFium, and render a page. A *viewer* is a document as PDFium, rather than pikepdf, holds it."""

from __future__ import annotations

import ctypes
import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pikepdf
import pypdfium2 as pdfium
from pypdfium2 import raw

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array
from entropy_cli.images.pdf.content import PathOrBytes

PDFIUM_LOCK = threading.RLock()  # PDFium allows one caller at a time, whatever the document
WHITE_RGBA = (255, 255, 255, 255)  # the colour of paper
_BITMAP_FORMATS = {1: raw.FPDFBitmap_Gray, 3: raw.FPDFBitmap_BGR, 4: raw.FPDFBitmap_BGRA}  # by the number of samples


@contextmanager
def open_in_pdfium(document: PathOrBytes) -> Iterator[Any]:
    """Open a PDF in PDFium, ready to render its form fields. The caller must hold `PDFIUM_LOCK` while using it."""
    try:
        with PDFIUM_LOCK:
            viewer = pdfium.PdfDocument(document)
            viewer.init_forms()
            if viewer.formenv:
                raw.FPDF_RemoveFormFieldHighlight(viewer.formenv)
    except pdfium.PdfiumError as error:
        if error.err_code in (raw.FPDF_ERR_PASSWORD, raw.FPDF_ERR_SECURITY):
            raise InputError("the PDF is encrypted: save a copy without the password") from None
        raise
    try:
        yield viewer
    finally:
        with PDFIUM_LOCK:
            viewer.close()


@contextmanager
def open_page_in_pdfium(document: pikepdf.Pdf, entries: dict[str, Any]) -> Iterator[Any]:
    """Build a PDF of a single page with these entries in its dictionary, and open it in PDFium.

    The entries may refer to anything in `document`. `PDFIUM_LOCK` is held for as long as the new PDF is open.
    """
    with pikepdf.new() as scratch, io.BytesIO() as file:
        copied = scratch.copy_foreign(document.make_indirect(pikepdf.Dictionary(entries)))
        page = scratch.add_blank_page()
        for key, value in copied.items():
            page[key] = value
        if (properties := document.Root.get("/OCProperties")) is not None:  # so that hidden content stays hidden
            scratch.Root.OCProperties = scratch.copy_foreign(document.make_indirect(pikepdf.Array([properties])))[0]
        scratch.save(file, compress_streams=False, stream_decode_level=pikepdf.StreamDecodeLevel.none)
        with PDFIUM_LOCK, open_in_pdfium(file.getvalue()) as viewer:
            yield viewer


def is_repaired(viewer: Any) -> bool:
    """Return whether PDFium had to rebuild the document's index of objects (its cross-reference table) to open it."""
    with PDFIUM_LOCK:
        return not raw.FPDF_DocumentHasValidCrossReferenceTable(viewer)


def render_bitmap(
    page: Any, shape: tuple[int, int], samples: int, background: tuple[int, int, int, int] = WHITE_RGBA, flags: int = 0
) -> Array:
    """Render a page that PDFium has loaded, with its annotations and filled fields, as uint8 (rows, columns, samples).

    `samples` is 1, 3 or 4, for gray, RGB or RGBA. Without alpha, the background is the gray of its first value.
    `flags` are further options for PDFium.
    """
    (rows, columns), pixels = shape, np.empty((*shape, samples), np.uint8)
    if samples == 4:
        pixels.view(np.uint32).fill(np.array(background, np.uint8).view(np.uint32)[0])
    else:
        pixels.fill(background[0])
    buffer = pixels.ctypes.data_as(ctypes.c_void_p)
    bitmap = raw.FPDFBitmap_CreateEx(columns, rows, _BITMAP_FORMATS[samples], buffer, columns * samples)
    if not bitmap:
        raise MemoryError
    try:
        flags |= raw.FPDF_ANNOT | raw.FPDF_REVERSE_BYTE_ORDER * (samples > 1)  # RGB, rather than BGR
        raw.FPDF_RenderPageBitmap(bitmap, page, 0, 0, columns, rows, 0, flags)
        if page.formenv:
            raw.FPDF_FFLDraw(page.formenv, bitmap, page, 0, 0, columns, rows, 0, flags)
    finally:
        raw.FPDFBitmap_Destroy(bitmap)
    return pixels
