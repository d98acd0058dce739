"""Entropies written as functions of sums, so that classes and quadrants get them from cumulative sums."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.search.criteria import ClassScores

LOG_MAGNITUDE = 10.0  # logarithms of counts are about this large, and cancel in an entropy
_SERIES_TERMS = 19  # of p e^(-p); the next is below rounding for every p


def xlogx(x: Array) -> Floats:
    return x * np.log(np.where(x > 0, x, 1.0))


def shannon(mass: Floats, weighted_logs: Floats) -> Floats:
    """-sum p log p, from sum h and sum h log h; 0 where there is no mass."""
    mass = np.where(mass > 0, mass, 1.0)
    return np.log(mass) - weighted_logs / mass


def centred(counts: Array) -> Floats:
    """Counts divided by the geometric middle of their range, so that high powers neither overflow nor vanish."""
    positive = counts[counts > 0]
    return counts / math.sqrt(float(positive.min()) * float(positive.max())) if positive.size else counts * 1.0


def powers(counts: Array) -> Iterator[Floats]:
    """The terms whose sums `exponential_excess` takes."""
    base = power = centred(counts)
    for _ in range(_SERIES_TERMS):
        yield power
        power = power * base


def exponential_excess(*power_sums: Floats) -> Floats:
    """(sum p e^(1-p)) / e - 1, by the power series of e^(-p); -1 where there is no mass."""
    mass = power_sums[0]
    inverse = 1 / np.where(mass > 0, mass, 1.0)
    total = np.zeros_like(mass)
    for k in range(len(power_sums) - 1, 0, -1):
        total += (-1) ** k / math.factorial(k) * power_sums[k]
        total *= inverse
    return np.where(mass > 0, total * inverse, -1.0)


def renyi_scores(counts: Floats, alpha: float) -> ClassScores:
    """The sum of the classes' Renyi entropies; Shannon's at alpha = 1."""
    capacity = np.ones(len(counts))
    if abs(alpha - 1) < 1e-7:
        return ClassScores([counts, xlogx(counts)], shannon, magnitude=LOG_MAGNITUDE, capacity=capacity)

    def entropy(mass: Floats, power_sum: Floats) -> Floats:
        return (np.log(power_sum) - alpha * np.log(mass)) / (1 - alpha)

    base = centred(counts)
    return ClassScores([base, base**alpha], entropy, magnitude=max(1, alpha) / abs(1 - alpha) * 5, capacity=capacity)
