"""What a `--filter` is, and the decorator that declares one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from entropy_cli.core.errors import UsageError
from entropy_cli.core.planes import Plane
from entropy_cli.core.records import frozen_record


@frozen_record
class Filter:
    """A filter that runs before the threshold, as `--filter NAME:SIZE`. Declare it with `image_filter`.

    Attributes
    ----------
    name : str
        What the user types before the colon.
    function : callable
        `function(image, size, dark)` returns a `Plane` of the image's shape, in which the same pixels are masked.
        Objects stay on their side: if they are `dark`, they are the low values of the result too.
    smallest, largest : float
        The range of the sizes that it takes, in pixels.
    usual : tuple of float
        The sizes for `tune`, which tries the others if the first does well.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli.plugin import Filter, Plane
    >>> def clip(image, size, dark):
    ...     return image.map(lambda strip: np.minimum(strip.values, size), image.dtype)
    >>> Filter("clip", clip)(Plane.of(np.uint8([[1, 5, 9]])), 5).whole().values.tolist()
    [[1, 5, 5]]
    """

    name: str
    function: Callable[[Plane, float, bool], Plane]
    smallest: float = 1
    largest: float = 255
    usual: tuple[float, ...] = (5, 3, 9, 15, 25)

    def __call__(self, image: Plane, size: float, dark: bool = False) -> Plane:
        """Return the filtered image. Raise `UsageError` if the function gives no plane of numbers in its shape."""
        filtered = self.function(image, size, dark)
        if not (isinstance(filtered, Plane) and filtered.shape == image.shape and filtered.dtype.kind in "iuf"):
            raise UsageError(f"the filter {self.name} must give a Plane of numbers in the image's shape")
        return filtered


def image_filter(name: str, **sizes: Any) -> Callable[[Callable[[Plane, float, bool], Plane]], Filter]:
    """Return a decorator that turns a function `(image, size, dark) -> Plane` into a `Filter`.

    Parameters
    ----------
    name : str
        What the user types in `--filter NAME:SIZE`.
    **sizes
        Any of `smallest`, `largest` and `usual`, as `Filter` describes them.

    Returns
    -------
    callable
        The decorator. Its function gets a `Plane`, a size in pixels, and whether the objects are dark.

    Examples
    --------
    >>> import cv2
    >>> import numpy as np
    >>> from entropy_cli.plugin import Plane, image_filter
    >>> @image_filter("grow", smallest=3)
    ... def grow(image, size, dark):
    ...     radius = int(size) // 2
    ...     square, spread = np.ones((2 * radius + 1,) * 2, np.uint8), cv2.erode if dark else cv2.dilate
    ...     return image.map(lambda strip: spread(strip.filled(image.limits[dark]), square), image.dtype, halo=radius)
    >>> grow(Plane.of(np.uint8([[0, 0, 9, 0, 0]])), 3).whole().values.tolist()
    [[0, 9, 9, 9, 0]]
    """
    return lambda function: Filter(name, function, **sizes)


def round_to_odd(size: float) -> int:
    """Return the odd width of a window of about this size, so that it has a middle pixel: 4 becomes 5."""
    return 2 * int(size // 2) + 1
