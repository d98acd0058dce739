"""Read FITS files, through astropy.

A file is a series of *units* (HDUs), each a header and its data. FITS stores the bottom row first, so frames are
flipped to stand upright.
"""

from __future__ import annotations

import math
import re
import threading
from collections.abc import Iterator
from functools import cache
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from entropy_cli.core.planes import Array, Number
from entropy_cli.images.model import Frame, Layout, Metadata, Picture, Source, check_frame_size

_BLOCK_BYTES = 2880  # the standard pads headers and data to a multiple of this
_CHECKSUM_PIECE_BYTES = 1 << 22  # read at a time for a checksum, which bounds its memory


def read(source: Source) -> Picture:
    """Open a FITS file as a picture, with a frame for each plane of each image in it."""
    # The scaling is done here, since astropy's releases differ in what they make of BLANK.
    units = source.resources.enter_context(fits.open(source.file, memmap=False, do_not_scale_image_data=True))
    images = []
    for unit in units:
        if unit.is_image and len(unit.shape) >= 2:
            check_frame_size(unit.shape[-2:], source.max_pixels)
            images.append(unit)
    extents = [unit.fileinfo() for unit in units]
    data_end = extents[-1]["datLoc"] + extents[-1]["datSpan"]
    if source.file.seek(0, 2) <= data_end - _BLOCK_BYTES:  # some writers leave out the padding
        raise ValueError("it ends before its pixels do")
    source.file.seek(data_end)
    if (trailing := source.file.read(8)) and b"XTENSION".startswith(trailing):
        raise ValueError(f"it ends inside the header of unit {len(units)}")
    sizes = tuple(images[0].shape[:-2]) if len(images) == 1 else ()
    layout = Layout(source.format, sum(math.prod(image.shape[:-2]) for image in images), "Q" * len(sizes), sizes)
    lock = threading.Lock()

    @cache
    def verify_checksums_once() -> None:
        """Verify the checksum of every HDU in the file. Once they have passed, further calls do nothing."""
        with lock:
            for extent in extents:
                _verify_checksum(source.file, extent)

    def read_frames(first: int) -> Iterator[Frame]:
        """Yield the frames from number `first` on, upright and in physical values."""
        verify_checksums_once()
        planes = ((image, position) for image in images for position in np.ndindex(image.shape[:-2]))
        for index, (image, position) in enumerate(islice(planes, first, None), first):
            with lock:
                pixels, nodata = _scale_values(image.section[(*position, slice(None), slice(None))][::-1], image.header)
            metadata = Metadata(unkept=("its world coordinates",) if "CRVAL1" in image.header else ())
            yield Frame.of(np.ascontiguousarray(pixels), index=index, nodata=nodata, metadata=metadata)

    memory = 32 * max(math.prod(image.shape[-2:]) for image in images)
    return Picture(layout, read_frames, sum(math.prod(image.shape) for image in images), memory)


def _verify_checksum(file: BinaryIO, extent: dict[str, Any]) -> None:
    """Raise a `ValueError` if a FITS HDU's data do not match the DATASUM in its header, if it has any.

    `extent` is astropy's `fileinfo()`: the offsets of the header and the data, and the data's length. They are summed a
    piece at a time, whereas astropy would hold the whole unit in memory.
    """
    file.seek(extent["hdrLoc"])
    datasum = re.match(rb"(?:.{80})*?DATASUM = *'? *(\d+)", file.read(extent["datLoc"] - extent["hdrLoc"]), re.DOTALL)
    if datasum:
        pieces = (
            file.read(min(_CHECKSUM_PIECE_BYTES, remaining))
            for remaining in range(extent["datSpan"], 0, -_CHECKSUM_PIECE_BYTES)
        )
        total = sum(int(np.frombuffer(piece, ">u4", len(piece) // 4).sum(dtype=np.uint64)) for piece in pieces)
        if (total - int(datasum[1])) % (2**32 - 1):  # carries wrap around
            raise ValueError("its data fail their checksum, DATASUM")


def _scale_values(stored: Array, header: Any) -> tuple[Array, Number | None]:
    """Convert stored values to physical values, by the header's BSCALE and BZERO.

    Return them, and the value that marks missing pixels (BLANK). That is None if there is none, or if they became NaN.
    """
    scale, zero, bits = header.get("BSCALE", 1), header.get("BZERO", 0), 8 * stored.itemsize
    blank = header.get("BLANK") if stored.dtype.kind != "f" else None
    if (scale, zero, blank) == (1, 0, None):
        return stored, None
    if scale == 1 and (stored.dtype.kind, zero) in (("i", 2 ** (bits - 1)), ("u", -128)):
        # This offset is how FITS stores unsigned words and signed bytes. Adding it only flips the highest bit.
        unsigned = stored.astype(f"u{stored.itemsize}")
        flipped = unsigned ^ unsigned.dtype.type(2 ** (bits - 1))
        return flipped if zero > 0 else flipped.view(np.int8), None if blank is None else blank + int(zero)
    values: Array = stored.astype(np.float32 if bits <= 16 or stored.dtype.char == "f" else np.float64)
    values *= scale
    values += zero
    return values if blank is None else np.where(stored == blank, np.nan, values), None
