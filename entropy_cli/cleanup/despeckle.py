"""Removing specks from a mask, as in Quweider's section 6.1: a 3 x 3 Gaussian over it, cut again at one half."""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Array, Bools, Plane, Strip


def despeckle(mask: Plane) -> Plane:
    """Return a lazy mask in which each pixel follows the weighted majority of its 3 x 3 neighbourhood."""
    return mask.map(_take_majority, bool, halo=1)


def _take_majority(strip: Strip) -> Bools:
    """Return the pixels in whose 3 x 3 neighbourhood the objects have over half of the valid pixels' weight."""
    # Exactly one half counts as below the cut, as a value equal to a threshold does.
    return 2 * _weigh_neighbours(strip.filled(False)) > (16 if strip.valid is None else _weigh_neighbours(strip.valid))


def _weigh_neighbours(mask: Bools) -> Array:
    """Return a mask convolved with the 3 x 3 binomial kernel, as uint8 from 0 to 16. Borders repeat."""
    padded = np.pad(mask, 1, mode="edge").view(np.uint8)
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    return rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]
