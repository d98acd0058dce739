"""The pixel classifier, version 1: filter responses at five scales, and a network of one hidden layer.

`filters`, `normalisation`, `features`, `network` and `model` define what a stored model's numbers mean, so what they
compute must never change; they use no filter from outside this package. `sampling`, `training` and `trainer` are free
to change.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from entropy_cli.models.pixel_classifier_v1.model import load

if TYPE_CHECKING:
    from entropy_cli.models.training import Trainer

__all__ = ["load", "make_trainer"]


def make_trainer() -> Trainer:
    """Return a trainer of pixel classifiers. Its code is imported only now, since applying a model needs none of it."""
    from entropy_cli.models.pixel_classifier_v1.trainer import PixelClassifierTrainer

    return PixelClassifierTrainer()
