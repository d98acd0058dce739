"""Entropies written as functions of sums, so that classes and quadrants get them from cumulative sums."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.search.criteria import ClassScores

LOG_MAGNITUDE = 10.0  # logarithms of counts are about this large, and cancel in an entropy
_SERIES_TERMS = 19  # of the power series of q e^(-q); the next is below rounding for every q


def xlogx(x: Array) -> Floats:
    """Return x log x for each entry, with 0 log 0 = 0."""
    return x * np.log(np.where(x > 0, x, 1.0))


def compute_shannon_entropy(mass: Floats, weighted_logs: Floats) -> Floats:
    """Return the Shannon entropy, in nats, of each class of histogram bins; 0 for an empty class.

    `mass` is each class's sum of the counts h, and `weighted_logs` its sum of h log h.
    """
    mass = np.where(mass > 0, mass, 1.0)
    return np.log(mass) - weighted_logs / mass


def _centre_counts(counts: Array) -> Floats:
    """Divide counts by the geometric middle of their positive range, so that powers neither overflow nor vanish."""
    positive = counts[counts > 0]
    return counts / math.sqrt(float(positive.min()) * float(positive.max())) if positive.size else counts * 1.0


def generate_powers(counts: Array) -> Iterator[Floats]:
    """Yield the rescaled counts to the powers 1, 2, 3 and so on: the terms whose sums give the exponential entropy."""
    base = power = _centre_counts(counts)
    for _ in range(_SERIES_TERMS):
        yield power
        power = power * base


def compute_exponential_excess(*power_sums: Floats) -> Floats:
    """Return H / e - 1 for each class of histogram bins, where H is its exponential entropy; -1 if it is empty.

    H is sum q e^(1-q), with q a bin's fraction of its class, and is found by a power series. The arguments are the
    classes' sums of the counts to the powers 1, 2, 3 and so on, from `generate_powers`.
    """
    mass = power_sums[0]
    inverse = 1 / np.where(mass > 0, mass, 1.0)
    total = np.zeros_like(mass)
    for k in range(len(power_sums) - 1, 0, -1):
        total += (-1) ** k / math.factorial(k) * power_sums[k]
        total *= inverse
    return np.where(mass > 0, total * inverse, -1.0)


def make_renyi_criterion(counts: Floats, alpha: float) -> ClassScores:
    """Return the criterion that sums the classes' Renyi entropies of order `alpha`, or Shannon's at alpha = 1."""
    capacity = np.ones(len(counts))  # a level adds at most 1 to exp(entropy)
    if abs(alpha - 1) < 1e-7:
        return ClassScores([counts, xlogx(counts)], compute_shannon_entropy, magnitude=LOG_MAGNITUDE, capacity=capacity)

    def score_class(mass: Floats, power_sum: Floats) -> Floats:
        """Return each class's Renyi entropy, from its sums of the histogram's counts h and of h^alpha."""
        return (np.log(power_sum) - alpha * np.log(mass)) / (1 - alpha)

    base = _centre_counts(counts)
    return ClassScores(
        [base, base**alpha], score_class, magnitude=max(1, alpha) / abs(1 - alpha) * 5, capacity=capacity
    )
