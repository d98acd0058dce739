"""The pixels that a network is trained on: their features, what they are, and how much each counts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.core.learned_model import Scaling, feature_count
from entropy_cli.core.planes import Array, Bools, Floats, Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.core.threads import in_order
from entropy_cli.filters.estimates import square
from entropy_cli.filters.learned.exposure import scale_of
from entropy_cli.filters.learned.features import features_of
from entropy_cli.filters.learned.tiles import TILE_PIXELS, Tile, tiles_of
from entropy_cli.tuning.brief import Brief
from entropy_cli.tuning.examples import Example

# Kinds of pixels. Each is sampled on its own, since objects may be rare and most mistakes are made beside them.
# BESIDE and UNLABELLED have no label: the first lie near a labelled object, as NEAR does in the background.
LEFT_OUT, UNLABELLED, BESIDE, FAR, NEAR, OBJECT, CONTACT = range(7)
_WANTED = np.array([0, 8000, 3000, 10000, 3000, 3000, 2000])  # of each kind, from each of a few examples
_FEW_EXAMPLES = 4
_NEAR = 5  # pixels
_BEND, _NOISE = 0.3, 0.015  # of a jittered copy, in spreads
_EMPTIED, _BLANK = 0.3, 0.1  # of its background: what a copy without its objects counts for, and a field of noise
_BLANK_SIDE = 96


@record
class Samples:
    features: Array  # a row for each pixel
    kinds: Array
    targets: Array  # whether it is an object, and if objects are counted, whether a core
    shares: Floats  # of its image that each stands for
    is_original: Array

    @staticmethod
    def joined(parts: Sequence[Samples]) -> Samples:
        return Samples(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))

    def where(self, kept: Array) -> Samples:
        return Samples(*(values[kept] for values in vars(self).values()))


@record
class Sampler:
    channels: tuple[str, ...]
    scaling: Scaling
    brief: Brief
    examples: int  # how many there are
    makes_copies: bool = True

    def __call__(self, example: Example, planes: Sequence[Plane], number: int) -> Samples:
        """Of the example and of changed copies, so that a few images stand for more."""
        rng, kinds = np.random.default_rng(number), self._kinds(example, planes)
        scale, bend = scale_of(planes, self.channels, self.scaling), _BEND * (-1) ** number
        cores = example.objects.cores if self.brief.counts else None

        def jittered(values: Array) -> Array:
            bent = values * (1 + bend * values / (1 + np.abs(values)))
            return bent + _NOISE * rng.standard_normal(values.shape, np.float32)

        original = self._sampled(planes, kinds, cores, scale, rng)
        if not self.makes_copies:
            return original
        copies = [self._sampled(planes, kinds, cores, scale, rng, jittered)]
        if self.scaling.least_contrast is not None:  # which stretches a field that has no objects
            background = original.shares[original.kinds == FAR].sum()
            fields = [(_BLANK, [Plane.of(_blank_field(rng, number)) for _ in planes])]
            if not self.brief.strokes:
                fields.append((_EMPTIED, [_only_far_from_objects(plane, kinds) for plane in planes]))
            copies += (self._of_empty(field, weight * background, rng) for weight, field in fields)
        return Samples.joined([original, *(replace(one, is_original=~one.is_original) for one in copies)])

    def _of_empty(self, planes: Sequence[Plane], share: float, rng: np.random.Generator) -> Samples:
        everywhere = planes[0].map(lambda strip: np.full(strip.values.shape, FAR, np.uint8), np.uint8)
        kinds = everywhere.map(Strip.filled, np.uint8)
        cores = np.broadcast_to(False, kinds.shape) if self.brief.counts else None
        found = self._sampled(planes, kinds, cores, scale_of(planes, self.channels, self.scaling), rng)
        return replace(found, shares=found.shares * share / max(found.shares.sum(), 1e-12))

    def _kinds(self, example: Example, planes: Sequence[Plane]) -> Plane:
        def of_labels(labels: Strip) -> Array:
            inside = labels.filled() != 0
            is_near = cv2.dilate(inside.view(np.uint8), square(_NEAR)).view(bool)
            labelled = np.uint8(FAR) + (inside if self.brief.strokes else is_near) + inside
            unlabelled = np.uint8(UNLABELLED) + is_near
            return labelled if labels.valid is None else np.where(labels.valid, labelled, unlabelled)

        kinds = example.labels().map(of_labels, np.uint8, _NEAR)
        if self.brief.counts:
            contacts = Plane.of(example.objects.contacts)
            kinds = kinds.combine(contacts, lambda own, is_contact: own + (is_contact & (own == OBJECT)), np.uint8)
        for plane in planes:
            kinds = plane.combine(kinds, lambda _, own: own, np.uint8).map(Strip.filled, np.uint8)
        return kinds.cached()

    def _sampled(
        self,
        planes: Sequence[Plane],
        kinds: Plane,
        cores: Bools | None,
        scale: tuple[Floats, Floats],
        rng: np.random.Generator,
        changed: Callable[[Array], Array] = np.asarray,
    ) -> Samples:
        totals = sum(np.bincount(strip.values.ravel(), minlength=len(_WANTED)) for strip in kinds.strips())
        chances = np.minimum(1, _WANTED * min(1, _FEW_EXAMPLES / self.examples) / np.maximum(totals, 1))
        places, own = _chosen(kinds, chances, rng)
        rows, columns = np.divmod(places, kinds.shape[1])
        features = np.empty((len(places), feature_count(self.channels)), np.float32)

        def tiles_with_samples() -> Iterator[tuple[Tile, Array, list[Array]]]:
            for tile in tiles_of(planes):
                down, across = rows - tile.top, columns - tile.left
                here = np.flatnonzero((down >= 0) & (down < tile.shape[0]) & (across >= 0) & (across < tile.shape[1]))
                if len(here):
                    yield tile, here, list(map(changed, tile.scaled(*scale)))

        def sampled(work: tuple[Tile, Array, list[Array]]) -> tuple[Array, Array]:
            tile, here, scaled = work
            found = features_of(scaled, self.channels, tile.shape)
            return here, found[:, rows[here] - tile.top, columns[here] - tile.left].T

        for here, found in in_order(sampled, tiles_with_samples(), TILE_PIXELS):
            features[here] = found
        targets = [own >= OBJECT] if cores is None else [own >= OBJECT, cores[rows, columns]]
        shares = 1 / chances[own] / math.prod(kinds.shape)
        return Samples(features, own, np.array(targets, np.float32).T, shares, np.ones(len(own), bool))


def _chosen(kinds: Plane, chances: Floats, rng: np.random.Generator) -> tuple[Array, Array]:
    """Some pixels' places in the whole plane, and their kinds."""
    places, own, start = [], [], 0
    for strip in kinds.strips():
        values = strip.values.ravel()
        chosen = np.flatnonzero(rng.random(len(values)) < chances[values])
        places.append(start + chosen)
        own.append(values[chosen])
        start += len(values)
    return np.concatenate(places), np.concatenate(own)


def _blank_field(rng: np.random.Generator, number: int) -> Array:
    """Noise on a slope of light. The slope differs from one example to the next."""
    noise = rng.standard_normal((_BLANK_SIDE, _BLANK_SIDE), np.float32)
    slope = np.linspace(0, (2, 5, 10)[number % 3], _BLANK_SIDE, dtype=np.float32)
    return noise + slope


def _only_far_from_objects(plane: Plane, kinds: Plane) -> Plane:
    def strips() -> Iterator[Strip]:
        return (Strip(own.values, kind.values == FAR) for own, kind in zip(plane.strips(), kinds.strips(), strict=True))

    return replace(plane, strips=strips)
