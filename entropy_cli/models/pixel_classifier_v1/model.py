"""A pixel classifier of version 1, and the `[model]` table that holds it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import field
from functools import partial
from typing import Any

from entropy_cli.core.planes import Floats, Plane
from entropy_cli.core.records import record
from entropy_cli.models.pixel_classifier_v1.classifier import (
    SMALLEST_SPREAD,
    Classifier,
    TileNormaliser,
    pop_channels,
    pop_network,
    pop_numbers,
)
from entropy_cli.models.pixel_classifier_v1.features import count_features, normalise_tile
from entropy_cli.models.pixel_classifier_v1.normalisation import (
    AbsoluteNormalisation,
    Normalisation,
    RelativeNormalisation,
)


@record
class PixelClassifier(Classifier):
    """A classifier that normalises an image by the percentiles of its valid pixels."""

    normalisation: Normalisation = field(kw_only=True)
    training_range: Floats = field(kw_only=True)  # of the examples' features; unused, but part of the digest

    looks_beyond_region = False

    def make_normaliser(self, planes: Sequence[Plane]) -> TileNormaliser:
        """Measure an image, given as a plane for each channel, and return the function that normalises its tiles."""
        return partial(normalise_tile, scale=self.normalisation.find_scale(planes, self.channels))

    def as_table(self) -> dict[str, Any]:
        """Return the `[model]` table of a settings file, with the arrays as lists."""
        if isinstance(self.normalisation, RelativeNormalisation):
            scaling = {"least-contrast": self.normalisation.min_contrasts.tolist()}
        else:
            scaling = {"centres": self.normalisation.centres.tolist(), "spreads": self.normalisation.spreads.tolist()}
        network = self.tabulate_network()
        # The digest depends on the order of the keys.
        sizes = {key: network.pop(key) for key in ("least-core", "pixel-microns")}
        layers = {key: network.pop(key) for key in ("hidden", "output")}
        table = {"version": 1, "channels": list(self.channels)} | sizes | scaling | network
        return table | {"usual": self.training_range.tolist()} | layers


def load(table: dict[str, Any], path: str) -> PixelClassifier:
    """Return the classifier in a `[model]` table, removing each entry that it reads; or raise `UsageError`."""
    channels, pop = pop_channels(table), partial(pop_numbers, table)
    normalisation: Normalisation
    if "least-contrast" in table:
        normalisation = RelativeNormalisation(pop("least-contrast", len(channels), low=0))
    else:
        centres, spreads = pop("centres", len(channels)), pop("spreads", len(channels), low=SMALLEST_SPREAD)
        normalisation = AbsoluteNormalisation(centres, spreads)
    network = pop_network(table, channels)
    training_range = pop("usual", 2, 2 * count_features(channels))
    return PixelClassifier(channels, **network, normalisation=normalisation, training_range=training_range)
