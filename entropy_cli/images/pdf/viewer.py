"""Opening a document in PDFium, and drawing a page."""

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
from entropy_cli.images.pdf.content import Document

LOCK = threading.RLock()  # PDFium allows one caller at a time, whatever the document
WHITE = (255, 255, 255, 255)
_FORMATS = {1: raw.FPDFBitmap_Gray, 3: raw.FPDFBitmap_BGR, 4: raw.FPDFBitmap_BGRA}  # by the number of samples


@contextmanager
def view_document(document: Document) -> Iterator[Any]:
    """Its user holds `LOCK` while working with it."""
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


@contextmanager
def view_new_page(document: pikepdf.Pdf, entries: dict[str, Any]) -> Iterator[Any]:
    """A document of one page with these entries, which may refer to anything in `document`. `LOCK` is held."""
    with pikepdf.new() as alone, io.BytesIO() as file:
        copied = alone.copy_foreign(document.make_indirect(pikepdf.Dictionary(entries)))
        page = alone.add_blank_page()
        for key, value in copied.items():
            page[key] = value
        if (optional_layers := document.Root.get("/OCProperties")) is not None:
            alone.Root.OCProperties = alone.copy_foreign(document.make_indirect(pikepdf.Array([optional_layers])))[0]
        alone.save(file, compress_streams=False, stream_decode_level=pikepdf.StreamDecodeLevel.none)
        with LOCK, view_document(file.getvalue()) as view:
            yield view


def is_repaired(view: Any) -> bool:
    with LOCK:
        return not raw.FPDF_DocumentHasValidCrossReferenceTable(view)


def draw_bitmap(
    page: Any, shape: tuple[int, int], samples: int, paper: tuple[int, int, int, int] = WHITE, flags: int = 0
) -> Array:
    """A loaded page with its annotations and filled fields: gray, RGB or RGBA, shaped (rows, columns, samples)."""
    (rows, columns), pixels = shape, np.empty((*shape, samples), np.uint8)
    if samples == 4:
        pixels.view(np.uint32).fill(np.array(paper, np.uint8).view(np.uint32)[0])
    else:
        pixels.fill(paper[0])
    buffer = pixels.ctypes.data_as(ctypes.c_void_p)
    bitmap = raw.FPDFBitmap_CreateEx(columns, rows, _FORMATS[samples], buffer, columns * samples)
    if not bitmap:
        raise MemoryError
    try:
        flags |= raw.FPDF_ANNOT | raw.FPDF_REVERSE_BYTE_ORDER * (samples > 1)
        raw.FPDF_RenderPageBitmap(bitmap, page, 0, 0, columns, rows, 0, flags)
        if page.formenv:
            raw.FPDF_FFLDraw(page.formenv, bitmap, page, 0, 0, columns, rows, 0, flags)
    finally:
        raw.FPDFBitmap_Destroy(bitmap)
    return pixels
