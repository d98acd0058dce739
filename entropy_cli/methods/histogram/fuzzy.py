"""Methods that give each level a degree of membership in its class."""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.methods.base import choice, method
from entropy_cli.methods.histogram.entropy import xlogx
from entropy_cli.search.criteria import CostlyCuts, CutScores
from entropy_cli.search.sums import running_sum, sides
from entropy_cli.stats.levels import Levels

_BLOCK_CELLS = 1 << 15


def shannon_fuzziness(membership: Floats) -> Floats:
    """De Luca and Termini's measure (Pal & Pal's eq. 13), in nats."""
    return -xlogx(membership) - xlogx(1 - membership)


def exponential_fuzziness(membership: Floats) -> Floats:
    """Pal & Pal's eq. 17."""
    return membership * np.exp(1 - membership) + (1 - membership) * np.exp(membership)


FUZZINESS = {"shannon": shannon_fuzziness, "exponential": exponential_fuzziness}


@method(
    "huang", paper="Huang & Wang 1995", use="generous masks of dim objects", parameters=(choice("entropy", *FUZZINESS),)
)
def huang(levels: Levels, entropy: str) -> CostlyCuts:
    """Minimise the fuzzy entropy, with membership 1 / (1 + |x - class mean| / range)."""
    p, fuzziness = levels.shares, FUZZINESS[entropy]
    x = levels.positions / (levels.positions[-1] - levels.positions[0])
    lower, upper = (moment / mass for moment, mass in zip(sides(p * x), sides(p), strict=True))
    index = np.arange(len(x))

    def least_fuzziness(first: Array, last: Array) -> Floats:
        # Both means rise with the cut and fuzziness rises with distance, so each level's least distance bounds it.
        to_lower = np.where(index <= last, np.abs(x - np.clip(x, lower[first], lower[last])), 1.0)
        to_upper = np.where(index > first, np.abs(x - np.clip(x, upper[first], upper[last])), 1.0)
        return (fuzziness(1 / (1 + np.minimum(to_lower, to_upper))) * p).sum(axis=1)

    def bound(first: Array, last: Array) -> Floats:
        rows = max(1, _BLOCK_CELLS // len(x))
        parts = (
            least_fuzziness(first[i : i + rows, None], last[i : i + rows, None]) for i in range(0, len(first), rows)
        )
        return -np.concatenate([np.zeros(0), *parts])

    return CostlyCuts(bound, report=np.negative)


def _information(p: Floats) -> Floats:
    """For every class that starts at the first level: -sum p_i log(1 - P_(i-1) / 2P) / 2P.

    The logarithm's power series splits into cumulative sums, kept as logarithms since high powers of P underflow.
    """
    share = running_sum(p)
    log_p, log_before, log_double = np.log(p[1:]), np.log(share[:-1]), np.log(2 * share[1:])
    total = np.zeros(len(p))
    for k in range(1, 46):  # term k is below 2^-k / k^2
        total[1:] += np.exp(np.logaddexp.accumulate(log_p + k * log_before) - (k + 1) * log_double) / k
    return total


@method("shanbhag", paper="Shanbhag 1994", use="classes that should carry equal information")
def shanbhag(levels: Levels) -> CutScores:
    """Minimise the difference between the two classes' fuzzy information."""
    p = levels.shares
    return CutScores(-np.abs(_information(p[:-1]) - _information(p[:0:-1])[::-1]), np.negative, magnitude=1.0)
