"""Methods that give each level a degree of membership in its class."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.core.records import lazy
from entropy_cli.methods.base import choice, method
from entropy_cli.search.criteria import CostlyCuts, CutScores
from entropy_cli.search.sums import sum_both_sides, sum_cumulatively
from entropy_cli.stats.levels import Levels

_TINY = 1e-300  # stands in for 0 in the logarithm of 0 log 0
_MEMBERSHIPS_AT_ONCE = 1 << 15  # cuts times levels that are computed in one array, which bounds the temporaries
_STEPS_PER_LEVEL = 8  # the resolution of the table behind the bound; finer steps make the bound tighter


def _compute_shannon_fuzziness(membership: Floats) -> Floats:
    """Return -u log u - (1 - u) log(1 - u) for memberships u: De Luca and Termini's measure (Pal & Pal's eq. 13)."""
    inside, outside = (u * np.log(u.clip(_TINY, 1)) for u in (membership, 1 - membership))
    return -inside - outside


def _compute_exponential_fuzziness(membership: Floats) -> Floats:
    """Return u e^(1-u) + (1 - u) e^u for each membership u (Pal & Pal's eq. 17)."""
    return membership * np.exp(1 - membership) + (1 - membership) * np.exp(membership)


# The measures, by the names that a user gives them. The first is the default.
FUZZINESS_MEASURES = {"shannon": _compute_shannon_fuzziness, "exponential": _compute_exponential_fuzziness}


@method(
    "huang",
    paper="Huang & Wang 1995",
    use="generous masks of dim objects",
    parameters=(choice("entropy", *FUZZINESS_MEASURES),),
)
def huang(levels: Levels, entropy: str) -> CostlyCuts:
    """Minimise the fuzzy entropy, with membership 1 / (1 + |x - class mean| / range).

    Minimise sum p S(u), with u = 1 / (1 + |x - m| / range). With entropy=shannon, S = -u log u - (1 - u) log(1 - u);
    entropy=exponential takes Pal and Pal's in its place.
    """
    p, fuzziness = levels.shares, FUZZINESS_MEASURES[entropy]
    x = levels.positions / (levels.positions[-1] - levels.positions[0])
    lower_means, upper_means = (
        moment / mass for moment, mass in zip(sum_both_sides(p * x), sum_both_sides(p), strict=True)
    )
    index = np.arange(len(x))

    bound = _FuzzinessBound(x, p, fuzziness)

    def score_cuts(cuts: Array) -> Floats:
        """Return minus Huang's fuzzy entropy at each candidate threshold, given as the index of a histogram level."""

        def compute_entropies(cut_column: Array) -> Floats:
            """Return Huang's fuzzy entropy at each threshold, given as levels in the shape (thresholds, 1)."""
            distances = np.abs(x - np.where(index <= cut_column, lower_means[cut_column], upper_means[cut_column]))
            return (fuzziness(1 / (1 + distances)) * p).sum(axis=1)

        rows = max(1, _MEMBERSHIPS_AT_ONCE // len(x))
        blocks = (compute_entropies(cuts[start : start + rows, None]) for start in range(0, len(cuts), rows))
        return -np.concatenate([np.zeros(0), *blocks])

    return CostlyCuts(
        score_cuts, lambda first, last: -bound.compute(first, last, lower_means, upper_means), np.negative
    )


class _FuzzinessBound:
    """A lower bound on Huang's fuzzy entropy over a range of cuts, from a table of fuzziness by distance.

    Both class means rise with the cut and fuzziness rises with distance, so each level's least distance from its
    class's mean bounds it. `x` holds the levels' values, scaled from 0 to 1, and `p` their fractions of the pixels.
    """

    def __init__(self, x: Floats, p: Floats, fuzziness: Callable[[Floats], Floats]) -> None:
        self.p, self.fuzziness, self.steps = p, fuzziness, _STEPS_PER_LEVEL * len(x)
        self.level_steps = (x * self.steps).astype(np.intp)

    @lazy
    def fuzziness_table(self) -> Floats:
        """Return the table of fuzziness, indexed by a level's distance from its class mean in whole steps.

        Each entry is for a step less, since both ends of a distance are rounded.
        """
        return self.fuzziness(1 / (1 + np.maximum(np.arange(-1, self.steps + 2), 0) / self.steps))

    def compute(self, first: int, last: int, lower_means: Floats, upper_means: Floats) -> float:
        """Return a fuzzy entropy that no cut from `first` to `last` falls below.

        `lower_means` and `upper_means` hold the two class means at every cut.
        """

        def bound_levels(means: Floats, levels: slice) -> Floats:
            """Return a lower bound on the fuzziness of each histogram level in the slice `levels`.

            It holds for a class whose mean is any of `means[first : last + 1]`.
            """
            level_steps = self.level_steps[levels]
            low, high = int(means[first] * self.steps), int(means[last] * self.steps)
            distances, below = level_steps - high, np.searchsorted(level_steps, low)
            np.subtract(low, level_steps[:below], out=distances[:below])
            return self.fuzziness_table.take(distances, mode="clip")  # negative distances, among the means, become 0

        in_lower = bound_levels(lower_means, slice(last + 1))
        in_upper = bound_levels(upper_means, slice(first + 1, None))
        # The levels between the first and the last cut may be in either class.
        in_upper[: last - first] = np.minimum(in_upper[: last - first], in_lower[first + 1 :])
        return float(in_lower[: first + 1] @ self.p[: first + 1] + in_upper @ self.p[first + 1 :])


def _compute_class_information(p: Floats) -> Floats:
    """Return Shanbhag's information of the class of levels 0 to j, for every j, given the levels' fractions `p`.

    It is -sum p_i log(1 - P_(i-1) / 2P) / 2P, where P_i is the cumulative fraction and P the class's. The logarithm's
    power series splits into cumulative sums, which are kept as logarithms since high powers of P underflow.
    """
    cumulative = sum_cumulatively(p)
    log_p, log_before, log_double = np.log(p[1:]), np.log(cumulative[:-1]), np.log(2 * cumulative[1:])
    total = np.zeros(len(p))
    for k in range(1, 46):  # term k is below 2^-k / k^2
        total[1:] += np.exp(np.logaddexp.accumulate(log_p + k * log_before) - (k + 1) * log_double) / k
    return total


@method("shanbhag", paper="Shanbhag 1994", use="classes that should carry equal information")
def shanbhag(levels: Levels) -> CutScores:
    """Minimise the difference between the two classes' fuzzy information.

    Minimise |I_lower - I_upper|, with I = -sum q log(u) / 2 in a class. A level's membership u falls from 1 at the far
    end of its class towards 1/2 at the threshold, by half of the q of each level that it passes.
    """
    p = levels.shares
    lower, upper = _compute_class_information(p[:-1]), _compute_class_information(p[:0:-1])[::-1]
    return CutScores(-np.abs(lower - upper), np.negative, magnitude=1.0)
