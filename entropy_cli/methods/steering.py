"""Steering: moving a threshold that a method has found, by `--factor` and `--clamp`.

The factor multiplies the threshold's distance from an origin, and the clamp then keeps it between two bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from entropy_cli.core.planes import Array, Number
from entropy_cli.core.settings import Bounds, Settings
from entropy_cli.methods.base import Method
from entropy_cli.methods.solution import Solution
from entropy_cli.stats.classes import ClassSums


def get_factor_origin(limits: tuple[Number, Number], settings: Settings) -> Number:
    """Return the value from which a threshold's distance is multiplied by `--factor`.

    It is 0, or white where `--flatten --invert` puts the background. `limits` is the image's black and white.
    """
    return limits[1] if settings.flattens and settings.invert else 0


def steer_local_thresholds(thresholds: Array, limits: tuple[Number, Number], settings: Settings) -> Array:
    """Scale local thresholds by `--factor` and clip them to `--clamp`. `limits` is the image's black and white."""
    if not settings.steers:
        return thresholds
    origin = get_factor_origin(limits, settings)
    return np.clip(origin + settings.factor * (thresholds - origin), *(settings.clamp or Bounds()))


def steer_solution(solution: Solution, method: Method, limits: tuple[Number, Number], settings: Settings) -> Solution:
    """Scale a solution's threshold by `--factor` and clip it to `--clamp`. `limits` is the image's black and white.

    A threshold that moves loses its classes' counts and means, which must be taken again, and its warning `tail`. The
    mid-gray that divides a flat image is only clamped.
    """
    if not settings.steers or solution.status not in ("ok", "flat"):
        return solution
    origin = 0 if method.flattens else get_factor_origin(limits, settings)
    factor = settings.factor if solution.status == "ok" else 1
    low, high = settings.clamp or Bounds()
    if solution.second:  # a rule with two thresholds moves as a whole
        second = solution.second.move_to(min(max(_scale_exactly(solution.second.value, origin, factor), low), high))
        solution = replace(solution, second=second, message=solution.message.replace(str(solution.second), str(second)))
    original = solution.get_mask_threshold(limits)
    scaled = _scale_exactly(original, origin, factor)
    clamped = min(max(scaled, low), high)
    if clamped == original:
        return solution
    if solution.status == "flat":
        return replace(solution, thresholds=(clamped,))
    verb = "clamped" if clamped != scaled else "moved"
    warnings = tuple(warning for warning in solution.warnings if warning.word != "tail")
    moved = replace(solution, thresholds=(clamped,), counts=(), means=(), warnings=warnings)
    return moved.prepend_notes(f"{verb} from {original:.6g}")


def _scale_exactly(threshold: Number, origin: Number, factor: float) -> Number:
    """Return origin + factor * (threshold - origin) in decimals, as typed: 0.29 of 100 is 29, and not just under it."""
    if factor == 1:
        return threshold
    from fractions import Fraction  # only now, since most runs would wait for it in vain

    exact = Fraction(origin) + Fraction(str(factor)) * (Fraction(str(threshold)) - Fraction(origin))
    return int(exact) if exact.denominator == 1 and isinstance(threshold, int) else float(exact)


def fill_class_counts(solution: Solution, sum_classes: Callable[[Number], ClassSums]) -> Solution:
    """Return the solution with its classes' counts and means, which a threshold that was moved or given lacks.

    `sum_classes` takes the threshold. It is called only if they are missing, since it may read the pixels.
    """
    if solution.status != "ok" or solution.counts:
        return solution
    sums = sum_classes(solution.thresholds[0])
    return replace(solution, counts=sums.counts, means=sums.means)
