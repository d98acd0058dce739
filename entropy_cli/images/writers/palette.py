"""A picture of few colours as numbers into a palette."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from entropy_cli.core.errors import OutputError
from entropy_cli.core.planes import Array
from entropy_cli.core.spool import Spool
from entropy_cli.images.model import Page

_MOST_COLOURS = 256


def with_palette(page: Page) -> tuple[Page, Array]:
    """The page of numbers at the fewest bits, and their RGBA colours in rising order."""
    if page.dtype != np.uint8:
        raise OutputError(f"a palette cannot hold {page.dtype} values: leave out --indexed")
    spool, parts, colours = Spool(), [], np.zeros(0, ">u4")
    for block in page.blocks:  # the palette comes first in the file, and is known only at the end
        rgba = np.full((*block.shape[:2], 4), 255, np.uint8)
        rgba[..., :3] = block[..., : 3 if page.samples >= 3 else 1]
        if page.samples in (2, 4):
            rgba[..., 3] = block[..., -1]
        codes = rgba.view(">u4").astype(np.uint32)
        own = np.unique(codes)
        colours = np.union1d(colours, own)
        if len(colours) > _MOST_COLOURS:
            raise OutputError("it has more than 256 colours, which no palette holds: use fewer classes, such as -n 6")
        parts.append((own, spool.put(np.searchsorted(own, codes).astype(np.uint8))))
    blocks = (np.searchsorted(colours, own).astype(np.uint8).take(read()) for own, read in parts)
    bits = next(bits for bits in (1, 2, 4, 8) if len(colours) <= 2**bits)
    return replace(page, samples=1, blocks=blocks, bits=bits), colours.astype(">u4").view(np.uint8).reshape(-1, 4)
