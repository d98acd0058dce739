"""Conversion of a page with few colours to indices into a palette."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from entropy_cli.core.errors import OutputError
from entropy_cli.core.planes import Array
from entropy_cli.core.spool import Spool
from entropy_cli.images.model import Page

_MAX_COLOURS = 256  # as many as 8-bit indices can tell apart


def convert_to_palette(page: Page) -> tuple[Page, Array]:
    """Return an 8-bit page as palette indices at the fewest bits, and the palette: sorted RGBA, shaped (colours, 4).

    Raises an `OutputError` for any other type, or for more than 256 colours.
    """
    if page.dtype != np.uint8:
        raise OutputError(f"a palette cannot hold {page.dtype} values: leave out --indexed")
    spool, spooled_blocks, colours = Spool(), [], np.zeros(0, ">u4")
    # The palette comes first in the file, but is known only at the end. Until then, each block waits in a temporary
    # file, as indices into the colours of that block.
    for block in page.blocks:
        rgba = np.full((*block.shape[:2], 4), 255, np.uint8)
        rgba[..., :3] = block[..., : 3 if page.samples >= 3 else 1]
        if page.samples in (2, 4):
            rgba[..., 3] = block[..., -1]
        packed_rgba = rgba.view(">u4").astype(np.uint32)
        block_colours = np.unique(packed_rgba)
        colours = np.union1d(colours, block_colours)
        if len(colours) > _MAX_COLOURS:
            raise OutputError("it has more than 256 colours, which no palette holds: use fewer classes, such as -n 6")
        spooled_blocks.append(
            (block_colours, spool.store_array(np.searchsorted(block_colours, packed_rgba).astype(np.uint8)))
        )
    blocks = (
        np.searchsorted(colours, block_colours).astype(np.uint8).take(read_indices())
        for block_colours, read_indices in spooled_blocks
    )
    bits = next(bits for bits in (1, 2, 4, 8) if len(colours) <= 2**bits)
    return replace(page, samples=1, blocks=blocks, bits=bits), colours.astype(">u4").view(np.uint8).reshape(-1, 4)
