"""The pixel classifier, version 2: version 1's features and network, on a brightness that artefacts cannot move.

`intensities`, `normalisation` and `model` define what a stored model's numbers mean, so what they compute must never
change. `sampling`, `training` and `trainer` are free to change.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from entropy_cli.models.pixel_classifier_v2.model import load

if TYPE_CHECKING:
    from entropy_cli.models.training import Trainer

__all__ = ["load", "make_trainer"]


def make_trainer() -> Trainer:
    """Return a trainer of pixel classifiers. Its code is imported only now, since applying a model needs none of it."""
    from entropy_cli.models.pixel_classifier_v2.trainer import PixelClassifierTrainer

    return PixelClassifierTrainer()
