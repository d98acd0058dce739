"""What all versions of the pixel classifier have in common: the network's numbers, and applying them to an image."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from entropy_cli.core.options import require
from entropy_cli.core.planes import Array, Bools, Floats, Plane
from entropy_cli.core.records import record
from entropy_cli.models.base import MAX_CHANNELS, OBJECTS, Model, Seeds
from entropy_cli.models.pixel_classifier_v1.features import (
    TILE_PIXELS,
    compute_features,
    count_features,
    cut_feature_tiles,
)
from entropy_cli.models.pixel_classifier_v1.filters import blur_volume
from entropy_cli.models.pixel_classifier_v1.network import apply_sigmoid, compute_logits, standardise
from entropy_cli.models.tiles import Tile, TiledPrediction

CORES = "cores"  # the plane of the probability of lying well inside an object
MAX_WEIGHTS = 18_000  # of the hidden layer, which keeps a file under 200 KB
_MAX_UNITS = 256  # which bounds the work that a file can ask for
MAX_NUMBER = 1e30  # in a file; float32 can still hold it
SMALLEST_SPREAD = 1 / MAX_NUMBER  # in a file, so that dividing by it overflows nothing

TileNormaliser = Callable[[Tile], list[Array]]  # to each channel as float32, padded as `compute_features` needs it


@record
class Classifier(Model):
    """The numbers of a trained pixel classifier. Below, F is the number of its features."""

    feature_means: Floats  # (F,), by which the features are standardised
    feature_spreads: Floats  # (F,)
    hidden: Floats  # (units, F + 1)
    output: Floats  # (1, units + 1) for the objects; a second row if it has learned their cores
    min_core_pixels: float = 0

    def predict(self, planes: Sequence[Plane]) -> TiledPrediction:
        """Return the lazy prediction for an image, given as one plane for each of the model's channels."""
        return TiledPrediction(
            planes[0].shape,
            (OBJECTS, *self.seed_planes),
            partial(cut_feature_tiles, planes),
            lambda: partial(self._predict_tile, self.make_normaliser(planes)),
            TILE_PIXELS,
        )

    def _predict_tile(self, normalise: TileNormaliser, tile: Tile) -> Array:
        """Run the classifier on one tile, and return its probabilities as (output, y, x)."""
        features = compute_features(normalise(tile), self.channels, tile.shape).reshape(-1, math.prod(tile.shape))
        means, spreads = self.feature_means.tolist(), self.feature_spreads.tolist()
        for feature, mean, spread in zip(features, means, spreads, strict=True):
            standardise(feature, mean, spread)
        return apply_sigmoid(compute_logits(features, self.hidden, self.output)).reshape(-1, *tile.shape)

    @abstractmethod
    def make_normaliser(self, planes: Sequence[Plane]) -> TileNormaliser:
        """Measure an image, given as a plane for each channel, and return the function that normalises its tiles."""

    def tabulate_network(self) -> dict[str, Any]:
        """Return the entries of the `[model]` table that `pop_network` reads, with the arrays as lists."""
        numbers: dict[str, Any] = {"least-core": self.min_core_pixels, "pixel-microns": self.pixel_microns}
        numbers |= {"feature-means": self.feature_means, "feature-spreads": self.feature_spreads}
        numbers |= {"hidden": self.hidden, "output": self.output}
        return {key: np.asarray(values, float).tolist() for key, values in numbers.items()}

    @property
    def seed_planes(self) -> tuple[str, ...]:
        """The name of the output for objects' inner parts (cores), to seed a watershed; none if not learned."""
        return (CORES,) if len(self.output) == 2 else ()

    def find_seeds(self, mask: Bools, outputs: Sequence[Array]) -> Seeds:
        """Return a watershed's seeds and elevation, from `outputs`: the probabilities of objects' inner parts (cores).

        Seeds are the mask's pixels whose smoothed probability exceeds 0.5, and the elevation is its negative.
        """
        (cores,) = outputs
        smooth = blur_volume(np.nan_to_num(cores), 1)
        return Seeds(mask & (smooth > 0.5), self.min_core_pixels, -smooth)


def pop_channels(table: dict[str, Any]) -> tuple[str, ...]:
    """Remove the names of the channels from a `[model]` table and return them, or raise `UsageError`."""
    names = table.pop("channels", None)
    are_names = isinstance(names, list) and all(isinstance(name, str) and name for name in names)
    require(are_names and 0 < len(names) <= MAX_CHANNELS, f"channels must list from 1 to {MAX_CHANNELS} names")
    return tuple(names)


def pop_network(table: dict[str, Any], channels: tuple[str, ...]) -> dict[str, Any]:
    """Remove the network's numbers from a `[model]` table and return them as fields of `Classifier`, or raise."""
    features, pop = count_features(channels), partial(pop_numbers, table)
    hidden = pop("hidden", range(1, min(_MAX_UNITS, MAX_WEIGHTS // features) + 1), features + 1)
    return {
        "feature_means": pop("feature-means", features),
        "feature_spreads": pop("feature-spreads", features, low=SMALLEST_SPREAD),
        "hidden": hidden,
        "output": pop("output", range(1, 3), len(hidden) + 1),
        "min_core_pixels": float(pop("least-core", low=0)),
        "pixel_microns": float(pop("pixel-microns", low=0)),
    }


def pop_numbers(table: dict[str, Any], key: str, *shape: int | range, low: float = -MAX_NUMBER) -> Floats:
    """Remove an entry from the table and return it as floats, if it has this shape and no number under `low`.

    A range in the shape allows any of its lengths. Anything else raises `UsageError`.
    """
    require(key in table, f"{key} is missing")
    entries = np.array(table.pop(key), object)
    allowed = [lengths if isinstance(lengths, range) else [lengths] for lengths in shape]
    has_shape = entries.ndim == len(shape) and all(entries.shape[axis] in allowed[axis] for axis in range(len(shape)))
    require(has_shape, f"{key} has too many numbers, or too few")
    are_usable = all(type(entry) in (int, float) and low <= entry <= MAX_NUMBER for entry in entries.flat)
    require(are_usable, f"{key} holds something that is no number, or is out of range")
    return entries.astype(float)
