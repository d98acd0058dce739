"""The seeds from which touching objects are parted: the peaks of the depths that a network predicts."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from skimage.morphology import local_maxima, reconstruction

from entropy_cli.core.planes import Array, Bools
from entropy_cli.models.tiles import PROBABILITY_STEPS


def find_peaks(depths: Array, mask: Bools, prominence: float) -> Bools:
    """Return the tops of the peaks in a mask that stand over `prominence` above any pass to a higher one (h-maxima).

    The arrays are (y, x) or (z, y, x), and the depths lie from 0 to 1. A fixed level would miss each object whose depth
    the network underrates, and join two whose pass it overrates.
    """
    clumps, is_peak, drop = ndimage.label(mask)[0], np.zeros(mask.shape, bool), round(prominence * PROBABILITY_STEPS)
    cross, inner = ndimage.generate_binary_structure(mask.ndim, 1), (slice(1, -1),) * mask.ndim
    for number, box in enumerate(ndimage.find_objects(clumps), 1):  # one at a time, which bounds the memory
        heights = np.pad(np.where(clumps[box] == number, np.rint(PROBABILITY_STEPS * depths[box]), 0), 1)
        if heights.max() > drop:
            levelled = reconstruction(np.maximum(heights - drop, 0), heights, footprint=cross)
            is_peak[box] |= local_maxima(levelled, cross, allow_borders=False)[inner]
    return is_peak
