"""`--filter lines`."""

from __future__ import annotations

from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.filters.base import image_filter
from entropy_cli.filters.shapes import curvatures, long_parts, response

_SIGMA, _ROD = 0.55, 5  # in widths
_LEAST_SIGMA, _LEAST_RADIUS = 0.8, 4  # pixels


@image_filter("lines")
def lines(image: Plane, size: float, dark: bool) -> Plane:
    """How far lines of about `size` pixels wide stand out: about half of their contrast, in the image's units.

    It is the blurred image's curvature across a ridge (Sato and others 1998), where that runs on for five widths. A
    spot is curved too, but not for so long.

    >>> import numpy as np
    >>> image = np.zeros((40, 40), np.uint8)
    >>> image[8:13, 8:13] = image[30:33] = 100  # a spot and a line
    >>> lines(Plane.of(image), 3).whole().values[[10, 31], 10].round().tolist()
    [0.0, 46.0]
    """
    sigma, radius = max(_LEAST_SIGMA, _SIGMA * size), max(_LEAST_RADIUS, round(_ROD * size / 2))
    step = max(1, round(sigma / 2))  # differences between nearer pixels would drown in rounding

    def long_ridges(smooth: Strip) -> Array:
        ridges = -curvatures(smooth.values, step)[0] * (sigma / step) ** 2
        return long_parts(Strip(ridges, smooth.valid), radius)

    return response(image, dark, sigma, step + 2 * radius, long_ridges)
