"""A PDF's frames: its pages as a viewer shows them, or for a PDF output only their scans."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pikepdf

from entropy_cli.core.errors import InputError, RowWarning, left_unchanged
from entropy_cli.images.model import DEFAULT_DPI, Frame, Layout, Metadata, Picture, Source, check_size
from entropy_cli.images.pdf.content import Document, open_document
from entropy_cli.images.pdf.scans import Scan, find_scan
from entropy_cli.images.pdf.viewer import LOCK, is_repaired, view_document
from entropy_cli.images.readers.pdf.doubts import doubts_about, is_lossy, is_signed
from entropy_cli.images.readers.pdf.drawing import draw_page, draw_scan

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
