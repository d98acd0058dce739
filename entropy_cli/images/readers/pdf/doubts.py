"""What drawing a scan passes over in silence."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pikepdf

from entropy_cli.core.errors import RowWarning
from entropy_cli.images.codestreams import lacks_its_end
from entropy_cli.images.pdf.content import filters_of, read_samples
from entropy_cli.images.pdf.scans import Scan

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
