"""Which reader claims a path, and the names of the output formats."""

from __future__ import annotations

import re

from entropy_cli.core.errors import UsageError
from entropy_cli.core.records import record

HEADER_BYTES = 132


@record
class Reader:
    """A format. Its module has `read(source: Source) -> Picture`, and is imported when the format is first met."""

    format: str
    module: str
    signature: bytes  # a pattern for the file's first bytes
    suffixes: str  # by which a search takes a file for an image without opening it
    needs: str = ""  # a package that only the extra of the format's name installs

    def claims(self, path: str, header: bytes) -> bool:
        """Whether this is its format. A pipe has no path, and a folder has no header."""
        return re.match(self.signature, header, re.DOTALL) is not None


_IN = "entropy_cli.images.readers."
READERS = [
    Reader("dicom", _IN + "dicom", rb".{128}DICM", "dcm dicom", "pydicom"),  # first: its preamble may be a TIFF header
    Reader("png", _IN + "png", rb"\x89PNG\r\n\x1a\n", "png apng"),
    Reader("tiff", _IN + "tiff", rb"II[*+]\0|MM\0[*+]", "tif tiff btf tf8 svs lsm stk"),
    Reader("jpeg", _IN + "pillow", rb"\xff\xd8\xff", "jpg jpeg jpe jfif"),
    Reader("bmp", _IN + "pillow", rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0", "bmp"),
    Reader("gif", _IN + "pillow", rb"GIF8[79]a", "gif"),
    Reader("webp", _IN + "pillow", rb"RIFF.{4}WEBP", "webp"),
    Reader("jp2", _IN + "jp2", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", "jp2 j2k j2c jpx jpf"),
    Reader("pnm", _IN + "pnm", rb"P[1-6fF]\s+(#|\d+\s+\d)", "pbm pgm ppm pnm pfm"),
    Reader("npy", _IN + "npy", rb"\x93NUMPY", "npy"),
    Reader("fits", _IN + "fits", rb"SIMPLE  =", "fits fit fts", "astropy"),
]
IMAGE_SUFFIXES = frozenset(f".{suffix}" for reader in READERS for suffix in reader.suffixes.split())
HISTOGRAM_SUFFIXES = frozenset({".csv", ".tsv", ".txt"})

# From an output's extension to its format. The first of each format is the default.
OUTPUT_FORMATS = {
    "png": "png", "tif": "tiff", "tiff": "tiff", "bmp": "bmp", "gif": "gif", "webp": "webp", "jp2": "jp2", "npy": "npy",
    "pnm": "pnm", "pbm": "pnm", "pgm": "pnm", "ppm": "pnm",
}  # fmt: skip


def reader_for(path: str, header: bytes = b"") -> Reader | None:
    return next((reader for reader in READERS if reader.claims(path, header)), None)


def output_extension(name: str) -> str:
    """The extension for a format's name or extension, as the user typed it."""
    extension = name.lower().lstrip(".")
    if extension in ("jpg", "jpeg", "jpe", "jfif"):
        raise UsageError("JPEG is lossy and would smear the classes: use png or tiff")
    if extension not in OUTPUT_FORMATS:
        raise UsageError(f"cannot write '{name}' files: the formats are {', '.join(OUTPUT_FORMATS)}")
    return extension
