"""PDF: an image on each page, at its true size. Pages are written as they come, so a book takes the memory of one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from entropy_cli.images.model import DEFAULT_DPI, Layout, Page
from entropy_cli.images.writers.deflate import deflater
from entropy_cli.images.writers.fax import group_4

_CATALOG, _PAGES = 1, 2  # object numbers
# Colour spaces, by the number of samples.
_DEVICE = {1: "/DeviceGray", 3: "/DeviceRGB"}
_DAYLIGHT, _PRIMARIES = "[0.9505 1 1.089]", "[0.4124 0.2126 0.0193 0.3576 0.7152 0.1192 0.1805 0.0722 0.9505]"
_CALIBRATED = {
    1: f"[/CalGray << /WhitePoint {_DAYLIGHT} /Gamma 2.2 >>]",
    3: f"[/CalRGB << /WhitePoint {_DAYLIGHT} /Gamma [2.2 2.2 2.2] /Matrix {_PRIMARIES} >>]",
}


def write(file: BinaryIO, name: str, layout: Layout, pages: Iterator[Page]) -> None:
    offsets, kids = dict.fromkeys((_CATALOG, _PAGES), 0), []

    def add(entries: str, stream: bytes | None = None, number: int | None = None) -> str:
        """Write an object, and return a reference to it."""
        number = number or len(offsets) + 1
        offsets[number] = file.tell()
        file.write(f"{number} 0 obj\n<< {entries}{'' if stream is None else f' /Length {len(stream)}'} >>\n".encode())
        file.write(b"endobj\n" if stream is None else b"stream\n%b\nendstream\nendobj\n" % stream)
        return f"{number} 0 R"

    file.write(b"%PDF-1.4\n%\xe2\xe3\xcf\xd3\n")
    for page in pages:
        dpi = page.metadata.dpi or (DEFAULT_DPI, DEFAULT_DPI)
        width, height = (f"{72 * pixels / own:.4f}" for pixels, own in zip(page.shape[::-1], dpi, strict=True))
        image, content = add(*image_of(page)), add("", f"{width} 0 0 {height} 0 0 cm /Scan Do".encode())
        drawn = f"/Resources << /XObject << /Scan {image} >> >> /Contents {content}"
        kids.append(add(f"/Type /Page /Parent {_PAGES} 0 R /MediaBox [0 0 {width} {height}] {drawn}"))
    tree = add(f"/Type /Pages /Count {len(kids)} /Kids [{' '.join(kids)}]", number=_PAGES)
    root, start, count = add(f"/Type /Catalog /Pages {tree}", number=_CATALOG), file.tell(), len(offsets) + 1
    index = "".join(f"{offset:010} 00000 n \n" for offset in offsets.values())
    file.write(f"xref\n0 {count}\n0000000000 65535 f \n{index}".encode())
    file.write(f"trailer\n<< /Size {count} /Root {root} >>\nstartxref\n{start}\n%%EOF\n".encode())


def image_of(page: Page, is_calibrated: bool = False) -> tuple[str, bytes]:
    """The entries of an image's dictionary, and its data. Calibrated colours are about those of sRGB."""
    height, width = page.shape
    entries = f"/Type /XObject /Subtype /Image /Width {width} /Height {height}"
    entries += f" /ColorSpace {(_CALIBRATED if is_calibrated else _DEVICE)[page.samples]}"
    if page.bits == 1:  # the code's ones are its black
        coding = f"/Filter /CCITTFaxDecode /DecodeParms << /K -1 /Columns {width} /Rows {height} >>"
        return f"{entries} /BitsPerComponent 1 {coding}", group_4(np.concatenate(list(page.blocks))[..., 0] == 0)
    compressor = deflater(8 * page.samples)
    data = b"".join(compressor.compress(block.tobytes()) for block in page.blocks) + compressor.flush()
    return f"{entries} /BitsPerComponent 8 /Filter /FlateDecode", data
