"""The network: from a pixel's features, through one hidden layer of rectified linear units, to its probabilities.

A layer is an array with a row for each unit: its weights, and then its bias.
"""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Array

_CHUNK_PIXELS = 2048  # whose features and units fit the processor's cache


def standardise(features: Array, means: Array | float, spreads: Array | float) -> Array:
    """Turn features into z / sqrt(1 + |z|) in place, where z is their standard score, and return them.

    That draws in large values, so that no one feature decides alone.
    """
    features -= means
    features *= 1 / spreads
    damping = np.abs(features)
    damping += 1
    features /= np.sqrt(damping, out=damping)
    return features


def compute_logits(features: Array, hidden: Array, output: Array) -> Array:
    """Return the float32 logits (output, pixel) of standardised features (feature, pixel)."""
    hidden, output = hidden.astype(np.float32), output.astype(np.float32)
    logits = np.empty((len(output), features.shape[1]), np.float32)
    # A unit is max(0, sum + bias), which is max(-bias, sum) + bias, and that takes one step less.
    floors = np.repeat(-hidden[:, -1:], _CHUNK_PIXELS, axis=1)
    for start in range(0, features.shape[1], _CHUNK_PIXELS):
        chunk = slice(start, start + _CHUNK_PIXELS)
        sums = hidden[:, :-1] @ features[:, chunk]
        logits[:, chunk] = output[:, :-1] @ np.maximum(sums, floors[:, : sums.shape[1]], out=sums)
    return logits + output[:, :-1] @ hidden[:, -1:] + output[:, -1:]


def apply_sigmoid(logits: Array) -> Array:
    """Return the probabilities of logits, 1 / (1 + exp(-logit)), in a form that cannot overflow."""
    return 0.5 + 0.5 * np.tanh(logits / 2)
