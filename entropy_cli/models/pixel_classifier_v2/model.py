"""A pixel classifier of version 2, and the `[model]` table that holds it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import field
from functools import partial
from typing import Any

from entropy_cli.core.options import require
from entropy_cli.core.planes import Plane
from entropy_cli.core.records import record
from entropy_cli.models.base import Model
from entropy_cli.models.pixel_classifier_v1.classifier import (
    SMALLEST_SPREAD,
    Classifier,
    TileNormaliser,
    pop_channels,
    pop_network,
    pop_numbers,
)
from entropy_cli.models.pixel_classifier_v1.features import pad_tile
from entropy_cli.models.pixel_classifier_v2.normalisation import (
    AbsoluteNormalisation,
    MeasuredImage,
    Normalisation,
    RelativeNormalisation,
    Units,
)

_NOTABLE_RATIO = 2  # of contrast; up to half or double the exposure is nothing unusual


@record
class NormalisingModel(Model):
    """A model that normalises an image by the contrast of its small blocks, or by that of its examples."""

    normalisation: Normalisation = field(kw_only=True)

    def tabulate_inputs(self) -> dict[str, Any]:
        """Return the entries of the `[model]` table that `pop_inputs` reads, with the arrays as lists."""
        units = self.normalisation.units
        table: dict[str, Any] = {"channels": list(self.channels), "pixel-type": units.pixel_type}
        if self.from_strokes:
            table["from-strokes"] = True
        arrays = {"whites": units.whites} | vars(self.normalisation)
        return table | {name.replace("_", "-"): values.tolist() for name, values in arrays.items() if name != "units"}

    def describe_difference(self, planes: Sequence[Plane]) -> str:
        """Return how much more or less contrast an image has than the examples, if that is over a factor of two."""
        image, normalisation = MeasuredImage.from_planes(planes, self.channels), self.normalisation
        usual = (
            normalisation.spreads
            if isinstance(normalisation, AbsoluteNormalisation)
            else normalisation.usual_contrasts[0]
        )
        expected = usual * normalisation.units.compute_factors(image.units)
        pairs = zip(self.channels, image.intensities, expected.tolist(), strict=True)
        for name, channel, contrast in pairs:
            ratio = channel.choose_mode(contrast).contrast / contrast if contrast else 1
            if not 1 / _NOTABLE_RATIO <= ratio <= _NOTABLE_RATIO:
                where = f" in channel {name}" if len(self.channels) > 1 and not self.reads_colour else ""
                return f"its contrast{where} is {ratio:.2g} times the examples'"
        return ""

    @property
    def caveat(self) -> str:
        """A reminder to keep the exposure, if the model goes by absolute brightness; and otherwise empty."""
        is_absolute = isinstance(self.normalisation, AbsoluteNormalisation)
        return "The model relies on absolute brightness, so keep the exposure as it is." if is_absolute else ""


@record
class PixelClassifier(NormalisingModel, Classifier):
    """Version 1's features and network, on this version's normalisation."""

    def make_normaliser(self, planes: Sequence[Plane]) -> TileNormaliser:
        """Measure an image, given as a plane for each channel, and return the function that normalises its tiles."""
        scale = self.normalisation.find_scale(planes, self.channels)
        return lambda tile: [pad_tile(values, tile) for values in scale.normalise_tile(tile)]

    def as_table(self) -> dict[str, Any]:
        """Return the `[model]` table of a settings file, with the arrays as lists."""
        return {"version": 2} | self.tabulate_inputs() | self.tabulate_network()


def load(table: dict[str, Any], path: str) -> PixelClassifier:
    """Return the classifier in a `[model]` table, removing each entry that it reads; or raise `UsageError`."""
    inputs = pop_inputs(table)
    return PixelClassifier(**inputs, **pop_network(table, inputs["channels"]))


def pop_inputs(table: dict[str, Any]) -> dict[str, Any]:
    """Remove the channels and their scaling from a `[model]` table, and return them as fields of `NormalisingModel`."""
    channels, pop = pop_channels(table), partial(pop_numbers, table)
    count, pixel_type = len(channels), table.pop("pixel-type", None)
    require(isinstance(pixel_type, str), 'pixel-type must be a name such as "uint16"')
    units, bounds = Units(pixel_type, pop("whites", count, low=SMALLEST_SPREAD)), pop("bounds", 2, count)
    require((bounds[0] < bounds[1]).all(), "bounds must have the lower ones first")
    normalisation: Normalisation
    if "centres" in table:
        spreads = pop("spreads", count, low=SMALLEST_SPREAD)
        normalisation = AbsoluteNormalisation(units, bounds, pop("centres", count), spreads)
    else:
        contrasts = (pop(key, 2, count, low=0) for key in ("usual-contrasts", "min-contrasts"))
        normalisation = RelativeNormalisation(units, bounds, *contrasts)
    from_strokes = table.pop("from-strokes", False)
    require(isinstance(from_strokes, bool), "from-strokes must be true or false")
    return {"channels": channels, "normalisation": normalisation, "from_strokes": from_strokes}
