"""What `tune` knows of training a model: the images that it hands over, and the trainer that takes them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from statistics import median
from typing import NamedTuple

import numpy as np

from entropy_cli.core.planes import Plane
from entropy_cli.core.records import record
from entropy_cli.core.threads import run_tasks
from entropy_cli.models.base import Model
from entropy_cli.models.labels import Labels

_MIN_SEED_FRACTION = 0.025  # of the labelled objects' median area


@record
class WholeFrame:
    """A frame of which the painting page trains on, or outlines, only a window at a time."""

    key: Hashable  # the same for as long as the page is open, so that what is measured of the frame can be kept
    read_planes: Callable[[], Sequence[Plane]]


@record
class TrainingImage:
    """One labelled image. Its planes are read anew when they are needed, so that many images take little memory."""

    read_planes: Callable[[], Sequence[Plane]]  # one for each channel of the `TrainingGoal`
    labels: Labels
    pixel_microns: float | None = None
    cut_from: WholeFrame | None = None


@record
class TrainingGoal:
    """What a model is to learn."""

    channels: tuple[str, ...]
    from_strokes: bool  # the labels are a few strokes, and so no fair sample of their image
    splits_objects: bool  # the labels number the objects, and the model is to split those that touch
    is_interactive: bool = False  # for the painting page: a model that obeys every stroke, and soon
    predecessor: Model | None = None  # there, the pixel classifier whose outlines the user has seen and corrected


class FoldModels(NamedTuple):
    """What the training for a cross-validation gives."""

    by_fold: list[Model]  # each has learned from that fold's training images alone
    make_final: Callable[[], Model]  # returns the model that has learned from all the images


class TrainingSet(ABC):
    """Images that have been made ready for training. Several threads may train on one set at once."""

    @abstractmethod
    def train(self, indices: Sequence[int], is_final: bool) -> Model:
        """Return a model that has learned from the images at these indices alone. The same call gives the same model.

        A model that is not final only serves cross-validation, and may be trained with less care.
        """

    def train_final(self, indices: Sequence[int], report_progress: Callable[[float], None]) -> Model:
        """Return the final model of these images. A kind that trains for long tells `report_progress` of it."""
        return self.train(indices, is_final=True)

    def train_folds(self, folds: Sequence[Sequence[int]], report_progress: Callable[[float], None]) -> FoldModels:
        """Train a model for each fold, which is given as the indices of its training images.

        By default each is trained by itself, and the final model anew. A kind whose models can share work does better.
        """
        models = run_tasks(partial(self.train, is_final=False), folds, report_progress)
        return FoldModels(models, partial(self.train, sorted(set().union(*folds)), is_final=True))


class Trainer(ABC):
    """Makes models of one kind. One instance serves one `tune`, and may keep what it has measured of the images."""

    title: str  # in `tune`'s table, and after "Chose a"
    variants: tuple[str, ...] = ("default",)  # the ways to train; any but the first must do clearly better
    blur: float = 1  # sigma in pixels, by which its probabilities are smoothed unless another does better
    other_split_cost: float = 0  # the further points that any way to split must gain over the model's seeds
    # How long it trains, in searches for settings; 0 if less than one. A slower one gets its share of the progress bar,
    # and is trained only in the variant that an earlier trainer's validation chose.
    training_time: float = 0

    @abstractmethod
    def prepare(
        self,
        images: Sequence[TrainingImage],
        goal: TrainingGoal,
        variant: str,
        report_progress: Callable[[float], None],
    ) -> TrainingSet:
        """Return labelled images as a training set, doing once what all folds need, such as sampling features.

        `variant` is one of `variants`. `report_progress` gets the fraction of one pass over the images that is
        finished.
        """

    def adapt_to_frame(self, model: Model, frame: WholeFrame) -> Model:
        """Return a model that predicts any crop of `frame` as it would within the whole; by default, the same model."""
        return model


def find_pixel_microns(images: Sequence[TrainingImage]) -> float:
    """Return the median width of the images' pixels in micrometres, to four digits; 0 if none states it."""
    widths = [image.pixel_microns for image in images if image.pixel_microns]
    return float(f"{median(widths):.4g}") if widths else 0


def choose_min_seed_pixels(images: Sequence[TrainingImage]) -> int:
    """Return the area in pixels under which a predicted seed is too small to stand for an object."""
    areas = np.concatenate([image.labels.object_sizes.areas for image in images])
    return round(_MIN_SEED_FRACTION * float(np.median(areas))) if len(areas) else 0
