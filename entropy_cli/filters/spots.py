"""`--filter spots`."""

from __future__ import annotations

from entropy_cli.core.planes import Plane
from entropy_cli.filters.base import image_filter
from entropy_cli.filters.shapes import long_parts, response

_SIGMA, _ROD = 0.2, 2.5  # in diameters
_LEAST_SIGMA = 0.7  # pixels; with less, single noisy pixels would be spots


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
    radius = max(2, round(_ROD * size / 2))
    sigma = max(_LEAST_SIGMA, _SIGMA * size)
    return response(image, dark, sigma, 2 * radius, lambda smooth: smooth.values - long_parts(smooth, radius))
