"""From sampled pixels to a model: networks of one hidden layer, trained by least cross entropy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from entropy_cli.core.learned_model import MOST_WEIGHTS, Model, Scaling
from entropy_cli.core.planes import Array, Floats
from entropy_cli.filters.learned.channel import odds_of, probabilities, standardise
from entropy_cli.filters.learned.features import octaves_of
from entropy_cli.tuning.samples import BESIDE, FAR, UNLABELLED, Samples

NETS, _UNITS = 3, 16
_BATCH, _RATE = 384, 0.01
_DIGITS = 4
_FEW_LABELS, _MOST_LIFT = 0.02, 10  # the share of its image that an example is to count for, at least
_RIMS, _SURE = 0.15, 0.95  # how much the pixels beside strokes count as objects, where a first net is so sure
_DOUBT, _RARE = 0.5, 0.05  # how much unlabelled pixels count as background, and the objects' share that halves it

Layers = tuple[Array, Array]  # as a model's `hidden` and `output`


class _Course(NamedTuple):
    steps: int
    noise: float  # on each standardised feature, which keeps a net from leaning on a few
    decay: float


# A net would learn a few strokes by heart, and find nothing else, unless it is kept simple.
_ON_MASKS, _ON_STROKES = _Course(500, 0.25, 1e-3), _Course(250, 0.4, 0.02)


def trained(parts: Sequence[Samples], channels: tuple[str, ...], scaling: Scaling, strokes: bool, nets: int) -> Model:
    """The mean of several nets is steadier than one, and is itself one wider net."""
    samples = Samples.joined(parts)
    weights = _weights(samples if strokes else Samples.joined(list(map(_lifted, parts))), strokes)
    # A wide feature hardly varies along a few strokes, and on that scale all the rest would be outliers.
    counted = samples.shares if strokes else weights
    means = np.average(samples.features, 0, counted)
    spreads = np.sqrt(np.average(np.square(samples.features - means), 0, counted)) + 1e-4
    if strokes:  # at each halving, a stroke crosses half as many pixels, and so tells less
        spreads *= np.sqrt(2.0 ** octaves_of(channels))
    means, spreads = _rounded(means), _rounded(spreads)
    inputs = standardise(samples.features.copy(), means.astype(np.float32), spreads.astype(np.float32))
    rng, course = np.random.default_rng(0), _ON_STROKES if strokes else _ON_MASKS
    if strokes:
        first = _fitted(inputs, samples.targets, weights, course, rng)
        guesses = probabilities(odds_of(inputs.T, *first)[0])
        rims = _rims(samples, guesses)
        weights = weights + _doubts(samples, guesses) + rims
        samples = replace(samples, targets=np.maximum(samples.targets, rims[:, None] > 0))
    layers = [_fitted(inputs, samples.targets, weights, course, rng) for _ in range(nets)]
    hidden = np.concatenate([own for own, _ in layers])
    output = np.hstack([*(own[:, :-1] for _, own in layers), sum(own[:, -1:] for _, own in layers)]) / nets
    if not strokes:
        scored = samples.is_original & (samples.kinds >= FAR)
        odds, own = odds_of(inputs[scored].T, hidden, output), samples.where(scored)
        output[:, -1] -= [_best_cut(*pair, own.shares) for pair in zip(odds, own.targets.T, strict=True)]
    usual = np.array([_likeness(part, means, spreads) for part in parts if part.is_original.any()])
    usual = np.array([usual.min(axis=0), usual.max(axis=0)])
    return Model(channels, scaling, means, spreads, _rounded(hidden), _rounded(output), _rounded(usual))


def _lifted(part: Samples) -> Samples:
    """Beside full masks, a few strokes on another image would not be heard."""
    labelled = part.shares[part.is_original & (part.kinds >= FAR)].sum()
    return replace(part, shares=part.shares * np.clip(_FEW_LABELS / max(labelled, 1e-12), 1, _MOST_LIFT))


def _weights(samples: Samples, strokes: bool) -> Floats:
    """A kind of pixel counts by the root of its share of the images. Strokes tell no shares, so both count alike."""
    totals = np.bincount(samples.kinds, samples.shares)[samples.kinds] + 1e-12
    weights = (samples.kinds >= FAR) * samples.shares / (totals if strokes else np.sqrt(totals)) + 1e-30
    return weights / weights.sum()


def _doubts(samples: Samples, first: Array) -> Floats:
    """Weights for unlabelled pixels as background (after Elkan & Noto 2008), from a first net's probabilities.

    Strokes miss most of the clutter. What is far commoner among unlabelled pixels than on the objects' strokes is no
    object, however much it resembles one. That holds the better, the rarer the objects are.
    """
    shares = samples.shares * (samples.kinds == UNLABELLED)
    shares /= max(shares.sum(), 1e-12)
    objects = max(float(shares @ (first > 0.5)), 1e-3)
    weight = _DOUBT / (1 + objects / _RARE) / objects
    return 0.5 * shares * np.where(first > 0.1, weight, min(weight, 1))


def _rims(samples: Samples, first: Array) -> Floats:
    """Weights for unlabelled pixels as objects. Strokes keep to the middle, so the doubts alone would take the rims."""
    shares = samples.shares * (samples.kinds == BESIDE) * (first > _SURE)
    return _RIMS * shares / max(shares.sum(), 1e-12)


def _fitted(inputs: Array, targets: Array, weights: Floats, course: _Course, rng: np.random.Generator) -> Layers:
    """By Adam (Kingma & Ba 2015), with weight decay and a rate that falls to zero."""
    count = min(_UNITS, MOST_WEIGHTS // inputs.shape[1] // NETS)
    layers = _random_layer(count, inputs.shape[1], rng), _random_layer(targets.shape[1], count, rng)
    hidden, output = layers
    moments, squares = ([np.zeros_like(layer) for layer in layers] for _ in range(2))
    noises = course.noise * rng.standard_normal((8 * _BATCH, inputs.shape[1]), np.float32)
    for step, rows in enumerate(rng.choice(len(inputs), (course.steps, _BATCH), p=weights / weights.sum()), 1):
        batch = inputs[rows] + noises[step % (7 * _BATCH) :][:_BATCH]
        units = np.maximum(_through(hidden, batch), 0)
        errors = (probabilities(_through(output, units)) - targets[rows]) / _BATCH
        earlier_errors = errors @ output[:, :-1] * (units > 0)
        slopes = _slope(hidden, earlier_errors, batch, course.decay), _slope(output, errors, units, course.decay)
        for layer, moment, square, slope in zip(layers, moments, squares, slopes, strict=True):
            moment += 0.1 * (slope - moment)
            square += 0.01 * (slope * slope - square)
            layer -= _RATE * (1 - step / course.steps) * moment / (np.sqrt(square / (1 - 0.99**step)) + 1e-8)
    return layers


def _random_layer(units: int, inputs: int, rng: np.random.Generator) -> Array:
    return np.c_[rng.normal(0, inputs**-0.5, (units, inputs)), np.zeros(units)].astype(np.float32)


def _through(layer: Array, inputs: Array) -> Array:
    return inputs @ layer[:, :-1].T + layer[:, -1]


def _slope(layer: Array, errors: Array, inputs: Array, decay: float) -> Array:
    return np.column_stack([errors.T @ inputs + decay * layer[:, :-1], errors.sum(axis=0)])


def _best_cut(odds: Array, targets: Array, shares: Floats) -> float:
    """The one with the highest F-measure, which is to become a probability of 0.5. It stays within reason."""
    cuts = np.array(sorted(np.linspace(-2, 3, 21), key=abs))
    found = [(shares @ (odds > cut), shares @ ((odds > cut) * targets)) for cut in cuts]
    return float(
        cuts[np.argmax([round(true / (all_found + shares @ targets + 1e-12), 3) for all_found, true in found])]
    )


def _likeness(samples: Samples, means: Floats, spreads: Floats) -> Floats:
    """As `LearnedChannel.strangeness` takes it of a whole image."""
    own = samples.where(samples.is_original)
    inputs = standardise(own.features, means, spreads)
    mean = np.average(inputs, 0, own.shares)
    return np.r_[mean, np.sqrt(np.average(np.square(inputs - mean), 0, own.shares))]


def _rounded(values: Array) -> Floats:
    """As they are written, so that what is scored is what is stored."""
    return np.reshape([float(f"{value:.{_DIGITS}g}") for value in np.round(values.astype(float), 6).flat], values.shape)
