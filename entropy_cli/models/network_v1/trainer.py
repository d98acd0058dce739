"""The network's side of `models/training.py`: turning labelled images into training planes, and folds into a model.

Three decoders are trained, each without a third of the images. Each is scored on those that it has not seen, and their
mean is the final model. So validation costs no extra time, and where they disagree the model is unsure.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch

from entropy_cli.core.planes import Array, Bools, Plane
from entropy_cli.core.records import record
from entropy_cli.core.threads import run_tasks
from entropy_cli.models.base import COLOUR, OBJECTS, Model
from entropy_cli.models.labels import Labels, measure_depths
from entropy_cli.models.network_v1.architecture import Decoder, Encoder, Ensemble
from entropy_cli.models.network_v1.crops import CropSource
from entropy_cli.models.network_v1.export import export_onnx
from entropy_cli.models.network_v1.graph import Graph
from entropy_cli.models.network_v1.inputs import DOWNSCALES, cut_network_tiles, shrink
from entropy_cli.models.network_v1.model import Network
from entropy_cli.models.network_v1.training import Member, train_decoders
from entropy_cli.models.pixel_classifier_v1.filters import blur
from entropy_cli.models.pixel_classifier_v2.normalisation import Normalisation, Scale
from entropy_cli.models.pixel_classifier_v2.trainer import PixelClassifierTrainer
from entropy_cli.models.training import (
    FoldModels,
    Trainer,
    TrainingGoal,
    TrainingImage,
    TrainingSet,
    choose_min_seed_pixels,
    find_pixel_microns,
)

_MEMBERS = 3  # decoders
_DEPTH_QUANTILE = 0.75  # of the depths of all objects' pixels, which decides how far the images are shrunk
_DOWNSCALE_DEPTHS = (10, 25)  # pixels; from these on, the second and the third of `DOWNSCALES`
_SEED_PROMINENCE = 0.2  # of an object's greatest depth; less cuts objects up, and more joins them
_WEAK_LABEL_WEIGHT = 0.02  # of a pixel that the classifier labels, against one under a stroke
_PRIOR_RANGE = (0.02, 0.9)  # of the objects' fraction, from which a decoder starts
_DEPTH_PRIOR = 0.2
_INPUT_GAIN = 1.5  # which gives normalised values about the spread of the pictures that the encoder was trained on
_LUMA_WEIGHTS = (0.299, 0.587, 0.114)  # of red, green and blue
_MAX_COMPARED_PIXELS = 100_000  # of an image, on which its channels are compared


@record
class _NetworkImages(TrainingSet):
    """Labelled images with their normalisation."""

    encoder: Encoder
    images: Sequence[TrainingImage]
    goal: TrainingGoal
    normalisation: Normalisation
    scales: Sequence[Scale]  # of each image
    classifiers: TrainingSet | None  # which label the pixels that strokes leave out

    def train(self, indices: Sequence[int], is_final: bool) -> Model:
        """Return a network whose decoders have all seen the images at these indices."""
        return self.train_final(indices, lambda _: None)

    def train_final(self, indices: Sequence[int], report_progress: Callable[[float], None]) -> Model:
        """Return a network whose decoders have all seen these images, and report the fraction that is done."""
        return self.train_folds([indices], report_progress).make_final()

    def train_folds(self, folds: Sequence[Sequence[int]], report_progress: Callable[[float], None]) -> FoldModels:
        """Train the decoders, and return for each fold a network with one that has not seen its test images.

        With more folds than decoders, a decoder serves several. With fewer, those left over see all the images.
        """
        used = sorted(set().union(*folds))
        seen = [frozenset(used).intersection(*folds[first::_MEMBERS]) for first in range(_MEMBERS)]
        images = [self.images[index] for index in used]
        downscale = choose_downscale([image.labels for image in images])
        # Each decoder has a teacher that has seen only its images, or held-out strokes would leak through.
        teachers = (
            self.classifiers.train_folds(list(map(sorted, seen)), lambda _: None).by_fold if self.classifiers else []
        )
        if self.goal.from_strokes and self.goal.predecessor:  # nothing is held out on the painting page
            teachers = [self.goal.predecessor]
        prepared = dict(zip(used, run_tasks(partial(self._prepare_image, downscale, teachers), used), strict=True))
        mixing = make_channel_mixing(self.goal.channels, np.sum([each for _, each in prepared.values()], axis=0))
        encoder = self.encoder.adapt_to_channels(torch.tensor(_INPUT_GAIN * mixing, dtype=torch.float32))
        members = [
            self._describe_member(indices, number % max(1, len(teachers))) for number, indices in enumerate(seen)
        ]
        sources = {index: source for index, (source, _) in prepared.items()}
        decoders = train_decoders(encoder, sources, members, report_progress)

        def make_network(decoders: Sequence[Decoder]) -> Network:
            """Return the model that averages these decoders."""
            outputs = len(members[0].targets)
            content = export_onnx(Ensemble(encoder, decoders, outputs), len(self.goal.channels), outputs)
            return Network(
                self.goal.channels,
                pixel_microns=find_pixel_microns(images),
                from_strokes=self.goal.from_strokes,
                normalisation=self.normalisation,
                graph=Graph(content),
                downscale=downscale,
                seed_prominence=_SEED_PROMINENCE if self.goal.splits_objects else 0,
                min_seed_pixels=choose_min_seed_pixels(images) if self.goal.splits_objects else 0,
            )

        singles = [make_network([decoder]) for decoder in decoders[: len(folds)]]
        return FoldModels([singles[fold % _MEMBERS] for fold in range(len(folds))], partial(make_network, decoders))

    def _describe_member(self, indices: frozenset[int], objects_number: int) -> Member:
        """Return what a decoder is to learn: from these images, this one of the planes of objects, and any depths."""
        labels = [self.images[index].labels for index in sorted(indices)]
        fractions = [each.class_sizes.objects / np.prod(each.plane.shape) for each in labels]
        targets, priors = [1 + objects_number], [float(np.clip(np.mean(fractions), *_PRIOR_RANGE))]
        if self.goal.splits_objects:
            return Member(indices, [*targets, -1], [*priors, _DEPTH_PRIOR])
        return Member(indices, targets, priors)

    def _prepare_image(self, downscale: int, teachers: Sequence[Model], index: int) -> tuple[CropSource, Array]:
        """Return an image's source of crops, and for each channel how well it separates objects from background.

        The label planes are the weights; the objects, once or as each of the `teachers` completes them; and any depths.
        """
        planes, labels = self.images[index].read_planes(), self.images[index].labels.plane.whole()
        channels, valid = _normalise_image(planes, self.scales[index], downscale)
        is_labelled = valid if labels.valid is None else valid & labels.valid
        is_object = is_labelled & (labels.values != 0)
        weights = np.where(is_labelled, np.float32(1), valid * np.float32(_WEAK_LABEL_WEIGHT if teachers else 0))
        targets = [np.where(is_labelled, is_object, _predict_mask(each, planes)) for each in teachers] or [is_object]
        if self.goal.splits_objects:
            depths, max_depths = measure_depths(labels.values)
            targets.append(is_object * depths / np.maximum(max_depths, 1)[labels.values])
        stacked = shrink(np.array([weights, *targets, is_object], np.float32), downscale)
        source = CropSource.from_planes(channels, stacked[:-1], stacked[-1], stacked[0])
        return source, _measure_separations(channels, stacked[-1], stacked[0])


class NetworkTrainer(Trainer):
    """Trains networks on one encoder, with the pixel classifier's normalisation."""

    title = "network"
    variants = PixelClassifierTrainer.variants
    blur = 0  # its outlines are smooth already
    other_split_cost = 3  # the final network's seeds are better than those of the lone decoders that are scored
    training_time = 6

    def __init__(self, encoder: Encoder) -> None:
        self._encoder = encoder

    def prepare(
        self,
        images: Sequence[TrainingImage],
        goal: TrainingGoal,
        variant: str,
        report_progress: Callable[[float], None],
    ) -> TrainingSet:
        """Fit a normalisation to the labelled images, and return them as a training set.

        `variant` says whether brightness is relative to each image, or absolute.
        """
        classifier_trainer = PixelClassifierTrainer()
        normalisation, measured = classifier_trainer.fit_normalisation(images, goal, variant, report_progress)
        needs_teachers = goal.from_strokes and not goal.predecessor
        classifiers = classifier_trainer.prepare(images, goal, variant, report_progress) if needs_teachers else None
        scales = list(map(normalisation.compute_scale, measured))
        return _NetworkImages(self._encoder, images, goal, normalisation, scales, classifiers)


