"""Signs that a mask of a stain shows something else: the noise of a bare slide, or what was never scanned."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Plane
from entropy_cli.filters.colour import DENSITY_PER_UNIT

_FAINTEST, _DENSEST = 0.1, 1.5  # optical densities: a fifth of the light is absorbed, and all but 3%
_NOTABLE = 0.01  # of the image
_MOST_BLACK = 0.1  # of the mask


def is_plainly_stain(mean: float) -> bool:
    """Whether a mask's mean alone tells that, which spares a pass over a whole slide."""
    return _FAINTEST < mean * DENSITY_PER_UNIT < _DENSEST / 2


def stain_warnings(name: str, stain: Plane, mask: Plane) -> Iterator[RowWarning]:
    pixels = marked = black = 0
    total = 0.0
    for amounts, objects in zip(stain.strips(), mask.strips(), strict=True):
        densities = amounts.values[objects.filled(False)] * DENSITY_PER_UNIT
        pixels += amounts.select(amounts.values).size
        marked, total = marked + len(densities), total + float(densities.sum())
        black += int(np.count_nonzero(densities > _DENSEST))
    if marked > _NOTABLE * pixels and total < _FAINTEST * marked:
        cure = f"--clamp {_FAINTEST / DENSITY_PER_UNIT:.3f}: leaves such a slide empty"
        yield RowWarning(
            "unstained", f"no {name} stain stands out from the noise, which is all that the mask shows; {cure}"
        )
    elif black > _MOST_BLACK * marked:
        cure = "if that area was not scanned, leave it out with --mask"
        yield RowWarning("black", f"{black / marked:.0%} of the mask is nearly black, and may be no stain; {cure}")
