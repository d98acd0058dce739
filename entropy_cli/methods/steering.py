"""`--factor` and `--clamp`: moving a threshold that a method has found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from entropy_cli.core.planes import Array, Number
from entropy_cli.core.settings import Bounds, Settings
from entropy_cli.methods.base import Method
from entropy_cli.methods.solution import Solution
from entropy_cli.stats.classes import ClassSums


def no_contrast(limits: tuple[Number, Number], settings: Settings) -> Number:
    """The value from which a factor measures: 0, or the white at which `--flatten --invert` puts the background."""
    return limits[1] if settings.flattens and settings.invert else 0


def steered_values(thresholds: Array, limits: tuple[Number, Number], settings: Settings) -> Array:
    """For thresholds that vary across an image."""
    if not settings.steers:
        return thresholds
    origin = no_contrast(limits, settings)
    return np.clip(origin + settings.factor * (thresholds - origin), *(settings.clamp or Bounds()))


def steered(solution: Solution, method: Method, limits: tuple[Number, Number], settings: Settings) -> Solution:
    """A solution whose threshold has moved has no counts, until it is `counted` again."""
    if not settings.steers or solution.status not in ("ok", "flat"):
        return solution
    origin = 0 if method.flattens else no_contrast(limits, settings)
    factor = settings.factor if solution.status == "ok" else 1
    low, high = settings.clamp or Bounds()
    if solution.second:  # a rule with two thresholds moves as a whole
        second = solution.second.moved_to(min(max(_scaled(solution.second.value, origin, factor), low), high))
        solution = replace(solution, second=second, message=solution.message.replace(str(solution.second), str(second)))
    found = solution.dividing_value(limits)
    moved = _scaled(found, origin, factor)
    applied = min(max(moved, low), high)
    if applied == found:
        return solution
    if solution.status == "flat":
        return replace(solution, thresholds=(applied,))
    how = "clamped" if applied != moved else "moved"
    kept = tuple(warning for warning in solution.warnings if warning.word != "tail")
    return replace(solution, thresholds=(applied,), counts=(), means=(), warnings=kept).noting(
        f"{how} from {found:.6g}"
    )


def _scaled(threshold: Number, origin: Number, factor: float) -> Number:
    """In decimals, as typed: 0.29 of 100 is 29, and not just under it."""
    if factor == 1:
        return threshold
    exact = Fraction(origin) + Fraction(str(factor)) * (Fraction(str(threshold)) - Fraction(origin))
    return int(exact) if exact.denominator == 1 and isinstance(threshold, int) else float(exact)


def counted(solution: Solution, sums_at: Callable[[Number], ClassSums]) -> Solution:
    if solution.status != "ok" or solution.counts:
        return solution
    sums = sums_at(solution.thresholds[0])
    return replace(solution, counts=sums.counts, means=sums.means)