def choose_downscale(labels: Sequence[Labels]) -> int:
    """Return by how much to shrink the images, so that a crop shows the labelled objects whole."""
    masks = (each.plane.whole().filled() for each in labels)
    depths = np.concatenate([measure_depths(mask.astype(np.int32))[0][mask != 0] for mask in masks])
    typical = np.quantile(depths, _DEPTH_QUANTILE) if len(depths) else 0
    return DOWNSCALES[int(np.searchsorted(_DOWNSCALE_DEPTHS, typical, "right"))]


def make_channel_mixing(channels: tuple[str, ...], separations: Array) -> Array:
    """Return the matrix (3, channel) that makes the red, green and blue of the encoder from a model's channels.

    Of more than three, it takes those with the highest `separations`. The decoders read all of them anyway.
    """
    if channels == COLOUR:
        return np.linalg.inv([_LUMA_WEIGHTS, (1, 0, 0), (0, 0, 1)])
    chosen = np.eye(len(channels))[np.sort(np.argsort(-separations, kind="stable")[:3])]
    return np.array([*chosen, *[chosen.mean(axis=0)] * (3 - len(chosen))])


def _measure_separations(channels: Array, object_weights: Array, weights: Array) -> Array:
    """Return how far the objects' mean lies from that of all labelled pixels in each channel, in its deviations."""
    step = -(-weights.size // _MAX_COMPARED_PIXELS)
    values = channels.reshape(len(channels), -1)[:, ::step]
    on_objects, on_all = (
        (values * each.ravel()[::step]).sum(axis=1) / max(each.ravel()[::step].sum(), 1)
        for each in (object_weights, weights)
    )
    return np.abs(on_objects - on_all) / (values.std(axis=1) + 1e-6) * object_weights.any()


def _normalise_image(planes: Sequence[Plane], scale: Scale, downscale: int) -> tuple[Array, Bools]:
    """Return an image as the network reads it, in float32 (channel, y, x); and at full size, which pixels are valid."""
    shape = planes[0].shape
    channels = np.empty((len(planes), *(-(-side // downscale) for side in shape)), np.float32)
    valid = np.empty(shape, bool)
    for tile in cut_network_tiles(planes, downscale):
        small = shrink(tile.crop_halo(np.stack(scale.normalise_tile(tile))), downscale)
        top, left, (rows, columns) = tile.top // downscale, tile.left // downscale, tile.shape
        channels[:, top : top + small.shape[1], left : left + small.shape[2]] = small
        valid[tile.top : tile.top + rows, tile.left : tile.left + columns] = tile.valid
    return channels, valid


def _predict_mask(model: Model, planes: Sequence[Plane]) -> Bools:
    """Return the mask (y, x) that a pixel classifier gives an image, from its smoothed probabilities."""
    return blur(model.predict(planes).get_plane(OBJECTS).whole().filled(), PixelClassifierTrainer.blur) > 0.5
