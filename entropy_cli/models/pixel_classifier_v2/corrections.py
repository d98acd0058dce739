"""Making a classifier obey every stroke, without changing its mind elsewhere.

A network that is to find objects on other images must be kept simple, and then it passes over some strokes. So a second
network is fitted, whose logits are added to the first's. Its loss has two parts: how far the strokes' pixels fall short
of being right, and how much the probabilities of all other pixels, the *anchors*, have changed. It thus mends the
strokes and what looks just like them, and leaves the rest alone.
"""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.models.pixel_classifier_v1.network import apply_sigmoid, compute_logits
from entropy_cli.models.pixel_classifier_v2.fitting import (
    ENSEMBLE_SIZE,
    Layers,
    add_networks,
    backpropagate,
    descend,
    initialise_network,
)
from entropy_cli.models.pixel_classifier_v2.sampling import Samples

_MARGIN = 1.5  # the logit that a stroke's pixels should reach, so that blurring the probabilities leaves them right
_ANCHOR_WEIGHT = 8  # of a change over as many pixels as the objects have, against all the strokes being wrong
_MIN_OBJECT_FRACTION = 1e-3
_STEPS = 320
_LEARNING_RATE = 0.02
_WEIGHT_DECAY = 2e-3
_INITIAL_GAIN = 0.1  # of the output weights, so that the second network starts by changing next to nothing
_STROKE_BATCH = 128  # pixels in each step
_ANCHOR_BATCH = 256
_STEPS_PER_SURVEY = 40  # after which the pixels that matter most are sought again
_INSISTENCE = 0.6  # by how much a survey raises the weight of a stroke's pixel that is still wrong
_MIN_SHORTFALL = 0.1  # which gives the pixels that are right a chance of being drawn too


def obey_strokes(network: Layers, inputs: Array, samples: Samples, rng: np.random.Generator) -> Layers:
    """Return the network with further hidden units that put the strokes' pixels right, if any of those is wrong.

    `inputs` are the standardised features (pixel, feature) of the `samples`. The network has a single output.
    """
    logits = compute_logits(inputs.T, *network)[0]
    strokes, anchors = np.flatnonzero(samples.is_stroke), np.flatnonzero(~samples.is_stroke)
    signs, probabilities = 2 * samples.targets[:, 0] - 1, apply_sigmoid(logits)
    if not len(anchors) or (signs * logits >= _MARGIN)[strokes].all():
        return network
    weights = samples.fractions.copy()
    weights[strokes] /= weights[strokes].sum()
    object_fraction = max(float(np.average(probabilities[anchors], weights=weights[anchors])), _MIN_OBJECT_FRACTION)
    weights[anchors] *= _ANCHOR_WEIGHT / object_fraction / weights[anchors].sum()

    # It may have all the units that the rest of an ensemble would, so the file is no larger than that of any model.
    correction = initialise_network(inputs.shape[1], (ENSEMBLE_SIZE - 1) * len(network.hidden), 1, rng)
    correction.output[:] *= _INITIAL_GAIN
    batches: list[tuple[Array, Floats]] = []

    def differentiate_loss(rows: Array | slice, changes: Array) -> Array:
        """Return the loss's derivative by the logit of these samples, if their logits change by so much."""
        changed = logits[rows] + changes
        shortfalls = np.clip(_MARGIN - signs[rows] * changed, 0, 1)
        drifts = apply_sigmoid(changed) - probabilities[rows]
        return np.where(samples.is_stroke[rows], -signs[rows] * shortfalls, drifts)

    def draw_batches() -> list[tuple[Array, Floats]]:
        """Return the rows and weights of the next batches, drawn mostly from the pixels where the loss is steepest.

        Very few anchors resemble a stroke, and batches that were drawn evenly would seldom hold them. Stroke
        pixels that stay wrong count for more each time, so the anchors give way only as far as they must.
        """
        slopes = np.abs(differentiate_loss(slice(None), compute_logits(inputs.T, *correction)[0]))
        weights[strokes] *= 1 + _INSISTENCE * slopes[strokes]
        drifts, shares = slopes[anchors], probabilities[anchors] / object_fraction
        urgencies = slopes[strokes] + _MIN_SHORTFALL, drifts / (drifts.mean() + 1e-9) + (1 + shares) / 2
        rows, row_weights = [], []
        for group, urgency, size in zip((strokes, anchors), urgencies, (_STROKE_BATCH, _ANCHOR_BATCH), strict=True):
            chances = weights[group] * urgency / (weights[group] @ urgency)
            drawn = rng.choice(len(group), (_STEPS_PER_SURVEY, size), p=chances)
            rows.append(group[drawn])
            row_weights.append(weights[group[drawn]] / (size * chances[drawn]))
        return list(zip(np.hstack(rows), np.hstack(row_weights).astype(np.float32), strict=True))

    def differentiate(_: int) -> Layers:
        """Return the second network's gradients on the next batch."""
        if not batches:
            batches.extend(draw_batches())
        rows, row_weights = batches.pop()

        def differentiate_batch(changes: Array) -> Array:
            """Return the weighted derivatives (pixel, 1) for the second network's logits (pixel, 1)."""
            return (row_weights * differentiate_loss(rows, changes[:, 0]))[:, None]

        return backpropagate(correction, inputs[rows], differentiate_batch, _WEIGHT_DECAY)

    descend(correction, differentiate, _STEPS, _LEARNING_RATE)
    return add_networks([network, correction])
