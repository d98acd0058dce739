"""`--flatten`: the image with an even background."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from entropy_cli.core.planes import Array, Number, Plane, Strip, to_type
from entropy_cli.filters.background import ScaledImage
from entropy_cli.filters.estimates import background_level, sample
from entropy_cli.filters.flatten_scale import flatten_scale
from entropy_cli.stats.summary import Summary

_TAIL = 3  # standard deviations kept on the far side of the background; a longer tail would attract thresholds


def usual_white(image: Plane) -> Number:
    """The type's white for up to 16 bits, and 1 otherwise."""
    return max(255, image.limits[1]) if image.dtype.kind != "f" and image.dtype.itemsize <= 2 else 1


def flatten(image: Plane, dark: bool, window: int | None, white: Number) -> tuple[Plane, str]:
    """The flattened plane, and a note on what was done.

    Bright objects have the background subtracted, which puts it at 0. Dark objects are divided by it, which puts it at
    `white`. Noise passes those marks, so the type is wider: whole numbers, unless `white` is 1.
    """
    dtype = np.dtype(np.float64 if white == 1 else np.int16 if image.dtype.itemsize == 1 and white < 256 else np.int32)
    summary, limits = Summary.of(image), (0, white) if dark else image.limits
    if summary.low == summary.high:
        background = image.map(lambda strip: np.full(strip.values.shape, white if dark else 0, dtype), dtype)
        return replace(background.with_left_out_of(image), limits=limits), "flattened: it is all background"
    scaled = ScaledImage.of(image, summary, dark)
    window = window or flatten_scale(scaled)
    contrasts = scaled.contrast(scaled.plane, window).cached()
    level, spread = background_level(sample(contrasts))

    def restore(strip: Strip) -> Array:
        contrast = strip.values.astype(np.float64) if white == 1 else strip.values
        contrast = np.maximum(contrast - level, -_TAIL * spread)
        return to_type((1 - contrast) * white if dark else contrast * scaled.unit, dtype)

    how = "divided by" if dark else "less"
    note = f"threshold refers to the flattened image ({how} its background, scale {window} px)"
    return replace(contrasts.map(restore, dtype).with_left_out_of(image), limits=limits), note
