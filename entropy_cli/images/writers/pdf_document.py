"""Writing of a copy of a PDF in which only the scans are replaced.

A page's *scan* is a single image, or several *layers* where a scanner has cut it into strips or into text and
background. Each layer is replaced by the part of the result that it covers.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import cv2
import numpy as np
import pikepdf
from pikepdf import Matrix

from entropy_cli.core.planes import Array
from entropy_cli.images.model import Layout, Page
from entropy_cli.images.pdf.check import find_harm
from entropy_cli.images.pdf.content import make_stream, open_document, substitute_images
from entropy_cli.images.pdf.scans import Scan, find_scan
from entropy_cli.images.pdf.standards import list_standards
from entropy_cli.images.previews import ScanPreview
from entropy_cli.images.writers.pdf import encode_pdf_image

# The entries and data of an object that shows nothing.
_EMPTY_FORM = "/Type /XObject /Subtype /Form /BBox [0 0 1 1] /Resources << >>", b""


def write(file: BinaryIO, format_name: str, layout: Layout, pages: Iterator[Page]) -> None:
    """Write a copy of the input PDF, `layout.native`, with each page's scanned image replaced by its image in `pages`.

    A page stays as it is if it has no scan or no result, or if replacing its scan would harm it.
    """
    with open_document(layout.native) as document:
        # PDF/A allows a device's colours only where the document describes that device.
        is_calibrated = "PDF/A" in list_standards(document)
        for page, result in zip(document.pages, pages, strict=True):
            pixels = np.concatenate(list(result.blocks))
            if result.has_result and (scan := find_scan(page, document)):
                _replace_scan(document, page, scan, result, pixels, is_calibrated)
        document.remove_unreferenced_resources()  # pages may share a list of images, which would keep the old scans
        is_encrypted = document.is_encrypted  # with no password to open it, only with limits on its use
        document.save(file, fix_metadata_version=False, encryption=is_encrypted, deterministic_id=not is_encrypted)


def _replace_scan(
    document: pikepdf.Pdf, page: pikepdf.Page, scan: Scan, result: Page, pixels: Array, is_calibrated: bool
) -> None:
    """Replace a PDF page's scanned image with the result's `pixels`, unless that would change nothing or harm the page.

    Harm is, for example, text on top that would vanish; `result.decline` is then called with the reason.
    `is_calibrated` asks for a colour space that PDF/A allows.
    """
    assert result.original and result.decline
    preview = ScanPreview.from_pixels(pixels * np.uint8(255) if result.bits == 1 else pixels)
    is_bilevel = all(layer.is_stencil or layer.image.get("/BitsPerComponent") == 1 for layer in scan.layers)
    if is_bilevel and preview.checksum == result.original.checksum:  # the scan may be better compressed
        return
    images = []
    for number, layer in enumerate(scan.layers):
        entries, data = _EMPTY_FORM  # for a layer that lies within an earlier layer
        if not any(map(layer.is_inside, scan.layers[:number])):
            part = _cut_out_layer(pixels, layer.matrix @ scan.page_to_indices)
            entries, data = encode_pdf_image(replace(result, shape=part.shape[:2], blocks=[part]), is_calibrated)
        images.append((layer, make_stream(document, entries, data)))
    if harm := find_harm(document, page, images, scan, result.original.pixels, preview.pixels):
        result.decline(harm)
    else:
        page.Resources = substitute_images(document, page, images)


def _cut_out_layer(pixels: Array, placement: Matrix) -> Array:
    """Cut from a whole scan's (rows, columns, samples) pixels the part that a PDF image covers, oriented as that image.

    `placement` maps the image's unit square to the (column, row) indices of `pixels`.
    """
    columns, rows = (
        max(1, round(np.hypot(*side))) for side in ((placement.a, placement.b), (placement.c, placement.d))
    )
    to_unit_square = Matrix(1 / columns, 0, 0, -1 / rows, 0.5 / columns, 1 - 0.5 / rows)
    mapping = np.reshape((to_unit_square @ placement).shorthand, (3, 2)).T
    if (rows, columns) == pixels.shape[:2] and np.allclose(mapping, np.eye(2, 3), rtol=0, atol=1e-6):
        return pixels
    flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    part = cv2.warpAffine(pixels, mapping, (columns, rows), flags=flags, borderMode=cv2.BORDER_REPLICATE)
    return part.reshape(rows, columns, -1)
