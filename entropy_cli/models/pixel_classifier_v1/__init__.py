"""The pixel classifier, version 1: filter responses at five scales, and a network of one hidden layer.

This package defines what a stored model's numbers mean, so what it computes must never change; it uses no filter from
outside. Version 2 builds on all of it but `model` and most of `normalisation`, and has the training.
"""

from entropy_cli.models.pixel_classifier_v1.model import load

__all__ = ["load"]
