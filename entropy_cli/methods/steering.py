"""`--factor` and `--clamp`: moving a threshold that a method has found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from entropy_cli.core.planes import Array, Number
from entropy_cli.core.settings import Bounds, Settings
from entropy_cli.methods.base import Method
from entropy_cli.methods.solution import Split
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


def steered(split: Split, method: Method, limits: tuple[Number, Number], settings: Settings) -> Split:
    """A split whose threshold has moved has no counts, until it is `counted` again."""
    if not settings.steers or split.status not in ("ok", "flat"):
        return split
    found = moved = split.dividing_value(limits)
    if split.status == "ok" and settings.factor != 1:
        origin = Fraction(0 if method.flattens else no_contrast(limits, settings))
        # In decimals, as typed: 0.29 of 100 is 29, and not just under it.
        exact = origin + Fraction(str(settings.factor)) * (Fraction(str(found)) - origin)
        moved = int(exact) if exact.denominator == 1 and isinstance(found, int) else float(exact)
    low, high = settings.clamp or Bounds()
    applied = min(max(moved, low), high)
    if applied == found:
        return split
    if split.status == "flat":
        return replace(split, thresholds=(applied,))
    how = "clamped" if applied != moved else "moved"
    kept = tuple(warning for warning in split.warnings if warning.word != "tail")
    return replace(split, thresholds=(applied,), counts=(), means=(), warnings=kept).noting(f"{how} from {found:.6g}")


def counted(split: Split, sums_at: Callable[[Number], ClassSums]) -> Split:
    if split.status != "ok" or split.counts:
        return split
    sums = sums_at(split.thresholds[0])
    return replace(split, counts=sums.counts, means=sums.means)
