"""Recognising image formats by content, and naming output formats."""

from __future__ import annotations

import re

from entropy_cli.core.errors import UsageError

HEADER_BYTES = 132

# DICOM comes first: its preamble may be a TIFF header.
_SIGNATURES = {
    "dicom": rb".{128}DICM",
    "png": rb"\x89PNG\r\n\x1a\n",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "jpeg": rb"\xff\xd8\xff",
    "bmp": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "gif": rb"GIF8[79]a",
    "webp": rb"RIFF.{4}WEBP",
    "jp2": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "pnm": rb"P[1-6fF]\s+(#|\d+\s+\d)",
    "npy": rb"\x93NUMPY",
    "fits": rb"SIMPLE  =",
}
IMAGE_SUFFIXES = frozenset(
    f".{suffix}"
    for suffix in [
        "png",
        "apng",
        "tif",
        "tiff",
        "btf",
        "tf8",
        "svs",
        "lsm",
        "stk",
        "jpg",
        "jpeg",
        "jpe",
        "jfif",
        "bmp",
        "gif",
        "webp",
        "jp2",
        "j2k",
        "j2c",
        "jpx",
        "jpf",
        "pbm",
        "pgm",
        "ppm",
        "pnm",
        "pfm",
        "npy",
        "dcm",
        "dicom",
        "fits",
        "fit",
        "fts",
    ]
)
HISTOGRAM_SUFFIXES = frozenset({".csv", ".tsv", ".txt"})

# From an output's extension to its format. The first of each format is the default.
OUTPUT_FORMATS = {
    "png": "png", "tif": "tiff", "tiff": "tiff", "bmp": "bmp", "gif": "gif", "webp": "webp", "jp2": "jp2", "npy": "npy",
    "pnm": "pnm", "pbm": "pnm", "pgm": "pnm", "ppm": "pnm",
}  # fmt: skip


def identify(header: bytes) -> str | None:
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, header, re.DOTALL)), None)


def output_extension(name: str) -> str:
    """The extension for a format's name or extension, as the user typed it."""
    extension = name.lower().lstrip(".")
    if extension in ("jpg", "jpeg", "jpe", "jfif"):
        raise UsageError("JPEG is lossy and would smear the classes: use png or tiff")
    if extension not in OUTPUT_FORMATS:
        raise UsageError(f"cannot write '{name}' files: the formats are {', '.join(OUTPUT_FORMATS)}")
    return extension
