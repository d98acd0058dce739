"""A PDF's frames: its pages as a viewer shows them, or for a PDF output only their scans.

What drawing a scan passes over in silence.

The pixels of a page, or of its scan alone.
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

from entropy_cli.core.errors import InputError, RowWarning, left_unchanged
from entropy_cli.core.planes import Array
from entropy_cli.images.codestreams import lacks_its_end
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
from entropy_cli.images.pdf.content import UNIT_SQUARE, Document, filters_of, invert, open_document, read_samples
from entropy_cli.images.pdf.scans import Scan, find_scan
from entropy_cli.images.pdf.viewer import LOCK, draw_bitmap, is_repaired, view_document, view_new_page

_SAMPLES = {"/DeviceRGB": 3, "/CalRGB": 3, "/Lab": 3, "/DeviceCMYK": 4}
_JPEGS = {"/DCTDecode", "/JPXDecode"}
_DEEP = RowWarning("depth", "only the highest 8 bits of its scan were read; save it as TIFF to keep the rest")
_CUT_SHORT = RowWarning("damaged", "the data of its scan end early, so part of the page is missing")
_TRANSPARENT = RowWarning("nodata", "its scan has transparent pixels, which count as white")


def doubts_about(scan: Scan) -> Iterator[RowWarning]:
    images = [layer.image for layer in scan.layers]
    if any(int(image.get("/BitsPerComponent", 1)) > 8 for image in images):
        yield _DEEP
    if any(_is_cut_short(part) for layer in scan.layers for part in layer.parts):
        yield _CUT_SHORT
    if "/SMask" in images[0] and not _is_all_ones(images[0].SMask):
        yield _TRANSPARENT


def is_lossy(scan: Scan) -> bool:
    return any(_JPEGS & set(filters_of(layer.image)) for layer in scan.layers)


def is_signed(document: pikepdf.Pdf) -> bool:
    """A field for a signature counts once it holds or shows one."""
    waiting: list[tuple[Any, Any]] = [(document.Root.get("/AcroForm"), None)]  # each with the kind that it inherits
    seen = set()
    while waiting:
        field, kind = waiting.pop()
        if isinstance(field, pikepdf.Dictionary) and not (field.is_indirect and field.objgen in seen):
            seen.add(field.objgen)
            kind, kids = field.get("/FT", kind), field.get("/Fields", field.get("/Kids"))
            if kind == "/Sig" and ("/V" in field or "/AP" in field):
                return True
            waiting += ((kid, kind) for kid in kids) if isinstance(kids, pikepdf.Array) else ()
    return "/Perms" in document.Root


def _is_cut_short(image: Any) -> bool:
    """PDFium fills in what is missing, with gray or black."""
    if _JPEGS & set(filters_of(image)):
        return lacks_its_end(_read_codestream(image))
    space = image.get("/ColorSpace")
    family = str(space[0] if isinstance(space, pikepdf.Array) else space)
    samples = int(space[1].get("/N", 1)) if family == "/ICCBased" else _SAMPLES.get(family, 1)
    row_bits, data = int(image.Width) * samples * int(image.get("/BitsPerComponent", 1)), read_samples(image)
    return data is not None and len(data) < int(image.Height) * -(-row_bits // 8)


def _read_codestream(image: Any) -> bytes:
    """What the image's last codec is given; empty if an earlier one fails."""
    *wrappers, _ = filters_of(image)
    if not wrappers:
        return image.read_raw_bytes()
    with pikepdf.new() as scratch:
        wrapped = scratch.make_stream(image.read_raw_bytes(), Filter=list(map(pikepdf.Name, wrappers)))
        return read_samples(wrapped) or b""


def _is_all_ones(mask: Any) -> bool:
    data = read_samples(mask) if isinstance(mask, pikepdf.Stream) else None
    return data is not None and not data.strip(b"\xff")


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


_POINTS_PER_INCH = 72
_MOST_RENDERED = 1 << 28  # pixels; A0 at 300 dpi has half of that
_PAGES_PER_OPENING = 8  # an open document keeps all that it has read
_TAIL = 4096  # bytes, within which the last line must be
_REPAIRED = RowWarning("damaged", "its index of objects is broken and was rebuilt; check that no page is missing")
_SIGNED = RowWarning("signature", "its signature still shows, but a digital one no longer verifies: keep the original")


