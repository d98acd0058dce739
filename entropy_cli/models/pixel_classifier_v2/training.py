"""From sampled pixels to a classifier: networks of one hidden layer, trained to minimise cross entropy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.models.pixel_classifier_v1.features import list_octaves
from entropy_cli.models.pixel_classifier_v1.network import apply_sigmoid, compute_logits, standardise
from entropy_cli.models.pixel_classifier_v2.corrections import obey_strokes
from entropy_cli.models.pixel_classifier_v2.fitting import Hyperparameters, Layers, add_networks, fit_network
from entropy_cli.models.pixel_classifier_v2.model import PixelClassifier
from entropy_cli.models.pixel_classifier_v2.normalisation import Normalisation
from entropy_cli.models.pixel_classifier_v2.sampling import BACKGROUND, UNLABELLED, UNLABELLED_NEAR, Samples
from entropy_cli.models.training import TrainingGoal

_STORED_DIGITS = 4  # significant ones, which keeps the file small

# A few strokes among full masks.
_MIN_LABELLED_FRACTION = 0.02  # an image counts as if at least this much of it were labelled
_MAX_UPWEIGHTING = 10

# Learning from the pixels that strokes leave unlabelled.
_UNLABELLED_WEIGHT = 0.5  # how much they count as background
_COMMON_OBJECTS = 0.05  # the fraction of an image at which its objects halve that
_BOUNDARY_WEIGHT = 0.15  # how much those beside an object's stroke count as objects
_BOUNDARY_PROBABILITY = 0.95  # if a first network is at least so sure of them

# Learning from the outlines that the user has seen, and left as they were.
_ACCEPTED_WEIGHT = 4  # against 1 for all the strokes
_FULL_CONFLICT = 0.5  # strokes that a first network gets wrong; with less, those outlines count for less
_SHARPENING = 1.3  # of their logits; noise and decay flatten each model, which would else add up from stroke to stroke


_FOR_MASKS = Hyperparameters(steps=500, input_noise=0.25, weight_decay=1e-3)
# A network would learn a few strokes by heart, and find nothing else, unless it is kept simple.
_FOR_STROKES = Hyperparameters(steps=250, input_noise=0.4, weight_decay=0.02)


def train_classifier(
    images: Sequence[Samples], goal: TrainingGoal, normalisation: Normalisation, ensemble_size: int
) -> PixelClassifier:
    """Train `ensemble_size` networks on the images' sampled pixels, and return their mean as one classifier."""
    samples, from_strokes = Samples.concatenate(images), goal.from_strokes
    upweighted = samples if from_strokes else Samples.concatenate(list(map(_upweight_sparse_labels, images)))
    weights = _weigh_labelled_pixels(upweighted, from_strokes)
    # A wide feature hardly varies along a few strokes, and on that scale all the rest would be outliers.
    means, spreads = _measure_mean_and_deviation(samples.features, samples.fractions if from_strokes else weights)
    spreads += 1e-4
    if from_strokes:  # at each halving, a stroke crosses half as many pixels, and so tells less
        spreads *= np.sqrt(2.0 ** list_octaves(goal.channels))
    means, spreads = _round_for_storage(means), _round_for_storage(spreads)
    inputs = standardise(samples.features.copy(), means.astype(np.float32), spreads.astype(np.float32))

    rng, hyperparameters = np.random.default_rng(0), _FOR_STROKES if from_strokes else _FOR_MASKS
    if from_strokes:
        first_network = fit_network(inputs, samples.targets, weights, hyperparameters, rng)
        probabilities = apply_sigmoid(compute_logits(inputs.T, *first_network)[0])
        boundary_weights = _weigh_boundary_pseudo_labels(samples, probabilities)
        weights = weights + _weigh_unlabelled_pixels(samples, probabilities) + boundary_weights
        samples = replace(samples, targets=np.maximum(samples.targets, boundary_weights[:, None] > 0))
        if isinstance(goal.predecessor, PixelClassifier):
            conflict = samples.count_strokes((probabilities > 0.5) != samples.targets[:, 0])
            accepted_weights, accepted_targets = _weigh_accepted_pixels(samples, goal.predecessor, conflict)
            dilution = weights.sum() / (weights.sum() + accepted_weights.sum())
            hyperparameters = hyperparameters._replace(weight_decay=hyperparameters.weight_decay * dilution)
            # Two cross entropies on one pixel are the same as one, with their weighted mean as its target.
            blended = weights * samples.targets[:, 0] + accepted_weights * accepted_targets
            weights = weights + accepted_weights
            samples = replace(samples, targets=(blended / weights).astype(np.float32)[:, None])
    networks = [fit_network(inputs, samples.targets, weights, hyperparameters, rng) for _ in range(ensemble_size)]
    hidden, output = add_networks(networks)
    output /= ensemble_size
    if not from_strokes:  # the best cut is to lie at a probability of 0.5
        is_scored = samples.is_original & (samples.strata >= BACKGROUND)
        logits, scored = compute_logits(inputs[is_scored].T, hidden, output), samples.select(is_scored)
        output[:, -1] -= [
            _find_best_cut(*pair, scored.fractions) for pair in zip(logits, scored.targets.T, strict=True)
        ]
    if samples.is_stroke.any():
        hidden, output = obey_strokes(Layers(hidden, output), inputs, samples, rng)

    hidden, output = _round_for_storage(hidden), _round_for_storage(output)
    return PixelClassifier(
        goal.channels, means, spreads, hidden, output, normalisation=normalisation, from_strokes=from_strokes
    )


