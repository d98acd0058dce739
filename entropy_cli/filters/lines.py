"""`--filter lines`, which brings out fibres, vessels and cracks of a given width."""

from __future__ import annotations

from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.filters.base import image_filter
from entropy_cli.filters.shapes import apply_shape_filter, compute_hessian_eigenvalues, keep_long_structures

_SIGMA_PER_WIDTH = 0.55  # the blur at which a line's curvature is measured
_ROD_LENGTH_PER_WIDTH = 5  # a ridge must run on this far to be a line and not a spot
_MIN_SIGMA_PIXELS = 0.8  # the blur for the thinnest lines
_MIN_ROD_RADIUS_PIXELS = 4  # half of the length that the thinnest lines must have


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
    sigma = max(_MIN_SIGMA_PIXELS, _SIGMA_PER_WIDTH * size)
    radius = max(_MIN_ROD_RADIUS_PIXELS, round(_ROD_LENGTH_PER_WIDTH * size / 2))
    step = max(1, round(sigma / 2))  # differences between nearer pixels would drown in rounding

    def find_long_ridges(blurred: Strip) -> Array:
        """Return the curvature across the bright ridges that are long enough to be lines."""
        ridges = -compute_hessian_eigenvalues(blurred.values, step)[0] * (sigma / step) ** 2
        return keep_long_structures(Strip(ridges, blurred.valid), radius)

    return apply_shape_filter(image, dark, sigma, step + 2 * radius, find_long_ridges)
