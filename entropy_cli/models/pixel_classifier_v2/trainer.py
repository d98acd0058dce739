"""The pixel classifier's side of `models/training.py`: choosing a normalisation, and sampling each image once."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.core.records import record
from entropy_cli.core.threads import run_tasks
from entropy_cli.models.base import Model
from entropy_cli.models.pixel_classifier_v1.classifier import MAX_NUMBER, SMALLEST_SPREAD
from entropy_cli.models.pixel_classifier_v2.fitting import ENSEMBLE_SIZE
from entropy_cli.models.pixel_classifier_v2.intensities import Intensities
from entropy_cli.models.pixel_classifier_v2.model import NormalisingModel
from entropy_cli.models.pixel_classifier_v2.normalisation import (
    AbsoluteNormalisation,
    MeasuredImage,
    Normalisation,
    RelativeNormalisation,
)
from entropy_cli.models.pixel_classifier_v2.sampling import Sampler, Samples
from entropy_cli.models.pixel_classifier_v2.training import train_classifier
from entropy_cli.models.training import (
    Trainer,
    TrainingGoal,
    TrainingImage,
    TrainingSet,
    WholeFrame,
    choose_min_seed_pixels,
    find_pixel_microns,
)

_MIN_CONTRAST_FRACTION = 0.4  # of the examples' lowest contrast, which leaves room for half of their exposure
_MIN_SIGNAL_FRACTION = 0.6  # of the examples' lowest ratio of contrast to noise; half the light leaves 0.7 of it
_RANGE_MARGIN = 0.3  # in spreads: how far values may lie outside the examples' before they are clipped
_MAX_BOUND = 1000  # in spreads, so that a hot pixel in an example overflows nothing
_MAX_INTERACTIVE_SAMPLES = 60_000  # which train within a second


@record
class _SampledImages(TrainingSet):
    """Images with their sampled pixels."""

    images: Sequence[TrainingImage]
    samples: Sequence[Samples]  # of each image
    goal: TrainingGoal
    normalisation: Normalisation

    def train(self, indices: Sequence[int], is_final: bool) -> Model:
        """Return a classifier trained on the images at these indices: an ensemble if `is_final` and there is time."""
        images, samples = [self.images[i] for i in indices], [self.samples[i] for i in indices]
        ensemble_size = ENSEMBLE_SIZE if is_final and not self.goal.is_interactive else 1
        model = train_classifier(samples, self.goal, self.normalisation, ensemble_size)
        min_core_pixels = choose_min_seed_pixels(images) if self.goal.splits_objects else 0
        return replace(model, min_core_pixels=min_core_pixels, pixel_microns=find_pixel_microns(images))


class PixelClassifierTrainer(Trainer):
    """Trains pixel classifiers. For the painting page it keeps each image's samples, as long as that image exists."""

    title = "learned channel"
    variants = ("relative brightness", "absolute brightness")

    def __init__(self) -> None:
        self._measured: dict[tuple[Hashable, tuple[str, ...]], MeasuredImage] = {}
        self._kept_samples = WeakKeyDictionary[TrainingImage, tuple[str, Samples]]()  # with what they depend on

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
        normalisation, measured = self.fit_normalisation(images, goal, variant, report_progress)

        def sample_image(number: int) -> Samples:
            """Return the training pixels, with their features, of the image at this index. The page's are cached."""
            image, scale = images[number], normalisation.compute_scale(measured[number])
            if not goal.is_interactive:
                sampler = Sampler(goal, normalisation, len(images))
                return sampler.sample_image(image.read_planes(), image.labels, scale, number)
            # A stroke on one image then costs only that image's work, unless it changes how the others are normalised.
            basis = repr((goal.from_strokes, normalisation))
            if self._kept_samples.get(image, ("",))[0] != basis:
                sampler = Sampler(goal, normalisation, 1)
                self._kept_samples[image] = basis, sampler.sample_image(image.read_planes(), image.labels, scale, 0)
            return self._kept_samples[image][1]

        samples = run_tasks(sample_image, range(len(images)), report_progress)
        if goal.is_interactive:
            step = -(-sum(len(part.strata) for part in samples) // _MAX_INTERACTIVE_SAMPLES)
            samples = [part.thin(step) for part in samples]
        return _SampledImages(images, samples, goal, normalisation)

    def fit_normalisation(
        self,
        images: Sequence[TrainingImage],
        goal: TrainingGoal,
        variant: str,
        report_progress: Callable[[float], None],
    ) -> tuple[Normalisation, list[MeasuredImage]]:
        """Return the relative or absolute normalisation that suits the images, and the statistics of each image."""
        frames = [image.cut_from or WholeFrame(image, image.read_planes) for image in images]
        distinct = list({frame.key: frame for frame in frames}.values())
        run_tasks(lambda frame: self._measure_frame(frame, goal.channels), distinct, report_progress)
        measured = [self._measure_frame(frame, goal.channels) for frame in frames]
        return _fit_normalisation(measured, images, is_relative=variant == self.variants[0]), measured

    def adapt_to_frame(self, model: Model, frame: WholeFrame) -> Model:
        """Return a copy of the model that normalises any crop of `frame` by the statistics of the whole frame."""
        assert isinstance(model, NormalisingModel)
        return replace(model, normalisation=_fix_scale(model.normalisation, self._measure_frame(frame, model.channels)))

    def _measure_frame(self, frame: WholeFrame, channels: tuple[str, ...]) -> MeasuredImage:
        """Return the statistics of a frame's channels, measured only the first time."""
        if (frame.key, channels) not in self._measured:
            self._measured[frame.key, channels] = MeasuredImage.from_planes(frame.read_planes(), channels)
        return self._measured[frame.key, channels]


def _fit_normalisation(
    measured: Sequence[MeasuredImage], images: Sequence[TrainingImage], is_relative: bool
) -> Normalisation:
    """Return a normalisation that suits the examples: by each image's own contrast, or by their mean for all.

    Only examples that show objects tell how much contrast those have. The bounds take in the values of all.
    """
    pairs = zip(measured, images, strict=True)
    positives = [statistics for statistics, image in pairs if image.labels.class_sizes.objects] or measured
    units = positives[0].units
    factors = np.array([image.units.compute_factors(units) for image in positives])  # by example and channel
    noise_levels = factors * [image.noise_levels for image in positives]
    main = factors * [list(map(_find_main_contrast, image.intensities)) for image in positives]
    usual = np.median([main, _divide_by_noise(main, noise_levels)], axis=1)
    expected = np.maximum(usual[0], usual[1] * noise_levels) / factors
    modes = np.array(list(map(MeasuredImage.choose_modes, positives, expected)))
    contrasts, centres = factors * modes[:, 0], factors * modes[:, 1]
    unbounded = np.array([[-np.inf], [np.inf]])
    normalisation: Normalisation
    if is_relative:
        lowest = np.min([contrasts, _divide_by_noise(contrasts, noise_levels)], axis=1)
        minimal = lowest * [[_MIN_CONTRAST_FRACTION], [_MIN_SIGNAL_FRACTION]]
        normalisation = RelativeNormalisation(units, unbounded, _round(usual), _round(minimal))
    else:
        spreads = np.where(contrasts.any(axis=0), contrasts.mean(axis=0), units.whites)
        normalisation = AbsoluteNormalisation(units, unbounded, centres.mean(axis=0), spreads.clip(SMALLEST_SPREAD))
    extremes = []
    for image in measured:
        scale = normalisation.compute_scale(image)
        values = np.transpose([(channel.lowest, channel.highest) for channel in image.intensities])
        extremes += list((values - scale.centres) / scale.spreads)
    bounds = np.array([np.min(extremes, axis=0) - _RANGE_MARGIN, np.max(extremes, axis=0) + _RANGE_MARGIN])
    return replace(normalisation, bounds=_round(bounds.clip(-_MAX_BOUND, _MAX_BOUND)))


def _find_main_contrast(channel: Intensities) -> float:
    """Return the contrast of the mode that holds most of a channel's contrast: noise has little, and specks are few."""
    return max(channel.modes, key=lambda mode: mode.contrast * mode.block_count).contrast


def _divide_by_noise(contrasts: Floats, noise_levels: Floats) -> Floats:
    """Return contrasts in noise levels; 0 where there is no noise, which asks nothing of other images."""
    return np.divide(contrasts, noise_levels, out=np.zeros_like(contrasts), where=noise_levels > 0)


def _round(values: Floats) -> Floats:
    """Return the values to four digits, and no larger than a file may hold."""
    return np.reshape([float(f"{value:.4g}") for value in values.clip(None, MAX_NUMBER).flat], values.shape)


def _fix_scale(normalisation: Normalisation, frame: MeasuredImage) -> AbsoluteNormalisation:
    """Return a normalisation that gives any window of a frame the scale that the whole frame would get."""
    scale = normalisation.compute_scale(frame)
    return AbsoluteNormalisation(frame.units, scale.bounds, scale.centres, scale.spreads)
