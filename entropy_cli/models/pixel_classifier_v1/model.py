"""A stored pixel classifier: its numbers, the `[model]` table that holds them, and applying it to an image."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from entropy_cli.core import planes as core_planes
from entropy_cli.core.errors import RowWarning
from entropy_cli.core.options import require
from entropy_cli.core.planes import Array, Bools, Floats, Plane, Strip, compute_strip_height, regroup_rows
from entropy_cli.core.records import lazy, record
from entropy_cli.core.spool import Spool
from entropy_cli.core.threads import map_in_threads
from entropy_cli.models.base import MAX_CHANNELS, OBJECTS, UNLIKE_ADVICE, Model, Prediction, Seeds
from entropy_cli.models.pixel_classifier_v1.features import (
    TILE_PIXELS,
    compute_features,
    count_features,
    cut_feature_tiles,
    normalise_tile,
)
from entropy_cli.models.pixel_classifier_v1.filters import blur_volume
from entropy_cli.models.pixel_classifier_v1.network import apply_sigmoid, compute_logits, standardise
from entropy_cli.models.pixel_classifier_v1.normalisation import (
    AbsoluteNormalisation,
    Normalisation,
    RelativeNormalisation,
    Scale,
)
from entropy_cli.models.tiles import Tile

CORES = "cores"  # the plane of the probability of lying well inside an object
MAX_WEIGHTS = 18_000  # of the hidden layer, which keeps a file under 200 KB
_MAX_UNITS = 256  # which bounds the work that a file can ask for
_MAX_NUMBER = 1e30  # in a file; float32 can still hold it

_LAYERS = ("valid", OBJECTS, CORES)  # what is kept of each pixel, a byte for each
_PROBABILITY_STEPS = 255  # so that a probability fits a byte, and a slide's can be kept
_STATISTICS_STEP = 31  # one in so many pixels tells how like the examples an image is
_MAX_DISTANCE = 0.25  # from the training data, in standard deviations; beyond it, an image is `unlike`


@record
class PixelClassifier(Model):
    """The numbers of a trained pixel classifier. Below, F is the number of its features."""

    normalisation: Normalisation
    feature_means: Floats  # (F,), by which the features are standardised
    feature_spreads: Floats  # (F,)
    hidden: Floats  # (units, F + 1)
    output: Floats  # (1, units + 1) for the objects; a second row if it has learned their cores
    training_range: Floats  # (2, 2 F): over the examples, the lowest and highest of each feature's mean, then deviation
    min_core_pixels: float = 0

    def predict(self, planes: Sequence[Plane]) -> PixelPrediction:
        """Return the lazy prediction for an image, given as one plane for each of the model's channels."""
        return PixelPrediction(self, planes)

    def as_table(self) -> dict[str, Any]:
        """Return the `[model]` table of a settings file, with the arrays as lists."""
        numbers: dict[str, Any] = {"least-core": self.min_core_pixels, "pixel-microns": self.pixel_microns}
        if isinstance(self.normalisation, RelativeNormalisation):
            numbers["least-contrast"] = self.normalisation.min_contrasts
        else:
            numbers |= {"centres": self.normalisation.centres, "spreads": self.normalisation.spreads}
        numbers |= {"feature-means": self.feature_means, "feature-spreads": self.feature_spreads}
        numbers |= {"usual": self.training_range, "hidden": self.hidden, "output": self.output}
        # It is the default kind, and names none: so its digests stay, and earlier releases can read it.
        lists = {key: np.asarray(values, float).tolist() for key, values in numbers.items()}
        return {"version": 1, "channels": list(self.channels)} | lists

    @property
    def caveat(self) -> str:
        """A reminder to keep the exposure, if the model goes by absolute brightness; and otherwise empty."""
        is_absolute = isinstance(self.normalisation, AbsoluteNormalisation)
        return "It goes by absolute brightness, so keep the exposure as it is." if is_absolute else ""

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


@record
class _TileOutputs:
    """What the network gave for one tile."""

    top: int
    layers: Array  # uint8 (y, x, layer), in the order of `_LAYERS`
    feature_sums: Floats  # (1 + 2 F,): the count of some valid pixels, their standardised features' sums, and squares'


@record
class _ImageOutputs:
    """What the network gave for a whole image."""

    read_rows: list[Callable[[], Array]]  # for each row of tiles, a function that returns its layers
    feature_sums: Floats
    valid_pixels: int


