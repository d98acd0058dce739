"""FITS, through astropy. The first row is the bottom one, so frames are flipped to stand upright."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from astropy.io import fits

from entropy_cli.core.planes import Array, Number
from entropy_cli.images.model import Frame, Layout, Metadata, Picture, Source, check_size


def read(source: Source) -> Picture:
    # The scaling is done here, since astropy's releases differ in what they make of BLANK.
    units = source.resources.enter_context(fits.open(source.file, memmap=False, do_not_scale_image_data=True))
    images = []
    for unit in units:
        if unit.is_image and len(unit.shape) >= 2:
            check_size(unit.shape[-2:], source.max_pixels)
            images.append(unit)
    last = units.fileinfo(len(units) - 1)
    source.file.seek(last["datLoc"] + last["datSpan"])
    if (rest := source.file.read(8)) and b"XTENSION".startswith(rest):
        raise ValueError(f"it ends inside the header of unit {len(units)}")
    sizes = tuple(images[0].shape[:-2]) if len(images) == 1 else ()
    layout = Layout(source.format, sum(math.prod(image.shape[:-2]) for image in images), "Q" * len(sizes), sizes)
    lock = threading.Lock()

    def frames(first: int) -> Iterator[Frame]:
        places = ((image, position) for image in images for position in np.ndindex(image.shape[:-2]))
        for index, (image, position) in enumerate(islice(places, first, None), first):
            with lock:
                pixels, nodata = _scaled(image.section[(*position, slice(None), slice(None))][::-1], image.header)
            metadata = Metadata(unkept=("its world coordinates",) if "CRVAL1" in image.header else ())
            yield Frame.of(np.ascontiguousarray(pixels), index=index, nodata=nodata, metadata=metadata)

    memory = 32 * max(math.prod(image.shape[-2:]) for image in images)
    return Picture(layout, frames, sum(math.prod(image.shape) for image in images), memory)


def _scaled(stored: Array, header: Any) -> tuple[Array, Number | None]:
    """The physical values, and the one that stands for BLANK if that is not NaN."""
    scale, zero, bits = header.get("BSCALE", 1), header.get("BZERO", 0), 8 * stored.itemsize
    blank = header.get("BLANK") if stored.dtype.kind != "f" else None
    if (scale, zero, blank) == (1, 0, None):
        return stored, None
    if scale == 1 and (stored.dtype.kind, zero) in (("i", 2 ** (bits - 1)), ("u", -128)):  # the other signedness
        unsigned = stored.astype(f"u{stored.itemsize}")
        flipped = unsigned ^ unsigned.dtype.type(2 ** (bits - 1))
        return flipped if zero > 0 else flipped.view(np.int8), None if blank is None else blank + int(zero)
    values: Array = stored.astype(np.float32 if bits <= 16 or stored.dtype.char == "f" else np.float64)
    values *= scale
    values += zero
    return values if blank is None else np.where(stored == blank, np.nan, values), None
