"""Sampling the pixels that a network is trained on: their features, their targets, and how much each counts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Floats, Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.core.threads import map_in_threads
from entropy_cli.models.labels import measure_depths
from entropy_cli.models.pixel_classifier_v1.features import (
    TILE_PIXELS,
    compute_features,
    count_features,
    cut_feature_tiles,
    pad_tile,
)
from entropy_cli.models.pixel_classifier_v2.normalisation import Normalisation, RelativeNormalisation, Scale
from entropy_cli.models.tiles import Tile
from entropy_cli.models.training import TrainingGoal

# The strata of pixels. Each is sampled by itself, since objects may be rare and most mistakes are made beside them.
MASKED = 0
UNLABELLED = 1
UNLABELLED_NEAR = 2  # near a labelled object
BACKGROUND = 3  # this stratum and the later ones are labelled
BACKGROUND_NEAR = 4
OBJECT = 5
CONTACT = 6  # of an object, where it nearly touches another

_SAMPLES_BY_STRATUM = np.array([0, 8000, 3000, 10000, 3000, 3000, 2000])  # wanted from each image
_FULLY_SAMPLED_IMAGES = 4  # more images get fewer samples each, which bounds the time and the memory
_NEAR_PIXELS = 5  # how far from an object "near" reaches
_CONTACT_SQUARE = np.ones((7, 7), np.uint8)  # two objects nearly touch where it holds both
_CORE_DEPTH = 0.4  # as a fraction of an object's greatest depth: what lies deeper is its core

# Changed copies, by which a few images stand for more.
_JITTER_BEND = 0.3  # how much a jittered copy's contrast rises on the bright side and falls on the dark, or the reverse
_JITTER_NOISE = 0.015  # in spreads
_EMPTIED_WEIGHT = 0.3  # what a copy without its objects counts for, against the image's background
_BLANK_WEIGHT = 0.1  # and a field of pure noise
_BLANK_SIDE = 96  # pixels
_BLANK_SLOPES = (2, 5, 10)  # of the light across that field, in deviations of its noise; the images take them in turn


@record
class Samples:
    """Sampled pixels. Each array has an entry for each of them."""

    features: Array  # (pixel, feature), not yet standardised
    strata: Array
    targets: Array  # (pixel, output): whether it is an object, and if objects are to be split, whether a core
    fractions: Floats  # of its image that it stands for
    is_original: Bools  # or from a changed copy

    @staticmethod
    def concatenate(parts: Sequence[Samples]) -> Samples:
        """Join several sets of sampled training pixels into one."""
        return Samples(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))

    def select(self, index: Array) -> Samples:
        """Return the samples that a boolean or an integer array picks."""
        return Samples(*(values[index] for values in vars(self).values()))

    def thin(self, step: int) -> Samples:
        """Return every `step`-th sampled pixel, with its weight (`fractions`) multiplied by `step` to match."""
        kept = self.select(np.arange(0, len(self.strata), step))
        return replace(kept, fractions=kept.fractions * step)


@record
class Sampler:
    """Samples the images of one training set."""

    goal: TrainingGoal
    normalisation: Normalisation
    image_count: int

    def sample_image(self, planes: Sequence[Plane], labels: Plane, number: int) -> Samples:
        """Return training pixels of a labelled image, with their features, targets and weights.

        Unless they are for a preview, pixels of augmented copies are added. `number` seeds the random choice.
        """
        rng, scale = np.random.default_rng(number), self.normalisation.find_scale(planes, self.goal.channels)
        cores, contacts = _find_cores_and_contacts(labels) if self.goal.splits_objects else (None, None)
        strata = self._assign_strata(planes, labels, contacts)
        original = self._sample_pixels(planes, strata, cores, scale, rng)
        if self.goal.is_preview:
            return original
        bend = _JITTER_BEND * (-1) ** number

        def jitter(values: Array) -> Array:
            """Return normalised values on another tone curve, and with more noise."""
            bent = values * (1 + bend * values / (1 + np.abs(values)))
            return bent + _JITTER_NOISE * rng.standard_normal(values.shape, np.float32)

        copies = [self._sample_pixels(planes, strata, cores, scale, rng, jitter)]
        if isinstance(self.normalisation, RelativeNormalisation):  # which stretches a field that has no objects
            background = original.fractions[original.strata == BACKGROUND].sum()
            fields = [(_BLANK_WEIGHT, [Plane.of(_make_blank_field(rng, number)) for _ in planes])]
            if not self.goal.from_strokes:
                fields.append((_EMPTIED_WEIGHT, [_mask_all_but_background(plane, strata) for plane in planes]))
            copies += (self._sample_empty_field(field, weight * background, rng) for weight, field in fields)
        return Samples.concatenate([original, *(replace(copy, is_original=~copy.is_original) for copy in copies)])

    def _sample_empty_field(self, planes: Sequence[Plane], total_fraction: float, rng: np.random.Generator) -> Samples:
        """Return training pixels of an image that shows only background, weighing `total_fraction` in all."""
        everywhere = planes[0].map(lambda strip: np.full(strip.values.shape, BACKGROUND, np.uint8), np.uint8)
        strata = everywhere.map(Strip.filled, np.uint8)
        cores = np.broadcast_to(False, strata.shape) if self.goal.splits_objects else None
        scale = self.normalisation.find_scale(planes, self.goal.channels)
        samples = self._sample_pixels(planes, strata, cores, scale, rng)
        return replace(samples, fractions=samples.fractions * total_fraction / max(samples.fractions.sum(), 1e-12))

    def _assign_strata(self, planes: Sequence[Plane], labels: Plane, contacts: Bools | None) -> Plane:
        """Return each pixel's sampling stratum as uint8: unlabelled, background, object, near an object ...

        It is `MASKED` where any channel is. `contacts` marks where two objects nearly touch, if they are to be split.
        """

        def classify(strip: Strip) -> Array:
            """Return each pixel's sampling stratum, for rows of labels: unlabelled, background, object, or near one.

            Strokes do not show where an object ends, so with them no background counts as near.
            """
            is_object = strip.filled() != 0
            is_near = cv2.dilate(is_object.view(np.uint8), np.ones((2 * _NEAR_PIXELS + 1,) * 2, np.uint8)).view(bool)
            labelled = np.uint8(BACKGROUND) + (is_object if self.goal.from_strokes else is_near) + is_object
            unlabelled = np.uint8(UNLABELLED) + is_near
            return labelled if strip.valid is None else np.where(strip.valid, labelled, unlabelled)

        strata = labels.map(classify, np.uint8, _NEAR_PIXELS)
        if contacts is not None:
            strata = strata.combine(
                Plane.of(contacts), lambda stratum, is_contact: stratum + (is_contact & (stratum == OBJECT)), np.uint8
            )
        for plane in planes:
            strata = plane.combine(strata, lambda _, stratum: stratum, np.uint8).map(Strip.filled, np.uint8)
        return strata.cached()

    def _sample_pixels(
        self,
        planes: Sequence[Plane],
        strata: Plane,
        cores: Bools | None,
        scale: Scale,
        rng: np.random.Generator,
        augment: Callable[[Array], Array] = np.asarray,
    ) -> Samples:
        """Sample pixels at random from each of the `strata`, and return their features, targets and weights.

        The planes are normalised by `scale` and changed by `augment` first. `cores`, a mask of the objects' inner
        parts, is a second target if objects are to be split.
        """
        totals = sum(np.bincount(strip.values.ravel(), minlength=len(_SAMPLES_BY_STRATUM)) for strip in strata.strips())
        wanted = _SAMPLES_BY_STRATUM * min(1, _FULLY_SAMPLED_IMAGES / self.image_count)
        chances = np.minimum(1, wanted / np.maximum(totals, 1))
        indices, sampled_strata = _choose_pixels(strata, chances, rng)
        rows, columns = np.divmod(indices, strata.shape[1])
        features = np.empty((len(indices), count_features(self.goal.channels)), np.float32)

        def read_sampled_tiles() -> Iterator[tuple[Tile, Array, list[Array]]]:
            """Yield each tile that has sampled pixels, their indices, and its normalised and augmented channels.

            This runs on one thread, since `augment` must run in order.
            """
            for tile in cut_feature_tiles(planes):
                down, across = rows - tile.top, columns - tile.left
                here = np.flatnonzero((down >= 0) & (down < tile.shape[0]) & (across >= 0) & (across < tile.shape[1]))
                if len(here):
                    yield tile, here, [augment(pad_tile(values, tile)) for values in scale.normalise_tile(tile)]

        def extract_features(work: tuple[Tile, Array, list[Array]]) -> tuple[Array, Array]:
            """Compute a tile's features, and return its sampled pixels' indices and features (pixel, feature)."""
            tile, here, normalised = work
            tile_features = compute_features(normalised, self.goal.channels, tile.shape)
            return here, tile_features[:, rows[here] - tile.top, columns[here] - tile.left].T

        for here, sampled_features in map_in_threads(extract_features, read_sampled_tiles(), TILE_PIXELS):
            features[here] = sampled_features
        is_object = sampled_strata >= OBJECT
        targets = np.array([is_object] if cores is None else [is_object, cores[rows, columns]], np.float32).T
        fractions = 1 / chances[sampled_strata] / math.prod(strata.shape)
        return Samples(features, sampled_strata, targets, fractions, np.ones(len(indices), bool))


def _find_cores_and_contacts(labels: Plane) -> tuple[Bools, Bools]:
    """Return two masks (y, x) of numbered objects: the inner part of each, and where two of them nearly touch."""
    numbers = labels.whole().values
    depths, max_depths = measure_depths(numbers)
    is_object, deepest = numbers > 0, max_depths[numbers]
    cores = is_object & ((depths > np.maximum(1, _CORE_DEPTH * deepest)) | (depths == deepest))
    floats = numbers.astype(np.float32)
    lowest_nearby = cv2.erode(np.where(is_object, floats, np.float32(np.inf)), _CONTACT_SQUARE)
    return cores, cv2.dilate(floats, _CONTACT_SQUARE) > lowest_nearby


def _choose_pixels(strata: Plane, chances: Floats, rng: np.random.Generator) -> tuple[Array, Array]:
    """Choose each pixel with its stratum's chance. Return the flat indices of those chosen, and their strata."""
    indices, chosen_strata, start = [], [], 0
    for strip in strata.strips():
        values = strip.values.ravel()
        chosen = np.flatnonzero(rng.random(len(values)) < chances[values])
        indices.append(start + chosen)
        chosen_strata.append(values[chosen])
        start += len(values)
    return np.concatenate(indices), np.concatenate(chosen_strata)


def _make_blank_field(rng: np.random.Generator, number: int) -> Array:
    """Return a small float32 image of noise on a slope of light, which differs with the example's `number`."""
    noise = rng.standard_normal((_BLANK_SIDE, _BLANK_SIDE), np.float32)
    return noise + np.linspace(0, _BLANK_SLOPES[number % len(_BLANK_SLOPES)], _BLANK_SIDE, dtype=np.float32)


def _mask_all_but_background(plane: Plane, strata: Plane) -> Plane:
    """Return the plane with only the labelled background far from objects left valid."""

    def read_strips() -> Iterator[Strip]:
        """Yield the plane in strips of rows, valid only on the labelled background far from objects."""
        for strip, stratum in zip(plane.strips(), strata.strips(), strict=True):
            yield Strip(strip.values, stratum.values == BACKGROUND)

    return replace(plane, strips=read_strips)
