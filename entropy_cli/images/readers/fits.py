"""FITS, through astropy. The first row is the bottom one, so frames are flipped to stand upright."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import BinaryIO

import numpy as np
from astropy.io import fits

from entropy_cli.images.model import Frame, Layout, Picture, check_size


def read(file: BinaryIO, name: str, max_pixels: int | None, resources: ExitStack) -> Picture:
    data = file.read()
    units = resources.enter_context(fits.open(io.BytesIO(data), memmap=False))
    images = [unit for unit in units if unit.is_image and len(unit.shape) >= 2]
    for image in images:
        check_size(image.shape[-2:], max_pixels)
    sizes = tuple(images[0].shape[:-2]) if len(images) == 1 else ()
    layout = Layout(name, sum(math.prod(image.shape[:-2]) for image in images), "Q" * len(sizes), sizes)

    def frames() -> Iterator[Frame]:
        planes = (image.data[position] for image in images for position in np.ndindex(image.shape[:-2]))
        return (Frame.of(np.ascontiguousarray(plane[::-1]), index=index) for index, plane in enumerate(planes))

    return Picture(layout, frames, sum(math.prod(image.shape) for image in images), 4 * len(data))
