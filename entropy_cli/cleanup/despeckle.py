"""Quweider's section 6.1: a 3x3 Gaussian over the mask, cut again at one half."""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Array, Bools, Plane, Strip


def _binomial(mask: Bools) -> Array:
    padded = np.pad(mask, 1, mode="edge").view(np.uint8)
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    return rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]


def _vote(strip: Strip) -> Bools:
    # Exactly one half counts as below the cut, as a value equal to a threshold does.
    return 2 * _binomial(strip.filled(False)) > (16 if strip.valid is None else _binomial(strip.valid))


def despeckle(mask: Plane) -> Plane:
    return mask.map(_vote, bool, halo=1)
