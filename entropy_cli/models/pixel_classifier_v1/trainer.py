"""The pixel classifier's side of `models/training.py`: choosing a normalisation, and sampling each image once."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from entropy_cli.core.records import record
from entropy_cli.core.threads import run_tasks
from entropy_cli.models.base import Model
from entropy_cli.models.pixel_classifier_v1.model import PixelClassifier
from entropy_cli.models.pixel_classifier_v1.normalisation import (
    AbsoluteNormalisation,
    Intensities,
    Normalisation,
    RelativeNormalisation,
    measure_intensities,
)
from entropy_cli.models.pixel_classifier_v1.sampling import Sampler, Samples
from entropy_cli.models.pixel_classifier_v1.training import ENSEMBLE_SIZE, train_classifier
from entropy_cli.models.training import (
    Trainer,
    TrainingGoal,
    TrainingImage,
    TrainingSet,
    WholeFrame,
    find_pixel_microns,
)

_MIN_CONTRAST_FRACTION = 0.6  # of the lowest contrast among the examples: an image with less is dimmed
_MAX_MIN_CONTRAST = 60  # in noise levels, of which pure noise spans 11: an image with more is never dimmed
_MIN_CORE_FRACTION = 0.025  # of the labelled objects' median area: a smaller core is no seed
_MAX_PREVIEW_SAMPLES = 40_000  # which train within a second


@record
class _SampledImages(TrainingSet):
    """Images with their sampled pixels."""

    images: Sequence[TrainingImage]
    samples: Sequence[Samples]  # of each image
    goal: TrainingGoal
    normalisation: Normalisation

    def train(self, indices: Sequence[int], is_final: bool) -> Model:
        """Return a classifier trained on the images at these indices: an ensemble if `is_final`, else one network."""
        images, samples = [self.images[i] for i in indices], [self.samples[i] for i in indices]
        model = train_classifier(samples, self.goal, self.normalisation, ENSEMBLE_SIZE if is_final else 1)
        min_core_pixels = _choose_min_core_pixels(images) if self.goal.splits_objects else 0
        return replace(model, min_core_pixels=min_core_pixels, pixel_microns=find_pixel_microns(images))


class PixelClassifierTrainer(Trainer):
    """Trains pixel classifiers. For previews it keeps each image's samples, for as long as that image exists."""

    title = "learned channel"
    variants = ("relative brightness", "absolute brightness")

    def __init__(self) -> None:
        self._intensities: dict[tuple[Hashable, tuple[str, ...]], Intensities] = {}
        self._preview_samples = WeakKeyDictionary[TrainingImage, dict[bool, Samples]]()  # by `from_strokes`

    def prepare(
        self,
        images: Sequence[TrainingImage],
        goal: TrainingGoal,
        variant: str,
        report_progress: Callable[[float], None],
    ) -> TrainingSet:
        """Fit a normalisation to the labelled images, sample their pixels, and return those as a training set.

        `variant` says whether brightness is relative to each image, or absolute.
        """
        frames = [image.cut_from or WholeFrame(image, image.read_planes) for image in images]
        distinct = list({frame.key: frame for frame in frames}.values())
        run_tasks(lambda frame: self._measure_frame(frame, goal.channels), distinct, report_progress)
        intensities = [self._measure_frame(frame, goal.channels) for frame in frames]
        is_relative = variant == self.variants[0]
        normalisation = _fit_relative(intensities, images) if is_relative else _fit_absolute(intensities)

        def sample_image(number: int) -> Samples:
            """Return the training pixels, with their features, of the image at this index. A preview's are cached."""
            image = images[number]
            if not goal.is_preview:
                sampler = Sampler(goal, normalisation, len(images))
                return sampler.sample_image(image.read_planes(), image.labels.plane, number)
            # These do not depend on the other images, so a stroke on one image costs only that image's work.
            known = self._preview_samples.setdefault(image, {})
            if goal.from_strokes not in known:
                sampler = Sampler(goal, _fix_scale(normalisation, intensities[number]), 1)
                known[goal.from_strokes] = sampler.sample_image(image.read_planes(), image.labels.plane, 0)
            return known[goal.from_strokes]

        samples = run_tasks(sample_image, range(len(images)), report_progress)
        if goal.is_preview:
            step = -(-sum(len(part.strata) for part in samples) // _MAX_PREVIEW_SAMPLES)
            samples = [part.thin(step) for part in samples]
        return _SampledImages(images, samples, goal, normalisation)

    def adapt_to_frame(self, model: Model, frame: WholeFrame) -> Model:
        """Return a copy of the classifier that normalises any crop of `frame` by the statistics of the whole frame."""
        assert isinstance(model, PixelClassifier)
        return replace(model, normalisation=_fix_scale(model.normalisation, self._measure_frame(frame, model.channels)))

    def _measure_frame(self, frame: WholeFrame, channels: tuple[str, ...]) -> Intensities:
        """Return the median, spread and noise level of each of a frame's channels, measured only the first time."""
        if (frame.key, channels) not in self._intensities:
            self._intensities[frame.key, channels] = measure_intensities(frame.read_planes(), channels)
        return self._intensities[frame.key, channels]


def _fit_relative(intensities: Sequence[Intensities], images: Sequence[TrainingImage]) -> Normalisation:
    """Return a normalisation of each image by itself, which dims those with far less contrast than the examples."""
    with_objects = [
        measured for measured, image in zip(intensities, images, strict=True) if image.labels.class_sizes.objects
    ]
    with np.errstate(all="ignore"):
        ratios = [measured.spreads / measured.noise_levels for measured in with_objects or intensities]
    lowest = np.min(np.nan_to_num(ratios, nan=np.inf), axis=0)
    return RelativeNormalisation(np.round(np.minimum(_MIN_CONTRAST_FRACTION * lowest, _MAX_MIN_CONTRAST), 1))


def _fit_absolute(intensities: Sequence[Intensities]) -> Normalisation:
    """Return one normalisation for all images, by the examples' mean median and mean spread."""
    centres = np.mean([measured.medians / measured.whites for measured in intensities], axis=0)
    spreads = np.mean([measured.spreads / measured.whites for measured in intensities], axis=0)
    return AbsoluteNormalisation(centres, np.where(spreads > 0, spreads, 1))


def _fix_scale(normalisation: Normalisation, frame: Intensities) -> AbsoluteNormalisation:
    """Return a normalisation that gives any window of a frame the scale that the whole frame would get."""
    if isinstance(normalisation, AbsoluteNormalisation):
        return normalisation
    centres, spreads = normalisation.compute_scale(frame)
    return AbsoluteNormalisation(centres / frame.whites, spreads / frame.whites)


def _choose_min_core_pixels(images: Sequence[TrainingImage]) -> int:
    """Return the area in pixels under which a predicted core is too small to be the seed of an object."""
    areas = np.concatenate([image.labels.object_sizes.areas for image in images])
    return round(_MIN_CORE_FRACTION * float(np.median(areas))) if len(areas) else 0
