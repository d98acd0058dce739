"""A copy of a PDF in which only the scans are replaced; and several PDFs as one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import cv2
import numpy as np
import pikepdf
from pikepdf import Matrix

from entropy_cli.core.errors import OutputError
from entropy_cli.core.planes import Array
from entropy_cli.images.model import Layout, Page
from entropy_cli.images.pdf_scans import Scan, open_document, scan_of
from entropy_cli.images.writers.pdf import image_of

_NOTHING = "/Type /XObject /Subtype /Form /BBox [0 0 1 1] /Resources << >>", b""


def write(file: BinaryIO, name: str, layout: Layout, pages: Iterator[Page]) -> None:
    with open_document(layout.native) as document:
        for page, result in zip(document.pages, pages, strict=True):
            pixels = np.concatenate(list(result.blocks))
            if result.has_result and (scan := scan_of(page)):
                _replace(document, page, scan, result, pixels)
        document.remove_unreferenced_resources()  # pages may share a list of images, which would keep the old ones
        is_encrypted = document.is_encrypted  # with no password to open it, only with limits on its use
        document.save(file, fix_metadata_version=False, encryption=is_encrypted, deterministic_id=not is_encrypted)


def join(paths: Sequence[str], output: str) -> bool:
    """The pages with their text, annotations and fields. What belongs to a whole document is that of the first.

    Return whether another had such things.
    """
    job = {"inputFile": paths[0], "pages": [{"file": path} for path in paths], "outputFile": output}
    try:
        pikepdf.Job(job | {"noWarn": "", "decrypt": "", "deterministicId": ""}).run()
    except (pikepdf.PdfError, RuntimeError) as error:
        raise OutputError(f"cannot join the pages: {error}") from error
    return any(map(_is_more_than_pages, paths[1:]))


def _is_more_than_pages(path: str) -> bool:
    with pikepdf.open(path) as document:
        return "/Title" in document.docinfo or any(key in document.Root for key in ("/Outlines", "/Names", "/Metadata"))


def _replace(document: pikepdf.Pdf, page: pikepdf.Page, scan: Scan, result: Page, pixels: Array) -> None:
    for number, layer in enumerate(scan.layers):
        entries, data = _NOTHING  # for a layer whose place an earlier one fills
        if not any(map(layer.lies_in, scan.layers[:number])):
            own = _part_of(pixels, layer.matrix @ scan.to_pixels)
            entries, data = image_of(replace(result, shape=own.shape[:2], blocks=[own]))
        _put(
            document,
            page.obj,
            page.Resources,
            layer.names,
            pikepdf.Stream(document, data, pikepdf.Object.parse(f"<< {entries} >>".encode())),
        )


def _part_of(pixels: Array, placed: Matrix) -> Array:
    """The pixels under an image that is `placed` on them, in that image's own order of rows and columns."""
    columns, rows = (max(1, round(np.hypot(*side))) for side in ((placed.a, placed.b), (placed.c, placed.d)))
    to_unit_square = Matrix(1 / columns, 0, 0, -1 / rows, 0.5 / columns, 1 - 0.5 / rows)
    to_indices = to_unit_square @ placed @ Matrix(1, 0, 0, -1, -0.5, len(pixels) - 0.5)
    mapping, how = np.reshape(to_indices.shorthand, (3, 2)).T, cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(pixels, mapping, (columns, rows), flags=how, borderMode=cv2.BORDER_REPLICATE).reshape(
        rows, columns, -1
    )


def _put(document: pikepdf.Pdf, owner: Any, resources: Any, names: Sequence[Any], image: pikepdf.Stream) -> None:
    """Other pages may share whatever leads to the old image, so all of that is copied."""
    owner.Resources = pikepdf.Dictionary(dict(resources.items()))
    drawn = owner.Resources.XObject = pikepdf.Dictionary(dict(resources.XObject.items()))
    if len(names) == 1:
        drawn[names[0]] = image
        return
    old = drawn[names[0]]
    kept = {key: value for key, value in old.items() if key not in ("/Length", "/Filter", "/DecodeParms")}
    drawn[names[0]] = pikepdf.Stream(document, old.read_bytes(), pikepdf.Dictionary(kept))
    _put(document, drawn[names[0]], old.get("/Resources", resources), names[1:], image)
