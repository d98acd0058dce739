"""Planes of colour pixels, shaped (..., samples) with red, green and blue first."""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Array, Floats, to_type


def luma(pixels: Array) -> Array:
    """ITU-R 601 luma in the pixels' own type; 8 bits are rounded exactly as Pillow's mode L."""
    if pixels.dtype == np.uint8 and pixels.ndim == 3 and pixels.shape[2] <= 4 and pixels.size:
        from PIL import Image

        return np.asarray(Image.fromarray(np.ascontiguousarray(pixels)).convert("L"))
    # Written around green, so that a gray pixel keeps its value to the last bit.
    red, green, blue = (pixels[..., sample].astype(np.float64) for sample in range(3))
    with np.errstate(invalid="ignore", over="ignore"):
        return to_type(green + 0.299 * (red - green) + 0.114 * (blue - green), pixels.dtype)


def value(pixels: Array) -> Array:
    """V of HSV."""
    return np.maximum(np.maximum(pixels[..., 0], pixels[..., 1]), pixels[..., 2])


def with_value(pixels: Array, new_value: Floats) -> Array:
    """The colours with another V, and the same hue and saturation. Black has neither, and turns gray."""
    old = value(pixels)[..., None].astype(np.float64)
    with np.errstate(all="ignore"):
        return to_type(np.where(old > 0, pixels[..., :3] / old, 1.0) * new_value[..., None], pixels.dtype)
