"""FITS, through astropy. The first row is the bottom one, so frames are flipped to stand upright."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from astropy.io import fits

from entropy_cli.images.model import Frame, Layout, Picture, Source, check_size


def read(source: Source) -> Picture:
    data = source.file.read()
    units = source.resources.enter_context(fits.open(io.BytesIO(data), memmap=False))
    images = [unit for unit in units if unit.is_image and len(unit.shape) >= 2]
    for image in images:
        check_size(image.shape[-2:], source.max_pixels)
    sizes = tuple(images[0].shape[:-2]) if len(images) == 1 else ()
    layout = Layout(source.format, sum(math.prod(image.shape[:-2]) for image in images), "Q" * len(sizes), sizes)

    def frames(first: int) -> Iterator[Frame]:
        places = ((image, position) for image in images for position in np.ndindex(image.shape[:-2]))
        for index, (image, position) in enumerate(islice(places, first, None), first):
            yield Frame.of(np.ascontiguousarray(image.data[position][::-1]), index=index)

    return Picture(layout, frames, sum(math.prod(image.shape) for image in images), 4 * len(data))
