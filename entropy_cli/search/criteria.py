"""The four kinds of criterion that a method can hand to a search. Cut i puts levels 0 to i in the lower class."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from entropy_cli.core.planes import Array, Floats
from entropy_cli.core.records import frozen_record, record

_RELATIVE_ROUNDING = 5e-14  # scores that differ by less than this fraction of their size count as tied


def compute_tie_margin(best: float, magnitude: float) -> float:
    """Return how far below the `best` score another may lie and still count as equal to it.

    `magnitude` is the size of the terms that cancel within a score, whose rounding errors may exceed the score's.
    """
    return _RELATIVE_ROUNDING * max(abs(best), magnitude)


def _keep_score(score: Any) -> Any:
    """Return the score unchanged; this is the default for a criterion's `report`."""
    return score


@frozen_record
class ClassScores:
    """An additive criterion: the sum over the classes of `unit * score(*sums) + per_class` is maximised.

    `sums` holds each of `terms` summed over a class's levels. Constants are kept out of `score` so that they cost it
    no precision. Such a criterion serves any number of classes.

    Attributes
    ----------
    terms : sequence of ndarray
        Arrays of floats, each of shape (levels,).
    score : callable
        Takes an array of sums for each term, with an entry per class, and returns those classes' scores.
    unit : float
        A positive factor on every class's score.
    per_class : float
        A constant that every class adds to the total.
    report : callable
        Converts the maximised total, or an array of totals, to the paper's criterion, which the user sees.
    magnitude : float
        The size of the terms that cancel inside `score`. It sets how much rounding error a tie allows for.
    interior : bool
        Whether a single threshold must be a local optimum between other cuts.
    monge : bool
        Whether `score` obeys the quadrangle inequality, which allows a faster search by divide and conquer.
    capacity : ndarray or None
        For each level, the most that it can add to exp(score) of a class. It allows a search by branch and bound.
    product : tuple of (callable, float) or None
        A function from a class's score to a value S, and a weight. With three classes or more, sum(S) + weight *
        prod(S) is then maximised instead.

    Examples
    --------
    The Gini impurity of a class that holds the first two levels:

    >>> import numpy as np
    >>> from entropy_cli.plugin import ClassScores
    >>> counts = np.array([4.0, 4.0, 1.0])
    >>> gini = ClassScores([counts, counts**2], lambda mass, squares: 1 - squares / mass**2)
    >>> float(gini.score(*(term[:2].sum() for term in gini.terms)))
    0.5
    """

    terms: Sequence[Floats]
    score: Callable[..., Floats]
    unit: float = 1.0
    per_class: float = 0.0
    report: Callable[[Any], Any] = _keep_score
    magnitude: float = 0.0
    interior: bool = False
    monge: bool = False
    capacity: Floats | None = None
    product: tuple[Callable[[Floats], Floats], float] | None = None


@frozen_record
class CutScores:
    """A criterion that gives a score to every cut. The highest wins, and of tied cuts the lowest.

    Attributes
    ----------
    scores : ndarray
        Floats of shape (levels - 1,). Entry i is for a lower class of levels 0 to i. NaN rules a cut out.
    report : callable
        Converts the array of scores to the paper's criterion, which the user sees: `np.negative` if that is minimised.
    magnitude : float
        The size of the terms that cancel inside a score. It sets how much rounding error a tie allows for.
    interior : bool
        Whether the threshold must be a local optimum between other cuts.
    second : callable or None
        Takes the best cut and returns a further rule for the mask, a threshold on the local mean, as `abutaleb` does.

    Examples
    --------
    Prefer the cut that comes nearest to halving the pixels:

    >>> import numpy as np
    >>> from entropy_cli.plugin import CutScores
    >>> fractions = np.array([0.1, 0.3, 0.4, 0.2])
    >>> criterion = CutScores(-np.abs(np.cumsum(fractions[:-1]) - 0.5), report=np.negative)
    >>> int(criterion.scores.argmax())
    1
    """

    scores: Floats
    report: Callable[[Any], Any] = _keep_score
    magnitude: float = 0.0
    interior: bool = False
    second: Callable[[int], Any] | None = None


@record
class CostlyCuts:
    """A criterion to be maximised that is too costly to compute at every cut, so a bound rules most cuts out."""

    exact: Callable[[Array], Floats]  # returns the scores of an array of cuts
    bound: Callable[[int, int], float]  # given a first and a last cut, returns a score that none of those exceeds
    report: Callable[[Any], Any] = _keep_score  # converts scores to the paper's criterion


@frozen_record
class Pick:
    """The cut that a rule names outright, with no search; or the reason why it finds none.

    Attributes
    ----------
    cut : int or None
        The index of the lower class's last level, or None for no threshold. A cut that leaves a class too few pixels
        is moved to the nearest that does not.
    score : float or None
        A number to show as the result's score.
    reason : str
        The result's message if `cut` is None.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli.plugin import Pick
    >>> counts = np.array([9, 4, 1, 7])
    >>> Pick(int(counts.argmin())).cut
    2
    >>> Pick(None, reason="the histogram has no valley").reason
    'the histogram has no valley'
    """

    cut: int | None
    score: float | None = None
    reason: str = ""


Criterion = ClassScores | CutScores | CostlyCuts | Pick
