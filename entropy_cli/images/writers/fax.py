"""CCITT Group 4."""

from __future__ import annotations

import io

import imagecodecs
import tifffile

from entropy_cli.core.planes import Array


def group_4(pixels: Array) -> bytes:
    """Of a plane whose ones are all that is not 0. libtiff encodes only whole files: take the strip out of one."""
    whole = imagecodecs.tiff_encode(pixels.astype(bool, copy=False), compression="ccittfax4", rowsperstrip=len(pixels))
    with tifffile.TiffFile(io.BytesIO(whole)) as tiff:
        (start,), (length,) = tiff.pages[0].dataoffsets, tiff.pages[0].databytecounts
    return bytes(whole[start : start + length])
