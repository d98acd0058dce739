"""Writing of NIfTI under the input's header, so that the output lies exactly on the input."""

from __future__ import annotations

import gzip
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import chain
from typing import BinaryIO

from entropy_cli.core.errors import OutputError
from entropy_cli.images.model import Layout, Page


def write(file: BinaryIO, extension: str, layout: Layout, pages: Iterator[Page]) -> None:
    """Write gray slices as NIfTI, under the input's header in `layout.native`; gzipped if `extension` ends in .gz."""
    first, header = next(pages), layout.native.as_byteswapped("=")
    if first.samples > 1:
        raise OutputError("NIfTI is not written in colour: use --color gray, or --format tiff")
    if layout.channels == 1:
        header["dim"][0], header["dim"][5:] = min(4, header["dim"][0]), 1
    header.set_data_dtype(first.dtype)
    header.set_slope_inter(1, 0)
    header.set_intent("none")
    header["cal_min"] = header["cal_max"] = header["vox_offset"] = 0
    header.extensions.clear()
    is_gzipped = extension.endswith(".gz")
    with gzip.GzipFile("", "wb", 3, file, mtime=0) if is_gzipped else nullcontext(file) as stream:
        header.write_to(stream)
        for page in chain([first], pages):
            stream.writelines(block.tobytes() for block in page.blocks)
