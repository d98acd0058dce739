"""Bringing an image to the scale of the examples, whatever its exposure and bit depth."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from entropy_cli.core.learned_model import COLOUR, Scaling
from entropy_cli.core.planes import Array, Band, Floats, Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.filters.blur import gaussian, reach

_SAMPLE = 1 << 17


@record
class Exposure:
    """Of each channel, in the image's units."""

    centres: Floats
    spreads: Floats  # of nearly all its values, once blurred
    grains: Floats  # its usual finest detail, which a few objects do not change

    @staticmethod
    def of(planes: Sequence[Plane], channels: tuple[str, ...]) -> Exposure:
        centres, spreads, grains = np.array(list(map(_of_plane, planes))).T
        if channels == COLOUR:  # one scale for all, or hues would change
            spreads[:], grains[:] = spreads.max(), grains[0]
        return Exposure(centres, spreads, grains)

    def scale(self, least_contrast: Floats, whites: Floats) -> tuple[Floats, Floats]:
        # A field without objects has only its noise for a spread, and must not be stretched until that looks like them.
        # So the further an image falls short of the examples' contrast, the more it is dimmed.
        spreads = np.where(self.spreads > 0, self.spreads, whites)
        shortfalls = np.maximum(1, least_contrast * (self.grains / spreads))
        return self.centres, spreads * shortfalls**2


def scale_of(planes: Sequence[Plane], channels: tuple[str, ...], scaling: Scaling) -> tuple[Floats, Floats]:
    """The centre and the spread of each channel."""
    if scaling.least_contrast is None:
        assert scaling.centres is not None and scaling.spreads is not None
        return scaling.centres * whites_of(planes), scaling.spreads * whites_of(planes)
    return Exposure.of(planes, channels).scale(scaling.least_contrast, whites_of(planes))


def whites_of(planes: Sequence[Plane]) -> Floats:
    return np.array([plane.limits[1] or 1 for plane in planes], float)


def _of_plane(plane: Plane) -> tuple[float, float, float]:
    step = max(1, math.isqrt(math.prod(plane.shape) // _SAMPLE))

    def sampled(band: Band) -> Array:
        valid = band.strip.valid
        with np.errstate(all="ignore"):
            fine, coarse = (Strip(gaussian(band.strip, sigma), valid)[band.core][::step, ::step] for sigma in (1, 2))
            return np.array([fine.select(fine.values), fine.select(np.abs(fine.values - coarse.values))], float)

    values, details = np.concatenate(list(plane.each_band(sampled, reach(2))), axis=1)
    values, details = values[np.isfinite(details)], details[np.isfinite(details)]
    if not len(values):
        return 0, 0, 0
    lowest, low, centre, high, highest = np.percentile(values, [0, 0.5, 50, 99.5, 100])
    rounding = 1e-5 * abs(centre)  # of the blur, on an even image
    spread = next((one for one in (high - low, highest - lowest) if one > rounding), 0)
    return centre, spread, float(np.median(details))
