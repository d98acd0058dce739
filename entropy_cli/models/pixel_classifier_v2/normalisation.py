"""Bringing an image to the scale of the examples, and taking the edge off whatever lies outside their range."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from entropy_cli.core.planes import Array, Floats, Plane
from entropy_cli.core.records import record
from entropy_cli.models.base import COLOUR
from entropy_cli.models.pixel_classifier_v1.filters import choose_float_type, inpaint
from entropy_cli.models.pixel_classifier_v2.intensities import (
    LINE_PIXELS,
    Intensities,
    find_drawn_lines,
    measure_intensities,
)
from entropy_cli.models.tiles import Tile

_MAX_SPREADS = 1e18  # float32 can still hold its square


@record
class Units:
    """What an image's values are counted in."""

    pixel_type: str  # such as "uint16"
    whites: Floats  # of each channel, as its file states them

    @staticmethod
    def from_planes(planes: Sequence[Plane]) -> Units:
        """Return the units of an image that is given as a plane for each channel."""
        return Units(planes[0].dtype.name, np.array([plane.limits[1] or 1 for plane in planes], float))

    def compute_factors(self, target: Units) -> Floats:
        """Return what to multiply each channel's values by, to have them in the `target` units.

        Values of one type are taken as they are, since one camera's files may or may not state that it has 12 bits.
        """
        return np.ones(len(self.whites)) if self.pixel_type == target.pixel_type else target.whites / self.whites


@record
class MeasuredImage:
    """An image's units, and the statistics of each channel that a model reads."""

    units: Units
    intensities: list[Intensities]
    is_colour: bool

    @staticmethod
    def from_planes(planes: Sequence[Plane], channels: tuple[str, ...]) -> MeasuredImage:
        """Measure an image that is given as a plane for each of a model's `channels`."""
        return MeasuredImage(Units.from_planes(planes), list(map(measure_intensities, planes)), channels == COLOUR)

    @property
    def noise_levels(self) -> Floats:
        """Each channel's noise level, in the image's units."""
        return np.array([channel.noise_level for channel in self.intensities])

    def choose_modes(self, expected: Floats) -> tuple[Floats, Floats]:
        """Return each channel's contrast and centre, by its mode that is nearest to the expected contrast."""
        modes = list(map(Intensities.choose_mode, self.intensities, expected.tolist()))
        contrasts, centres = np.array([(mode.contrast, mode.centre) for mode in modes], float).T
        if self.is_colour:  # one scale for all, or hues would change
            contrasts[:] = contrasts.max()
        return contrasts, centres


@record
class Scale:
    """What one image is normalised by. Each value, less its channel's centre, is divided by its channel's spread."""

    centres: Floats
    spreads: Floats
    bounds: Floats  # (2, channel): the quotients are then clipped to these

    def normalise_tile(self, tile: Tile) -> list[Array]:
        """Return each channel of a tile and its halo as float32: normalised, clipped, and compressed by arcsinh.

        Masked pixels are inpainted, and so are drawn lines that lie out of bounds, such as a scale bar or a black edge.
        The flat top of an overexposed object is not lost by that, since it is inpainted from its own bright rim.
        """
        planes, valid = [], tile.valid_with_halo
        scales = zip(self.centres.tolist(), self.spreads.tolist(), *self.bounds.tolist(), strict=True)
        for strip, (centre, spread, low, high) in zip(tile.strips, scales, strict=True):
            with np.errstate(all="ignore"):  # in what is masked, or about to be clipped
                values = (strip.values.astype(choose_float_type(strip.values.dtype)) - centre) / spread
            is_outside = (values < low) | (values > high)
            if np.count_nonzero(is_outside) >= LINE_PIXELS:
                is_recorded = ~(is_outside & find_drawn_lines(strip.values))
                valid = is_recorded if valid is None else valid & is_recorded
            planes.append(_compute_arcsinh(values.clip(low, high, out=values).astype(np.float32, copy=False)))
        return [inpaint(values, valid) for values in planes]


@record
class RelativeNormalisation:
    """Each image is scaled by its own contrast, unless that is far below the examples'. Arrays are by channel."""

    units: Units  # of the examples
    bounds: Floats  # as in `Scale`
    usual_contrasts: Floats  # (2, channel): of the examples, in their units and in their noise levels
    min_contrasts: Floats  # (2, channel), likewise

    def find_scale(self, planes: Sequence[Plane], channels: tuple[str, ...]) -> Scale:
        """Measure an image, given as a plane for each of the model's `channels`, and return what normalises it."""
        return self.compute_scale(MeasuredImage.from_planes(planes, channels))

    def compute_scale(self, image: MeasuredImage) -> Scale:
        """Return the centres and spreads that normalise an image that has been measured.

        A negative well must not be stretched until its background looks like objects. A short exposure has little
        contrast too, but keeps its ratio to the noise. So an image is dimmed only if it falls short on both counts, and
        then by the square of the lesser shortfall; but no further than to the examples' own scale, at which a lone
        object still shows.
        """
        contrasts, centres = self.choose_modes(image)
        floors, usual = (
            np.min(self._convert_contrasts(stored, image), axis=0)
            for stored in (self.min_contrasts, self.usual_contrasts)
        )
        if image.is_colour:
            floors[:], usual[:] = floors[0], usual.max()
        spreads = np.where(contrasts > 0, contrasts, image.units.whites)
        dimmed = np.minimum(floors * (floors / spreads), usual)
        return Scale(centres, np.maximum(spreads, dimmed), self.bounds)

    def choose_modes(self, image: MeasuredImage) -> tuple[Floats, Floats]:
        """Return each channel's contrast and centre, by the mode that is most like the examples' objects.

        Of the two contrasts that the examples suggest, the higher counts: a longer exposure raises only that in noise
        levels, and glass, which is quiet, lowers only that.
        """
        return image.choose_modes(np.max(self._convert_contrasts(self.usual_contrasts, image), axis=0))

    def _convert_contrasts(self, contrasts: Floats, image: MeasuredImage) -> Floats:
        """Return contrasts (2, channel), in the examples' units and in noise levels, both in an image's units."""
        return contrasts * [self.units.compute_factors(image.units), image.noise_levels]


@record
class AbsoluteNormalisation:
    """All images are scaled alike, so that brightness itself can tell the objects."""

    units: Units  # of the examples, and of these centres and spreads
    bounds: Floats
    centres: Floats
    spreads: Floats

    def find_scale(self, planes: Sequence[Plane], channels: tuple[str, ...]) -> Scale:
        """Return the stored centres and spreads in the units of an image, given as a plane for each channel."""
        return self._convert_scale(Units.from_planes(planes))

    def compute_scale(self, image: MeasuredImage) -> Scale:
        """Return the stored centres and spreads in the units of an image that has been measured."""
        return self._convert_scale(image.units)

    def _convert_scale(self, units: Units) -> Scale:
        """Return the stored centres and spreads in other units."""
        factors = self.units.compute_factors(units)
        return Scale(self.centres * factors, self.spreads * factors, self.bounds)


def _compute_arcsinh(values: Array) -> Array:
    """Return the arcsinh of a float32 array by its logarithmic form, which NumPy computes several times faster."""
    sizes = np.abs(values).clip(None, _MAX_SPREADS)
    sizes += np.sqrt(sizes * sizes + 1)
    return np.copysign(np.log(sizes, out=sizes), values, out=sizes)


Normalisation = RelativeNormalisation | AbsoluteNormalisation
