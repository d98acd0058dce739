"""`--flatten`: the image with an even background."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from entropy_cli.core.planes import Array, Plane, Strip, to_type
from entropy_cli.filters.background import ScaledImage
from entropy_cli.filters.survey import background_level, sample, survey
from entropy_cli.stats.summary import Summary

_TAIL = 3  # standard deviations kept on the far side of the background; a longer tail would attract thresholds
_BLANK_WINDOW = 31  # any will do where there is no object to keep


def flatten(plane: Plane, dark: bool, window: int | None = None) -> tuple[Plane, str]:
    """The flattened plane, and a note on what was done.

    Bright objects have the background subtracted, which puts it at 0. Dark objects are divided by it, which puts it at
    white for up to 16 bits and at 1 otherwise. Noise passes those marks, so the type is wider.
    """
    summary = Summary.of(plane)
    if summary.low == summary.high:
        return plane, ""
    scene = ScaledImage.of(plane, summary, dark)
    if window is None:
        objects = survey(scene)
        window = objects.window if objects else _BLANK_WINDOW
    narrow = plane.dtype.kind != "f" and plane.dtype.itemsize <= 2
    dtype = np.dtype(f"i{2 * plane.dtype.itemsize}" if narrow else np.float64)
    white = max(255, plane.limits[1]) if narrow else 1

    contrasts = scene.contrast(scene.plane, window).cached()
    level, spread = background_level(sample(contrasts))

    def restore(strip: Strip) -> Array:
        contrast = strip.values if narrow else strip.values.astype(np.float64)
        contrast = np.maximum(contrast - level, -_TAIL * spread)
        return to_type((1 - contrast) * white if dark else contrast * scene.unit, dtype)

    flat = contrasts.map(restore, dtype)
    how = "divided by" if dark else "less"
    note = f"threshold refers to the flattened image ({how} its background, scale {window} px)"
    return replace(flat, limits=(0, white) if dark else plane.limits), note
