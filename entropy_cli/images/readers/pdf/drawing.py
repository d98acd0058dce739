"""The pixels of a page, or of its scan alone."""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np
import pikepdf
import pypdfium2 as pdfium
from pikepdf import Matrix
from pypdfium2 import raw

from entropy_cli.core.planes import Array
from entropy_cli.images.model import without_needless_colour
from entropy_cli.images.pdf.content import UNIT_SQUARE, invert
from entropy_cli.images.pdf.scans import Scan
from entropy_cli.images.pdf.viewer import LOCK, draw_bitmap, view_new_page

_INSET = 0.05  # of a pixel: an image's box is rounded outwards, and must not grow by one


def draw_page(view: Any, number: int, shape: tuple[int, int], is_scan: bool, is_gray: bool = False) -> Array:
    """Gray or RGB, shaped (rows, columns, samples). A scan that lies straight is not resampled."""
    with LOCK, closing(view[number]) as page:
        images = list(page.get_objects([raw.FPDF_PAGEOBJ_IMAGE])) if is_scan else []
        is_exact = is_scan and all(_fit_to_pixels(image, page, shape) for image in images)
        pixels = draw_bitmap(page, shape, 1 if is_gray else 3, flags=raw.FPDF_RENDER_NO_SMOOTHIMAGE if is_exact else 0)
        for image in images if images and (raw.FPDFPage_GetAnnotCount(page) or _is_even(pixels)) else ():
            _check_decoding(image)
    return pixels if is_gray else np.ascontiguousarray(without_needless_colour(pixels))


def draw_scan(document: pikepdf.Pdf, scan: Scan) -> Array:
    """All of it, whatever the page crops or hides: its layers are drawn on a page of their own."""
    images, content = pikepdf.Dictionary(), []
    for number, layer in enumerate(scan.layers):
        images[f"/Layer{number}"] = layer.image
        colour = " ".join(f"{value / 255:.4f}" for value in scan.colours.get(layer, (0, 0, 0)))
        content.append(f"q {colour} rg {(layer.matrix @ scan.to_pixels).encode().decode()} cm /Layer{number} Do Q")
    entries = {
        "/MediaBox": [0, 0, *scan.shape[::-1]],
        "/Resources": pikepdf.Dictionary(XObject=images),
        "/Contents": document.make_stream("\n".join(content).encode()),
    }
    is_gray = all(layer.is_opaque and layer.image.get("/ColorSpace") == "/DeviceGray" for layer in scan.layers)
    with view_new_page(document, entries) as view:
        return draw_page(view, 0, scan.shape, True, is_gray)


def _is_even(pixels: Array) -> bool:
    return np.ptp(pixels[::16]) == 0 and np.ptp(pixels) == 0  # a few rows mostly tell


def _check_decoding(image: Any) -> None:
    """Drawing passes over an image that cannot be decoded, and this does not."""
    bitmap = raw.FPDFImageObj_GetBitmap(image)
    if not bitmap:
        raise ValueError("its scan cannot be decoded")
    raw.FPDFBitmap_Destroy(bitmap)


def _fit_to_pixels(image: Any, page: Any, shape: tuple[int, int]) -> bool:
    """Move an image that lies straight onto whole pixels, by less than one."""
    left, bottom, right, top = page.get_bbox()
    rows, columns = shape[::-1] if page.get_rotation() in (90, 270) else shape
    to_pixels = Matrix().translated(-left, -bottom) @ Matrix().scaled(columns / (right - left), rows / (top - bottom))
    around = _on_page(image.container) @ to_pixels
    placed = Matrix(*image.get_matrix().get()) @ around
    if min(abs(placed.a) + abs(placed.d), abs(placed.b) + abs(placed.c)) > _INSET:
        return False
    box = placed.transform(UNIT_SQUARE)
    width, height = max(1, round(box.width)), max(1, round(box.height))
    corner = round((box.llx + box.urx - width) / 2), round((box.lly + box.ury - height) / 2)
    scale = (width - 2 * _INSET) / box.width, (height - 2 * _INSET) / box.height
    fit = Matrix().translated(-box.llx, -box.lly) @ Matrix(scale[0], 0, 0, scale[1], *(at + _INSET for at in corner))
    image.set_matrix(pdfium.PdfMatrix(*(placed @ fit @ invert(around)).shorthand))
    return True


def _on_page(form: Any) -> Matrix:
    return Matrix(*form.get_matrix().get()) @ _on_page(form.container) if form else Matrix()
