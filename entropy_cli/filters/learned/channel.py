"""A model applied to an image: each pixel's features go through a network of one hidden layer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from entropy_cli.core import planes as core_planes
from entropy_cli.core.learned_model import Model
from entropy_cli.core.planes import Array, Floats, Plane, Strip, regroup, strip_rows
from entropy_cli.core.records import lazy, record
from entropy_cli.core.spool import Spool
from entropy_cli.core.threads import in_order
from entropy_cli.filters.learned.exposure import scale_of
from entropy_cli.filters.learned.features import features_of
from entropy_cli.filters.learned.tiles import TILE_PIXELS, Tile, tiles_of

_STEPS = 255  # of a probability, so that a slide's can be kept
_CHUNK = 2048  # pixels, whose features and units fit the processor's cache
_EVERY = 31  # one in so many pixels tells what the image is like
_VALID, _OBJECTS, _CORES = range(3)


def standardise(features: Array, means: Array | float, spreads: Array | float) -> Array:
    """In place. Large values are drawn in, so that no one feature decides alone."""
    features -= means
    features *= 1 / spreads
    damping = np.abs(features)
    damping += 1
    features /= np.sqrt(damping, out=damping)
    return features


def odds_of(features: Array, hidden: Array, output: Array) -> Array:
    """The network: from a column of standardised features for each pixel, to the logarithms of its odds."""
    hidden, output = hidden.astype(np.float32), output.astype(np.float32)
    odds = np.empty((len(output), features.shape[1]), np.float32)
    # A unit is max(0, sum + bias), which is max(-bias, sum) + bias, and that takes one step less.
    floors = np.repeat(-hidden[:, -1:], _CHUNK, axis=1)
    for start in range(0, features.shape[1], _CHUNK):
        sums = hidden[:, :-1] @ features[:, start : start + _CHUNK]
        odds[:, start : start + _CHUNK] = output[:, :-1] @ np.maximum(sums, floors[:, : sums.shape[1]], out=sums)
    return odds + output[:, :-1] @ hidden[:, -1:] + output[:, -1:]


def probabilities(odds: Array) -> Array:
    """From their logarithms."""
    return 0.5 + 0.5 * np.tanh(odds / 2)


@record
class _Part:
    """What a tile gave."""

    top: int
    layers: Array  # by row, column, and _VALID, _OBJECTS or _CORES
    sums: Floats  # over some valid pixels: of 1, of each standardised feature, and of its square


@record
class _Computed:
    blocks: list[Callable[[], Array]]  # of the layers' rows
    sums: Floats
    valid_pixels: int


@record
class LearnedChannel:
    """It is computed when it is first asked for, and then kept: in memory, or a slide's in a temporary file."""

    model: Model
    inputs: Sequence[Plane]

    @property
    def objects(self) -> Plane:
        """The probability of being an object."""
        return self._plane(_OBJECTS)

    @property
    def cores(self) -> Plane:
        """The probability of being well inside one."""
        return self._plane(_CORES)

    @property
    def valid_pixels(self) -> int:
        return self._computed.valid_pixels

    def strangeness(self) -> float:
        """How far its features' means and deviations lie outside the examples', in standard deviations."""
        count, *sums = self._computed.sums
        if not count:
            return 0.0
        means, squares = np.reshape(sums, (2, -1)) / count
        own, (low, high) = np.r_[means, np.sqrt(np.maximum(squares - means**2, 0))], self.model.usual
        return math.sqrt(np.sum(np.square(own - own.clip(low, high))) / len(means))

    def _plane(self, layer: int) -> Plane:
        shape, table = self.inputs[0].shape, np.arange(_STEPS + 1, dtype=np.float32) / _STEPS

        def strips() -> Iterator[Strip]:
            for block in regroup((read() for read in self._computed.blocks), strip_rows(shape[1])):
                valid = block[..., _VALID] > 0
                yield Strip(table.take(block[..., layer]), None if valid.all() else valid)

        return Plane(shape, table.dtype, (0, 1), strips)

    @lazy
    def _computed(self) -> _Computed:
        model = self.model
        spool = Spool() if math.prod(self.inputs[0].shape) * (_CORES + 1) > core_planes.CACHE_BYTES else None
        work = partial(self._of_tile, *scale_of(self.inputs, model.channels, model.scaling))
        blocks, sums, valid_pixels = [], np.zeros(1 + model.usual.shape[1]), 0
        for _, row in groupby(in_order(work, tiles_of(self.inputs), TILE_PIXELS), lambda part: part.top):
            parts = list(row)
            block = np.concatenate([part.layers for part in parts], axis=1)
            blocks.append(spool.put(block) if spool else block.view)
            sums += sum(part.sums for part in parts)
            valid_pixels += int(np.count_nonzero(block[..., _VALID]))
        return _Computed(blocks, sums, valid_pixels)

    def _of_tile(self, centres: Floats, spreads: Floats, tile: Tile) -> _Part:
        model, valid = self.model, tile.valid().ravel()
        layers = np.zeros((valid.size, 1 + len(model.output)), np.uint8)
        sums = np.zeros(1 + model.usual.shape[1])
        if valid.any():
            features = features_of(tile.scaled(centres, spreads), model.channels, tile.shape).reshape(-1, valid.size)
            scales = zip(model.feature_means.tolist(), model.feature_spreads.tolist(), strict=True)
            for feature, scale in zip(features, scales, strict=True):
                standardise(feature, *scale)
            layers[:, _VALID] = valid
            layers[:, _OBJECTS:] = np.rint(_STEPS * probabilities(odds_of(features, model.hidden, model.output))).T
            some = features[:, np.flatnonzero(valid)[::_EVERY]]
            sums = np.r_[some.shape[1], some.sum(axis=1), np.square(some).sum(axis=1)].astype(float)
        return _Part(tile.top, layers.reshape(*tile.shape, -1), sums)
