"""Read a PDF, with a frame for each page.

A frame is usually the page as a viewer shows it: at the resolution of its scan if that is all there is on it, and
otherwise at `--dpi`. If the output is to be the same PDF with its scans replaced (`scans_only`), a frame is the scan
alone, and a page without a scan gives a placeholder. The package `images/pdf` explains the terms.

The file is opened twice: as a *viewer* in PDFium, which renders it, and *parsed* in pikepdf, which finds the scans.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
import pikepdf
import pypdfium2 as pdfium
from pikepdf import Matrix
from pypdfium2 import raw

from entropy_cli.core.errors import InputError, RowWarning, make_unchanged_page_warning
from entropy_cli.core.planes import Array
from entropy_cli.images.codestreams import is_missing_end_marker
from entropy_cli.images.model import (
    DEFAULT_DPI,
    Frame,
    Layout,
    Metadata,
    Picture,
    Source,
    check_frame_size,
    reduce_to_gray_if_colourless,
)
from entropy_cli.images.pdf.content import (
    UNIT_SQUARE,
    PathOrBytes,
    invert_matrix,
    list_codecs,
    open_document,
    read_samples,
)
from entropy_cli.images.pdf.scans import Scan, find_scan
from entropy_cli.images.pdf.viewer import PDFIUM_LOCK, is_repaired, open_in_pdfium, open_page_in_pdfium, render_bitmap

_POINTS_PER_INCH = 72  # a page's unit is a point, unless it has a /UserUnit
_MAX_RENDERED_PIXELS = 1 << 28  # the default limit for a page that is not a scan; A0 at 300 dpi has half of that
_PAGES_PER_OPENING = 8  # an open document keeps all that it has read, so it is opened afresh after this many
_TAIL_BYTES = 4096  # the last line, %%EOF, must be this near to the file's end
_INSET_PIXELS = 0.05  # PDFium rounds an image's box outwards; this margin keeps it from growing by a whole pixel
_SAMPLES_BY_COLOUR_SPACE = {"/DeviceRGB": 3, "/CalRGB": 3, "/Lab": 3, "/DeviceCMYK": 4}  # where there are several
_JPEG_CODECS = {"/DCTDecode", "/JPXDecode"}  # JPEG and JPEG 2000

_REPAIRED_WARNING = RowWarning(
    "damaged", "its index of objects is broken and was rebuilt; check that no page is missing"
)
_SIGNED_WARNING = RowWarning(
    "signature", "its signature is still visible, but a digital signature will no longer verify: keep the original"
)
_DEPTH_WARNING = RowWarning("depth", "only the highest 8 bits of its scan were read; save it as TIFF to keep the rest")
_CUT_SHORT_WARNING = RowWarning("damaged", "the data of its scan end early, so part of the page is missing")
_TRANSPARENT_WARNING = RowWarning("nodata", "its scan has transparent pixels, which count as white")


def read(source: Source) -> Picture:
    """Open a PDF as a picture. The size of every page is checked now, and each is rendered when it is asked for."""
    document = _strip_padding(source)
    with PDFIUM_LOCK, open_in_pdfium(document) as viewer, open_document(document) as parsed:
        if len(viewer) != len(parsed.pages):
            raise ValueError("its list of pages is broken")
        layout = Layout(source.format, len(parsed.pages), native=document if source.scans_only else None)
        warnings: tuple[RowWarning, ...] = (_REPAIRED_WARNING,) if is_repaired(viewer) else ()
        warnings += (_SIGNED_WARNING,) if source.scans_only and _is_signed(parsed) else ()
    areas = [math.prod(page.shape) for page in _open_pages(source, document, 0, layout.frames, only_sizes=True)]

    def read_frames(first: int) -> Iterator[Frame]:
        """Return an iterator that renders the pages as frames, from number `first` on."""
        return (page.render_frame(warnings) for page in _open_pages(source, document, first, layout.frames))

    return Picture(layout, read_frames, sum(areas), 12 * max(areas))


def _strip_padding(source: Source) -> PathOrBytes:
    """Return the PDF without the zeros that some programs add at its end, and raise an error if it is cut short.

    That is its path if it has a path and no such padding, and otherwise its bytes.
    """
    file, end = source.file, source.file.seek(0, 2)
    file_bytes, tail = end, b""
    while end and not tail:
        start = file.seek(max(0, end - _TAIL_BYTES))
        tail = file.read(end - start).rstrip(b"\0")
        end = start + len(tail)
    start = file.seek(max(0, end - _TAIL_BYTES))
    if b"%%EOF" not in file.read(end - start):
        raise ValueError("it ends before its last line")
    file.seek(0)
    return source.path if source.path and end == file_bytes else file.read(end)


def _is_signed(document: pikepdf.Pdf) -> bool:
    """Return whether the document has a signature. A field for a signature counts only if it has a value or shows."""
    pending: list[tuple[Any, Any]] = [(document.Root.get("/AcroForm"), None)]  # fields, each with its parent's type
    seen = set()
    while pending:
        field, field_type = pending.pop()
        if isinstance(field, pikepdf.Dictionary) and not (field.is_indirect and field.objgen in seen):
            seen.add(field.objgen)
            field_type, children = field.get("/FT", field_type), field.get("/Fields", field.get("/Kids"))
            if field_type == "/Sig" and ("/V" in field or "/AP" in field):
                return True
            pending += ((child, field_type) for child in children) if isinstance(children, pikepdf.Array) else ()
    return "/Perms" in document.Root


def _open_pages(
    source: Source, document: PathOrBytes, first: int, end: int, only_sizes: bool = False
) -> Iterator[_OpenPage]:
    """Yield a PDF's pages from number `first` up to `end`, ready to render. Each is valid only until the next.

    With `only_sizes` they are just to be measured, so the trial renderings that show how their images are painted are
    skipped.
    """
    for start in range(first, end, _PAGES_PER_OPENING):
        with open_in_pdfium(document) as viewer, open_document(document) as parsed:
            for number in range(start, min(end, start + _PAGES_PER_OPENING)):
                yield _OpenPage(source, number, viewer, parsed, only_sizes)


class _OpenPage:
    """A page of an open PDF, with the `shape` and `dpi` of its frame. A frame that would be too large is refused.

    `scan` is the scan that sets the frame's resolution, or with `scans_only` is the frame; None if there is none.
    `apparent_scan` is the images that lie as a scan does, however they are painted, and is what warnings are about.
    """

    def __init__(self, source: Source, number: int, viewer: Any, parsed: pikepdf.Pdf, only_sizes: bool) -> None:
        self.number, self.viewer, self.parsed, self.scans_only = number, viewer, parsed, source.scans_only
        page = parsed.pages[number]
        self.scan = find_scan(page, None if only_sizes else parsed) if self.scans_only else None
        self.apparent_scan = self.scan or find_scan(page)
        if self.apparent_scan and not self.scans_only and _can_set_resolution(self.apparent_scan):
            self.scan = self.apparent_scan
        with PDFIUM_LOCK:
            width, height = viewer.get_page_size(number)
        inches_per_unit = float(page.get("/UserUnit", 1)) / _POINTS_PER_INCH
        # `across` and `down` are in pixels per unit of the page.
        across, down = self.scan.pixels_per_unit if self.scan else [(source.dpi or DEFAULT_DPI) * inches_per_unit] * 2
        if self.scans_only:
            self.shape = self.scan.shape if self.scan else (1, 1)
        else:
            self.shape = max(1, round(height * down)), max(1, round(width * across))
            across, down = self.shape[1] / width, self.shape[0] / height
        self.dpi = _snap_dpi(across / inches_per_unit), _snap_dpi(down / inches_per_unit)
        try:
            check_frame_size(self.shape, source.max_pixels, None if self.scan else _MAX_RENDERED_PIXELS)
        except InputError as error:
            inches = f"{width * inches_per_unit:.0f} by {height * inches_per_unit:.0f} inches"
            raise InputError(f"page {number + 1} is {inches}: {error}") from None

    def render_frame(self, warnings: tuple[RowWarning, ...]) -> Frame:
        """Render the PDF page as a `Frame`, with the document's `warnings` and any about this page.

        With `scans_only`, only its scanned image is rendered, or a white pixel as a placeholder if it has none.
        """
        scan = self.scan
        if not self.scans_only:
            pixels = _render_page(self.viewer, self.number, self.shape, bool(scan))
        else:
            pixels = _render_scan(self.parsed, scan) if scan else np.full(self.shape, 255, np.uint8)
        if self.apparent_scan:
            warnings += tuple(_find_scan_warnings(self.apparent_scan))
        if self.scans_only and self.apparent_scan and not scan:
            warnings += (
                make_unchanged_page_warning(
                    "its images are cropped, blended or hidden, so the page is not a plain scan"
                ),
            )
        return Frame.of(
            pixels,
            index=self.number,
            metadata=Metadata(self.dpi),
            lossy=bool(scan and _is_lossy(scan)),
            warnings=warnings,
            stays_as_it_is=self.scans_only and not scan,
        )


def _can_set_resolution(scan: Scan) -> bool:
    """Return whether to render a PDF page at its scanned image's resolution: if that is alone and covers most of it.

    Several opaque images are taken for a collage, which does not count, rather than for the layers of a scan.
    """
    is_collage = len(scan.layers) > 1 and all(layer.is_opaque for layer in scan.layers)
    return scan.is_alone and scan.is_large and not is_collage


def _snap_dpi(dpi: float) -> float:
    """Return a resolution as a whole number if it differs from that only by a rounding error, and else as it is."""
    return round(dpi) if abs(dpi / max(1, round(dpi)) - 1) < 1e-5 else dpi


def _render_page(viewer: Any, number: int, shape: tuple[int, int], is_scan: bool, is_gray: bool = False) -> Array:
    """Render a page as uint8 of shape (rows, columns, 1 or 3): gray if `is_gray`, or if it turns out to have no colour.

    If the page `is_scan`, and its images lie straight, they are moved onto whole pixels and are not smoothed.
    """
    with PDFIUM_LOCK, closing(viewer[number]) as page:
        images = list(page.get_objects([raw.FPDF_PAGEOBJ_IMAGE])) if is_scan else []
        is_exact = is_scan and all(_align_to_pixels(image, page, shape) for image in images)
        flags = raw.FPDF_RENDER_NO_SMOOTHIMAGE if is_exact else 0
        pixels = render_bitmap(page, shape, 1 if is_gray else 3, flags=flags)
        # A scan that cannot be decoded leaves the page blank, apart from any annotations.
        if images and (raw.FPDFPage_GetAnnotCount(page) or _is_uniform(pixels)):
            for image in images:
                _check_decoding(image)
    return pixels if is_gray else np.ascontiguousarray(reduce_to_gray_if_colourless(pixels))


def _render_scan(document: pikepdf.Pdf, scan: Scan) -> Array:
    """Render a PDF page's scanned image without the rest of the page, as uint8 of shape (rows, columns, 1 or 3).

    The images that make it up are put on a new page, so that all of it shows, whatever its real page crops or hides.
    """
    images, content = pikepdf.Dictionary(), []
    for number, layer in enumerate(scan.layers):
        images[f"/Layer{number}"] = layer.image
        colour = " ".join(f"{value / 255:.4f}" for value in scan.colours.get(layer, (0, 0, 0)))
        matrix = (layer.matrix @ scan.page_to_pixels).encode().decode()
        content.append(f"q {colour} rg {matrix} cm /Layer{number} Do Q")
    entries = {
        "/MediaBox": [0, 0, *scan.shape[::-1]],
        "/Resources": pikepdf.Dictionary(XObject=images),
        "/Contents": document.make_stream("\n".join(content).encode()),
    }
    is_gray = all(layer.is_opaque and layer.image.get("/ColorSpace") == "/DeviceGray" for layer in scan.layers)
    with open_page_in_pdfium(document, entries) as viewer:
        return _render_page(viewer, 0, scan.shape, True, is_gray)


def _is_uniform(pixels: Array) -> bool:
    """Return whether all values in the array are equal."""
    return np.ptp(pixels[::16]) == 0 and np.ptp(pixels) == 0  # a few rows are mostly enough to tell that they are not


def _check_decoding(image: Any) -> None:
    """Raise an error if PDFium cannot decode an image. Rendering would skip it in silence."""
    bitmap = raw.FPDFImageObj_GetBitmap(image)
    if not bitmap:
        raise ValueError("its scan cannot be decoded")
    raw.FPDFBitmap_Destroy(bitmap)


def _align_to_pixels(image: Any, page: Any, shape: tuple[int, int]) -> bool:
    """Move an image's edges, by less than a pixel, onto the whole pixels of a rendering of this shape.

    `image` and `page` are PDFium's. Return whether the image was moved: a slanted image is left as it is.
    """
    left, bottom, right, top = page.get_bbox()
    rows, columns = shape[::-1] if page.get_rotation() in (90, 270) else shape
    to_pixels = Matrix().translated(-left, -bottom) @ Matrix().scaled(columns / (right - left), rows / (top - bottom))
    form_to_pixels = _compose_form_matrices(image.container) @ to_pixels
    placed = Matrix(*image.get_matrix().get()) @ form_to_pixels
    if min(abs(placed.a) + abs(placed.d), abs(placed.b) + abs(placed.c)) > _INSET_PIXELS:
        return False
    box = placed.transform(UNIT_SQUARE)
    width, height = max(1, round(box.width)), max(1, round(box.height))
    corner = round((box.llx + box.urx - width) / 2), round((box.lly + box.ury - height) / 2)
    scale = (width - 2 * _INSET_PIXELS) / box.width, (height - 2 * _INSET_PIXELS) / box.height
    shift = (coordinate + _INSET_PIXELS for coordinate in corner)
    correction = Matrix().translated(-box.llx, -box.lly) @ Matrix(scale[0], 0, 0, scale[1], *shift)
    image.set_matrix(pdfium.PdfMatrix(*(placed @ correction @ invert_matrix(form_to_pixels)).shorthand))
    return True


def _compose_form_matrices(form: Any) -> Matrix:
    """Return the matrix from a PDFium form object to the page, through the forms around it; the identity for None."""
    return Matrix(*form.get_matrix().get()) @ _compose_form_matrices(form.container) if form else Matrix()


def _find_scan_warnings(scan: Scan) -> Iterator[RowWarning]:
    """Yield a warning for what rendering a scanned image would hide: over 8 bits, missing data, transparency."""
    images = [layer.image for layer in scan.layers]
    if any(int(image.get("/BitsPerComponent", 1)) > 8 for image in images):
        yield _DEPTH_WARNING
    if any(_is_cut_short(part) for layer in scan.layers for part in layer.parts):
        yield _CUT_SHORT_WARNING
    if "/SMask" in images[0] and not _is_mask_opaque(images[0].SMask):
        yield _TRANSPARENT_WARNING


def _is_lossy(scan: Scan) -> bool:
    """Return whether any image of a scanned PDF page is coded as JPEG or JPEG 2000, which are taken to be lossy."""
    return any(_JPEG_CODECS & set(list_codecs(layer.image)) for layer in scan.layers)


def _is_cut_short(image: Any) -> bool:
    """Return whether an image's data end before its pixels do. PDFium would fill in the rest with gray or black.

    For a fax or JBIG2 this cannot be told, and the answer is False.
    """
    if _JPEG_CODECS & set(list_codecs(image)):
        return is_missing_end_marker(_read_codestream(image))
    space = image.get("/ColorSpace")
    family = str(space[0] if isinstance(space, pikepdf.Array) else space)
    samples = int(space[1].get("/N", 1)) if family == "/ICCBased" else _SAMPLES_BY_COLOUR_SPACE.get(family, 1)
    row_bits, data = int(image.Width) * samples * int(image.get("/BitsPerComponent", 1)), read_samples(image)
    return data is not None and len(data) < int(image.Height) * -(-row_bits // 8)


def _read_codestream(image: Any) -> bytes:
    """Return the bytes that an image's last codec, such as JPEG, is given; no bytes if an earlier codec fails."""
    *outer_codecs, _ = list_codecs(image)
    if not outer_codecs:
        return image.read_raw_bytes()
    with pikepdf.new() as scratch:
        wrapped = scratch.make_stream(image.read_raw_bytes(), Filter=list(map(pikepdf.Name, outer_codecs)))
        return read_samples(wrapped) or b""


def _is_mask_opaque(mask: Any) -> bool:
    """Return whether every bit of a soft mask is set. False if its codec, such as JPEG, is not undone here."""
    data = read_samples(mask) if isinstance(mask, pikepdf.Stream) else None
    return data is not None and not data.strip(b"\xff")