def read(source: Source) -> Picture:
    document = _without_padding(source)
    with LOCK, view_document(document) as view, open_document(document) as parsed:
        if len(view) != len(parsed.pages):
            raise ValueError("its list of pages is broken")
        layout = Layout(source.format, len(parsed.pages), native=document if source.scans_only else None)
        warnings: tuple[RowWarning, ...] = (_REPAIRED,) if is_repaired(view) else ()
        warnings += (_SIGNED,) if source.scans_only and is_signed(parsed) else ()
    areas = [math.prod(page.shape) for page in _pages(source, document, 0, layout.frames, only_sizes=True)]

    def frames(first: int) -> Iterator[Frame]:
        return (page.frame(warnings) for page in _pages(source, document, first, layout.frames))

    return Picture(layout, frames, sum(areas), 12 * max(areas))


def _without_padding(source: Source) -> Document:
    """Some programs fill a file up with zeros."""
    file, end = source.file, source.file.seek(0, 2)
    size, tail = end, b""
    while end and not tail:
        start = file.seek(max(0, end - _TAIL))
        tail = file.read(end - start).rstrip(b"\0")
        end = start + len(tail)
    start = file.seek(max(0, end - _TAIL))
    if b"%%EOF" not in file.read(end - start):
        raise ValueError("it ends before its last line")
    file.seek(0)
    return source.path if source.path and end == size else file.read(end)


def _pages(source: Source, document: Document, first: int, count: int, only_sizes: bool = False) -> Iterator[_Page]:
    """Each is valid until the next is asked for. For `only_sizes`, the way that images are painted is passed over."""
    for start in range(first, count, _PAGES_PER_OPENING):
        with view_document(document) as view, open_document(document) as parsed:
            for number in range(start, min(count, start + _PAGES_PER_OPENING)):
                yield _Page(source, number, view, parsed, only_sizes)


class _Page:
    def __init__(self, source: Source, number: int, view: Any, parsed: pikepdf.Pdf, only_sizes: bool) -> None:
        self.number, self.view, self.parsed, self.scans_only = number, view, parsed, source.scans_only
        page = parsed.pages[number]
        self.scan = find_scan(page, None if only_sizes else parsed) if self.scans_only else None
        self.images = self.scan or find_scan(page)  # those that lie as a scan does, however they are painted
        if self.images and not self.scans_only and _sets_the_resolution(self.images):
            self.scan = self.images
        with LOCK:
            width, height = view.get_page_size(number)
        inches_per_unit = float(page.get("/UserUnit", 1)) / _POINTS_PER_INCH
        across, down = self.scan.pixels_per_unit if self.scan else [(source.dpi or DEFAULT_DPI) * inches_per_unit] * 2
        if self.scans_only:
            self.shape = self.scan.shape if self.scan else (1, 1)
        else:
            self.shape = max(1, round(height * down)), max(1, round(width * across))
            across, down = self.shape[1] / width, self.shape[0] / height
        self.dpi = _as_meant(across / inches_per_unit), _as_meant(down / inches_per_unit)
        try:
            check_size(self.shape, source.max_pixels, None if self.scan else _MOST_RENDERED)
        except InputError as error:
            inches = f"{width * inches_per_unit:.0f} by {height * inches_per_unit:.0f} inches"
            raise InputError(f"page {number + 1} is {inches}: {error}") from None

    def frame(self, warnings: tuple[RowWarning, ...]) -> Frame:
        scan = self.scan
        if not self.scans_only:
            pixels = draw_page(self.view, self.number, self.shape, bool(scan))
        else:
            pixels = draw_scan(self.parsed, scan) if scan else np.full(self.shape, 255, np.uint8)
        if self.images:
            warnings += tuple(doubts_about(self.images))
        if self.scans_only and self.images and not scan:
            warnings += (left_unchanged("its images are cropped, blended or hidden, and make no plain scan"),)
        return Frame.of(
            pixels,
            index=self.number,
            metadata=Metadata(self.dpi),
            lossy=bool(scan and is_lossy(scan)),
            warnings=warnings,
            stays_as_it_is=self.scans_only and not scan,
        )


def _sets_the_resolution(scan: Scan) -> bool:
    """Several pictures are a collage, unless they are the layers of one scan."""
    is_collage = len(scan.layers) > 1 and all(layer.is_opaque for layer in scan.layers)
    return scan.is_alone and scan.is_large and not is_collage


def _as_meant(dpi: float) -> float:
    return round(dpi) if abs(dpi / max(1, round(dpi)) - 1) < 1e-5 else dpi
