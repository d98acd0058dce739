"""Bringing an image to the scale of the examples, whatever its exposure and bit depth.

The network sees each value less its channel's centre, and divided by its channel's spread.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from entropy_cli.core.planes import Array, Band, Floats, Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.models.base import COLOUR
from entropy_cli.models.pixel_classifier_v1.filters import blur_valid, choose_float_type

_SAMPLED_PIXELS = 1 << 17  # about so many, on a grid, are enough for an image's percentiles
_SIGMAS = (1, 2)  # pixels; the first blur gives the values, and its difference from the second the noise
_HALO = 6  # pixels, which the second blur reaches
_ROUNDING = 1e-5  # of the centre: the spread that the blur's rounding gives an even image


class Scale(NamedTuple):
    """What one image's values are normalised by: a number for each channel, in the image's units."""

    centres: Floats
    spreads: Floats


@record
class Intensities:
    """The statistics of an image that normalisation goes by: a number for each channel, in the image's units."""

    medians: Floats
    spreads: Floats  # from the 0.5th to the 99.5th percentile, once blurred
    noise_levels: Floats  # the median size of its finest detail, which a few objects do not change
    whites: Floats  # the highest value of its type


@record
class RelativeNormalisation:
    """Each image is normalised by its own median and spread."""

    min_contrasts: Floats  # for each channel: the spread, in noise levels, below which an image is dimmed

    def find_scale(self, planes: Sequence[Plane], channels: tuple[str, ...]) -> Scale:
        """Measure an image, given as a plane for each channel, and return the centres and spreads that normalise it."""
        return self.compute_scale(measure_intensities(planes, channels))

    def compute_scale(self, intensities: Intensities) -> Scale:
        """Return the centre to subtract from each channel and the spread to divide it by, from its statistics."""
        # A field without objects has only its noise for a spread, and must not be stretched until that looks like them.
        # So the further an image falls short of the examples' contrast, the more it is dimmed.
        spreads = np.where(intensities.spreads > 0, intensities.spreads, intensities.whites)
        shortfalls = np.maximum(1, self.min_contrasts * (intensities.noise_levels / spreads))
        return Scale(intensities.medians, spreads * shortfalls**2)


@record
class AbsoluteNormalisation:
    """All images are normalised alike, so that brightness itself can tell the objects."""

    centres: Floats  # for each channel, as fractions of white
    spreads: Floats

    def find_scale(self, planes: Sequence[Plane], channels: tuple[str, ...]) -> Scale:
        """Return the stored centre and spread of each channel in this image's units, by scaling them to its white."""
        whites = _get_whites(planes)
        return Scale(self.centres * whites, self.spreads * whites)


Normalisation = RelativeNormalisation | AbsoluteNormalisation


def measure_intensities(planes: Sequence[Plane], channels: tuple[str, ...]) -> Intensities:
    """Return each channel's median, spread, noise level and white, from the valid pixels of an image's planes."""
    medians, spreads, noise_levels = np.array(list(map(_measure_plane, planes))).T
    if channels == COLOUR:  # one scale for all, or hues would change
        spreads[:], noise_levels[:] = spreads.max(), noise_levels[0]
    return Intensities(medians, spreads, noise_levels, _get_whites(planes))


def _get_whites(planes: Sequence[Plane]) -> Floats:
    """Return each plane's value for white, which is never 0."""
    return np.array([plane.limits[1] or 1 for plane in planes], float)


def _measure_plane(plane: Plane) -> tuple[float, float, float]:
    """Return a plane's median, spread and noise level, as `Intensities` defines them; zeros if no pixel is valid."""
    step = max(1, math.isqrt(math.prod(plane.shape) // _SAMPLED_PIXELS))

    def sample_band(band: Band) -> Array:
        """Return (2, pixels): the blurred value and the size of the finest detail, at the valid pixels of a grid."""
        valid, values = band.strip.valid, band.strip.filled().astype(choose_float_type(plane.dtype), copy=False)
        with np.errstate(all="ignore"):
            fine, coarse = (
                Strip(blur_valid(values, valid, sigma), valid)[band.core][::step, ::step] for sigma in _SIGMAS
            )
            return np.array([fine.select(fine.values), fine.select(np.abs(fine.values - coarse.values))], float)

    values, details = np.concatenate(list(plane.each_band(sample_band, _HALO)), axis=1)
    values, details = values[np.isfinite(details)], details[np.isfinite(details)]
    if not len(values):
        return 0, 0, 0
    lowest, low, median, high, highest = np.percentile(values, [0, 0.5, 50, 99.5, 100])
    spread = next((width for width in (high - low, highest - lowest) if width > _ROUNDING * abs(median)), 0)
    return median, spread, float(np.median(details))
