"""Relate objects to the larger ones that they lie in: spots to nuclei for `--within`, nuclei to cells for `--seeds`.

An object's *parent* is the larger object that holds most of its pixels.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from entropy_cli.core.planes import Array, Plane


def find_parents(slices: Sequence[Plane], parent_slices: Sequence[Plane], highest_label: int) -> Array:
    """Return, for each label from 0 to `highest_label` in `slices`, the label in `parent_slices` that it overlaps most.

    An object that overlaps no parent gets 0. The lower label wins a tie.
    """
    overlaps_by_strip = []
    for plane, parents in zip(slices, parent_slices, strict=True):
        for strip, parent_strip in zip(plane.strips(), parents.strips(), strict=True):
            labels = strip.filled()
            overlap = (labels > 0) & (parent_strip.values > 0)
            # Each pair of an object and a parent is packed into an integer, with the object in the upper 32 bits.
            overlaps_by_strip.append(
                np.unique(labels[overlap].astype(np.int64) << 32 | parent_strip.values[overlap], return_counts=True)
            )
    pairs, pixel_counts = map(np.concatenate, zip(*overlaps_by_strip, strict=True))
    pairs, pair_indices = np.unique(pairs, return_inverse=True)
    pairs = pairs[np.argsort(-np.bincount(pair_indices, pixel_counts, len(pairs)), kind="stable")]  # largest first
    children, best_pairs = np.unique(pairs >> 32, return_index=True)
    parent_of_label = np.zeros(highest_label + 1, np.int64)
    parent_of_label[children] = pairs[best_pairs] & (2**32 - 1)
    return parent_of_label
