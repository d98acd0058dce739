"""`--filter spots`, which brings out round things of a given diameter."""

from __future__ import annotations

from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.filters.base import image_filter
from entropy_cli.filters.shapes import apply_shape_filter, keep_long_structures

_SIGMA_PER_DIAMETER = 0.2  # the blur that comes first
_ROD_LENGTH_PER_DIAMETER = 2.5  # whatever runs on this far in some direction is not a spot
_MIN_SIGMA_PIXELS = 0.7  # with less, single noisy pixels would be spots


@image_filter("spots")
def spots(image: Plane, size: float, dark: bool) -> Plane:
    """How far round things of about `size` pixels across stand out, in the image's units.

    It is the blurred image less all that is long in some direction: lines, edges, larger objects and the background.
    A filter on curvature would find only the spots' middles.

    >>> import numpy as np
    >>> image = np.zeros((40, 40), np.uint8)
    >>> image[8:13, 8:13] = image[30:33] = 100  # a spot and a line
    >>> spots(Plane.of(image), 5).whole().values[[10, 31], 10].round().tolist()
    [98.0, 0.0]
    """
    radius = max(2, round(_ROD_LENGTH_PER_DIAMETER * size / 2))
    sigma = max(_MIN_SIGMA_PIXELS, _SIGMA_PER_DIAMETER * size)

    def subtract_long_structures(blurred: Strip) -> Array:
        """Return the blurred rows less all that is long in some direction, which leaves the spots."""
        return blurred.values - keep_long_structures(blurred, radius)

    return apply_shape_filter(image, dark, sigma, 2 * radius, subtract_long_structures)