def _upweight_sparse_labels(image: Samples) -> Samples:
    """Return an image's sampled pixels, with more weight if little of it is labelled, lest full masks drown it out."""
    labelled = image.fractions[image.is_original & (image.strata >= BACKGROUND)].sum()
    factor = np.clip(_MIN_LABELLED_FRACTION / max(labelled, 1e-12), 1, _MAX_UPWEIGHTING)
    return replace(image, fractions=image.fractions * factor)


def _weigh_labelled_pixels(samples: Samples, from_strokes: bool) -> Floats:
    """Return each sampled pixel's weight in the loss. They sum to 1, and unlabelled pixels get next to none.

    Each stratum (object, background, background near an object ...) counts by the square root of its area. Brush
    strokes tell nothing of areas, so with them all strata count alike.
    """
    totals = np.bincount(samples.strata, samples.fractions)[samples.strata] + 1e-12
    weights = (samples.strata >= BACKGROUND) * samples.fractions / (totals if from_strokes else np.sqrt(totals)) + 1e-30
    return weights / weights.sum()


def _weigh_unlabelled_pixels(samples: Samples, probabilities: Array) -> Floats:
    """Return weights for unlabelled pixels as background (after Elkan & Noto 2008), from a first network's output.

    Strokes miss most of the clutter. What is far commoner among unlabelled pixels than on the objects' strokes is no
    object, however much it resembles one. That holds the better, the rarer the objects are.
    """
    fractions = samples.fractions * (samples.strata == UNLABELLED)
    fractions /= max(fractions.sum(), 1e-12)
    object_fraction = max(float(fractions @ (probabilities > 0.5)), 1e-3)
    weight = _UNLABELLED_WEIGHT / (1 + object_fraction / _COMMON_OBJECTS) / object_fraction
    return 0.5 * fractions * np.where(probabilities > 0.1, weight, min(weight, 1))


def _weigh_boundary_pseudo_labels(samples: Samples, probabilities: Array) -> Floats:
    """Return weights for unlabelled pixels as objects: those beside a stroke, of which a first network is sure.

    Strokes keep to the middle of an object, so without these its rim would be learned as background.
    """
    fractions = samples.fractions * (samples.strata == UNLABELLED_NEAR) * (probabilities > _BOUNDARY_PROBABILITY)
    return _BOUNDARY_WEIGHT * fractions / max(fractions.sum(), 1e-12)


def _weigh_accepted_pixels(samples: Samples, predecessor: PixelClassifier, conflict: float) -> tuple[Floats, Array]:
    """Return weights and targets by which the unlabelled pixels keep to what the last classifier made of them.

    A correction is no fair sample: it lies on the very pixels that look most like the other class, and by itself it
    would swing all outlines. But it also says that the rest was about right. Half of the weight goes to the objects,
    which may be rare.

    `conflict` is how many strokes a simple network cannot reconcile with the others. Strokes without conflict, as on
    clutter that is plainly unlike the objects, swing nothing, and are learned at once.
    """
    means, spreads = (values.astype(np.float32) for values in (predecessor.feature_means, predecessor.feature_spreads))
    inputs = standardise(samples.features.copy(), means, spreads)
    probabilities = apply_sigmoid(_SHARPENING * compute_logits(inputs.T, predecessor.hidden, predecessor.output)[0])
    fractions = samples.fractions * (samples.strata < BACKGROUND)
    everywhere, on_objects = (part / max(part.sum(), 1e-12) for part in (fractions, fractions * probabilities))
    total = _ACCEPTED_WEIGHT * min(1, conflict / _FULL_CONFLICT)
    return total * (everywhere + on_objects) / 2, probabilities


def _find_best_cut(logits: Array, targets: Array, fractions: Floats) -> float:
    """Return the threshold on the logits, from -2 to 3, with the highest F-measure against the 0 or 1 `targets`.

    `fractions` are the pixels' weights. Ties go to the threshold nearest 0.
    """
    cuts = np.array(sorted(np.linspace(-2, 3, 21), key=abs))
    scores = []
    for cut in cuts:
        predicted, true_positives = fractions @ (logits > cut), fractions @ ((logits > cut) * targets)
        scores.append(round(true_positives / (predicted + fractions @ targets + 1e-12), 3))
    return float(cuts[np.argmax(scores)])


def _measure_mean_and_deviation(features: Array, weights: Floats) -> tuple[Floats, Floats]:
    """Return the weighted mean and standard deviation of each column of (pixel, feature)."""
    means = np.average(features, 0, weights)
    return means, np.sqrt(np.average(np.square(features - means), 0, weights))


def _round_for_storage(values: Array) -> Floats:
    """Return the values as a file will hold them, so that the model that is scored is the one that is stored."""
    rounded = [float(f"{value:.{_STORED_DIGITS}g}") for value in np.round(values.astype(float), 6).flat]
    return np.reshape(rounded, values.shape)
