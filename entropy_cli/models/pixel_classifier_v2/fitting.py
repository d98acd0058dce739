"""Fitting a network of one hidden layer by gradient descent."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.core.threads import raise_if_cancelled
from entropy_cli.models.pixel_classifier_v1.classifier import MAX_WEIGHTS
from entropy_cli.models.pixel_classifier_v1.network import apply_sigmoid

ENSEMBLE_SIZE = 3  # networks in a final model; their mean is steadier than one
_HIDDEN_UNITS = 16  # of each, if the file can hold so many
_BATCH_SIZE = 384
_LEARNING_RATE = 0.01  # at the start; it falls linearly to zero
_NOISE_BATCHES = 8  # of input noise are drawn once, and then reused at a moving offset, which is faster


class Layers(NamedTuple):
    """One network. Each layer has a row for each unit: its weights, and then its bias."""

    hidden: Array
    output: Array


class Hyperparameters(NamedTuple):
    """How long a network is trained, and how it is kept from overfitting."""

    steps: int
    input_noise: float  # the deviation on each standardised feature, which keeps it from leaning on a few
    weight_decay: float


def fit_network(
    inputs: Array, targets: Array, weights: Floats, hyperparameters: Hyperparameters, rng: np.random.Generator
) -> Layers:
    """Return a network fitted to inputs (pixel, feature) and targets (pixel, output).

    Each batch is a random sample of the pixels, with chances in proportion to their `weights`.
    """
    steps, (pixels, features) = hyperparameters.steps, inputs.shape
    units = min(_HIDDEN_UNITS, MAX_WEIGHTS // features // ENSEMBLE_SIZE)
    layers = initialise_network(features, units, targets.shape[1], rng)
    noise = hyperparameters.input_noise * rng.standard_normal((_NOISE_BATCHES * _BATCH_SIZE, features), np.float32)
    batches = rng.choice(pixels, (steps, _BATCH_SIZE), p=weights / weights.sum())

    def differentiate(step: int) -> Layers:
        """Return the gradients on this step's batch, with noise added to its inputs."""
        rows = batches[step - 1]
        batch = inputs[rows] + noise[step % (len(noise) - _BATCH_SIZE) :][:_BATCH_SIZE]
        return compute_gradients(layers, batch, targets[rows], hyperparameters.weight_decay)

    descend(layers, differentiate, steps, _LEARNING_RATE)
    return layers


def descend(layers: Layers, differentiate: Callable[[int], Layers], steps: int, learning_rate: float) -> None:
    """Change the layers in place by Adam (Kingma & Ba 2015), with a learning rate that falls linearly to zero.

    `differentiate` takes the step's number, from 1, and returns the gradients of the loss.
    """
    means, mean_squares = ([np.zeros_like(layer) for layer in layers] for _ in range(2))  # of the gradients so far
    for step in range(1, steps + 1):
        raise_if_cancelled()
        for layer, mean, mean_square, gradient in zip(layers, means, mean_squares, differentiate(step), strict=True):
            mean += 0.1 * (gradient - mean)
            mean_square += 0.01 * (gradient * gradient - mean_square)
            layer -= learning_rate * (1 - step / steps) * mean / (np.sqrt(mean_square / (1 - 0.99**step)) + 1e-8)


def compute_gradients(layers: Layers, inputs: Array, targets: Array, weight_decay: float) -> Layers:
    """Return the gradient of the loss by each weight and bias, in the shape of the layers.

    The loss is the binary cross entropy, summed over the outputs and averaged over the pixels, plus `weight_decay` / 2
    times the sum of the squared weights. `inputs` is (pixel, feature), and `targets` (pixel, output).
    """
    return backpropagate(layers, inputs, lambda logits: (apply_sigmoid(logits) - targets) / len(inputs), weight_decay)


def backpropagate(
    layers: Layers, inputs: Array, differentiate_loss: Callable[[Array], Array], weight_decay: float
) -> Layers:
    """Return the gradient of any loss on the logits of `inputs` (pixel, feature), in the shape of the layers.

    `differentiate_loss` takes the logits (pixel, output), and returns the loss's derivatives by them.
    """
    activations = np.maximum(_apply_layer(layers.hidden, inputs), 0)
    output_errors = differentiate_loss(_apply_layer(layers.output, activations))
    hidden_errors = output_errors @ layers.output[:, :-1] * (activations > 0)

    def differentiate(layer: Array, errors: Array, layer_inputs: Array) -> Array:
        """Return one layer's gradient, from the loss's derivatives by its sums, as (pixel, unit)."""
        return np.column_stack([errors.T @ layer_inputs + weight_decay * layer[:, :-1], errors.sum(axis=0)])

    return Layers(
        differentiate(layers.hidden, hidden_errors, inputs), differentiate(layers.output, output_errors, activations)
    )


def initialise_network(features: int, units: int, outputs: int, rng: np.random.Generator) -> Layers:
    """Return float32 layers whose weights are random, with a variance of 1 / inputs, and whose biases are zero."""
    hidden, output = (
        np.c_[rng.normal(0, inputs**-0.5, (rows, inputs)), np.zeros(rows)].astype(np.float32)
        for rows, inputs in ((units, features), (outputs, units))
    )
    return Layers(hidden, output)


def add_networks(networks: Sequence[Layers]) -> Layers:
    """Return one network with all of their hidden units, whose logits are the sum of theirs."""
    weights, biases = [net.output[:, :-1] for net in networks], sum(net.output[:, -1:] for net in networks)
    return Layers(np.concatenate([net.hidden for net in networks]), np.hstack([*weights, biases]))


def _apply_layer(layer: Array, inputs: Array) -> Array:
    """Return a layer's weighted sums (pixel, unit) of its inputs (pixel, input), with the biases added."""
    return inputs @ layer[:, :-1].T + layer[:, -1]
