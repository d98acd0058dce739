"""What a `--filter` is, and the decorator that declares one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from entropy_cli.core.errors import UsageError
from entropy_cli.core.planes import Plane


@dataclass(frozen=True)
class Filter:
    """`function(image, size, dark)` gives a plane of the same shape, in which the same pixels are left out.

    Objects stay on their side: if they are `dark`, they are the low values of the result too.
    """

    name: str
    function: Callable[[Plane, float, bool], Plane]
    smallest: float = 1  # of its sizes, in pixels
    largest: float = 255
    usual: tuple[float, ...] = (5, 3, 9, 15, 25)  # for `tune`, which tries the others if the first does well

    def __call__(self, image: Plane, size: float, dark: bool = False) -> Plane:
        filtered = self.function(image, size, dark)
        if not (isinstance(filtered, Plane) and filtered.shape == image.shape and filtered.dtype.kind in "iuf"):
            raise UsageError(f"the filter {self.name} must give a Plane of numbers in the image's shape")
        return filtered


def image_filter(name: str, **sizes: Any) -> Callable[[Callable[[Plane, float, bool], Plane]], Filter]:
    """Turn a function from a `Plane`, a size and the objects' polarity to a `Plane` into a `Filter`."""
    return lambda function: Filter(name, function, **sizes)


def odd_width(size: float) -> int:
    """Of a window with a middle pixel: 4 becomes 5."""
    return 2 * int(size // 2) + 1
