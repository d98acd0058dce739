"""Writing of a new PDF with an image on each page, at its true size."""

from __future__ import annotations

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from entropy_cli.images.model import DEFAULT_DPI, Layout, Page
from entropy_cli.images.writers.deflate import make_deflate_compressor
from entropy_cli.images.writers.fax import encode_group_4

# The numbers of the two objects that are written last, and so must be reserved.
_CATALOG_OBJECT = 1
_PAGE_TREE_OBJECT = 2

_SRGB_WHITE = "[0.9505 1 1.089]"  # the XYZ of daylight, D65
_SRGB_PRIMARIES = "[0.4124 0.2126 0.0193 0.3576 0.7152 0.1192 0.1805 0.0722 0.9505]"  # the XYZ of red, green and blue
# Colour spaces, by the number of samples.
_DEVICE_SPACES = {1: "/DeviceGray", 3: "/DeviceRGB"}
_CALIBRATED_SPACES = {
    1: f"[/CalGray << /WhitePoint {_SRGB_WHITE} /Gamma 2.2 >>]",
    3: f"[/CalRGB << /WhitePoint {_SRGB_WHITE} /Gamma [2.2 2.2 2.2] /Matrix {_SRGB_PRIMARIES} >>]",
}


def write(file: BinaryIO, format_name: str, layout: Layout, pages: Iterator[Page]) -> None:
    """Write a PDF with a page for each image. They are written as they come, so a book takes the memory of a page."""
    offsets, page_references = dict.fromkeys((_CATALOG_OBJECT, _PAGE_TREE_OBJECT), 0), []

    def write_object(entries: str, stream: bytes | None = None, number: int | None = None) -> str:
        """Write a dictionary, with its stream if any, as the object `number` or the next; return a reference to it."""
        number = number or len(offsets) + 1
        offsets[number] = file.tell()
        file.write(f"{number} 0 obj\n<< {entries}{'' if stream is None else f' /Length {len(stream)}'} >>\n".encode())
        file.write(b"endobj\n" if stream is None else b"stream\n%b\nendstream\nendobj\n" % stream)
        return f"{number} 0 R"

    file.write(b"%PDF-1.4\n%\xe2\xe3\xcf\xd3\n")
    for page in pages:
        dpi = page.metadata.dpi or (DEFAULT_DPI, DEFAULT_DPI)
        width, height = (
            f"{72 * pixels / per_inch:.4f}" for pixels, per_inch in zip(page.shape[::-1], dpi, strict=True)
        )
        image = write_object(*encode_pdf_image(page))
        content = write_object("", f"{width} 0 0 {height} 0 0 cm /Scan Do".encode())
        page_entries = f"/Resources << /XObject << /Scan {image} >> >> /Contents {content}"
        page_references.append(
            write_object(f"/Type /Page /Parent {_PAGE_TREE_OBJECT} 0 R /MediaBox [0 0 {width} {height}] {page_entries}")
        )
    tree = write_object(
        f"/Type /Pages /Count {len(page_references)} /Kids [{' '.join(page_references)}]", number=_PAGE_TREE_OBJECT
    )
    root = write_object(f"/Type /Catalog /Pages {tree}", number=_CATALOG_OBJECT)
    xref_offset, count = file.tell(), len(offsets) + 1
    xref_entries = "".join(f"{offset:010} 00000 n \n" for offset in offsets.values())
    file.write(f"xref\n0 {count}\n0000000000 65535 f \n{xref_entries}".encode())
    file.write(f"trailer\n<< /Size {count} /Root {root} >>\nstartxref\n{xref_offset}\n%%EOF\n".encode())


def encode_pdf_image(page: Page, is_calibrated: bool = False) -> tuple[str, bytes]:
    """Return a page as a PDF image: the entries of its dictionary, and its data in Group 4 if 1-bit, else deflated.

    With `is_calibrated`, the colour space is close to sRGB. Otherwise it is the device's.
    """
    height, width = page.shape
    entries = f"/Type /XObject /Subtype /Image /Width {width} /Height {height}"
    entries += f" /ColorSpace {(_CALIBRATED_SPACES if is_calibrated else _DEVICE_SPACES)[page.samples]}"
    if page.bits == 1:  # in Group 4, a set bit is black
        coding = f"/Filter /CCITTFaxDecode /DecodeParms << /K -1 /Columns {width} /Rows {height} >>"
        return f"{entries} /BitsPerComponent 1 {coding}", encode_group_4(np.concatenate(list(page.blocks))[..., 0] == 0)
    compressor = make_deflate_compressor(8 * page.samples)
    data = b"".join(compressor.compress(block.tobytes()) for block in page.blocks) + compressor.flush()
    return f"{entries} /BitsPerComponent 8 /Filter /FlateDecode", data