@record
class PixelPrediction(Prediction):
    """The outputs are computed when first asked for, and then kept: in memory, or a slide's in a temporary file."""

    model: PixelClassifier
    planes: Sequence[Plane]

    def get_plane(self, name: str) -> Plane:
        """Return each pixel's probability, in steps of 1/255, of being in `OBJECTS` or their inner parts, `CORES`."""
        shape, layer = self.planes[0].shape, _LAYERS.index(name)
        probabilities = np.arange(_PROBABILITY_STEPS + 1, dtype=np.float32) / _PROBABILITY_STEPS

        def read_strips() -> Iterator[Strip]:
            """Yield the probabilities in strips of rows, decoded from the bytes in which they are stored."""
            for block in regroup_rows((read() for read in self._outputs.read_rows), compute_strip_height(shape[1])):
                valid = block[..., 0] > 0
                yield Strip(probabilities.take(block[..., layer]), None if valid.all() else valid)

        return Plane(shape, probabilities.dtype, (0, 1), read_strips)

    def count_valid_pixels(self) -> int:
        """Return the number of valid pixels, which was counted as the tiles were predicted."""
        return self._outputs.valid_pixels

    def find_warnings(self) -> Iterator[RowWarning]:
        """Yield the warning `unlike` if the image's features lie far from those of the model's training images."""
        if self.measure_distance_from_training() > _MAX_DISTANCE:
            yield RowWarning("unlike", f"it looks unlike the model's examples; {UNLIKE_ADVICE}")

    def measure_distance_from_training(self) -> float:
        """Return how unlike the model's training images this image is, in standard deviations of the features.

        It measures how far the features' means and deviations lie outside their range in training; 0 is within it.
        """
        count, *sums = self._outputs.feature_sums
        if not count:
            return 0.0
        means, squares = np.reshape(sums, (2, -1)) / count
        statistics = np.r_[means, np.sqrt(np.maximum(squares - means**2, 0))]
        excess = statistics - statistics.clip(*self.model.training_range)
        return math.sqrt(np.sum(np.square(excess)) / len(means))

    @lazy
    def _outputs(self) -> _ImageOutputs:
        """The whole image's probabilities as bytes, with sums of its features; computed tile by tile on threads."""
        model = self.model
        spool = Spool() if math.prod(self.planes[0].shape) * len(_LAYERS) > core_planes.CACHE_BYTES else None
        predict_tile = partial(self._predict_tile, model.normalisation.find_scale(self.planes, model.channels))
        tiles = map_in_threads(predict_tile, cut_feature_tiles(self.planes), TILE_PIXELS)
        read_rows, feature_sums, valid_pixels = [], np.zeros(1 + model.training_range.shape[1]), 0
        for _, group in groupby(tiles, lambda tile: tile.top):
            row = list(group)
            block = np.concatenate([tile.layers for tile in row], axis=1)
            read_rows.append(spool.store_array(block) if spool else block.view)
            feature_sums += sum(tile.feature_sums for tile in row)
            valid_pixels += int(np.count_nonzero(block[..., 0]))
        return _ImageOutputs(read_rows, feature_sums, valid_pixels)

    def _predict_tile(self, scale: Scale, tile: Tile) -> _TileOutputs:
        """Run the classifier on one tile of an image, whose channels are normalised by `scale`.

        Return its probabilities as bytes, and the sums of some pixels' features, for comparison with the training
        images.
        """
        model, valid = self.model, tile.valid.ravel()
        layers = np.zeros((valid.size, 1 + len(model.output)), np.uint8)
        sums = np.zeros(1 + model.training_range.shape[1])
        if valid.any():
            features = compute_features(normalise_tile(tile, scale), model.channels, tile.shape).reshape(-1, valid.size)
            means, spreads = model.feature_means.tolist(), model.feature_spreads.tolist()
            for feature, mean, spread in zip(features, means, spreads, strict=True):
                standardise(feature, mean, spread)
            probabilities = apply_sigmoid(compute_logits(features, model.hidden, model.output))
            layers[:, 0], layers[:, 1:] = valid, np.rint(_PROBABILITY_STEPS * probabilities).T
            sample = features[:, np.flatnonzero(valid)[::_STATISTICS_STEP]]
            sums = np.r_[sample.shape[1], sample.sum(axis=1), np.square(sample).sum(axis=1)].astype(float)
        return _TileOutputs(tile.top, layers.reshape(*tile.shape, -1), sums)


def load(table: dict[str, Any], path: str) -> PixelClassifier:
    """Return the classifier in a `[model]` table, removing each entry that it reads; or raise `UsageError`."""
    names = table.pop("channels", None)
    are_names = isinstance(names, list) and all(isinstance(name, str) and name for name in names)
    require(are_names and 0 < len(names) <= MAX_CHANNELS, f"channels must list from 1 to {MAX_CHANNELS} names")
    channels, pop = tuple(names), partial(_pop_numbers, table)
    features, smallest = count_features(channels), 1 / _MAX_NUMBER
    normalisation: Normalisation
    if "least-contrast" in table:
        normalisation = RelativeNormalisation(pop("least-contrast", len(channels), low=0))
    else:
        normalisation = AbsoluteNormalisation(
            pop("centres", len(channels)), pop("spreads", len(channels), low=smallest)
        )
    hidden = pop("hidden", range(1, min(_MAX_UNITS, MAX_WEIGHTS // features) + 1), features + 1)
    return PixelClassifier(
        channels,
        normalisation,
        pop("feature-means", features),
        pop("feature-spreads", features, low=smallest),
        hidden,
        pop("output", range(1, 3), len(hidden) + 1),
        pop("usual", 2, 2 * features),
        float(pop("least-core", low=0)),
        pixel_microns=float(pop("pixel-microns", low=0)),
    )


def _pop_numbers(table: dict[str, Any], key: str, *shape: int | range, low: float = -_MAX_NUMBER) -> Floats:
    """Remove an entry from the table and return it as floats, if it has this shape and no number under `low`.

    A range in the shape allows any of its lengths. Anything else raises `UsageError`.
    """
    require(key in table, f"{key} is missing")
    entries = np.array(table.pop(key), object)
    allowed = [lengths if isinstance(lengths, range) else [lengths] for lengths in shape]
    has_shape = entries.ndim == len(shape) and all(entries.shape[axis] in allowed[axis] for axis in range(len(shape)))
    require(has_shape, f"{key} has too many numbers, or too few")
    are_usable = all(type(entry) in (int, float) and low <= entry <= _MAX_NUMBER for entry in entries.flat)
    require(are_usable, f"{key} holds something that is no number, or is out of range")
    return entries.astype(float)
