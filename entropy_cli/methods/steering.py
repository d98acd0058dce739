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
    found = moved = solution.dividing_value(limits)
    if solution.status == "ok" and settings.factor != 1:
        origin = Fraction(0 if method.flattens else no_contrast(limits, settings))
        # In decimals, as typed: 0.29 of 100 is 29, and not just under it.
        exact = origin + Fraction(str(settings.factor)) * (Fraction(str(found)) - origin)
        moved = int(exact) if exact.denominator == 1 and isinstance(found, int) else float(exact)
    low, high = settings.clamp or Bounds()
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


def counted(solution: Solution, sums_at: Callable[[Number], ClassSums]) -> Solution:
    if solution.status != "ok" or solution.counts:
        return solution
    sums = sums_at(solution.thresholds[0])
    return replace(solution, counts=sums.counts, means=sums.means)
