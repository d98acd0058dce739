"""The four things that a method can hand to a search. Cut i puts levels 0 to i in the lower class."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from entropy_cli.core.planes import Array, Floats
from entropy_cli.core.records import record

_ROUNDING = 5e-14


def tie_margin(best: float, magnitude: float) -> float:
    """How far below the best score another still counts as equal to it."""
    return _ROUNDING * max(abs(best), magnitude)


def _unchanged(score: Any) -> Any:
    return score


@dataclass(frozen=True)
class ClassScores:
    """An additive criterion: the sum over the classes of `unit * score(*sums) + per_class` is maximised.

    `sums` holds each of `terms` summed over a class's levels. Constants are kept out of `score` so that they cost it
    no precision.
    """

    terms: Sequence[Floats]
    score: Callable[..., Floats]
    unit: float = 1.0
    per_class: float = 0.0
    report: Callable[[Any], Any] = _unchanged  # from the maximised sum to the paper's criterion
    magnitude: float = 0.0  # of what cancels inside `score`, and so of its rounding errors
    interior: bool = False  # a single threshold must be a local optimum between other cuts
    monge: bool = False  # the quadrangle inequality holds, which allows divide and conquer
    capacity: Floats | None = None  # per level, the most that it can add to exp(score); allows branch and bound
    # For three classes or more, maximise sum(S) + weight * prod(S) instead, with each S this function of a score.
    product: tuple[Callable[[Floats], Floats], float] | None = None


@dataclass(frozen=True)
class CutScores:
    """A score for every cut, to be maximised. NaN rules a cut out."""

    scores: Floats
    report: Callable[[Any], Any] = _unchanged
    magnitude: float = 0.0
    interior: bool = False
    second: Callable[[int], Any] | None = None  # from the best cut, a further rule for the mask: see `Solution`


@record
class CostlyCuts:
    """Scores too costly to compute for every cut."""

    exact: Callable[[Array], Floats]  # for an array of cuts
    bound: Callable[[int, int], float]  # a score that no cut from the first to the last exceeds
    report: Callable[[Any], Any] = _unchanged


@dataclass(frozen=True)
class Pick:
    """The cut that a rule names outright; or None, and the reason."""

    cut: int | None
    score: float | None = None
    reason: str = ""


Criterion = ClassScores | CutScores | CostlyCuts | Pick
