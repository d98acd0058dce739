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
from entropy_cli.models.labels import Labels, measure_depths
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

# On the painting page, each stroke is sampled by itself.
_SAMPLES_PER_STROKE = 300
_STROKE_FRACTION = 0.002  # of its image that any stroke stands for, however long it is
_INTERACTIVE_BLANK_STEP = 8  # a field of pure noise tells little, so only every so-manieth of its pixels is kept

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
    is_stroke: Bools  # whether it lies on a stroke that the model must obey

    @staticmethod
    def concatenate(parts: Sequence[Samples]) -> Samples:
        """Join several sets of sampled training pixels into one."""
        return Samples(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))

    def count_strokes(self, is_counted: Bools) -> float:
        """Return about how many strokes some of these samples amount to: half of the pixels of two strokes count 1."""
        return float(self.fractions[self.is_stroke & is_counted].sum()) / _STROKE_FRACTION

    def select(self, index: Array) -> Samples:
        """Return the samples that a boolean or an integer array picks."""
        return Samples(*(values[index] for values in vars(self).values()))

    def thin(self, step: int) -> Samples:
        """Return the strokes' pixels and every `step`-th other, whose weight (`fractions`) is raised to match."""
        kept = self.select(self.is_stroke | (np.arange(len(self.strata)) % step == 0))
        return replace(kept, fractions=kept.fractions * np.where(kept.is_stroke, 1, step))


@record
class Sampler:
    """Samples the images of one training set."""

    goal: TrainingGoal
    normalisation: Normalisation
    image_count: int

    def sample_image(self, planes: Sequence[Plane], labels: Labels, scale: Scale, number: int) -> Samples:
        """Return training pixels of a labelled image and of changed copies, with their features, targets and weights.

        `scale` normalises the image, and `number` seeds the random choice.
        """
        rng, is_interactive = np.random.default_rng(number), self.goal.is_interactive
        cores, contacts = _find_cores_and_contacts(labels.plane) if self.goal.splits_objects else (None, None)
        strata = self._assign_strata(planes, labels.plane, contacts)
        stroke_areas = _measure_stroke_areas(strata) if is_interactive and not labels.is_mask else None
        original = self._sample_pixels(planes, strata, cores, scale, rng, stroke_areas=stroke_areas)
        bend = _JITTER_BEND * (-1) ** number

        def jitter(values: Array) -> Array:
            """Return normalised values on another tone curve, and with more noise."""
            bent = values * (1 + bend * values / (1 + np.abs(values)))
            return bent + _JITTER_NOISE * rng.standard_normal(values.shape, np.float32)

        copies = [] if is_interactive else [self._sample_pixels(planes, strata, cores, scale, rng, jitter)]
        if isinstance(self.normalisation, RelativeNormalisation):  # which stretches a field that has no objects
            background = original.fractions[original.strata == BACKGROUND].sum()
            fields = [(_BLANK_WEIGHT, [Plane.of(_make_blank_field(rng, number)) for _ in planes])]
            if not (self.goal.from_strokes or is_interactive):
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
        if self.goal.is_interactive:
            samples = samples.thin(_INTERACTIVE_BLANK_STEP)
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
        stroke_areas: Array | None = None,
    ) -> Samples:
        """Sample pixels at random from each of the `strata`, and return their features, targets and weights.

        The planes are normalised by `scale` and changed by `augment` first. `cores`, a mask of the objects' inner
        parts, is a second target if objects are to be split. With `stroke_areas`, from `_measure_stroke_areas`, every
        stroke gets the same number of samples and the same weight.
        """
        totals = sum(np.bincount(strip.values.ravel(), minlength=len(_SAMPLES_BY_STRATUM)) for strip in strata.strips())
        wanted = _SAMPLES_BY_STRATUM * min(1, _FULLY_SAMPLED_IMAGES / self.image_count)
        chances = np.minimum(1, wanted / np.maximum(totals, 1))
        indices, sampled_strata, sampled_chances = _choose_pixels(strata, chances, stroke_areas, rng)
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
        areas = np.zeros(len(indices), int) if stroke_areas is None else stroke_areas[indices]
        fractions = 1 / sampled_chances / np.where(areas > 0, areas / _STROKE_FRACTION, math.prod(strata.shape))
        return Samples(features, sampled_strata, targets, fractions, np.ones(len(indices), bool), areas > 0)


def _find_cores_and_contacts(labels: Plane) -> tuple[Bools, Bools]:
    """Return two masks (y, x) of numbered objects: the inner part of each, and where two of them nearly touch."""
    numbers = labels.whole().values
    depths, max_depths = measure_depths(numbers)
    is_object, deepest = numbers > 0, max_depths[numbers]
    cores = is_object & ((depths > np.maximum(1, _CORE_DEPTH * deepest)) | (depths == deepest))
    floats = numbers.astype(np.float32)
    lowest_nearby = cv2.erode(np.where(is_object, floats, np.float32(np.inf)), _CONTACT_SQUARE)
    return cores, cv2.dilate(floats, _CONTACT_SQUARE) > lowest_nearby


def _measure_stroke_areas(strata: Plane) -> Array:
    """Return, for each pixel in raster order, the area in pixels of the stroke that it lies on; 0 where there is none.

    A stroke is a connected patch of one brush.
    """
    values = strata.whole().values
    areas = np.zeros(values.size, np.int32)
    for is_painted in ((values >= BACKGROUND) & (values < OBJECT), values >= OBJECT):
        painted = np.flatnonzero(is_painted)
        numbers = cv2.connectedComponents(is_painted.view(np.uint8))[1].ravel()[painted]
        areas[painted] = np.bincount(numbers)[numbers]
    return areas


def _choose_pixels(
    strata: Plane, chances: Floats, stroke_areas: Array | None, rng: np.random.Generator
) -> tuple[Array, Array, Floats]:
    """Choose each pixel with its stratum's chance, or on a stroke with one that suits the stroke's area.

    Return the flat indices of those chosen, their strata, and the chances that they had.
    """
    chosen_by_strip, start = [], 0
    for strip in strata.strips():
        values = strip.values.ravel()
        pixel_chances = chances[values]
        if stroke_areas is not None:
            areas = stroke_areas[start : start + len(values)]
            pixel_chances[areas > 0] = np.minimum(1, _SAMPLES_PER_STROKE / areas[areas > 0])
        chosen = np.flatnonzero(rng.random(len(values)) < pixel_chances)
        chosen_by_strip.append((start + chosen, values[chosen], pixel_chances[chosen]))
        start += len(values)
    indices, chosen_strata, chosen_chances = map(np.concatenate, zip(*chosen_by_strip, strict=True))
    return indices, chosen_strata, chosen_chances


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
